from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.special import hyp1f1
from statsmodels.duration.hazard_regression import PHReg

import torchfjm
from experiments import recovery
from torchfjm import simulate
from torchfjm.errors import InputError
from torchfjm.simulate.onsets import CumulativeHazard, nodes
from torchfjm.simulate.treatment import Treatment

STEADY = ["causes", "entry", "strata", "mean_covariates", "separate_scales", "own_covariance"]
"""The features whose log risk is constant in time."""


@pytest.mark.parametrize(
    ("scenario", "censored", "visits"), [(simulate.case_1, 0.65, 5.5), (simulate.case_2, 0.30, 5.0)]
)
def test_the_papers_cases_have_its_censoring_rate_and_visit_count(scenario, censored, visits):
    cohort = scenario(20_000).cohort()
    assert 1 - cohort.event.mean() == pytest.approx(censored, abs=0.01)
    assert cohort.n_visits / cohort.n_subjects == pytest.approx(visits, abs=0.1)


@pytest.mark.parametrize("scenario", [simulate.case_2, simulate.dementia])
def test_a_large_fit_recovers_the_truth(scenario):
    simulation = scenario(5000)
    truth, fit = simulation.truth, torchfjm.fit(simulation.cohort(), n_basis=9, smoothing=0)
    true_values = [truth.scale, truth.noise_variance]
    true_values += [truth.shared_eigenvalues, truth.specific_eigenvalues]
    table = fit.parameters
    assert (abs(table.estimate - np.concatenate(true_values)) <= 3.5 * table.std_error).all()
    # A score's coefficient takes the sign of its eigenfunction, which `measure` aligns.
    table, aligned = fit.coefficients, recovery.measure(fit, truth)["parameters"]
    gamma, estimate, *_ = np.array([aligned[term] for term in table.index]).T
    assert (abs(estimate - gamma) < 3.5 * table.std_error).all()
    error = fit.mean_curves(truth.schedule) - truth.mean_curves(truth.schedule)
    assert (error.abs() < 0.3 * np.sqrt(truth.noise_variance)).all(axis=None)


def test_one_seed_gives_one_cohort_with_any_number_of_outcomes():
    first, again, other = (simulate.dementia(30, 12, seed=seed).visits for seed in (3, 3, 4))
    assert first.equals(again)
    assert not first.equals(other)
    assert simulate.dementia(30, 12).cohort().values.shape[1] == 12


def test_a_seed_keeps_its_cohort_between_releases():
    visits = simulate.dementia(20_000, seed=1).visits
    assert len(visits) == 116478
    assert visits["faq"].sum() == pytest.approx(638819.1154692937, rel=1e-12)


@pytest.fixture(scope="module", params=STEADY)
def large(request):
    return simulate.extended(request.param, 4000)


def cox(cohort, features, cause=1, **design):
    return PHReg(cohort.duration, features, status=cohort.cause == cause, **design).fit()


def test_an_extended_cohort_has_every_subject_and_about_half_have_an_event(large):
    cohort = large.cohort()
    assert (cohort.n_subjects, cohort.exclusions) == (4000, ())
    assert 0.4 < cohort.event.mean() < 0.6


def test_a_cox_model_on_the_true_scores_finds_the_true_coefficients(large):
    cohort, truth = large.cohort().subset(np.arange(2000)), large.truth
    terms = [*cohort.schema.terms, *truth.score_variances]
    features = np.hstack([cohort.covariates, large.scores[:2000]])
    design = {"entry": cohort.entry, "strata": cohort.stratum}
    for cause, prefix in enumerate([f"{name}:" for name in truth.causes] or [""], start=1):
        fit = cox(cohort, features, cause, **design)
        true = [truth.coefficients[prefix + term] for term in terms]
        assert (abs(fit.params - true) < 3.5 * fit.bse).all()


def test_each_baseline_hazard_predicts_its_number_of_events(large):
    cohort, truth = large.cohort(), large.truth
    entry = np.zeros(4000) if cohort.entry is None else cohort.entry
    stratum = np.zeros(4000) if cohort.stratum is None else cohort.stratum
    risk = np.exp(large.log_risk).reshape(4000, -1)
    for k, s in np.ndindex(cohort.schema.n_causes, cohort.schema.n_strata):
        for until in (4, 10):
            times = np.minimum([entry, cohort.duration], until)
            start, stop = truth.cumulative_hazard(times, k + 1, s)
            expected = (risk[:, k] * (stop - start))[stratum == s].sum()
            found = ((cohort.cause == k + 1) & (cohort.duration <= until))[stratum == s].sum()
            assert abs(found - expected) < 3.5 * expected**0.5


def test_the_measurements_are_the_stated_sum_of_curves_plus_noise(large):
    truth, visits = large.truth, large.visits
    scores, times = large.scores[visits["id"] - 1], visits["year"].to_numpy()
    shared = (scores[:, :2] * truth.shared_eigenfunctions(times)).sum(1)
    curves = np.broadcast_to(truth.specific_eigenfunctions(times), (3, len(times), 2))
    form = large.model_options.get("specific")
    weight = {None: truth.scale, "scaled": truth.specific_scale, "own": np.ones(3)}[form]
    for j, name in enumerate(truth.outcomes):
        specific = (scores[:, 2 + 2 * j : 4 + 2 * j] * curves[j]).sum(1)
        exact = truth.mean_curves(times)[:, j] + truth.scale[j] * shared + weight[j] * specific
        for covariate in large.model_options.get("mean_covariates", {}):
            exact = exact + visits[covariate] * truth.effect_curves(covariate, times)[:, j]
        error = ((visits[name] - exact) ** 2).mean()
        assert error == pytest.approx(truth.noise_variance[j], rel=0.04)


def test_the_eigenfunctions_are_orthonormal(large):
    times = (np.arange(2000) + 0.5) / 200
    specific = large.truth.specific_eigenfunctions(times).reshape(-1, 2000, 2)
    for curves in [large.truth.shared_eigenfunctions(times), *specific]:
        np.testing.assert_allclose(curves.T @ curves / 2000, np.eye(2), atol=1e-5)


@pytest.mark.parametrize(
    ("feature", "term"), [("causes", "dementia:drug"), ("entry", "drug"), ("strata", "drug")]
)
def test_ignoring_the_feature_biases_the_effect_of_the_drug(feature, term):
    simulation = simulate.extended(feature, 2000)
    cohort = simulation.cohort()
    pooled = replace(cohort, cause=cohort.cause.clip(max=1))
    fit = cox(pooled, np.hstack([cohort.covariates, simulation.scores]))
    assert abs(fit.params[1] - simulation.truth.coefficients[term]) > 4 * fit.bse[1]


def test_late_entrants_are_seen_from_their_entry_and_are_selected_for_low_risk():
    simulation = simulate.extended("entry", 4000)
    entry = simulation.cohort().entry
    np.testing.assert_array_equal(simulation.visits.groupby("id")["year"].min(), entry)
    assert (entry == 0).mean() == pytest.approx(0.25, abs=0.03)
    assert simulation.scores[entry > 0, 0].mean() < -0.1


def test_a_site_lacks_just_the_outcome_that_it_never_measures():
    visits = simulate.extended("strata").visits
    pd.testing.assert_series_equal(visits["y3"].isna(), visits["site"] == "A", check_names=False)


def test_the_truth_is_keyed_as_a_summary_is():
    effects, scaled, own = (
        simulate.extended(feature, 1)
        for feature in ("mean_covariates", "separate_scales", "own_covariance")
    )
    assert effects.model_options == {"mean_covariates": {"drug": "smooth", "age": "shift"}}
    averages = effects.truth.to_dict()["mean_effects"]
    assert averages["y1:age"] == 0.05
    assert averages["y2:drug"] == pytest.approx(1 + np.expm1(-3) / 3)
    assert scaled.truth.to_dict()["specific_scale"] == {"y1": 1, "y2": -1.5, "y3": 0.6}
    eigenvalues = own.truth.to_dict()["specific_eigenvalues"]
    assert list(eigenvalues) == ["y1_1", "y1_2", "y2_1", "y2_2", "y3_1", "y3_2"]
    variances = simulate.extended("own_covariance", 4000).scores[:, 2:].var(0)
    np.testing.assert_allclose(variances, list(eigenvalues.values()), rtol=0.1)


def test_an_unknown_feature_is_refused_with_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'strata'"):
        simulate.extended("stratas")


@pytest.mark.parametrize("shape", [0.5, 1.0, 3.0])
def test_the_cumulative_hazard_of_a_steep_log_risk_is_inverted_accurately(shape):
    time, rate = np.geomspace(1e-7, 0.999, 300), np.resize([-8.0, 0.0, 15.0], 300)
    exact = time**shape * hyp1f1(shape, shape + 1, rate * time)
    hazard = CumulativeHazard(np.outer(rate, nodes(shape)), shape)
    np.testing.assert_allclose(hazard(time), exact, rtol=1e-5)
    np.testing.assert_allclose(hazard.inverse(exact), time, rtol=1e-5)
    assert np.isinf(hazard.inverse(1.01 * hazard(np.ones(300)))).all()


def everything():
    """Each association, with causes, strata, entry, mean covariates and a treatment."""
    entry, effects, varying = (
        simulate.extended(name, 1).truth for name in ("entry", "mean_covariates", "time_varying")
    )
    terms = {
        "a": {"age": 0.02, "drug": -0.5, "statin": -0.7, "y1_value": 0.4, "y2_slope": -1.5},
        "b": {"age": 0.0, "drug": 0.3, "statin": 0.5, "y1_slope": 0.8, "y3_average": 0.3},
    }
    return replace(
        entry,
        causes=list(terms),
        strata=["A", "B"],
        mean_effects=effects.mean_effects,
        treatment=varying.treatment,
        coefficients={f"{k}:{term}": x for k in terms for term, x in terms[k].items()},
        final_hazard=[[0.05, 0.1], [0.1, 0.15]],
        shape=[[1.0, 2.0], [1.5, 1.2]],
    )


def true_features(simulation, cohort, grid):
    """By term, (subject, time), from the curves on the grid and the covariates as they are read."""
    truth, terms = simulation.truth, cohort.schema.terms
    features = dict(zip(terms, np.array([cohort.covariates_at(t) for t in grid]).T, strict=True))
    features |= dict(zip(truth.score_variances, simulation.scores.T[..., None], strict=True))
    known = {name: features[name][:, 0] for name in truth.mean_effects}
    curves = np.moveaxis(truth.trajectories(simulation.scores, grid, **known), -1, 0)
    for name, curve in zip(truth.outcomes, curves, strict=True):
        features[f"{name}_value"] = curve
        features[f"{name}_slope"] = np.gradient(curve, grid, axis=1, edge_order=2)
        area = cumulative_trapezoid(curve, grid)
        features[f"{name}_average"] = np.column_stack([curve[:, 0], area / grid[1:]])
    return features


CHANGING = {
    "current_value": lambda n: simulate.extended("current_value", n),
    "lines": lambda n: simulate.extended("lines", n),
    "time_varying": lambda n: simulate.extended("time_varying", n),
    "dementia": lambda n: simulate.dementia(n, association="value"),
    "everything": lambda n: everything().draw(n),
}


@pytest.mark.parametrize("name", CHANGING)
def test_events_match_the_integrated_true_hazard_along_every_term(name):
    simulation = CHANGING[name](5000)
    truth, cohort = simulation.truth, simulation.cohort()
    assert (cohort.n_subjects, cohort.exclusions) == (5000, ())
    grid = np.linspace(0, truth.end, 201)
    # Each cell of the grid takes the features at its middle.
    edges, features = grid[::2], true_features(simulation, cohort, grid)
    features = {term: x[:, 1::2] if x.shape[1] > 1 else x for term, x in features.items()}
    entry = 0 if cohort.entry is None else cohort.entry[:, None]
    followed = edges.clip(entry, cohort.duration[:, None])
    last = np.searchsorted(edges, cohort.duration)[:, None] == np.arange(1, len(edges))
    stratum = np.zeros(5000) if cohort.stratum is None else cohort.stratum
    for k, s in np.ndindex(cohort.schema.n_causes, cohort.schema.n_strata):
        prefix = f"{truth.causes[k]}:" if truth.causes else ""
        terms = [term for term in features if prefix + term in truth.coefficients]
        risk = np.exp(sum(truth.coefficients[prefix + term] * features[term] for term in terms))
        inside = (stratum == s)[:, None]
        expected = inside * risk * np.diff(truth.cumulative_hazard(followed, k + 1, s))
        residual = inside * last * (cohort.cause == k + 1)[:, None] - expected
        assert abs(residual.sum()) < 3.5 * expected.sum() ** 0.5
        for x in [edges[1:], *(features[term] for term in terms)]:
            centred = x - (x * expected).sum() / expected.sum()
            assert abs((centred * residual).sum()) < 3.5 * (centred**2 * expected).sum() ** 0.5


def test_a_treatment_that_does_nothing_leaves_the_weibull_times_as_they_are():
    truth = simulate.extended("strata", 1).truth
    treated = replace(
        truth,
        treatment=Treatment("statin", lambda rng, n: np.resize([2.5, np.inf], n)),
        coefficients={**truth.coefficients, "statin": 0.0},
    )
    cohort = treated.draw(300).cohort()
    np.testing.assert_allclose(cohort.duration, truth.draw(300).cohort().duration, rtol=1e-9)
    np.testing.assert_array_equal(
        cohort.changes.subject, 2 * np.flatnonzero(cohort.duration[::2] > 2.5)
    )
    assert set(cohort.changes.time) == {2.5}


def test_a_start_before_entry_is_not_carried_back_to_time_0():
    cohort = everything().draw(300).cohort()
    assert (cohort.changes.time < cohort.entry[cohort.changes.subject]).any()
    assert not cohort.covariates[:, cohort.schema.terms.index("statin")].any()


def test_lines_are_straight_with_the_stated_moments_and_a_covariance_of_full_rank():
    simulation = simulate.extended("lines", 5000)
    curves = simulation.truth.trajectories(simulation.scores, np.arange(11))
    np.testing.assert_allclose(np.diff(curves, 2, axis=1), 0, atol=1e-12)
    lines, stated = (
        np.hstack([curves[:, 0], curves[:, 1] - curves[:, 0]]),
        simulation.truth.to_dict(),
    )
    variances = [*stated["intercept_variance"].values(), *stated["slope_variance"].values()]
    np.testing.assert_allclose(lines.var(0), variances, rtol=0.06)
    assert stated["slope"] == pytest.approx({"y1": 0.2, "y2": -0.15})
    assert np.linalg.eigvalsh(np.corrcoef(lines.T)).min() > 0.1


@pytest.mark.parametrize(
    ("name", "events", "options"),
    [
        ("current_value", 0.45, {"y1": ["value", "slope"], "y2": "value", "y3": "value"}),
        ("lines", 0.45, {"y1": ["value", "slope"], "y2": ["value", "slope"]}),
        ("dementia", 0.33, "value"),
    ],
)
def test_a_hazard_on_the_curves_states_its_model_and_has_its_share_of_events(name, events, options):
    simulation, kind = CHANGING[name](3000), {"kind": "linear"} if name == "lines" else {}
    assert simulation.model_options == {**kind, "association": options, "baseline": "weibull"}
    assert simulation.visits.groupby("id")["event"].max().mean() == pytest.approx(events, abs=0.03)


def test_a_misspelt_term_of_the_curves_is_refused():
    truth = simulate.extended("current_value", 1).truth
    with pytest.raises(InputError, match="no term 'y2_slpoe'"):
        replace(truth, coefficients={**truth.coefficients, "y2_slpoe": 1.0}).draw(5)
