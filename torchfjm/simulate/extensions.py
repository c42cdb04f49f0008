"""One simulated cohort for each extension of the model, on which the base model goes wrong."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from torchfjm.errors import InputError, suggest
from torchfjm.simulate import measures
from torchfjm.simulate.courses import Course
from torchfjm.simulate.markers import orthonormal
from torchfjm.simulate.treatment import Treatment
from torchfjm.simulate.truth import Simulation, Truth


def extended(feature: str, n_subjects: int = 800, *, seed: int = 0) -> Simulation:
    """A simulated ten-year study of three outcomes, with one feature beyond the paper's model.

    These are the features:

    - `causes`: the drug prevents dementia, and raises the hazard of death.
    - `entry`: three in four enter late, those on the drug latest, and so are selected for low risk.
    - `strata`: the site with the sickest patients gives the drug most, and one never measures y3.
    - `mean_covariates`: the drug and age move the outcomes, besides acting on the hazard.
    - `separate_scales`: the outcome with the least of the shared process varies most on its own.
    - `own_covariance`: each outcome's specific process has its own shape and size.
    - `current_value`: the hazard follows each outcome's current value, and the slope of y1.
    - `lines`: two outcomes only, with random intercepts and slopes, and value and slope effects.
    - `time_varying`: a statin starts at a random time, whatever the subject's health.
    - `student`, `bernoulli`, `ordinal`, `poisson`, `negative_binomial`, `bounds` and `serial`: two
      lines with value effects, of which y1 is measured in that way.
    - `intervals`: two lines with value effects. The event is found at the next visit, and three in
      five visits are missed.
    - `illness_death`: the same lines, and transitions from well to ill, and from both to dead.
    - `recurrences`: recurrences in calendar time, and a death that shares their frailty.
    - `gaps`: recurrences in gap time with a frailty, each followed by a time not at risk.
    - `time_effects`: the drug's benefit wears off, and the effect of y1's value grows.
    - `five_causes`: five competing causes.

    Args:
        feature: One of the names above.
        n_subjects: The number of subjects.
        seed: The seed of the random numbers. One seed gives one cohort.

    Returns:
        A `Simulation`. Fit its `cohort()` with its `model_options`.

    Examples:
        >>> torchfjm.simulate.extended("causes", 50).columns["causes"]
        ['dementia', 'death']
    """
    if feature not in FEATURES:
        raise InputError(f"There is no feature {feature!r}. {suggest(feature, list(FEATURES))}")
    return FEATURES[feature](_base()).draw(n_subjects, seed)


def _base() -> Truth:
    return Truth(
        time="year",
        schedule=np.linspace(0, 10, 11),
        outcomes=["y1", "y2", "y3"],
        means=lambda t: np.column_stack([2 * t**2, 5 - np.sin(2 * t), np.exp(t)]),
        shared=orthonormal(lambda t: np.column_stack([1 + t, -np.cos(np.pi * t)])),
        specific=orthonormal(lambda t: np.column_stack([1 - 0.4 * t, np.sin(np.pi * t)])),
        shared_eigenvalues=np.array([2.0, 0.6]),
        specific_eigenvalues=np.array([0.8, 0.25]),
        scale=np.array([1.0, -0.7, 1.2]),
        noise_variance=np.array([0.25, 0.15, 0.3]),
        coefficients=_terms(0.03, -0.5, 0.6, 0.5, 0.4, 0.3, -0.3, 0.3, 0.3, -0.3),
        covariates=_trial,
        final_hazard=0.18,
        shape=1.5,
        censoring=(4.0, 20.0),
    )


def _causes(base: Truth) -> Truth:
    death = _terms(0.06, 0.5, -0.4, 0.8, -0.4, 0.3, 0.5, -0.3, 0.3, 0.3)
    by_cause = {"dementia": base.coefficients, "death": death}
    return replace(
        base,
        causes=list(by_cause),
        coefficients={
            f"{cause}:{term}": value
            for cause, terms in by_cause.items()
            for term, value in terms.items()
        },
        final_hazard=[0.08, 0.005],
        shape=[1.3, 2.0],
    )


def _entry(base: Truth) -> Truth:
    def due(rng: np.random.Generator, subjects: pd.DataFrame) -> np.ndarray:
        drug = subjects["drug"].to_numpy()
        is_late = rng.uniform(size=len(drug)) < np.where(drug, 0.94, 0.74)
        return is_late * (1 + rng.binomial(6, np.where(drug, 0.65, 0.2)))

    return replace(base, entry=due, final_hazard=0.36, shape=1.2, censoring=(7.0, 25.0))


def _strata(base: Truth) -> Truth:
    return replace(
        base,
        strata=["A", "B", "C"],
        unmeasured={"A": ["y3"]},
        covariates=lambda rng, site: _trial(rng, site, np.array([0.2, 0.5, 0.8])[site]),
        final_hazard=[[0.06], [0.18], [0.5]],
        shape=[[2.0], [1.5], [1.1]],
    )


def _mean_covariates(base: Truth) -> Truth:
    def drug(time: np.ndarray) -> np.ndarray:
        """Nothing at randomisation, and then a benefit that levels off."""
        return np.outer(-np.expm1(-3 * time), [-1.5, 1.0, -1.2])

    return replace(base, mean_effects={"drug": drug, "age": np.array([0.05, -0.03, 0.02])})


def _separate_scales(base: Truth) -> Truth:
    return replace(base, specific_scale=np.array([1.0, -1.5, 0.6]))


def _own_covariance(base: Truth) -> Truth:
    shapes = [
        base.specific,
        orthonormal(lambda t: np.column_stack([0.3 + np.sin(np.pi * t), t - 0.5])),
        orthonormal(lambda t: np.column_stack([1.3 - t, t**2])),
    ]
    return replace(
        base,
        specific=lambda time: np.stack([shape(time) for shape in shapes]),
        specific_eigenvalues=np.array([[0.8, 0.25], [1.6, 0.4], [0.6, 0.2]]),
    )


def _current_value(base: Truth) -> Truth:
    curves = {"y1_value": 0.4, "y1_slope": 0.8, "y2_value": -0.3, "y3_value": 0.25}
    return replace(base, coefficients={"age": 0.03, "drug": -0.5, **curves}, final_hazard=0.15)


def _lines(base: Truth) -> Truth:
    """The three processes give the intercepts and slopes a covariance of full rank."""
    curves = {"y1_value": 0.4, "y1_slope": 1.0, "y2_value": -0.3, "y2_slope": -0.8}
    return replace(
        base,
        lines=True,
        outcomes=["y1", "y2"],
        means=lambda t: np.column_stack([2 * t, 5 - 1.5 * t]),
        shared=orthonormal(lambda t: np.column_stack([1 + 2 * t, t])),
        specific=orthonormal(lambda t: np.column_stack([1 + t, t])),
        shared_eigenvalues=np.array([1.5, 0.2]),
        specific_eigenvalues=np.array([[1.0, 0.3], [1.2, 0.4]]),
        scale=np.array([1.0, -0.7]),
        noise_variance=np.array([0.25, 0.15]),
        coefficients={"age": 0.03, "drug": -0.5, **curves},
        final_hazard=0.205,
    )


def _time_varying(base: Truth) -> Truth:
    return replace(
        base,
        treatment=Treatment("statin", lambda rng, n: rng.exponential(6.0, n)),
        coefficients={**base.coefficients, "statin": -0.7},
        final_hazard=0.25,
    )


def _measured(measure: measures.Measure, base: Truth) -> Truth:
    truth = replace(
        _lines(base),
        measures={"y1": measure},
        coefficients={"age": 0.03, "drug": -0.5, "y1_value": 0.5, "y2_value": -0.3},
    )
    if isinstance(measure, measures.Serial):
        return replace(truth, schedule=np.linspace(0, 10, 41), noise_variance=np.array([1, 0.15]))
    return truth


def _course(base: Truth, effects: dict[str, list[float]], **design: Any) -> Truth:
    """`effects` are those of age, the drug and the two values, by cause."""
    coefficients = {
        f"{cause}:{term}".lstrip(":"): value
        for cause, values in effects.items()
        for term, value in zip(["age", "drug", "y1_value", "y2_value"], values, strict=True)
    }
    lines = vars(_lines(base)) | {"coefficients": coefficients, "causes": [*filter(None, effects)]}
    return Course(**lines | design)


_USUAL = [0.03, -0.5, 0.5, -0.3]
_COURSES: dict[str, dict[str, Any]] = {
    "intervals": {
        "effects": {"": _USUAL},
        "kind": "intervals",
        "attendance": 0.4,
        "final_hazard": 0.5,
    },
    "illness_death": {
        "effects": {
            "well->ill": _USUAL,
            "well->dead": [0.05, 0.2, 0.2, -0.1],
            "ill->dead": [0.02, -0.3, 0.3, 0.2],
        },
        "kind": "transitions",
        "final_hazard": [0.5, 0.025, 0.1],
        "shape": [1.2, 1.5, 1.3],
    },
    "recurrences": {
        "effects": {"death": [0.04, -0.2, 0.4, -0.2], "recurrence": [0.02, -0.5, 0.3, -0.2]},
        "kind": "recurrences",
        "frailty": {"death": 0.5, "recurrence": 0.7},
        "final_hazard": [0.1, 2.0],
        "shape": [1.5, 1.2],
    },
    "gaps": {
        "effects": {"": [0.02, -0.5, 0.2, -0.15]},
        "kind": "recurrences",
        "frailty": {"": 0.5},
        "gap_time": True,
        "pause": 0.2,
        "final_hazard": 2.0,
        "shape": 1.4,
    },
    "time_effects": {
        "effects": {"": [0.03, -1.2, 0.3, -0.3]},
        "time_effects": {"drug": lambda t: -1.4 * np.expm1(-t / 4), "y1_value": lambda t: t / 25},
        "final_hazard": 0.4,
        "shape": 1.1,
    },
    "five_causes": {
        "effects": {
            "a": _USUAL,
            "b": [0.03, 0.3, -0.3, -0.3],
            "c": [0.03, 0.0, 0.3, 0.1],
            "d": [0.03, -0.3, 0.0, -0.4],
            "e": [0.03, 0.2, 0.2, 0.0],
        },
        "final_hazard": [0.15, 0.2, 0.025, 0.3, 0.04],
    },
}
_MEASURES = {
    "student": measures.Student(3.0),
    "bernoulli": measures.Bernoulli(),
    "ordinal": measures.Ordinal((1.5, 2.5)),
    "poisson": measures.Poisson(),
    "negative_binomial": measures.NegativeBinomial(0.5),
    "bounds": measures.Bounded(-0.5, 2.5),
    "serial": measures.Serial(0.8, 0.8),
}
FEATURES: dict[str, Callable[[Truth], Truth]] = {
    "causes": _causes,
    "entry": _entry,
    "strata": _strata,
    "mean_covariates": _mean_covariates,
    "separate_scales": _separate_scales,
    "own_covariance": _own_covariance,
    "current_value": _current_value,
    "lines": _lines,
    "time_varying": _time_varying,
    **{name: partial(_measured, measure) for name, measure in _MEASURES.items()},
    **{name: partial(_course, **design) for name, design in _COURSES.items()},
}


def _terms(*coefficients: float) -> dict[str, float]:
    scores = [f"{process}_{k}" for process in ("shared", "y1", "y2", "y3") for k in (1, 2)]
    return dict(zip(["age", "drug", *scores], coefficients, strict=True))


def _trial(
    rng: np.random.Generator, stratum: np.ndarray, treated: float | np.ndarray = 0.5
) -> dict[str, np.ndarray]:
    n = len(stratum)
    return {"age": rng.normal(60, 8, n).round(1), "drug": rng.binomial(1, treated, n)}
