"""Quasi-Newton climbs of the objective, with integrals that get finer as they near the top."""

from itertools import accumulate
from typing import Any

from torchfjm.estimation.inference.curvature import Curvature, measure_curvature
from torchfjm.estimation.objective.derivatives import without_centres
from torchfjm.estimation.objective.engine import FINEST, ObjectiveEngine
from torchfjm.estimation.optimise.ascent import Ascent
from torchfjm.estimation.optimise.newton import NewtonAscent, TrustRegion
from torchfjm.estimation.optimise.optimisers import Optimiser
from torchfjm.estimation.penalty import Penalty
from torchfjm.nn.parameters import Parameters
from torchfjm.options import FitOptions

NEGLIGIBLE_GAIN = 0.005
"""A finer quadrature that promises less would move no estimate by a tenth of its standard error."""
MOST_STAGES = 6
"""Of a sampled climb, after which it stops even where the information shows no maximum."""


class NewtonAlone(Optimiser):
    """Quasi-Newton steps, with the information measured afresh whenever they slow.

    At the end it tries a finer quadrature, and climbs on with that if the maximum has moved.
    """

    engine: ObjectiveEngine

    def __init__(self, engine: ObjectiveEngine, options: FitOptions) -> None:
        super().__init__(options)
        self.engine = engine
        slack = 1e-3 * max(1, engine.outcomes.n_subjects / 300)
        self.region = TrustRegion(longest_step=0.5, most_steps=10, slack=slack, last_resort=True)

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
            finer, promised = ascent.look_again()
            if promised > NEGLIGIBLE_GAIN:
                return self._newton(ascent.penalty)
            self.engine.level -= 1
            self.engine.one_level_finer = {ascent.point.log_likelihood: finer}
        return ascent

    def state_dict(self) -> dict[str, int]:
        return {"level": self.engine.level}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.engine.level = state.get("level", 0)

    def _may_refine(self, ascent: Ascent) -> bool:
        """No rule would be fine enough for coefficients that are on their way to infinity."""
        return not ascent.point.has_run_away and self.engine.level + 1 < FINEST


class NewtonOnSamples(NewtonAlone):
    """It climbs with the fewest points, and then with more until the estimates settle.

    Sampling makes its stopping rule loose, so it ends only once the information shows a maximum.
    """

    def __init__(self, engine: ObjectiveEngine, options: FitOptions) -> None:
        super().__init__(engine, options)
        # Sampling moves every estimate at once, so a gain is shared among them.
        self.negligible = NEGLIGIBLE_GAIN * len(
            without_centres(engine.model.working_parameters()).to_theta()
        )
        self.region = self.region._replace(slack=2000 * self.region.slack)
        self._enter(0)

    def after_step(self, ascent: Ascent) -> Ascent:
        """More points, once their error leads the climb downhill along a flat ridge."""
        lost = max(accumulate(-gain for gain in reversed(ascent.gains)))
        if lost >= self.region.slack / 2 and self.engine.level + 1 < FINEST:
            self.engine.level += 1
        elif not ascent.has_slowed():
            return ascent
        self._enter(self.stage + (self.stage > 1))
        return self._newton(ascent.penalty)

    def after_settling(self, ascent: Ascent) -> Ascent:
        assert isinstance(ascent, NewtonAscent)
        engine = self.engine
        if ascent.point.has_run_away or self.stage > MOST_STAGES:
            return ascent
        if not self.stage:
            engine.level += 1
            finer, least = ascent.continued(), 1 + (self.options.tolerance < FitOptions().tolerance)
            # Each level has four times the points, and so leaves a quarter of the error's variance.
            has_enough = finer.promised / 4 <= self.negligible and engine.level >= least
            self._enter(int(has_enough or engine.level == FINEST))
            return finer
        curvature = measure_curvature(engine, ascent.penalty, rough=False)
        if engine.processes.decide(curvature.newton_decrement()[None])[0] <= self.negligible:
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
        least = share * self.negligible
        # Sampling error would keep a climb wandering along the ridge that leads to infinity.
        self.region = self.region._replace(least_gain=least, least_runaway_gain=10 * least)
