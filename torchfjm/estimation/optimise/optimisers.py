"""What a fit's schedule needs of a method of climbing."""

from abc import ABC, abstractmethod
from typing import Any, cast

from torchfjm.estimation.engine import Engine
from torchfjm.estimation.inference.curvature import Curvature, measure_curvature
from torchfjm.estimation.optimise.ascent import Ascent
from torchfjm.estimation.optimise.nested import without_association
from torchfjm.estimation.optimise.newton import NewtonAscent, TrustRegion
from torchfjm.estimation.penalty import Penalty
from torchfjm.nn.parameters import Parameters
from torchfjm.options import FitOptions


class Optimiser(ABC):
    """Makes each `Ascent` of a fit. Its `state_dict` is all that it remembers between them."""

    engine: Engine
    region: TrustRegion

    def __init__(self, options: FitOptions) -> None:
        self.options = options

    @abstractmethod
    def begin(self, parameters: Parameters, penalty: Penalty) -> Ascent:
        """A new climb, from a new start."""

    def begin_near(self, parameters: Parameters, penalty: Penalty) -> Ascent:
        """A new climb, from the maximum of the engine's sample."""
        return self.begin(parameters, penalty)

    def nested_start(self, start: Parameters, penalty: Penalty) -> Parameters:
        """From the engine's `start` to the maximum with no association."""
        return without_association(self.engine, start, penalty)

    def on_sample(self) -> "Optimiser | None":
        """Its like for the engine's sample, if there is one."""
        sample, kind = self.engine.sample, cast(Any, type(self))
        return (
            kind(sample, self.options) if sample and self.options.e_step == "quadrature" else None
        )

    @abstractmethod
    def resume(self, parameters: Parameters, penalty: Penalty, state: dict[str, Any]) -> Ascent:
        """The climb whose `state_dict` is `state`."""

    @abstractmethod
    def after_step(self, ascent: Ascent) -> Ascent:
        """The climb that takes the next step."""

    @abstractmethod
    def under(self, penalty: Penalty, ascent: Ascent, curvature: Curvature) -> Ascent:
        """The climb that follows `ascent` under a new penalty. `curvature` is where it ended."""

    def after_settling(self, ascent: Ascent) -> Ascent:
        """The same climb if the fit is over, or else the one that carries on."""
        return ascent

    @abstractmethod
    def state_dict(self) -> dict[str, int]: ...

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...

    def _trusts_sample(self) -> bool:
        return True

    def _newton(self, penalty: Penalty, known: Curvature | None = None) -> NewtonAscent:
        """From the model's parameters, or from where the information is already `known`."""
        at = () if known is None else (known.parameters, known.information)
        curvature = measure_curvature(self.engine, penalty, *at, rough=self._trusts_sample())
        return NewtonAscent(self.engine, curvature.parameters, penalty, curvature, self.region)

    def _resume_newton(
        self, parameters: Parameters, penalty: Penalty, state: dict[str, Any]
    ) -> NewtonAscent:
        origin = parameters.from_vector(state["origin"].to(penalty.weights))
        curvature = measure_curvature(self.engine, penalty, origin, rough=self._trusts_sample())
        return NewtonAscent(self.engine, parameters, penalty, curvature, self.region, state)
