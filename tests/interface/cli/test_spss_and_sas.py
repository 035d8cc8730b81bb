"""SPSS and SAS files going into `ednm match`, and SPSS files coming out of it."""

import gzip
import sys
from datetime import date, datetime, time, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from pandas.io.stata import StataReader, StataWriterUTF8
from pytest import approx

from ednm_dsl import DataError, Model
from ednm_dsl._formats.reading import read_table

BASE = pd.DataFrame({"t": [1.0, 0, 1, 0, 0], "x": [1.0, 2, 11, 12, 50]})
WEIGHTED = "Space.linear() @ Weights.probability()"
DAY = 86_400
#: 2 January 2020, in SPSS's seconds and in SAS's days.
SPSS_DAY, SAS_DAY = 13_797_302_400, 21_916
WRITERS = {
    "sav": pyreadstat.write_sav,
    "packed.sav": lambda *args, **options: pyreadstat.write_sav(*args, row_compress=True, **options),
    "zsav": lambda *args, **options: pyreadstat.write_sav(*args, compress=True, **options),
    "sas7bdat": pyreadstat.write_sas7bdat,
    "5.xpt": lambda *args, **options: pyreadstat.write_xport(*args, file_format_version=5, **options),
    "8.xpt": lambda *args, **options: pyreadstat.write_xport(*args, file_format_version=8, **options),
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(frame=BASE, kind="sav", **options):
    WRITERS[kind](frame, f"a.{kind}", **options)
    return f"a.{kind}"


def labelled(labels, missing=None, **columns):
    return saved(BASE.assign(**columns), variable_value_labels=labels, missing_ranges=missing)


def patched(name, old, new):
    content = Path(name).read_bytes()
    assert old in content
    Path(name).write_bytes(content.replace(old, new))
    return name


def cells_of(name, encoding=None):
    return read_table(Path(name), [], encoding, None, []).cells


def stored_in(name):
    return pyreadstat.read_sav(name, user_missing=True, disable_datetime_conversion=True)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_format_is_known_by_its_first_bytes(run, kind):
    content = Path(saved(BASE.assign(y=[5, 1, 7, 2, 0]), kind)).read_bytes()
    Path("a.dta").write_bytes(gzip.compress(content))
    record, messages = run("a.dta", "--outcome", "y")
    assert (record["error"], record["estimate"], messages) == (1, 4.5, "")


@pytest.mark.parametrize("kind", ["sav", "sas7bdat", "8.xpt"])
def test_the_target_may_be_such_a_file(run, kind):
    BASE.assign(y=BASE.t * BASE.x).to_csv("a.csv", index=False)
    target = saved(pd.DataFrame({"x": [4.0, 8.0]}), kind)
    assert run("a.csv", "--outcome", "y", "--target", target, model=WEIGHTED)[0]["estimate"] == approx(6, abs=1e-3)


def test_text_with_the_name_of_such_a_file_is_text(run):
    BASE.to_csv("a.sav", index=False)
    assert run("a.sav")[0]["error"] == 1


@pytest.mark.parametrize(("one", "two"), [(1, 2), ("a", "b"), ("1", "2")])
def test_labels_decide_the_treatment_the_outcome_and_the_factors(run, one, two):
    labels = {"t": {one: "Treated", two: "Control"}, "y": {one: "Yes", two: "No"}, "site": {one: "North", two: "South"}}
    name = labelled(labels, t=[one, two, one, two, two], y=[one, two, one, one, two], site=[one, one, two, two, two])
    record, messages = run(name, "--outcome", "y", covariates="x,site")
    assert (record["n_treated"], record["estimate"]) == (2, 0.5) and "has the values" not in messages
    assert "site_South" in record["balance"]


def test_strings_whose_labels_do_not_tell_are_named_by_label(run):
    labels = {"t": {"A": "Aspirin", "H": "Low dose"}, "y": {"1": "Mild", "2": "Bad", "3": "Dead"}, "g": {"1": "One"}}
    name = labelled(labels, t=list("HAHAA"), y=list("31321"), g=list("12121"))
    assert "--treated Aspirin or --treated 'Low dose'" in run(name)[1]
    assert "--outcome y=Dead" in run(name, "--treated", "low dose", "--outcome", "y")[1]
    record, _ = run(name, "--treated", "low dose", "--outcome", "y=Dead", covariates="x,g")
    assert (record["n_treated"], record["estimate"]) == (2, 1) and "g_2" in record["balance"]


def test_a_number_with_labels_only_on_its_missing_codes_is_a_plain_number(run):
    name = labelled({"x": {999: "Unknown"}}, {"x": [999]})
    assert run(name)[1] == ""
    name = labelled({"x": {999: "Unknown"}}, {"x": [999]}, x=[1, 2, 11, 12, 999])
    assert "missing (NaN) in row 5" in run(name)[1]
    record, messages = run(name, "--missing", "drop")
    assert (record["error"], record["n_dropped"]) == (1, 1) and "label" not in messages


@pytest.mark.parametrize(
    ("values", "missing", "form"),
    [
        ([1, 2, 7, 8, 9], [7, 8, 9], "F8.0"),
        ([1, 2, -1, 90, 99], [{"lo": 90, "hi": 99}, -1], "F8.0"),
        ([1, 2, -1e300, -1, 9], [{"lo": -np.inf, "hi": -1}, 9], "F8.0"),
        ([1, 2, 90, 1e300, np.nan], [{"lo": 90, "hi": np.inf}], "F8.0"),
        ([SPSS_DAY, SPSS_DAY, -9, -9, -9], [-9], "DATE11"),
        (["1", "2", "99", "", "  "], ["99"], "A2"),
        (["a long answer", "b", "refused", "é", ""], ["refused", "é"], "A13"),
    ],
)
def test_user_missing_codes_are_missing(values, missing, form):
    name = saved(BASE.assign(z=values), missing_ranges={"z": missing}, variable_format={"z": form})
    assert cells_of(name).z.isna().tolist() == [False, False, True, True, True]


def test_the_special_missing_values_of_sas_are_missing(run):
    frame = BASE.assign(z=[1.5, "A", "Z", "_", None], s=["A", "", " ", "", ""], none=["A"] * 5)
    name = saved(frame, "sas7bdat", missing_user_values={"z": ["A", "Z", "_"], "none": ["A"]})
    assert cells_of(name)[["z", "s", "none"]].count().tolist() == [1, 1, 0] and cells_of(name).z[1] == 1.5
    assert "plain missing values in 'z', 'none'" in run(name, "--out", "b.csv")[1]
    for letter in (b"A", b"Z", b"_"):
        name = patched(saved(BASE.assign(z=[1, 2, None, 4, 5]), "5.xpt"), b"." + bytes(7), letter + bytes(7))
        assert cells_of(name).z.fillna(-1).tolist() == [1, 2, -1, 4, 5]


@pytest.mark.parametrize(
    ("kind", "forms", "number", "value"),
    [
        ("sav", "DATE11 ADATE10 EDATE10 SDATE10 JDATE7 MOYR8 QYR8 WKYR10", SPSS_DAY, date(2020, 1, 2)),
        ("sav", "DATETIME23.2 YMDHMS19 DATE11", SPSS_DAY + 60.07, datetime(2020, 1, 2, 0, 1, 0, 70_000)),
        ("sav", "TIME8 DTIME12 MTIME8", 2.5 * DAY, timedelta(days=2.5)),
        ("sav", "TIME8", DAY / 2, time(12)),
        ("sav", "WKDAY3 MONTH3 DOLLAR8", 3, 3),
        ("8.xpt", "DATE9. YYMMDD10. MONYY7. YYQ6. WORDDATE. JULIAN7. E8601DA10. NLDATE.", SAS_DAY, date(2020, 1, 2)),
        ("sas7bdat", "DATE9. EURDFDE9. DDMMYYP10.", 2_936_547, date(9999, 12, 29)),
        ("sas7bdat", "DATETIME20. DTDATE9. E8601DN. NLDATM. TOD8.", SAS_DAY * DAY + 60, datetime(2020, 1, 2, 0, 1)),
        ("5.xpt", "TIME8. HHMM. MMSS8.2 HOUR.", -2.5 * DAY, timedelta(days=-2.5)),
        ("5.xpt", "BEST12. DAYSF. TIMEPT.", 3, 3),
    ],
)
def test_dates_and_times_come_in_as_such(kind, forms, number, value):
    formats = {f"c{k}": form for k, form in enumerate(forms.split())}
    cells = cells_of(
        saved(pd.DataFrame(dict.fromkeys(formats, (float(number), np.nan))), kind, variable_format=formats)
    )
    assert cells.loc[1].tolist() == [value] * len(formats) and cells.loc[2].isna().all()


def test_numbers_too_large_for_their_date_format_stay_numbers(run):
    record, messages = run(saved(BASE.assign(x=BASE.x + 2e9), "8.xpt", variable_format={"x": "DATE9."}))
    assert record["error"] == approx(1) and "'x' has the format of a date" in messages


@pytest.mark.parametrize(("kind", "form"), [("sav", "DTIME12"), ("sav", "TIME10"), ("sas7bdat", "TIME10.")])
def test_a_follow_up_time_counts_days_beyond_the_first(run, kind, form):
    frame = BASE.assign(gone=np.array([3.5, 1.25, 4.5, 2.25, 9]) * DAY, died=1.0)
    name = saved(frame, kind, variable_format={"gone": form})
    assert run(name, "--outcome", "gone")[0]["estimate"] == 2.25
    assert run(name, "--outcome", "Outcome.restricted_mean(gone, died, until=2)")[0]["estimate"] == approx(0.375)


@pytest.mark.parametrize("kind", ["sav", "sas7bdat", "5.xpt"])
def test_a_stated_encoding_overrules_the_declared_one(kind):
    name = saved(BASE.assign(s="Süd"), kind)
    assert (cells_of(name).s[1], cells_of(name, "latin_1").s[1]) == ("Süd", "SÃ¼d")
    with pytest.raises(DataError, match="cannot be read in klingon"):
        cells_of(name, "klingon")


def test_the_declared_encoding_is_used(run):
    name = patched(saved(BASE.assign(s="Lodz")), b"Lodz", "Łódź".encode("cp1250"))
    assert "--encoding" in run(name)[1] and run(name, "--encoding", "cp1250", "--out", "b.sav")[0]
    assert stored_in("b.sav")[0].s[0] == "Łódź"
    patched(name, (65001).to_bytes(4, sys.byteorder), (1250).to_bytes(4, sys.byteorder))
    Path(name).write_bytes(Path(name).read_bytes().replace(b"UTF-8", b"     "))
    assert cells_of(name).s[1] == "Łódź"


def test_a_transport_file_that_is_not_utf8_is_read_as_windows_1252(run):
    name = patched(saved(BASE.assign(s="cafe"), "5.xpt"), b"cafe", b"caf\xe9")
    assert "Windows-1252" in run(name, "--out", "b.csv")[1] and pd.read_csv("b.csv").s[0] == "café"


SURVEY = {
    "file_label": "A survey",
    "note": ["First wave"],
    "column_labels": {"t": "Group", "x": "Âge"},
    "variable_value_labels": {
        "t": {1: "Treated", 2: "Control", 3: "Unused"},
        "why": {1: "Other", 2: "Other", 99: "Refused"},
        "sex": {"f": "Female", "m": "Male", "none": "Not stated"},
    },
    "missing_ranges": {"why": [{"lo": 90, "hi": np.inf}, -1], "sex": ["none", "nobody"]},
    "variable_format": {"x": "COMMA9.1", "day": "EDATE10", "gone": "DTIME12"},
    "variable_measure": {"t": "nominal", "x": "scale", "why": "ordinal"},
    "variable_display_width": {"x": 17},
}


def survey():
    columns = {"why": [1, 2, 99, -1, None], "sex": ["f", "m", "none", "", "m" + " " * 7], "essay": ["é" * 300, *"abcd"]}
    return saved(BASE.assign(t=2 - BASE.t, day=SPSS_DAY, gone=2.5 * DAY, **columns), **SURVEY)


@pytest.mark.parametrize(("options", "rows"), [([], 5), (["--out-kept"], 4)])
def test_spss_to_spss_changes_nothing(run, options, rows):
    assert run(survey(), "--out", "b.sav", *options)[1] == ""
    (before, said), (after, says) = stored_in("a.sav"), stored_in("b.sav")
    pd.testing.assert_frame_equal(after[list(before)], before[:rows])
    assert after.why[2] == 99 and after.pair[:4].tolist() == [1, 1, 2, 2] and after.weight[0] == 0.5
    assert (says.file_label, says.notes) == ("A survey", ["First wave"])
    assert says.variable_value_labels == SURVEY["variable_value_labels"] and says.missing_ranges == said.missing_ranges
    for part in ("column_names_to_labels", "original_variable_types", "variable_measure", "variable_display_width"):
        assert getattr(said, part).items() <= getattr(says, part).items()


def test_spss_to_stata_keeps_codes_and_labels_and_says_what_it_cannot(run):
    _, messages = run(survey(), "--out", "b.dta")
    assert "plain missing values in 'why', 'sex'" in messages and "only whole numbers: 'sex'" in messages
    with StataReader("b.dta", convert_categoricals=False) as file:
        cells = file.read()
        assert file.value_labels()["t"] == SURVEY["variable_value_labels"]["t"]
        assert (file.data_label, file.variable_labels()["x"]) == ("A survey", "Âge")
    assert cells.t.tolist() == [1, 2, 1, 2, 2] and cells.why.fillna(0).tolist() == [1, 2, 0, 0, 0]
    assert cells.sex.tolist() == ["Female", "Male", "", "", "Male"] and cells.day[0] == datetime(2020, 1, 2)


def test_a_variable_that_stata_renames_keeps_its_labels(run):
    labels = {"column_labels": {"q.1": "Q" * 90}, "variable_value_labels": {"q.1": {1: "One"}}}
    assert "Cut short" in run(saved(BASE.assign(**{"q.1": 1}), **labels), "--out", "b.dta")[1]
    with StataReader("b.dta") as file:
        assert file.read().q_1[0] == "One" and file.variable_labels()["q_1"] == "Q" * 80


def test_spss_to_text_gives_labels_and_gaps(run):
    assert "plain missing values in 'why', 'sex'" in run(survey(), "--out", "b.csv")[1]
    cells = pd.read_csv("b.csv", keep_default_na=False)
    assert cells.why.tolist() == ["Other (1)", "Other (2)", "", "", ""] and cells.day[0] == "2020-01-02"


def test_stata_to_spss_keeps_codes_and_labels_and_says_what_it_cannot(run):
    writer = StataWriterUTF8(
        "a.dta",
        BASE.assign(_why=np.int8([1, 1, 2, 9, 9]), pay=np.float32(32.4), day=datetime(2020, 1, 2)),
        write_index=False,
        convert_dates={"day": "td"},
        data_label="A survey",
        variable_labels={"_why": "Reason"},
        value_labels={"_why": {1: "Work", 2: "é" * 70, 2_147_483_622: "Refused"}},
    )
    writer.data.loc[4, "_why"] = np.int8(102)
    writer.write_file()
    _, messages = run("a.dta", "--out", "b.sav")
    assert all(part in messages for part in ("'_why' as 'v_why'", "Cut short", "plain missing values in '_why'"))
    cells, about = pyreadstat.read_sav("b.sav")
    assert cells.v_why.fillna(0).tolist() == [1, 1, 2, 9, 0] and (cells.pay[0], cells.day[0]) == (
        32.4,
        date(2020, 1, 2),
    )
    assert about.variable_value_labels == {"v_why": {1: "Work", 2: "é" * 60}}
    assert (about.file_label, about.column_names_to_labels["v_why"]) == ("A survey", "Reason")


def test_names_that_spss_refuses_are_changed_with_a_warning(run):
    names = {"pay now": "pay_now_2", "pay_now": "pay_now", "1st": "v_1st", "by": "v_by", "X": "X_2", "âge": "âge"}
    names |= {"é" * 40: "é" * 32, "é" * 41: "é" * 31 + "_2", "WEIGHT": "WEIGHT"}
    BASE.assign(**{name: k for k, name in enumerate(names)}).to_csv("a.csv", index=False)
    _, messages = run("a.csv", "--out", "b.sav")
    assert "'pay now' as 'pay_now_2'" in messages and "'WEIGHT', so the match's is called 'match_weight'" in messages
    cells, _ = stored_in("b.sav")
    assert cells.loc[0, list(names.values())].tolist() == list(range(len(names))) and cells.match_weight[0] == 0.5


def test_each_type_is_written_to_spss_with_a_format_that_shows_it(run):
    columns = {
        "small": (0.00025, "F8.5"),
        "moment": (datetime(2020, 1, 2, 3, 4, 5, 678_000), "DATETIME24.3"),
        "clock": (time(13, 30), "TIME8"),
        "gone": (timedelta(days=400.5), "DTIME15"),
        "agreed": (True, "F8.0"),
    }
    others = {"old": date(1500, 1, 1), "fine": datetime(2020, 1, 2, 0, 0, 0, 1), "g": pd.Categorical([*"abab", None])}
    BASE.assign(**{name: value for name, (value, _) in columns.items()}, **others).to_parquet("a.parquet")
    _, messages = run("a.parquet", "--out", "b.sav")
    assert "unchanged: 'old'." in messages and "'fine' were cut to whole milliseconds" in messages
    cells, formats = cells_of("b.sav"), stored_in("b.sav")[1].original_variable_types
    assert {name: (cells[name][1], formats[name]) for name in columns} == columns
    assert cells.old[1] == "1500-01-01" and cells.g.fillna("").tolist() == [*"abab", ""]


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_that_breaks_off_is_refused(kind):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 3)), columns=list("abc"))
    content = Path(saved(frame, kind)).read_bytes()
    assert len(cells_of(f"a.{kind}")) == 600
    for length in (40, 500, len(content) // 2 + 1, len(content) - 80, len(content) - 240 * (kind != "5.xpt") - 24):
        Path("cut").write_bytes(content[:length])
        with pytest.raises(DataError, match=r"cut cannot be read: .* Check that it is whole"):
            cells_of("cut")


@pytest.mark.parametrize("declared", [3, 10**8])
def test_a_wrong_count_of_rows_is_refused(run, declared):
    content = Path(saved()).read_bytes()
    Path("a.sav").write_bytes(content[:80] + declared.to_bytes(4, sys.byteorder) + content[84:])
    assert f"declares {declared:,} rows and holds 5" in run("a.sav")[1]


def test_the_weighting_of_spss_is_not_lost_without_a_word(run):
    content = Path(saved()).read_bytes()
    Path("a.sav").write_bytes(content[:76] + (2).to_bytes(4, sys.byteorder) + content[80:])
    record, messages = run("a.sav")
    assert record["error"] == 1 and "WEIGHT BY" in messages and "--sampling-weights" in messages


def test_a_file_without_a_count_of_rows_is_read_with_a_warning(run):
    content = Path(saved()).read_bytes()
    Path("a.sav").write_bytes(content[:80] + b"\xff" * 4 + content[84:-16])
    record, messages = run("a.sav")
    assert record["n_control"] == 2 and "Check that there are 4." in messages


@pytest.mark.parametrize("kind", ["5.xpt", "8.xpt"])
def test_a_transport_file_of_several_data_sets_is_refused(run, kind):
    content = Path(saved(kind=kind)).read_bytes()
    Path("two.xpt").write_bytes(content + content[240:])
    assert "several data sets" in run("two.xpt")[1]


def test_a_missing_package_names_the_extra_before_the_solve(run, monkeypatch, tmp_path):
    BASE.to_csv("a.csv", index=False)
    name = saved()
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    monkeypatch.delattr(Model, "solve")
    assert "extra `files`" in run(name)[1] and "extra `files`" in run("a.csv", "--out", "b.sav")[1]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "a.sav"]
