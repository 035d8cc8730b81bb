"""Finds the table in a file, and keeps its cells exactly as they were written."""

from __future__ import annotations

import csv
import gzip
import io
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from ednm_dsl._formats.arrow import read_feather, read_parquet
from ednm_dsl._formats.decoding import decoded
from ednm_dsl._formats.sas import is_data_set, is_transport, read_data_set, read_transport
from ednm_dsl._formats.spss import is_spss, read_spss
from ednm_dsl._formats.stata import read_stata
from ednm_dsl._formats.table import Table, cells_below, find_header
from ednm_dsl._formats.workbooks import read_workbook
from ednm_dsl.spaces.support.errors import DataError, EdnmError

_DELIMITERS = ",;\t|"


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
    if is_spss(content):
        return read_spss(content, encoding)
    if is_data_set(content):
        return read_data_set(content, encoding)
    if is_transport(content):
        return read_transport(content, encoding)
    if content.startswith(b"PAR1") or suffix == ".parquet":
        return read_parquet(content)
    if content.startswith(b"ARROW1"):
        return read_feather(content)
    if content.startswith(b"<stata_dta>") or suffix == ".dta":
        return read_stata(content)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(content, wanted, sheet, optional)
    return _read_text(decoded(content, encoding), wanted)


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
