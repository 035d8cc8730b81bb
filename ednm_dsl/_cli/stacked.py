"""Imputations that stand one below another in a file, as mice, Stata and SAS write them."""

from __future__ import annotations

import pandas as pd

from ednm_dsl._formats.values import Columns
from ednm_dsl._input.aligning import aligned
from ednm_dsl._input.columns import rows_named
from ednm_dsl.spaces.support.errors import DataError, listing

#: What mice and Stata call the column that numbers the original rows.
_ROW_NUMBERS = (".id", "_mi_id")


def imputations_in(frame: pd.DataFrame, name: str, columns: Columns) -> list[pd.DataFrame]:
    """In the order of their numbers. Number 0 is the incomplete original, and is left out."""
    numbers = pd.Series(aligned(frame.index, frame[name], f"the imputation's number {name!r}"), frame.index)
    is_wrong = ~((numbers >= 0) & (numbers % 1 == 0)).to_numpy()
    if is_wrong.any():
        raise DataError(
            f"The imputation's number {name!r} is missing, or is no whole number from 0, in "
            f"{rows_named(numbers, is_wrong)}. Number the imputations from 1, and any original data 0."
        )
    parts = {int(number): part for number, part in frame.groupby(numbers)}
    if len(parts.keys() - {0}) < 2:
        raise DataError(f"Pooling needs at least two imputations, and {name!r} has only the numbers {listing(parts)}.")
    _refuse_other_rows(parts, columns)
    return [part for number, part in parts.items() if number]


def _refuse_other_rows(parts: dict[int, pd.DataFrame], columns: Columns) -> None:
    (first_number, first), *others = parts.items()
    ids = [columns.table.cells.iloc[:, columns.position(name)] for name in _ROW_NUMBERS if columns.has(name)]
    for number, part in others:
        found = None
        if len(part) != len(first):
            found = f"number {first_number} has {len(first):,}, and number {number} has {len(part):,}"
        elif any(set(column[part.index]) != set(column[first.index]) for column in ids):
            found = f"numbers {first_number} and {number} have different values of {ids[0].name!r}"
        if found:
            raise DataError(
                f"The imputations differ in their rows: {found}. Each must be a whole copy of the data. "
                "In Stata, run `mi convert flong` before saving."
            )
