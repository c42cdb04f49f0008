"""The parts for ageing cohorts, against integrals that are taken here by SciPy and by grids."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.polynomial.hermite_e import hermegauss
from scipy import integrate, interpolate, stats

import torchfjm
from experiments import ageing
from torchfjm import InputError, plots
from torchfjm.data.batch import Batch
from torchfjm.diagnostics.classes import review_classes
from torchfjm.estimation.objective.engine import ObjectiveEngine
from torchfjm.estimation.optimise.starts import Starts
from torchfjm.options import FitOptions
from torchfjm.training import build_model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
WEIBULL = {"kind": "linear", "baseline": "weibull"}
ILLNESS = {"id": "id", "time": "year", "outcomes": ["bili"], "transforms": {"bili": "log"}}
ILLNESS |= {"duration": "followup", "event": "death", "covariates": ["age"]}
BOUNDS = {"illness": {"after": "clear", "by": "found"}}


@pytest.fixture(scope="module")
def ascites():
    visits = torchfjm.datasets.load_pbc()
    visits = visits[visits.id.isin(visits.id[(visits.year == 0) & (visits.ascites == 0)])].copy()
    visits["found"] = visits.year.where(visits.ascites == 1).groupby(visits.id).transform("min")
    is_clear = (visits.ascites == 0) & ~(visits.year >= visits.found)
    return visits.assign(clear=visits.year.where(is_clear).groupby(visits.id).transform("max"))


@pytest.fixture(scope="module")
def illness(ascites):
    cohort = torchfjm.Cohort.from_frame(ascites, **ILLNESS, **BOUNDS)
    return torchfjm.fit(cohort, **WEIBULL, association="none"), cohort


def weibull(fit, cause, covariate=0.0, **rows):
    """The hazard and its integral, from the tables alone."""
    table = fit.baseline_hazard()
    for name, value in ({"cause": cause} if "cause" in table else rows).items():
        table = table[table[name] == value]
    shape = fit.parameters.estimate["weibull_shape", cause]
    scale = table.hazard.iloc[-1] / table.time.iloc[-1] ** (shape - 1) * np.exp(covariate)
    return lambda t: scale * t ** (shape - 1), lambda t: scale * t**shape / shape


def hazards_of(fit, cohort, subject, term):
    offset = cohort.covariates[subject, 0] - cohort.covariates[:, 0].mean()
    ratios = fit.coefficients.estimate
    return [weibull(fit, x, ratios[f"{x}:{term}"] * offset) for x in fit.schema.event_names]


def test_an_unseen_illness_matches_smoothhazard(illness, ascites):
    fit, cohort = illness
    table = fit.coefficients[["estimate", "std_error"]].to_numpy()
    known = np.array([[0.03317, 0.00985], [-0.02074, 0.04519], [0.04873, 0.01316]])
    assert (np.abs(table - known) < 0.02 * known[:, 1:]).all()
    alone = torchfjm.Cohort.from_frame(ascites, **dict(list(ILLNESS.items())[:4]))
    events = fit.log_likelihood - torchfjm.fit(alone, kind="linear").log_likelihood
    assert events == pytest.approx(-675.982, abs=0.03)
    derived = torchfjm.Cohort.from_frame(ascites, **ILLNESS, diagnosis="ascites")
    np.testing.assert_array_equal(derived.last_clear, cohort.last_clear)
    assert derived.events_by_cause == {"well->ill": 79, "well->dead": 65, "ill->dead": 52}


def test_a_forecast_allows_for_an_onset_since_the_last_clear_visit(illness, ascites):
    fit, cohort = illness
    (onset, a), (_, b), (_, c) = hazards_of(fit, cohort, 0, "age")
    history = ascites[ascites.id == cohort.ids[0]].head(1).assign(clear=0.0, found=np.nan, death=0)

    def well(t):
        return np.exp(-a(t) - b(t))

    def ill(t):
        return integrate.quad(lambda u: well(u) * onset(u) * np.exp(c(u) - c(t)), 0, t)[0]

    alive = well(4) + ill(4)
    states = fit.predict_states(history, 4, [9])
    expected = [well(9), ill(9), alive - well(9) - ill(9)] / alive
    np.testing.assert_allclose(states.probability, expected, atol=1e-3)
    assert states.eval("lower < probability < upper").all()
    found = fit.predict_illness(history, 4, [9]).iloc[0]
    risk = ill(4) + integrate.quad(lambda u: well(u) * onset(u), 4, 9)[0]
    assert found.risk == pytest.approx(risk / alive, abs=1e-3)
    assert found.time_well == pytest.approx(integrate.quad(well, 4, 9)[0] / alive, rel=1e-3)
    # A clear visit after the landmark was not known then.
    later = fit.predict_states(history.assign(clear=6.0), 4, [9], intervals=False)
    np.testing.assert_allclose(later.probability, states.probability)
    is_ill = fit.predict_states(history.assign(found=3.0), 4, [9], intervals=False)
    np.testing.assert_allclose(is_ill.probability[:2], [0, np.exp(c(4) - c(9))], atol=1e-4)


def test_an_illness_is_evaluated_and_simulated(illness):
    fit, cohort = illness
    table = torchfjm.evaluate(cohort, [2], [4], model=fit, test=cohort, resamples=0).table
    table = table[table.model == "joint model"].set_index("cause")
    assert table.observed_expected[["well", "ill", "dead"]].between(0.75, 1.25).all()
    assert table.log_score.between(0.5, 3).all()
    counts = pd.DataFrame([fit.simulate(cohort, x).events_by_cause for x in range(4)]).mean()
    np.testing.assert_allclose(counts, list(cohort.events_by_cause.values()), rtol=0.25)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"found": 0.1}, "Subject 2 has a diagnosis at 0.1 .* before their last clear"),
        ({"found": 99.0}, "Subject 2 has a diagnosis at 99 .* after their death"),
        ({"found": np.nan, "clear": 99.0}, "Subject 2 has a clear visit at 99"),
        ({"clear": np.nan}, "'clear' is blank for subject 2"),
    ],
)
def test_times_of_an_illness_that_are_out_of_order_are_refused(ascites, change, words):
    wrong = ascites.assign(**{x: ascites[x].mask(ascites.id == 2, y) for x, y in change.items()})
    with pytest.raises(InputError, match=words):
        torchfjm.Cohort.from_frame(wrong, **ILLNESS, **BOUNDS)


def test_a_clock_that_restarts_gives_the_convolution():
    cohort = ageing.clock(200, 0).cohort
    fit = torchfjm.fit(cohort, **WEIBULL, association="none", timescale="gap")
    shape = fit.parameters.loc["weibull_shape", "ill->dead"]
    assert shape.lower < 2 < shape.upper

    def states(subject):
        (onset, a), (_, b), (_, c) = hazards_of(fit, cohort, subject, "x")
        ill = integrate.quad(lambda u: np.exp(-a(u) - b(u) - c(6 - u)) * onset(u), 0, 6)[0]
        return np.array([well := np.exp(-a(6) - b(6)), ill, 1 - well - ill])

    found = fit.predict_states(cohort.subset([0]), 0, [6], intervals=False).probability
    np.testing.assert_allclose(found, states(0), atol=1e-3)
    marginal = fit.marginal_survival(cohort.subset([0]), [6]).survival.item()
    assert marginal == pytest.approx(1 - states(0)[2], abs=1e-3)
    at = np.flatnonzero((cohort.steps.state == 1) & (cohort.steps.time < 1))[0]
    who, since = cohort.steps.subject[at], cohort.steps.time[at]
    _, c = hazards_of(fit, cohort, who, "x")[2]
    found = fit.predict_survival(cohort.subset([who]), since + 0.01, [3], intervals=False)
    assert found.survival.item() == pytest.approx(np.exp(c(0.01) - c(3 - since)), abs=1e-4)


def covariance_of(fit, names):
    estimate = fit.parameters.estimate
    spread, matrix = np.sqrt(estimate["random_variance"][names].to_numpy()), np.eye(len(names))
    for a, b in zip(*np.triu_indices(len(names), 1), strict=True):
        matrix[a, b] = matrix[b, a] = estimate["random_correlation", f"{names[a]}, {names[b]}"]
    return matrix * spread * spread[:, None]


def visits_of(cohort, subject):
    rows = cohort.subject == subject
    return np.c_[np.ones(rows.sum()), cohort.time[rows]], cohort.values[rows, 0]


def test_a_link_gives_the_density_and_the_forecasts_of_the_score_itself():
    visits = torchfjm.simulate.ageing(120, 1)
    cohort = torchfjm.Cohort.from_frame(visits, id="id", time="age", outcomes=["mmse"])
    options = {"kind": "linear", "formulas": {"mmse": "age + (1 | id)"}}
    fit = torchfjm.fit(cohort, **options, families={"mmse": "curvilinear"})
    knots = np.quantile(visits.mmse, [0, 0.25, 0.5, 0.75, 1])
    table = fit.link_curve("mmse")
    link = interpolate.make_lsq_spline(table.value, table.estimate, np.pad(knots, 3, "edge"))
    np.testing.assert_allclose(link(table.value), table.estimate, atol=1e-9)
    beta, variance = (
        fit.fixed_effects.estimate.to_numpy(),
        fit.parameters.estimate["random_variance"].item(),
    )
    total = 0
    for design, y in (visits_of(cohort, at) for at in range(cohort.n_subjects)):
        total += stats.multivariate_normal.logpdf(link(y), design @ beta, variance + np.eye(len(y)))
        total += np.log(link(y, 1)).sum()
    assert fit.log_likelihood == pytest.approx(total, abs=0.02)
    assert (
        np.diff(torchfjm.compare({"link": fit, "none": torchfjm.fit(cohort, **options)}).aic) > 100
    )

    design, y = visits_of(cohort, 0)
    left = 1 / (1 / variance + len(y))
    mean = beta @ [1, 90] + left * (link(y) - design @ beta).sum()
    latent = stats.norm.ppf((np.arange(9999) + 0.5) / 9999, mean, np.sqrt(1 + left))
    scores = np.interp(latent, link(grid := np.linspace(*knots[[0, -1]], 3000)), grid)
    found = fit.predict_outcomes(cohort.subset([0]), times=[90]).iloc[0]
    assert found["mean"] == pytest.approx(scores.mean(), abs=0.03)
    assert [found.new_lower, found.new_upper] == pytest.approx(
        np.quantile(scores, [0.025, 0.975]), abs=0.7
    )
    assert (
        knots[0]
        <= np.nanmin(fit.simulate(cohort).values)
        < np.nanmax(fit.simulate(cohort).values)
        <= knots[-1]
    )
    assert plots.link(fit).get_xlabel() == "mmse"


@pytest.fixture(scope="module")
def variability():
    cohort, options, _ = ageing.variability(120, 0)
    return torchfjm.fit(cohort, **options), cohort


def test_a_subjects_own_noise_is_integrated_out(variability):
    fit, cohort = variability
    covariance = covariance_of(fit, ["y:Intercept", "y:t", "noise(y)"])
    beta, noise = fit.fixed_effects.estimate.to_numpy(), fit.noise_effects.estimate.to_numpy()
    (on_value, on_noise), (nodes, weights) = fit.coefficients.estimate, hermegauss(9)
    points, weights = (
        np.reshape(np.meshgrid(nodes, nodes), (2, -1)),
        np.outer(weights, weights).ravel(),
    )
    centre = fit.model.association.scale.center.numpy() @ fit.coefficients.estimate
    hazard, _ = weibull(fit, "event", -centre)
    slope, own = covariance[:2, 2] / covariance[2, 2], np.linspace(-2.5, 2.5, 61)
    given = covariance[:2, :2] - np.outer(slope, covariance[2, :2])
    found = []
    for at in range(8):
        (design, y), end, terms = visits_of(cohort, at), cohort.duration[at], []
        for u in own:
            log_sd, mean = noise @ [1, cohort.covariates[at, 0]] + u, beta + slope * u
            whole = design @ given @ design.T + np.exp(2 * log_sd) * np.eye(len(y))
            gain = given @ design.T @ np.linalg.inv(whole)
            lines = np.linalg.cholesky(given - gain @ design @ given) @ points
            lines += (mean + gain @ (y - design @ mean))[:, None]
            times = end * np.append((np.arange(200) + 0.5) / 200, 1)[:, None]
            rates = hazard(times) * np.exp(
                on_value * (lines[0] + lines[1] * times) + on_noise * log_sd
            )
            event = rates[-1] ** cohort.cause[at] * np.exp(-end * rates[:-1].mean(0))
            terms.append(
                stats.multivariate_normal.pdf(y, design @ mean, whole)
                * event
                @ weights
                / weights.sum()
            )
        found.append(
            np.log(terms @ stats.norm.pdf(own, 0, covariance[2, 2] ** 0.5) * (own[1] - own[0]))
        )
    np.testing.assert_allclose(fit.log_likelihoods(cohort)[:8], found, atol=0.02)


def test_a_noisy_subjects_forecast_is_wider_and_still_covers(variability):
    fit, cohort = variability
    many = cohort.subset(np.tile(np.arange(cohort.n_subjects), 3))
    new = fit.simulate(replace(many, ids=np.arange(many.n_subjects)))
    last = np.flatnonzero(np.diff(new.subject, append=-1) != 0)
    last = last[new.time[last] > 4.5]
    new, y = new.subset(new.subject[last]), new.values[last, 0]
    times = pd.Series(new.time[np.diff(new.subject, append=-1) != 0], new.ids)
    table = fit.predict_outcomes(new, times - 0.5, horizons=[0.5])
    width, inside = table.new_upper - table.new_lower, (table.new_lower < y) & (y < table.new_upper)
    assert width.quantile(0.9) > 1.6 * width.quantile(0.1)
    assert 0.9 < inside.mean() < 0.99


def test_classes_are_a_mixture_outside_the_integral():
    cohort, options, _ = ageing.classes(100, 0)
    fit = torchfjm.fit(cohort, **options, starts=2)
    estimate, beta = fit.parameters.estimate, fit.fixed_effects.estimate.to_numpy().reshape(2, 2)
    assert beta[1, 0] > beta[1, 1] + 0.3
    covariance, x = (
        covariance_of(fit, ["y:Intercept", "y:t"]),
        cohort.covariates[:, 0] - cohort.covariates.mean(),
    )
    joint, later = np.zeros((2, cohort.n_subjects, 2))
    baselines = [weibull(fit, name, **{"class": name}) for name in ("class_1", "class_2")]
    risks = np.exp(fit.coefficients.estimate["x"] * x)
    for at, end in enumerate(cohort.duration):
        design, y = visits_of(cohort, at)
        whole = design @ covariance @ design.T + estimate["noise_variance", "y"] * np.eye(len(y))
        prior = estimate["class_share"].to_numpy() * np.exp(
            [0, estimate["class_log_odds"].item() * x[at]]
        )
        for k, (hazard, total) in enumerate(baselines):
            joint[at, k] = (
                prior[k]
                / prior.sum()
                * stats.multivariate_normal.pdf(y, design @ beta[:, k], whole)
            )
            joint[at, k] *= (risks[at] * hazard(end)) ** cohort.cause[at]
            joint[at, k] *= np.exp(-risks[at] * total(end))
            later[at, k] = np.exp(risks[at] * (total(end) - total(end + 2)))
    assert fit.log_likelihood == pytest.approx(np.log(joint.sum(1)).sum(), abs=0.01)
    chances = joint / joint.sum(1, keepdims=True)
    np.testing.assert_allclose(fit.class_probabilities(cohort), chances, atol=1e-3)
    assert fit.entropy == pytest.approx(
        1 - stats.entropy(chances, axis=1).mean() / np.log(2), abs=1e-3
    )
    alive = cohort.subset(np.flatnonzero(~cohort.event)[:5])
    table = fit.predict_survival(alive, pd.Series(alive.duration, alive.ids), horizons=[2])
    np.testing.assert_allclose(
        table.survival, (chances * later).sum(1)[~cohort.event][:5], atol=1e-3
    )
    assert table.eval("lower < survival < upper").all()
    assert len(plots.classes(fit).get_legend().get_texts()) == 2


def test_select_finds_the_number_of_classes_and_an_empty_one_is_warned_of():
    cohort = ageing.classes(200, 0).cohort
    options = WEIBULL | {"association": "none", "starts": 2}
    selection = torchfjm.select(cohort, classes=[1, 2], **options)
    assert selection.table.set_index("classes").best.to_dict() == {1: False, 2: True}
    fit = selection.best
    with torch.no_grad():
        fit.model.mfmm.classes.membership.fill_(30)
    doubts = review_classes(torchfjm.Forecaster(fit.model, fit.schema), cohort)[1]
    assert any("empty" in x and "model.classes: 1" in x for x in doubts)


@pytest.mark.parametrize(
    ("name", "changes", "error"),
    [
        ("illness", {}, 1e-3),
        ("classes", {"association": "value", "baseline": "spline"}, 1e-3),
        (
            "classes",
            {"kind": "mfmm", "n_basis": 3, "specific_rank": 0, "noise": {"y": "(1 | id)"}},
            0.05,
        ),
    ],
)
def test_the_information_is_the_slope_of_the_gradient(name, changes, error):
    cohort, options, _ = ageing.CASES[name](60, 0)
    model = build_model(cohort, **options | changes)
    engine = ObjectiveEngine(model, Batch.from_cohort(cohort))
    engine.level, centre = 2, Starts(engine, FitOptions()).numbered(0)
    size, random = len(centre.to_vector()), torch.Generator().manual_seed(0)
    vector, step = 0.03 * torch.randn(2, size, generator=random, dtype=torch.float64)
    points = [centre.from_vector(centre.to_vector() + vector + x * step / 100) for x in (0, 1, -1)]
    found, *sides = map(engine.e_step, points)
    rise = 50 * float(sides[0].log_likelihood - sides[1].log_likelihood)
    assert float(engine.gradient(points[0], found.statistics) @ step) == pytest.approx(
        rise, rel=error, abs=error
    )
    bend = 50 * torch.sub(
        *(engine.gradient(x, y.statistics) for x, y in zip(points[1:], sides, strict=True))
    )
    assert (engine.information(points[0]).matrix @ step + bend).norm() < error * bend.norm()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"families": {"dementia": "curvilinear"}}, "takes only 2 values.*ordinal"),
        (
            {"families": {"mmse": "curvilinear"}, "link_knots": {"mmse": [20, 30]}},
            "Subject .* outside its knots",
        ),
        ({"noise": {"mmse": "(age | id)"}}, r"Write \(1 \| id\)"),
        (
            {"noise": {"mmse": "male"}, "hazard": "noise(mmse)"},
            "no subject has a noise of their own",
        ),
        (
            {"noise": {"dementia": "male"}, "families": {"dementia": "bernoulli"}},
            "gaussian and student",
        ),
        ({"classes": 2, "baseline": "breslow"}, "cannot differ between latent classes"),
        ({"classes": 2, "class_covariates": ["mail"]}, "Did you mean 'male'"),
        ({"timescale": "gap"}, "transitions at exact times"),
    ],
)
def test_a_part_that_does_not_suit_the_data_is_refused(options, words):
    columns = {
        "duration": "last_age",
        "event": "died",
        "entry": "entry_age",
        "covariates": ["male"],
    }
    visits = torchfjm.simulate.ageing(60)
    cohort = torchfjm.Cohort.from_frame(
        visits, id="id", time="age", outcomes=["mmse", "dementia"], **columns
    )
    with pytest.raises(InputError, match=words):
        torchfjm.fit(cohort, kind="linear", **options)
