"""Writes the matched table. Whatever was text stays text, also in a spreadsheet."""

import re
from pathlib import Path

import pandas as pd

from ednm_dsl._cli.values import as_number
from ednm_dsl.spaces.support.errors import DataError, warn

SUFFIXES = (".csv", ".tsv", ".txt", ".parquet", ".xlsx", ".dta")


def write_table(frame: pd.DataFrame, path: Path, delimiter: str | None, decimal: str) -> None:
    """Text keeps the input's delimiter and decimal mark. For other formats, pass columns that have types."""
    suffix = path.suffix.lower()
    try:
        if suffix == ".parquet":
            frame.to_parquet(path, index=False)
        elif suffix == ".dta":
            frame.to_stata(path, write_index=False, version=118)
        elif suffix == ".xlsx":
            _write_workbook(frame, path)
        else:
            separator = "\t" if suffix == ".tsv" else delimiter if delimiter not in (None, "\t") else ","
            _defused(frame).to_csv(path, sep=separator, decimal=decimal, index=False, encoding="utf-8")
    except ImportError as cause:
        raise DataError(f"Writing {suffix} needs another package: {cause}") from cause
    except (ValueError, TypeError, NotImplementedError) as cause:
        raise DataError(f"This table cannot be written as {suffix}: {cause}. Write a .csv instead.") from cause


def _write_workbook(frame: pd.DataFrame, path: Path) -> None:
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        frame.to_excel(writer, index=False)
        for row in writer.book.active.iter_rows():
            for cell in row:
                if cell.data_type == "f":
                    cell.data_type = "s"


def _is_formula(cell: object) -> bool:
    if not isinstance(cell, str) or not re.match(r"\s*([=@]|[-+]\W*\w)", cell):
        return False
    return all(as_number(cell, mark) is None for mark in ".,")


def _defused(frame: pd.DataFrame) -> pd.DataFrame:
    """CSV has no types, so a leading apostrophe is what keeps a spreadsheet from running a cell."""
    safe, count = frame.copy(), sum(map(_is_formula, frame.columns))
    for k in range(frame.shape[1]):
        if frame.dtypes.iloc[k].kind == "O":
            cells = frame.iloc[:, k].astype(object)
            risky = cells.map(_is_formula).astype(bool)
            safe.isetitem(k, cells.mask(risky, "'" + cells[risky].astype(str)))
            count += int(risky.sum())
    if count:
        warn(f"{count} cells would run as formulas in a spreadsheet, so they were written with a leading apostrophe.")
    return safe.set_axis([f"'{name}" if _is_formula(name) else name for name in frame.columns], axis=1)
