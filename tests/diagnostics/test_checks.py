"""`Fit.check` finds what was planted, and nothing in a cohort from the model itself."""

import numpy as np
import pytest

import torchfjm
from experiments.checks import OF_EVENTS, PLANTED, RIGHT
from experiments.remedies import follow
from tests import cohorts
from torchfjm.cli import starter

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchfjm.DataWarning", "ignore::torchfjm.FitWarning"
)
PBC = {key: x for key, x in starter.PBC.items() if key != "dataset"}
REMEDIES = {
    "serial correlation": "Add y1 to model.serial",
    "heavy tails": "{y1: student}",
    "skew": "y1: student|No other transform",
    "variance follows the mean": "y1: student|No other transform",
    "overdispersion": "{y1: negative_binomial}",
    "pile-up at a bound": "data.bounds: {y1: [-0.5, 2.5]}",
    "few distinct values": "{y1: ordinal}",
    "proportional hazards": "Add drug to model.time_effects",
    "events by risk": "data.splines: {age: 3}",
    "events over time": "model.baseline: spline|model.baseline: piecewise",
    "incidence": "data.causes",
}


@pytest.mark.parametrize("check", PLANTED)
def test_a_planted_fault_is_found_and_its_key_is_named(check):
    simulation, options = PLANTED[check](1000 if check in OF_EVENTS else 300, 0)
    cohort = simulation.cohort()
    fit = torchfjm.fit(cohort, **options)
    found = fit.check(cohort).query("flagged and check == @check")
    assert len(found) == 1
    assert any(x in found.remedy.item() for x in REMEDIES[check].split("|"))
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
    assert not table.flagged["incidence", "event"]
    assert not fit.warnings


def test_the_demos_remedies_bring_it_to_a_pass():
    data, options = PBC, {}
    for step in ("before", "after"):
        cohort = torchfjm.Cohort.from_frame(torchfjm.datasets.load_pbc(), **data)
        found = torchfjm.fit(cohort, **options).check(cohort).query("flagged")
        assert found.about.drop_duplicates().tolist() == PBC["outcomes"] * (step == "before")
        data, options = follow(found.remedy, data, options)


def test_a_pile_of_codes_is_not_called_a_floor_and_a_bound_is_advised_once():
    visits = torchfjm.datasets.load_pbc().query("id <= 150")
    visits = visits.assign(
        albumin=visits.albumin.round(1).clip(upper=3.8).mask(visits.index % 9 == 0, -4)
    )
    data = {key: PBC[key] for key in ("id", "time")} | {"outcomes": ["albumin"]}
    for expected in ("missing_values: {albumin: [-4]}", "bounds: {albumin: [null, 3.8]}", None):
        cohort = torchfjm.Cohort.from_frame(visits, **data)
        table = torchfjm.fit(cohort, kind="linear").check(cohort)
        found = table[table.flagged & table.p_value.isna()].remedy
        assert expected in found.iloc[0] if expected else found.empty
        data = follow(found[:1], data, {})[0]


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
