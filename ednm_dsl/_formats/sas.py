"""Reads SAS data sets and transport files."""

from __future__ import annotations

import re
from datetime import datetime
from typing import Any

import pandas as pd

from ednm_dsl._formats.epochs import SECONDS_A_DAY, as_dates, as_times
from ednm_dsl._formats.readstat import is_string, layout, parsed, variable_labels, without_blanks
from ednm_dsl._formats.table import Table
from ednm_dsl.spaces.support.errors import DataError

_EPOCH = datetime(1960, 1, 1)
#: The formats of seconds since 1960, of days since 1960, and of plain seconds. A name is tried in this order.
_DATETIME = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601(DN|DT|DX|DZ|LX)|NLDATM\w*|[A-Z]{3}DFDT"
)
_DATE = re.compile(
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|QTRR?|WEEK(DATE|DATX|DAY|U|V|W)|WORDDAT[EX]|YEAR|YYMON"
    r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|YYWEEK[UVW]|(B|E|IS)8601DA|NLDATE\w*|PDJUL[GI]"
    r"|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|HDATE|HEBDATE|MINGUO|NENGO"
)
_TIME = re.compile(r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(B|E|IS)8601(LZ|TM|TX|TZ)|NLTIM(E|AP)")
#: A transport file is made of records of this many bytes.
_RECORD = 80
#: No compression of SAS's fits more cells into a byte.
_MOST_CELLS_A_BYTE = 1000


def is_data_set(content: bytes) -> bool:
    start = content[:32]
    marks = (bytes.fromhex("c2ea8160b31411cfbd92080009c7318c"), bytes(16))
    return any(start == bytes(12) + mark + b"\x18\x1f\x10\x11" for mark in marks)


def is_transport(content: bytes) -> bool:
    return content.startswith(b"HEADER RECORD*******LIB")


def read_data_set(content: bytes, encoding: str | None) -> Table:
    size = layout("sas7bdat", content)
    # Room for all the rows is taken before any is read.
    if (size.number_rows or 0) * size.number_columns > _MOST_CELLS_A_BYTE * len(content):
        raise ValueError(f"it is too small for the {size.number_rows:,} rows that it declares")
    return _table(*parsed("sas7bdat", content, encoding, user_missing=True))


def read_transport(content: bytes, encoding: str | None) -> Table:
    if len(_headers(content, b"MEMB")) > 1:  # The second's header would be read as rows of the first.
        raise DataError("The transport file holds several data sets. Export the one to analyse to a file of its own.")
    cells, about = parsed("xport", content, encoding)
    _check_whole(content, len(cells), sum(about.variable_storage_width.values()))
    return _table(cells, about)


def _headers(content: bytes, kind: bytes) -> list[int]:
    found = re.finditer(rb"HEADER RECORD\*{7}" + kind + rb"[A-Z8 ]+HEADER RECORD!{7}", content)
    return [each.start() for each in found if each.start() % _RECORD == 0]


def _check_whole(content: bytes, rows: int, row_length: int) -> None:
    """pyreadstat stops without a word where a transport file breaks off."""
    starts = _headers(content, b"OBS")
    if not starts:
        raise ValueError("the start of its rows is not marked")
    header = content[starts[0] : starts[0] + _RECORD]
    count = header[48:63].strip()
    declared = int(count) if b"OBSV8" in header and count.isdigit() else 0
    if declared and declared != rows:
        raise ValueError(f"it declares {declared:,} rows and holds {rows:,}")
    rest = content[starts[0] + _RECORD + rows * row_length :]
    if len(content) % _RECORD or rest.strip(b" \0"):
        raise ValueError(f"it breaks off after row {rows:,}")


def _table(stored: pd.DataFrame, about: Any) -> Table:
    columns = {}
    for name, cells in stored.items():
        if is_string(about, name):
            columns[name] = without_blanks(cells)
        else:
            special = cells.isin(about.missing_user_values.get(name, []))  # They come as letters.
            numbers = cells.astype(object).mask(special) if special.any() else cells
            columns[name] = _in_format(numbers.astype(float), about.original_variable_types[name] or "")
    return Table(
        pd.DataFrame(columns),
        typed=True,
        data_label=about.file_label or "",
        variable_labels=variable_labels(about),
        coded_missing=[name for name in stored if name in about.missing_user_values],
    )


def _in_format(numbers: pd.Series, form: str) -> pd.Series:
    name = form.upper().rstrip("0123456789.")
    # TOD shows the time of day of a time, or of a datetime.
    if _DATETIME.fullmatch(name) or (name == "TOD" and (numbers.abs() > 365 * SECONDS_A_DAY).any()):
        return as_dates(numbers, _EPOCH, unit=1, has_clock=True)
    if _DATE.fullmatch(name):
        return as_dates(numbers, _EPOCH, unit=SECONDS_A_DAY, has_clock=False)
    return as_times(numbers) if _TIME.fullmatch(name) else numbers
