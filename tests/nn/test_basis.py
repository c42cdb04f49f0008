import numpy as np
import pytest
import torch
from scipy.interpolate import BSpline

from torchfjm.nn import SplineBasis

GRID = (torch.arange(20_000, dtype=torch.float64) + 0.5) / 20_000


@pytest.mark.parametrize("n_basis", [1, 2, 3, 4, 9, 20])
def test_is_orthonormal_on_its_domain_mapped_to_the_unit_interval(n_basis):
    values = SplineBasis(n_basis, (60, 95))(60 + 35 * GRID)
    np.testing.assert_allclose(values.T @ values / len(GRID), np.eye(n_basis), atol=1e-5)


def test_is_scipys_cubic_b_splines_times_the_inverse_root_of_their_gram_matrix():
    knots = np.concatenate([[0] * 3, np.linspace(0, 1, 7), [1] * 3])
    raw = BSpline(knots, np.eye(9), 3)
    values, vectors = np.linalg.eigh(raw(GRID).T @ raw(GRID) / len(GRID))
    times = np.linspace(0, 1, 31)
    expected = raw(times) @ (vectors / np.sqrt(values)) @ vectors.T
    np.testing.assert_allclose(SplineBasis(9)(torch.tensor(times)), expected, atol=1e-5)


@pytest.mark.parametrize(("order", "expected"), [(1, 9 / 5), (2, 12), (3, 36)])
def test_roughness_integrates_the_squared_derivative_of_a_cube(order, expected):
    basis = SplineBasis(8)
    cube = torch.linalg.lstsq(basis(GRID), GRID[:, None] ** 3).solution[:, 0]
    assert (cube @ basis.roughness(order) @ cube).item() == pytest.approx(expected)


def test_keeps_its_end_values_outside_the_domain():
    basis = SplineBasis(6, (1, 2))
    assert torch.equal(basis(torch.tensor([-5.0, 9.0])), basis(torch.tensor([1.0, 2.0])))


def test_has_buffers_and_no_parameters():
    basis = SplineBasis(6)
    assert not list(basis.parameters())
    assert set(basis.state_dict()) == {"domain", "knots", "whitening"}
