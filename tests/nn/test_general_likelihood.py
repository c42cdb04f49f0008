"""Hazards that change in time, against the formulas on a grid over every score and over time."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import cumulative_trapezoid, quad, trapezoid

import torchfjm
from tests import brute_force, cohorts
from torchfjm.data.covariates.changes import Changes
from torchfjm.nn import Batch
from torchfjm.nn.integrate.adaptive import AdaptiveQuadrature, Integrand
from torchfjm.nn.integrate.gauss import normal_product
from torchfjm.specify.naming import named_estimates

pytestmark = pytest.mark.filterwarnings("ignore::torchfjm.DataWarning")
SUBJECTS = [0, 1, 4, 6, 9]


def small_model(design="strata", changing=False, **options):
    """Two outcomes and three scores. Its curves end at month 60, well before the follow-up."""
    visits, columns = cohorts.ragged(30, 2)
    visits["ending"] = np.where(visits.event, np.where(visits.id % 3, "a", "b"), "none")
    visits["entry"] = (3 + visits.id % 4 * 7.0).where(lambda x: x < visits.followup, 0.25)
    visits["site"] = visits.id % 2
    visits["female"] += changing * (visits.month > visits.id) * visits.id / 10
    columns |= cohorts.EXTENSIONS[design][0] | {"time_varying": ["female"] * changing}
    cohort = torchfjm.Cohort.from_frame(visits[visits.month <= 60], **columns)
    options = {"shared_rank": 1, "specific_rank": 1} | options
    model = cohorts.rough_model(cohort, **options).requires_grad_(False)
    # The random curves are steep, and a grid that ignores the hazard needs that to be moderate.
    slopes = torch.tensor(["slope" in name for name in model.terms.names])
    for head in model.heads:
        head.weight /= 1 + 9 * slopes
    return cohort, model


def hazards(model, cohort, subject, scores, times):
    """h (cause, node, time) at evenly spaced `times` from the start, from the reported terms."""
    schema, terms = cohort.schema, named_estimates(model, cohort.schema)["coefficients"]

    def curves(at):
        means, design, _ = brute_force.linear_form(model.mfmm, at, cohort.covariates[subject])
        return (means.T.ravel() + scores @ design.T).reshape(len(scores), len(schema.outcomes), -1)

    value, center = curves(times), model.mfmm.outcomes.center.numpy()[:, None]
    features = {"value": value - center}
    if any(term.endswith("slope") for term in terms):
        features["slope"] = (curves(times + 1e-5) - curves(times - 1e-5)) / 2e-5
    if any(term.endswith("average") for term in terms):
        area = cumulative_trapezoid(value, times, initial=0) + 1e-9 * value
        features["average"] = area / (times - times[0] + 1e-9) - center
    covariates = np.tile(cohort.covariates[subject], (len(times), 1))
    for who, time, values in zip(*cohort.changes or ((), (), ()), strict=True):
        covariates[(times > time) & (who == subject)] = values
    columns = dict(zip(schema.terms, (covariates - model.covariates.center.numpy()).T, strict=True))
    columns |= dict(
        zip(torchfjm.Forecaster(model, schema).score_names, scores.T[..., None], strict=True)
    )
    for at, name in enumerate(schema.outcomes):
        columns |= {f"{name}_{kind}": x[:, at] for kind, x in features.items()}

    stratum, rates = 0 if cohort.stratum is None else cohort.stratum[subject], []
    for cause, baseline in zip(schema.cause_names or [""], model.baselines, strict=True):
        log_rate = baseline.functions(torch.tensor(times)) @ baseline.coefficients[stratum]
        log_rate = log_rate.numpy() - np.log(baseline.span.diff().item()) + 0 * scores[:, :1]
        for term, estimate in terms.items():
            if term.rpartition(":")[0] == cause:
                log_rate = log_rate + estimate * columns[term.rpartition(":")[2]]
        rates.append(np.exp(log_rate))
    return np.array(rates)


def chances(model, cohort, subject, until, end):
    """log f(y) by `until`; and for each cause, E[density] at `end`, E[incidence]; E[survival]."""
    density, *moments = brute_force.scores_given_outcomes(model.mfmm, cohort, subject, until)
    scores, weights = brute_force.grid(*moments, 9)
    start = 0 if cohort.entry is None else cohort.entry.min()
    times = start + (end - start) * np.linspace(1e-4, 1, 4000) ** 3
    rates = hazards(model, cohort, subject, scores, times)
    alive = np.exp(-cumulative_trapezoid(rates.sum(0), times, initial=0))
    incidence = trapezoid(rates * alive, times) @ weights
    return density, (rates * alive)[..., -1] @ weights, incidence, alive[:, -1] @ weights


@pytest.mark.parametrize(
    ("design", "changing", "options"),
    [
        ("strata", False, {"association": "value", "baseline": "weibull"}),
        ("causes", False, {"association": "slope"}),
        ("strata", False, {"association": "average", "mean_covariates": {"age": "smooth"}}),
        ("entry", True, {"association": {"adas13": ["value", "slope"]}}),
        ("causes", True, {"association": "full", "baseline": "weibull"}),
    ],
    ids=str,
)
def test_the_likelihood_matches_brute_force(design, changing, options):
    cohort, model = small_model(design, changing, **options)
    found = model(Batch.from_cohort(cohort))
    for subject in SUBJECTS:
        duration, cause = cohort.duration[subject], cohort.cause[subject]
        density, at_end, _, survival = chances(model, cohort, subject, np.inf, duration)
        expected = density + np.log(at_end[cause - 1] if cause else survival)
        if cohort.entry is not None:
            expected -= np.log(chances(model, cohort, subject, -np.inf, cohort.entry[subject])[3])
        assert found[subject].item() == pytest.approx(expected, abs=2e-3)


def test_forecasts_of_each_cause_match_brute_force_with_and_without_a_future_path():
    cohort, model = small_model("causes", True, association=["value", "slope"])
    one, forecaster = cohort.subset([6]), torchfjm.Forecaster(model, cohort.schema)
    past = one.until(20)
    path = torchfjm.datasets.load_pbc()[:1].assign(id=one.ids[0], month=30, female=-4.0)
    later = [[0], [30.0], [[one.covariates[0, 0], -4.0]]]
    planned = replace(
        past, changes=Changes(*map(np.concatenate, zip(past.changes, later, strict=True)))
    )
    results = []
    for future, truth in ((None, past), (path[["id", "month", "female"]], planned)):
        (*_, before, alive), (*_, after, _) = (chances(model, truth, 0, 20, x) for x in (20, 70))
        found = forecaster.predict_incidence(one, 20, [70], future=future)
        np.testing.assert_allclose(found.incidence, (after - before) / alive, atol=1e-3)
        assert (found.lower < found.incidence).all()
        assert (found.incidence < found.upper).all()
        results.append(found.incidence)
    assert (results[0] - results[1]).abs().max() > 0.02


@pytest.mark.parametrize("spread", [0.05, 1.0, 4.0])
@pytest.mark.parametrize(("offset", "event"), [(-6, 0), (0, 0), (5, 0), (-6, 1), (2, 1)])
def test_the_rule_follows_a_skewed_integrand(spread, offset, event):
    def integrand(x):
        return np.exp(event * spread * x - np.exp(offset + spread * x))

    values = torch.tensor([offset, spread, event * spread], dtype=torch.float64)
    nodes, log_weights = AdaptiveQuadrature().nodes(
        Integrand(values[0].view(1, 1), values[1].view(1, 1, 1), values[2].view(1, 1))
    )
    found = integrand(nodes.numpy().ravel()) @ log_weights.exp().numpy().ravel()
    total = quad(lambda x: integrand(x) * np.exp(-x * x / 2), -15, 10, epsabs=0, limit=200)[0]
    assert found == pytest.approx(total / np.sqrt(2 * np.pi), rel=1e-3)


@pytest.mark.parametrize("n_axes", [1, 2, 4, 5, 8, 14])
def test_the_product_rule_has_a_normals_moments_up_to_the_fifth(n_axes):
    nodes, weights = normal_product((5,), n_axes, 5)
    directions = torch.randn(
        n_axes, 6, generator=torch.Generator().manual_seed(0), dtype=nodes.dtype
    )
    along = nodes @ (directions / directions.norm(dim=0))
    assert (weights > 0).all()
    for power, moment in enumerate([1, 0, 1, 0, 3, 0]):
        np.testing.assert_allclose(weights @ along**power, moment, atol=1e-10)
