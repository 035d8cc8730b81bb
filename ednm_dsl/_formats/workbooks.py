"""Reads a workbook's sheet as a person sees it."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice, product
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, iterparse
from zipfile import ZipFile

import pandas as pd

from ednm_dsl._formats.table import Table, cells_below, find_header, is_blank
from ednm_dsl.spaces.support.errors import DataError, listing

Grid = list[list[Any]]


class _Formula(NamedTuple):
    address: str
    text: str


@dataclass
class _Markup:
    """What pandas does not tell about a sheet. Rows and columns count from 0."""

    #: The rows and the columns of each merged cell.
    merged: list[tuple[range, range]] = field(default_factory=list)
    #: By row and column: each formula that has no result, and each whose result is 0.
    uncalculated: dict[tuple[int, int], _Formula] = field(default_factory=dict)
    zeros: dict[tuple[int, int], _Formula] = field(default_factory=dict)
    #: Whether some formula has any other result.
    has_results: bool = False
    #: By row and column: each error such as #DIV/0!, which pandas reads as NaN.
    errors: dict[tuple[int, int], str] = field(default_factory=dict)


def read_workbook(content: bytes, wanted: Sequence[str], sheet: str | None, optional: Sequence[str]) -> Table:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which hold no data.
        with pd.ExcelFile(io.BytesIO(content)) as book:
            if sheet is not None and sheet not in book.sheet_names:
                raise DataError(f"There is no sheet {sheet!r}. The workbook has {listing(book.sheet_names)}.")
            sheets = {name: _sheet(book, name, content) for name in book.sheet_names if sheet in (None, name)}
    grids = {name: grid for name, (grid, _) in sheets.items()}
    headers = {name: find_header(iter(grid), wanted) for name, grid in grids.items()}
    complete = [name for name, header in headers.items() if header.names == len(wanted)]
    counts = {name: find_header(iter(grids[name]), [*wanted, *optional]).names for name in complete}
    fullest = [name for name in complete if counts[name] == max(counts.values())]
    if len(fullest) > 1:
        raise DataError(f"The sheets {listing(fullest)} all have these columns. Choose one with --sheet.")
    chosen = fullest[0] if fullest else max(headers, key=lambda name: headers[name].likelihood())
    grid, markup = sheets[chosen]
    return _table(grid, markup, headers[chosen].position)


def _sheet(book: pd.ExcelFile, name: str, content: bytes) -> tuple[Grid, _Markup]:
    grid: Grid = book.parse(name, header=None, dtype=object, na_filter=False).to_numpy().tolist()
    markup = _markup(book.book[name], content) if book.engine == "openpyxl" else _Markup()
    width = len(grid[0]) if grid else 0
    for _, column in markup.uncalculated:
        width = max(width, column + 1)
    grid = [row + [""] * (width - len(row)) for row in grid]
    for (row, column), formula in markup.uncalculated.items():
        grid += [[""] * width for _ in range(row + 1 - len(grid))]
        grid[row][column] = formula.text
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
    # In reverse, so that each column's first formula is the one that stays.
    uncalculated = {
        column: formula.address for (row, column), formula in reversed(markup.uncalculated.items()) if row > last
    }
    cells = cells_below(records)
    return Table(cells, sheet_rows=cells.index.tolist(), uncalculated=uncalculated)


def _spread(grid: Grid, rows: range, columns: range) -> None:
    """Copies a merged cell's value to the cells that it covers. An empty row stays empty, or units would double."""
    used = [row for row in grid[rows.start : rows.stop] if not all(map(is_blank, row))]
    for row, column in product(used, columns):
        if column < len(row):
            row[column] = grid[rows.start][columns.start]


def _markup(sheet: Any, content: bytes) -> _Markup:
    from openpyxl.utils import coordinate_to_tuple, range_boundaries

    # From the XML, since openpyxl's fast reader skips merged cells and gives a formula or its result, never both.
    with sheet._get_source() as source:
        xml = source.read()
    markup = _Markup()
    if not re.search(rb'<(\w+:)?(f|mergeCell)\b| t="e"', xml):
        return markup
    row = column = 0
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
                address = element.get("r")
                column = coordinate_to_tuple(address)[1] if address else column + 1
                _note_error(markup, element, row, column)
                if element.find("{*}f") is not None:
                    _note_formula(markup, element, row, column)
    # Some libraries store 0 for every formula, and ask the spreadsheet to calculate when it opens the file.
    if markup.zeros and not markup.has_results and _asks_for_calculation(content):
        markup.uncalculated |= markup.zeros
    return markup


def _note_error(markup: _Markup, cell: Element, row: int, column: int) -> None:
    """Here `row` and `column` count from 1, as in the XML."""
    if cell.get("t") == "e" and (error := cell.findtext("{*}v")):
        markup.errors[row - 1, column - 1] = error


def _note_formula(markup: _Markup, cell: Element, row: int, column: int) -> None:
    """Here `row` and `column` count from 1, as in the XML."""
    from openpyxl.utils import get_column_letter

    formula = _Formula(f"{get_column_letter(column)}{row}", f"={cell.findtext('{*}f')}")
    result = cell.findtext("{*}v")
    if result == "0":
        markup.zeros[row - 1, column - 1] = formula
    elif result or cell.get("t") in ("str", "inlineStr"):
        markup.has_results = True
    else:
        markup.uncalculated[row - 1, column - 1] = formula


def _asks_for_calculation(content: bytes) -> bool:
    with ZipFile(io.BytesIO(content)) as archive:
        settings = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
        return any(re.search(rb'fullCalcOnLoad="(1|true)"', xml) for xml in settings)
