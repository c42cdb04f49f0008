import numpy as np
import pytest
import torch

from tests.cohorts import families
from torchfjm.estimation.choose import make_optimiser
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
