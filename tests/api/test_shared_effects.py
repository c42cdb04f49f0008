"""`kind: linear` with `association: shared`, whose hazards have the random effects themselves."""

import numpy as np
import pytest
import torch

import torchfjm
from experiments.benchmark.cohorts import lines, lines_frame, pbc
from torchfjm.errors import InputError
from torchfjm.nn import Batch
from torchfjm.report import render_report

SHARED = {"kind": "linear", "association": "shared"}
FASTJM = [0.413304, -0.542521, 0.579309, 0.816404, -0.293188, 0.20992, -0.411424, 1.073143]
"""FastJM 1.6.0's coefficients for the same simulated 1,000 subjects."""


def test_it_is_fastjms_model_and_survives_saving(tmp_path):
    cohort = lines(lines_frame(1000))
    fit = torchfjm.fit(cohort, **SHARED, mean_covariates={"drug": "shift"})
    table = fit.coefficients
    assert table.index[:4].tolist() == ["1:x", "1:drug", "1:y1_intercept", "1:y1_slope"]
    assert ((table.estimate - FASTJM).abs() < 0.02 * table.std_error).all()
    fit.save(tmp_path)
    some = cohort.subset(np.flatnonzero(cohort.at_risk(2))[:3])
    first, again = (x.predict_incidence(some, 2, [5]) for x in (fit, torchfjm.load(tmp_path)))
    assert first.equals(again)
    assert first.eval("lower < incidence < upper").all()


def test_the_objective_and_a_formula_give_the_same_fit_of_pbc(monkeypatch):
    cohort = pbc(outcomes=["log_bili"], covariates=["age"])
    cohort = cohort.subset(cohort.ids <= 120)
    fit = torchfjm.fit(cohort, **SHARED)
    assert fit.record.integration_error is None
    assert "log_bili_slope" in render_report(fit)
    monkeypatch.setenv("TORCHFJM_ACCELERATOR", "0")
    formula = {"log_bili": "1 + I(2 * year) + (1 + year | id)"}
    for more in ({}, {"formulas": formula}):
        other = torchfjm.fit(cohort, **SHARED, **more)
        assert other.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.01)
        np.testing.assert_allclose(
            other.coefficients.iloc[:, :2], fit.coefficients.iloc[:, :2], rtol=0.01
        )
        forecasts = (
            x.predict_survival(cohort.subset(cohort.ids == 2), 3, [8]) for x in (fit, other)
        )
        np.testing.assert_allclose(*forecasts, atol=0.01)


def test_breslows_baseline_has_a_limit_only_where_the_risk_changes(monkeypatch):
    monkeypatch.setattr("torchfjm.specify.refusals.MOST_EVENT_TIMES", 20)
    cohort = lines(lines_frame(100))
    assert not torchfjm.training.build_model(cohort, **SHARED).head.baseline.is_smooth
    with pytest.raises(InputError, match=r"spline, or model\.association: shared"):
        torchfjm.fit(cohort, kind="linear", baseline="breslow")


def test_lines_with_causes_get_a_spline_and_still_open_a_state_dict_with_jumps():
    cohort = lines(lines_frame(100))
    old = torchfjm.fit(cohort, kind="linear", baseline="breslow").model
    model = torchfjm.training.build_model(cohort, kind="linear")
    assert model.head.baseline.is_smooth
    model.load_state_dict(old.state_dict())
    batch = Batch.from_cohort(cohort)
    torch.testing.assert_close(model(batch), old(batch))
