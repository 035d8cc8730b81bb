"""The report: what it says, what it keeps to itself, and how a browser shows it."""

import base64
import hashlib
import html
import json
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from ednm_dsl import DataError, Imputations, Model, Outcome, Space, Study, Weights, n1
from ednm_dsl._cli.main import main
from ednm_dsl._report.anonymous import without_labels
from ednm_dsl._report.references import REFERENCES

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")
FREE, TAG, MATH = Weights.probability(), "<script>alert(1)</script>", "$x^$"
MEANS, RISK = Space.linear() @ FREE, Outcome.risk("days", "died", at=30)


def patients(n=240):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"t": 1 * (random.random(n) < 0.35), "g": random.choice(["f", "m"], n)})
    frame = frame.assign(
        x=random.normal(frame.t / 2), died=1 * (random.random(n) < 0.7), family=np.arange(n) // 6 + 7700
    )
    frame = frame.assign(
        days=random.exponential(40 + 40 * frame.t).round(), y=frame.x + frame.t + random.normal(size=n)
    )
    return frame.set_axis([f"patient {k}" for k in range(n)])


FRAME = patients()


def written(design, folder, *outcome, **options):
    design.report(folder / "report.html", *outcome, **options)
    return (folder / "report.html").read_text(encoding="utf-8")


def words_of(page):
    return " ".join(html.unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", page, flags=re.DOTALL)).split())


def pictures_of(page):
    """The text of each."""
    sources = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', page)
    return [" ".join(ElementTree.fromstring(base64.b64decode(source)).itertext()) for source in sources]


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    """Three arms, with markup and mathematics in every name."""
    frame = FRAME.rename(columns={"x": TAG, "g": MATH, "days": "$t^$", "died": "<b>&"})
    frame = frame.assign(**{"<i>": np.array([TAG, MATH, "usual"])[np.arange(240) % 3], MATH: FRAME.g + MATH})
    match = MEANS.targeting("ATE").solve(Study(frame, "<i>", [TAG, MATH], reference="usual"))
    return written(match, tmp_path_factory.mktemp("hostile"), Outcome.risk("$t^$", "<b>&", at=30), by=MATH)


def test_names_stay_text_in_the_page_and_its_plots(hostile):
    assert not re.search("<(script|b|i)>", hostile) and TAG in words_of(hostile)
    assert not re.search(r'(src|href)="(?!data:|#)', hostile)
    pictures = pictures_of(hostile)
    assert TAG in pictures[0] and sum(MATH in picture for picture in pictures) >= 8


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_a_browser_shows_every_plot_and_a_phone_needs_no_sideways_scroll(hostile, tmp_path):
    frames = "".join(f'<iframe width="{width}" srcdoc="{html.escape(hostile)}"></iframe>' for width in (1200, 360))
    probe = """onload = () => { document.body.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(
        ({contentDocument: page}) => [page.documentElement.scrollWidth - page.documentElement.clientWidth,
        page.scripts.length, [...page.images].filter(image => image.naturalWidth > 100).length,
        page.querySelector(".cue").offsetHeight > 0])) }"""
    (tmp_path / "probe.html").write_text(f'<meta charset="utf-8"><script>{probe}</script>{frames}', encoding="utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *flags, (tmp_path / "probe.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    expected = [[0, 0, len(pictures_of(hostile)), has_cue] for has_cue in (False, True)]
    assert json.loads(re.search(r"<body>(.*)</body>", shown)[1]) == expected


def test_it_has_the_figures_of_the_calls_and_methods_that_fit_them(tmp_path):
    match = (Space.lipschitz(caliper=0.1) @ Weights.subset(n1)).solve(Study(FRAME, "t", "x"), unmatched="drop", seed=7)
    text = words_of(written(match, tmp_path, ["y", RISK], cluster="pair", level=0.9))
    options = {"cluster": "pair", "level": 0.9}
    estimates = [match.estimate("y", **options), match.estimate(RISK, **options)]
    estimates.append(match.survival("days", "died", **options).hazard_ratio())
    expected = [" ".join(estimate._figures().split()) for estimate in estimates]
    expected += [f"{match.sensitivity('y', **options).gamma:.2f} times the other's", repr(match.model), "Seed 7"]
    expected += [
        *match.table().loc["x"],
        f"We dropped {len(match.dropped)} of",
        "because no control",
        "within a caliper",
        "Mahalanobis distance",
    ]
    expected += [
        "without replacement",
        "Kaplan–Meier",
        "Rosenbaum PR",
        "90% confidence",
        f"to {estimates[0].clusters} clusters",
    ]
    assert [part for part in expected if part not in text] == []
    assert [part for part in ("Abadie", "Hirshberg", "Rubin", "penalised", "tuned on", "Aalen") if part in text] == []


def test_the_methods_of_quite_another_analysis(tmp_path):
    studies = [
        Study(FRAME.eval(f"x = x + {k} * y / 9"), "t", ["x", "g"], sampling_weights=FRAME.family) for k in (0, 1)
    ]
    imputed = Imputations.solve(lambda study: Model.recommended(study, "y", target="ATO"), studies)
    text = words_of(written(imputed, tmp_path, Outcome.quantile("y", 0.5), adjust="linear", population=True))
    expected = ["2 imputations", "Rubin DB", "Li et al. 2018", "splines", "tuned on both arms'", "sampling weights"]
    expected += ["a linear regression", "weighted quantiles", "in the population", "widened by", "within 0.1 standard"]
    assert [part for part in expected if part not in text] == []
    assert [part for part in ("E-value", "Dorn", "Cox", "Rosenbaum", "caliper", "Kaplan") if part in text] == []
    assert all((key in text) == (reference in text) for key, reference in REFERENCES.items())


def test_a_design_report_reads_no_outcome_and_has_every_warning_but_no_label(tmp_path):
    def page(frame):
        study = Study(frame.assign(x=frame.x.mask(frame.index.str.endswith("7"))), "t", "x", missing="drop")
        return written(
            (Space.lipschitz().within("family") @ Weights.subset(n1)).solve(study, unmatched="drop"), tmp_path
        )

    one = page(FRAME)
    assert one == page(FRAME.assign(y=-FRAME.y, died=0)) != page(FRAME.assign(x=FRAME.x + 1e-9))
    text = words_of(one)
    expected = ["24 of the 240 rows were left out", "24 in x", "so the estimand changed", "in their stratum"]
    assert [part for part in expected if part not in text] == []
    assert not re.search(r"patient|\b77\d\d\b|Estimates", text)


@pytest.mark.parametrize(
    "labels",
    [
        [3, 5],
        [b"PT0", b"it's"],
        ["O'Hara, row 2", 'a "b"'],
        [("a", 1), ("b)", 2)],
        pd.to_datetime(["2020-01-02", "2021-03-04"]),
        [0.5, np.nan],
    ],
    ids=str,
)
def test_labels_of_any_type_are_taken_out(labels):
    from ednm_dsl.spaces.support.errors import listing

    shown = listing([*labels] * 6)
    message = f"In rows {shown}, at the index {shown}. 12 units were dropped: {shown}. Look at x."
    assert without_labels(message) == "In 12 rows. 12 units were dropped. Look at x."
    assert without_labels("1 unit was dropped: 'Ann'.") == "1 unit was dropped."


def test_a_failure_leaves_the_old_report(tmp_path):
    match = MEANS.solve(Study(FRAME, "t", "x"))
    (tmp_path / "report.html").write_text("old")
    with pytest.raises(DataError, match="no column"):
        written(match, tmp_path, "z")
    with pytest.raises(DataError, match=r"\.html"):
        match.report(tmp_path / "report.pdf")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_one_command_takes_a_labelled_spss_file_with_gaps_to_a_report(tmp_path, capsys):
    import pyreadstat

    coded = FRAME.assign(t=2 - FRAME.t, died=FRAME.died + 1, x=FRAME.x.mask(np.arange(240) % 20 == 0, 99))
    labels = {"t": {1: "Treated", 2: "Placebo"}, "died": {1: "Alive", 2: "Dead"}, "x": {99: "Unknown"}}
    pyreadstat.write_sav(
        coded, path := tmp_path / "trial.sav", variable_value_labels=labels, missing_ranges={"x": [99]}
    )
    flags = ["--treatment", "t", "--covariates", "x,g", "--missing", "indicator", "--json", "--sensitivity"]
    flags += [
        "--outcome",
        "Outcome.risk(days, Outcome.equals(died, Dead), at=30)",
        "--outcome",
        "y",
        "--adjust",
        "linear",
    ]
    assert not main(["match", str(path), *flags, "--report", str(tmp_path / "r.html")])

    record, text = json.loads(capsys.readouterr().out), words_of((tmp_path / "r.html").read_text(encoding="utf-8"))
    study = Study(
        FRAME.assign(x=FRAME.x.mask(coded.x == 99)).set_axis(range(1, 241)), "t", ["x", "g"], missing="indicator"
    )
    match = eval(record["model"]).solve(study)
    for outcome, found in zip((RISK, "y"), record["outcomes"], strict=True):
        expected = match.sensitivity(outcome, adjust="linear")
        assert [found["estimate"], *found["evalue"]] == approx([expected.estimate.value, *expected.estimate.evalue])
        assert found["sensitivity"]["odds"] == approx(expected.odds)
    expected = [
        hashlib.sha256(path.read_bytes()).hexdigest(),
        "ednm match trial.sav --treatment",
        "died=Dead by days=30",
    ]
    expected += ["“Placebo” for the controls", "Missing values of x were marked", "Hazard ratio", "Estimates: y"]
    assert [part for part in expected if part not in text] == [] and str(tmp_path) not in text


def test_one_design_balances_what_each_outcome_needs():
    from ednm_dsl._input.target import Target

    random = np.random.default_rng(1)
    frame = pd.DataFrame(random.normal(size=(600, 3)), columns=list("abc")).assign(t=np.arange(600) % 3 == 0)
    frame = frame.assign(first=3 * frame.a + random.normal(size=600), second=3 * frame.b + random.normal(size=600))
    study = Study(frame, "t", list("abc"))
    both = Model._recommended(study, ["first", "second"], Target(), 0, False)
    alone = [dict(Model.recommended(study, y).space.slopes) for y in ("first", "second")]
    assert dict(both.space.slopes) == {name: max(each[name] for each in alone) for name in "abc"}
    assert eval(repr(both)).space == both.space and both.tuned_on == "first, second"


def test_warnings_name_their_outcome_and_missing_outcomes_are_told(tmp_path):
    frame = FRAME.assign(rare=FRAME.died * (1 - FRAME.t), y=FRAME.y.mask((FRAME.t == 0) & (FRAME.x > 1)))
    text = words_of(written(MEANS.solve(Study(frame, "t", "x", observed="y")), tmp_path, ["y", "rare"]))
    expected = ["For rare: The outcome is 0", f"{frame.y.isna().sum()} units were given no weight", "missing at random"]
    assert [part for part in expected if part not in text] == []


def test_the_checksum_covers_adopted_weights(tmp_path):
    study = Study(FRAME, "t", "x")
    texts = [words_of(written(MEANS.adopt(study, FRAME.days[FRAME.t == 0] + k), tmp_path)) for k in (1, 2)]
    assert len({re.search("[0-9a-f]{64}", text)[0] for text in texts}) == 2 and "adopted from elsewhere" in texts[0]


def section_of(page, title):
    return words_of(re.search(f"<h2>{title}.*?</section>", page, flags=re.DOTALL)[0])


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    """From an SPSS file whose names all start with v_. One row lacks both a covariate and the outcome."""
    import pyreadstat

    folder, row = tmp_path_factory.mktemp("labelled"), np.arange(240)
    columns = {"v_t": FRAME.t + 1, "v_x": FRAME.x.mask(row < 5, 99), "v_g": 1 * (FRAME.g == "m"), "v_e": FRAME.died}
    coded = pd.DataFrame(columns | {"v_d": FRAME.days.mask((row >= 4) & (row < 8))})
    pyreadstat.write_sav(
        coded,
        folder / "in.sav",
        column_labels={"v_t": "Therapy", "v_x": "Pressure", "v_g": "Sex", "v_e": "Death", "v_d": "Days"},
        variable_value_labels={"v_t": {1: "Usual", 2: "Aspirin"}, "v_g": {0: "Female", 1: "Male"}},
        missing_ranges={"v_x": [99]},
    )
    flags = ["--treatment", "v_t", "--treated", "Aspirin", "--covariates", "V_X,v_g", "--missing", "drop"]
    flags += ["--outcome", "Outcome.risk(v_d, v_e, at=33)", "--by", "v_g", "--out", str(folder / "out.csv")]
    assert not main(["match", str(folder / "in.sav"), *flags, "--report", str(folder / "r.html")])
    return (folder / "r.html").read_text(encoding="utf-8")


def test_a_files_labels_stand_wherever_the_reader_meets_a_column(labelled):
    with_names = r"<h2>Warnings.*?</section>|In the notation of .*?\. |<h2>To reproduce.*"
    text, pictures = words_of(re.sub(with_names, "", labelled, flags=re.DOTALL)), " ".join(pictures_of(labelled))
    assert "v_" not in (text + pictures).lower()
    expected = ["The effect of Therapy on risk of Death by Days = 33", "Sex: Female n (%)", "By Sex"]
    expected += ["Therapy is “Aspirin” for the treated, and “Usual” for the controls", "of all the covariates within"]
    assert [part for part in expected if part not in text] == []
    assert [part for part in ("Sex: Male", "Free of Death", "Treated (Aspirin)") if part not in pictures] == []
    assert all(part in section_of(labelled, "To reproduce") for part in ("['V_X', 'v_g']", "Pressure V_X"))


def test_those_left_out_get_one_account_and_the_written_file_no_warning(labelled):
    warnings, who = section_of(labelled, "Warnings"), section_of(labelled, "Who was studied")
    account = (
        "8 of the 240 rows were left out for missing values before weighting, and 232 were studied. "
        "The gaps numbered 5 in Pressure and 4 in Days. Some rows had several."
    )
    assert account in who and "No unit that was studied was dropped" in who
    assert f"{account} Of those left out, 3 lacked only the outcome." in warnings and "--observed v_d" in warnings
    assert not re.search("Left out|dropped|were written", warnings)


def test_only_units_of_the_target_are_said_to_be_dropped(tmp_path):
    study = Study(FRAME.assign(x=FRAME.x.mask(np.arange(240) < 9)), "t", "x", missing="drop")
    match = (Space.lipschitz(caliper=0.05) @ Weights.subset(n1)).solve(study, unmatched="drop")
    page = written(match, tmp_path)
    assert f"{len(match.dropped) - 9} units were dropped. The estimand changed" in section_of(page, "Warnings")
    assert "distances within the pairs" in page and "which is the worst-case bias itself" in page


def test_the_summary_has_the_risks_and_the_hazard_ratio_and_the_curves_the_outcomes_time(labelled):
    assert re.search(r"Risks: 0\.\d+ treated, 0\.\d+ adjusted controls.*hazard ratio", section_of(labelled, "Summary"))
    assert "Treated (Aspirin) 33 " in section_of(labelled, "Estimates")


def test_the_lower_bound_stands_beside_the_objective_that_it_bounds(labelled):
    text = section_of(labelled, "The weights")
    objective, bound = re.search(r"Objective ([\d.]+), .* penalty .* lower bound ([\d.]+)", text).groups()
    assert float(objective) == approx(float(bound), rel=1e-4) and "pairs" not in text


def test_labels_stay_text_and_stay_apart_however_long(tmp_path):
    long = "How often in the last twelve months did you {} when you were not at work or on holiday?"
    frame = FRAME.assign(a=FRAME.y, b=FRAME.y**2, c=FRAME.x**2, e=FRAME.x * FRAME.y)
    labels = {"x": TAG, "c": TAG, "a": long.format("run"), "b": long.format("swim"), "e": None, "absent": "No"}
    labels |= {"g": MATH, "days": f"{MATH}\0", "died": MATH * 60, "t": "<b>"}
    page = written(MEANS.solve(Study(frame, "t", list("xcabeg"))), tmp_path, RISK, by="g", labels=labels)
    assert not re.search("<(script|b)>", page)
    table, balance = section_of(page, "Table 1"), pictures_of(page)[0]
    assert all(part in table and part in balance for part in (f"{TAG} (x)", f"{TAG} (c)", f"{MATH} (g): m"))
    assert labels["a"] in table and {"a", "b", "e"} <= set(balance.split())
    assert max(len(word) for picture in pictures_of(page) for word in picture.split()) <= 40


def test_a_warning_leaves_the_words_of_a_label_alone(tmp_path):
    label, path = "Body Mass Index in row 2", tmp_path / "in.dta"
    FRAME.to_stata(path, variable_labels={"x": label}, write_index=False)
    flags = ["--treatment", "t", "--covariates", "x", "--model", "Space.constant() @ Weights.probability()"]
    assert not main(["match", str(path), *flags, "--report", str(tmp_path / "r.html")])
    warnings = section_of((tmp_path / "r.html").read_text(encoding="utf-8"), "Warnings")
    assert f"the worst {label} 0." in warnings and "Weights.balanced(['x']" in warnings


def test_the_overlap_and_the_balanced_terms_are_in_plain_words(tmp_path):
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.t.idxmax() == FRAME.index, 9))
    match = (Space.linear() @ Weights.balanced("x", 0.1)).solve(Study(frame, "t", ["x", "g"]))
    text = words_of(written(match, tmp_path, labels={"x": "Pressure"}))
    assert re.search(r"1 unit of the target \([\d.]+%\) has no comparable control. Look at Pressure\.", text)
    assert "means of Pressure within 0.1" in text


@pytest.mark.parametrize(
    ("space", "n"), [(Space.linear(), 70), (Space.linear(), 240), (Space.splines(), 240), (Space.splines(), 450)]
)
def test_the_methods_say_whether_trees_were_grown(tmp_path, monkeypatch, space, n):
    from sklearn.ensemble import HistGradientBoostingRegressor

    grown, fit = [], HistGradientBoostingRegressor.fit
    monkeypatch.setattr(HistGradientBoostingRegressor, "fit", lambda *given: grown.append(1) or fit(*given))
    match = (space @ FREE).regularized(1).solve(Study(patients(n), "t", "x"))
    text = section_of(written(match, tmp_path, "y", adjust="boosting"), "Methods")
    assert "boosted trees" in text and ("the controls were too few" in text) == (not grown)


def test_benchmarks_that_explain_nothing_are_said_to_be_no_yardstick(tmp_path):
    note = "they say nothing about a hidden confounder"
    twins = pd.concat([FRAME.assign(t=0), FRAME.assign(t=1, y=FRAME.y + 1)], ignore_index=True)
    assert note in words_of(written(MEANS.solve(Study(twins, "t", "x")), tmp_path, "y"))
    assert note not in words_of(written(MEANS.solve(Study(FRAME, "t", "x")), tmp_path, "y"))
