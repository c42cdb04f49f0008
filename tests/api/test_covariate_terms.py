"""Interactions and splines, against a Cox model on terms that are made outside."""

import numpy as np
import pandas as pd
import patsy
import pytest
from statsmodels.duration.hazard_regression import PHReg

import torchfjm
from torchfjm import Cohort, InputError, plots
from torchfjm.data.covariates.future import with_future
from torchfjm.report import render_report

PBC = torchfjm.datasets.load_pbc()
KEYS = {"id": "id", "time": "year", "outcomes": "albumin", "duration": "followup", "event": "death"}
KEYS |= {"covariates": ["age", "sex", "drug"]}
KNOTS = [35, 45, 55, 68]
QUICK = {"n_basis": 4, "smoothing": 0, "shared_rank": 1, "association": "none"}


def test_they_are_fitted_saved_and_applied_to_new_subjects(tmp_path):
    cohort = Cohort.from_frame(PBC, **KEYS, splines={"age": KNOTS}, interactions="drug:sex")
    torchfjm.fit(cohort, **QUICK).save(tmp_path)
    fit = torchfjm.load(tmp_path)

    people = PBC.groupby("id").first()
    spline = "cr(age, knots=[45, 55], lower_bound=35, upper_bound=68)"
    design = patsy.dmatrix(f"drug * sex + {spline}", people, return_type="dataframe")
    cox = PHReg(people.followup, design.iloc[:, 1:-1], people.death).fit()
    at = list(design).index("drug:sex[T.m]") - 1
    np.testing.assert_allclose(
        fit.coefficients.loc["drug*sex_m"].iloc[:2], [cox.params[at], cox.bse[at]], rtol=2e-3
    )
    new = pd.DataFrame({"age": [25, 50, 80, 55], "sex": "f", "drug": 0})
    rows = np.asarray(patsy.build_design_matrices([design.design_info], new)[0])[:, 1:-1]
    contrasts = rows[:-1] - rows[-1]
    effect = fit.covariate_effect("age", new.age[:-1])
    np.testing.assert_allclose(effect.estimate, contrasts @ cox.params, atol=3e-3)
    errors = np.sqrt(np.diag(contrasts @ cox.cov_params() @ contrasts.T))
    np.testing.assert_allclose(effect.upper - effect.estimate, 1.96 * errors, rtol=5e-3)

    history = new.assign(id=range(4), year=0, albumin=3)
    hazard = -np.log(fit.predict_survival(history, 0, [5], intervals=False).survival.to_numpy())
    np.testing.assert_allclose(np.log(hazard[:-1] / hazard[-1]), effect.estimate, atol=1e-6)
    assert plots.covariate_effect(fit).get_ylabel() == "hazard ratio against 55"
    assert "Curved effects" in render_report(fit)

    plain = torchfjm.fit(Cohort.from_frame(PBC, **KEYS), **QUICK)
    assert torchfjm.compare({"plain": plain, "rich": fit}).lr_df["rich"] == 3


def test_compare_tests_only_nested_splines_of_the_same_data():
    def fit(visits=PBC, **keys):
        return torchfjm.fit(Cohort.from_frame(visits, **KEYS, **keys), **QUICK)

    many = fit(splines={"age": [30, *KNOTS, 72]})
    assert not any("separates" in warning for warning in many.warnings)
    table = torchfjm.compare({"many": many, "other": fit(splines={"age": [40, 50, 60]})})
    assert table.p_value.isna().all()
    assert torchfjm.compare({"many": many, "some": fit(splines={"age": KNOTS})}).lr_df["many"] == 2
    with pytest.raises(InputError, match="other units"):
        torchfjm.compare({"g/dl": many, "g/l": fit(PBC.assign(albumin=10 * PBC.albumin))})


def test_an_interaction_follows_a_covariate_that_changes():
    visits = PBC.assign(drug=PBC.drug * (PBC.year > 1), both=lambda x: x.drug * x.age)
    made = Cohort.from_frame(visits, **KEYS, time_varying="drug", interactions=[["drug", "age"]])
    keys = {"covariates": ["age", "sex", "drug", "both"], "time_varying": ["drug", "both"]}
    assert made.digest() == Cohort.from_frame(visits, **KEYS | keys).digest()
    assert made.schema.time_varying_terms == ["drug", "drug*age"]
    later = with_future(made, pd.DataFrame({"id": [1], "year": [0.7], "drug": [2]}), 0.6)
    assert later.covariates_at(0.8)[0, -1] == 2 * made.covariates[0, 0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"interactions": "__import__('os')*age"}, "not in data.covariates"),
        ({"interactions": "age*age"}, "use data.splines"),
        ({"interactions": ["age*sex", "sex:age"]}, "once"),
        ({"splines": {"drug": 3}}, "takes 2 values"),
        ({"splines": {"sex": 3}}, "must hold numbers"),
        ({"splines": {"age": [100, 110, 120]}}, "within that range"),
    ],
)
def test_a_term_that_cannot_be_made_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Cohort.from_frame(PBC, **KEYS, **keys)
