"""A fit whose model is trained in place no longer shows what held for its own estimates."""

import copy
import json
import warnings

import numpy as np
import pytest
import torch

import torchfjm
from tests import cohorts


def test_it_warns_and_loses_its_errors_also_once_saved(tmp_path, pbc):
    fit = copy.deepcopy(cohorts.fitted("pbc3"))
    before = fit.coefficients
    with torch.no_grad():
        fit.model.head.weight[0] += 0.01
    with pytest.warns(torchfjm.FitWarning, match="changed after the fit"):
        fit.save(tmp_path)
    with pytest.warns(torchfjm.FitWarning, match="changed after the fit"):
        loaded = torchfjm.load(tmp_path)
    for each in (fit, loaded):
        assert each.coefficients.estimate["age"] > before.estimate["age"]
        assert each.coefficients.drop(columns=["estimate", "hazard_ratio"]).isna().all(axis=None)
        assert each.marker_tests().p_value.isna().all()
        assert each.mean_bands([1]).lower.isna().all()
        assert not each.converged
        assert np.isnan([each.log_likelihood, each.aic]).all()
        assert json.loads(json.dumps(each.to_dict(), allow_nan=False))["bic"] is None
        assert "changed after the fit" in each.summary()
    with pytest.warns(torchfjm.FitWarning, match="changed after the fit"):
        assert 0 < loaded.predict_survival(pbc.subset([1]), 3, [6]).survival.item() < 1


def test_what_keeps_the_estimates_is_no_change():
    fit = copy.deepcopy(cohorts.fitted("pbc3"))
    fit.model.normalise()
    fit.model.float().double()
    with warnings.catch_warnings(action="error"):
        assert fit.converged
        assert fit.coefficients.std_error.notna().all()
