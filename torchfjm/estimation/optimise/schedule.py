"""The order of a fit: try the starts, settle the smoothing, and finish the climb."""

import math
from typing import Any, Literal

import torch
from torch import Tensor

from torchfjm.estimation.inference.curvature import measure_curvature
from torchfjm.estimation.optimise.ascent import Ascent, Point
from torchfjm.estimation.optimise.criteria import Changes, Criteria
from torchfjm.estimation.optimise.optimisers import Optimiser
from torchfjm.estimation.optimise.smoothing import Smoothing
from torchfjm.estimation.optimise.starts import Starts
from torchfjm.estimation.penalty import Penalty
from torchfjm.nn.parameters import Parameters
from torchfjm.parallel import MOST_SUBJECTS_IN_A_JOB

ROUGH_TOLERANCE = 1e-2
"""Enough to compare starts, or to measure the curvature that sets the smoothing."""
SAMPLE_TOLERANCE, MOST_SAMPLE_ITERATIONS = 0.5, 40
"""A sample's maximum is off by far more than this anyway."""


class Schedule:
    """Fits the optimiser's model, which holds the latest estimates after every `step`."""

    @torch.no_grad()
    def __init__(
        self,
        optimiser: Optimiser,
        smoothing: float | Literal["auto"],
        start: Parameters | None = None,
        state: dict[str, Any] | None = None,
    ) -> None:
        self.optimiser, self.engine, self.options = optimiser, optimiser.engine, optimiser.options
        self.tolerance = self.options.tolerance * max(1, self.engine.outcomes.n_subjects / 300)
        self.starts = Starts(self.engine, self.options)
        self.smoothing = Smoothing(self.engine, smoothing)
        self.iteration, self.converged = 0, False
        self.spent = 0
        """The iterations that count against the limit of the present start."""
        if state:
            self._follow(self._restore(state))
        elif start is None and (near := self._maximum_of_sample(smoothing)):
            self.starts.best = near.to_vector()
            self._follow(optimiser.begin_near(near, self.smoothing.first))
        else:
            first, penalty = self.starts.first(start), self.smoothing.first
            if start is None and self.engine.has_entry and self.engine.model.association.linked:
                first = optimiser.nested_start(first, penalty)
            self._follow(optimiser.begin(first, penalty))

    @property
    def finished(self) -> bool:
        return self.converged or self.spent >= self.options.max_iterations

    @torch.no_grad()
    def step(self) -> tuple[float, Changes]:
        """One iteration. Returns the log likelihood that it reached, and how far it moved."""
        ascent, changes = self.ascent, self._advance()
        self.iteration += 1
        self.spent += 1
        if (following := self._next_ascent(ascent, changes)) is not ascent:
            self._follow(following)
        return ascent.point.log_likelihood, changes

    def state_dict(self) -> dict[str, Any]:
        """Tensors and primitives from which a new schedule carries on exactly as this one would."""
        own = {"iteration": self.iteration, "spent": self.spent, "converged": self.converged}
        own |= {"rounds_left": self.smoothing.rounds_left}
        return {
            "progress": own | self.starts.progress() | self.optimiser.state_dict(),
            "parameters": self.ascent.point.parameters.to_vector(),
            "best": self.starts.best,
            "weights": self.ascent.penalty.weights,
            "roots": self.ascent.penalty.curves.roots,
            "ascent": self.ascent.state_dict(),
            **self.engine.state_dict(),
        }

    def _maximum_of_sample(self, smoothing: float | Literal["auto"]) -> Parameters | None:
        """Roughly, if the cohort is large enough to have a sample and that has a maximum."""
        if (optimiser := self.optimiser.on_sample()) is None:
            return None
        optimiser.options = self.options.model_copy(update={"starts": 1})
        trial = Schedule(optimiser, smoothing)
        trial.smoothing.rounds_left, trial.tolerance = 0, SAMPLE_TOLERANCE
        while not trial.finished and trial.spent < MOST_SAMPLE_ITERATIONS:
            trial.step()
        point = trial.ascent.point
        if not math.isfinite(point.objective) or point.has_run_away:
            return None
        return self.engine.from_sample(point.parameters)

    def _next_ascent(self, ascent: Ascent, changes: Changes) -> Ascent:
        rough = self.starts.searching or self.smoothing.rounds_left
        settled = ascent.has_settled(changes, ROUGH_TOLERANCE if rough else self.tolerance)
        if self.starts.searching and (settled or self.finished):
            self.starts.note(ascent.point.parameters, self._merit(ascent.point), self.spent)
            self._try_random_starts(ascent.penalty)
            parameters, self.spent = self.starts.next()
            return self.optimiser.begin(parameters, ascent.penalty)
        if not settled:
            return self.optimiser.after_step(ascent)
        if self.smoothing.rounds_left:
            curvature = measure_curvature(self.engine, ascent.penalty)
            penalty = self.smoothing.next(curvature, ascent.penalty)
            return self.optimiser.under(penalty, ascent, curvature)
        following = self.optimiser.after_settling(ascent)
        self.converged = following is ascent
        return following

    def _try_random_starts(self, penalty: Penalty) -> None:
        """All that are left, side by side, if the cohort is so small that they can be one step."""
        starts, n_subjects = self.starts, self.engine.outcomes.n_subjects
        is_quick = n_subjects <= MOST_SUBJECTS_IN_A_JOB and self.engine.processes.is_alone
        if not is_quick or starts.done < self.engine.n_variants:
            return
        state = self.optimiser.state_dict()

        def climb(number: int) -> tuple[Tensor, float, int]:
            self.optimiser.load_state_dict(state)
            self._follow(self.optimiser.begin(starts.numbered(number), penalty))
            for spent in range(1, 1 + self.options.max_iterations):  # noqa: B007
                if self.ascent.has_settled(self._advance(), ROUGH_TOLERANCE):
                    break
                if (following := self.optimiser.after_step(self.ascent)) is not self.ascent:
                    self._follow(following)
            return self.ascent.point.parameters.to_vector(), self._merit(self.ascent.point), spent

        for vector, *reached in self.engine.processes.map_fits(
            climb, range(starts.done, starts.count)
        ):
            starts.note(self.held.from_vector(vector), *reached)
        self.optimiser.load_state_dict(state)

    def _merit(self, point: Point) -> float:
        return point.objective + self.engine.hidden_gain(point.parameters, point.log_likelihood)

    def _advance(self) -> Changes:
        self.ascent.step()
        with torch.inference_mode():  # a small fit's time is mostly the overhead of each call
            self.held = self.engine.model.assign(self.ascent.point.parameters)
            return self.criteria.update(self.held, self.ascent.point.log_likelihood)

    def _follow(self, ascent: Ascent) -> None:
        model, offset = self.engine.model, self.options.monte_carlo.offset
        self.ascent, self.held = ascent, model.assign(ascent.point.parameters)
        self.criteria = Criteria(
            model, self.held, ascent.point.log_likelihood, offset, self.engine.processes
        )

    def _restore(self, state: dict[str, Any]) -> Ascent:
        progress, first = state["progress"], self.smoothing.first
        self.iteration, self.spent, self.converged, self.smoothing.rounds_left = (
            progress[name] for name in ("iteration", "spent", "converged", "rounds_left")
        )
        self.starts.restore(progress, state["best"])
        self.optimiser.load_state_dict(progress)
        self.engine.load_state_dict(state)
        vector, weights, roots = (
            state[name].to(first.weights) for name in ("parameters", "weights", "roots")
        )
        penalty = first._replace(weights=weights, curves=first.curves._replace(roots=roots))
        parameters = self.engine.model.working_parameters().from_vector(vector)
        return self.optimiser.resume(parameters, penalty, state["ascent"])
