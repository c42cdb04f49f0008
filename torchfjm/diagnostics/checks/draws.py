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
from torchfjm.estimation.linear_algebra import matrix_root
from torchfjm.nn.likelihood.base import Posterior, Subjects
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
    likelihood, classes = fit._likelihood(), fit.model.mfmm.classes

    def draw(posterior: Posterior) -> Tensor:
        (lines, second, _), scores = likelihood.summary(posterior), posterior.scores
        # The chunks are worked on in any order, so each takes a seed from its own data.
        seed = int(
            posterior.subjects.sums.size.cumsum(1).sum() + posterior.subjects.event.cumsum(1).sum()
        )
        generator = torch.Generator().manual_seed(seed)
        shape = (len(lines), lines.shape[1] + lines.shape[2], N_PAIRS)
        normal = torch.randn(shape, generator=generator, device="cpu").to(lines)
        seen, unseen = torch.cat([normal, -normal], 2).tensor_split([lines.shape[2]], 1)
        first, axes = second[..., :1], scores.root(lines[..., 1:], "inverse")
        mean, root = lines @ first, lines @ matrix_root((second - first * first.mT).nan_to_num())
        draws = mean + root @ seen + scores.root(unseen - axes @ (axes.mT @ unseen))
        if classes:  # each draw is moved into a drawn class, by the regression of all else on that
            own = slice(classes.n_contrasts)
            chances = classes.chances(mean[:, own, 0]).clamp(min=0).cpu()
            drawn = classes.contrasts[chances.multinomial(2 * N_PAIRS, True, generator=generator)]
            draws += root @ torch.linalg.pinv(root[:, own], atol=1e-6) @ (drawn.mT - draws[:, own])
        fixed = posterior.subjects.sums.fixed.T[..., None].expand(-1, -1, 2 * N_PAIRS)
        return torch.cat([fixed, draws], 1).permute(2, 1, 0)

    def work(subjects: Subjects, batch: Batch, times: Tensor) -> Tensor:
        return torch.cat([draw(x) for x in likelihood.rough_posteriors(subjects)], 2)

    return fit._over_chunks(fit._whole(cohort, None), cohort.duration[None], work).mT
