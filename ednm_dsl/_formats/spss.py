"""SPSS files, read and written so that codes, labels and formats survive the trip."""

from __future__ import annotations

import re
from datetime import datetime
from pathlib import Path
from typing import Any

import pandas as pd

from ednm_dsl._formats.codebook import Codebook, MissingRanges, ValueLabels
from ednm_dsl._formats.epochs import SECONDS_A_DAY, as_dates, as_times, seconds_in, seconds_since
from ednm_dsl._formats.labels import has_labelled_value
from ednm_dsl._formats.readstat import is_string, layout, library, parsed, variable_labels, without_blanks
from ednm_dsl._formats.table import Table
from ednm_dsl.spaces.support.errors import warn

EPOCH = datetime(1582, 10, 14)
#: WKDAY and MONTH are not among these, since they hold the plain number of a day or a month.
_DATES = {"DATE", "ADATE", "EDATE", "JDATE", "SDATE", "MOYR", "QYR", "WKYR"}
_DATETIMES = {"DATETIME", "YMDHMS"}
_TIMES = {"TIME", "DTIME", "MTIME"}
#: Where the header has the count of rows, which is -1 if the writer did not know it.
_ROW_COUNT = slice(80, 84)
#: Where it has the place of the variable that weights the cases, which is 0 if none does.
_WEIGHT_BY = slice(76, 80)
_WIDEST_NUMBER, _MOST_DECIMALS = 40, 6


def is_spss(content: bytes) -> bool:
    return content.startswith((b"$FL2", b"$FL3"))


def read_spss(content: bytes, encoding: str | None) -> Table:
    _check_row_count(content)
    if any(content[_WEIGHT_BY]):
        warn("The file was saved with SPSS's WEIGHT BY on. That variable counts only if --sampling-weights names it.")
    stored, about = parsed("sav", content, encoding, user_missing=True)
    stored.index = pd.RangeIndex(1, len(stored) + 1)
    codebook = _codebook(about)
    columns, labels, coded_missing = {}, {}, []
    for name, codes in stored.items():
        ranges = codebook.missing_ranges.get(name, [])
        absent = _is_user_missing(codes, ranges)
        if absent.any():
            coded_missing.append(name)
        own = _without_missing(codebook.value_labels.get(name, {}), ranges)
        if is_string(about, name):
            columns[name] = without_blanks(codes.mask(absent))
            is_labelled = has_labelled_value(columns[name], own)
        else:
            columns[name] = _in_format(codes.mask(absent), codebook.formats.get(name, ""))
            is_labelled = bool(own) and columns[name].dtype.kind == "f"
        if is_labelled:
            labels[name] = own
    return Table(
        pd.DataFrame(columns),
        typed=True,
        labels=labels,
        data_label=codebook.data_label,
        variable_labels=codebook.variable_labels,
        coded_missing=coded_missing,
        spss_file=(stored, codebook),
    )


def _check_row_count(content: bytes) -> None:
    """pyreadstat trusts the header: it takes room for as many rows as that declares, and reads no more."""
    size = layout("sav", content)
    uncounted = content[: _ROW_COUNT.start] + b"\xff" * 4 + content[_ROW_COUNT.stop :]
    found = len(parsed("sav", uncounted, "latin-1", usecols=size.column_names[:1])[0])
    if size.number_rows is None:
        warn(f"The file declares no count of rows, so a lost end would not show. Check that there are {found:,}.")
    elif found != size.number_rows:
        raise ValueError(f"it declares {size.number_rows:,} rows and holds {found:,}")


def _codebook(about: Any) -> Codebook:
    return Codebook(
        about.file_label or "",
        variable_labels(about),
        about.variable_value_labels,
        {name: form for name, form in about.original_variable_types.items() if form},
        missing_ranges=about.missing_ranges,
        measures={name: level for name, level in about.variable_measure.items() if level != "undetermined"},
        column_widths=about.variable_display_width,
        notes=about.notes,
    )


def _is_user_missing(codes: pd.Series, ranges: MissingRanges) -> pd.Series:
    absent = pd.Series(False, codes.index)
    for each in ranges:
        absent |= codes.between(each["lo"], each["hi"])
    return absent


def _without_missing(labels: ValueLabels, ranges: MissingRanges) -> ValueLabels:
    def is_missing(code: float | str) -> bool:
        return code == "" or any(each["lo"] <= code <= each["hi"] for each in ranges)

    return {code: label for code, label in labels.items() if not is_missing(code)}


def _in_format(numbers: pd.Series, form: str) -> pd.Series:
    name = form.rstrip("0123456789.")
    if name in _DATES | _DATETIMES:
        return as_dates(numbers, EPOCH, unit=1, has_clock=name in _DATETIMES)
    return as_times(numbers) if name in _TIMES else numbers


def write_spss(frame: pd.DataFrame, path: Path, codebook: Codebook) -> None:
    pyreadstat = library()
    columns, formats = {}, dict(codebook.formats)
    for name, cells in frame.items():
        if pd.api.types.infer_dtype(cells) == "string":
            columns[name] = _padded(cells, formats.get(name, ""))
        elif name in formats:
            columns[name] = cells
        else:
            columns[name], formats[name] = _numbers_and_format(cells)
    try:
        pyreadstat.write_sav(
            pd.DataFrame(columns),
            path,
            file_label=codebook.data_label,
            column_labels=dict(codebook.variable_labels),
            variable_value_labels={name: dict(labels) for name, labels in codebook.value_labels.items()},
            variable_format=formats,
            missing_ranges=dict(codebook.missing_ranges),
            variable_measure=dict(codebook.measures),
            variable_display_width=dict(codebook.column_widths),
            note=list(codebook.notes),
            row_compress=True,
        )
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as cause:
        raise ValueError(str(cause)) from cause


def _padded(strings: pd.Series, form: str) -> pd.Series:
    """pyreadstat makes a variable as wide as its longest value. SPSS pads every value with spaces anyway."""
    padded = strings.astype(object).copy()
    if width := re.fullmatch(r"A(\d+)", form):
        padded.iloc[0] = padded.iloc[0].encode().ljust(int(width[1])).decode()
    return padded


def _numbers_and_format(cells: pd.Series) -> tuple[pd.Series, str]:
    content = pd.api.types.infer_dtype(cells.dropna())
    if cells.dtype.kind == "M" or content == "date":
        seconds = seconds_since(EPOCH, cells)
        if not (seconds.dropna() % SECONDS_A_DAY).any():
            return seconds, "DATE11"
        return seconds, "DATETIME24.3" if (seconds.dropna() % 1).any() else "DATETIME20"
    if cells.dtype.kind == "m" or content in ("time", "timedelta"):
        seconds = seconds_in(cells)
        name, width = ("TIME", 8) if content == "time" else ("DTIME", 15)
        return seconds, f"{name}{width + 4}.3" if (seconds.dropna() % 1).any() else f"{name}{width}"
    numbers = cells.astype(float)
    return numbers, _number_format(numbers.dropna())


def _number_format(numbers: pd.Series) -> str:
    """The default shows two decimals, and so most weights as zero."""
    fractions = numbers[numbers % 1 != 0]
    decimals = next((k for k in range(_MOST_DECIMALS) if fractions.round(k).equals(fractions)), _MOST_DECIMALS)
    digits = len(f"{numbers.abs().to_numpy().max(initial=0):.0f}")
    return f"F{min(max(8, digits + decimals + 2), _WIDEST_NUMBER)}.{decimals}"
