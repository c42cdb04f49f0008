import numpy as np
import pytest

from torchfjm import InputError
from torchfjm.comparators.decomposition import Decomposition, decompose
from torchfjm.comparators.marginal import Marginal

SCALE = np.array([1, -1.4, 0.3, 2.0])


def truth(n_outcomes):
    shared, specific = np.random.default_rng(0).normal(size=(2, 5, 2))
    return Decomposition(SCALE[:n_outcomes], shared @ shared.T, specific @ specific.T)


def marginal_of(parts, unobserved=(), error=0):
    n = len(parts.scale)
    covariance = np.multiply.outer(np.outer(parts.scale, parts.scale), parts.shared)
    covariance += np.multiply.outer(np.diag(parts.scale**2), parts.specific)
    noise = error * np.random.default_rng(1).normal(size=covariance.shape)
    covariance += noise + noise.transpose(1, 0, 3, 2)
    for j, k in unobserved:
        covariance[j, k] = covariance[k, j] = np.nan
    return Marginal(np.zeros((n, 5)), covariance, np.ones(n))


@pytest.mark.parametrize(
    ("n_outcomes", "unobserved"),
    [(2, []), (4, []), (3, [(0, 1)]), (4, [(0, 2), (0, 3), (1, 3)])],
)
def test_exact_covariances_give_the_exact_parts(n_outcomes, unobserved):
    expected = truth(n_outcomes)
    for ours, part in zip(decompose(marginal_of(expected, unobserved)), expected, strict=True):
        np.testing.assert_allclose(ours, part, atol=1e-8)


def test_one_outcome_is_all_shared():
    parts = truth(1)
    ours = decompose(marginal_of(parts))
    assert ours.scale.tolist() == [1]
    np.testing.assert_allclose(ours.shared, parts.shared + parts.specific)
    assert not ours.specific.any()


def test_negative_eigenvalues_are_dropped():
    ours = decompose(marginal_of(truth(4), error=0.1))
    for part in (ours.shared, ours.specific):
        assert np.linalg.eigvalsh(part)[0] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("n_outcomes", [2, 4])
def test_the_order_and_signs_of_the_outcomes_do_not_matter(n_outcomes):
    marginal, signs = marginal_of(truth(n_outcomes), error=0.1), np.array([1, -1, -1, 1])
    signs = signs[:n_outcomes]
    changed = (marginal.covariance * np.outer(signs, signs)[..., None, None])[::-1, ::-1]
    first, second = decompose(marginal), decompose(marginal._replace(covariance=changed))
    unit = first.scale[-1] * signs[-1]
    np.testing.assert_allclose(second.scale[::-1] * unit, first.scale * signs, atol=1e-6)
    np.testing.assert_allclose(second.shared / unit**2, first.shared, atol=1e-6)
    np.testing.assert_allclose(second.specific / unit**2, first.specific, atol=1e-6)


def test_outcomes_that_no_subject_links_are_refused():
    with pytest.raises(InputError, match=r"positions \[3\]"):
        decompose(marginal_of(truth(3), unobserved=[(0, 2), (1, 2)]))
