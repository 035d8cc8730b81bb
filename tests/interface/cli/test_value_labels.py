"""Value labels that say which way the codes of an outcome or a treatment run."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

TREATED = np.array([1, 1, 1, 1, 0, 0, 0, 0])
EVENT = np.array([1, 1, 1, 0, 1, 0, 0, 0])


def stata(labels, **columns):
    frame = pd.DataFrame({"t": TREATED, "x": [0, 1, 2, 3] * 2, "y": EVENT} | columns)
    frame.to_stata("a.dta", write_index=False, value_labels=labels)
    return "a.dta"


def coded(flags, yes, no):
    return np.where(flags, yes, no)


@pytest.mark.parametrize(
    ("yes", "no", "labels"),
    [
        (1, 2, {1: "Yes", 2: "No"}),
        (0, 1, {0: "YES", 1: "no"}),
        (1, 5, {1: "1. Yes", 5: "5. No", 9: "Don't know"}),
        (1, 2, {1: "Yes, died", 2: "No (2)"}),
        (2, 1, {1: "False", 2: "True"}),
        (1, 0, {1: "Yes"}),
        (1, 0, {0: "Alive", 1: "Dead"}),
    ],
)
def test_labels_decide_which_outcome_is_the_event(run, yes, no, labels):
    record, _ = run(stata({"y": labels}, y=coded(EVENT, yes, no)), "--outcome", "y", "--scale", "ratio")
    assert record["estimate"] == approx(3)


@pytest.mark.parametrize(
    ("treated", "control", "labels"),
    [
        (0, 1, {0: "Treated", 1: "Control"}),
        (1, 2, {1: "Yes", 2: "No"}),
        (0, 1, {0: "Aspirin", 1: "Placebo"}),
        (2, 1, {1: "Usual care", 2: "Treatment group"}),
        (0, 1, {1: "No"}),
        (1, 2, {1: "Y", 2: "N"}),
        (1, 0, {0: "M", 1: "F"}),
    ],
)
def test_labels_decide_who_is_treated(run, treated, control, labels):
    name = stata({"t": labels}, t=coded(TREATED, treated, control))
    assert run(name, "--outcome", "y")[0]["estimate"] == 0.5
    assert run(name, "--outcome", "y", "--treated", str(control))[0]["estimate"] == -0.5


def test_labels_decide_who_is_in_the_target(run):
    name = stata({"old": {1: "Yes", 2: "No"}}, old=[2, 2, 1, 2] * 2)
    model = "Space.lipschitz('euclidean') @ Weights.probability()"
    assert run(name, "--outcome", "y", "--target", "old", model=model)[0]["estimate"] == 1


@pytest.mark.parametrize(
    ("labels", "columns", "shown"),
    [
        ({"y": {1: "Yes", 2: "No", 9: "Don't know"}}, {"y": [1, 1, 9, 2] * 2}, "1 'Yes', 2 'No', 9 \"Don't know\""),
        ({"y": {0: "No", 1: "Yes"}}, {"y": [1, 1, 9, 0] * 2}, "0 'No', 1 'Yes', 9"),
        ({"y": {0: "Yes"}}, {}, "0 'Yes', 1"),
        ({"y": {1: "Alive", 2: "Dead"}}, {"y": EVENT + 1}, "--outcome y=Dead"),
        ({"y": {1: "Dead", 2: "Alive", 9: "Don't know"}}, {"y": [1, 1, 9, 2] * 2}, "1 'Dead', 2 'Alive', 9"),
        ({"t": {1: "Yes", 2: "No", 9: "Refused"}}, {"t": [1, 1, 1, 9, 2, 2, 2, 2]}, "9 'Refused'"),
        ({"t": {1: "Aspirin", 2: "Heparin"}}, {"t": TREATED + 1}, "1 'Aspirin', 2 'Heparin'"),
    ],
)
def test_labels_that_leave_doubt_are_refused_and_shown(run, labels, columns, shown):
    record, message = run(stata(labels, **columns), "--outcome", "y")
    assert record is None and shown in message


def test_an_amount_with_labels_is_read_as_numbers_with_a_warning(run):
    labels = {"y": {0: "No", 99: "Refused"}, "t": {0: "Aspirin", 1: "Heparin"}}
    record, message = run(stata(labels, y=[99, 3, 2, 0, 0, 0, 0, 0]), "--outcome", "y")
    assert record["estimate"] == 26 and "99 'Refused'" in message and "1 'Heparin'" in message


@pytest.mark.parametrize("value", ["Yes", "yes", "true", "2"])
def test_the_event_is_named_by_its_label_or_its_code(run, value):
    name = stata({"y": {1: "No", 2: "Yes", 9: "Don't know"}}, y=[2, 2, 2, 9, 2, 1, 1, 1])
    record, _ = run(name, "--outcome", f"y={value}")
    assert (record["estimate"], record["outcome"]) == (0.5, f"y={value}")
    assert "1 'No', 2 'Yes'" in run(name, "--outcome", "y=Maybe")[1]


@pytest.mark.parametrize(("zero", "one", "is_in_doubt"), [("Censored", "Event", False), ("Event", "Censored", True)])
def test_an_event_is_in_doubt_unless_0_is_labelled_as_censoring(run, zero, one, is_in_doubt):
    name = stata({"y": {0: zero, 1: one}}, days=[1, 2, 3, 4] * 2)
    record, message = run(name, "--outcome", "Outcome.risk(days, y, at=2)")
    assert record and ("1 was taken to be the event" in message) == is_in_doubt
