"""Where a hazard on the curves, or a smooth baseline, meets the edge of what the data show."""

import numpy as np
import pandas as pd
import pytest

import torchfjm
from tests import cohorts
from torchfjm.data.history import read_history
from torchfjm.training import EMModule

VISITS, COLUMNS = cohorts.frame("pbc3"), cohorts.reference("pbc3")["data"]
LINES = {"kind": "linear", "association": "value"}


def bilirubin(visits=VISITS, **columns):
    return torchfjm.Cohort.from_frame(visits, **COLUMNS | {"outcomes": ["log_bili"]} | columns)


def test_a_future_path_is_read_in_the_unit_of_its_history():
    visits = VISITS.assign(treated=1 * (VISITS.year > VISITS.id % 7))
    columns = {"covariates": ["treated"], "time_varying": ["treated"], "recorded_unit": "years"}
    fit = torchfjm.fit(bilirubin(visits, **columns), **LINES, baseline="weibull")
    history, path = visits[visits.id == 6], pd.DataFrame({"id": [6], "year": [3], "treated": [1]})
    expected = fit.predict_survival(history, 2, [6], future=path, intervals=False).survival
    history, path = (table.assign(year=table.year * 365.25) for table in (history, path))
    in_days = read_history(fit.schema, history, recorded_unit="days")
    found = fit.predict_survival(in_days, 2, [6], future=path, intervals=False).survival
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    assert found.item() != fit.predict_survival(in_days, 2, [6], intervals=False).survival.item()


def test_an_average_starts_with_the_data_and_a_forecast_before_any_entry_warns():
    visits = VISITS.assign(year=VISITS.year + 50, followup=VISITS.followup + 50, entry=50)
    cohort = bilirubin(visits, entry="entry")
    options = {"kind": "linear", "association": "average"}
    fit, wide = (torchfjm.fit(cohort, **options, domain=domain) for domain in (None, (40, 70)))
    np.testing.assert_allclose(wide.coefficients.estimate, fit.coefficients.estimate, atol=1e-3)
    with pytest.warns(torchfjm.DataWarning) as caught:
        fit.predict_survival(
            visits[visits.id == 2].head(1).assign(year=45), 45, [55], intervals=False
        )
    assert any("before anybody entered" in str(each.message) for each in caught)


def test_a_forecast_that_needs_the_curves_beyond_their_domain_warns():
    visits = VISITS[VISITS.year < 11]
    fit = torchfjm.fit(bilirubin(visits), association="value", specific_rank=0, domain=(0, 11))
    with pytest.warns(torchfjm.DataWarning, match="domain"):
        fit.predict_survival(visits[visits.id == 2], 5, [13], intervals=False)


def test_a_small_weibull_shape_is_integrated_accurately():
    cohort = bilirubin(VISITS.assign(year=VISITS.year**4, followup=VISITS.followup**4))
    fit = torchfjm.fit(cohort, kind="linear", association="none", baseline="weibull")
    plain = torchfjm.fit(bilirubin(), kind="linear", association="none", baseline="weibull")
    # A power of a Weibull time is Weibull, with the same hazard ratios.
    shape, expected = (each.parameters.loc["weibull_shape"].iloc[0] for each in (fit, plain))
    limits = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(4 * shape[limits], expected[limits], rtol=0.01)


def test_a_slope_in_too_short_a_unit_of_time_is_explained():
    days = VISITS.assign(year=VISITS.year * 365, followup=VISITS.followup * 365)
    with pytest.warns(torchfjm.FitWarning, match="use a longer unit of time"):
        fit = torchfjm.fit(bilirubin(days), kind="linear", association="slope", baseline="weibull")
    assert fit.converged
    assert len(cohorts.other_warnings(fit)) == 1


def test_a_warm_start_of_another_form_is_refused():
    lines, splines = cohorts.fitted("pbc3", **LINES), cohorts.fitted("pbc3")
    with pytest.raises(torchfjm.InputError, match="warm_start has other curves"):
        EMModule(splines.model, splines.schema, warm_start=lines.model)
