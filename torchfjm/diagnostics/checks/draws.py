"""Draws of each subject's scores from their posterior.

If the model is right, a draw has the same joint law with the data as the true scores have. So the
noise that it leaves is independent, however few the visits, where residuals about the fitted curves
would be shrunken and correlated. The draws are normal, with the posterior's mean and covariance.
"""

import numpy as np
import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.data.cohort import Cohort
from torchfjm.nn.likelihood.base import Subjects
from torchfjm.results.posteriors import Posteriors

MOST_SUBJECTS, MOST_VISITS = 2000, 30_000
N_PAIRS = 2


def sample_of(cohort: Cohort) -> Cohort:
    """All the subjects of a small cohort, or the same random part of a large one every time.

    With sampling weights, each is kept with a chance in proportion to theirs.
    """
    cohort = cohort._unweighted()
    share = min(1, MOST_SUBJECTS / cohort.n_subjects, MOST_VISITS / max(1, cohort.n_visits))
    order = np.random.default_rng(0).permutation(cohort.n_subjects)
    return cohort if share == 1 else cohort.subset(order < max(50, share * cohort.n_subjects))


@torch.no_grad()
def draw_columns(fit: Posteriors, cohort: Cohort) -> Tensor:
    """v, which is 1, the mean covariates, the scores and any frailty: (draw, subject, column)."""
    likelihood, generator = fit._likelihood(), torch.Generator().manual_seed(0)

    def work(subjects: Subjects, batch: Batch, times: Tensor) -> Tensor:
        mean, covariance = (x.movedim(-1, 0) for x in likelihood.latent_moments(subjects))
        values, vectors = torch.linalg.eigh(covariance.nan_to_num())
        root = vectors * values.clamp(min=0).sqrt()[:, None] @ vectors.mT
        random = torch.cat([mean[..., None], root], 2).permute(1, 2, 0)
        fixed = torch.nn.functional.pad(subjects.sums.fixed[:, None], (0, 0, 0, len(random)))
        return torch.cat([fixed, random])

    # Drawn afterwards, since the chunks are worked on in any order.
    lines = fit._over_chunks(fit._whole(cohort, None), cohort.duration[None], work).movedim(-1, 0)
    shape = (cohort.n_subjects, lines.shape[2] - 1, N_PAIRS)
    moves = lines[..., 1:] @ torch.randn(shape, generator=generator, device="cpu").to(lines)
    draws, classes = lines[..., :1] + torch.cat([moves, -moves], 2), fit.model.mfmm.classes
    if classes:  # each draw is moved into a drawn class, by the regression of all else on that
        own, root = slice(1, classes.count), lines[..., 1:]
        chances = classes.chances(lines[:, own, 0]).clamp(min=0).cpu()
        drawn = classes.contrasts[chances.multinomial(draws.shape[2], True, generator=generator)].mT
        draws = draws + root @ torch.linalg.pinv(root[:, own], atol=1e-6) @ (drawn - draws[:, own])
    return draws.movedim(2, 0)
