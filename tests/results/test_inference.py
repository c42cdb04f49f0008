"""The covariance and what follows from it, other coverages, pooling and the bootstrap."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import torchfjm
from tests import cohorts
from torchfjm import FitWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_with_no_association_the_covariance_tests_and_delta_method_are_a_cox_models(pbc):
    fit = cohorts.fitted_with(association="none")
    cox = sm.PHReg(pbc.duration, pbc.covariates, pbc.event).fit()
    terms, covariance = pbc.schema.terms, cox.cov_params()
    np.testing.assert_allclose(fit.covariance.loc[terms, terms], covariance, rtol=1e-3)
    np.testing.assert_allclose(np.diag(fit.covariance) ** 0.5, fit.estimates().std_error)
    test, two = fit.wald_test(["age", "sex"]).iloc[0], cox.params[:2]
    assert (test.statistic, test.df) == pytest.approx(
        (two @ np.linalg.solve(covariance[:2, :2], two), 2), rel=1e-3
    )
    ratio = fit.delta_method(lambda b: b["sex_m"] / b["age"]).iloc[0]
    slope = np.array([-two[1] / two[0] ** 2, 1 / two[0], 0])
    assert ratio.std_error == pytest.approx((slope @ covariance @ slope) ** 0.5, rel=1e-3)
    for ask in (lambda: fit.wald_test("aeg"), lambda: fit.delta_method(lambda b: b["aeg"])):
        with pytest.raises(InputError, match="Did you mean 'age'"):
            ask()


def test_a_markers_ratio_has_the_test_of_its_whole_contribution():
    fit = cohorts.fitted_with()
    np.testing.assert_allclose(fit.marker_ratios().p_value, fit.marker_tests().p_value, rtol=1e-6)
    text = fit.summary()
    assert text.index("  age ") < text.index("Each marker's effect") < text.index("  shared_1 ")


@pytest.mark.parametrize("options", [{}, {"kind": "linear", "association": "value"}])
def test_every_interval_narrows_with_its_level(pbc, options):
    fit, one = cohorts.fitted_with(**options), pbc.subset([1])
    for ask in (
        lambda **x: np.log(-np.log(fit.predict_survival(one, 2, [3], **x))),
        lambda **x: fit.predict_outcomes(one, 2, [3], **x),
        lambda **x: fit.mean_bands([2], **x),
        lambda **x: fit.marker_effect("albumin", **x),
        lambda **x: fit.estimates(**x).iloc[:3],
    ):
        narrow, wide = (x.upper - x.lower for x in (ask(level=0.8), ask()))
        np.testing.assert_allclose((narrow / wide).mean(), 1.2816 / 1.96, atol=0.09)


def test_pooling_follows_rubins_rules():
    """With W = 0.25 and B = 0.04, T = 0.3033 and ν = 2 (1 + W / (4B / 3))² = 64.7."""
    each = [pd.DataFrame({"estimate": [x], "std_error": [0.5]}) for x in (1.0, 1.2, 1.4)]
    row = torchfjm.pool(each).iloc[0]
    assert (row.estimate, row.std_error**2, row.df) == pytest.approx(
        (1.2, 0.30333, 64.695), rel=1e-4
    )
    assert row.upper == pytest.approx(1.2 + 1.9973 * 0.30333**0.5, rel=1e-4)
    fit = cohorts.fitted_with()
    np.testing.assert_allclose(
        torchfjm.pool([fit, fit]).lower, np.log(fit.coefficients.hazard_ratio_lower)
    )
    with pytest.raises(InputError, match="other terms"):
        torchfjm.pool([fit, cohorts.fitted_with(association="none")])


def test_the_bootstrap_resamples_subjects_and_counts_its_failures(pbc):
    fit = torchfjm.fit(pbc, method="two_step", n_basis=4, shared_rank=1, specific_rank=0)

    def statistic(refit, subjects):
        if subjects.n_events > 150:
            raise InputError("Too many.")
        return {"age": refit.model.covariates.center[0].item(), "events": subjects.n_events}

    with pytest.warns(FitWarning, match=r"of 25 resamples failed\. The first: Too many"):
        table, draws, failures = torchfjm.bootstrap(fit, pbc, statistic, resamples=25, seed=2)
    assert sorted([*draws.index, *failures.index]) == list(range(25))
    assert table.estimate["events"] == 140
    assert draws.age.std() == pytest.approx(pbc.covariates[:, 0].std() / 312**0.5, rel=0.3)
    assert table.lower.isna().all() == (len(failures) > 2.5)
    with pytest.raises(InputError, match="not fitted to this cohort"):
        torchfjm.bootstrap(fit, pbc.subset(np.arange(200)))
