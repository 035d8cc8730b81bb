"""From cells as people write them to numbers, dates and labels. What could mean two things is refused."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Sequence
from contextlib import suppress
from datetime import date, time, timedelta
from functools import cached_property
from types import UnionType
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl._formats.dates import DATE, TIME, read_dates, read_time
from ednm_dsl._formats.labels import are_strings, described, is_fully_labelled, labelled
from ednm_dsl._formats.table import Table, ValueLabels, plain_name
from ednm_dsl._input.columns import levels_of, rows_named
from ednm_dsl.spaces.data.units import suggestion
from ednm_dsl.spaces.support.errors import DataError, listing, warn
from ednm_dsl.spaces.support.kinds import Indices

#: What a spreadsheet shows where a formula fails: in English, then in German, French, Spanish and Italian.
_FAILED_FORMULA = {
    *("#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#n/a", "#spill!", "#calc!", "#field!", "#error!"),
    *("#blocked!", "#connect!", "#busy!", "#unknown!", "#getting_data", *(f"err:{code}" for code in range(501, 541))),
    *("#wert!", "#bezug!", "#zahl!", "#nv", "#valeur!", "#nom?", "#nombre!", "#nul!"),
    *("#¡div/0!", "#¡valor!", "#¡ref!", "#¿nombre?", "#¡num!", "#n/d", "#valore!", "#rif!", "#nome?"),
}
_MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "<na>", ".", "\\n", *_FAILED_FORMULA}
#: Numbers would spoil identifiers: leading zeros, telephone numbers, codes such as 12E3, and long runs of digits.
_IDENTIFIER = r"^\s*0\d|^\s*\+\d{7}|^\s*\d+E\d+\s*$|^[\s'+-]*(?:\d[ ']?){16}|^[\s'+-]*\d+(?:[,.]\d{3}){5}"
#: These can be real labels, so they are missing only among numbers.
_MISSING_NUMBER = {"none", "missing", "-", "--", "–", "—", "?"}
_TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_INFINITIES = {"inf", "+inf", "-inf", "infinity", "+infinity", "-infinity"}
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}([{group} '’])(?:\d{{2,3}}\1)*\d{{3}})"  # Digits, perhaps grouped.
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?"
    )
    for mark, group in ((".", ","), (",", "."))
}


def _tidy(cell: str) -> str:
    return " ".join(re.sub("[\ufeff\u200b-\u200f]", "", unicodedata.normalize("NFKC", cell)).split())


def is_gap(cell: object) -> bool:
    return isinstance(cell, str) and _tidy(cell).casefold() in _MISSING


def as_number(text: str, mark: str) -> float | None:
    """The number that `text` is if `mark` is the decimal mark, or None."""
    text = _tidy(text).casefold().replace("−", "-").lstrip("'")
    if text in _INFINITIES:
        return float(text)
    text = re.sub(r" ?[$€£¥] ?", "", text)
    text = re.sub(r"^\((.*)\)$", r"-\1", text)  # Accountants write (5) for -5.
    divisor = 1
    if text.endswith("%"):
        divisor = 100
        text = text[:-1].rstrip()
    found = _NUMBERS[mark].fullmatch(text)
    if not found:
        return None
    if grouping := found[1]:
        text = text.replace(grouping, "")
    return float(text.replace(mark, ".")) / divisor


class Columns:
    """The table's columns, looked up by name and given types."""

    def __init__(self, table: Table, decimal: str | None) -> None:
        self.table = table
        self.stated_mark = decimal
        #: The decimal marks that numbers turned out to use.
        self.marks_used: set[str] = set()

    def frame(self, names: Sequence[str], labels: Collection[str], coded: Collection[str]) -> pd.DataFrame:
        """These columns under the user's spelling. `labels` stay labels; `coded` keep their codes."""
        positions = {name: self.position(name) for name in names}
        for name, position in positions.items():
            if same := [other for other in positions if positions[other] == position and other != name]:
                raise DataError(f"{name!r} and {same[0]!r} are the same column. Spell it one way.")
            if address := self.table.uncalculated.get(position):
                raise DataError(
                    f"The column {name!r} has formulas that were never calculated, as in cell {address}. "
                    "Open the workbook in a spreadsheet program, recalculate it and save it."
                )
        typed = {name: self._typed(k, name, name in labels, name in coded) for name, k in positions.items()}
        for name, values in typed.items():
            if values.dtype.kind == "m" and not self.table.typed:
                warn(
                    f"{name!r} was read as hours and minutes, and counts days: 12:00 is 0.5. "
                    f"Pass --categorical {name} if these are labels."
                )
        return pd.DataFrame(typed)

    def stored(self) -> pd.DataFrame:
        """All columns, for a format with types: as numbers where that loses nothing, else as they were."""
        frame = self.table.cells.copy()
        if self.table.typed:
            return frame
        for k, (name, cells) in enumerate(self.table.cells.items()):
            if self.table.sheet_rows is not None and all(isinstance(cell, str) for cell in cells):
                continue  # A workbook's cells have types, so this column is meant to be text.
            typed = cells
            if not cells.astype(str).str.contains(_IDENTIFIER).any():
                with suppress(DataError):
                    typed = self._typed(k, name, is_label=False, is_coded=True)
            if typed.dtype.kind not in "biufM":
                texts = [cell for cell in cells if isinstance(cell, str)]
                is_text = len(texts) == len(cells) or any(texts)
                typed = cells.map(str, na_action="ignore") if is_text else cells.mask(cells == "", None)
            frame.isetitem(k, typed)
        return frame

    def as_in_workbook(self) -> pd.DataFrame:
        """All columns of a workbook, with each cell in its own type."""
        return self.table.cells.mask(self.table.cells == "", None)

    def has(self, name: str) -> bool:
        return plain_name(name) in map(plain_name, self.table.cells.columns)

    def value_labels(self, name: str) -> ValueLabels:
        return self.table.labels.get(str(self.table.cells.columns[self.position(name)]), {})

    def position(self, name: str) -> int:
        header = list(map(str, self.table.cells.columns))
        for key in (str.strip, plain_name):
            hits = [k for k, other in enumerate(header) if key(other) == key(name)]
            if len(hits) > 1:
                raise DataError(
                    f"{name!r} could be any of the columns {listing(header[k] for k in hits)}. Rename them."
                )
            if hits:
                return hits[0]
        raise DataError(f"The file has no column {name!r}. {suggestion(name, header)}")

    def _typed(self, position: int, name: str, is_label: bool, is_coded: bool) -> pd.Series:
        cells = self.table.cells.iloc[:, position].rename(name)
        header = str(self.table.cells.columns[position])
        labels = self.table.labels.get(header)
        if labels is not None:
            if is_coded:
                return cells
            if is_label or are_strings(labels) or is_fully_labelled(cells, labels):
                return labelled(cells, labels)
            warn(
                f"{name!r} is only partly labelled, so it was read as numbers: {described(cells, labels)}. "
                "Check for codes that stand for no answer."
            )
        if header in self.table.factors and not is_coded:
            return cells.astype("category")
        if not pd.api.types.is_string_dtype(cells.dtype) or isinstance(cells.dtype, pd.CategoricalDtype):
            return cells.astype("category") if is_label else cells
        return self._from_text(cells, name, is_label)

    def _from_text(self, cells: pd.Series, name: str, is_label: bool) -> pd.Series:
        """Each distinct cell is read only once."""
        codes, distinct = levels_of(cells.astype(object))
        values = [_tidy(cell) if isinstance(cell, str) else cell for cell in distinct]
        values = [None if isinstance(v, str) and v.casefold() in _MISSING else v for v in values]
        values = list(map(_as_label, values)) if is_label else self._interpreted(values, codes, cells)
        typed = pd.Series(np.array([*values, None], dtype=object)[codes], cells.index, name=name)
        return typed.astype("category") if is_label else _inferred(typed)

    def _interpreted(self, values: list[Any], codes: Indices, cells: pd.Series) -> list[Any]:
        """A column's distinct values as dates, times, labels or numbers."""
        name = str(cells.name)
        texts = [v for v in values if isinstance(v, str)]
        meant = [text for text in texts if text.casefold() not in _MISSING_NUMBER]
        readings = {mark: {text: _TRUTH.get(text.casefold(), as_number(text, mark)) for text in meant} for mark in ".,"}
        numeric = {text for reading in readings.values() for text, x in reading.items() if x is not None}
        has_digits = any(text.casefold() not in _TRUTH for text in numeric)
        has_numbers = has_digits or any(isinstance(v, int | float) for v in values)
        moments = _moments(values, meant, name)
        if moments is not None:
            return moments
        if not has_numbers and (len(numeric) < len(texts) or not texts):
            refuse_respellings(texts, name)
            return values
        words = [text for text in meant if text not in numeric or (has_numbers and text.casefold() in ("yes", "no"))]
        if words:
            stray = np.isin(codes, [k for k, v in enumerate(values) if isinstance(v, str) and v in set(words[:50])])
            raise DataError(
                f"The column {cells.name!r} holds numbers, but also {listing(words)} in {rows_named(cells, stray)}. "
                f"Correct those cells, or pass --categorical {cells.name} if all are labels."
            )
        reading = readings[self._mark(readings, name)]
        return [_number_in(value, reading) for value in values]

    def _mark(self, readings: dict[str, dict[str, float | None]], name: str) -> str:
        """The decimal mark of one column."""
        possible = [
            m for m, reading in readings.items() if None not in reading.values() and self.stated_mark in (None, m)
        ]
        differing = [text for text, x in readings["."].items() if x != readings[","][text]]
        if not possible:
            examples = {next(t for t, x in r.items() if x is None) for r in readings.values() if None in r.values()}
            raise DataError(
                f"The numbers in {name!r} do not share one decimal mark: {listing(sorted(examples))}. Check --decimal."
            )
        if len(possible) == 2 and differing:
            possible = sorted(self._marks_in_file)
            # Only a locale with decimal commas groups digits with dots, and its files use semicolons or tabs.
            if not possible and self.table.delimiter == "," and all("," not in text for text in differing):
                possible = ["."]
            if len(possible) != 1:
                text = differing[0]
                raise DataError(
                    f"{text!r} in {name!r} could be {readings['.'][text]:g} or {readings[','][text]:g}. "
                    "Say which mark is the decimal one with --decimal . or --decimal ,"
                )
        if differing:
            self.marks_used.add(possible[0])
        return possible[0]

    @cached_property
    def _marks_in_file(self) -> set[str]:
        """The marks that some cell can only be using as a decimal mark."""
        cells = {cell for cell in self.table.cells.head(5000).to_numpy().ravel() if isinstance(cell, str)}
        options = ([mark for mark in ".," if as_number(cell, mark) is not None] for cell in cells)
        return {marks[0] for marks in options if len(marks) == 1}


def _number_in(value: Any, reading: dict[str, float | None]) -> float | None:
    if isinstance(value, str):
        return reading.get(value)
    return None if value is None else float(value)


def _inferred(values: pd.Series) -> pd.Series:
    """In the type that holds them. For dates pandas 2 would try nanoseconds, which end in the year 2262."""
    if pd.api.types.infer_dtype(values) == "datetime":
        return pd.Series(np.array(values.tolist(), "datetime64[us]"), values.index, name=values.name)
    return values.infer_objects()


def _as_label(value: object) -> object:
    """A number as a sheet shows it, so that it equals the same digits typed as text. Whole ones keep every digit."""
    if not isinstance(value, int | float):
        return value
    return str(int(value)) if value % 1 == 0 else f"{value:.15g}"


def _moments(values: list[Any], texts: list[str], name: str) -> list[Any] | None:
    """The values as dates or as times of day, or None if they are neither. `texts` are those not missing."""
    others = [v for v in values if not isinstance(v, str | None)]

    def refuse_strays(what: str, kind: type | UnionType, fitting: list[str]) -> None:
        if strays := [v for v in others if not isinstance(v, kind)] + sorted(set(texts) - set(fitting)):
            shown = listing(str(v) if isinstance(v, date | time | timedelta) else v for v in strays)
            raise DataError(
                f"The column {name!r} holds {what}, but also {shown}. "
                f"Correct those cells, or pass --categorical {name} if all are labels."
            )

    dated = [text for text in texts if DATE.fullmatch(text.casefold())]
    timed = [text for text in texts if TIME.fullmatch(text.casefold())]
    if dated or any(isinstance(v, date) for v in others):
        refuse_strays("dates", date, dated)
        dates = read_dates(dated, name)
        return [_date_in(value, dates) for value in values]
    # A few labels such as "1:10" among words are no times.
    if len(timed) > len(texts) / 2 or any(isinstance(v, time | timedelta) for v in others):
        refuse_strays("times of day", time | timedelta, timed)
        times = {text: read_time(text) for text in timed}
        return [_time_in(value, times) for value in values]
    return None


def _date_in(value: str | date | None, dates: dict[str, Any]) -> Any:
    if isinstance(value, str):
        return dates.get(value)
    return None if value is None else pd.Timestamp(value)


def _time_in(value: str | time | timedelta | None, times: dict[str, timedelta]) -> timedelta | None:
    if isinstance(value, str):
        return times.get(value)
    if isinstance(value, time):
        return read_time(str(value))
    return value


def refuse_respellings(labels: list[str], name: str) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        other = seen.setdefault(label.casefold().rstrip("."), label)
        if other != label:
            raise DataError(
                f"The column {name!r} has both {other!r} and {label!r}. Spell them alike, "
                f"or pass --categorical {name} if they are different labels."
            )
