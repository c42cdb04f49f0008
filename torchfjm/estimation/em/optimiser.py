"""When the paper's EM climbs, and when it hands over."""

from typing import Any

from torchfjm.estimation.em.ascents import EM_ASCENTS
from torchfjm.estimation.em.engine import ExactEngine
from torchfjm.estimation.em.outcomes_alone import fit_outcomes_alone
from torchfjm.estimation.inference.curvature import Curvature
from torchfjm.estimation.optimise.ascent import Ascent
from torchfjm.estimation.optimise.newton import NewtonAscent, TrustRegion
from torchfjm.estimation.optimise.optimisers import Optimiser
from torchfjm.estimation.penalty import Penalty
from torchfjm.nn.parameters import Parameters
from torchfjm.options import FitOptions

MANY_SUBJECTS = 3000
"""From this size, quasi-Newton steps take over when EM slows."""
MOST_HANDOVERS = 3
"""If those steps fail this often, the maximum is far from a quadratic, and EM carries on alone."""


class EMThenNewton(Optimiser):
    """The paper's EM. In a large cohort, quasi-Newton steps finish what EM would crawl through.

    They do so under delayed entry too, where the M-step maximises no bound and so can stall. With
    a prior on a coefficient, which the expansion ignores, they always finish the climb.
    """

    engine: ExactEngine
    region = TrustRegion(longest_step=0.15, most_steps=30)

    def __init__(self, engine: ExactEngine, options: FitOptions) -> None:
        super().__init__(options)
        self.engine, self.handovers = engine, 0
        self.has_priors = engine.model.more_priors is not None
        self.region = self.region._replace(last_resort=self.has_priors)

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
        return super().nested_start(start.replace(loadings=loadings), penalty)

    def resume(self, parameters: Parameters, penalty: Penalty, state: dict[str, Any]) -> Ascent:
        method = self._resume_newton if "origin" in state else self._em
        return method(parameters, penalty, state)

    def after_step(self, ascent: Ascent) -> Ascent:
        if self.has_priors and ascent.has_slowed():
            return self._newton(ascent.penalty)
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
        if isinstance(ascent, NewtonAscent) or self.has_priors:
            return self._newton(penalty, curvature)
        return self._em(curvature.parameters, penalty)

    def after_settling(self, ascent: Ascent) -> Ascent:
        is_early = self.has_priors and not isinstance(ascent, NewtonAscent)
        return self._newton(ascent.penalty) if is_early else ascent

    def state_dict(self) -> dict[str, int]:
        return {"handovers": self.handovers}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.handovers = state.get("handovers", 0)

    def _trusts_sample(self) -> bool:
        """Until steps that it aimed have failed."""
        return self.handovers < 2

    def _em(
        self, parameters: Parameters, penalty: Penalty, state: dict[str, Any] | None = None
    ) -> Ascent:
        return EM_ASCENTS[self.options.e_step](
            self.engine, parameters, penalty, self.options, state
        )
