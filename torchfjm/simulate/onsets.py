"""Event times under a Weibull baseline and a log risk that is a smooth curve in time."""

import numpy as np
from numpy.polynomial import legendre, polynomial

# In shares of the study. The cells shrink towards 0, where the Weibull hazard is not smooth.
_EDGES = np.concatenate([[0], 2.0 ** np.arange(-30, -3.5, 0.25), np.arange(6, 65) / 64])
_NODES = (legendre.leggauss(4)[0] + 1) / 2
_TO_CUBIC = np.linalg.inv(polynomial.polyvander(_NODES, 3))
_NEWTON_STEPS = 6


def nodes(shape: float) -> np.ndarray:
    """The shares of the study at which `CumulativeHazard` needs the log risk."""
    edges = _EDGES**shape
    return (edges[:-1, None] + np.diff(edges)[:, None] * _NODES).ravel() ** (1 / shape)


class CumulativeHazard:
    """H(t) = ∫₀ᵗ exp(log risk) dH₀ for each subject, where H₀(t) = t^shape and t is in [0, 1].

    Within a cell, the risk is taken as the cubic in H₀ through four Gauss-Legendre nodes.
    `log_risk` is (subject, node), at `nodes(shape)`.
    """

    def __init__(self, log_risk: np.ndarray, shape: float) -> None:
        self._shape, self._edges = shape, _EDGES**shape
        self._widths, self._subjects = np.diff(self._edges), np.arange(len(log_risk))
        self._risk = np.exp(log_risk).reshape(len(log_risk), -1, len(_NODES))
        by_cell = self._risk @ polynomial.polyint(_TO_CUBIC).sum(axis=0) * self._widths
        self._totals = np.pad(by_cell.cumsum(axis=1), ((0, 0), (1, 0)))

    def __call__(self, time: np.ndarray) -> np.ndarray:
        """(subject) At a time for each subject."""
        cell = np.searchsorted(_EDGES[1:-1], time)
        share = (time**self._shape - self._edges[cell]) / self._widths[cell]
        within = polynomial.polyval(share, polynomial.polyint(self._cubic(cell)), tensor=False)
        return self._totals[self._subjects, cell] + within * self._widths[cell]

    def inverse(self, hazard: np.ndarray) -> np.ndarray:
        """(subject) The time at which each reaches `hazard`, or infinity if it never does."""
        cell = (self._totals[:, 1:-1] < hazard[:, None]).sum(axis=1)
        wanted = (hazard - self._totals[self._subjects, cell]) / self._widths[cell]
        cubic = self._cubic(cell)
        integral, share = polynomial.polyint(cubic), np.full(len(cell), 0.5)
        for _ in range(_NEWTON_STEPS):
            gap = polynomial.polyval(share, integral, tensor=False) - wanted
            share = (share - gap / polynomial.polyval(share, cubic, tensor=False)).clip(0, 1)
        time = (self._edges[cell] + share * self._widths[cell]) ** (1 / self._shape)
        return np.where(hazard <= self._totals[:, -1], time, np.inf)

    def _cubic(self, cell: np.ndarray) -> np.ndarray:
        """(power, subject) The risk in each subject's cell, as a polynomial on [0, 1]."""
        return _TO_CUBIC @ self._risk[self._subjects, cell].T
