"""The hazards' formulas, priors, weights, and tests of nested formulas."""

import numpy as np
import pytest
import torch
from scipy import integrate

import torchfjm
from tests.formulas.cohorts import DEATH, VISITS, cohort, lines
from torchfjm import metrics
from torchfjm.nn.likelihood.density import Density
from torchfjm.nn.likelihood.layout import rows_at

pytestmark = pytest.mark.usefixtures("few_draws")
ARM = "year + year:drug + (1 + year | id)"


@pytest.fixture(scope="module")
def trial():
    return cohort(covariates=["drug"], **DEATH)


@pytest.fixture(scope="module")
def by_arm(trial):
    return lines(trial, ARM, hazard="drug * value(log_bili)", baseline="weibull")


def test_an_interaction_matches_jm(by_arm):
    """JM 1.5-2, by weibull-PH-aGH with 9 nodes."""
    assert by_arm.log_likelihood == pytest.approx(-1919.093, abs=0.05)
    assert by_arm.coefficients.index.tolist() == ["drug", "value(log_bili)", "drug:value(log_bili)"]
    expected = [[0.2023, 0.4208], [1.281, 0.1345], [-0.0793, 0.1879]]
    np.testing.assert_allclose(by_arm.coefficients.iloc[:, :2], expected, atol=0.002)
    np.testing.assert_allclose(by_arm.fixed_effects.iloc[-1, :2], [0.00439, 0.02448], atol=2e-4)


def test_an_interacting_effect_has_a_curve_for_each_arm(by_arm):
    table = by_arm.marker_effect("log_bili", 2, 1e-4).query("level == '1'")
    other = by_arm.marker_effect("log_bili", 2, 1e-4).query("level == '0'")
    drug, _, product = by_arm.coefficients.estimate
    ratios = table.risk.to_numpy() / other.risk.to_numpy()
    np.testing.assert_allclose(np.log(ratios), drug + product * table.value, atol=1e-3)
    legend = torchfjm.plots.marker_effect(by_arm).get_legend()
    assert [x.get_text() for x in (legend.get_title(), *legend.get_texts())] == ["drug", "0", "1"]


def test_nested_formulas_are_tested_and_others_get_a_reason(trial, by_arm):
    keys = lines(trial, association="value", baseline="weibull")
    same = lines(trial, "year + (year | id)", hazard="value(log_bili) + drug", baseline="weibull")
    assert type(same.model.mfmm) is type(keys.model.mfmm)
    np.testing.assert_allclose(same.coefficients, keys.coefficients, rtol=1e-3)
    flat = lines(trial, "year + (1 | id)", association="value", baseline="weibull")
    table = torchfjm.compare({"by arm": by_arm, "keys": keys, "flat": flat})
    assert table.loc["by arm", ["tested_against", "lr_df", "no_test"]].tolist() == ["keys", 2, ""]
    assert table.no_test["keys"] == "see the row of by arm"
    assert "against keys, the random terms" in table.no_test["flat"]


def test_a_product_of_markers_converges_with_a_close_likelihood():
    subjects = cohort(["log_bili", "albumin"], visits=VISITS[VISITS.id <= 100], **DEATH)
    fit = lines(subjects, hazard="value(log_bili) * value(albumin)", baseline="weibull")
    assert fit.converged
    assert fit.record.sampling_error < 0.1


def test_each_term_is_what_its_definition_says():
    terms = {
        "value(log_bili, lag=1)": lambda m, t: m(t - 1),
        "slope(log_bili)": lambda m, t: (m(t + 1e-6) - m(t - 1e-6)) / 2e-6,
        "average(log_bili, window=2)": lambda m, t: area(m, t - 2, t) / 2,
        "age:average(log_bili, decay=0.5)": lambda m, t: (
            age * area(lambda s: m(s) * np.exp(s / 2), 0, t) / area(lambda s: np.exp(s / 2), 0, t)
        ),
        "abs(value(log_bili) - 1)": lambda m, t: abs(m(t) - 1),
        "I(value(log_bili)^2 / age)": lambda m, t: m(t) ** 2 / age,
        "year:dose": lambda m, t: t * dose(t),
    }
    subjects = cohort(covariates=["age", "dose"], time_varying=["dose"], **DEATH)
    formulas = {"log_bili": "year + I(year^2) + dose + (1 | id)"}
    model = torchfjm.training.build_model(
        subjects, kind="linear", formulas=formulas, hazard=" + ".join(terms)
    )
    model.mfmm.mean_coefficients.data[:] = torch.tensor([0.3, 0.5, -0.4, 0.7])
    seen, batch = VISITS[VISITS.id == 2], torchfjm.nn.Batch.from_cohort(subjects.subset([1]))
    age, parameters = seen.age.iloc[0], model.working_parameters()
    forms, constant, *_ = torchfjm.formulas.fixed_effects.fixed_effects(model.mfmm)
    beta = (forms @ parameters["mean"].flatten() + constant).detach().numpy()

    def dose(t):
        return seen.dose[seen.year < t].iloc[-1]

    def curve(t):
        return beta @ [1, t, t**2, dose(t)]

    def area(function, start, end):
        return integrate.quad(function, start, end, points=seen.year.clip(start, end))[0]

    times, effects = np.array([3.0, 6.5]), torch.tensor([[[1.0], [0.0]]], dtype=torch.float64)
    rows = rows_at(model, batch, torch.tensor(times))
    for name, definition in terms.items():
        at = model.terms.n_known + model.association.labels.index(name)
        weight = model.feature_units(parameters).diag()[at, None]
        density = Density(model, parameters.replace(weight=weight))
        found = density.log_hazards(rows, torch.zeros(1, 1), effects, effects[:, :1], False)
        expected = np.diff([definition(curve, t) for t in times])
        np.testing.assert_allclose(found.detach().flatten().diff(), expected, rtol=1e-5)


def test_each_cause_has_its_own_formula_and_an_offset_has_the_coefficient_one():
    subjects = cohort(
        covariates=["age"], duration="followup", event="ending", causes=["death", "transplant"]
    )
    plain, shifted = (
        lines(
            subjects,
            "year + (1 | id)",
            hazard={"death": f"age {x}", "transplant": "scores()"},
            baseline="weibull",
        )
        for x in ("", "+ offset(age / 50)")
    )
    assert plain.coefficients.index.tolist() == ["death:age", "transplant:shared_1"]
    moved = plain.coefficients.estimate - shifted.coefficients.estimate
    np.testing.assert_allclose(moved, [0.02, 0], atol=1e-4)


def test_a_named_prior_gives_the_normal_posterior(trial, by_arm):
    for name, table, row in (
        ("drug", "coefficients", 0),
        ("log_bili~drug:year", "fixed_effects", 2),
    ):
        estimate, error = getattr(by_arm, table).iloc[row, :2]
        priors = {name: [estimate + error, error]}
        fit = lines(trial, ARM, hazard="drug * value(log_bili)", baseline="weibull", priors=priors)
        expected = [estimate + error / 2, error / 2**0.5]
        np.testing.assert_allclose(getattr(fit, table).iloc[row, :2], expected, atol=0.02 * error)
        assert fit.df == pytest.approx(by_arm.df - 0.5, abs=0.03)


def test_shrinkage_removes_noise_and_keeps_signal_under_both_engines(monkeypatch):
    noise = np.random.default_rng(1).normal(size=(2, len(VISITS)))
    visits = VISITS.assign(noise=noise[0] + noise[1, VISITS.id])
    subjects = cohort(["log_bili", "noise"], visits=visits, **DEATH)
    options = {"kind": "linear", "association": "value", "baseline": "weibull"}
    plain, shrunk = (
        torchfjm.fit(subjects, **options, shrinkage=x).coefficients for x in (0, "auto")
    )
    signal, rest = shrunk.estimate / plain.estimate
    assert signal > 0.98
    assert rest == pytest.approx(
        max(0, 1 - (plain.std_error / plain.estimate).iloc[1] ** 2), abs=0.05
    )
    assert (shrunk.std_error > 0.8 * plain.std_error).all()

    few, small = (
        cohort(visits=VISITS[VISITS.id <= 100], **DEATH),
        {"n_basis": 4, "specific_rank": 0, "smoothing": 0, "shrinkage": 20},
    )
    quick = torchfjm.fit(few, **small)
    monkeypatch.setenv("TORCHFJM_ACCELERATOR", "0")
    np.testing.assert_allclose(
        torchfjm.fit(few, **small).coefficients.iloc[:, :2],
        quick.coefficients.iloc[:, :2],
        rtol=0.005,
    )


def test_weights_give_coxphs_robust_errors_and_weighted_scores():
    subjects = cohort(covariates=["age", "sex"], weights="weight", **DEATH)
    fit = lines(subjects, "year + (1 | id)", hazard="age + sex")
    expected = [[0.037928, 0.00875064], [0.629384, 0.20677745]]
    np.testing.assert_allclose(fit.coefficients.iloc[:, :2], expected, rtol=1e-4)

    plain = cohort(covariates=["age", "sex"], **DEATH)
    copies = plain.subset(np.repeat(np.arange(312), 1 + plain.ids % 3))
    ours, theirs = (
        torchfjm.evaluate(x, [2], [3], test=x, model=fit, resamples=0) for x in (subjects, copies)
    )
    for part, columns in (("table", ["auc", "brier", "concordance"]), ("markers", ["error"])):
        np.testing.assert_allclose(*(getattr(x, part)[columns] for x in (ours, theirs)), rtol=1e-6)


@pytest.mark.parametrize("size", [30, 900])
def test_a_whole_weight_in_a_metric_is_that_many_copies(size):
    rng = np.random.default_rng(size)
    entry, weights = rng.integers(3, size=size), rng.integers(1, 4, size)
    data = np.array(
        [
            entry + rng.integers(1, 9, size),
            rng.integers(3, size=size),
            rng.random(size).round(1),
            entry,
        ]
    )
    for measure in (
        lambda x, **w: metrics.concordance(*x, **w),
        lambda x, **w: metrics.incidence(*x[:2], [4, 7], 1, x[3], **w).estimate,
        lambda x, **w: metrics.calibration(*x[:3], 1, 4, groups=1, **w)[1:3],
    ):
        np.testing.assert_allclose(measure(data, weights=weights), measure(data.repeat(weights, 1)))
