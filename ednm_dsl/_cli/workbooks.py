"""Reads a workbook's sheet as a person sees it."""

from __future__ import annotations

import io
import warnings
from collections.abc import Sequence
from itertools import islice

import pandas as pd

from ednm_dsl._cli.table import Table, cells_below, find_header
from ednm_dsl.spaces.support.errors import DataError, listing


def read_workbook(content: bytes, wanted: Sequence[str], sheet: str | None) -> Table:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which hold no data.
        sheets = pd.read_excel(io.BytesIO(content), sheet_name=None, header=None, dtype=object, na_filter=False)
    if sheet is not None and sheet not in sheets:
        raise DataError(f"There is no sheet {sheet!r}. The workbook has {listing(sheets)}.")
    rows = {name: cells.to_numpy().tolist() for name, cells in sheets.items() if sheet in (None, name)}
    found = {name: find_header(iter(cells), wanted) for name, cells in rows.items()}
    if len(complete := [name for name in found if found[name][0] == len(wanted)]) > 1:
        raise DataError(f"The sheets {listing(complete)} all have these columns. Choose one with --sheet.")
    name = max(found, key=found.__getitem__)
    return Table(cells_below(islice(enumerate(rows[name], 1), -found[name][2], None)))
