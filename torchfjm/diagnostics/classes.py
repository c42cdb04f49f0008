"""How well a fit's latent classes separate its subjects."""

from typing import Any

import numpy as np

from torchfjm.data.cohort import Cohort
from torchfjm.results.forecaster import Forecaster

LEAST_SHARE, LEAST_SUBJECTS = 0.01, 3


def review_classes(fit: Forecaster, cohort: Cohort) -> tuple[dict[str, Any], list[str]]:
    """The fields of a `Record` that describe them, and a warning of each empty one."""
    if not fit.model.mfmm.classes:
        return {}, []
    chances = fit.class_probabilities(cohort).to_numpy()
    count = chances.shape[1]
    sizes = np.bincount(chances.argmax(1), minlength=count).tolist()
    by_subject = (chances * np.log(chances.clip(min=1e-300))).sum(1) / np.log(count)
    doubts = [
        f"Class {1 + at} is {'nearly ' * bool(size)}empty: it is the most probable for {size} "
        f"subjects, so its estimates mean little. Set model.classes: {count - 1}."
        for at, size in enumerate(sizes)
        if size < max(LEAST_SUBJECTS, LEAST_SHARE * len(chances))
    ]
    entropy = 1 + float(np.average(by_subject, weights=cohort.weights))
    return {"class_sizes": sizes, "entropy": entropy if np.isfinite(entropy) else None}, doubts
