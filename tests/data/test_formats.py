"""The files and frames of R, Arrow, SAS, SPSS and Stata, and what their labels and formats say."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest
import xlwt

from torchfjm import Cohort, DataWarning, InputError

SAMPLES = Path(__file__).parent / "samples"
VISITS = pd.DataFrame(
    {
        "id": [1, 1, 2, 2, 3, 3],
        "t": [0, 0.5, 0, 1.5, 0, 2],
        "y": [1.25, np.nan, 3, 5, 2, 7],
        "fu": [3, 3, 4, 4, 2.5, 2.5],
        "ev": [1, 1, 0, 0, 1, 1],
        "arm": ["low", "low", "high", "high", "low", "low"],
    }
)
KEYS = {
    "id": "id",
    "time": "t",
    "outcomes": ["y"],
    "duration": "fu",
    "event": "ev",
    "covariates": ["arm"],
}
EXPECTED = Cohort.from_frame(VISITS, **KEYS).digest()
DATED = {
    "id": "id",
    "time": "seen",
    "outcomes": "y",
    "duration": "end",
    "origin": "start",
    "time_unit": "days",
}


@pytest.fixture
def pyreadstat():
    return pytest.importorskip("pyreadstat")


@pytest.mark.parametrize(
    "convert",
    [
        polars.from_pandas,
        lambda x: polars.from_pandas(x).cast({"arm": polars.Categorical}).lazy(),
        pa.Table.from_pandas,
    ],
    ids=["polars", "lazy", "arrow"],
)
def test_other_libraries_frames_give_the_same_cohort(convert):
    assert Cohort.from_frame(convert(VISITS), **KEYS).digest() == EXPECTED
    with pytest.raises(InputError, match="a table of pandas, polars or Arrow, not ndarray"):
        Cohort.from_frame(VISITS.to_numpy(), **KEYS)


def write_xls(frame, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("visits")
    for row, cells in enumerate([["A title"], list(frame), *frame.to_numpy().tolist()]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, None if pd.isna(cell) else cell)
    book.save(path)


def write_zip(frame, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("export/readme.txt", "Made up.")
        archive.writestr("__MACOSX/._visits.csv", frame.to_csv())
        archive.writestr("export/visits.csv", frame.to_csv())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        ("xls", write_xls),
        ("zip", write_zip),
        ("feather", lambda x, path: polars.from_pandas(x).write_ipc(path)),
    ],
)
def test_a_file_gives_the_cohort_of_its_frame(tmp_path, suffix, write):
    write(VISITS, path := tmp_path / f"visits.{suffix}")
    assert Cohort.from_file(path, **KEYS).digest() == EXPECTED
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match=r"cannot be read as .* cut short"):
        Cohort.from_file(path, **KEYS)


def test_spss_portable_and_compressed_files_are_read(tmp_path, pyreadstat):
    pyreadstat.write_por(VISITS, str(tmp_path / "visits.por"))
    pyreadstat.write_sav(VISITS, str(tmp_path / "visits.zsav"), compress=True)
    for path in tmp_path.iterdir():
        assert Cohort.from_file(path, **KEYS).digest() == EXPECTED


def test_two_files_of_a_zip_that_both_have_the_columns_must_be_told_apart(tmp_path):
    write_zip(VISITS, path := tmp_path / "visits.zip")
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("old.csv", VISITS.assign(y=-VISITS.y).to_csv())
    with pytest.raises(InputError, match=r"both have the columns\. Name one in data\.sheet"):
        Cohort.from_file(path, **KEYS)
    assert Cohort.from_file(path, **KEYS, sheet="export/visits.csv").digest() == EXPECTED


def test_r_files_keep_their_dates_factors_and_missing_values():
    cohort = Cohort.from_file(SAMPLES / "visits.rds", **DATED, event="died", covariates="arm")
    assert cohort.time.tolist() == [0, 0, 60, 0, 90]
    assert cohort.values[:, 0].tolist() == [1, 3, 5, 2, 7]
    assert (cohort.duration.tolist(), cohort.cause.tolist()) == ([100, 200, 300], [1, 0, 1])
    assert cohort.schema.terms == ["arm_Élevée"]

    study = SAMPLES / "study.RData"
    joined = Cohort.from_file(
        study, **DATED, event="died", subjects=study, subjects_sheet="people", covariates="dose"
    )
    assert joined.covariates[:, 0].tolist() == [1, 5, 2]
    with pytest.raises(InputError, match="'pair' is a list or a matrix"):
        Cohort.from_file(study, **DATED, event="died", covariates="pair")
    with pytest.warns(DataWarning, match='-9 "Refused"'):
        Cohort.from_file(study, **DATED | {"outcomes": "score"}, event="died")


def dated(unit=1):
    days = VISITS.assign(start=19007.0, seen=19007 + 100 * VISITS.t, end=19007 + 100 * VISITS.fu)
    return days.assign(**{name: days[name] * unit for name in ("seen", "end")})


@pytest.mark.parametrize(
    ("kind", "origin", "form", "unit"),
    [
        ("dta", "%td", "%tdDD/NN/CCYY", 1),
        ("dta", "%td", "%tcDDmonCCYY_HH:MM", 86_400_000),
        *(("xport", "DATE9.", x, 1) for x in ("EURDFDD10.", "NLDATE20.", "WORDDATE18.", "MONYY7.")),
        ("xport", "DATE9.", "NLDATM20.", 86_400),
    ],
)
def test_dates_are_known_by_the_files_own_formats(tmp_path, pyreadstat, kind, origin, form, unit):
    path = tmp_path / f"visits.{kind.replace('xport', 'xpt')}"
    formats = {"start": origin, "seen": form, "end": form}
    getattr(pyreadstat, f"write_{kind}")(dated(unit), str(path), variable_format=formats)
    cohort = Cohort.from_file(path, **DATED, event="ev")
    assert cohort.time.tolist() == [0, 0, 150, 0, 200]
    assert cohort.duration.tolist() == [300, 400, 250]
    with pytest.raises(InputError, match=r"holds dates\. Name a column .* data\.origin"):
        Cohort.from_file(path, **DATED | {"origin": None}, event="ev")


def test_counts_of_one_unit_from_an_origin_keep_their_unit(tmp_path, pyreadstat):
    frame = VISITS.assign(start=600.0, seen=600 + 12 * VISITS.t, end=600 + 12 * VISITS.fu)
    formats = dict.fromkeys(["start", "seen", "end"], "%tm")
    pyreadstat.write_dta(frame, str(path := tmp_path / "visits.dta"), variable_format=formats)
    months = Cohort.from_file(path, **DATED | {"time_unit": None}, event="ev")
    assert months.duration.tolist() == [36, 48, 30]
    assert Cohort.from_file(path, **DATED, event="ev").duration.tolist() == [1096, 1461, 912]


@pytest.mark.parametrize("role", ["outcomes", "covariates"])
def test_a_labelled_code_among_plain_numbers_is_a_warning(tmp_path, pyreadstat, role):
    frame = pd.concat([VISITS, VISITS.assign(id=VISITS.id + 3)]).assign(x=lambda x: x.id * 2.0)
    frame["x"] = frame.x.mask(frame.id == 2, -9)
    path, keys = tmp_path / "visits.dta", KEYS | {role: ["x"]}
    pyreadstat.write_dta(frame, str(path), variable_value_labels={"x": {-9: "Refused"}})
    with pytest.warns(DataWarning, match=r'-9 "Refused" .* data\.missing_values: \{x: \[-9\]\}'):
        assert Cohort.from_file(path, **keys).doubts
    with pytest.warns(DataWarning) if role == "covariates" else np.errstate():
        assert not Cohort.from_file(path, **keys, missing_values={"x": [-9]}).doubts


def test_the_summary_points_to_the_order_that_a_file_stores(tmp_path, pyreadstat):
    frame, labels = VISITS.assign(arm=[0, 0, 1, 1, 0, 0]), {"arm": {0: "Placebo", 1: "High"}}
    pyreadstat.write_dta(frame, str(path := tmp_path / "visits.dta"), variable_value_labels=labels)
    sorted_first = Cohort.from_file(path, **KEYS)
    assert sorted_first.schema.terms == ["arm_Placebo"]
    assert 'data.levels: {arm: ["Placebo", "High"]}' in " ".join(sorted_first.summary().split())
    ordered = Cohort.from_file(path, **KEYS, levels={"arm": ["Placebo", "High"]})
    assert ordered.schema.terms == ["arm_High"]
    assert "data.levels" not in ordered.summary()


def test_a_sas_transport_file_is_read_in_its_encoding(tmp_path, pyreadstat):
    path = tmp_path / "visits.xpt"
    pyreadstat.write_xport(VISITS.replace("low", "l#w"), str(path), column_labels={"y": "l#w"})
    path.write_bytes(path.read_bytes().replace(b"l#w", b"l\xf5w"))
    assert Cohort.from_file(path, **KEYS, encoding="latin1").schema.terms == ["arm_lõw"]
    assert Cohort.from_file(path, **KEYS, encoding="cp1250").schema.terms == ["arm_lőw"]
    with pytest.warns(DataWarning, match=r"data\.encoding"):
        Cohort.from_file(path, **KEYS)


def test_the_classes_of_r_columns_are_heeded():
    def read(**keys):
        return Cohort.from_file(SAMPLES / "visits.rds", **DATED | keys, event="died")

    assert read(outcomes="coded").values[:, 0].tolist() == [1, 3, 4, 6, 2]
    assert read(outcomes="big").values[:, 0].tolist() == [1, 2, 3, 4, 6, 2]
    assert read(time="local").digest() == read().digest()
    with pytest.raises(InputError, match="difftime in weeks"):
        read(duration="span", recorded_unit="days")
    np.testing.assert_allclose(
        read(duration="span", recorded_unit="weeks").duration, [100, 200, 300]
    )


def test_a_stata_column_may_have_lost_or_inherited_the_format_of_a_date(tmp_path, pyreadstat):
    path, form = tmp_path / "visits.dta", "%tdDD/NN/CCYY"
    pyreadstat.write_dta(dated(), str(path), variable_format={"start": form, "seen": form})
    cohort = Cohort.from_file(path, **DATED, event="ev", recorded_unit="days")
    assert cohort.duration.tolist() == [300, 400, 250]
    pyreadstat.write_dta(VISITS, str(path), variable_format={"t": form, "fu": form})
    assert Cohort.from_file(path, **KEYS).digest() == EXPECTED
