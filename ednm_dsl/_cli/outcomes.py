"""From the text of `--outcome` to an outcome in the file's own codes."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from ednm_dsl._cli.language import parse_outcome
from ednm_dsl._cli.naming import readings_of, value_named
from ednm_dsl._formats.labels import as_event, as_outcome, described, has_labelled_value, labelled
from ednm_dsl._formats.values import Columns
from ednm_dsl._input.follow_up import is_censoring, status_by_row
from ednm_dsl._input.outcome import (
    Equals,
    Outcome,
    Quantile,
    RestrictedMean,
    Risk,
    TimeToEvent,
    columns_of,
    outcome_numbers,
)
from ednm_dsl.spaces.support.errors import DataError


@dataclass(frozen=True)
class Stated:
    """An outcome as the user wrote it. Any value in it may still be a label, or another spelling."""

    text: str
    outcome: str | Outcome

    @staticmethod
    def readings(text: str) -> list[Stated]:
        """Each outcome that the text could mean. The first whose columns the file has is the one."""
        if re.match(r"\s*Outcome\.\w+\(", text):
            return [Stated(text, parse_outcome(text))]
        return [Stated(text, name if value is None else Equals(name, value)) for name, value in readings_of(text)]

    @property
    def columns(self) -> list[str]:
        """Those that hold the outcome itself."""
        return columns_of(self.outcome)

    @property
    def predictors(self) -> list[str]:
        """Those on which censoring may depend."""
        return list(self.outcome._follow_up.censoring) if isinstance(self.outcome, Risk | RestrictedMean) else []

    @property
    def name(self) -> str | None:
        """As the user spelt it, and not by the code that a label stands for."""
        return self.outcome._name if isinstance(self.outcome, Risk | RestrictedMean | Quantile) else self.text


def resolved(stated: Sequence[Stated], columns: Columns, frame: pd.DataFrame) -> list[str | Outcome]:
    """The outcomes as the library takes them. They are tried now, so that a refusal does not wait for the solve.

    A column whose labels say yes and no becomes 1 and 0 in the `frame`.
    """
    codes = frame[list({name for each in stated for name in each.columns})].copy()
    outcomes = []
    read: dict[str, pd.Series] = {}
    for each in stated:
        own = codes[list(dict.fromkeys(each.columns))].copy()
        outcomes.append(_resolved(each.outcome, columns, own))
        for name, values in own.items():
            if not read.setdefault(name, values).equals(values):
                raise DataError(
                    f"Two outcomes read the labels of {name!r} in different ways. Name the event in both, as in "
                    f"{name}=Yes."
                )
            frame[name] = values
    return outcomes


def _resolved(outcome: str | Outcome, columns: Columns, frame: pd.DataFrame) -> str | Outcome:
    if isinstance(outcome, Equals):
        found = _in_codes(outcome, columns, frame)
        found._values(frame)
        return found
    if isinstance(outcome, Risk | RestrictedMean):
        return replace(outcome, _follow_up=_follow_up(outcome._follow_up, columns, frame))
    name = str(outcome._column if isinstance(outcome, Quantile) else outcome)
    frame[name] = as_outcome(frame[name], columns.value_labels(name))
    outcome_numbers(frame.index, frame[name], f"the outcome {name!r}")
    return outcome


def _in_codes(event: Equals, columns: Columns, frame: pd.DataFrame) -> Equals:
    name = str(event._column)
    return Equals(name, value_named(str(event._value), frame[name], columns.value_labels(name)))


def _follow_up(stated: TimeToEvent, columns: Columns, frame: pd.DataFrame) -> TimeToEvent:
    stated = replace(stated, spelt=stated.name)
    name = str(stated.event_column)
    codes, labels = frame[name], columns.value_labels(name)
    if isinstance(stated.event, Equals):
        stated = replace(stated, event=_in_codes(stated.event, columns, frame))
    elif stated.cause is None:
        frame[name] = as_event(codes, labels)
    else:
        stated = replace(stated, cause=_in_codes(Equals(name, stated.cause), columns, frame)._value)
        if any(map(is_censoring, labels.values())):  # The label then says which is censoring, whatever its code.
            frame[name] = labelled(codes, labels)
            stated = replace(stated, cause=frame[name][codes == stated.cause].iloc[0])
    try:
        status_by_row(frame, stated)
    except DataError as refusal:
        note = f" Its labels are {described(codes, labels)}." if has_labelled_value(codes, labels) else ""
        raise DataError(f"{refusal}{note}") from None
    return stated
