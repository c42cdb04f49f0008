import math

import numpy as np
import pytest
from statsmodels.duration.hazard_regression import PHReg

import torchfjm
from tests import cohorts

NAMES = ["pbc3", "dementia_sim"]


@pytest.mark.parametrize("name", NAMES)
def test_estimates_and_standard_errors_match_the_reference(name):
    found, expected = cohorts.fitted(name).to_dict(), cohorts.reference(name)["expected"]
    assert found["converged"]
    assert found["warnings"] == []
    assert found["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=0.01)
    for key in ("scale", "noise_variance", "shared_eigenvalues", "specific_eigenvalues"):
        assert found[key] == pytest.approx(expected[key], rel=0.005)
    assert list(found["coefficients"]) == list(expected["coefficients"])
    for term, row in expected["coefficients"].items():
        ours = found["coefficients"][term]
        # A second eigenfunction's sign is a convention, and it flips all of its terms together.
        lead = "shared_2" if term == "shared_2" else f"{next(iter(found['scale']))}_2"
        agree = found["coefficients"][lead]["estimate"] * expected["coefficients"][lead]["estimate"]
        sign = np.sign(agree) if term.endswith("_2") else 1
        assert sign * ours["estimate"] == pytest.approx(
            row["estimate"], abs=0.02 * row["std_error"]
        )
        assert ours["std_error"] == pytest.approx(row["std_error"], rel=0.02)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("index", range(3))
def test_reduced_models_reach_the_reference_likelihood(name, index):
    reduced = cohorts.reference(name)["reduced"][index]
    fit = cohorts.fitted(name, **reduced["model"])
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(reduced["log_likelihood"], abs=0.01)


@pytest.mark.parametrize(
    ("changes", "df"),
    [
        ({}, 104),
        ({"association": "shared"}, 94),
        ({"association": "specific"}, 102),
        ({"specific_rank": 0}, 77),
        ({"association": "none"}, 92),
    ],
)
def test_degrees_of_freedom_and_criteria_for_the_papers_design(changes, df):
    fit = cohorts.fitted("dementia_sim", **changes)
    assert fit.df == df
    assert fit.aic == pytest.approx(-2 * fit.log_likelihood + 2 * df)
    assert fit.bic == pytest.approx(-2 * fit.log_likelihood + math.log(803) * df)


def test_with_no_association_the_hazard_is_a_plain_cox_model_with_breslow_ties():
    visits = cohorts.frame("pbc3").assign(followup=lambda x: np.ceil(x.followup))
    cohort = torchfjm.Cohort.from_frame(visits, **cohorts.reference("pbc3")["data"])
    ours = torchfjm.fit(cohort, association="none").coefficients
    theirs = PHReg(cohort.duration, cohort.covariates, cohort.event, ties="breslow").fit()
    assert list(ours.index) == ["age", "sex_m", "drug"]
    np.testing.assert_allclose(ours.estimate, theirs.params, rtol=1e-5)
    np.testing.assert_allclose(ours.std_error, theirs.bse, rtol=1e-5)
    np.testing.assert_allclose(ours.p_value, theirs.pvalues, rtol=1e-3)
    np.testing.assert_allclose(
        np.log(ours[["hazard_ratio_lower", "hazard_ratio_upper"]]), theirs.conf_int(), rtol=1e-4
    )


@pytest.mark.parametrize("association", ["full", "none"])
def test_a_cohort_needs_no_covariates(association):
    fit = torchfjm.fit(torchfjm.simulate.case_2(200).cohort(), association=association)
    assert fit.converged
    assert len(fit.coefficients) == (6 if association == "full" else 0)
    assert "Components" in fit.summary()
