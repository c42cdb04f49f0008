"""The kinds of model that format 2 can hold, each on a part of the bundled PBC cohort.

The cohorts are made here and nowhere else, so that no change to another test can move them.
"""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import torch

import torchfjm
from torchfjm import nn, parts

MARKERS = {
    "id": "id",
    "time": "year",
    "outcomes": ["bili", "albumin"],
    "transforms": {"bili": "log"},
    "covariates": ["age"],
}
DEATH = {"duration": "followup", "event": "death"}
CAUSES = {"duration": "followup", "event": "ending", "causes": ["death", "transplant"]}
SMALL = {"shared_rank": 1, "specific_rank": 1, "n_basis": 5}
LINES = {"kind": "linear", "association": "value"}
WEIBULL = LINES | {"baseline": "weibull"}
KINDS = {
    "paper": (DEATH, SMALL | {"intervals": "profile"}),
    "two_step": (DEATH, SMALL | {"method": "two_step"}),
    "no_event": ({}, SMALL | {"mean_covariates": ["age"]}),
    "log_risk": (DEATH, SMALL),
    "features": (
        DEATH,
        SMALL | {"association": {"bili": ["value", "slope"], "albumin": "average"}},
    ),
    "entry_strata": (DEATH | {"entry": "entry", "strata": "drug"}, WEIBULL),
    "values_breslow": (CAUSES, LINES | {"baseline": "breslow", "tie": ["age"]}),
    "four_causes": (DEATH | {"event": "kind", "causes": list("abcd")}, WEIBULL),
    "changing": (
        DEATH | {"covariates": ["age", "treated"], "time_varying": ["treated"]},
        LINES | {"time_effects": ["age"]},
    ),
    "covariate_terms": (
        DEATH
        | {"covariates": ["age", "drug"], "splines": {"age": 2}, "interactions": ["age*drug"]},
        SMALL,
    ),
    "student_binary": (
        DEATH | {"outcomes": ["bili", "hepato"]},
        LINES | {"families": {"bili": "student", "hepato": "bernoulli"}},
    ),
    "ordinal_count": (
        DEATH | {"outcomes": ["count", "edema"], "transforms": {}},
        SMALL | {"families": {"count": "poisson", "edema": "ordinal"}, "baseline": "weibull"},
    ),
    "dispersed_bounded": (
        DEATH
        | {"outcomes": ["ast_count", "capped"], "transforms": {}, "bounds": {"capped": [2.5, 4]}},
        WEIBULL | {"families": {"ast_count": "negative_binomial"}},
    ),
    "serial": (DEATH, WEIBULL | {"serial": ["bili"]}),
    "intervals": (DEATH | {"event_after": "clear"}, LINES),
    "states": (
        {"states": ["well", "ill", "dead"]},
        LINES | {"association_by_event": {"well->dead": "none"}},
    ),
    "recurrences": (DEATH, WEIBULL | {"frailty": "all"}),
    "gaps": (DEATH, LINES | {"timescale": "gap", "frailty": "recurrence"}),
    "own_parts": (
        DEATH | {"outcomes": ["bili"]},
        WEIBULL | {"families": {"bili": "logistic"}, "association": ["value", "change"]},
    ),
    "waves": (DEATH | {"duration": "wave"}, LINES),
}
"""The `data` keys that differ from `MARKERS`, and the options of the fit."""
STOPPED = {"features": 6, "student_binary": 4, "waves": 3}
"""Runs that were also stopped, after this many iterations."""


class Logistic(nn.Family):
    name, is_continuous = "logistic", True

    def log_density(self, y, predictor, own):
        z = (y - predictor) / own[..., :1].exp()
        return -z - 2 * torch.nn.functional.softplus(-z) - own[..., :1]

    def cdf(self, y, predictor, own):
        return torch.sigmoid((y - predictor) / own[..., :1].exp())

    def mean(self, predictor, own):
        return predictor

    def stand_in(self, y, own):
        return y, (-2 * own[..., 0]).exp().expand_as(y) / 3


class Change(nn.CurveFeature):
    name = "change"

    def __call__(self, basis, time, start):
        return basis(time) - basis((time - 1).clamp(min=start))


@contextmanager
def own_parts():
    nn.register(Logistic)
    nn.register(Change)
    try:
        yield
    finally:
        parts.OWN_FAMILIES.clear()
        parts.OWN_FEATURES.clear()


def visits():
    """Every other patient, with made-up columns for the designs that PBC lacks."""
    frame = torchfjm.datasets.load_pbc().query("id % 2 == 0")
    return frame.assign(
        entry=(frame.id % 8 * 0.125).where(lambda x: x < frame.followup, 0),
        kind=np.where(frame.death, np.array(list("abcd"))[frame.id // 2 % 4], "none"),
        treated=1 * (frame.year > frame.id % 7),
        count=frame.bili.round(),
        ast_count=(frame.ast / 5).round(),
        capped=frame.albumin.clip(2.5, 4),
        wave=np.ceil(frame.followup / 5) * 5,
        clear=frame.groupby("id").year.transform("max").where(frame.death == 1),
    )


def transitions():
    """Ascites, dated at the first later visit that shows it, and death."""
    rows = []
    for subject, own in visits().groupby("id"):
        end, died = own.followup.iloc[0], own.death.iloc[0]
        onset = own.year[(own.ascites == 1) & (own.year > 0) & (own.year < end)].min()
        ill = onset < end
        stop = onset if ill else end
        rows += [(subject, 1, 2, 0, stop, ill), (subject, 1, 3, 0, stop, died and not ill)]
        rows += [(subject, 2, 3, onset, end, died)] * int(ill)
    table = pd.DataFrame(rows, columns=["id", "from", "to", "Tstart", "Tstop", "status"])
    return table.astype({"status": int})


def recurrences():
    """Each later visit with spider naevi is an event."""
    rows = []
    for subject, own in visits().groupby("id"):
        end = own.followup.iloc[0]
        times = own.year[(own.spiders == 1) & (own.year > 0) & (own.year < end)].tolist()
        pairs = zip([0.0, *times], [*times, end], strict=True)
        rows += [(subject, start, stop, int(stop < end)) for start, stop in pairs]
    return pd.DataFrame(rows, columns=["id", "start", "stop", "status"])


def cohort(name):
    keys = MARKERS | KINDS[name][0]
    if name == "states":
        keys["transitions"] = transitions()
    if name in ("recurrences", "gaps"):
        keys["recurrences"] = recurrences()
    found = torchfjm.Cohort.from_frame(visits(), **keys)
    if name == "log_risk":
        return found.with_log_risk(pd.Series(np.sin(found.ids) / 2, found.ids))
    return found


def model_options(name):
    """Those that `build_model` takes."""
    return {k: v for k, v in KINDS[name][1].items() if k not in ("intervals", "method")}


def with_network(model):
    network = torch.nn.Sequential(torch.nn.Linear(5, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1))
    return model.with_association(nn.NeuralAssociation(network))


def forecasts(forecaster, subjects):
    """Every forecast that applies to the model, as frames by name."""
    some = subjects.subset(np.isin(subjects.ids, [2, 4, 8]))
    calls = {
        "survival": lambda: forecaster.predict_survival(some, 3, [4, 8]),
        "incidence": lambda: forecaster.predict_incidence(some, 1, [6]),
        "states": lambda: forecaster.predict_states(some, 3, [6]),
        "recurrences": lambda: forecaster.predict_recurrences(some, 3, [6]),
        "outcomes": lambda: forecaster.predict_outcomes(some, 3, [5]),
        "levels": lambda: forecaster.predict_levels(some, 3, [5]),
        "scores": lambda: forecaster.scores(some, 3).mean,
        "martingale_residuals": lambda: forecaster.martingale_residuals(some),
        "log_likelihoods": lambda: forecaster.log_likelihoods(some).to_frame(),
    }
    tables = {}
    with warnings.catch_warnings(action="ignore", category=torchfjm.DataWarning):
        for name, call in calls.items():
            try:
                tables[name] = call()
            except torchfjm.InputError:
                continue
    return tables


def numbers(fit, subjects):
    """The same, and a fit's estimates."""
    times = [0, 2.5, 7, 13]
    tables = {
        "coefficients": fit.coefficients,
        "parameters": fit.parameters,
        "mean_bands": fit.mean_bands(times),
    }
    if fit.schema.has_event:
        tables["baseline_hazard"] = fit.baseline_hazard()[::10]
    if fit.record.model.time_effects:
        tables["time_effects"] = fit.time_effects(times)
    return tables | forecasts(fit, subjects)


@torch.no_grad()
def module_numbers(model, subjects):
    """What a bare module gives."""
    batch = nn.Batch.from_cohort(subjects.subset(np.arange(10)))
    tensors = {
        "log_likelihood": model(batch),
        "coefficients": model.coefficients,
        "scores": model.scores(batch).mean,
    }
    return {name: pd.DataFrame(values.numpy()) for name, values in tensors.items()}
