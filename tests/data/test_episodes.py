"""Reading intervals of censoring, transitions and recurrences."""

import warnings

import numpy as np
import pandas as pd
import pytest

from tests.cohorts import courses
from tests.cohorts.courses import DEATH
from torchfjm import Cohort, DataWarning, InputError, datasets
from torchfjm.data.history import read_history
from torchfjm.errors import ExclusionWarning

VISITS = datasets.load_pbc()
TRANSITIONS, RECURRENCES = courses.illness_death(), courses.recurrences()


@pytest.fixture(autouse=True)
def _some_subjects_are_left_out(_no_unexpected_exclusions):
    warnings.simplefilter("ignore", ExclusionWarning)


def changed(table, subject, row, **cells):
    table = table.astype(dict.fromkeys(cells, object))
    table.loc[table.index[table.id == subject][row], list(cells)] = list(cells.values())
    return table


def with_rows(table, *rows):
    return pd.concat([table, pd.DataFrame(rows, columns=table.columns)], ignore_index=True)


def test_the_spells_at_risk_are_the_rows_of_the_table():
    cohort = courses.cohort(transitions=TRANSITIONS.sample(frac=1, random_state=0))
    assert cohort.events_by_cause == {"1->2": 79, "1->3": 65, "2->3": 75}
    for cause, (_, rows) in enumerate(TRANSITIONS.groupby(["from", "to"]), 1):
        subject, *columns, _ = cohort.spells(cause)
        found = np.column_stack([cohort.ids[subject], *columns])
        np.testing.assert_allclose(found, rows[["id", "Tstart", "Tstop", "status"]])
    cohort = courses.cohort(**DEATH, recurrences=RECURRENCES[::-1])
    subject, *columns, _ = cohort.spells(2)
    np.testing.assert_allclose(np.column_stack([cohort.ids[subject], *columns]), RECURRENCES)
    assert cohort.schema.cause_names == ["death", "recurrence"]


def test_other_layouts_of_the_transitions_give_the_same_cohort(tmp_path):
    plain, names = courses.cohort(transitions=TRANSITIONS), {1: "well", 2: "ill", 3: "dead"}
    named = TRANSITIONS.replace({"from": names, "to": names})
    short = named.sort_values("status").drop_duplicates(["id", "Tstart"], keep="last")
    short["to"] = short.to.where(short.status == 1)
    first = VISITS.drop_duplicates("id")[["id", "age"]]
    named.merge(first).rename(columns={"Tstop": "end"}).to_csv(
        tmp_path / "t.csv", sep=";", decimal=","
    )
    for visits, keys in (
        (VISITS, {"transitions": named}),
        (VISITS, {"transitions": TRANSITIONS, "states": list(names.values())}),
        (
            VISITS,
            {"transitions": short, "allowed_transitions": {"well": ["ill", "dead"], "ill": "dead"}},
        ),
        (
            VISITS.drop(columns="age"),
            {"transitions": tmp_path / "t.csv", "episode_columns": {"stop": "end"}},
        ),
    ):
        cohort = courses.cohort(visits, **keys)
        assert cohort.schema.cause_names == ["well->ill", "well->dead", "ill->dead"]
        np.testing.assert_allclose(np.array(cohort.steps), np.array(plain.steps))
        np.testing.assert_allclose(cohort.covariates, plain.covariates)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (changed(TRANSITIONS, 2, 0, Tstop=-1), "Subject 2 has a row that stops at -1, before"),
        (changed(TRANSITIONS, 2, 2, Tstart=1), "Subject 2 has episodes that overlap"),
        (changed(TRANSITIONS, 2, 2, Tstart=12), "Subject 2 has no row from"),
        (changed(TRANSITIONS, 2, 1, status=1), "Subject 2 has two transitions"),
        (changed(TRANSITIONS, 2, 0, status=0), "Subject 2 is in '1' .* which is impossible"),
        (changed(TRANSITIONS, 2, 0, status=2), "Subject 2 has status '2'"),
        (changed(TRANSITIONS, 2, 2, Tstop=None), "Subject 2 has Tstop"),
        (changed(TRANSITIONS, 2, 2, to=2, status=1), "Subject 2 .* leads to no other state"),
        (changed(TRANSITIONS, 2, 2, to=1, status=1), "Subject 2 .* a row for 2->1"),
        (changed(TRANSITIONS, 1, 0, Tstop=0), "Subject 1 has an event on a row that starts and"),
        (
            TRANSITIONS.drop(TRANSITIONS.index[TRANSITIONS.id == 2][1]),
            "Subject 2 .* no row for 1->3",
        ),
        (
            with_rows(TRANSITIONS, (1, 3, 2, 400 / 365.25, 2, 1)),
            "Subject 1 has a row for the transition 3->2",
        ),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_faulty_transition_names_its_subject(table, message):
    with pytest.raises(InputError, match=message):
        courses.cohort(transitions=table)


def test_a_transition_that_is_not_allowed_names_its_subject():
    with pytest.raises(InputError, match="Subject 3 makes the impossible transition 1->3"):
        courses.cohort(transitions=TRANSITIONS, allowed_transitions={1: 2, 2: 3})
    schema = courses.cohort(transitions=TRANSITIONS).schema
    with pytest.raises(InputError, match="Subject 2 makes the impossible transition 2->1"):
        Cohort.from_schema(schema, VISITS, transitions=changed(TRANSITIONS, 2, 2, to=1, status=1))
    with pytest.raises(InputError, match="Give these subjects' transitions"):
        Cohort.from_schema(schema, VISITS)


def test_late_entry_is_allowed_for_in_the_first_state_and_doubted_in_another():
    late = TRANSITIONS[(TRANSITIONS.Tstop > 1) | (TRANSITIONS.id % 2 == 0)].copy()
    late["Tstart"] = late.Tstart.clip(lower=late.id % 2)
    with pytest.warns(DataWarning, match="subjects enter late, and in a state that others"):
        cohort = courses.cohort(transitions=late)
    np.testing.assert_array_equal(cohort.entry, cohort.ids % 2)
    before = cohort.until(0.5).steps.final_state()[cohort.entry == 1]
    assert set(before) == {0, 3 + 1}
    one = cohort.ids[cohort.until(0.5).steps.final_state() == 4][0]
    alone = read_history(cohort.schema, VISITS[VISITS.id == one], transitions=late[late.id == one])
    assert alone.steps.state[:2].tolist() == [4, 1]
    assert read_history(cohort.schema, VISITS[VISITS.id == one], transitions=late).n_subjects == 1


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (changed(RECURRENCES, 2, 1, start=0.1), "Subject 2 has episodes that overlap"),
        (changed(RECURRENCES, 2, 1, stop=0.1), "Subject 2 has a row that stops at 0.1, before"),
        (changed(RECURRENCES, 2, -1, stop=99), "Subject 2 is at risk of a recurrence from"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_faulty_period_at_risk_names_its_subject(table, message):
    with pytest.raises(InputError, match=message):
        courses.cohort(**DEATH, recurrences=table)


def test_a_row_that_is_split_without_an_event_does_not_restart_the_gap():
    last = RECURRENCES.query("status == 0")
    middle = (last.start + last.stop) / 2
    split = pd.concat(
        [RECURRENCES.query("status == 1"), last.assign(stop=middle), last.assign(start=middle)]
    )
    whole, halves = (courses.cohort(recurrences=table) for table in (RECURRENCES, split))
    np.testing.assert_allclose(np.array(halves.steps), np.array(whole.steps))


def test_a_table_of_the_events_alone_is_doubted():
    with pytest.warns(DataWarning, match="add a row with status 0"):
        courses.cohort(**DEATH, recurrences=RECURRENCES.query("status == 1"))
    with pytest.warns(DataWarning, match="147 subjects with no row there are left out"):
        courses.cohort(recurrences=RECURRENCES[RECURRENCES.groupby("id").status.transform("any")])


def test_intervals_come_from_the_diagnoses():
    cohort = courses.cohort(diagnosis="ascites", interval_censored=True)
    for subject, after, duration in zip(
        cohort.ids, cohort.event_after, cohort.duration, strict=True
    ):
        own = VISITS[(VISITS.id == subject) & (VISITS.ascites == 0)]
        assert after == own.year[own.year <= duration].max()
    assert cohort.n_intervals == cohort.n_events == 79
    later = courses.cohort(VISITS.query("year > 0"), diagnosis="ascites", interval_censored=True)
    assert (later.event_after[later.event] == 0).sum() > 5


def test_the_rules_for_event_after():
    visits = courses.with_intervals()
    keys = DEATH | {"event_after": "dying"}
    blank = courses.cohort(visits.assign(dying=visits.dying.where(visits.id != 1)), **keys)
    assert blank.event_after[0] == blank.duration[0]
    assert "its time is taken as exact" in str(blank.exclusions[0])
    with pytest.raises(InputError, match="Subject 1 has dying 9, which is after"):
        courses.cohort(visits.assign(dying=visits.dying.where(visits.id != 1, 9)), **keys)
    with pytest.warns(DataWarning, match="censored subjects have a 'clear' before"):
        courses.cohort(visits, **DEATH, event_after="clear")
    late = courses.cohort(visits.assign(entry=0.05), **keys, entry="entry")
    assert late.event_after.min() == 0.05


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"duration": "followup"}, "'data.event' is missing"),
        ({"strata": "sex"}, "data.strata needs an event"),
        (DEATH | {"transitions": TRANSITIONS}, "data.duration is not needed"),
        (DEATH | {"states": ["a", "b"]}, "Name that in data.transitions"),
        (DEATH | {"interval_censored": True}, "takes the intervals from data.diagnosis"),
        (DEATH | {"event_after": "day", "recurrences": RECURRENCES}, "times must be exact"),
        ({"transitions": TRANSITIONS, "recurrences": RECURRENCES}, "Keep one"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_keys_that_do_not_go_together_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        courses.cohort(**keys)
