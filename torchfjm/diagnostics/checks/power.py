"""The transform under which an outcome's noise is most nearly symmetric and of one variance.

This is Box and Cox's profile likelihood. The fitted curves belong to the present transform, so it
is taken about a line through each run of a subject's successive measurements. The noise may be
Student's t, so that a few outliers do not choose the power. The answer is the same whichever
transform the fit has, and so the advice cannot go in a circle.
"""

import math

import numpy as np
import torch

from torchfjm.data.arrays import Floats, Indices
from torchfjm.data.cohort import Cohort
from torchfjm.data.options import Transform
from torchfjm.data.transforms import function_of, keeps_digits, recorded

RUN = 6
"""The most measurements to a line."""
POWERS = [-2.0, -1.5, *(x / 10 for x in range(-10, 10) if x), 1.5, 2.0, 2.5, 3.0]
"""Beyond these, a transform gains little and its numbers are hard to read."""
LEAST_GAIN = 3.0
"""In log likelihood, for the best transform to be preferred to the present or a plainer one."""


def best_transform(cohort: Cohort, name: str) -> Transform | None:
    """What `data.transforms` should have for this outcome. None means no transform."""
    at, present = cohort.schema.outcomes.index(name), cohort.schema.transforms.get(name)
    every = recorded(cohort.values[:, at], name, cohort.schema)
    seen = ~np.isnan(every)
    sides = np.zeros(seen.sum()) if cohort.censored is None else cohort.censored[seen, at]
    lines, values = _Lines(cohort.subject[seen], cohort.time[seen]), every[seen]
    exact, sides = sides == 0, -sides if present == "negate" else sides
    # In order of preference.
    choices: list[Transform | None] = [present, None, "log", "log1p", "asinh", "logit"]
    choices += [x for x in POWERS if keeps_digits(values, x)]
    scores = np.full(len(choices), -np.inf)
    for number, function in enumerate(map(function_of, choices)):
        with np.errstate(all="ignore"):
            slopes, changed = function.log_slope(values[exact]), function.apply(values)
            if np.isfinite(changed).all() and np.isfinite(slopes).all():
                changed = -changed if choices[number] == "negate" else changed
                scores[number] = (
                    lines.log_likelihood(changed, sides) + lines.weights[exact] @ slopes
                )
    scores = np.nan_to_num(scores, nan=-np.inf)
    if lines.weights[exact].sum() < 20 or not np.isfinite(scores[0]):
        return present
    for number in range(3):
        if scores[number] > scores.max() - LEAST_GAIN:
            return choices[number]
    return choices[scores.argmax()]


class _Lines:
    def __init__(self, subject: Indices, time: Floats) -> None:
        counts = np.bincount(subject)[subject]
        place = np.arange(len(subject)) - np.searchsorted(subject, subject)
        part = place * -(-counts // RUN) // counts
        self.run = (
            np.cumsum((np.diff(subject, prepend=-1) != 0) | (np.diff(part, prepend=0) != 0)) - 1
        )
        self.size = np.bincount(self.run)[self.run]
        centred = (time - self._total(time) / self.size) * (self.size > 2)
        self.slope = centred / np.sqrt(self._total(centred**2)).clip(min=1e-300)
        self.weights = 1 - 1 / self.size - self.slope**2
        """The share of each measurement that the line leaves to the noise."""

    def log_likelihood(self, values: Floats, sides: Floats) -> float:
        """Of the studentised residuals, at the best scale and the better of two Student's t.

        A censored value, whose side is not 0, gives the normal chance of lying beyond it.
        """
        used = self.weights > 0.01
        fitted = self._total(values) / self.size + self.slope * self._total(self.slope * values)
        weights, found = self.weights[used], []
        residuals, sides = (values - fitted)[used] / np.sqrt(weights), sides[used]
        squares = residuals**2
        for df in (4, 30):
            variance = weights @ squares / weights.sum()
            for _ in range(8):
                variance = (
                    weights @ ((df + 1) * squares / (df + squares / variance)) / weights.sum()
                )
            constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2)
            constant -= np.log(math.pi * df * variance) / 2
            density = constant - (df + 1) / 2 * np.log1p(squares / variance / df)
            tail = torch.special.log_ndtr(torch.tensor(-sides * residuals / np.sqrt(variance)))
            found.append(weights @ np.where(sides == 0, density, tail.numpy()))
        return max(found)

    def _total(self, values: Floats) -> Floats:
        return np.bincount(self.run, values)[self.run]
