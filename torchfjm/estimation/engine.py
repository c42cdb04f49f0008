"""What an optimiser needs of a model and its data: the objective, its gradient, its information."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torchfjm.estimation.information import Information
from torchfjm.estimation.outcomes.data import OutcomeData
from torchfjm.estimation.penalty import Penalty
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihood.objective import GPU_FACTOR
from torchfjm.nn.loadings import MixedParameters
from torchfjm.nn.parameters import Parameters
from torchfjm.parallel import Processes


class Pass(NamedTuple):
    """What one pass over the subjects found, which is an E-step."""

    log_likelihood: Tensor
    statistics: Any
    """The engine's own sums of posterior expectations."""
    log_risk: Tensor
    """Of this process's subjects, for the first cause, given the outcomes alone."""
    error: Exception | None = None
    """Why the log likelihood is NaN, if a user's part is the cause."""


class Engine(ABC):
    """A model's structure together with its data, which are held on the model's device.

    If the data are one process's share of a cohort, `processes` makes every sum the whole cohort's.
    """

    outcomes: OutcomeData
    events: Tensor
    """The number at each of Breslow's jumps: (jump)."""
    has_entry: bool
    """Whether the likelihood is conditional on survival until a delayed entry."""
    n_variants = 1
    """How many different starts it makes from the same loadings."""
    is_sampled = False
    """Whether the likelihood and its derivatives carry a sampling error."""
    is_weighted = False
    """Whether the subjects have sampling weights."""
    most_rounds = 0
    """Of `update_variances`."""
    sample: "Engine | None" = None
    """Of some subjects of a large cohort, on which a fit gets near its maximum cheaply."""

    def __init__(self, model: JointModel, processes: Processes | None) -> None:
        self.model, self.processes = model, processes or Processes()
        self.factor = 1 if model.linked.is_cpu else GPU_FACTOR

    @abstractmethod
    def e_step(self, parameters: Parameters) -> Pass: ...

    @abstractmethod
    def gradient(self, parameters: Parameters, statistics: Any) -> Tensor:
        """Of the log likelihood in θ and the log jumps, from the `statistics` of a pass there."""

    @abstractmethod
    def information(self, parameters: Parameters) -> Information: ...

    def rough_information(self, parameters: Parameters) -> Information:
        """One that is good enough to aim a step or to choose the smoothing, if that is cheaper."""
        return self.information(parameters)

    def from_sample(self, parameters: Parameters) -> Parameters:
        """The whole cohort's parameters that match these of its `sample`."""
        return parameters

    @abstractmethod
    def start(self, loadings: MixedParameters, variant: int = 0) -> Parameters:
        """Where to begin from rough `loadings`: no association, and a crude baseline."""

    def integration_error(
        self, parameters: Parameters, log_likelihood: float
    ) -> tuple[float, float | None]:
        """The `log_likelihood` at `parameters`, as exact as it can be made, and its error."""
        return log_likelihood, None

    def hidden_gain(self, parameters: Parameters, log_likelihood: float) -> float:
        """What finer integrals would add, where that could decide between a search's starts."""
        return 0.0

    def subject_scores(
        self, parameters: Parameters, reduce: Callable[[Tensor, Any], Tensor]
    ) -> Tensor:
        """The sum of `reduce` on runs of subjects' weighted scores (subject, entry + jump)."""
        raise NotImplementedError

    def update_variances(self, parameters: Parameters, penalty: Penalty) -> tuple[Penalty, bool]:
        """The penalty with new variances for any random effects in θ, and whether they moved.

        The `parameters` are those of the latest information.
        """
        return penalty, False

    def marginalise(
        self, parameters: Parameters, penalty: Penalty
    ) -> tuple[float, dict[str, Tensor]]:
        """What integrating those out adds to the log likelihood, and their variances' errors."""
        return 0.0, {}

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:  # noqa: B027
        pass

    def score_std_errors(self) -> Tensor:
        """Those of the hazard coefficients by the paper's recipe, for the paper's model."""
        raise NotImplementedError

    def agreed(self, parameters: Parameters) -> Parameters:
        """The first process's parameters, at which every sum over subjects must be taken."""
        return parameters.from_vector(self.processes.agree(parameters.to_vector()))
