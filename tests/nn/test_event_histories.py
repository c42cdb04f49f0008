"""Intervals, states, recurrences and changing effects, against the formulas on plain grids.

The formulas read the user's own tables and the reported terms, so they check the readers too.
"""

from functools import cache

import numpy as np
import pytest
import torch
from scipy.integrate import cumulative_trapezoid, trapezoid

import torchfjm
from tests import brute_force, cohorts
from tests.cohorts import courses
from torchfjm.estimation import derivatives
from torchfjm.estimation.choose import make_optimiser
from torchfjm.nn import Batch
from torchfjm.nn.events.processes import MultiState
from torchfjm.nn.likelihood.objective import Objective
from torchfjm.options import FitOptions
from torchfjm.specify.naming import named_estimates

pytestmark = pytest.mark.filterwarnings("ignore::torchfjm.DataWarning")
CAUSES = {"duration": "followup", "event": "ending", "causes": ["death", "transplant"]}
TIED = {"tie": {"age": ["1->3", "2->3"]}, "association_by_event": {"1->2": "shared"}}
CASES = {
    "intervals": (courses.DEATH | {"event_after": "dying"}, {}),
    "intervals, causes, entry": (CAUSES | {"event_after": "clear", "entry": "entry"}, {}),
    "states": ({"transitions": courses.illness_death}, TIED),
    "recurrences": (courses.DEATH | {"recurrences": courses.recurrences}, {"frailty": "all"}),
    "gaps": (
        courses.DEATH | {"recurrences": courses.recurrences},
        {"frailty": True, "timescale": "gap", "baseline": "weibull"},
    ),
    "time effects": (courses.DEATH, {"time_effects": ["age", "bili_value"]}),
}


@cache
def small(name, sampled=False, **more):
    """Sixty patients and three scores, at random parameters."""
    keys, options = CASES[name]
    keys = {key: x().query("id <= 60") if callable(x) else x for key, x in keys.items()}
    visits = courses.with_intervals().query("id <= 60")
    visits["entry"] = (visits.id % 3 * 0.5).where(lambda x: x < visits.followup, 0)
    visits["albumin"] = visits.albumin.clip(lower=2.8)
    cohort = courses.cohort(visits, **keys, bounds={"albumin": [2.8, None]} if sampled else {})
    ranks = {"shared_rank": 1, "specific_rank": 1, "n_basis": 4}
    options = {"association": "value", "baseline": "spline", **ranks} | options
    model = cohorts.rough_model(cohort, **options | more).requires_grad_(False)
    for baseline in filter(lambda x: x.is_smooth, model.baselines):
        baseline.coefficients /= 4
    return cohort, model, keys.get("transitions", keys.get("recurrences"))


class Subject:
    """One subject's hazards on a grid over the scores and any frailty, given the visits."""

    def __init__(self, name, subject, until=np.inf):
        self.cohort, self.model, table = small(name)
        self.at = int(np.flatnonzero(self.cohort.ids == subject)[0])
        self.rows = None if table is None else table[table.id == subject]
        self.density, mean, covariance = brute_force.scores_given_outcomes(
            self.model.mfmm, self.cohort, self.at, until
        )
        if self.model.association.n_frailties:
            mean, covariance = (
                np.append(mean, 0),
                np.pad(covariance, (0, 1)) + np.diag([0, 0, 0, 1]),
            )
        self.scores, self.weights = brute_force.grid(mean, covariance, 9 if len(mean) == 3 else 7)

    def hazard(self, event, times, since=0.0):
        """(node, time)"""
        model, schema, covariates = self.model, self.cohort.schema, self.cohort.covariates[self.at]
        means, design, _ = brute_force.linear_form(model.mfmm, times, covariates)
        curves = (means.T.ravel() + self.scores[:, :3] @ design.T).reshape(-1, 2, len(times))
        curves = curves - model.mfmm.outcomes.center.numpy()[:, None]
        columns = dict(zip(schema.terms, covariates - model.covariates.center.numpy(), strict=True))
        columns |= {"bili_value": curves[:, 0], "albumin_value": curves[:, 1]}
        columns |= {"shared_1": self.scores[:, :1], "frailty": self.scores[:, -1:]}
        terms = named_estimates(model, schema)["coefficients"]
        for term, rows in torchfjm.Forecaster(model, schema).time_effects(times).groupby("term"):
            terms[term] = rows.estimate.to_numpy()
        cause = schema.event_names.index(event)
        baseline, clock = model.baselines[cause], times - since * (cause in model.events.gap_causes)
        log_rate = (baseline.functions(torch.tensor(clock)) @ baseline.coefficients[0]).numpy()
        for term, estimate in terms.items():
            if term.rpartition(":")[0] in ("", event):
                log_rate = log_rate + estimate * columns[term.rpartition(":")[2]]
        return np.exp(log_rate) / baseline.span.diff().item()

    def period(self, event, start, stop, happened=False, since=0.0):
        """The likelihood (node) of one period at risk."""
        times = between(start, stop)
        hazard = self.hazard(event, times, since)
        return np.exp(-trapezoid(hazard, times)) * hazard[:, -1] ** happened

    def alive(self, start, stop):
        return np.prod([self.period(x, start, stop) for x in self.cohort.schema.event_names], 0)

    def past(self, until=np.inf):
        """The likelihood (node) of the episodes by then, and the start of the last gap."""
        total, since, fresh = np.ones(len(self.weights)), 0.0, True
        for row in self.rows.to_numpy(float):
            *_, start, stop, status = row
            if start < until:
                event = "recurrence" if len(row) == 4 else f"{row[1]:g}->{row[2]:g}"
                since, fresh = start if fresh else since, status and stop <= until
                total *= self.period(event, start, min(stop, until), fresh, since)
        return total, since


def between(start, stop, n=500):
    return start + (stop - start) * np.sin(np.linspace(1e-3, np.pi / 2, n)) ** 3


def brute_log_likelihood(name, subject):
    one = Subject(name, subject)
    cohort, names = one.cohort, one.cohort.schema.event_names
    duration, cause = cohort.duration[one.at], cohort.cause[one.at]
    if one.rows is not None:
        total = one.past()[0]
        total *= one.period("death", 0, duration, cause) if cohort.schema.recurrent else 1
    elif cohort.event_after is None or cohort.event_after[one.at] == duration:
        total = one.alive(0, duration)
        total *= one.hazard(names[cause - 1], np.array([duration]))[:, 0] if cause else 1
    else:
        times = between(cohort.event_after[one.at], duration)
        rates = np.array([one.hazard(name, times) for name in names])
        alive = np.exp(-cumulative_trapezoid(rates.sum(0), times, initial=0))
        total = one.alive(0, times[0]) * trapezoid(rates[cause - 1] * alive, times)
    result = one.density + np.log(total @ one.weights)
    if cohort.entry is not None and cohort.entry[one.at]:
        unseen = Subject(name, subject, -np.inf)
        result -= np.log(unseen.alive(0, cohort.entry[one.at]) @ unseen.weights)
    return result


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_matches_brute_force(name):
    cohort, model, _ = small(name)
    found = torchfjm.Forecaster(model, cohort.schema).log_likelihoods(cohort)
    for subject in (1, 2, 3, 4, 5, 11, 20):
        assert found[subject] == pytest.approx(brute_log_likelihood(name, subject), abs=4e-3)


@pytest.mark.parametrize(("subject", "state"), [(2, 0), (11, 1)])
def test_the_chances_of_the_states_solve_kolmogorovs_equation(subject, state):
    cohort, model, _ = small("states")
    landmark = 4.0 + 5.9 * state
    one, times = Subject("states", subject, landmark), np.linspace(landmark, landmark + 4, 400)
    ill, dead, later = (one.hazard(name, times) for name in cohort.schema.event_names)
    well = np.exp(-cumulative_trapezoid(ill + dead, times, initial=0)) * (state == 0)
    lasts = np.exp(-cumulative_trapezoid(later, times, initial=0))
    sick = lasts[:, -1] * (state + trapezoid(well * ill / lasts, times))
    weights = one.weights * one.past(landmark)[0]
    expected = np.average([well[:, -1], sick, 1 - well[:, -1] - sick], 1, weights)
    found = torchfjm.Forecaster(model, cohort.schema).predict_states(
        cohort.subset([one.at]), landmark, times[-1:]
    )
    np.testing.assert_allclose(found.probability, expected, atol=1e-3)
    assert found.probability.sum() == pytest.approx(1, abs=1e-12)
    possible = found[found.probability > 0]
    assert possible.eval("0 <= lower < probability < upper <= 1").all()


@pytest.mark.parametrize("name", ["recurrences", "gaps"])
def test_the_forecasts_of_recurrences_solve_the_renewal_equation(name):
    cohort, model, _ = small(name)
    one, edges = Subject(name, 4, 2.5), np.linspace(2.5, 8.5, 201)
    past, since = one.past(2.5)
    weights, times, step = one.weights * past * one.period("death", 0, 2.5), edges[1:] - 0.015, 0.03
    kept = weights > 1e-6 * weights.max()
    one.scores, weights = one.scores[kept], weights[kept]
    death, first = (step * one.hazard(x, times, since) for x in ("death", "recurrence"))
    alive = np.exp(death / 2 - death.cumsum(1))
    rates = first
    if name == "gaps":
        shape = 1 + model.baselines[-1].coefficients[0, 1].item()
        risk = first / (shape * (times - since) ** (shape - 1) * step)
        by_gap = np.diff(np.append(0, step * (np.arange(200) + 0.5)) ** shape)
        waiting, rates = np.zeros((len(weights), 201)), np.zeros_like(first)
        waiting[:, 0] = 1
        for at in range(200):
            hazards = np.column_stack([first[:, at], risk[:, at, None] * by_gap[at:0:-1]])
            lost = -waiting[:, : at + 1] * np.expm1(-hazards)
            waiting[:, : at + 1] -= lost
            waiting[:, at + 1] = lost.sum(1)
            rates[:, at] = lost.sum(1) * (1 + risk[:, at] * by_gap[0])
    upcoming = (alive * first * np.exp(first / 2 - first.cumsum(1))).sum(1)
    forecaster, own = torchfjm.Forecaster(model, cohort.schema), cohort.subset([one.at])
    found = forecaster.predict_recurrences(own, 2.5, [8.5]).iloc[0]
    assert found.expected == pytest.approx(np.average((alive * rates).sum(1), 0, weights), rel=5e-3)
    assert found.probability == pytest.approx(np.average(upcoming, 0, weights), abs=2e-3)
    assert found.expected_lower < found.expected < found.expected_upper
    survival = forecaster.predict_survival(own, 2.5, [8.5], intervals=False).survival[0]
    assert survival == pytest.approx(np.average(np.exp(-death.sum(1)), 0, weights), abs=1e-3)


@pytest.mark.parametrize(
    ("name", "more"),
    [
        *((name, {}) for name in CASES),
        ("states", {"baseline": "breslow"}),
        ("states", {"baseline": "piecewise"}),
        ("intervals, causes, entry", {"sampled": True}),
    ],
    ids=str,
)
def test_the_gradient_is_autograds_and_the_information_is_its_derivative(name, more):
    cohort, model, _ = small(name, **more)
    engine = make_optimiser(model, Batch.from_cohort(cohort), FitOptions()).engine
    engine.level, like = 2, model.working_parameters()
    vector = like.to_vector()

    def total(vector):
        objective = Objective(model, like.from_vector(vector))
        return objective(engine._chunk(2, 0), objective.rule(2)).log_likelihood.sum()

    def gradient(vector):
        at = like.from_vector(vector)
        return engine.gradient(at, engine.e_step(at).statistics)

    if not engine.is_sampled:
        np.testing.assert_allclose(gradient(vector), derivatives.gradient(total, vector), atol=1e-3)
    found = engine.information(like)
    step = torch.randn(len(found.matrix), generator=torch.Generator().manual_seed(0)).double()
    if (
        engine.is_sampled
    ):  # the curves' terms are large, and their sampling error would hide the rest
        step[: -like.weight.numel() - len(like.baseline)] = 0
    along = 1e-5 * torch.cat([step, found.jump_slope @ step])
    change = (gradient(vector + along) - gradient(vector - along)) / 2e-5
    expected = torch.nn.functional.pad(-found.matrix @ step, (0, len(like.log_jumps)))
    np.testing.assert_allclose(change, expected, atol=0.5 if engine.is_sampled else 0.05, rtol=1e-4)


def test_sampling_a_frailty_gives_the_information_of_quadrature(monkeypatch):
    cohort, model, _ = small("recurrences")
    batch, found = Batch.from_cohort(cohort), []
    for samples in (False, True):
        for module in ("nn.likelihood.objective", "estimation.objective.engine"):
            monkeypatch.setattr(f"torchfjm.{module}.needs_sampling", lambda _, x=samples: x)
        engine = make_optimiser(model, batch, FitOptions()).engine
        engine.level = 2 + engine.is_sampled
        found.append(engine.information(model.working_parameters()).matrix)
    size = found[0].diagonal().abs().sqrt()
    assert ((found[1] - found[0]) / size / size[:, None]).abs().max() < 0.02


def test_a_fast_reversible_chain_reaches_its_equilibrium():
    rates = torch.tensor([0.6, 3.6], dtype=torch.float64).view(1, 1, 2, 1).expand(-1, -1, -1, 30)
    found = MultiState(2, [(0, 1), (1, 0)]).forecast(rates, torch.tensor([0]), at_jumps=False)
    np.testing.assert_allclose(found[0, 0], [6 / 7, 1 / 7], atol=1e-9)


def test_a_batch_with_steps_or_intervals_survives_splitting_and_joining():
    for name in ("gaps", "intervals"):
        cohort, model, _ = small(name)
        batch = Batch.from_cohort(cohort)
        torch.testing.assert_close(model(Batch.join(batch.split(7))), model(batch))
        odd = torch.arange(batch.n_subjects) % 2 == 1
        torch.testing.assert_close(model(batch.take(odd)), model(batch)[odd])


def test_a_model_refuses_a_follow_up_of_another_kind():
    (states, with_states, _), (intervals, plain, _) = small("states"), small("intervals")
    batch = Batch.from_cohort(intervals)
    with pytest.raises(ValueError, match="has steps if"):
        plain(Batch.from_cohort(states))
    with pytest.raises(ValueError, match="has steps if"):
        with_states(Batch.from_cohort(states)._replace(steps=None))
    with pytest.raises(ValueError, match="event_after must lie"):
        plain(batch._replace(event_after=batch.duration + 1))
