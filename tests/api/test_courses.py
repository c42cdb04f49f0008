"""Fits with intervals, states, recurrences, changing effects or no event, from data to report."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.regression.mixed_linear_model import MixedLM

import torchfjm
from tests import cohorts
from tests.cohorts import courses
from tests.cohorts.courses import DEATH, LINES
from torchfjm import InputError, plots
from torchfjm.cli import main
from torchfjm.comparators.observed import mean_recurrences, state_occupancy, turnbull

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchfjm.DataWarning", "ignore::torchfjm.FitWarning"
)
VISITS = torchfjm.datasets.load_pbc()
ALONE = {"outcomes": ["bili"]}
UNLINKED = {"kind": "linear", "association": "none"}
KINDS = {
    "intervals": (lambda: DEATH | {"event_after": "dying"}, LINES),
    "states": (lambda: {"transitions": courses.illness_death()}, LINES | {"tie": ["drug"]}),
    "recurrences": (
        lambda: DEATH | {"recurrences": courses.recurrences()},
        LINES
        | {
            "frailty": True,
            "timescale": "gap",
            "time_effects": ["death:age"],
            "baseline": "spline",
        },
    ),
    "no event": (lambda: {"covariates": []}, {"specific_rank": 0}),
}


@cache
def fitted(kind):
    keys, options = KINDS[kind]
    cohort = courses.cohort(courses.with_intervals(), **ALONE | keys())
    return cohort, torchfjm.fit(cohort, **options)


@pytest.mark.parametrize(
    ("baseline", "keys"),
    [
        ("breslow", {"transitions": (["Tstart", "Tstop", "status"], {"from": 1, "to": 2})}),
        ("breslow", {"recurrences": (["start", "stop", "status"], {})}),
        ("weibull", {"event_after": "almost"}),
    ],
    ids=["two states", "one recurrence", "short intervals"],
)
def test_a_trivial_history_gives_the_plain_model(baseline, keys):
    visits, ((key, value),) = VISITS.assign(almost=VISITS.followup - 1e-6), keys.items()
    keys = keys | DEATH if key == "event_after" else {key: courses.one_row(value[0], **value[1])}
    options = {"baseline": baseline, "smoothing": 0, "n_basis": 4, "specific_rank": 0}
    plain, fit = (
        torchfjm.fit(courses.cohort(visits, **ALONE | x), **options) for x in (DEATH, keys)
    )
    widths = np.log(1e-6) * plain.record.counts.n_events * (key == "event_after")
    assert fit.log_likelihood - widths == pytest.approx(plain.log_likelihood, abs=5e-3)
    np.testing.assert_allclose(fit.coefficients, plain.coefficients, rtol=5e-3, atol=1e-3)
    history = VISITS.query("id in (2, 7)")
    expected = 1 - plain.predict_survival(history, 3, [8], intervals=False).survival
    if key == "recurrences":
        found = fit.predict_recurrences(history, 3, [8], intervals=False).probability
    else:
        found = 1 - fit.predict_survival(history, 3, [8], intervals=False).survival
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_with_no_association_intervals_give_the_estimates_of_survreg():
    """R's survival 3.5 on 43 exact, 22 left-, 75 interval- and 172 right-censored patients."""
    cohort = fitted("intervals")[0]
    fit = torchfjm.fit(cohort, **UNLINKED, baseline="weibull")
    np.testing.assert_allclose(fit.coefficients.estimate, [0.046705, -0.171714], atol=2e-4)
    np.testing.assert_allclose(fit.coefficients.std_error, [0.008483, 0.173573], rtol=1e-3)
    assert fit.parameters.estimate["weibull_shape", "event"] == pytest.approx(0.9123, abs=1e-3)
    alone = torchfjm.fit(fitted("no event")[0], kind="linear")
    assert fit.log_likelihood - alone.log_likelihood == pytest.approx(-600.329, abs=0.02)


@pytest.mark.parametrize("design", ["own", "tied", "calendar", "gap"])
def test_with_no_association_the_estimates_are_those_of_a_stratified_cox_model(design):
    if design in ("own", "tied"):
        table = courses.illness_death()
        keys, options = {"transitions": table}, {"tie": ["age", "drug"] * (design == "tied")}
        rows = table.rename(columns={"Tstart": "start", "Tstop": "stop"})
        rows["stratum"] = rows["from"] + rows["to"]
    else:
        table = courses.recurrences()
        keys, options, rows = {"recurrences": table}, {"timescale": design}, table.assign(stratum=0)
    if design == "gap":
        rows = rows.assign(start=0.0, stop=(rows.stop - rows.start).round(9))
    rows = rows.merge(VISITS.drop_duplicates("id")[["id", "age", "drug"]])
    terms = rows[["age", "drug"]].to_numpy(float)
    if design == "own":
        terms = np.hstack([terms * (rows[["stratum"]].to_numpy() == x) for x in (3, 4, 5)])
    # There, a subject is at risk at the very time of entry.
    cox = PHReg(rows.stop, terms, rows.status, rows.start + 1e-9, rows.stratum).fit()
    fit = torchfjm.fit(courses.cohort(**ALONE | keys), **UNLINKED, baseline="breslow", **options)
    found = fit.coefficients[: len(cox.params)]
    np.testing.assert_allclose((found.estimate - cox.params) / cox.bse, 0, atol=2e-3)
    np.testing.assert_allclose(found.std_error, cox.bse, rtol=1e-3)


def test_where_nothing_predicts_the_forecasts_are_the_nonparametric_estimates():
    times, plain = np.array([0, 2, 5, 9.0]), ALONE | {"covariates": []}
    cohort = courses.cohort(**plain, transitions=courses.illness_death())
    cohort = cohort.subset(cohort.until(0).steps.final_state() == 0)
    found = torchfjm.fit(cohort, **UNLINKED, baseline="breslow").predict_states(
        cohort.subset([0]), 0, times, intervals=False
    )
    expected = state_occupancy(cohort, times)
    np.testing.assert_allclose(expected[:, 2], AALEN_JOHANSEN, atol=1e-5)
    np.testing.assert_allclose(found.probability, expected.ravel(), atol=0.01)

    simulation = torchfjm.simulate.extended("recurrences", 150)
    cohort = replace(simulation, columns=simulation.columns | {"covariates": []}).cohort()
    found = torchfjm.fit(cohort, **UNLINKED, baseline="breslow").predict_recurrences(
        cohort.subset([0]), 0, times, intervals=False
    )
    np.testing.assert_allclose(found.expected, mean_recurrences(cohort, times), rtol=0.01)


AALEN_JOHANSEN = [0.665299, 0.084709, 0.249993]
"""At five years, from survfit in R's survival 3.5."""


def test_turnbulls_estimate_is_kaplan_meiers_for_exact_times_and_is_earlier_for_intervals():
    cohort, times = fitted("intervals")[0], np.array([0, 3, 6.0])
    exact = turnbull(replace(cohort, event_after=cohort.duration), times)[0]
    expected = torchfjm.metrics.incidence(cohort.duration, cohort.cause, times).estimate
    np.testing.assert_allclose(exact, expected, atol=0.01)
    assert turnbull(cohort, times)[0, 1] > exact[1] + 0.01


def test_with_no_event_lines_are_the_linear_mixed_model():
    fit = torchfjm.fit(fitted("no event")[0], kind="linear")
    outside = MixedLM.from_formula("np.log(bili) ~ year", VISITS, groups="id", re_formula="~year")
    outside = outside.fit(reml=False)
    assert fit.log_likelihood == pytest.approx(outside.llf, abs=1e-3)
    np.testing.assert_allclose(fit.parameters.estimate[:2], outside.fe_params, atol=1e-3)
    assert fit.coefficients.empty
    assert fit.df == 6


def test_an_effect_that_changes_is_recovered_within_three_standard_errors():
    simulation = torchfjm.simulate.extended("time_effects", 1000, seed=1)
    truth, fit = simulation.truth, torchfjm.fit(simulation.cohort(), **simulation.model_options)
    effects = fit.time_effects([1, 4, 8])
    assert set(effects.term) == set(truth.time_effects)
    for term, rows in effects.groupby("term"):
        actual = truth.coefficients[term] + truth.time_effects[term](rows.time)
        assert ((actual - rows.estimate).abs() < 0.8 * (rows.upper - rows.lower)).all()
        assert rows.upper.iloc[0] < rows.estimate.iloc[-1]
    average = fit.time_effects(simulation.cohort().events().time).groupby("term").estimate.mean()
    np.testing.assert_allclose(average, fit.coefficients.estimate[average.index])


def test_each_transition_has_the_terms_that_it_is_given():
    by_event = {"1->2": {"bili": "slope"}, "1->3": "none"}
    fit = torchfjm.fit(
        fitted("states")[0],
        specific_rank=0,
        association_by_event=by_event,
        covariates_by_event={"2->3": ["age"]},
        tie={"age": ["1->3", "2->3"]},
        baseline="weibull",
    )
    terms = {"1->2": "age drug bili_slope", "1->3": "age drug", "2->3": "age shared_1 shared_2"}
    assert list(fit.coefficients.index) == [f"{a}:{b}" for a in terms for b in terms[a].split()]
    assert fit.converged
    areas = plots.state_forecast(fit, fitted("states")[0], id=2, landmark=3).collections
    assert len(areas) == 3
    np.testing.assert_allclose(*fit.coefficients.loc[["1->3:age", "2->3:age"]].to_numpy(), 1e-10)
    assert len(plots.forest(fit).get_yticklabels()) == 5


def test_more_than_three_causes_are_fitted_and_their_chances_add_up():
    simulation = torchfjm.simulate.extended("five_causes", 300)
    fit = torchfjm.fit(simulation.cohort(), **simulation.model_options)
    truth, found = pd.Series(simulation.truth.coefficients), fit.coefficients
    assert ((found.estimate - truth).abs() < 3 * found.std_error).all()
    history = simulation.visits.query("id == 1")
    chances = fit.predict_incidence(history, 0, [5], intervals=False).incidence
    survival = fit.predict_survival(history, 0, [5], intervals=False).survival[0]
    assert len(chances) == 5
    assert chances.sum() + survival == pytest.approx(1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.usefixtures("few_draws")
def test_it_is_saved_reported_and_evaluated(kind, tmp_path):
    cohort, fit = fitted(kind)
    assert fit.converged
    fit.save(tmp_path)
    loaded, some = torchfjm.load(tmp_path), cohort.subset([1, 3])
    assert loaded.summary() == fit.summary()
    method = f"predict_{ {'intervals': 'survival', 'no event': 'outcomes'}.get(kind, kind) }"
    assert getattr(loaded, method)(some, 2, [5]).equals(getattr(fit, method)(some, 2, [5]))

    few = cohort.subset(np.arange(80))
    result = torchfjm.evaluate(cohort, [2], [3], resamples=5, test=few, model=fit)
    assert (result.markers.error < result.markers.last_value_error).all()
    assert result.markers.coverage.between(0.88, 0.99).all()
    if kind != "no event":
        brier = result.table.groupby("model").brier.sum()
        assert brier["joint model"] < brier["Cox on covariates"]
    page = torchfjm.report.render_report(fit, few, result)
    wanted = {"intervals": "Turnbull", "no event": "Mixed model"}.get(kind, f"observed {kind}")
    assert wanted in page
    assert ("Effects that change with time" in page) == (kind == "recurrences")


@pytest.mark.usefixtures("few_draws")
def test_the_scores_prefer_the_true_model():
    """The log score of intervals, and the squared error of a count."""
    for feature, score in (("intervals", "log_score"), ("gaps", "count_error")):
        simulation = torchfjm.simulate.extended(feature, 300)
        cohort, test = simulation.cohort(), simulation.truth.draw(300, 1).cohort()
        fit, scores = torchfjm.fit(cohort, **simulation.model_options), []
        for shift in (-1.0, 0.0, 1.0):
            offset = pd.Series(shift, test.ids)
            result = torchfjm.evaluate(
                cohort, [2], [3], resamples=0, test=test, model=fit, log_risk=offset
            )
            scores.append(result.table[score][0])
        assert scores[0] > scores[1] < scores[2]


@pytest.mark.parametrize("kind", ["states", "recurrences"])
def test_a_forecast_reads_the_events_until_the_landmark_and_no_later_one(kind):
    cohort, fit = fitted(kind)
    key, table = next(x for x in KINDS[kind][0]().items() if isinstance(x[1], pd.DataFrame))
    table, history = table[table.id.isin([2, 11])], VISITS.query("id in (2, 11)")
    start, stop = table.columns[-3:-1]

    def forecast(history, **table):
        return getattr(fit, f"predict_{kind}")(history, 8, [11], intervals=False, **table)

    past = table[table[start] < 8].assign(status=table.status * (table[stop] <= 8))
    past[stop] = past[stop].clip(upper=8)
    whole = forecast(cohort.subset(np.isin(cohort.ids, [2, 11])))
    for rows in (table, past):
        pd.testing.assert_frame_equal(forecast(history, **{key: rows}), whole, atol=1e-6)
    with pytest.warns(torchfjm.DataWarning, match=f"Subject 2, 11 has no row in a table of {key}"):
        assert (forecast(history).iloc[:, -1] - whole.iloc[:, -1]).abs().max() > 0.02


def test_the_illness_death_example_runs_from_the_command_line(tmp_path):
    table = cohorts.ROOT / "configs" / "examples" / "pbc_transitions.csv"
    pd.testing.assert_frame_equal(pd.read_csv(table), courses.illness_death())
    fitted("states")[1].save(tmp_path / "run")
    VISITS.query("id < 4").to_csv(tmp_path / "new.csv")
    pd.read_csv(table).query("id < 4").to_csv(tmp_path / "so_far.csv")
    files = [str(tmp_path / name) for name in ("run", "new.csv", "so_far.csv", "out")]
    words = ["predict", *files[:2], "--episodes", files[2], "--output", files[3], "--no-intervals"]
    assert main([*words, "--horizons", "1"]) == 0
    chances = pd.read_csv(tmp_path / "out" / "states.csv").set_index(["id", "state"]).probability
    assert chances[1, 3] == pytest.approx(1, abs=1e-12)
    np.testing.assert_allclose(chances.groupby("id").sum(), 1)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("intervals", {"baseline": "breslow"}, "Use model.baseline: spline, piecewise or weibull"),
        ("intervals", {"frailty": True}, "Give data.recurrences"),
        ("intervals", {"tie": ["age"]}, "nothing to tie"),
        ("intervals", {"time_effects": ["shared_1"]}, "Name 'shared'"),
        ("intervals", {"time_effects": ["aeg"]}, "Did you mean 'age'"),
        ("states", {"association_by_event": {"1->4": "value"}}, "not an event"),
        ("states", {"method": "two_step"}, "does not work with data.transitions"),
        ("recurrences", {"validation": 0.2}, "use torchfjm evaluate"),
        ("no event", {"association": "value"}, "needs an event"),
    ],
    ids=str,
)
def test_options_that_do_not_suit_the_events_are_refused(kind, options, message):
    with pytest.raises(InputError, match=message):
        torchfjm.fit(fitted(kind)[0], **options)


def test_a_forecast_of_what_the_model_lacks_names_the_right_one():
    with pytest.raises(InputError, match="Use predict_outcomes"):
        fitted("no event")[1].predict_survival(VISITS, 1, [2])
    with pytest.raises(InputError, match="Use predict_states"):
        fitted("states")[1].predict_incidence(VISITS, 1, [2])
    with pytest.raises(InputError, match="A time lies before the landmark"):
        fitted("states")[1].predict_states(fitted("states")[0], 2, [1])
    late = courses.illness_death().query("id == 2 and Tstart > 0")
    with pytest.raises(InputError, match="state of subject 2 at the landmark is not known"):
        fitted("states")[1].predict_states(VISITS.query("id == 2"), 1, [2], transitions=late)
    with pytest.raises(InputError, match="'age' has no hazard to act on"):
        torchfjm.fit(courses.cohort())
