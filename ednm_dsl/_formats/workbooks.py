"""Reads a workbook's sheet as a person sees it."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice, product
from typing import Any
from xml.etree.ElementTree import iterparse
from zipfile import ZipFile

import pandas as pd

from ednm_dsl._formats.table import Table, cells_below, find_header, is_blank
from ednm_dsl.spaces.support.errors import DataError, listing

Grid = list[list[Any]]


@dataclass
class _Markup:
    """What pandas does not tell about a sheet. Rows and columns count from 0."""

    #: The rows and the columns of each merged cell.
    merged: list[tuple[range, range]] = field(default_factory=list)
    #: By row and column: the address and the text of each formula that has no result.
    uncalculated: dict[tuple[int, int], tuple[str, str]] = field(default_factory=dict)
    #: By row and column: each error such as #DIV/0!, which pandas reads as NaN.
    errors: dict[tuple[int, int], str] = field(default_factory=dict)


def read_workbook(content: bytes, wanted: Sequence[str], sheet: str | None, optional: Sequence[str]) -> Table:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which hold no data.
        with pd.ExcelFile(io.BytesIO(content)) as book:
            if sheet is not None and sheet not in book.sheet_names:
                raise DataError(f"There is no sheet {sheet!r}. The workbook has {listing(book.sheet_names)}.")
            sheets = {name: _sheet(book, name, content) for name in book.sheet_names if sheet in (None, name)}
    found = {name: find_header(iter(grid), wanted) for name, (grid, _) in sheets.items()}
    complete = [name for name in found if found[name][0] == len(wanted)]
    counts = {name: find_header(iter(sheets[name][0]), [*wanted, *optional])[0] for name in complete}
    fullest = [name for name in complete if counts[name] == max(counts.values())]
    if len(fullest) > 1:
        raise DataError(f"The sheets {listing(fullest)} all have these columns. Choose one with --sheet.")
    name = fullest[0] if fullest else max(found, key=found.__getitem__)
    return _table(*sheets[name], header=-found[name][2])


def _sheet(book: pd.ExcelFile, name: str, content: bytes) -> tuple[Grid, _Markup]:
    grid: Grid = book.parse(name, header=None, dtype=object, na_filter=False).to_numpy().tolist()
    markup = _markup(book.book[name], content) if book.engine == "openpyxl" else _Markup()
    width = max([*map(len, grid[:1]), *(column + 1 for _, column in markup.uncalculated)], default=0)
    grid = [row + [""] * (width - len(row)) for row in grid]
    for (row, column), (_, formula) in markup.uncalculated.items():
        grid += [[""] * width for _ in range(row + 1 - len(grid))]
        grid[row][column] = formula
    for (row, column), error in markup.errors.items():
        grid[row][column] = error
    for rows, columns in markup.merged:
        _spread(grid, rows, columns[:1])
    return grid, markup


def _table(grid: Grid, markup: _Markup, header: int) -> Table:
    # Only below the header does a merged cell speak for several columns: a name must stay one column's.
    for rows, columns in markup.merged:
        if rows.start > header:
            _spread(grid, rows, columns)
    last = max((rows[-1] for rows, _ in markup.merged if header in rows), default=header)
    records = ((k + 1, row) for k, row in islice(enumerate(grid), header, None) if not header < k <= last)
    uncalculated = {column: cell for (row, column), (cell, _) in reversed(markup.uncalculated.items()) if row > last}
    cells = cells_below(records)
    return Table(cells, sheet_rows=cells.index.tolist(), uncalculated=uncalculated)


def _spread(grid: Grid, rows: range, columns: range) -> None:
    """Copies a merged cell's value to the cells that it covers. An empty row stays empty, or units would double."""
    used = [row for row in grid[rows.start : rows.stop] if not all(map(is_blank, row))]
    for row, column in product(used, columns):
        if column < len(row):
            row[column] = grid[rows.start][columns.start]


def _markup(sheet: Any, content: bytes) -> _Markup:
    from openpyxl.utils import coordinate_to_tuple, get_column_letter, range_boundaries

    # From the XML, since openpyxl's fast reader skips merged cells and gives a formula or its result, never both.
    with sheet._get_source() as source:
        xml = source.read()
    markup, zeros, has_results, row, column = _Markup(), {}, False, 0, 0
    if not re.search(rb'<(\w+:)?(f|mergeCell)\b| t="e"', xml):
        return markup
    for event, element in iterparse(io.BytesIO(xml), ("start", "end")):
        match event, element.tag.rpartition("}")[2]:
            case "start", "row":
                row, column = int(element.get("r", row + 1)), 0
            case "end", "row":
                element.clear()
            case "end", "mergeCell":
                left, top, right, bottom = range_boundaries(element.get("ref"))
                markup.merged.append((range(top - 1, bottom), range(left - 1, right)))
            case "end", "c":
                column = coordinate_to_tuple(element.get("r"))[1] if element.get("r") else column + 1
                if element.get("t") == "e" and (error := element.findtext("{*}v")):
                    markup.errors[row - 1, column - 1] = error
                if (formula := element.findtext("{*}f")) is None:
                    continue
                result, cell = element.findtext("{*}v"), (f"{get_column_letter(column)}{row}", f"={formula}")
                if result == "0":
                    zeros[row - 1, column - 1] = cell
                elif result or element.get("t") in ("str", "inlineStr"):
                    has_results = True
                else:
                    markup.uncalculated[row - 1, column - 1] = cell
    # Some libraries store 0 for every formula, and ask the spreadsheet to calculate when it opens the file.
    if zeros and not has_results and _asks_for_calculation(content):
        markup.uncalculated |= zeros
    return markup


def _asks_for_calculation(content: bytes) -> bool:
    with ZipFile(io.BytesIO(content)) as archive:
        settings = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
        return any(re.search(rb'fullCalcOnLoad="(1|true)"', xml) for xml in settings)
