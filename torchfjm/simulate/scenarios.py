"""The paper's two simulation cases, and a cohort like the one that it analysed.

The paper's unit baseline hazard cannot give its stated censoring rates and visit counts together,
so the baselines and censoring here are set to meet those. It shows its ADNI curves only as
figures, so the curves here are invented to fit their description.
"""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from torchfjm.data.options import MAX_OUTCOMES
from torchfjm.errors import InputError
from torchfjm.simulate.markers import orthonormal
from torchfjm.simulate.truth import Simulation, Truth

ADNI_MONTHS = np.array([0, 6, 12, 18, 24, 36, 48, 60, 72, 84, 96.0])

# By outcome: scale, noise variance and the two hazard coefficients, from the paper's appendix G;
# then the invented mean's start, its change over the study, and how late that change comes.
ADNI_OUTCOMES = {
    "adas13": (1.0, 9.49, 0.01, -0.27, 17.0, 20.0, 1.0),
    "ravlt_immediate": (-1.44, 21.98, 0.25, 0.80, 34.0, -16.0, 0.6),
    "ravlt_learning": (-0.26, 3.33, 0.05, -0.12, 4.1, -2.5, -0.8),
    "mmse": (-0.28, 1.96, -0.04, -0.36, 27.5, -6.0, 1.4),
    "faq": (0.67, 5.49, 0.12, -0.25, 3.3, 14.0, -0.5),
}
ADNI_COVARIATES = {"age": -0.02, "female": 0.27, "education": 0.04, "apoe4": 0.35}
# Invented: the log hazard ratio for one point of each outcome's current value.
ADNI_VALUE_EFFECTS = [0.06, -0.05, -0.08, -0.1, 0.1]


def dementia(
    n_subjects: int = 803,
    n_outcomes: int = 5,
    *,
    seed: int = 0,
    association: Literal["scores", "value"] = "scores",
) -> Simulation:
    """A simulated cohort like the paper's from ADNI, in months, with a Weibull baseline.

    Its covariates are `age`, `female`, `education` and `apoe4`. The variances, the scales and the
    scores' coefficients follow the paper's appendix G, and the curves are invented.

    Args:
        n_subjects: The number of subjects.
        n_outcomes: The number of outcomes. Those beyond the fifth repeat the first five, and have
            no effect of their own on the hazard.
        seed: The seed of the random numbers. One seed gives one cohort.
        association: What the hazard depends on: the "scores", or each outcome's current "value".

    Returns:
        A `Simulation`, which holds the visits and the truth behind them.

    Examples:
        >>> torchfjm.simulate.dementia(50, n_outcomes=3).columns["outcomes"]
        ['adas13', 'ravlt_immediate', 'ravlt_learning']
    """
    if association not in ("scores", "value"):
        raise InputError(f"Cannot simulate the association {association!r}. Use scores or value.")
    if not 1 <= n_outcomes <= MAX_OUTCOMES:
        raise InputError(f"Cannot simulate {n_outcomes} outcomes. Ask for 1 to {MAX_OUTCOMES}.")
    truth = _adni_like(
        n_outcomes,
        ADNI_COVARIATES,
        time="month",
        schedule=ADNI_MONTHS,
        covariates=_adni_covariates,
        final_hazard=0.6,
        shape=2.0,
        censoring=(6.0, 110.0),
    )
    return (_on_values(truth) if association == "value" else truth).draw(n_subjects, seed)


def case_1(n_subjects: int = 803, *, seed: int = 0) -> Simulation:
    """The paper's simulated case 1 (section 6.1), with two outcomes like those of ADNI.

    About 65% of subjects are censored, and they have 5.5 visits on average. Time runs from 0 to 1.
    The curves are invented, and the baseline hazard is a constant that gives those figures.

    Args:
        n_subjects: The number of subjects.
        seed: The seed of the random numbers. One seed gives one cohort.

    Returns:
        A `Simulation`, which holds the visits and the truth behind them.

    Examples:
        >>> simulation = torchfjm.simulate.case_1(50)
        >>> simulation.cohort().n_subjects, simulation.truth.scale.tolist()
        (50, [1.0, -1.44])
    """
    truth = _adni_like(
        2, {}, time="time", schedule=ADNI_MONTHS / 96, final_hazard=0.254, censoring=(0.0, 1.31)
    )
    return truth.draw(n_subjects, seed)


def case_2(n_subjects: int = 800, *, seed: int = 0) -> Simulation:
    """The paper's simulated case 2 (appendix H), with two sinusoidal outcomes.

    About 30% of subjects are censored, and they have 5 visits on average. Time runs from 0 to 1,
    and the baseline hazard is a constant that gives those figures.

    Args:
        n_subjects: The number of subjects.
        seed: The seed of the random numbers. One seed gives one cohort.

    Returns:
        A `Simulation`, which holds the visits and the truth behind them.

    Examples:
        >>> list(torchfjm.simulate.case_2(50).visits.columns)
        ['id', 'time', 'followup', 'event', 'y1', 'y2']
    """
    own = {f"y{outcome}_{k}": value for outcome in (1, 2) for k, value in ((1, 0.2), (2, 0.1))}
    truth = Truth(
        time="time",
        schedule=np.linspace(0, 1, 11),
        outcomes=["y1", "y2"],
        means=lambda t: 5 * np.column_stack([np.sin(2 * np.pi * t), np.cos(2 * np.pi * t)]),
        shared=lambda t: 2**0.5 * np.column_stack([np.sin(np.pi * t), np.cos(3 * np.pi * t)]),
        specific=lambda t: 2**0.5 * np.column_stack([np.cos(np.pi * t), np.cos(2 * np.pi * t)]),
        shared_eigenvalues=np.array([1.0, 0.5]),
        specific_eigenvalues=np.array([0.5, 0.25]),
        scale=np.array([1.0, -1.0]),
        noise_variance=np.array([0.75, 0.75]),
        coefficients={"shared_1": 1.0, "shared_2": 0.5, **own},
        final_hazard=1.73,
        censoring=(0.0, 4.85),
    )
    return truth.draw(n_subjects, seed)


def _adni_like(n_outcomes: int, effects: dict[str, float], **design: Any) -> Truth:
    known = list(ADNI_OUTCOMES)
    names = [known[j % 5] + (f"_copy{j // 5}" if j >= 5 else "") for j in range(n_outcomes)]
    rows = np.array([ADNI_OUTCOMES[known[j % 5]] for j in range(n_outcomes)])
    rows[5:, 2:4] = 0
    scale, noise, _, _, start, change, lateness = rows.T
    own = {
        f"{name}_{k + 1}": float(row[2 + k])
        for name, row in zip(names, rows, strict=True)
        for k in range(2)
    }

    def means(time: np.ndarray) -> np.ndarray:
        """An exponential trend with a gentle wave, which no low polynomial matches."""
        trend = np.expm1(lateness * time[:, None]) / np.expm1(lateness)
        return start + change * (trend - 0.03 * np.sin(2 * np.pi * time[:, None]))

    return Truth(
        outcomes=names,
        means=means,
        shared=orthonormal(lambda t: np.column_stack([1 + np.sin(1.8 * t), -np.cos(2.5 * t)])),
        specific=orthonormal(lambda t: np.column_stack([1 + 0.6 * t**1.5, np.tanh(3 * t - 1.2)])),
        shared_eigenvalues=np.array([95.41, 5.04]),
        specific_eigenvalues=np.array([21.90, 2.05]),
        scale=scale,
        noise_variance=noise,
        coefficients={**effects, "shared_1": 0.33, "shared_2": 0.31, **own},
        **design,
    )


def _on_values(truth: Truth) -> Truth:
    effects = np.append(ADNI_VALUE_EFFECTS, np.zeros(len(truth.outcomes)))[: len(truth.outcomes)]
    terms = {f"{name}_value": float(x) for name, x in zip(truth.outcomes, effects, strict=True)}
    # Offsetting the means keeps events common for any number of outcomes.
    typical = truth.mean_curves([0.4 * truth.end])[0] @ effects
    return replace(
        truth, coefficients=ADNI_COVARIATES | terms, final_hazard=0.57 * np.exp(-typical), shape=1.2
    )


def _adni_covariates(rng: np.random.Generator, stratum: np.ndarray) -> dict[str, np.ndarray]:
    n = len(stratum)
    return {
        "age": rng.normal(74.4, 7.3, n).clip(55, 90).round(1),
        "female": rng.binomial(1, 0.361, n),
        "education": rng.normal(15.6, 3.0, n).clip(4, 20).round().astype(int),
        "apoe4": rng.binomial(2, 0.337, n),
    }
