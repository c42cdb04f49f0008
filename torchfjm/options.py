"""The `model` and `fit` sections of a config, which are also the keywords of `torchfjm.fit`."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from torchfjm.errors import InputError, suggest
from torchfjm.section import Section

MOST_BASIS_FUNCTIONS = 50
MOST_COMPONENTS = 12


class ModelOptions(Section):
    """What is fitted."""

    shared_rank: int = Field(default=2, ge=1, le=MOST_COMPONENTS)
    """The number of components of the process that all outcomes share (L0)."""
    specific_rank: int = Field(default=2, ge=0, le=MOST_COMPONENTS)
    """The number of components of each outcome's own process (L1). 0 gives reduced model C."""
    association: Literal["full", "shared", "specific", "none"] = "full"
    """The scores in the hazard: full, shared (reduced model A), specific (B) or none."""
    n_basis: Annotated[int, Field(ge=1, le=MOST_BASIS_FUNCTIONS)] | Literal["auto"] = "auto"
    """The number of spline functions, or auto for 4 + (number of visits)^(1/5)."""
    smoothing: Annotated[float, Field(ge=0, le=1e12)] | Literal["auto"] = "auto"
    """The weight of the roughness penalties: auto, a number, or 0 for the paper's estimator."""
    domain: tuple[float, float] | None = None
    """[start, end] of the curves, or null for the range of the visit times."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        rank = max(self.shared_rank, self.specific_rank)
        if self.n_basis != "auto" and rank > self.n_basis:
            key = "shared_rank" if rank == self.shared_rank else "specific_rank"
            raise ValueError(
                f"model.{key} is {rank}, above the basis size {self.n_basis}. "
                "Lower the rank or raise model.n_basis."
            )
        if self.association == "specific" and self.specific_rank == 0:
            raise ValueError(
                "model.association is 'specific', but model.specific_rank is 0, so there are no "
                "such scores. Raise the rank or choose another association."
            )
        if self.domain is not None and self.domain[0] >= self.domain[1]:
            raise ValueError(
                f"model.domain is {list(self.domain)}. Give [start, end] with start below end."
            )
        return self


class MonteCarloOptions(Section):
    """The schedule and stopping rules of `e_step: monte_carlo`. The defaults are the paper's."""

    burn_in_draws: int = Field(default=500, ge=2, le=1_000_000)
    """Draws per subject in the first iterations."""
    burn_in_iterations: int = Field(default=20, ge=0)
    """How many iterations use burn_in_draws."""
    draws: int = Field(default=10_000, ge=2, le=1_000_000)
    """Draws per subject after that."""
    relative_change: float = Field(default=0.005, ge=0)
    """Stop when no parameter changes by this fraction of its size."""
    absolute_change: float = Field(default=0.001, ge=0)
    """Stop when no parameter changes by this much."""
    likelihood_change: float = Field(default=1e-7, ge=0)
    """Stop when the log likelihood changes by less than this fraction."""
    offset: float = Field(default=0.001, gt=0)
    """Added to the denominators of the two relative changes."""


class FitOptions(Section):
    """How it is fitted."""

    method: Literal["joint"] = "joint"
    """The estimator: joint maximises the joint likelihood by EM."""
    e_step: Literal["quadrature", "monte_carlo"] = "quadrature"
    """quadrature is exact and accelerated; monte_carlo is the paper's."""
    max_iterations: int = Field(default=1000, ge=1)
    """The most EM iterations from one start."""
    tolerance: float = Field(default=1e-7, gt=0)
    """With quadrature, stop when five iterations together gain less log likelihood than this."""
    starts: int = Field(default=1, ge=1, le=100)
    """The number of starting points to try. The best fit is kept."""
    standard_errors: Literal["observed", "score"] = "observed"
    """observed uses the full information. score is the paper's recipe, which is too small."""
    seed: int = Field(default=0, ge=0, lt=2**63)
    """Seeds the Monte Carlo draws and the extra starts."""
    monte_carlo: MonteCarloOptions = MonteCarloOptions()


def split_options(options: dict[str, Any]) -> tuple[ModelOptions, FitOptions]:
    """Sort keywords into the two sections, and check them."""
    known = [*ModelOptions.model_fields, *FitOptions.model_fields]
    for key in options.keys() - known:
        raise InputError(f"Unknown option {key!r}. {suggest(key, known)}")
    model = {key: value for key, value in options.items() if key in ModelOptions.model_fields}
    fit = {key: value for key, value in options.items() if key not in model}
    return ModelOptions.parse(model, "model"), FitOptions.parse(fit, "fit")
