"""The incomplete beta function, which torch lacks, in a form that autograd can follow."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

MOST_TERMS = 500


def log_incomplete_beta(a: Tensor, b: Tensor, logit: Tensor) -> Tensor:
    """log I_x(a, b) at x = expit(`logit`), by its continued fraction and Lentz's method."""
    log_beta = a.lgamma() + b.lgamma() - (a + b).lgamma()
    # The fraction converges quickly below the mean, and I_x(a, b) = 1 - I_{1-x}(b, a).
    flip = logit > ((a + 1) / (b + 1)).log()
    a, b, logit = torch.where(flip, b, a), torch.where(flip, a, b), torch.where(flip, -logit, logit)
    x, enough = logit.sigmoid(), torch.finfo(logit.dtype).eps ** 0.7
    upper: Tensor | float = 1.0
    lower = fraction = 1 / (1 - (a + b) * x / (a + 1))
    for m in range(1, MOST_TERMS):
        middle = a + 2 * m
        even = m * (b - m) * x / ((middle - 1) * middle)
        odd = -(a + m) * (a + b + m) * x / (middle * (middle + 1))
        for term in (even, odd):
            lower, upper = 1 / (1 + term * lower), 1 + term / upper
            factor = lower * upper
            fraction = fraction * factor
        if m % 2 == 0 and not ((factor - 1).abs() > enough).any():
            break
    direct = a * logsigmoid(logit) + b * logsigmoid(-logit) - log_beta + (fraction / a).log()
    return torch.where(flip, torch.log1p(-direct.masked_fill(~flip, -1).exp()), direct)
