"""Each layout of the PBC visits must give the cohort of the plain one."""

import warnings

import numpy as np
import pandas as pd
import pytest

from torchfjm import Cohort, DataWarning, InputError
from torchfjm.data.history import read_history
from torchfjm.datasets import load_pbc
from torchfjm.errors import ExclusionWarning

PBC = load_pbc().query("id <= 30")
PBC = PBC.assign(visit=PBC.groupby("id").cumcount())
MARKERS = ["bili", "albumin"]
KEYS = {"id": "id", "time": "year", "outcomes": MARKERS, "duration": "followup", "event": "death"}
KEYS |= {"covariates": ["age", "sex"]}
PEOPLE = PBC.groupby("id")[["followup", "death", "age", "sex"]].first().reset_index()


@pytest.fixture(autouse=True)
def _exclusions_are_expected(_no_unexpected_exclusions):
    warnings.simplefilter("ignore", ExclusionWarning)


def digest(visits=PBC, **keys):
    return Cohort.from_frame(visits, **KEYS | keys).digest()


def test_adam_tables_have_their_own_filters_and_columns_of_one_name():
    lab = PBC.melt(["id", "year"], MARKERS, "PARAMCD", "AVAL").assign(DTYPE=None)
    lab = pd.concat([lab, lab.assign(year=lab.year + 0.01, DTYPE="LOCF")])
    ends = PEOPLE[["id"]].assign(PARAMCD="OS", AVAL=PEOPLE.followup, CNSR=1 - PEOPLE.death)
    ends = pd.concat([ends, ends.assign(PARAMCD="PFS", AVAL=ends.AVAL / 2)])
    everybody = pd.concat([PEOPLE, PEOPLE.assign(id=PEOPLE.id + 100)])[["id", "age", "sex"]]
    keys = {
        "outcome_name": "PARAMCD",
        "outcome_value": "AVAL",
        "subjects": ends,
        "baseline": everybody,
    }
    keys |= {"duration": "subjects.AVAL", "event": "CNSR", "event_value": 0}
    where = {"subjects.PARAMCD": "OS", "DTYPE": None, "visits.PARAMCD": MARKERS}
    cohort = Cohort.from_frame(lab, **KEYS | keys, where=where)
    assert cohort.digest() == digest()
    new = read_history(cohort.schema, lab[lab.id == 2], baseline=everybody, where={"DTYPE": None})
    assert (new.ids.tolist(), new.n_visits) == ([2], (PBC.id == 2).sum())

    with pytest.raises(InputError, match=r"several endpoints, choose one in data\.where"):
        digest(lab, **keys)
    with pytest.raises(InputError, match=r"write subjects\.AVAL"):
        digest(lab, **keys | {"duration": "AVAL"})
    with pytest.raises(InputError, match="There is no column 'AVL' in the frame of subjects"):
        digest(lab, **keys | {"duration": "subjects.AVL"})


def test_a_censoring_flag_warns_until_its_meaning_is_given():
    visits = PBC.assign(CNSR=1 - PBC.death)
    with pytest.warns(DataWarning, match=r"named like a flag for censoring.*data\.event_value: 0"):
        assert Cohort.from_frame(visits, **KEYS | {"event": "CNSR"}).summary().startswith("WARNING")
    assert digest(visits, event="CNSR", event_value=0) == digest()
    assert digest(PBC.assign(uncensored=PBC.death), event="uncensored") == digest()


def test_the_values_taken_as_the_event_and_as_censoring_are_counted():
    status = np.where(PBC.death == 0, "Alive", np.where(PBC.id <= 3, "Died", "Dead"))
    cohort = Cohort.from_frame(PBC.assign(death=status), **KEYS, event_value="Dead")
    dead, alive = PEOPLE.death.sum() - 2, 30 - PEOPLE.death.sum()
    assert cohort.event_values == {"event": {"Dead": dead}, "censored": {"Alive": alive, "Died": 2}}
    assert cohort.subset([0, 1]).event_values["censored"] == {"Alive": 1, "Died": 1}

    stage = np.where(PBC.id > 10, "early", np.where(PBC.visit == 1, "late", "middle"))
    keys = {"duration": None, "event": None, "diagnosis": "stage", "event_value": "late"}
    derived = Cohort.from_frame(PBC.assign(stage=stage), **KEYS | keys)
    assert derived.event_values["event"] == {"late": derived.n_events}
    assert "late" not in derived.event_values["censored"]


def wide(names, heading):
    table = PBC.pivot(index="id", columns="visit", values=names)
    table.columns = [heading(*column) for column in table]
    return PEOPLE.merge(table.reset_index())


def test_a_wide_table_has_its_times_in_its_headings_or_in_columns():
    yearly = PBC.assign(year=PBC.visit / 2)
    assert digest(wide(MARKERS, lambda x, n: f"{x.upper()}_{n / 2}"), wide=True) == digest(yearly)
    timed = wide([*MARKERS, "year"], lambda name, n: f"v{n}.{name}")
    cohort = Cohort.from_frame(timed, **KEYS, wide="v{visit}.{name}")
    assert cohort.digest() == digest()
    for new in (timed, PBC):
        assert read_history(cohort.schema, new).n_visits == cohort.n_visits


def test_a_wide_table_is_hinted_at_and_loses_no_column():
    table = wide(MARKERS, lambda name, n: f"{name}_{n or 'bl'}")
    with pytest.raises(InputError, match=r"data\.wide: true"):
        digest(table)
    with pytest.raises(InputError, match=r"'bili_bl' .* List 'bl' in data\.visit_times"):
        digest(table, wide=True)
    plain = PBC.assign(year=PBC.visit)
    assert digest(table, wide=True, visit_times={"bl": 0}) == digest(plain)
    assert digest(table, wide=True, visit_times={"bl": None}) == digest(
        plain[plain.visit > 0], subjects=PEOPLE
    )


def periods():
    stop = PBC.groupby("id").year.shift(-1)
    return PBC.assign(stop=stop.fillna(PBC.followup), ended=PBC.death * stop.isna())


def test_start_and_stop_rows_give_each_subjects_follow_up():
    keys = {"duration": "stop", "event": "ended", "start_stop": True}
    assert digest(periods().sample(frac=1, random_state=0), **keys) == digest()
    late = periods().query("visit > 0")
    entries = late.assign(entry=late.groupby("id").year.transform("min"))
    assert digest(late, **keys) == digest(entries, entry="entry") == digest(late, entry="year")
    with pytest.raises(InputError, match=r"data\.start_stop: true"):
        digest(periods(), **keys | {"start_stop": False})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stop": 0.1}, "stops before the next starts"),
        ({"stop": 5}, "overlaps"),
        ({"stop": -1}, "stops before it starts"),
        ({"stop": np.nan}, "has no 'year' or no 'stop'"),
        ({"ended": 1}, r"not the last.*data\.recurrences"),
    ],
)
def test_periods_that_do_not_follow_one_another_name_the_subject(change, message):
    table = periods()
    table.loc[(table.id == 2) & (table.visit == 0), list(change)] = list(change.values())
    with pytest.raises(InputError, match=f"subject 2 .*{message}"):
        digest(table, duration="stop", event="ended", start_stop=True)


def test_each_marker_may_have_a_file_with_its_own_decimal_mark(tmp_path):
    files = {name: tmp_path / f"{name}.csv" for name in MARKERS}
    tables = {x: PBC[["id", "year", x]] for x in MARKERS}
    for column in ("value", None):
        tables["bili"].rename(columns={"bili": column or "bili"}).to_csv(
            files["bili"], sep=";", decimal=","
        )
        tables["albumin"].rename(columns={"albumin": column or "albumin"}).to_csv(files["albumin"])
        cohort = Cohort.from_file(files, **KEYS, subjects=PEOPLE, value_column=column)
        assert cohort.digest() == digest()
    assert digest([tables["bili"], files["albumin"]], subjects=PEOPLE) == digest()
    with pytest.raises(InputError, match=r"'low' \(the frame of visits 2, position 0\)"):
        digest(
            [tables["bili"], tables["albumin"].astype({"albumin": object}).replace(2.6, "low")],
            subjects=PEOPLE,
        )


def test_visit_labels_are_mapped_and_an_unlisted_one_is_refused():
    labels = {f"m{6 * n:02}" if n else "bl": n / 2 for n in range(16)}
    named = PBC.assign(year=np.array(list(labels))[PBC.visit])
    assert digest(named, visit_times=labels) == digest(PBC.assign(year=PBC.visit / 2))
    with pytest.raises(InputError, match=r"data\.visit_times"):
        digest(named)
    with pytest.raises(InputError, match="lacks 2, 3"):
        digest(time="visit", visit_times={0: 0, 1: 0.5})


def test_a_column_is_taken_at_the_first_visit():
    ageing = PBC.assign(age=PBC.age + PBC.year).iloc[::-1]
    with pytest.raises(InputError, match=r"data\.first_visit"):
        digest(ageing)
    assert digest(ageing, first_visit="age") == digest()

    ages = ageing.assign(followup=PBC.followup + PBC.age)
    cohort = Cohort.from_frame(ages, **KEYS | {"time": "age"}, origin="age", first_visit="age")
    np.testing.assert_allclose(cohort.time, PBC.year, atol=1e-12)
    assert cohort.covariates[:, 0].tolist() == PEOPLE.age.tolist()

    blank = ageing.assign(age=ageing.age.mask((ageing.id == 2) & (ageing.visit == 0)))
    assert 2 not in Cohort.from_frame(blank, **KEYS, first_visit="age").ids


def test_no_column_of_a_wide_table_is_lost_in_silence():
    table = wide(MARKERS, lambda name, n: f"{name}_{n}".removesuffix("_0"))
    with pytest.raises(InputError, match=r"List '' in data\.visit_times"):
        digest(table, wide=True)
    assert digest(table, wide=True, visit_times={"": 0}) == digest(PBC.assign(year=PBC.visit))
    with pytest.warns(DataWarning, match="bl_bili, albuminBL"):
        digest(table.rename(columns={"bili": "bl_bili", "albumin": "albuminBL"}), wide=True)


def test_each_stacked_table_has_its_own_order_of_day_and_month():
    first = pd.DataFrame({"id": 1, "year": ["13/01/2020", "14/06/2020"], "bili": [1, 2]})
    second = pd.DataFrame({"id": 1, "year": ["02/01/2020", "06/01/2020"], "albumin": [1, 2]})
    people = PEOPLE.assign(start="2020-01-01")
    with pytest.raises(InputError, match=r"data\.date_order"):
        digest([first, second], subjects=people, origin="start", time_unit="days")


def test_a_site_that_names_a_column_otherwise_is_a_warning():
    with pytest.warns(DataWarning, match="visits 2 has no column albumin"):
        digest([PBC[PBC.id < 9], PBC[PBC.id >= 9].rename(columns={"albumin": "alb"})])


def test_a_visit_that_is_left_out_gives_no_covariate():
    screening = PEOPLE.assign(visit="sc", age=0, bili=1)
    visits = pd.concat([screening, PBC.assign(visit=PBC.year.astype(str))])
    assert digest(visits, time="visit", visit_times={"sc": None}) == digest()


def test_a_filter_that_may_cut_start_and_stop_rows_short_is_a_warning():
    keys = {"duration": "stop", "event": "ended", "start_stop": True}
    with pytest.warns(DataWarning, match="follow-up and events come from the rows that are left"):
        digest(periods(), **keys, where={"visit": [0, 1, 2]})
