"""Adds to a refusal where its rows are in a workbook, and what an odd row seems to be."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ednm_dsl._formats.odd_rows import odd_rows
from ednm_dsl._formats.values import Columns
from ednm_dsl.spaces.support.errors import DataError, warn

#: How the library's messages list rows.
_ROWS = re.compile(r"(?:\brows?|at the index) (\d+(?:, \d+)*)")


class Locator:
    """Knows one file's table, and the names of the columns in use."""

    def __init__(self, columns: Columns, names: Sequence[str]) -> None:
        self._table = columns.table
        self._positions = {name: columns.position(name) for name in names}
        self._odd_rows = odd_rows(self._table, list(self._positions.values()))

    def warn_of_odd_rows(self, prefix: str = "") -> None:
        for note in self._odd_rows.values():
            warn(prefix + note)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """For reading the columns, when an odd row may be behind a refusal that does not name it."""
        try:
            yield
        except DataError as refusal:
            raise DataError(" ".join([self.with_addresses(str(refusal)), *self._odd_rows.values()])) from refusal

    def with_addresses(self, message: str) -> str:
        """The message, with the sheet's own address after the rows that it lists."""
        sheet_rows = self._table.sheet_rows
        listed = _ROWS.search(message)
        if sheet_rows is None or listed is None:
            return message
        rows = [int(row) for row in listed[1].split(", ")]
        if not all(1 <= row <= len(sheet_rows) for row in rows):
            return message
        letters = self._column_letters(message[: listed.start()])
        addresses = ", ".join(f"{letters}{sheet_rows[row - 1]}" for row in rows)
        noun = "cell" if letters else "the sheet's row"
        plural = "s" if len(rows) > 1 else ""
        return f"{message[: listed.end()]} ({noun}{plural} {addresses}){message[listed.end() :]}"

    def _column_letters(self, text: str) -> str:
        """The letters of the first column that the text names; none if it names no column."""
        named = [name for name in self._positions if repr(name) in text or f"'{name}=" in text]
        if not named:
            return ""
        first = min(named, key=lambda name: text.find(repr(name)[:-1]))
        letters = ""
        number = self._positions[first] + 1
        while number:
            number, letter = divmod(number - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return letters
