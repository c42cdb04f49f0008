import numpy as np
import pytest
import torch

import torchfjm
from tests import cohorts
from tests.interrupt import InterruptAt
from torchfjm.estimation import derivatives
from torchfjm.estimation.em.engine import ExactEngine
from torchfjm.estimation.objective import engine as general
from torchfjm.estimation.objective import optimisers
from torchfjm.nn import Batch
from torchfjm.nn.likelihood.objective import Objective


@pytest.mark.parametrize("name", ["strata", "all"])
def test_on_the_papers_model_its_information_is_the_exact_engines(name):
    cohort, options = cohorts.extended(name, 30)
    model = cohorts.rough_model(cohort, n_basis=4, specific_rank=1, **options).requires_grad_(False)
    batch, parameters = Batch.from_cohort(cohort), model.working_parameters()
    exact = ExactEngine(model, batch).information(parameters)
    engine = general.ObjectiveEngine(model, batch)
    engine.level = general.FINEST
    found = engine.information(parameters)
    for part in ("log_likelihood", "gradient", "matrix", "jump_slope"):
        np.testing.assert_allclose(getattr(found, part), getattr(exact, part), atol=0.02, rtol=1e-4)


@pytest.mark.parametrize("smoothing", [0, "auto"])
def test_with_the_accelerator_off_the_papers_fit_is_the_same(pbc, smoothing, monkeypatch):
    exact = cohorts.fitted("pbc3", smoothing=smoothing)
    monkeypatch.setenv("TORCHFJM_ACCELERATOR", "0")
    fit = torchfjm.fit(pbc, **cohorts.reference("pbc3")["model"] | {"smoothing": smoothing})
    assert fit.converged
    assert fit.record.integration_error is not None
    # The smoothing is settled from wherever a rough climb ends, and the two climb differently.
    slack = 1e-3 if smoothing == 0 else 0.05
    assert fit.log_likelihood == pytest.approx(exact.log_likelihood, abs=10 * slack)
    assert fit.df == pytest.approx(exact.df, abs=10 * slack)
    for ours, theirs in (
        (fit.coefficients, exact.coefficients),
        (fit.parameters, exact.parameters),
    ):
        assert ((ours.estimate - theirs.estimate).abs() <= 2 * slack * theirs.std_error).all()
        np.testing.assert_allclose(ours.std_error, theirs.std_error, rtol=slack)
    history = cohorts.frame("pbc3").query("id in (2, 7)")
    forecasts = [x.predict_survival(history, 3, [5, 9]) for x in (fit, exact)]
    np.testing.assert_allclose(*(x.survival for x in forecasts), atol=slack / 5)
    np.testing.assert_allclose(*(x[["lower", "upper"]] for x in forecasts), atol=0.03)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("strata", {"association": "value", "baseline": "weibull"}),
        ("causes", {"kind": "linear"}),
        ("entry", {"association": "average", "baseline": "breslow"}),
        ("mean covariates", {"association": ["value", "slope"], "shared_rank": 1}),
    ],
)
def test_the_gradient_is_autograds_and_the_information_is_its_derivative(name, options):
    cohort, more = cohorts.extended(name, 30)
    model = cohorts.rough_model(cohort, n_basis=4, specific_rank=1, **more | options)
    engine = general.ObjectiveEngine(model.requires_grad_(False), Batch.from_cohort(cohort))
    engine.level, like = 2, model.working_parameters()
    vector = like.replace(weight=like.weight / 3).to_vector()

    def total(vector):
        objective = Objective(model, like.from_vector(vector))
        return objective(engine._chunk(2, 0), objective.rule(2)).log_likelihood.sum()

    def gradient(vector):
        at = like.from_vector(vector)
        return engine.gradient(at, engine.e_step(at).statistics)

    np.testing.assert_allclose(gradient(vector), derivatives.gradient(total, vector), atol=1e-3)
    found = engine.information(like.from_vector(vector))
    step = torch.randn(len(found.matrix), generator=torch.Generator().manual_seed(0)).double()
    along = 1e-5 * torch.cat([step, found.jump_slope @ step])
    change = (gradient(vector + along) - gradient(vector - along)) / 2e-5
    expected = torch.nn.functional.pad(-found.matrix @ step, (0, len(like.log_jumps)))
    np.testing.assert_allclose(change, expected, atol=0.05, rtol=1e-4)


LINES = {"kind": "linear", "association": "value"}


@pytest.fixture(scope="module")
def plain():
    return cohorts.fitted_with(**LINES)


def test_resuming_gives_the_unbroken_result(pbc, plain, tmp_path):
    for stop in (2, 9, plain.iterations - 1):
        trainer = {"callbacks": [InterruptAt(stop)]}
        with pytest.raises(KeyboardInterrupt):
            torchfjm.fit(pbc, **LINES, output=tmp_path, resume=True, trainer=trainer)
    with torch.device("meta"):  # which shows up any tensor made on the default device
        fitting = torchfjm.api.fitting.Fitting(
            pbc, *torchfjm.options.split_options(LINES), {"accelerator": "cpu"}, tmp_path, tmp_path
        )
        resumed = fitting.run()
    assert resumed.history.equals(plain.history)
    assert resumed.coefficients.equals(plain.coefficients)


def test_a_rule_that_is_too_coarse_is_replaced_by_a_finer_one(pbc, plain, monkeypatch):
    monkeypatch.setattr(
        "torchfjm.nn.integrate.adaptive.ORDERS", ((2, 2), (7, 5), (11, 7), (17, 11))
    )
    refined = torchfjm.fit(pbc, **LINES)
    monkeypatch.setattr(optimisers, "NEGLIGIBLE_GAIN", np.inf)
    coarse = torchfjm.fit(pbc, **LINES)
    errors = [
        (x.parameters.std_error / plain.parameters.std_error - 1).abs().max()
        for x in (refined, coarse)
    ]
    assert errors[0] < 0.01 < errors[1]


def test_rows_that_are_made_again_at_each_pass_give_the_same_fit(pbc, plain, monkeypatch):
    monkeypatch.setattr(general, "MOST_HELD", 0)
    assert torchfjm.fit(pbc, **LINES).coefficients.equals(plain.coefficients)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("all", {}),
        ("entry", {"association": "value", "serial": True}),
        ("causes", {"association": "value", "families": "student"}),
    ],
)
def test_a_whole_weight_is_that_many_copies_of_a_subject(name, options):
    cohort, more = cohorts.extended(name, 30)
    if "families" in options:
        options = options | {"families": {cohort.schema.outcomes[0]: "student"}}
    model = cohorts.rough_model(cohort, n_basis=4, specific_rank=1, **more | options)
    model.requires_grad_(False)
    weights = np.arange(30) % 3 + 1
    weighted = Batch.from_cohort(cohort)._replace(weights=torch.tensor(weights))
    copies = Batch.from_cohort(cohort.subset(np.repeat(np.arange(30), weights)))
    engines = [general.ObjectiveEngine(model, batch) for batch in (weighted, copies)]
    for engine in engines:
        engine._twins, engine._held = None, {}  # so that the copies share their sampled points
    ours, theirs = (engine.information(model.working_parameters()) for engine in engines)
    for part in ("log_likelihood", "gradient", "matrix", "jump_slope"):
        np.testing.assert_allclose(getattr(ours, part), getattr(theirs, part), 1e-5, 1e-4)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("all", {"association": {"adas13": "value"}, "baseline": "breslow"}),
        ("mean covariates", {"association": ["value", "slope"], "baseline": "spline"}),
        ("recurrences", {"kind": "mfmm", "association": {"y1": "value"}}),
    ],
)
def test_the_information_for_many_outcomes_is_that_for_few(name, options, monkeypatch):
    simulation = torchfjm.simulate.extended(name, 30) if name == "recurrences" else None
    cohort, more = (
        (simulation.cohort(), simulation.model_options)
        if simulation
        else cohorts.extended(name, 30)
    )
    model = cohorts.rough_model(cohort, n_basis=4, specific_rank=2, **more | options)
    engine = general.ObjectiveEngine(model.requires_grad_(False), Batch.from_cohort(cohort))
    few = engine.information(model.working_parameters())
    monkeypatch.setattr(general.derivatives, "MANY_OUTCOMES", 2)
    assert engine._pass(model.working_parameters(), 2)[1].low_rank
    many = engine.information(model.working_parameters())
    for part in ("matrix", "jump_slope"):
        np.testing.assert_allclose(getattr(many, part), getattr(few, part), atol=1e-7, rtol=1e-7)
