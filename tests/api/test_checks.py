"""`Fit.check` finds what was planted, and nothing in a cohort from the model itself."""

import numpy as np
import pytest

import torchfjm
from experiments.checks import OF_EVENTS, PLANTED, RIGHT
from tests import cohorts

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchfjm.DataWarning", "ignore::torchfjm.FitWarning"
)
REMEDIES = {
    "serial correlation": "Add y1 to model.serial",
    "heavy tails": "{y1: student}",
    "skew": "data.transforms: {y1: log}",
    "variance follows the mean": "data.transforms: {y1: log}",
    "overdispersion": "{y1: negative_binomial}",
    "pile-up at a bound": "data.bounds: {y1: [-0.5, 2.5]}",
    "few distinct values": "{y1: ordinal}",
    "proportional hazards": "Add drug to model.time_effects",
    "events by risk": "An effect may be curved",
    "events over time": "model.baseline: spline",
    "incidence": "data.causes",
}


@pytest.mark.parametrize("check", PLANTED)
def test_a_planted_fault_is_found_and_its_key_is_named(check):
    simulation, options = PLANTED[check](1000 if check in OF_EVENTS else 300, 0)
    cohort = simulation.cohort()
    fit = torchfjm.fit(cohort, **options)
    found = fit.check(cohort).query("flagged and check == @check")
    assert len(found) == 1
    assert REMEDIES[check] in found.remedy.item()
    assert any("model.serial" in x for x in fit.warnings) == (check == "serial correlation")


@pytest.mark.parametrize("name", ["case_2", "gaps"])
def test_a_right_model_has_no_finding_and_p_values_that_are_not_small(name):
    simulation, options = RIGHT[name](300, 0)
    table = torchfjm.fit(simulation.cohort(), **options).check(simulation.cohort())
    assert not table.flagged.any()
    assert table.p_value.count() > 10
    assert table.p_value.median() > 0.2


def test_the_key_that_a_finding_names_mends_it():
    simulation, options = PLANTED["proportional hazards"](1000, 0)
    fit = torchfjm.fit(simulation.cohort(), **options, time_effects=["drug"])
    assert not fit.check(simulation.cohort()).flagged.any()


def test_on_pbc_the_tails_are_heavy_and_censoring_explains_part_of_the_drift(pbc):
    fit = cohorts.fitted("pbc3", smoothing="auto")
    table = fit.check(pbc).set_index(["check", "about"])
    assert table.flagged["heavy tails"].all()
    assert not table.flagged["serial correlation"].any()
    assert table["size"]["incidence", "event"] == pytest.approx(0.555 - 0.479, abs=0.003)
    assert "censoring explains 5" in table.finding["incidence", "event"]
    assert not fit.warnings


def test_the_sizes_do_not_depend_on_the_units(pbc):
    frame = cohorts.frame("pbc3")
    frame = frame.assign(
        albumin=10 * frame.albumin, year=12 * frame.year, followup=12 * frame.followup
    )
    other, options = (cohorts.reference("pbc3")[key] for key in ("data", "model"))
    options = options | {"domain": [12 * x for x in options["domain"]]}
    other = torchfjm.Cohort.from_frame(frame, **other)
    sizes = (
        cohorts.fitted("pbc3").check(pbc)["size"],
        torchfjm.fit(other, **options).check(other)["size"],
    )
    np.testing.assert_allclose(*sizes, rtol=0.02, atol=2e-3)
