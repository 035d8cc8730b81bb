"""Times to an event, arms, subgroups and imputations on the command line, against the same calls in Python."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from ednm_dsl import Imputations, Outcome, Space, Study, Weights
from ednm_dsl._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")
MEANS = Space.linear() @ Weights.probability()


def people(n=180):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"t": np.arange(n) % 2, "x": random.normal(size=n).round(3), "g": random.choice(["f", "m"], n)}
    )
    frame = frame.assign(
        days=random.integers(5, 99, n), start=random.integers(5, size=n), cause=random.integers(3, size=n)
    )
    return frame.assign(died=1 * (frame.cause > 0), y=(frame.x + random.normal(size=n)).round(3))


ROWS = people()


@pytest.fixture
def ran(run):
    def ran(frame, *options):
        frame.to_csv("in.csv", index=False)
        record, messages = run("in.csv", *options, model=repr(MEANS))
        return record or messages

    return ran


@pytest.mark.parametrize(
    "outcome",
    [
        Outcome.risk("days", "cause", at=50, cause=2, entry="start", censoring=["x", "g"]),
        Outcome.restricted_mean("days", Outcome.equals("died", 0), until=60),
        Outcome.quantile("y", 0.25),
    ],
    ids=str,
)
def test_an_outcome_is_read_as_it_prints(ran, outcome):
    record, expected = ran(ROWS, "--outcome", repr(outcome)), MEANS.solve(Study(ROWS, "t", "x")).estimate(outcome)
    assert (record["estimate"], record["se"], record["outcome"]) == (
        approx(expected.value),
        approx(expected.se),
        expected.outcome,
    )


def test_a_risk_comes_with_curves_a_hazard_ratio_and_subgroups(ran, tmp_path):
    record = ran(
        ROWS, "--outcome", "Outcome.risk(days, died, at=50)", "--by", "g", "--plot", "a.svg", "--plot-kind", "survival"
    )
    match = MEANS.solve(Study(ROWS, "t", "x"))
    survival, subgroups = match.survival("days", "died"), match.subgroups(Outcome.risk("days", "died", at=50), "g")
    assert record["hazard_ratio"]["interval"] == approx(survival.hazard_ratio().interval)
    assert [row["survival"] for row in record["survival"]] == approx(list(survival.table(at=50).survival))
    assert {row["level"]: row["estimate"] for row in record["subgroups"]["levels"]} == approx(
        subgroups.estimate.to_dict()
    )
    assert record["subgroups"]["test"]["p_value"] == approx(subgroups.attrs["p_value"])
    assert "At risk" in (tmp_path / "a.svg").read_text()


def test_labelled_events_and_arms(run):
    coded = ROWS.assign(t=np.arange(180) % 3 + 1, status=ROWS.died + 1, answer=2 - ROWS.died, cause=3 - ROWS.cause)
    labels = {
        "t": {1: "Placebo", 2: "Low", 3: "High"},
        "status": {1: "Alive", 2: "Dead"},
        "answer": {1: "Yes", 2: "No"},
        "cause": {3: "Censored", 2: "Relapse", 1: "Death"},
    }
    coded.to_stata("in.dta", value_labels=labels, write_index=False)
    match = MEANS.targeting("ATE").solve(Study(ROWS.assign(t=coded.t.map(labels["t"])), "t", "x", reference="Placebo"))

    def found(event, *options):
        arguments = ["--outcome", f"Outcome.risk(days, {event}, at=50)", "--reference", "placebo", "--target", "ATE"]
        return run("in.dta", *arguments, *options, model=repr(MEANS))

    for event, outcome in (
        ("answer", Outcome.risk("days", "died", at=50)),
        ("Outcome.equals(status, Dead)", Outcome.risk("days", "died", at=50)),
        ("cause, cause=Relapse", Outcome.risk("days", "cause", at=50, cause=1)),
    ):
        record, expected = found(event)[0], match.contrasts(outcome)
        assert {row["arm"]: row["estimate"] for row in record["contrasts"]} == approx(expected.estimate.to_dict())
        assert record["joint_test"]["p_value"] == approx(expected.attrs["p_value"])
    assert (
        "the event Outcome.equals('status', 2.0)" in (message := found("status")[1]).replace("2)", "2.0)")
        and "2 'Dead'" in message
    )
    assert "--reference" in run("in.dta")[1]


def stacked(original=True):
    draws = [ROWS.assign(x=ROWS.x.mask(ROWS.index < 40, ROWS.y / k), number=k) for k in (1, 2, 3)]
    return pd.concat([ROWS.assign(x=ROWS.x.mask(ROWS.index < 40), number=0)] * original + draws), draws


@pytest.mark.parametrize("original", [True, False])
def test_stacked_imputations_are_pooled(ran, original):
    frame, draws = stacked(original)
    record = ran(frame, "--imputation", "number", "--outcome", "y", "--out", "out.csv", "--plot", "a.png")
    imputed = Imputations.solve(MEANS, [Study(draw, "t", "x") for draw in draws])
    expected = imputed.estimate("y")
    assert [record[key] for key in ("estimate", "se", "df")] == approx([expected.value, expected.se, expected.df])
    assert len(record["imputations"]) == 3
    written = pd.read_csv("out.csv").groupby("number").weight
    assert written.sum().to_dict() == approx({0: 0, 1: 2, 2: 2, 3: 2} if original else {1: 2, 2: 2, 3: 2})
    assert list(written.get_group(2)) == approx(list(imputed.matches[1].weights))


def test_imputations_of_other_rows_are_refused(ran):
    frame, _ = stacked()
    assert "mi convert flong" in ran(frame[(frame.number == 0) | (frame.index < 40)], "--imputation", "number")
    assert "values of '.id'" in ran(frame.assign(**{".id": frame.index + frame.number}), "--imputation", "number")
    assert "at least two" in ran(frame[frame.number < 2], "--imputation", "number")


def test_weights_for_another_package(ran):
    frame = ROWS.assign(x=ROWS.x + ROWS.t)
    ran(frame, "--out", "out.dta", "--out-kept", "--out-scale", "count")
    expected = MEANS.solve(Study(frame, "t", "x")).data(kept=True, scale="count")
    assert list(pd.read_stata("out.dta").weight) == approx(list(expected.weight)) and len(expected) < len(frame)


def test_the_text_has_every_part(ran, capsys):
    ran(stacked()[0].assign(t=lambda frame: frame.index % 3))
    options = ["--treatment", "t", "--covariates", "x", "--reference", "0", "--treated", "2", "--imputation", "number"]
    assert not main(
        [
            "match",
            "in.csv",
            *options,
            "--model",
            repr(MEANS),
            "--outcome",
            "Outcome.risk(days, died, at=50)",
            "--by",
            "g",
        ]
    )
    text = capsys.readouterr().out
    parts = ("3 imputations", "t (1 against 0)", "Hazard ratio", "equal effects", "no effect of any arm", "at_risk")
    assert [part for part in parts if part not in text] == []
