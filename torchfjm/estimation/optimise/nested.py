"""The maximum with no association, from which a fit with delayed entry starts.

Conditioning on survival to entry can give the likelihood a narrow ridge there, beside lower maxima.
A climb that starts on the ridge cannot end below the model that it contains.
"""

import torch

from torchfjm.estimation.engine import Engine
from torchfjm.estimation.inference.curvature import measure_curvature
from torchfjm.estimation.optimise.newton import NewtonAscent, TrustRegion
from torchfjm.estimation.penalty import Penalty
from torchfjm.nn.parameters import Parameters

TRUST_REGION, MOST_CLIMBS = TrustRegion(longest_step=0.5, most_steps=10), 3
SETTLED = 0.02


def without_association(engine: Engine, start: Parameters, penalty: Penalty) -> Parameters:
    """Climb from `start` in every parameter but the association's coefficients."""
    held = engine.model.split(start.places().weight)[1].flatten()
    for _ in range(MOST_CLIMBS):
        engine.model.assign(start)
        curvature = measure_curvature(engine, penalty)
        _, sizes, axes = torch.linalg.svd(curvature.free[held])
        kept = axes[int((sizes > 1e-6).sum()) :].T
        curvature = curvature._replace(
            free=curvature.free @ kept,
            gradient=curvature.gradient @ kept,
            matrix=kept.T @ curvature.matrix @ kept,
        )
        ascent = NewtonAscent(engine, curvature.parameters, penalty, curvature, TRUST_REGION)
        while ascent.promised > SETTLED and not ascent.has_slowed():
            ascent.step()
        start = ascent.point.parameters
        if ascent.promised <= SETTLED or ascent.stuck:
            break
    return start
