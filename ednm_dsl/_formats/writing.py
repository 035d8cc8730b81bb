"""Writes the matched table. Whatever was text stays text, also in a spreadsheet."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from ednm_dsl._formats.carrying import free_in_spss, to_spss, to_stata
from ednm_dsl._formats.codebook import Codebook
from ednm_dsl._formats.fitting import for_parquet, for_text, for_workbook
from ednm_dsl._formats.labels import is_fully_labelled, labelled
from ednm_dsl._formats.spss import write_spss
from ednm_dsl._formats.stata import as_stored, with_lettered_missing, write_stata
from ednm_dsl._formats.table import Table
from ednm_dsl._formats.values import Columns, as_number
from ednm_dsl._results.matched_data import with_columns
from ednm_dsl.spaces.support.errors import DataError, listing, warn

_FITS = {".parquet": for_parquet, ".xlsx": for_workbook}
#: The formats that hold codes with their labels.
_LABELLED = {".dta": to_stata, ".sav": to_spss}
_TYPED = (*_FITS, *_LABELLED)
SUFFIXES = (".csv", ".tsv", ".txt", *_TYPED)


class Output:
    """The input's rows, ready for a draft file. Made before the solve, so that a refusal costs no time."""

    def __init__(self, columns: Columns, draft: Path) -> None:
        table = columns.table
        self._draft = draft
        self._suffix = draft.suffix.lower()
        self._separator = "\t" if self._suffix == ".tsv" else (table.delimiter or ",").replace("\t", ",")
        self._decimal = "," if table.delimiter and columns.marks_used == {","} else "."
        if table.uncalculated:
            names = listing(table.cells.columns[sorted(table.uncalculated)])
            warn(f"The formulas in {names} were never calculated, so their text is written in place of results.")
        with self._refusals():
            if self._suffix == ".dta" and table.stata_file:
                self._rows, self._codebook = as_stored(table.stata_file)
            elif self._suffix in _LABELLED:
                self._rows, self._codebook = _LABELLED[self._suffix](columns.stored(), table)
            else:
                self._rows = self._fitted(columns)
                self._codebook = Codebook()
            if self._suffix in _TYPED:
                self._rehearse()
        self._warn_of_lost_codes(table)

    def write(self, added: Mapping[str, pd.Series], only_kept: bool) -> None:
        numbered = {name: v.astype("Int64") if v.dtype.kind in "iO" else v for name, v in added.items()}
        if self._suffix == ".sav":
            numbered = {free_in_spss(name, self._rows): values for name, values in numbered.items()}
        with self._refusals():
            rows = with_columns(self._rows, numbered)
            self._write(rows[added["weight"].to_numpy() != 0] if only_kept else rows)

    def _fitted(self, columns: Columns) -> pd.DataFrame:
        table = columns.table
        if self._suffix == ".xlsx" and table.sheet_rows is not None:
            return for_workbook(columns.as_in_workbook())
        rows = columns.stored() if self._suffix in _TYPED else table.cells.copy()
        for name, labels in table.labels.items():
            if is_fully_labelled(rows[name], labels):
                rows[name] = labelled(rows[name], labels)
        if self._suffix == ".parquet":
            rows = rows.astype({name: "category" for name in rows if name in table.factors})
        fit = _FITS.get(self._suffix, for_text)
        return fit(rows)

    def _warn_of_lost_codes(self, table: Table) -> None:
        names = table.coded_missing
        if self._suffix == ".sav" and table.spss_file:
            return
        if self._suffix == ".sav" and table.stata_file:
            names = with_lettered_missing(table.stata_file)
        if names:
            warn(f"The codes that say why a value is missing were written as plain missing values in {listing(names)}.")

    def _rehearse(self) -> None:
        """Lets the format's library object now. A workbook is slow to write, and its cells are checked already."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The real write repeats them.
            self._write(self._rows.head() if self._suffix == ".xlsx" else self._rows)

    def _write(self, frame: pd.DataFrame) -> None:
        if self._suffix == ".parquet":
            # Not by its name, which pyarrow refuses if the locale could not decode it.
            self._draft.write_bytes(frame.to_parquet(index=False))
        elif self._suffix == ".dta":
            write_stata(frame, self._draft, self._codebook)
        elif self._suffix == ".sav":
            write_spss(frame, self._draft, self._codebook)
        elif self._suffix == ".xlsx":
            _write_workbook(frame, self._draft)
        else:
            _defused(frame).to_csv(self._draft, sep=self._separator, decimal=self._decimal, index=False)

    @contextmanager
    def _refusals(self) -> Iterator[None]:
        try:
            yield
        except ImportError as cause:
            raise DataError(f"Writing {self._suffix} needs another package: {cause}") from cause
        except (ValueError, TypeError, OverflowError, NotImplementedError) as cause:
            reason = " ".join(str(cause).split()).rstrip(".")
            raise DataError(f"This table cannot be written as {self._suffix}: {reason}. Write a .csv.") from cause


def _write_workbook(frame: pd.DataFrame, path: Path) -> None:
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        frame.to_excel(writer, index=False)
        for row in writer.book.active.iter_rows():
            for cell in row:
                if cell.data_type in ("f", "e"):  # Text that looks like a formula, or like its error.
                    cell.data_type = "s"


def _is_formula(cell: object) -> bool:
    if not isinstance(cell, str) or not re.match(r"\s*([=@]|[-+]\W*\w)", cell):
        return False
    return all(as_number(cell, mark) is None for mark in ".,")


def _defused(frame: pd.DataFrame) -> pd.DataFrame:
    """CSV has no types, so a leading apostrophe is what keeps a spreadsheet from running a cell."""
    safe = frame.copy()
    count = sum(map(_is_formula, frame.columns))
    for k in range(frame.shape[1]):
        if frame.dtypes.iloc[k].kind == "O":
            cells = frame.iloc[:, k].astype(object)
            risky = cells.map(_is_formula).astype(bool)
            safe.isetitem(k, cells.mask(risky, "'" + cells[risky].astype(str)))
            count += int(risky.sum())
    if count:
        warn(f"{count} cells would run as formulas in a spreadsheet, so they were written with a leading apostrophe.")
    return safe.set_axis([f"'{name}" if _is_formula(name) else name for name in frame.columns], axis=1)
