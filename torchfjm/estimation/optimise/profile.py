"""Profile likelihood limits for the hazard coefficients.

A limit is where twice the fall in the penalised log likelihood, with all else refitted, reaches the
95th percentile of χ² on one degree of freedom. A coefficient is not a parameter itself, since a
score's unit depends on the loadings. So a quadratic penalty draws it towards a target, as in a
penalty method. Wherever the maximisation then ends is an exact point of the profile.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfjm.estimation import derivatives
from torchfjm.estimation.engine import Engine
from torchfjm.estimation.inference.curvature import Curvature, measure_curvature
from torchfjm.estimation.optimise.newton import NewtonAscent, TrustRegion
from torchfjm.estimation.penalty import Penalty
from torchfjm.metrics.survival import Z_95
from torchfjm.nn.eigen import eigh
from torchfjm.nn.joint import JointModel
from torchfjm.nn.parameters import Parameters

TARGET_WIDTH = 0.3
"""The standard deviation of that penalty, in standard errors of the coefficient."""
MOST_STEPS, MOST_CLIMBS = 60, 8
SETTLED = 2e-3
CLOSE = 0.04
"""How near a signed root must be to its goal, before a line through the last two takes it there."""
FURTHEST = 30.0
"""In standard errors. A profile that has not fallen by then has no limit."""


class ProfilePoint(NamedTuple):
    value: float
    root: float
    """The square root of twice the fall from the maximum."""
    slope: float = 0.0
    """Of the fall, which the target's penalty balances."""


class _Targeted(NamedTuple):
    """The fit's penalty, plus that on the coefficient's distance from its target."""

    penalty: Penalty
    coefficient: Any
    target: float
    width: float

    def __call__(self, parameters: Parameters) -> Tensor:
        distance = (self.coefficient(parameters) - self.target) / self.width
        return self.penalty(parameters) + distance.square() / 2


@torch.no_grad()
def profile_each(
    engine: Engine, penalty: Penalty, errors: Sequence[float]
) -> Iterator[tuple[float, float, float]]:
    """For each coefficient, from its standard error: its limits, and the likelihood root at 0."""
    curvature = measure_curvature(engine, penalty)

    def of(index: int) -> tuple[float, float, float]:
        if not 0 < errors[index] < math.inf:
            return -math.inf, math.inf, math.nan
        profile = Profile(engine, penalty, curvature, index, errors[index])
        return profile.limit(-1), profile.limit(1), profile.root_at(0.0)

    return engine.processes.map_fits(of, range(len(errors)), engine.outcomes.n_subjects)


class Profile:
    """Of the coefficient at `index` in the model's table. `curvature` is that at the maximum."""

    @torch.no_grad()
    def __init__(
        self, engine: Engine, penalty: Penalty, curvature: Curvature, index: int, error: float
    ) -> None:
        self.engine, self.penalty, self.index, self.error = engine, penalty, index, error
        origin = curvature.parameters
        self.estimate = engine.processes.decide(self.coefficient(origin)[None])[0]
        slope = derivatives.gradient(
            lambda x: self.coefficient(origin.from_theta(x)), origin.to_theta()
        )
        slope = slope @ curvature.free / (TARGET_WIDTH * error)
        self.curvature = curvature._replace(matrix=curvature.matrix + torch.outer(slope, slope))
        top = engine.e_step(origin).log_likelihood - penalty(origin)
        self.top = engine.processes.decide(top[None])[0]

    def coefficient(self, parameters: Parameters) -> Tensor:
        """In the user's units, with the loadings rotated back to being orthogonal."""
        model = self.engine.model
        parameters = _orthogonal(model, parameters)
        return model.terms.reported(parameters.weight / model.feature_units(parameters))[self.index]

    def limit(self, side: int) -> float:
        """The lower one for a `side` of -1, and the upper for 1."""
        path, ascent = [ProfilePoint(self.estimate, 0.0)], None
        wanted = self.estimate + side * Z_95 * self.error
        for _ in range(MOST_CLIMBS):
            ascent, point = self._climb(wanted, path[-1], ascent)
            path.append(point)
            wanted = self._crossing(path, side)
            if abs(point.root - Z_95) < CLOSE:
                return wanted
            if abs(wanted - self.estimate) > FURTHEST * self.error:
                return side * math.inf
        return wanted if max(point.root for point in path) > Z_95 else side * math.inf

    def root_at(self, value: float) -> float:
        """The likelihood ratio's root at a `value` of the coefficient."""
        point, ascent = ProfilePoint(self.estimate, 0.0), None
        for _ in range(3):
            ascent, point = self._climb(value, point, ascent)
            if abs(point.value - value) < 0.05 * abs(value - self.estimate):
                break
        if point.root < 0.3:  # too near the top to measure, where it is a parabola
            return abs(value - self.estimate) / self.error
        return max(point.root + point.slope / point.root * (value - point.value), 0.0)

    def _crossing(self, path: list[ProfilePoint], side: int) -> float:
        """Where a line through the points nearest the goal, on either side of it, meets that."""
        outwards = sorted(path, key=lambda point: side * point.value)
        inner = [point for point in outwards if point.root < Z_95]
        outer = [x for x in outwards if side * x.value > side * inner[-1].value]
        near, far = (inner[-1], outer[0]) if outer else (path[0], inner[-1])
        share = (Z_95 - near.root) / max(far.root - near.root, Z_95 / 2.5 * (not outer), 1e-9)
        return near.value + share * (far.value - near.value)

    @torch.no_grad()
    def _climb(
        self, wanted: float, last: ProfilePoint, before: NewtonAscent | None
    ) -> tuple[NewtonAscent, ProfilePoint]:
        """From where the climb `before` ended, and with what it learnt."""
        # The target lies beyond what is wanted, to make up for the slope of the profile.
        width, bend = TARGET_WIDTH * self.error, self.error**-2
        if last.root > 0.3:
            bend = last.slope / (last.value - self.estimate)
        target = wanted + (wanted - self.estimate) * min(1, bend * width**2)
        targeted: Any = _Targeted(self.penalty, self.coefficient, target, width)
        start = before.point.parameters if before else self.curvature.parameters
        state = before.state_dict() | {"gains": []} if before else None
        slack = 0.5 if self.engine.is_sampled else 0.0
        ascent = NewtonAscent(
            self.engine, start, targeted, self.curvature, TrustRegion(0.5, MOST_STEPS, slack), state
        )
        while not ascent.has_slowed():
            ascent.step()
            if max(abs(ascent.promised), ascent.gains[-1] - slack) < SETTLED:
                break
        found = ascent.point.parameters
        value, cost = self.engine.processes.decide(
            torch.stack([self.coefficient(found), self.penalty(found)])
        )
        fall = self.top - ascent.point.log_likelihood + cost
        return ascent, ProfilePoint(value, math.sqrt(2 * max(fall, 0)), (target - value) / width**2)


def _orthogonal(model: JointModel, parameters: Parameters) -> Parameters:
    """The same fit after the least rotation that makes each process's loadings orthogonal."""

    def rotation(loadings: Tensor) -> Tensor:
        vectors = eigh(loadings.mT @ loadings)[1].flip(-1)
        return vectors * torch.where(vectors.diagonal(dim1=-2, dim2=-1) < 0, -1, 1)[..., None, :]

    loadings = parameters.loadings
    shared, specific = rotation(loadings.shared.flatten(0, 1)), rotation(loadings.specific)
    return model.following(parameters, shared, specific).replace(
        loadings=loadings.rotated(shared, specific)
    )
