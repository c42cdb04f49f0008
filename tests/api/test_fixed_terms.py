"""A term of the log hazard that is held fixed. It must act as a covariate's own effect does."""

import numpy as np
import pandas as pd
import pytest

import torchfjm
from torchfjm import Cohort, InputError

pytestmark = pytest.mark.filterwarnings("ignore::torchfjm.FitWarning")
PBC = torchfjm.datasets.load_pbc().query("id <= 150")
KEYS = {"id": "id", "time": "year", "outcomes": "albumin", "duration": "followup", "event": "death"}
SCORES = {"n_basis": 4, "smoothing": 0, "shared_rank": 1}
LINES = {"kind": "linear", "association": "value"}


def both(name, options, **keys):
    """A fit with `name` as a covariate, and one with its fitted effect as a fixed term."""
    free = torchfjm.fit(Cohort.from_frame(PBC, **KEYS, covariates=["sex", name], **keys), **options)
    column = PBC.set_index(["id", "year"])[name] if keys else PBC.groupby("id")[name].first()
    term = free.coefficients.estimate[name] * column + 3
    cohort = Cohort.from_frame(PBC, **KEYS, covariates="sex")
    return free, cohort, term


@pytest.mark.parametrize(
    ("name", "options", "keys"),
    [
        ("age", SCORES, {}),
        ("age", LINES | {"families": {"albumin": "student"}}, {}),
        ("edema", LINES, {"time_varying": "edema"}),
    ],
    ids=["exact", "sampled", "changing"],
)
def test_it_gives_the_fit_and_the_forecasts_of_the_covariate(tmp_path, name, options, keys):
    free, cohort, term = both(name, options, **keys)
    torchfjm.fit(cohort, **options, log_risk=term, output=tmp_path, report=name == "edema")
    fixed, slack = torchfjm.load(tmp_path), 20 if "families" in options else 1
    assert fixed.log_likelihood == pytest.approx(free.log_likelihood, abs=0.01 * slack)
    others = free.coefficients.drop(name)
    assert (
        (fixed.coefficients.estimate - others.estimate).abs() < 0.01 * slack * others.std_error
    ).all()
    assert (fixed.coefficients.std_error < others.std_error * (1 + 0.002 * slack)).all()
    assert "a fixed term" in fixed.summary()
    assert (tmp_path / "report.html").exists() == (name == "edema")

    new = PBC[PBC.id < 8]
    forecast = fixed.predict_survival(new, 2, [5], log_risk=term, intervals=False)
    expected = free.predict_survival(new, 2, [5], intervals=False)
    np.testing.assert_allclose(forecast.survival, expected.survival, atol=1e-3 * slack)
    with pytest.raises(InputError, match="fitted with a log_risk"):
        fixed.predict_survival(new, 2, [5])
    torchfjm.Forecaster(fixed.model, fixed.schema).predict_survival(new, 2, [5], intervals=False)
    if keys:
        later = term + 5 * (term.index.get_level_values("year") > 2)
        pd.testing.assert_frame_equal(
            fixed.predict_survival(new, 2, [5], log_risk=later, intervals=False), forecast
        )


def test_a_term_that_cannot_be_used_is_refused():
    cohort, by_visit = Cohort.from_frame(PBC, **KEYS), PBC.set_index(["id", "year"]).edema
    for term, options, message in [
        (by_visit, {"baseline": "breslow"}, "smooth baseline"),
        (by_visit.drop(2), {}, "no row for subject 2"),
        (pd.concat([by_visit, by_visit]), {}, "two rows at one time"),
        (by_visit.groupby("id").first().drop(2), {}, "no value for subject 2"),
        (by_visit.groupby("id").first(), {"method": "two_step"}, "joint method"),
        (np.zeros(150), {}, "keyed by id"),
    ]:
        with pytest.raises(InputError, match=message):
            torchfjm.fit(cohort, log_risk=term, **options)


def test_columns_go_by_cause_and_times_on_another_clock_are_a_warning():
    cohort = Cohort.from_frame(PBC, **KEYS | {"event": "ending"}, causes=["transplant", "death"])
    term = pd.DataFrame({"death": 2.0, "transplant": 1.0}, cohort.ids)
    assert cohort.with_log_risk(term).log_risk[0].tolist() == [1, 2]
    with pytest.raises(InputError, match="a column for each of transplant, death"):
        cohort.with_log_risk(term[["death"]])
    with pytest.warns(torchfjm.DataWarning, match="on the model's clock"):
        cohort.with_log_risk(PBC.set_index(["id", "day"]).edema)
