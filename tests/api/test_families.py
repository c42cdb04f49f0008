"""Markers that are not plain Gaussian, from the user's side."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch

import torchfjm
from tests import cohorts
from tests.cohorts import families
from tests.interrupt import InterruptAt
from torchfjm import plots
from torchfjm.cli import main

VISITS = families.pbc()
COLUMNS = {"id": "id", "time": "year", "duration": "followup", "event": "death"}
ALONE = {"kind": "linear", "association": "none", "baseline": "weibull"}
WEIBULL = -511.8436
"""The log likelihood of the survival data alone, by R's survreg."""


def cohort_of(outcomes, visits=VISITS, **keys):
    return torchfjm.Cohort.from_frame(visits, outcomes=outcomes, **COLUMNS | keys)


# GLMMadaptive's mixed_model with 21 nodes: the log likelihood, the intercept and the slope with
# their standard errors, and the two variances.
GLMM = {
    "bernoulli": ("hepato", -986.925, [0.1240, 0.1113], [0.2423, 0.06567], [12.17, 0.3771]),
    "poisson": ("bili_count", -3712.880, [0.5577, 0.1650], [0.06729, 0.01454], [1.132, 0.02994]),
    "negative_binomial": (
        "ast_count",
        -6758.644,
        [3.1432, -0.00107],
        [0.02629, 0.005408],
        [0.1801, 0.003257],
    ),
}


@pytest.mark.parametrize("family", GLMM)
def test_a_line_with_no_association_matches_glmmadaptive(family):
    name, log_likelihood, means, errors, variances = GLMM[family]
    fit = torchfjm.fit(cohort_of([name]), **ALONE, families={name: family})
    assert (fit.converged, fit.warnings) == (True, [])
    assert fit.log_likelihood - WEIBULL == pytest.approx(log_likelihood, abs=0.1)
    table = fit.parameters.droplevel("name")
    expected = [*means, *variances, *[np.exp(-3.2417)] * (family == "negative_binomial")]
    rows = table[: len(expected)]
    assert (abs(rows.estimate - expected) < 0.1 * rows.std_error).all()
    np.testing.assert_allclose(table.std_error[:2], errors, rtol=0.03)


def test_an_ordinal_line_matches_the_maximum_on_a_fine_grid():
    """With 67 by 67 points. GLMMadaptive's 17 nodes are too few for so large a variance."""
    fit = torchfjm.fit(cohort_of(["edema"]), **ALONE, families={"edema": "ordinal"})
    assert fit.log_likelihood - WEIBULL == pytest.approx(-1047.225, abs=0.05)
    rows, expected = fit.parameters[:5], [-3.8911, 0.6187, 21.800, 0.9258, 3.7185]
    assert (abs(rows.estimate - expected) < 0.1 * rows.std_error).all()
    np.testing.assert_allclose(rows.std_error, [0.4408, 0.1019, 4.462, 0.2729, 0.2234], rtol=0.03)


def test_a_random_intercept_matches_clmm_of_the_r_package_ordinal():
    """With 25 nodes. It integrates exactly only over a single random effect."""
    flat = {"n_basis": 1, "shared_rank": 1, "specific_rank": 0, "smoothing": 0, "kind": "mfmm"}
    cohort = cohort_of(["stage"], covariates=["drug"])
    fit = torchfjm.fit(
        cohort, **ALONE | flat, families={"stage": "ordinal"}, mean_covariates="drug"
    )
    assert fit.log_likelihood - WEIBULL == pytest.approx(-1722.352, abs=0.1)
    table = fit.parameters
    np.testing.assert_allclose(table.estimate["thresholds"], [2.5872, 5.3204], atol=0.01)
    np.testing.assert_allclose(table.loc["mean_effects"].iloc[0, :2], [-0.3694, 0.3403], atol=0.01)
    assert table.estimate["shared_eigenvalues"].item() == pytest.approx(2.6843**2, abs=0.05)


def test_serial_noise_matches_nlme():
    """lme by maximum likelihood, with corExp and a nugget, on a simulated cohort and on PBC."""
    simulation = torchfjm.simulate.extended("serial", 100)
    cohort = cohort_of(["y1"], simulation.visits, event="event")
    fit = torchfjm.fit(cohort, **ALONE, serial=True)
    assert fit.log_likelihood == pytest.approx(-3545.451 - 159.819, abs=0.005)
    expected = [0.22888, 0.16785, 3.6058, 0.080983, 0.93354, 1 - 0.20176, 0.69785]
    np.testing.assert_allclose(fit.parameters.estimate[:7], expected, rtol=2e-3)
    np.testing.assert_allclose(fit.parameters.std_error[:2], [0.20064, 0.0340], rtol=0.03)
    # Here the intercept and the slope have a correlation of 1, and lme stops at 0.92.
    fit = torchfjm.fit(cohort_of(["log_bili"]), **ALONE, serial=True)
    assert 0 < fit.log_likelihood - WEIBULL + 1443.046 < 0.2


PAPER = {"smoothing": 0, "domain": (0, 14.30527), "association": "value", "baseline": "weibull"}
THREE = ["log_bili", "albumin", "log_protime"]


@pytest.mark.parametrize(
    ("outcomes", "options", "floor"),
    [
        (THREE, {"n_basis": 5, "families": dict.fromkeys(THREE, "student")}, 256),
        (
            ["log_bili", "hepato", "edema"],
            {
                "n_basis": 4,
                "specific_rank": 1,
                "families": {"hepato": "bernoulli", "edema": "ordinal"},
            },
            -3748.5,
        ),
    ],
)
def test_the_default_start_reaches_the_best_of_independent_fits(outcomes, options, floor):
    fit = torchfjm.fit(cohort_of(outcomes, covariates=["age", "sex", "drug"]), **PAPER | options)
    assert fit.converged
    assert floor < fit.log_likelihood < floor + 3
    assert 0 < fit.to_dict()["sampling_error"] < 0.3


MIXED = VISITS.query("id <= 120").assign(
    swelling=lambda x: x.edema.map({0: "none", 0.5: "mild", 1: "severe"}),
    bili=lambda x: x.bili.clip(0.6),
)
KEYS = {
    "levels": {"swelling": ["none", "mild", "severe"]},
    "bounds": {"bili": [0.6, None]},
    "transforms": {"bili": "log"},
    "covariates": ["age"],
}
OUTCOMES = ["bili", "swelling", "albumin"]
OPTIONS = {
    **{"n_basis": 4, "smoothing": 10, "shared_rank": 1, "specific_rank": 1, "association": "value"},
    **{"families": {"swelling": "ordinal"}, "serial": True, "baseline": "weibull"},
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mixed")
    with pytest.MonkeyPatch.context() as patch:  # for the report, whose bands are not read
        patch.setattr("torchfjm.results.uncertainty.PARAMETER_DRAWS", 6)
        return torchfjm.fit(cohort_of(OUTCOMES, MIXED, **KEYS), **OPTIONS, output=folder), folder


@pytest.mark.usefixtures("few_draws")
def test_a_mixed_model_is_saved_whole_and_forecasts_in_each_markers_terms(run, tmp_path):
    fit, folder = run
    assert (fit.converged, cohorts.other_warnings(fit)) == (True, [])
    assert torchfjm.load(folder).to_dict() == fit.to_dict()
    assert "none < mild < severe" in fit.summary()
    assert fit.to_dict()["n_censored"] == {"bili": (MIXED.bili == 0.6).sum()}
    page = (folder / "report.html").read_text()
    assert [name for name in OUTCOMES if f'alt="mean/{name}"' not in page] == []

    MIXED.query("id in (7, 19)").to_csv(tmp_path / "new.csv", index=False)
    flags = ["--landmark", "2", "--times", "4", "--original-units", "--output", str(tmp_path)]
    assert main(["predict", str(folder), str(tmp_path / "new.csv"), *flags]) == 0
    levels, markers = (pd.read_csv(tmp_path / f"{x}.csv") for x in ("levels", "outcomes"))
    assert levels.level.tolist() == ["none", "mild", "severe"] * 2
    np.testing.assert_allclose(levels.groupby("id").probability.sum(), 1, rtol=1e-5)
    bili = markers[markers.outcome == "bili"]
    np.testing.assert_allclose(bili.new_lower, 0.6, rtol=1e-5)
    assert bili.estimate.between(0.6, bili.new_upper).all()


def test_its_quantile_residuals_are_near_normal_and_its_levels_are_drawn(run):
    fit, cohort = run[0], cohort_of(OUTCOMES, MIXED, **KEYS)
    moments = fit.residuals(cohort).groupby("outcome").standardised.agg(["mean", "std"])
    np.testing.assert_allclose(moments, [[0, 0.92]] * 3, atol=0.12)
    ax = matplotlib.figure.Figure().subplots()
    plots.level_forecast(fit, cohort, id=7, landmark=2, ax=ax)
    assert [x.get_text() for x in ax.get_legend().get_texts()] == ["none", "mild", "severe"]


def test_units_the_order_of_rows_the_seed_and_a_stop_change_nothing(tmp_path):
    visits, options = MIXED.query("id <= 80"), ALONE | {"association": "value"}
    options |= {"families": {"albumin": "student"}}
    base = torchfjm.fit(cohort_of(["albumin"], visits), **options)
    other = visits.sample(frac=1, random_state=0).eval("id = 999 - id\nalbumin = 10 * albumin")
    other = cohort_of(["albumin"], other.eval("year = 12 * year\nfollowup = 12 * followup"))
    with pytest.raises(KeyboardInterrupt):
        torchfjm.fit(
            other, **options, seed=5, output=tmp_path, trainer={"callbacks": [InterruptAt(4)]}
        )
    with torch.inference_mode():
        fit = torchfjm.fit(other, **options, seed=5, output=tmp_path, resume=True, report=False)
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(
        10 * fit.coefficients[columns], base.coefficients[columns], rtol=1e-6
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"families": {"y": "student"}}, "tails no heavier than a normal's"),
        ({"families": {"y": "negative_binomial"}}, "no more than a Poisson count"),
        ({"serial": True}, "no serial correlation"),
        ({}, "only two values, but is fitted as Gaussian"),
    ],
)
def test_a_family_that_the_data_do_not_need_or_do_need_is_a_warning(options, message):
    visits, rng = MIXED.copy(), np.random.default_rng(0)
    steps = np.arange(len(visits)) % 2
    level = rng.integers(0, 5, 121)[visits.id] * bool(options)
    visits["y"] = level + steps + rng.integers(0, 2, len(visits)) * bool(options)
    with pytest.warns(torchfjm.FitWarning) as caught:
        fit = torchfjm.fit(cohort_of(["y"], visits), **ALONE, **options)
    assert message in " ".join(str(x.message) for x in caught)
    assert fit.converged


@pytest.mark.parametrize(
    ("keys", "options", "message"),
    [
        (
            {},
            {"families": {"stage": "bernoulli"}},
            "Subject 1 has stage 4 at year 0, but each bern",
        ),
        ({}, {"families": {"bili": "poisson"}}, "bili 14.5 at year 0.*whole number"),
        ({"levels": {"stage": [1, 2, 3, 4]}}, {"families": {"stage": "poisson"}}, "is a count"),
        ({}, {"families": {"stag": "ordinal"}}, "Did you mean 'stage'"),
        ({"levels": {"stage": [1, 2, 3, 4]}}, {}, "families: {stage: ordinal}"),
        ({"bounds": {"stage": [1, 4]}}, {"families": {"stage": "ordinal"}}, "only gaussian and st"),
        ({"transforms": {"stage": "log"}}, {"families": {"stage": "poisson"}}, "link of its own"),
        ({}, {"families": {"bili": "student"}, "serial": "bili"}, "serial is for Gaussian"),
        ({}, {"families": {"bili": "student"}, "method": "two_step"}, "not work with model.famil"),
        ({}, {"families": {"bili": "student"}, "n_basis": 12, "specific_rank": 12}, "up to 24"),
    ],
)
def test_what_a_family_cannot_have_is_refused(keys, options, message):
    with pytest.raises(torchfjm.InputError, match=message):
        torchfjm.fit(cohort_of(["bili", "stage"], **keys), **options)


def test_a_forecast_refuses_a_value_that_the_model_cannot_read_unless_it_comes_later(run):
    history = MIXED.query("id == 7").astype({"albumin": object})
    history.loc[history.year > 2, "albumin"] = "<2"
    with pytest.warns(torchfjm.DataWarning, match="albumin has < or >"):
        assert len(run[0].predict_survival(history, 2, [5], intervals=False)) == 1
    with (
        pytest.warns(torchfjm.DataWarning),
        pytest.raises(torchfjm.InputError, match="no training"),
    ):
        run[0].predict_survival(history, 4, [5])


def test_yes_is_the_level_modelled_however_a_file_numbers_it(tmp_path):
    visits = MIXED[["id", "year", "followup", "death"]].assign(y=2 - MIXED.hepato)
    visits.to_stata(tmp_path / "v.dta", value_labels={"y": {1: "Yes", 2: "No"}})
    cohort = torchfjm.Cohort.from_file(tmp_path / "v.dta", outcomes=["y"], **COLUMNS)
    fit = torchfjm.fit(cohort, **ALONE | {"association": "value"}, families={"y": "bernoulli"})
    assert "No < Yes" in fit.summary()
    assert fit.coefficients.hazard_ratio_lower.item() > 1


@pytest.mark.filterwarnings("ignore::torchfjm.FitWarning")
def test_a_probability_is_not_compared_with_a_density(run):
    cohort = cohort_of(OUTCOMES, MIXED, **KEYS | {"bounds": {}})
    gaussian = {"families": {"swelling": "gaussian"}, "serial": False, "max_iterations": 1}
    plain = torchfjm.fit(cohort, **OPTIONS | gaussian)
    with pytest.raises(torchfjm.InputError, match="probability, and any other a density"):
        torchfjm.compare({"own": run[0], "plain": plain})


@pytest.mark.parametrize(("feature", "seed"), [("bounds", 4), ("bernoulli", 2053)])
def test_the_truth_is_recovered_even_with_two_eigenvalues_alike(feature, seed):
    simulation = torchfjm.simulate.extended(feature, 300, seed=seed)
    fit = torchfjm.fit(simulation.cohort(), domain=(0, 10), **simulation.model_options)
    assert (fit.converged, fit.warnings) == (True, [])
    errors = fit.coefficients.estimate - pd.Series(simulation.truth.coefficients)
    assert (errors.abs() < 3 * fit.coefficients.std_error).all()
