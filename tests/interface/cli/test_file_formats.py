"""What each file format can hold, going into `ednm match` and coming out of it."""

import datetime
import gzip
import io
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from pandas.io.stata import StataReader, StataWriterUTF8
from pytest import approx

from ednm_dsl import Model

PAIRS = "Space.lipschitz('euclidean') @ Weights.subset(n1)"
BY_SITE = "Space.lipschitz('euclidean').within('site') @ Weights.subset(n1)"
BASE = pd.DataFrame({"t": [1, 0, 1, 0, 0], "x": [1, 2, 11, 12, 50]})
IDS = [2**53, 2**53 + 1, 2**53 + 1, 2**53, None]


def parquet(**columns):
    pq.write_table(pa.table(BASE.to_dict("list") | columns), "a.parquet")
    return "a.parquet"


def text(**columns):
    BASE.assign(**columns).to_csv("a.csv", index=False)
    return "a.csv"


def workbook(rows, merged=(), replace=("", "")):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile("a.xlsx", "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).decode().replace("<v></v>", "<v />").replace(*replace))
    return "a.xlsx"


def sheet(**columns):
    frame = BASE.assign(**{name: pd.Series(values, dtype=object) for name, values in columns.items()})
    return [list(frame), *frame.astype(object).to_numpy().tolist()]


def read_back(name):
    if name.endswith(".xlsx"):
        header, *rows = openpyxl.load_workbook(name).active.values
        return pd.DataFrame(rows, columns=header, dtype=object)
    if name.endswith(".parquet"):
        return pd.DataFrame(pq.read_table(name).to_pydict(), dtype=object)
    if name.endswith(".sav"):
        return pyreadstat.read_sav(name)[0]
    return pd.read_stata(name) if name.endswith(".dta") else pd.read_csv(name, dtype=str)


def everything_in(name):
    with StataReader(name, convert_dates=False, convert_categoricals=False, convert_missing=True) as file:
        cells, sets, titles = file.read(), file.value_labels(), file.variable_labels()
        return {
            name: (list(map(str, cells[name])), storage, form, titles[name], sets.get(labels), file.data_label)
            for name, storage, form, labels in zip(cells, file._typlist, file._fmtlist, file._lbllist, strict=True)
        }


@pytest.mark.parametrize("treated", ["1", "Trained"])
def test_stata_to_stata_changes_nothing(run, treated):
    frame = BASE.assign(t=2 - BASE.t, day=[0, 1, 2, 3, 2_936_549], month=700, name="é", pay=np.float32(32.4), big=0.1)
    writer = StataWriterUTF8(
        "a.dta",
        frame.assign(why=np.int8([1, 1, 2, 9, 9])),
        write_index=False,
        data_label="A survey",
        variable_labels={"t": "Group", "x": "Âge"},
        value_labels={"t": {1: "Trained", 2: "Comparison", 3: "Unused"}, "why": {1: "Other", 2: "Other"}},
    )
    writer.fmtlist[1:4] = ["%9.2fc", "%tdCCYY-NN-DD", "%tm"]
    writer.data.loc[3:, "why"] = np.int8([101, 103])
    writer.data.loc[0, "pay"] = np.int32(0x7F000800).view(np.float32)
    writer.data.loc[0, "big"] = np.int64(0x7FE01A0000000000).view(np.float64)
    writer.write_file()
    assert run("a.dta", "--treated", treated, "--out", "b.dta")[0]["n_treated"] == 2
    before, after = everything_in("a.dta"), everything_in("b.dta")
    assert (before["why"][0][3:], before["pay"][0][0], before["big"][0][0]) == ([".", ".b"], ".a", ".z")
    assert {name: after[name] for name in before} == before and after["pair"][0] == ["1", "1", "2", "2", "."]


def test_codes_that_share_a_label_stay_different_levels(run):
    labels = {"site": {1: "Other", 2: "Other", 3: "North"}}
    BASE.assign(site=[1, 2, 2, 1, 3]).to_stata("a.dta", write_index=False, value_labels=labels)
    assert run("a.dta", "--out", "b.csv", model=BY_SITE)[0]["error"] == 10
    assert read_back("b.csv").site.tolist()[2:] == ["Other (2)", "Other (1)", "North"]


@pytest.mark.parametrize("out", ["b.csv", "b.parquet", "b.xlsx", "b.dta", "b.sav"])
@pytest.mark.parametrize(
    "source",
    [
        lambda: parquet(site=IDS),
        lambda: parquet(site=[k and Decimal(k) for k in IDS]),
        lambda: text(site=pd.array(IDS)),
        # openpyxl would round the odd one.
        lambda: workbook(sheet(site=[IDS[0], 777, 777, *IDS[3:]]), replace=(">777<", f">{IDS[1]}<")),
    ],
)
def test_long_identifiers_stay_distinct(run, source, out):
    assert run(source(), "--missing", "drop", "--out", out, model=BY_SITE)[0]["error"] == 10
    written = read_back(out).site.tolist()
    assert list(map(int, written[:4])) == IDS[:4] and (pd.isna(written[4]) or written[4] == "")
    assert out == "b.parquet" or isinstance(written[0], str)


def test_long_identifiers_in_doubles_or_with_a_sign_stay_distinct(run):
    ids = [-(2**55) - 8 * k for k in range(5)]
    BASE.assign(id=np.array(ids, float)).to_stata("a.dta", write_index=False)
    assert "Written as text" in run("a.dta", "--out", "b.xlsx")[1]
    assert list(map(int, read_back("b.xlsx").id)) == ids
    run(text(id=np.array(ids) + 1), "--out", "b.parquet")
    assert [int(k) - 1 for k in read_back("b.parquet").id] == ids


@pytest.mark.parametrize("day", ["1/15/55", "15-Jan-85", "15.01.55 10:30:00.1234", "1/15/55 10:30 +0100"])
def test_a_year_of_two_digits_is_refused(run, day):
    record, message = run(text(x=["1/15/1985"] * 4 + [day]))
    assert record is None and day in message and "four digits" in message


@pytest.mark.parametrize("out", ["b.parquet", "b.xlsx", "b.dta", "b.sav"])
def test_the_last_date_runs(run, out):
    days = [datetime.date(9999, 12, day) for day in (31, 30, 21, 20, 1)]
    for name in (text(x=days), parquet(x=days), workbook(sheet(x=days))):
        assert run(name, "--out", out)[0]["error"] == 1
        assert str(read_back(out).x[0]).startswith("9999-12-31")


def test_a_binary_outcome_is_read_as_0_and_1(run):
    y = ["yes", "no", "Yes", "yes", "no"]
    for name in (text(y=y), parquet(y=pa.array(y).dictionary_encode())):
        assert run(name, "--outcome", "y")[0]["estimate"] == 0.5
    assert run(text(y=[1, 0, 1, 1, 0]), "--outcome", "y", "--categorical", "y")[0]["estimate"] == 0.5


def test_float32_values_a_caliper_apart_make_a_pair(run):
    x = np.float32([32.4, 31.4, 11, 12, 50])
    BASE.assign(x=x).to_stata("a.dta", write_index=False)
    for name in ("a.dta", parquet(x=x)):
        assert run(name, "--out", "b.xlsx", model=PAIRS.replace("')", "', caliper=1)"))[0]["n_treated"] == 2
        assert read_back("b.xlsx").x[0] == 32.4


@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#WERT!", "Err:502"])
def test_a_failed_formula_is_missing(run, error):
    x = [1, 2, 11, 12, error]
    for name in (text(x=x), workbook(sheet(x=x))):
        assert "missing (NaN) in row 5" in run(name)[1]
        assert run(name, "--missing", "drop", "--out", "b.csv")[0] and read_back("b.csv").x[4] == error


def test_a_merged_cell_holds_for_every_row_that_it_covers(run):
    assert run(workbook(sheet(site=["a", None, "b", None, None]), ["C2:C3", "C4:C6"]), model=BY_SITE)[0]["error"] == 1


@pytest.mark.parametrize(
    ("header", "merged"),
    [
        ([["A survey"], ["t", "x"]], ["A1:D1", "B2:C2"]),
        ([["t", "Baseline"], [None, "x", "z"]], ["A1:A2", "B1:C1"]),
        ([["t", "x", "Notes"], [None, None, "first", "second"]], ["A1:A2", "B1:B2", "C1:D1"]),
    ],
)
def test_a_header_with_merged_cells_is_found(run, header, merged):
    assert run(workbook(header + sheet()[1:], merged))[0]["error"] == 1


def test_a_unit_merged_over_two_rows_counts_once(run):
    header, first, *rest = sheet()
    assert run(workbook([header, first, [], *rest], ["A2:A3", "B2:B3"]))[0]["n_treated"] == 2


@pytest.mark.parametrize("placeholder", ["<v />", "<v>0</v>"])
def test_formulas_without_results_are_named(run, placeholder):
    name = workbook(sheet(z=["=B2*2"] * 5), replace=("<v />", placeholder))
    record, message = run(name, "--missing", "indicator", covariates="x,z")
    assert record is None and "never calculated, as in cell C2" in message
    assert "never calculated" in run(name, "--out", "b.xlsx")[1] and read_back("b.xlsx").z[0] == "=B2*2"


def test_a_calculated_formula_gives_its_result(run):
    assert run(workbook(sheet(x=[1, "=1+1", 11, 12, 50]), replace=("<v />", "<v>2</v>")))[0]["error"] == 1


@pytest.mark.parametrize("out", ["b.csv", "b.parquet", "b.xlsx", "b.dta", "b.sav"])
def test_times_of_day_count_days(run, out):
    times = [datetime.time(hour, 30) for hour in (0, 1, 12, 13, 23)]
    spoken = ["12:30 AM", "1:30 am", "12:30 PM", "1:30 p.m.", "23:30"]
    for source in (
        lambda: text(x=spoken),
        lambda: text(x=times),
        lambda: parquet(x=times),
        lambda: workbook(sheet(x=times)),
    ):
        assert run(source(), "--out", out)[0]["error"] == approx(1 / 24)
        assert str(read_back(out).x[4]).startswith("23:30")
    assert "times of day, but also 'noon'" in run(text(x=[*spoken[:4], "noon"]))[1]


@pytest.mark.parametrize("out", ["b.csv", "b.parquet", "b.xlsx", "b.dta", "b.sav"])
def test_every_parquet_type_is_written(run, out):
    moment = datetime.datetime(2020, 1, 2, 3, tzinfo=datetime.UTC)
    cells = [list(range(2000)), {"a": [1]}, b"x", True, moment, moment.date(), moment - moment, Decimal("1.5"), None, 7]
    columns = {f"c{k}": [cell] * 4 + [None] for k, cell in enumerate(cells)}
    assert run(parquet(**columns), "--out", out)[0]
    written = read_back(out)
    assert str(written.c0[0]) == str(cells[0]) and str(written.c1[0]) == str(cells[1]) and float(written.c9[0]) == 7
    assert str(written.c4[0]) == str(moment) and float(written.c7[0]) == 1.5


@pytest.mark.parametrize(("out", "first"), [("b.dta", "column_1"), ("b.parquet", "")])
def test_columns_without_a_name_of_their_own_get_one(run, out, first):
    pd.concat([BASE, BASE.x.rename(""), BASE.x.rename("z"), BASE.x.rename("z")], axis=1).to_csv("a.csv")
    assert "written as 'column_4'" in run("a.csv", "--out", out)[1]
    assert list(read_back(out))[:6] == [first, "t", "x", "column_4", "z", "z_6"]


def too_long():
    pd.DataFrame({"t": np.arange(1_100_000) % 2, "x": 1.0}).to_parquet("a.parquet")
    return "a.parquet"


@pytest.mark.parametrize(
    ("source", "out", "cause"),
    [
        (too_long, "b.xlsx", "1,100,000 rows"),
        (lambda: text(note=["a", "b\x07", "c", "d", "e"]), "b.xlsx", "characters in row 2"),
        (lambda: text(note="a" * 40_000), "b.xlsx", "32,767 characters"),
        (lambda: text(**{"a\x07": 1}), "b.xlsx", "column name"),
        (lambda: parquet(z=[0, 0, 0, 0, np.inf]), "b.dta", "infinity"),
        (lambda: parquet(z=[0, 0, 0, 0, np.inf]), "b.sav", "infinity in row 5"),
        (lambda: parquet(note=["a", "b\0c", "c", "d", "e"]), "b.sav", "NUL character or over 32,767 bytes in row 2"),
        (lambda: text(note="é" * 20_000), "b.sav", "32,767 bytes"),
    ],
)
def test_what_a_format_cannot_hold_is_refused_before_the_solve(run, monkeypatch, tmp_path, source, out, cause):
    monkeypatch.delattr(Model, "solve")
    record, message = run(source(), "--out", out)
    assert record is None and cause in message and len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("name", ["a.parquet", "a.feather"])
def test_a_dictionary_of_codes_in_a_file_is_a_factor(run, name):
    frame = BASE.assign(site=[1, 3, 2, 1, 2], y=[5, 1, 7, 2, 0]).astype(dict.fromkeys(["t", "site", "y"], "category"))
    frame.to_parquet(name) if name.endswith("parquet") else frame.to_feather(name)
    record, _ = run(name, "--outcome", "y", "--out", "b.parquet", covariates="x,site")
    assert list(record["balance"]) == ["x", "site_1", "site_2", "site_3"] and record["estimate"] == 4.5
    assert list(run("b.parquet", covariates="site")[0]["balance"]) == ["site_1", "site_2", "site_3"]


def titled(rows):
    """The header is in the sheet's row 3, and the table starts in its column B."""
    return workbook([["A survey"], [], *([None, *row] for row in rows)])


@pytest.mark.parametrize(
    ("columns", "options", "place"),
    [
        ({"x": [1, 2, None, 12, 50]}, [], "row 3 (cell C6)"),
        ({"t": [1, None, 1, 0, None]}, [], "rows 2, 5 (cells B5, B8)"),
        ({"x": [1, "two", 11, 12, 50]}, [], "row 2 (cell C5)"),
        ({"y": [None, 1, 2, 3, 4]}, ["--outcome", "y"], "row 1 (cell D4)"),
        ({"y": [None, "a", "b", "a", "b"]}, ["--outcome", "y=a"], "row 1 (cell D4)"),
        ({"s": [1, None, 1, 1, 1]}, ["--sampling-weights", "s"], "row 2 (the sheet's row 5)"),
    ],
)
def test_a_refusal_gives_the_address_in_the_workbook(run, columns, options, place):
    record, message = run(titled(sheet(**columns)), *options)
    assert record is None and place in message


def test_an_address_allows_for_empty_rows_and_for_the_targets_own_sheet(run):
    name = titled([["x"], [1], [], [], ["NA"]])
    assert "row 2 (cell B7)" in run(text(), "--target", name, model=PAIRS.replace("subset(n1)", "probability()"))[1]


@pytest.mark.parametrize("last", [["Total", 2, 76], [None, 2, 76], ["Total", None, 76], ["Mean", 0.4, 15.2]])
def test_a_row_of_totals_is_recognised(run, last):
    rows = [["who", "t", "x"], *([f"P{k}", *row] for k, row in enumerate(sheet()[1:])), last]
    record, message = run(titled(rows))
    assert record is None and "Row 6 (the sheet's row 9) looks like a row of totals" in message


def test_a_row_of_totals_that_could_pass_for_a_unit_is_warned_of(run):
    frame = pd.DataFrame({"who": [*"abc", "Total"], "t": [1, 0, 0, 1], "x": [1, 2, 4, 7]})
    frame.to_csv("a.csv", index=False)
    assert "warning: Row 4 looks like a row of totals" in run("a.csv")[1]
    assert "totals" not in run(text(surgery=["Total", "Partial", "Total", "Partial", "Total"]))[1]


@pytest.mark.parametrize("units", [["0/1", "years"], [None, "(kg)"]])
def test_a_row_of_units_is_recognised(run, units):
    header, *rows = sheet()
    record, message = run(titled([header, units, *rows]))
    assert record is None and "Row 1 (the sheet's row 4) looks like a row of units" in message


def test_a_workbooks_text_stays_text(run):
    columns = {
        "phone": ["+442079460000"] * 4 + [None],
        "agreed": ["Yes", "No", "Yes", "No", "No"],
        "code": ["12", "1.50", "3", "2020-01-02", "5%"],
        "mixed": [7, "2", "NA", True, 2.5],
        "flag": [True, False, True, True, False],
    }
    assert "as text" not in run(workbook(sheet(**columns)), "--out", "b.xlsx")[1]
    assert repr(read_back("b.xlsx")[list(columns)].to_dict("list")) == repr(columns)
    run("a.xlsx", "--out", "b.parquet")
    assert read_back("b.parquet").agreed.tolist() == columns["agreed"]
    run(text(phone=columns["phone"]), "--out", "b.xlsx")
    assert read_back("b.xlsx").phone[0] == "+442079460000"


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%a, %d.%m.%Y", "%d %b %Y", "%Y-%m-%d 00:00"])
def test_the_last_date_is_read_in_any_form(run, form):
    days = [datetime.date(9999, 12, day).strftime(form) for day in (31, 30, 2, 1, 15)]
    assert run(text(x=days))[0]["error"] == 1


NOISE = np.random.default_rng(0).bytes(3000)


@pytest.mark.parametrize("options", [[], ["--encoding", "cp1250"]])
@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4\3\1\0\3\5\0\0\0\0\5UTF-8"), "an R data file"),
        (gzip.compress(b"RDX3\nX\n\0\0\0\3"), "an R data file"),
        (b"\x89PNG\r\n\x1a\n" + NOISE, "an image"),
        (b"%PDF-1.4\n1 0 obj\n<< /Type /Catalog >>\n", "a PDF"),
        (b"SQLite format 3\0" + bytes(4000), "an SQLite database"),
        (NOISE, ""),
        (NOISE.replace(b"\0", b""), ""),
        (b"\xff\xfe" + NOISE, ""),
        (bytes(5000), ""),
        (b"abc" + bytes(5000), ""),
        (np.arange(500).tobytes(), ""),
        (np.arange(5000, dtype="int16").tobytes(), ""),
    ],
    ids=range(12),
)
def test_a_binary_file_of_another_format_is_called_that(run, tmp_path, content, kind, options):
    (tmp_path / "a.csv").write_bytes(content)
    record, message = run("a.csv", *options)
    assert record is None and "binary, in a format that cannot be read" in message and kind in message
    assert "1252" not in message and "utf" not in message.lower()


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("note", ["é", "東京都千代田区丸の内一丁目" * 3])
def test_utf16_without_a_mark_is_read(run, tmp_path, encoding, note):
    (tmp_path / "a.csv").write_bytes(BASE.assign(note=note).to_csv(index=False).encode(encoding))
    assert run("a.csv", "--out", "b.csv")[0]["error"] == 1 and read_back("b.csv").note[4] == note


def test_nul_bytes_may_follow_a_table_but_not_stand_in_it(run, tmp_path):
    content = BASE.to_csv(index=False).encode()
    (tmp_path / "a.csv").write_bytes(content + bytes(500))
    assert run("a.csv")[0]["error"] == 1
    (tmp_path / "a.csv").write_bytes(content.replace(b"11", b"\x001"))
    assert "NUL bytes among its text" in run("a.csv")[1]
