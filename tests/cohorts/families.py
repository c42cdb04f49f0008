"""A small cohort with every kind of outcome, and a model of it that is far from its maximum."""

import numpy as np
import torch

import torchfjm
from tests import cohorts

KINDS = {
    "student": {"families": {"y": "student"}},
    "bernoulli": {"families": {"y": "bernoulli"}},
    "ordinal": {"families": {"y": "ordinal"}},
    "poisson": {"families": {"y": "poisson"}},
    "negative_binomial": {"families": {"y": "negative_binomial"}},
    "bounded": {},
    "bounded student": {"families": {"y": "student"}},
    "serial": {"serial": ["y"]},
}


def pbc():
    """With two counts that are made by rounding."""
    visits = cohorts.frame("pbc3")
    return visits.assign(bili_count=visits.bili.round(), ast_count=(visits.ast / 5).round())


def small(kind, n_subjects=12, outcomes=("y",), **keys):
    visits = pbc().query(f"id <= {n_subjects}")
    sources = {"bernoulli": visits.hepato, "ordinal": visits.stage, "poisson": visits.bili_count}
    y = (sources | {"negative_binomial": visits.bili_count}).get(kind, visits.log_bili)
    if "bounded" in kind:
        y, keys["bounds"] = y.clip(0, 2), {"y": [0, 2]}
    visits = visits.assign(y=y.mask(visits.index % 7 == 3), entry=visits.id % 3 * 0.03)
    columns = {"id": "id", "time": "year", "duration": "followup", "event": "death"}
    return torchfjm.Cohort.from_frame(
        visits, outcomes=list(outcomes), **columns | {"covariates": ["age"]} | keys
    )


def rough(cohort, kind, /, **options):
    model = torchfjm.training.build_model(cohort, **{"baseline": "weibull"} | KINDS[kind] | options)
    rng = np.random.default_rng(0)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += torch.tensor(0.15 * rng.normal(size=parameter.shape))
    return model.requires_grad_(False)
