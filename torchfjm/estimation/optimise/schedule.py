"""The whole EM schedule: try the starts, settle the smoothing, and finish the climb."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import torch

from torchfjm.estimation.engines.exact.engine import Problem
from torchfjm.estimation.engines.outcomes.start import borrowed_start, crude_start, random_start
from torchfjm.estimation.inference.curvature import Curvature, measure_curvature
from torchfjm.estimation.linear import LinearProblem
from torchfjm.estimation.optimise.ascent import ASCENTS, Ascent
from torchfjm.estimation.optimise.criteria import Changes, Criteria
from torchfjm.estimation.optimise.newton import NewtonAscent
from torchfjm.estimation.optimise.smoothing import FIRST_WEIGHT, choose_weights
from torchfjm.estimation.penalty import Penalty
from torchfjm.nn.likelihoods.base import Parameters
from torchfjm.options import FitOptions

ROUGH_TOLERANCE = 1e-2
"""Enough to compare starts, or to measure the curvature that sets the smoothing."""
MOST_ROUNDS = 4
SETTLED_SHIFT = 0.25
"""The smoothing stands once new weights would move the fit by less log likelihood than this."""
MANY_SUBJECTS = 3000
"""From this size, quasi-Newton steps take over when EM slows."""
MOST_HANDOVERS = 3
"""If those steps fail this often, the maximum is far from a quadratic, and EM carries on alone."""
_TENSORS = ("parameters", "best", "weights", "roots")


@dataclass
class Progress:
    iteration: int = 0
    spent: int = 0
    """The iterations that count against the limit of the present start."""
    starts_done: int = 0
    rounds_left: int = 0
    handovers: int = 0
    best_objective: float = -math.inf
    best_spent: int = 0
    converged: bool = False


class EM:
    """Fits `problem.model`, which holds the latest estimates after every `step`."""

    @torch.no_grad()
    def __init__(
        self,
        problem: Problem,
        options: FitOptions,
        smoothing: float | Literal["auto"],
        start: Parameters | None = None,
        state: dict[str, Any] | None = None,
    ) -> None:
        self.problem, self.options = problem, options
        self.tolerance = options.tolerance * max(1, problem.n_subjects / 300)
        self.first = self.best = parameters = crude_start(problem)
        if start is not None:
            parameters = borrowed_start(parameters, start, problem.model.n_terms)
        weight = FIRST_WEIGHT if smoothing == "auto" else smoothing
        penalty = Penalty.uniform(problem.model.mfmm.basis, parameters.loadings, weight)
        if smoothing == "auto":
            penalty = penalty._replace(noise_prior=problem.noise_prior())
        self.progress = Progress(
            starts_done=int(options.starts == 1),
            rounds_left=MOST_ROUNDS if smoothing == "auto" and penalty.ranks.any() else 0,
        )
        self.hands_over = problem.n_subjects >= MANY_SUBJECTS and not isinstance(
            problem, LinearProblem
        )
        if state:
            self.progress = Progress(**state["progress"])
            saved = {name: state[name].to(penalty.weights) for name in _TENSORS}
            self.best = parameters.from_vector(saved["best"])
            parameters = parameters.from_vector(saved["parameters"])
            penalty = penalty._replace(weights=saved["weights"], roots=saved["roots"])
        self._climb_from(parameters, penalty, state and state["ascent"])

    @property
    def finished(self) -> bool:
        return self.progress.converged or self.progress.spent >= self.options.max_iterations

    @torch.no_grad()
    def step(self) -> tuple[float, Changes]:
        """One iteration. Returns the log likelihood that it reached, and how far it moved."""
        progress, ascent = self.progress, self.ascent
        ascent.step()
        with torch.inference_mode():  # a small fit's time is mostly the overhead of each call
            self.held = self.problem.model.assign(ascent.point.parameters)
            changes = self.criteria.update(self.held, ascent.point.log_likelihood)
        progress.iteration += 1
        progress.spent += 1

        searching = progress.starts_done < self.options.starts
        rough = searching or progress.rounds_left
        settled = ascent.has_settled(changes, ROUGH_TOLERANCE if rough else self.tolerance)
        if searching:
            if settled or self.finished:
                self._next_start()
        elif settled and rough:
            self._next_round()
        else:
            progress.converged = settled
        carries_on = self.ascent is ascent and not progress.converged
        if self.hands_over and carries_on and ascent.has_slowed():
            self._change_method()
        return ascent.point.log_likelihood, changes

    def state_dict(self) -> dict[str, Any]:
        """Tensors and primitives from which a new `EM` carries on exactly as this one would."""
        return {
            "progress": dict(vars(self.progress)),
            "parameters": self.ascent.point.parameters.to_vector(),
            "best": self.best.to_vector(),
            "weights": self.ascent.penalty.weights,
            "roots": self.ascent.penalty.roots,
            "ascent": self.ascent.state_dict(),
        }

    def _climb_from(
        self, parameters: Parameters, penalty: Penalty, state: dict[str, Any] | None = None
    ) -> None:
        if state and "origin" in state:
            origin = parameters.from_vector(state["origin"].to(penalty.weights))
            curvature = measure_curvature(self.problem, penalty, origin)
            self._follow(
                NewtonAscent(self.problem, parameters, penalty, self.options, curvature, state)
            )
        else:
            kind = ASCENTS[self.options.e_step]
            self._follow(kind(self.problem, parameters, penalty, self.options, state))

    def _finish_from(self, curvature: Curvature, penalty: Penalty) -> None:
        self._follow(
            NewtonAscent(self.problem, curvature.parameters, penalty, self.options, curvature)
        )

    def _follow(self, ascent: Ascent) -> None:
        model, offset = self.problem.model, self.options.monte_carlo.offset
        self.ascent, self.held = ascent, model.assign(ascent.point.parameters)
        self.criteria = Criteria(
            model, self.held, ascent.point.log_likelihood, offset, self.problem.processes
        )

    def _change_method(self) -> None:
        penalty = self.ascent.penalty
        if isinstance(self.ascent, NewtonAscent):
            self._climb_from(self.ascent.point.parameters, penalty)
        elif self.progress.handovers < MOST_HANDOVERS:
            self.progress.handovers += 1
            self._finish_from(measure_curvature(self.problem, penalty), penalty)

    def _next_start(self) -> None:
        progress, point = self.progress, self.ascent.point
        if point.objective > progress.best_objective:
            self.best = point.parameters
            progress.best_objective, progress.best_spent = point.objective, progress.spent
        progress.starts_done, progress.handovers = progress.starts_done + 1, 0
        if progress.starts_done < self.options.starts:
            generator = torch.Generator().manual_seed(self.options.seed + progress.starts_done)
            legendre = self.problem.model.mfmm.basis.legendre
            parameters, progress.spent = random_start(self.first, legendre, generator), 0
        else:
            parameters, progress.spent = self.best, progress.best_spent
        self._climb_from(parameters, self.ascent.penalty)

    def _next_round(self) -> None:
        penalty = self.ascent.penalty
        curvature = measure_curvature(self.problem, penalty)
        weights, shift = choose_weights(curvature, penalty, self.problem.processes)
        self.progress.rounds_left = self.progress.rounds_left - 1 if shift > SETTLED_SHIFT else 0
        penalty = penalty._replace(weights=weights)
        if not self.progress.rounds_left:
            roots = penalty.sparing(curvature.parameters.loadings).roots
            penalty = penalty._replace(roots=self.problem.processes.agree(roots))
        if isinstance(self.ascent, NewtonAscent):
            known = (curvature.parameters, curvature.information)
            self._finish_from(measure_curvature(self.problem, penalty, *known), penalty)
        else:
            self._climb_from(curvature.parameters, penalty)
