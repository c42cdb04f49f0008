import numpy as np
import pytest
import torch

from tests.cohorts import families
from torchfjm.estimation.choose import make_optimiser
from torchfjm.estimation.optimise.schedule import Schedule
from torchfjm.nn import Batch
from torchfjm.options import FitOptions

SPLINES = {"n_basis": 4, "shared_rank": 1, "specific_rank": 1}
CAUSES = {"event": "ending", "causes": ["death", "transplant"]}


@pytest.mark.parametrize(
    ("kind", "keys", "options"),
    [
        ("student", {}, {"association": "value"}),
        ("bernoulli", {"entry": "entry"}, {"baseline": "breslow", "serial": True}),
        ("ordinal", CAUSES, {"association": "slope", "mean_covariates": ["age"]}),
        ("poisson", {"strata": "drug"}, {"association": "average", "baseline": "spline"}),
        ("negative_binomial", {}, {"association": "shared"}),
        ("bounded", {}, {"association": "value"}),
        ("bounded student", {}, {"association": "none"}),
        ("serial", {"entry": "entry"}, {"association": "value"}),
    ],
)
def test_the_gradient_and_the_information_are_the_likelihoods_derivatives(kind, keys, options):
    cohort = families.small(kind, 14, ["y", "albumin"], **keys)
    model = families.rough(cohort, kind, **SPLINES | options)
    engine = make_optimiser(model, Batch.from_cohort(cohort), FitOptions()).engine
    engine.level, like = 3, model.working_parameters()
    found = engine.information(like)

    def at(vector):
        parameters = like.from_vector(vector)
        total, statistics, *_ = engine.e_step(parameters)
        return torch.cat([total[None], engine.gradient(parameters, statistics)])

    step = torch.randn(len(found.matrix), generator=torch.Generator().manual_seed(0)).double()
    along = 1e-4 * torch.cat([step, found.jump_slope @ step])
    change = (at(like.to_vector() + along) - at(like.to_vector() - along)) / 2e-4
    sizes = found.matrix.diagonal().abs().sqrt() + 1
    assert abs(change[0] - found.gradient @ step) < 0.01 * sizes.norm()
    error = (change[1 : 1 + len(step)] + found.matrix @ step) / sizes / sizes.norm()
    np.testing.assert_allclose(error, 0, atol=0.02)


@pytest.mark.parametrize(("weight", "settles"), [(1.0, False), (11.0, True)])
def test_a_coefficient_that_has_run_away_is_not_chased_through_the_sampling_error(weight, settles):
    cohort = families.small("student", 14, ["y", "albumin"])
    model = families.rough(cohort, "student", **SPLINES, association="value")
    optimiser = make_optimiser(model, Batch.from_cohort(cohort), FitOptions())
    ascent = Schedule(optimiser, 0).ascent
    there = ascent.point.parameters
    there = there.replace(weight=torch.full_like(there.weight, weight))
    ascent.point, ascent.gains = ascent.point._replace(parameters=there), [0.0, 0.0]
    ascent.promised = optimiser.negligible / 2
    assert ascent.has_settled(None, 1e-5) is settles
    ascent.promised = optimiser.negligible * 2
    assert not ascent.has_settled(None, 1e-5)
