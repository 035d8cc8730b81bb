"""Finds the table in a file, and keeps its cells exactly as they were written."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from ednm_dsl.spaces.support.errors import DataError, EdnmError, listing, warn

_DELIMITERS = ",;\t|"
_HEADER_SEARCH = 100
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


@dataclass(frozen=True, eq=False)
class Table:
    #: Rows are numbered from 1 below the header, without the empty ones.
    cells: pd.DataFrame
    #: None unless the file is text.
    delimiter: str | None = None
    #: Stata's value labels, by column.
    labels: dict[str, pd.Series] = field(default_factory=dict)


def plain_name(name: object) -> str:
    """A column's name, but for letter case and spacing."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\s_]+", " ", re.sub("[\ufeff\u200b-\u200f]", "", text)).strip()


def read_table(path: Path, wanted: Sequence[str], encoding: str | None, sheet: str | None) -> Table:
    """The table whose header holds the `wanted` columns, or as many of them as any header does."""
    content = path.read_bytes()
    try:
        if content.startswith(b"PAR1") or path.suffix.lower() == ".parquet":
            frame = pd.read_parquet(io.BytesIO(content))
            table = Table(frame.reset_index(drop=not any(frame.index.names)))
        elif content.startswith(b"<stata_dta>") or path.suffix.lower() == ".dta":
            table = _read_stata(content)
        elif content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            table = _read_workbook(content, wanted, sheet)
        else:
            table = _read_text(_decoded(content, encoding), wanted)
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


def _read_stata(content: bytes) -> Table:
    codes = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    named = pd.read_stata(io.BytesIO(content))
    return Table(codes, labels={name: named[name] for name in named.select_dtypes("category")})


def _read_workbook(content: bytes, wanted: Sequence[str], sheet: str | None) -> Table:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which hold no data.
        sheets = pd.read_excel(io.BytesIO(content), sheet_name=None, header=None, dtype=object, na_filter=False)
    if sheet is not None and sheet not in sheets:
        raise DataError(f"There is no sheet {sheet!r}. The workbook has {listing(sheets)}.")
    rows = {name: cells.to_numpy().tolist() for name, cells in sheets.items() if sheet in (None, name)}
    found = {name: _header(iter(cells), wanted) for name, cells in rows.items()}
    if len(complete := [name for name in found if found[name][0] == len(wanted)]) > 1:
        raise DataError(f"The sheets {listing(complete)} all have these columns. Choose one with --sheet.")
    name = max(found, key=found.__getitem__)
    return Table(_frame(islice(enumerate(rows[name], 1), -found[name][2], None)))


def _decoded(content: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    start = content[:2000]
    if not (marked or encoding) and start.count(0) > len(start) / 4:
        marked = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    try:
        text = content.decode(marked or encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as cause:
        if marked or encoding:
            raise DataError(f"The file is not in {marked or encoding}: {cause}. Check --encoding.") from cause
        # Any code page gives the same numbers and the same groups of labels; only spelling is at stake.
        warn("The file is not UTF-8, so it was read as Windows-1252. If names look wrong, pass --encoding.")
        # Byte by byte, so that files joined from UTF-8 and legacy parts read right too.
        escaped = content.decode("utf-8", "surrogateescape")
        text = escaped.translate({0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)})
    if "\0" in (text := text.rstrip("\x1a\0")):
        raise DataError(
            "The file holds NUL bytes, so it is damaged or no text, Parquet, Stata or Excel file. Save it as CSV."
        )
    return text.lstrip("\ufeff")


def _read_text(text: str, wanted: Sequence[str]) -> Table:
    def records(delimiter: str, strict: bool) -> Any:
        return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict)

    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
    found = {delimiter: _header(records(delimiter, False), wanted) for delimiter in _DELIMITERS}
    delimiter = max(found, key=found.__getitem__)
    reader = records(delimiter, False)
    try:
        for _ in records(delimiter, True):
            pass
    except csv.Error as cause:
        if "end of data" in str(cause):  # A quote that never closes would swallow the rows after it.
            raise DataError("A quotation mark opens a cell and never closes. Remove or double it.") from cause
    numbered = ((reader.line_num, record) for record in reader)
    return Table(_frame(islice(numbered, -found[delimiter][2], None)), delimiter)


def _header(records: Iterator[list[Any]], wanted: Sequence[str]) -> tuple[int, int, int]:
    """The likeliest header: how many wanted names it has, how many cells, and minus its position."""
    names = [plain_name(name) for name in wanted]
    best = (0, 0, 0)
    for position, record in enumerate(islice(records, _HEADER_SEARCH)):
        cells = [plain_name(cell) for cell in record if not _is_blank(cell)]
        best = max(best, (sum(name in cells for name in names), len(cells), -position))
        if best[0] == len(names):
            break
    return best


def _is_blank(cell: object) -> bool:
    return isinstance(cell, str) and not cell.strip()


def _frame(records: Iterator[tuple[int, list[Any]]]) -> pd.DataFrame:
    """`records` start at the header, each with its line in the file."""
    _, header = next(records, (0, []))
    rows, width = [], len(header)
    named = max((k + 1 for k, cell in enumerate(header) if not _is_blank(cell)), default=0)
    for line, record in records:
        if all(map(_is_blank, record)):
            continue
        if len(record) < named or not all(map(_is_blank, record[width:])):
            raise DataError(
                f"Line {line} has {len(record)} cells and the header has {width}, so its values cannot be "
                f"placed: {str(record)[:80]}. Quote any cell that holds the separator, or remove the line."
            )
        rows.append(record[:width] + [""] * (width - len(record)))
    return pd.DataFrame(rows, columns=[str(cell) for cell in header], dtype=object)
