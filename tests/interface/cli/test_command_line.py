"""`ednm`, on files as people really save them."""

import gzip
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pytest import approx

from ednm_dsl import ModelError, Space, Study, Weights
from ednm_dsl._cli.language import parse_model
from ednm_dsl._cli.main import main

MODEL = "Space.lipschitz('euclidean') @ Weights.probability()"
random = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {
        "treat": np.arange(30) % 3 // 2,
        "pay now": random.uniform(500, 3000, 30).round(2),
        "région": random.choice(["Nord", "Süd", "None"], 30),
        "y": random.normal(size=30).round(4),
        "note": ["007", "=1+1", "a,b;c", ""] + ["x"] * 26,
    }
)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
EXPECTED = (Space.lipschitz("euclidean") @ Weights.probability()).solve(Study(CLEAN, "treat", ["pay now", "région"]))


@pytest.fixture
def run(capsys, tmp_path):
    def run(content, *options, name="in.csv", model=MODEL):
        path = tmp_path / name
        content(path) if callable(content) else path.write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        columns = ["--treatment", "treat", "--covariates", "pay now,région", "--outcome", "y"]
        code = main(["match", str(path), *columns, "--model", model, "--json", *map(str, options)])
        printed = capsys.readouterr()
        return (json.loads(printed.out), printed.err) if code == 0 else (code, printed.err)

    return run


def with_pay(template):
    return CLEAN.assign(**{"pay now": CLEAN["pay now"].map(template)})


def stata(path):
    CLEAN.rename(columns={"pay now": "pay_now"}).astype({"région": "category"}).to_stata(
        path, write_index=False, version=118, value_labels={"treat": {0: "Comparison", 1: "Trained"}}
    )


def workbook(path):
    with pd.ExcelWriter(path) as writer:
        pd.DataFrame({"About": ["A survey"]}).to_excel(writer, sheet_name="Notes")
        CLEAN.to_excel(writer, sheet_name="Data", startrow=3, startcol=1, index=False)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        *(("in.csv", TEXT.encode(code)) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(("in.csv", TEXT.replace("\n", end)) for end in ("\r\n", "\r", "\n\n", ",\n", "\n,,,,\n")),
        ("in.csv", "sep=;\n" + CLEAN.to_csv(index=False, sep=";", decimal=",")),
        ("in.csv", TEXT.encode().replace("Süd".encode(), "Süd".encode("cp1252"), 1)),
        ("in.csv.gz", gzip.compress(TEXT.encode())),
        ("in.tsv", CLEAN.to_csv(sep="\t")),
        (
            "in.csv",
            "Survey of pay, 2020\n\n" + TEXT.replace("treat,pay now,région", " TREAT , Pay_Now,RÉGION"),
        ),
        ("in.csv", with_pay("${:,.2f}".format).to_csv(index=False)),
        (
            "in.csv",
            with_pay(lambda x: f"{x:,.2f}".translate(str.maketrans(",.", ".,"))).to_csv(index=False, sep=";"),
        ),
        ("in.csv", CLEAN.assign(treat=np.where(CLEAN.treat, "TRUE", "False")).to_csv(index=False)),
        ("in.parquet", CLEAN.to_parquet),
        ("in.dta", stata),
        ("in.xlsx", workbook),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 12 else "",
)
def test_a_file_as_people_save_it_gives_the_clean_result(run, name, content):
    record, _ = run(content, name=name)
    estimate = EXPECTED.estimate("y")
    assert [record[key] for key in ("estimate", "se", "error")] == approx([estimate.value, estimate.se, EXPECTED.error])
    assert (record["status"], record["n_treated"], record["n_control"]) == ("optimal", 10, 20)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d-%b-%Y", "%B %d, %Y", "%d%b%Y", "%Y-%m-%d 00:00"])
def test_dates_count_days_however_they_are_written(run, form):
    days = np.arange(30) ** 2
    dates = (pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")).strftime(form)
    records = [run(CLEAN.assign(**{"pay now": column}).to_csv(index=False))[0] for column in (days, dates)]
    assert records[0]["error"] == approx(records[1]["error"])


FIRST_PAY = str(CLEAN["pay now"][0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.replace(FIRST_PAY, "refused"), "'pay now' holds numbers, but also 'refused' in row 1"),
        *(
            (TEXT.replace(FIRST_PAY, word), "missing (NaN) in row 1. Fill it in, or use --missing")
            for word in ("NA", ".", "n/a", "-", "")
        ),
        (TEXT.replace(FIRST_PAY, "1,5"), "Line 2 has 6 cells"),
        (TEXT.replace(FIRST_PAY, '"1,5"'), "one decimal mark"),
        (with_pay(lambda x: f"{x + 1000:,.0f}").assign(y=1).to_csv(index=False, sep=";"), "--decimal"),
        (TEXT.replace("Nord", "nord", 1), "both"),
        (TEXT.replace("Nord", "Nord.", 1), "both"),
        (TEXT.replace("note", "y"), "could be any of the columns"),
        (TEXT.replace("pay now", "pay nw"), "Did you mean 'pay nw'"),
        (TEXT[:-2] + '"x\n', "never closes"),
        (with_pay(lambda x: f"0{x % 9 + 1:.0f}/02/2020"[-10:]).to_csv(index=False), "day or the month"),
        ("", "no rows"),
        (b"PK\x03\x04 torn", "cannot be read"),
    ],
    ids=range(17),
)
def test_a_doubtful_file_is_refused_with_the_cause(run, content, message):
    code, error = run(content)
    assert code == 1 and message in error and error.startswith("ednm: error:")


def test_strata_that_are_spelt_two_ways_are_refused(run):
    model = "Space.linear().within('note') @ Weights.probability()"
    text = CLEAN.assign(note=["x"] * 15 + ["X"] * 15).to_csv(index=False)
    assert "both 'x' and 'X'" in run(text, model=model)[1]
    assert run(text, "--categorical", "note", model=model)[0]["status"] == "optimal"


def test_out_keeps_the_cells_and_runs_no_formula(run, tmp_path):
    for name in ("out.csv", "out.xlsx", "out.parquet"):
        run(TEXT, "--out", tmp_path / name, "--plot", tmp_path / "balance.png")
    written = pd.read_csv(tmp_path / "out.csv", dtype=str, keep_default_na=False)
    assert written.iloc[:, :5].to_csv(index=False, lineterminator="\n") == TEXT.replace("=1+1", "'=1+1")
    assert written.weight.astype(float).tolist() == EXPECTED.weights.tolist()
    assert pd.read_parquet(tmp_path / "out.parquet").iloc[:, :5].to_dict() == CLEAN.to_dict()
    cell = openpyxl.load_workbook(tmp_path / "out.xlsx").active["E3"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    assert (tmp_path / "balance.png").read_bytes().startswith(b"\x89PNG")


def test_the_input_is_never_overwritten_and_a_failure_writes_nothing(run, tmp_path):
    (tmp_path / "link.csv").symlink_to(tmp_path / "in.csv")
    assert "overwrite the input" in run(TEXT, "--out", tmp_path / "link.csv")[1]
    (tmp_path / "old.csv").write_text("kept")
    assert run(TEXT, "--out", tmp_path / "old.csv", model="Space.linear() @ Weights.subset(99)")[0] == 1
    assert (tmp_path / "old.csv").read_text() == "kept" and (tmp_path / "in.csv").read_text() == TEXT
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize(
    "text",
    [
        "(Space.kernel(Kernel.matern(1.5) + 2 * Kernel.linear(), scale=None) @ Weights.bounded(2/n1)).regularized(0.1)",
        "(Space.lipschitz(Metric.euclidean(scale={'a': 2}).floor(1)).within('g') & Space.linear()) "
        "@ Weights.subset(at_least=floor(n0/2))",
        "Space.features([age**2, log(pay)], inf) @ (Weights.multisubset(2*n1) & Weights.balanced(['age']))",
        "Space.piecewise_constant(Coarsening.bins({'a': [-1, 2.5]})) @ Weights.probability()",
    ],
)
def test_the_parser_reads_the_language(text):
    assert repr(parse_model(text)) == text


@pytest.mark.parametrize(
    "text",
    [
        "open('x')",
        "Space.__class__",
        "Space.linear().unit_ball()",
        "Space.custom(lambda f, X: [])",
        "(Space.linear() @ Weights.probability()).solve(1)",
        "[x for x in 'ab']",
        "Space.lipschitz(**{'caliper': 1})",
        "Space.lipschitz('a' * 10**9)",
        "Space.features(['x']) @ Weights.probability()",
        "Weights.subset(9**9**9)",
        "Weights.subset(((n1**99)**99)**99)",
        "Weights.subset(1/0)",
        "Space.linear()",
        "Space.linear() @",
        "(" * 900 + ")" * 900,
        "-" * 1900 + "1",
        "1+" * 900 + "1",
        "x" * 1_000_000,
        "",
    ],
    ids=lambda text: text[:30],
)
def test_the_parser_refuses_everything_else(text):
    with pytest.raises(ModelError) as refusal:
        parse_model(text)
    assert len(str(refusal.value)) < 300


def test_the_installed_command_and_its_exit_codes(tmp_path):
    def ednm(*arguments):
        return subprocess.run([Path(sys.executable).with_name("ednm"), *arguments], capture_output=True, text=True)

    explained = ednm("explain", "--model", MODEL)
    assert explained.returncode == 0 and "Theorem 2" in explained.stdout
    assert ednm("match", "--model", MODEL).returncode == 2
    absent = ednm("explain", "--model", MODEL, tmp_path / "no.csv", "--treatment", "t", "--covariates", "x")
    assert (absent.returncode, absent.stderr.count("\n")) == (1, 1)


def test_a_code_that_looks_like_a_power_of_ten_stays_text(run, tmp_path):
    run(CLEAN.assign(note=["1E5", "12"] * 15).to_csv(index=False), "--out", tmp_path / "out.parquet")
    assert pd.read_parquet(tmp_path / "out.parquet").note[:2].tolist() == ["1E5", "12"]
