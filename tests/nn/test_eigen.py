import pytest
import torch
from torch.testing import assert_close

from torchfjm.nn.eigen import eigh, svd


def tall_matrices(rank):
    """A random one, then with a tiny column, a zero one, and equal singular values."""
    generator = torch.Generator().manual_seed(rank)
    tall = torch.randn(4, 6, rank, generator=generator, dtype=torch.float64)
    tall[1, :, 0] *= 1e-9
    tall[2, :, -1] = 0
    tall[3] = torch.eye(6)[:, :rank]
    return tall


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_eigh_agrees_with_lapack(rank):
    square = tall_matrices(rank).mT @ tall_matrices(rank) - torch.eye(rank)
    values, vectors = eigh(square)
    assert_close(values, torch.linalg.eigvalsh(square), rtol=0, atol=1e-13)
    assert_close(vectors * values[:, None] @ vectors.mT, square, rtol=0, atol=1e-13)


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_svd_agrees_with_lapack(rank):
    tall = tall_matrices(rank)
    base, values, turn = svd(tall)
    assert_close(values.abs(), torch.linalg.svdvals(tall), rtol=0, atol=1e-13)
    assert_close(base[..., :rank] * values[:, None] @ turn.mT, tall, rtol=0, atol=1e-13)
    assert_close(base.mT @ base, torch.eye(6).to(base).expand_as(base), rtol=0, atol=1e-13)
