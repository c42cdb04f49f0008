"""Calibration and net benefit, against other libraries on the same forecasts."""

import numpy as np
import pytest
import statsmodels.api as sm
from sksurv.nonparametric import (
    CensoringDistributionEstimator,
    cumulative_incidence_competing_risks,
)
from sksurv.util import Surv

import torchfjm
from torchfjm import InputError
from torchfjm.metrics.inputs import as_forecasts
from torchfjm.metrics.usefulness import calibration_curve, calibration_measures, net_benefit

QUICK = {"method": "two_step", "n_basis": 4, "specific_rank": 0, "folds": 2, "resamples": 30}


def forecasts(n_subjects=600, competing=0.05):
    """The true risks by time 5, with a competing cause and censoring."""
    random = np.random.default_rng(0)
    rate = 0.08 * np.exp(random.normal(size=n_subjects))
    times = random.exponential(size=(3, n_subjects)) / np.array(
        [0 * rate + 0.1, rate, 0 * rate + competing + 1e-12]
    )
    risk = rate / (rate + competing) * -np.expm1(-5 * (rate + competing))
    return as_forecasts(times.min(0), times.argmin(0), risk, 0, 5)


def test_the_measures_are_those_of_scikit_survival_and_statsmodels():
    duration, event, risk, *_ = given = forecasts()
    times, incidences = cumulative_incidence_competing_risks(event, duration)
    censoring = CensoringDistributionEstimator().fit(Surv.from_arrays(event > 0, duration))
    weights = ((event > 0) | (duration > 5)) / censoring.predict_proba(duration.clip(max=5))
    is_case, logit = (event == 1) & (duration <= 5), np.log(risk / (1 - risk))
    how = {"family": sm.families.Binomial(), "var_weights": weights}
    slope = sm.GLM(is_case, sm.add_constant(logit), **how).fit().params[1]
    intercept = sm.GLM(is_case, logit**0, offset=logit, **how).fit().params[0]
    expected = [incidences[1, times <= 5][-1] / risk.mean(), slope, intercept]
    np.testing.assert_allclose(calibration_measures(given, 1, 0.95)[:, 0], expected, rtol=1e-6)


def test_the_net_benefit_is_that_of_dcurves():
    """Its version 1.1 gave these, at the thresholds 0.1, 0.3 and 0.6."""
    found = net_benefit(forecasts(competing=0), 1, 0.95)[[9, 29, 59], 0]
    np.testing.assert_allclose(found, [0.2967484, 0.1637829, 0.0467253], atol=1e-6)


def test_true_risks_are_calibrated_and_have_the_net_benefit_that_they_promise():
    given = forecasts(40_000)
    _, lower, upper = calibration_measures(given, 1, 0.99).T
    assert ((lower < [1, 1, 0]) & (upper > [1, 1, 0])).all()
    predicted, observed, *_ = calibration_curve(given, 1, 0.95).T
    np.testing.assert_allclose(observed, predicted, atol=0.02)
    risk, (_, lower, upper) = given.risk, net_benefit(given, 1, 0.99)[29]
    assert lower < np.mean((risk >= 0.3) * (risk - (1 - risk) * 3 / 7)) < upper < lower + 0.03
    logit = 2 * np.log(risk / (1 - risk))
    extreme = given._replace(risk=1 / (1 + np.exp(-logit)))
    assert calibration_measures(extreme, 1, 0.95)[1, 0] == pytest.approx(0.5, abs=0.03)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_repeats_are_averaged_and_two_models_are_paired_on_the_same_folds(pbc):
    windows = [2, 4], [3]
    both = torchfjm.evaluate(
        pbc, *windows, repeats=2, against={"small": {"shared_rank": 1}}, **QUICK
    )
    once = [torchfjm.evaluate(pbc, *windows, seed=x, **QUICK) for x in (0, 1)]
    ours = both.table[both.table.model == "two-step MFMM"]
    expected = sum(
        x.table.query("model == 'two-step MFMM'")[["auc", "calibration_slope"]] for x in once
    )
    np.testing.assert_allclose(ours[["auc", "calibration_slope"]], expected / 2)
    mean = both.averages.set_index("model")
    assert mean.auc.iloc[0] == pytest.approx(ours.auc.mean())
    assert mean.auc_difference["small"] == pytest.approx(mean.auc["small"] - mean.auc.iloc[0])
    widths = [
        mean[f"{x}_upper"]["small"] - mean[f"{x}_lower"]["small"] for x in ("auc_difference", "auc")
    ]
    assert 0 < widths[0] < widths[1] / 2
    assert both.net_benefit.groupby(["model", "landmark"]).threshold.agg(
        ["min", "max", "size"]
    ).drop_duplicates().to_numpy().tolist() == [[0.01, 0.99, 99]]
    same = torchfjm.compare_forecasts({"a": once[0], "b": once[0]}).averages.iloc[1]
    assert same.brier_difference_lower == same.brier_difference_upper == 0
    with pytest.raises(InputError, match="same landmarks, horizons, folds"):
        torchfjm.compare_forecasts({"a": once[0], "b": once[1]})
