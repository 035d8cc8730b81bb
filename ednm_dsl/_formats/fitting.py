"""Fits a table to what each output format can hold. A column that would be spoilt becomes text, with a warning."""

from __future__ import annotations

import re
from collections.abc import Callable
from datetime import timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl._formats.spss import EPOCH
from ednm_dsl._input.columns import as_numbers, rows_named
from ednm_dsl._input.frames import LARGEST_EXACT_WHOLE
from ednm_dsl.spaces.support.errors import DataError, listing, warn

#: A sheet's size, less the header and the three columns that a match may add.
_SHEET_ROWS, _SHEET_COLUMNS = 1_048_575, 16_381
_SHEET_LARGEST_WHOLE = 10**15 - 1
_SHEET_FIRST_YEAR = 1900
_SHEET_CELL_LENGTH = 32_767
_SPSS_STRING_BYTES = 32_767
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")


def for_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Lists are spelt out in full: NumPy would print only the ends of a long one."""
    return _fitted(frame, "a text file", lambda cells: _as_text(cells) if _has_lists(cells) else cells)


def for_parquet(frame: pd.DataFrame) -> pd.DataFrame:
    import pyarrow  # type: ignore[import-untyped]

    def fit(cells: pd.Series) -> pd.Series | None:
        try:
            pyarrow.array(cells)
        except (ValueError, TypeError, OverflowError):
            return None
        return cells

    return _fitted(_named(frame, blank_allowed=True), "Parquet", fit)


def for_stata(frame: pd.DataFrame) -> pd.DataFrame:
    return _fitted(_named(frame, blank_allowed=False), "Stata", _stata_column)


def _stata_column(cells: pd.Series) -> pd.Series | None:
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return cells if _content(cells.cat.categories) == "string" else None
    content = _content(cells)
    if content in _NUMBERS:
        if not _is_exact(cells, content, LARGEST_EXACT_WHOLE):
            return None
        if cells.dtype == object:
            return cells.astype("Int64" if content == "integer" else float)
        return cells
    if content in ("datetime", "datetime64"):
        return None if _has_time_zone(cells) else _in_milliseconds(cells)
    if content == "boolean":
        return cells.astype("boolean")
    if content in ("string", "empty"):
        return cells.astype(object).fillna("")
    return cells if content == "date" else None


def for_spss(frame: pd.DataFrame) -> pd.DataFrame:
    fitted = _fitted(_named(frame, blank_allowed=False), "SPSS", _spss_column)
    for name, cells in fitted.items():
        if cells.dtype.kind == "f":
            spoilt, what = np.isinf(cells.to_numpy()), "infinity"
        elif _content(cells) == "string":
            fitted[name] = cells = cells.astype(object).where(cells.notna(), "")
            spoilt = cells.map(lambda cell: "\0" in cell or len(cell.encode()) > _SPSS_STRING_BYTES).to_numpy(bool)
            what = f"a NUL character or over {_SPSS_STRING_BYTES:,} bytes"
        else:
            continue
        if spoilt.any():
            raise DataError(
                f"The column {name!r} has {what} in {rows_named(cells, spoilt)}, which SPSS cannot hold. "
                "Write a .csv or .parquet instead."
            )
    return fitted


def _spss_column(cells: pd.Series) -> pd.Series | None:
    if isinstance(cells.dtype, pd.CategoricalDtype):
        cells = cells.astype(object)
    content = _content(cells)
    if cells.isna().all():
        return pd.Series(np.nan, cells.index)
    if content in (*_NUMBERS, "boolean"):
        is_exact = content == "boolean" or _is_exact(cells, content, LARGEST_EXACT_WHOLE)
        return pd.Series(as_numbers(cells), cells.index) if is_exact else None
    if content in ("date", "datetime", "datetime64", "time") and _has_time_zone(cells):
        return None
    if content in ("date", "datetime", "datetime64"):
        moments = cells.astype("datetime64[ms]") if content == "date" else _in_milliseconds(cells)
        return None if (moments < EPOCH + timedelta(days=1)).any() else moments
    return cells if content in ("string", "time", "timedelta", "timedelta64") else None


def _in_milliseconds(cells: pd.Series) -> pd.Series:
    """Stata and SPSS keep a date and time in one double, which has no room for more."""
    moments = cells.astype("datetime64[ms]")
    if (cells.notna() & (moments != cells)).any():
        warn(f"The times in {cells.name!r} were cut to whole milliseconds.")
    return moments


def for_workbook(frame: pd.DataFrame) -> pd.DataFrame:
    if len(frame) > _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
        raise DataError(
            f"The table has {len(frame):,} rows and {frame.shape[1]:,} columns, and a sheet has room for "
            f"{_SHEET_ROWS:,} and {_SHEET_COLUMNS:,}. Write a .csv or .parquet instead."
        )
    fitted = _fitted(frame, "a workbook", _sheet_column)
    for name, cells in fitted.items():
        if _spoils_a_sheet(name):
            raise DataError(f"A workbook cannot hold the column name {name[:60]!r}. Rename it, or write a .csv.")
        if cells.dtype.kind != "O":
            continue
        spoilt = cells.map(_spoils_a_sheet).to_numpy(bool)
        if spoilt.any():
            raise DataError(
                f"The column {name!r} has a control character or over {_SHEET_CELL_LENGTH:,} characters in "
                f"{rows_named(cells, spoilt)}, which a workbook cannot hold. Write a .csv or .parquet instead."
            )
    return fitted


def _sheet_column(cells: pd.Series) -> pd.Series | None:
    if isinstance(cells.dtype, pd.CategoricalDtype):
        cells = cells.astype(object)
    content = _content(cells)
    if content in _NUMBERS:
        is_narrow = cells.dtype.kind == "f" and cells.dtype.itemsize < 8
        if is_narrow:
            cells = pd.Series(as_numbers(cells), cells.index)
        # A double's 17 digits would be cut to 16, which matters only to identifiers.
        return cells if _is_exact(cells, content, _SHEET_LARGEST_WHOLE, floats_too=True) else None
    if content in ("date", "datetime", "datetime64"):
        too_early = any(day.year < _SHEET_FIRST_YEAR for day in cells.dropna())
        return None if too_early or _has_time_zone(cells) else cells
    if content in ("mixed", "mixed-integer"):  # A sheet holds each cell in its own type.
        kinds = cells.groupby(cells.map(lambda cell: type(cell).__name__), sort=False)
        fits = kinds.ngroups > 1 and all(_sheet_column(part) is not None for _, part in kinds)
        return cells if fits else None
    return cells if content in ("string", "boolean", "empty") else None


def _fitted(frame: pd.DataFrame, kind: str, fit: Callable[[pd.Series], pd.Series | None]) -> pd.DataFrame:
    """`fit` gives a column in a type that the format holds, or None if there is no such type."""
    fitted = frame.copy()
    as_text = []
    for k, (name, cells) in enumerate(frame.items()):
        column = fit(cells)
        if column is None:
            as_text.append(name)
            column = _as_text(cells)
        fitted.isetitem(k, column)
    if as_text:
        warn(f"Written as text, since {kind} cannot hold the values unchanged: {listing(as_text)}.")
    return fitted


def _named(frame: pd.DataFrame, blank_allowed: bool) -> pd.DataFrame:
    names = list(map(str, frame.columns))
    taken = set(names)
    lacks_name = [not (blank_allowed or name.strip()) for name in names]
    for k in np.flatnonzero(frame.columns.duplicated() | lacks_name):
        name = f"{names[k].strip() or 'column'}_{k + 1}"
        while name in taken:
            name += "_"
        warn(f"Column {k + 1} has no name of its own, so it is written as {name!r}.")
        names[k] = name
        taken.add(name)
    return frame.set_axis(names, axis=1)


def _content(cells: pd.Series | pd.Index) -> str:
    return str(pd.api.types.infer_dtype(cells.dropna()))


def _has_lists(cells: pd.Series) -> bool:
    return cells.dtype == object and not {np.ndarray, dict}.isdisjoint(map(type, cells))


def _has_time_zone(cells: pd.Series) -> bool:
    return any(getattr(moment, "tzinfo", None) for moment in cells.dropna())


def _is_exact(cells: pd.Series, content: str, largest_whole: int, floats_too: bool = False) -> bool:
    """Whether the numbers survive in a format that has only doubles, and whole numbers up to this size."""
    present = cells.dropna()
    if content == "decimal" and any(Decimal(repr(float(number))) != number for number in present):
        return False
    if content == "floating" and not (floats_too and (present % 1 == 0).all()):
        return True
    return not ((present > largest_whole) | (present < -largest_whole)).any()


def _spoils_a_sheet(cell: object) -> bool:
    return isinstance(cell, str) and (len(cell) > _SHEET_CELL_LENGTH or bool(_NOT_IN_XML.search(cell)))


def _as_text(cells: pd.Series) -> pd.Series:
    def spelt(cell: Any) -> str:
        return f"{cell:.0f}" if isinstance(cell, float) and cell.is_integer() else str(_plain(cell))

    return cells.astype(object).map(spelt).astype(object).mask(cells.isna(), None)


def _plain(cell: Any) -> Any:
    if isinstance(cell, np.ndarray):
        return [_plain(item) for item in cell.tolist()]
    if isinstance(cell, dict):
        return {key: _plain(item) for key, item in cell.items()}
    return cell
