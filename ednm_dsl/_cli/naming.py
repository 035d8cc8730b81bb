"""Finds the value of a column that a flag's text stands for, as in `--treated yes` and `--outcome status=dead`."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import pandas as pd

from ednm_dsl._formats.labels import described, has_labelled_value, labelled, meaning_of
from ednm_dsl._formats.table import ValueLabels, plain_name
from ednm_dsl._formats.values import as_number
from ednm_dsl._input.columns import as_numbers, as_zero_or_one, levels_of
from ednm_dsl.spaces.support.errors import DataError


def readings_of(outcome: str) -> list[tuple[str, str | None]]:
    """Each column and value that the text of --outcome could mean, the longest column's name first."""
    signs = [sign.start() for sign in re.finditer("=", outcome)]
    splits = [(outcome[:at].strip(), outcome[at + 1 :].strip()) for at in reversed(signs)]
    return [(outcome, None), *((column, value) for column, value in splits if column)]


def value_named(text: str, values: pd.Series, labels: ValueLabels) -> Any:
    """The value that occurs and that `text` names. If there is none, `text` itself, which the library refuses."""
    if has_labelled_value(values, labels):
        return _code_named(text, values, labels)
    distinct = pd.Series(levels_of(values)[1])
    is_float = values.dtype.kind == "f"
    levels = pd.Series(as_numbers(distinct) if is_float else distinct).tolist()
    answers = as_zero_or_one(distinct)
    tests: list[Callable[[int], bool]] = [
        lambda k: str(levels[k]) == text,
        lambda k: plain_name(levels[k]).removesuffix(" 00:00:00") == plain_name(text),
        lambda k: _number_of(levels[k]) in _numbers_in(text),
        lambda k: answers is not None and answers[k] == _answer_in(text),
    ]
    for test in tests:  # From the strictest to the most lenient.
        hits = [k for k in range(len(levels)) if test(k)]
        if len(hits) == 1:
            return levels[hits[0]]
    return text


def _code_named(text: str, codes: pd.Series, labels: ValueLabels) -> float | str:
    """By the code itself, by its label, or by what the label means."""
    texts = map(str, labelled(codes, labels).dropna())
    names: dict[float | str, str] = dict(zip(codes.dropna().tolist(), texts, strict=True))
    tests: list[Callable[[Any], bool]] = [
        lambda code: code == text or code in _numbers_in(text),
        lambda code: names[code] == text,
        lambda code: plain_name(names[code]) == plain_name(text),
        lambda code: meaning_of(text) is not None and meaning_of(names[code]) == meaning_of(text),
        lambda code: names.keys() == {0, 1} and not _contradict_codes(labels) and code == _answer_in(text),
    ]
    for test in tests:
        hits = [code for code in names if test(code)]
        if len(hits) == 1:
            return hits[0]
    raise DataError(
        f"{text!r} does not name one value of {codes.name!r}, which has {described(codes, labels)}. "
        "Give one of these codes or labels."
    )


def _contradict_codes(labels: ValueLabels) -> bool:
    return any(meaning_of(label) not in (None, code) for code, label in labels.items())


def _numbers_in(text: str) -> list[float]:
    """The number that the text is, with a decimal point or else a decimal comma; or nothing."""
    for mark in ".,":
        number = as_number(text, mark)
        if number is not None:
            return [number]
    return []


def _number_of(value: Any) -> Any:
    return as_number(value, ".") if isinstance(value, str) else value


def _answer_in(text: str) -> float | None:
    answer = as_zero_or_one(pd.Series([text], dtype=object))
    return None if answer is None else float(answer[0])
