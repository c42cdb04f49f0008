"""The types that the `model` and `fit` keys may have in Python, for editors and type checkers.

They are wider than the fields in `torchfjm.options`, which hold a value after its shorthands have
been expanded. Each key's default and help are there, and a test holds the two together.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Literal, TypedDict

from torchfjm.data.keywords import Names

Association = str | Sequence[str] | Mapping[str, str | Sequence[str] | None]
"""Any text, as for a family, since users may register features and families of their own."""


class MonteCarloKeywords(TypedDict, total=False):
    burn_in_draws: int
    burn_in_iterations: int
    draws: int
    relative_change: float
    absolute_change: float
    likelihood_change: float
    offset: float


class SelectKeywords(TypedDict, total=False):
    """All but `families` and `classes`, which `select` takes in a sense of its own."""

    kind: Literal["mfmm", "linear", "mfpca", "pfl"]
    shared_rank: int
    specific_rank: int
    association: Association
    baseline: str
    association_by_event: Mapping[str, Association]
    covariates_by_event: Mapping[str, Names]
    tie: Names | Mapping[str, Collection[str]]
    time_effects: Names
    timescale: Literal["calendar", "gap"]
    frailty: Literal["none", "recurrence", "all"] | bool | None
    specific: Literal["tied", "scaled", "own"]
    mean_covariates: Sequence[str] | Mapping[str, Literal["shift", "smooth"]] | None
    formulas: Mapping[str, str]
    hazard: str | Mapping[str, str] | None
    noise: Mapping[str, str]
    class_covariates: Names
    shrinkage: float | Literal["auto"]
    priors: Mapping[str, Sequence[float] | Mapping[str, float]]
    trials: Mapping[str, int]
    link_knots: Mapping[str, int | Sequence[float]]
    serial: bool | Names
    explained_variance: float | None
    n_basis: int | Literal["auto"]
    smoothing: float | Literal["auto"]
    domain: Sequence[float] | None
    method: Literal["joint", "two_step"]
    start: Literal["simple", "two_step"]
    e_step: Literal["quadrature", "monte_carlo"]
    max_iterations: int
    tolerance: float
    starts: int
    standard_errors: Literal["observed", "score"]
    intervals: Literal["wald", "profile"]
    seed: int
    validation: float
    validation_landmark: float | None
    monte_carlo: MonteCarloKeywords
    validation_seed: int | None


class FitKeywords(SelectKeywords, total=False):
    """Those of `fit` and `evaluate`."""

    families: Mapping[str, str]
    classes: int
