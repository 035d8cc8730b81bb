"""Finds the table in a file, and keeps its cells exactly as they were written."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from ednm_dsl._formats.arrow import read_feather, read_parquet
from ednm_dsl._formats.stata import read_stata
from ednm_dsl._formats.table import Table, cells_below, find_header
from ednm_dsl._formats.workbooks import read_workbook
from ednm_dsl.spaces.support.errors import DataError, EdnmError, warn

_DELIMITERS = ",;\t|"
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_table(
    path: Path, wanted: Sequence[str], encoding: str | None, sheet: str | None, optional: Sequence[str]
) -> Table:
    """The table whose header holds the `wanted` columns, or as many of them as any header does.

    Among the sheets of a workbook that hold them all, the `optional` columns decide.
    """
    content = path.read_bytes()
    try:
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        table = _read(content, path.suffix.lower(), wanted, encoding, sheet, optional)
    except (EdnmError, MemoryError):
        raise
    except ImportError as cause:
        raise DataError(f"Reading {path.name} needs another package: {cause}") from cause
    except Exception as cause:  # Each format's library has errors of its own.
        raise DataError(f"{path.name} cannot be read: {cause}. Check that it is whole, or save it as CSV.") from cause
    if table.cells.empty:
        raise DataError(f"{path.name} has no rows of data.")
    table.cells.index = pd.RangeIndex(1, len(table.cells) + 1)
    return table


def _read(
    content: bytes, suffix: str, wanted: Sequence[str], encoding: str | None, sheet: str | None, optional: Sequence[str]
) -> Table:
    """In the format that the first bytes or the suffix show."""
    if content.startswith(b"PAR1") or suffix == ".parquet":
        return read_parquet(content)
    if content.startswith(b"ARROW1"):
        return read_feather(content)
    if content.startswith(b"<stata_dta>") or suffix == ".dta":
        return read_stata(content)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(content, wanted, sheet, optional)
    return _read_text(_decoded(content, encoding), wanted)


def _known_encoding(content: bytes, stated: str | None) -> str | None:
    """By a byte order mark, or as stated, or by the zero bytes that UTF-16 has in most characters."""
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    if stated:
        return stated
    start = content[:2000]
    if start.count(0) > len(start) / 4:
        return "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    return None


def _decoded(content: bytes, stated: str | None) -> str:
    encoding = _known_encoding(content, stated)
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as cause:
        if encoding:
            raise DataError(f"The file is not in {encoding}: {cause}. Check --encoding.") from cause
        # Any code page gives the same numbers and the same groups of labels; only spelling is at stake.
        warn("The file is not UTF-8, so it was read as Windows-1252. If names look wrong, pass --encoding.")
        # Byte by byte, so that files joined from UTF-8 and legacy parts read right too.
        legacy = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
        text = content.decode("utf-8", "surrogateescape").translate(legacy)
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        raise DataError(
            "The file holds NUL bytes, so it is damaged or no text, Parquet, Stata or Excel file. Save it as CSV."
        )
    return text.lstrip("\ufeff")


def _read_text(text: str, wanted: Sequence[str]) -> Table:
    def records(delimiter: str, strict: bool) -> Any:
        return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict)

    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
    headers = {delimiter: find_header(records(delimiter, strict=False), wanted) for delimiter in _DELIMITERS}
    delimiter = max(headers, key=lambda each: headers[each].likelihood())
    try:
        for _ in records(delimiter, strict=True):
            pass
    except csv.Error as cause:
        if "end of data" in str(cause):  # A quote that never closes would swallow the rows after it.
            raise DataError("A quotation mark opens a cell and never closes. Remove or double it.") from cause
    reader = records(delimiter, strict=False)
    numbered = ((reader.line_num, record) for record in reader)
    from_header = islice(numbered, headers[delimiter].position, None)
    return Table(cells_below(from_header), delimiter)
