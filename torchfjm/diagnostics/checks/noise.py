"""Checks of the measurements' noise, on the quantile residuals about drawn curves."""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.data.cohort import Cohort
from torchfjm.diagnostics.checks.draws import sample_of
from torchfjm.diagnostics.checks.finding import Check, clustered_z, two_sided
from torchfjm.diagnostics.checks.power import best_transform
from torchfjm.diagnostics.remedies import Remedies, Remedy, advise
from torchfjm.nn.families.family import Family
from torchfjm.nn.families.serial import SerialGaussian
from torchfjm.nn.forecasts.residuals import measurement_residuals
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihood.density import Density

SERIAL = "serial correlation"
LEAST_MEASUREMENTS = 30
_NO_KEY = "no other transform or family should fit better, so look for values that are errors"


class Noise(NamedTuple):
    """Of one outcome, in order of subject and time."""

    name: str
    family: Family
    subject: np.ndarray
    """(measurement)"""
    residuals: np.ndarray
    """Standard normal if the model is right: (draw, measurement)."""
    curve: np.ndarray
    """(draw, measurement)"""

    @property
    def standardised(self) -> np.ndarray:
        return (self.residuals - self.residuals.mean()) / self.residuals.std()


@torch.no_grad()
def noise_of(model: JointModel, cohort: Cohort, columns: Tensor) -> Iterator[Noise]:
    """For each outcome with enough measurements. `columns` are from `draw_columns`."""
    mixed, batch = model.mfmm, Batch.from_cohort(cohort).to(columns.device, columns.dtype)
    curves = mixed.loadings().curves_of_all_columns(model.n_frailties)
    basis, found = mixed.basis._at_visits(batch, slice(None)), []
    density = Density(model, model.working_parameters())
    for draw in columns:
        noise = density.noise_at(basis, draw[batch.subject])
        predictors = mixed.outcomes.undo(((curves @ draw.T)[..., batch.subject] * basis.T).sum(1).T)
        found.append(
            torch.stack([measurement_residuals(mixed, batch, predictors, noise)[2], predictors])
        )
    residuals, predictors = torch.stack(found, 1).cpu().numpy()
    for at, (name, family) in enumerate(
        zip(cohort.schema.outcomes, mixed.family.each, strict=True)
    ):
        seen = ~np.isnan(cohort.values[:, at])
        if seen.sum() >= LEAST_MEASUREMENTS and np.isfinite(residuals[:, seen, at]).all():
            yield Noise(
                name, family, cohort.subject[seen], residuals[:, seen, at], predictors[:, seen, at]
            )


def noise_checks(noise: Noise, remedies: Remedies) -> Iterator[Check]:
    name = noise.name

    @cache
    def transform() -> Remedy:
        return remedies.transform(name, best_transform(sample_of(remedies.cohort), name))

    def mend(*choices: Callable[[], Remedy]) -> Callable[[], str]:
        """The first that applies. One remedy at a time, since each may make the next needless."""
        return lambda: advise(next(filter(None, (x() for x in choices)), None), otherwise=_NO_KEY)

    student, counts = partial(remedies.family, name, "student"), partial(remedies.counts, name)
    tails = _tails(noise, mend(counts, student, transform))
    # Serial noise is Gaussian, so it cannot be advised beside Student's t.
    yield from serial_correlation(noise, remedies, stays_gaussian=not tails.matters)
    if noise.family.is_continuous:
        yield tails
        # A few outliers skew the noise too, and then Student's t is the remedy.
        remedy = mend(counts, transform, *[student] * bool(tails.matters))
        yield from (_skew(noise, remedy), _variance_with_mean(noise, remedy))
    elif noise.family.name.endswith("poisson"):
        wider = noise.family.name.replace("poisson", "negative_binomial")
        yield _overdispersion(noise, mend(partial(remedies.family, name, wider)))
    elif noise.family.name == "binomial":
        yield _overdispersion(
            noise, lambda: advise("model it as ordinal, or as gaussian with data.bounds")
        )


def serial_correlation(
    noise: Noise, remedies: Remedies, stays_gaussian: bool = True
) -> Iterator[Check]:
    """Unless the model has serial noise already, or hardly anybody is measured twice."""
    pairs, z = np.diff(noise.subject) == 0, noise.standardised
    if isinstance(noise.family, SerialGaussian) or pairs.sum() < LEAST_MEASUREMENTS:
        return
    products = (z[:, 1:] * z[:, :-1])[:, pairs]
    size = products.mean()
    yield Check(
        SERIAL,
        noise.name,
        size,
        two_sided(clustered_z(products, noise.subject[1:][pairs])),
        size > 0.05,
        f"The noise of {noise.name!r} has a correlation of {size:.2f} from one measurement to the "
        "next, where the model assumes none.",
        lambda: advise(
            (stays_gaussian and remedies.serial(noise.name)) or remedies.richer_curves(),
            otherwise="keep fewer visits, further apart",
        ),
    )


def _tails(noise: Noise, remedy: Callable[[], str]) -> Check:
    """The test is Geary's, whose ratio falls below a normal's if the tails are heavy."""
    z = noise.standardised
    kurtosis, shortfall = (z**4).mean() - 3, math.sqrt(2 / math.pi) - np.abs(z).mean()
    correlation = min(0.9, (z[:, 1:] * z[:, :-1]).mean() ** 2)
    error = math.sqrt((1 - 3 / math.pi) / z.shape[1] * (1 + correlation) / (1 - correlation))
    return Check(
        "heavy tails",
        noise.name,
        kurtosis,
        two_sided(shortfall / error),
        kurtosis > 1,
        f"The noise of {noise.name!r} has an excess kurtosis of {kurtosis:.1f}, where the model "
        f"expects 0, and {(np.abs(z) > 3).mean():.1%} of it lies beyond three standard deviations.",
        remedy,
    )


def _skew(noise: Noise, remedy: Callable[[], str]) -> Check:
    """The test bounds each residual, so that one outlier is not taken for skew."""
    z = noise.standardised
    skew, bounded = (z**3).mean(), z.clip(-3, 3)
    bounded = (bounded - bounded.mean()) / bounded.std()
    return Check(
        "skew",
        noise.name,
        skew,
        two_sided(clustered_z(bounded**3 - 3 * bounded, noise.subject)),
        abs(skew) > 0.3,
        f"The noise of {noise.name!r} has a skewness of {skew:.1f}, where the model expects 0.",
        remedy,
    )


def _variance_with_mean(noise: Noise, remedy: Callable[[], str]) -> Check:
    z, ranks = noise.standardised, noise.curve.argsort(1).argsort(1) / noise.curve.shape[1] - 0.5
    ratio, sizes = z[ranks > 1 / 6].std() / z[ranks < -1 / 6].std(), np.abs(z)
    return Check(
        "variance follows the mean",
        noise.name,
        ratio,
        two_sided(clustered_z((sizes - sizes.mean()) * ranks, noise.subject)),
        not 0.8 < ratio < 1.25,
        f"The noise of {noise.name!r} is {ratio:.2g} times as wide in the top third of its values "
        "as in the bottom third, where the model expects the same.",
        remedy,
    )


def _overdispersion(noise: Noise, remedy: Callable[[], str]) -> Check:
    variance = noise.residuals.var()
    return Check(
        "overdispersion",
        noise.name,
        variance,
        two_sided(clustered_z(noise.residuals**2 - 1, noise.subject)),
        variance > 1.1,
        f"The counts of {noise.name!r} have {variance:.2g} times the variance that their family "
        "has.",
        remedy,
    )
