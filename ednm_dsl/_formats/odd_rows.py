"""Recognises the rows that people add to a table and that are no units: totals, and units of measurement."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ednm_dsl._formats.table import Table, plain_name
from ednm_dsl._formats.values import as_number, is_gap

_SUMMARY = re.compile(
    r"((grand|sub|overall)[ -]?)?(totals?|sum|mean|average|summe|gesamt|mittelwert|totale|totaux|moyenne|suma)"
    r"( ?\(.*\)| ?:)?|=(sum|subtotal|average)\(.*"
)
#: How many rows at each end of the table are looked at.
_EDGE = 5
#: How many rows below the first show what a column holds.
_SAMPLE = 20


def odd_rows(table: Table, used: Sequence[int]) -> dict[int, str]:
    """By row, a sentence on what it seems to be. `used` are the positions of the columns in use."""
    cells = table.cells
    if table.typed or len(cells) < 3:
        return {}
    found = {}
    for row, word in _summary_words(cells).items():
        found[row] = f"a row of totals or means, since it says {word!r}"
    if _last_row_adds_up(cells.iloc[:, list(used)]):
        found[len(cells)] = "a row of totals, since its numbers are the sums of those above"
    if unit := _unit_in_first_row(cells):
        found[1] = f"a row of units or a second header, since it has text such as {unit!r} above the numbers"
    return {row: f"{_place(table, row)} looks like {what}. If so, remove it." for row, what in found.items()}


def _place(table: Table, row: int) -> str:
    return f"Row {row}" if table.sheet_rows is None else f"Row {row} (the sheet's row {table.sheet_rows[row - 1]})"


def _summary_words(cells: pd.DataFrame) -> dict[int, str]:
    """A word that recurs in its column is an ordinary label, as "Total" is among kinds of surgery."""
    found: dict[int, str] = {}
    for row in [1, *cells.index[-_EDGE:]]:
        for position, cell in enumerate(cells.loc[row]):
            is_summary = isinstance(cell, str) and _SUMMARY.fullmatch(plain_name(cell))
            if is_summary and (cells.iloc[:, position] == cell).sum() == 1:
                found.setdefault(row, cell.strip())
    return found


def _last_row_adds_up(cells: pd.DataFrame) -> bool:
    """One column may add up by chance, so it takes two."""
    sums = 0
    for _, column in cells.items():
        if not _is_number(column.iloc[-1]):
            continue
        numbers = pd.to_numeric(column, errors="coerce").to_numpy(float)
        above = numbers[:-1][np.isfinite(numbers[:-1])]
        last = numbers[-1]
        if np.count_nonzero(above) >= 2 and last != 0 and np.isclose(above.sum(), last, rtol=1e-9, atol=0):
            sums += 1
    return sums >= 2


def _unit_in_first_row(cells: pd.DataFrame) -> str | None:
    first = cells.iloc[0]
    if any(map(_is_number, first)):
        return None
    for position, cell in enumerate(first):
        below = [value for value in cells.iloc[1 : 1 + _SAMPLE, position] if not is_gap(value)]
        if isinstance(cell, str) and not is_gap(cell) and sum(map(_is_number, below)) > len(below) / 2:
            return cell.strip()
    return None


def _is_number(cell: object) -> bool:
    if isinstance(cell, str):
        return any(as_number(cell, mark) is not None for mark in ".,")
    return isinstance(cell, int | float)
