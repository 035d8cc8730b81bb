"""One account of the rows that were left out for missing values, for the warnings and for who was studied."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from typing import Any

import numpy as np

from ednm_dsl._inference.design import Design
from ednm_dsl._input.columns import column, is_missing
from ednm_dsl._report.blocks import in_words
from ednm_dsl._report.labels import Labels
from ednm_dsl.spaces.support.kinds import Mask

#: How the warnings begin that each tell a part of this account.
PARTS = ("Left out for missing values: ", "Left out because the outcome ")


def account(design: Design, outcome_columns: Sequence[str], labels: Labels) -> str | None:
    """None if every row was studied."""
    study = design.study
    rows, studied = len(study._frame), len(study._kept)
    if rows == studied:
        return None
    gaps = _gaps(design, [*_needed(design), *outcome_columns])
    verb = "was" if rows - studied == 1 else "were"
    text = (
        f"{rows - studied:,} of the {rows:,} rows {verb} left out for missing values before weighting, "
        f"and {studied:,} were studied."
    )
    if gaps:
        counts = (f"{gap.sum():,} in {labels.column(name)}" for name, gap in gaps.items())
        text += f" The gaps numbered {in_words(counts)}."
    if sum(gap.sum() for gap in gaps.values()) > rows - studied:
        text += " Some rows had several."
    return text


def warnings(designs: Sequence[Design], outcome_columns: Sequence[str], labels: Labels) -> list[str]:
    """One, unless the imputations differ in it."""
    found = {}
    for number, design in enumerate(designs, start=1):
        if text := account(design, outcome_columns, labels):
            found[number] = text + _for_the_outcome_alone(design, outcome_columns)
    if len(found) == len(designs) and len(set(found.values())) == 1:
        return [found[1]]
    return [f"In imputation {number}: {text}" for number, text in found.items()]


def _for_the_outcome_alone(design: Design, outcome_columns: Sequence[str]) -> str:
    is_open = np.ones(len(design.study._frame), dtype=bool)
    for gap in _gaps(design, _needed(design)).values():
        is_open &= ~gap
    gaps = {name: gap & is_open for name, gap in _gaps(design, outcome_columns).items() if (gap & is_open).any()}
    if not gaps:
        return ""
    count = np.any(list(gaps.values()), axis=0).sum()
    return (
        f" Of those left out, {count:,} lacked only the outcome. To keep such rows in the target, pass "
        f"--observed {shlex.quote(','.join(gaps))}."
    )


def _needed(design: Design) -> list[Any]:
    return [design.study._treatment, *design.study._covariates, *design.named]


def _gaps(design: Design, names: Sequence[str | int]) -> dict[str, Mask]:
    """Which of the rows that were left out lack each column, for the columns that any of them lacks."""
    study = design.study
    is_out = ~np.isin(np.arange(len(study._frame)), study._kept)
    columns = (name for name in names if not study._is_encoded(str(name)))
    gaps = {str(name): is_missing(column(study._frame, name)) & is_out for name in columns}
    return {name: gap for name, gap in gaps.items() if gap.any()}
