"""Which method climbs when. One place gives a model its engine and its optimiser."""

from abc import ABC, abstractmethod
from itertools import accumulate
from typing import Any, cast

from torchfjm.data.batch import Batch
from torchfjm.estimation.engines.engine import Engine
from torchfjm.estimation.engines.exact.engine import ExactEngine
from torchfjm.estimation.engines.general.engine import FINEST, GeneralEngine
from torchfjm.estimation.engines.outcomes.alone import fit_outcomes_alone
from torchfjm.estimation.engines.sampled.engine import SampledEngine
from torchfjm.estimation.inference.curvature import Curvature, measure_curvature
from torchfjm.estimation.optimise.ascent import RUNAWAY, Ascent
from torchfjm.estimation.optimise.em import EM_ASCENTS
from torchfjm.estimation.optimise.nested import without_association
from torchfjm.estimation.optimise.newton import NewtonAscent, Reach
from torchfjm.estimation.penalty import Penalty
from torchfjm.estimation.processes import Processes
from torchfjm.nn.joint import JointModel
from torchfjm.nn.parameters import Parameters
from torchfjm.options import FitOptions

MANY_SUBJECTS = 3000
"""From this size, quasi-Newton steps take over when EM slows."""
MOST_HANDOVERS = 3
"""If those steps fail this often, the maximum is far from a quadratic, and EM carries on alone."""
NEGLIGIBLE_GAIN = 0.005
"""A finer quadrature that promises less would move no estimate by a tenth of its standard error."""
MOST_STAGES = 6
"""Of a sampled climb, after which it stops even where the information shows no maximum."""


class Optimiser(ABC):
    """Makes each `Ascent` of a fit. Its `state_dict` is all that it remembers between them."""

    engine: Engine
    reach: Reach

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
        return NewtonAscent(self.engine, curvature.parameters, penalty, curvature, self.reach)

    def _resume_newton(
        self, parameters: Parameters, penalty: Penalty, state: dict[str, Any]
    ) -> NewtonAscent:
        origin = parameters.from_vector(state["origin"].to(penalty.weights))
        curvature = measure_curvature(self.engine, penalty, origin, rough=self._trusts_sample())
        return NewtonAscent(self.engine, parameters, penalty, curvature, self.reach, state)


class EMThenNewton(Optimiser):
    """The paper's EM. In a large cohort, quasi-Newton steps finish what EM would crawl through.

    They do so under delayed entry too, where the M-step maximises no bound and so can stall.
    """

    engine: ExactEngine
    reach = Reach(longest_step=0.15, most_steps=30)

    def __init__(self, engine: ExactEngine, options: FitOptions) -> None:
        super().__init__(options)
        self.engine, self.handovers = engine, 0

    def begin(self, parameters: Parameters, penalty: Penalty) -> Ascent:
        self.handovers = 0
        return self._em(parameters, penalty)

    def begin_near(self, parameters: Parameters, penalty: Penalty) -> Ascent:
        self.handovers = 1
        self.engine.model.assign(parameters)
        return self._newton(penalty)

    def nested_start(self, start: Parameters, penalty: Penalty) -> Parameters:
        if self.options.e_step != "quadrature":  # its stopping rules would end the climb there
            return start
        loadings = fit_outcomes_alone(self.engine.outcomes, start.loadings, 1.0)
        return super().nested_start(start._replace(loadings=loadings), penalty)

    def resume(self, parameters: Parameters, penalty: Penalty, state: dict[str, Any]) -> Ascent:
        method = self._resume_newton if "origin" in state else self._em
        return method(parameters, penalty, state)

    def after_step(self, ascent: Ascent) -> Ascent:
        crawls = self.engine.has_entry or self.engine.outcomes.n_subjects >= MANY_SUBJECTS
        if not (crawls and ascent.has_slowed()):
            return ascent
        if isinstance(ascent, NewtonAscent):
            return self._em(ascent.point.parameters, ascent.penalty)
        if self.handovers >= MOST_HANDOVERS:
            return ascent
        self.handovers += 1
        return self._newton(ascent.penalty)

    def under(self, penalty: Penalty, ascent: Ascent, curvature: Curvature) -> Ascent:
        if isinstance(ascent, NewtonAscent):
            return self._newton(penalty, curvature)
        return self._em(curvature.parameters, penalty)

    def state_dict(self) -> dict[str, int]:
        return {"handovers": self.handovers}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.handovers = state["handovers"]

    def _trusts_sample(self) -> bool:
        """Until steps that it aimed have failed."""
        return self.handovers < 2

    def _em(
        self, parameters: Parameters, penalty: Penalty, state: dict[str, Any] | None = None
    ) -> Ascent:
        return EM_ASCENTS[self.options.e_step](
            self.engine, parameters, penalty, self.options, state
        )


class NewtonAlone(Optimiser):
    """Quasi-Newton steps, with the information measured afresh whenever they slow.

    At the end it tries a finer quadrature, and climbs on with that if the maximum has moved.
    """

    engine: GeneralEngine

    def __init__(self, engine: GeneralEngine, options: FitOptions) -> None:
        super().__init__(options)
        self.engine = engine
        slack = 1e-3 * max(1, engine.outcomes.n_subjects / 300)
        self.reach = Reach(longest_step=0.5, most_steps=10, slack=slack, last_resort=True)

    def begin(self, parameters: Parameters, penalty: Penalty) -> Ascent:
        self.engine.model.assign(parameters)
        return self._newton(penalty)

    def resume(self, parameters: Parameters, penalty: Penalty, state: dict[str, Any]) -> Ascent:
        if "origin" not in state:  # the first release fitted lines by EM
            return self.begin(parameters, penalty)
        return self._resume_newton(parameters, penalty, state)

    def after_step(self, ascent: Ascent) -> Ascent:
        assert isinstance(ascent, NewtonAscent)
        if ascent.stuck and self._may_refine(ascent):
            self.engine.level += 1  # its gradient leads uphill unless the rule is too coarse
        return self._newton(ascent.penalty) if ascent.has_slowed() else ascent

    def under(self, penalty: Penalty, ascent: Ascent, curvature: Curvature) -> Ascent:
        return self._newton(penalty, curvature)

    def after_settling(self, ascent: Ascent) -> Ascent:
        assert isinstance(ascent, NewtonAscent)
        if self._may_refine(ascent):
            self.engine.level += 1
            if ascent.promise_afresh() > NEGLIGIBLE_GAIN:
                return self._newton(ascent.penalty)
            self.engine.level -= 1
        return ascent

    def state_dict(self) -> dict[str, int]:
        return {"level": self.engine.level}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.engine.level = state.get("level", 0)

    def _may_refine(self, ascent: Ascent) -> bool:
        """No rule would be fine enough for coefficients that are on their way to infinity."""
        is_bounded = bool(ascent.point.parameters.weight.abs().max() < RUNAWAY)
        return is_bounded and self.engine.level + 1 < FINEST


class NewtonOnSamples(NewtonAlone):
    """It climbs with the fewest points, and then with more until the estimates settle.

    Sampling makes its stopping rule loose, so it ends only once the information shows a maximum.
    """

    def __init__(self, engine: SampledEngine, options: FitOptions) -> None:
        super().__init__(engine, options)
        # Sampling moves every estimate at once, so a gain is shared among them.
        self.negligible = NEGLIGIBLE_GAIN * len(engine.model.working_parameters().to_theta())
        self.reach = self.reach._replace(slack=2000 * self.reach.slack)
        self._enter(0)

    def after_step(self, ascent: Ascent) -> Ascent:
        """More points, once their error leads the climb downhill along a flat ridge."""
        lost = max(accumulate(-gain for gain in reversed(ascent.gains)))
        if lost >= self.reach.slack / 2 and self.engine.level + 1 < FINEST:
            self.engine.level += 1
        elif not ascent.has_slowed():
            return ascent
        self._enter(self.stage + (self.stage > 1))
        return self._newton(ascent.penalty)

    def after_settling(self, ascent: Ascent) -> Ascent:
        assert isinstance(ascent, NewtonAscent)
        engine = self.engine
        if ascent.point.parameters.weight.abs().max() >= RUNAWAY or self.stage > MOST_STAGES:
            return ascent
        if not self.stage:
            engine.level += 1
            finer, least = ascent.continued(), 1 + (self.options.tolerance < FitOptions().tolerance)
            # Each level has four times the points, and so leaves a quarter of the error's variance.
            has_enough = finer.promised / 4 <= self.negligible and engine.level >= least
            self._enter(int(has_enough or engine.level == FINEST))
            return finer
        curvature = measure_curvature(engine, ascent.penalty, rough=False)
        if engine.processes.decide(curvature.shortfall()[None])[0] <= self.negligible:
            return ascent
        self._enter(self.stage + 1)
        return self._newton(ascent.penalty)

    def state_dict(self) -> dict[str, int]:
        return super().state_dict() | {"stage": self.stage}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._enter(state.get("stage", int(self.engine.level > 0)))

    def _enter(self, stage: int) -> None:
        """At 0 the points may be too few, and at 1 they are enough. The later ones stop late."""
        self.stage, share = stage, 1e-3 if 1 < stage <= MOST_STAGES else 0.1
        self.reach = self.reach._replace(least_gain=share * self.negligible)


def make_optimiser(
    model: JointModel, batch: Batch, options: FitOptions, processes: Processes | None = None
) -> Optimiser:
    """The exact engine under EM if the model allows it, and otherwise the general one."""
    if model.has_closed_form:
        even = options.e_step == "quadrature"
        return EMThenNewton(ExactEngine(model, batch, processes, even=even), options)
    if model.is_sampled:
        return NewtonOnSamples(SampledEngine(model, batch, processes), options)
    return NewtonAlone(GeneralEngine(model, batch, processes), options)
