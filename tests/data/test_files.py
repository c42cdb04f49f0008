import csv
import gzip
import sys

import pandas as pd
import pytest

from tests.data.example import assert_same, read, read_file, visits, with_cells
from torchfjm.errors import DataWarning, InputError


def text(frame=None, **options):
    frame = visits() if frame is None else frame
    return frame.to_csv(index=False, lineterminator="\n", **options)


@pytest.fixture
def save(tmp_path):
    def write(content, name="visits.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


FORMS = {
    "plain": text(),
    "tabs": text(sep="\t"),
    "bars": text(sep="|"),
    "spaces": text(sep=" ", na_rep="NA"),
    "decimal comma": text(sep=";", decimal=","),
    "quoted decimal comma": text(decimal=","),
    "thousands with points": text(sep=";", decimal=",").replace("1200,0", "1.200"),
    "thousands with commas": text().replace("1200.0", '"1,200.0"'),
    "windows lines": text().replace("\n", "\r\n"),
    "old mac lines": text().replace("\n", "\r"),
    "no last line break": text().rstrip(),
    "title rows": 'sep=;\nExport of "visits", by id\n\n' + text(sep=";"),
    "blank rows": text().replace("\n", "\n\n,,,,,,,\n  \n"),
    "stray spaces": text().replace(",", " , "),
    "spaces before quotes": text(quoting=csv.QUOTE_ALL).replace(",", ", "),
    "upper-case header": text(visits().rename(columns=str.upper)),
    "trailing separators": text().replace("f\n", "f,,\n"),
    "notes in another column": text(visits().assign(note='>1700, "seen"\nagain')),
    **{f"missing as {word}": text(na_rep=word) for word in ("NA", "n/a", ".", "NULL", "-", ".a")},
    **{name: text().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "accents in another column": text(visits().assign(note="é")).encode("cp1252"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_text_file_gives_the_clean_result(save, form):
    assert_same(read_file(save(FORMS[form])), read())


def test_a_compressed_or_misnamed_file_is_read(save):
    assert_same(read_file(save(gzip.compress(text().encode()), "visits.csv.gz")), read())
    assert_same(read_file(save(text(sep="\t"), "visits.xls")), read())


def test_ids_with_leading_zeros_stay_text(save):
    frame = visits().assign(id=lambda frame: frame["id"].map("{:03}".format))
    assert read_file(save(text(frame))).ids.tolist() == ["001", "002", "003", "010"]


def test_a_row_of_totals_is_not_a_subject(save):
    with pytest.warns(DataWarning, match=r"no id \(1 row"):
        assert_same(read_file(save(text() + "Total,6.5,1212.75,19,23,1,471,f\n")), read())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (text()[:-12], "Row 9 of visits.csv has 5 cells"),
        (text().replace("3.75", "3,75"), "Row 5 of visits.csv has 9 cells"),
        (text(visits().assign(note="x")).replace("m,x", 'm,"x', 1), "Row 4 .* quotation mark"),
        ("Title\n\n" + text(with_cells("bili", 2, "~17")), r"'~17' \(visits.csv, row 6\)"),
        (text(sep=";").replace("3.75", "3,75"), "'albumin' must hold numbers, but has '3,75'"),
        (text().replace("albumin", "bili"), "2 columns named 'bili'"),
        (b"\x89PNG\0\1\2" * 9, "not a table"),
        (b"PK\x03\x04 cut short", "cannot be read"),
        (b"PAR1 cut short", "cannot be read"),
    ],
)
def test_a_damaged_file_is_refused_with_the_place_or_the_cause(save, content, message):
    with pytest.raises(InputError, match=message):
        read_file(save(content))


def test_a_path_that_is_not_a_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_file(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="is not a file"):
        read_file(tmp_path)


@pytest.mark.parametrize("other", ["3", "3,5"])
def test_a_point_that_may_mark_thousands_is_an_error_until_stated(save, other):
    path = save(f"id;year;bili;followup;death\n1;0;1.234;2;1\n2;0;2.345;2;0\n2;1;{other};2;0\n")
    keys = {"outcomes": ["bili"], "covariates": []}
    with pytest.raises(InputError, match=r"'1.234'.*data\.decimal"):
        read_file(path, **keys)
    assert read_file(path, decimal=",", **keys).values[0, 0] == 1234


def test_a_code_page_is_assumed_aloud_or_stated(save):
    path = save(text(visits().replace({"sex": {"f": "žena", "m": "muž"}})).encode("iso8859-2"))
    with pytest.warns(DataWarning, match="read as cp1252"):
        read_file(path)
    assert read_file(path, encoding="iso8859-2").schema.levels == {"sex": ["muž", "žena"]}


def test_one_stray_byte_does_not_garble_a_utf8_file(save):
    content = text(visits().replace({"sex": {"f": "žena"}}).assign(note="x")).encode()
    assert read_file(save(content.replace(b",x", b",\xe9", 1))).schema.terms[1] == "sex_žena"


def test_parquet_gives_the_clean_result(tmp_path):
    visits().set_index("id").to_parquet(tmp_path / "visits.parquet")
    assert_same(read_file(tmp_path / "visits.parquet"), read())


def test_a_workbook_is_searched_for_the_sheet_and_the_header(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "visits.xlsx") as writer:
        pd.DataFrame({"About": ["id"]}).to_excel(writer, sheet_name="Notes")
        visits().to_excel(writer, sheet_name="Data", startrow=2, startcol=1, na_rep="NA")
    assert_same(read_file(path), read())


def test_two_sheets_that_fit_need_a_choice(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "visits.xlsx") as writer:
        visits().assign(bili=1).to_excel(writer, sheet_name="Old")
        visits().to_excel(writer, sheet_name="New")
    with pytest.raises(InputError, match=r"Name one in data\.sheet"):
        read_file(path)
    assert_same(read_file(path, sheet="New"), read())


def test_a_workbooks_true_numbers_are_untouched_by_its_typed_decimal_commas(tmp_path):
    with_cells("bili", [0, 1], ["1,5", 2.125]).to_excel(path := tmp_path / "visits.xlsx")
    assert read_file(path).values[:2, 0].tolist() == [1.5, 2.125]


@pytest.mark.parametrize(("suffix", "writer"), [("sav", "sav"), ("dta", "dta"), ("xpt", "xport")])
def test_spss_stata_and_sas_files_give_the_clean_result(tmp_path, suffix, writer):
    pyreadstat = pytest.importorskip("pyreadstat")
    getattr(pyreadstat, f"write_{writer}")(visits(), str(path := tmp_path / f"visits.{suffix}"))
    assert_same(read_file(path), read())


def test_value_labels_make_a_covariate_categorical_only_if_they_cover_it(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    frame = visits().assign(sex=lambda frame: frame["sex"].map({"f": 2, "m": 1}))
    labels = {"sex": {1: "m", 2: "f"}, "death": {0: "alive", 1: "dead"}, "age": {70: "70 or over"}}
    pyreadstat.write_sav(frame, str(path := tmp_path / "visits.sav"), variable_value_labels=labels)
    with pytest.warns(DataWarning, match="70 or over"):
        assert_same(read_file(path), read())
    with pytest.warns(DataWarning, match="70 or over"):
        assert_same(read_file(path, event_value="dead"), read())


def test_the_extra_is_named_when_it_is_not_installed(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"pip install pyreadstat \(the stats extra\)"):
        read_file(save("", "visits.dta"))


@pytest.mark.parametrize("separator", [" ", "\t", ","])
def test_the_row_names_of_r_are_skipped_only_when_they_are_plainly_that(tmp_path, separator):
    def written(names, quoting):
        frame = visits().set_axis(list(names))
        frame.to_csv(tmp_path / "r.txt", sep=separator, index_label=False, quoting=quoting)
        text = (tmp_path / "r.txt").read_text().replace('""', "NA")
        (tmp_path / "r.txt").write_text(text)
        return tmp_path / "r.txt"

    assert_same(read_file(written("12345689", csv.QUOTE_NONNUMERIC)), read())
    for names, quoting in [("11222344", csv.QUOTE_NONNUMERIC), ("12345678", csv.QUOTE_MINIMAL)]:
        with pytest.raises(InputError, match="row names need a heading"):
            read_file(written(names, quoting))
