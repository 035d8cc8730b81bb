"""A file's cells, and how to find the header among its rows."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import pandas as pd

from ednm_dsl._formats.codebook import Codebook
from ednm_dsl._formats.codebook import ValueLabels as ValueLabels
from ednm_dsl.spaces.support.errors import DataError

_HEADER_SEARCH = 100


@dataclass(frozen=True, eq=False)
class Table:
    #: Rows are numbered from 1 below the header, without the empty ones.
    cells: pd.DataFrame
    #: None unless the file is text.
    delimiter: str | None = None
    #: Whether the file gives each column a type, as Parquet and Stata do.
    typed: bool = False
    #: The value labels, by column.
    labels: Mapping[str, ValueLabels] = field(default_factory=dict)
    #: The file's own label, and those of its columns.
    data_label: str = ""
    variable_labels: Mapping[str, str] = field(default_factory=dict)
    #: The columns in which codes that say why a value is missing were replaced by plain gaps.
    coded_missing: Sequence[str] = ()
    #: The columns of numbers that the file declares to be the codes of a factor.
    factors: frozenset[str] = frozenset()
    #: For a workbook, the number that the sheet gives each row.
    sheet_rows: list[int] | None = None
    #: The whole of a Stata file, so that another can be written with the same codes and formats.
    stata_file: bytes | None = None
    #: For the same purpose, an SPSS file's own numbers and strings, and what it says of them.
    spss_file: tuple[pd.DataFrame, Codebook] | None = None
    #: By a column's position: the address of a formula in it that has no result.
    uncalculated: dict[int, str] = field(default_factory=dict)


def plain_name(name: object) -> str:
    """A column's name, but for letter case and spacing."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\s_]+", " ", re.sub("[\ufeff\u200b-\u200f]", "", text)).strip()


class Header(NamedTuple):
    """A row that may be the header."""

    #: How many of the wanted names it has, and how many cells that are not blank.
    names: int
    cells: int
    position: int

    def likelihood(self) -> tuple[int, int, int]:
        """For comparing: more names win, then more cells, and then the earlier row."""
        return self.names, self.cells, -self.position


def find_header(records: Iterator[list[Any]], wanted: Sequence[str]) -> Header:
    """The likeliest header."""
    names = [plain_name(name) for name in wanted]
    best = Header(names=0, cells=0, position=0)
    for position, record in enumerate(islice(records, _HEADER_SEARCH)):
        cells = [plain_name(cell) for cell in record if not is_blank(cell)]
        candidate = Header(sum(name in cells for name in names), len(cells), position)
        best = max(best, candidate, key=Header.likelihood)
        if best.names == len(names):
            break
    return best


def is_blank(cell: object) -> bool:
    return isinstance(cell, str) and not cell.strip()


def cells_below(records: Iterator[tuple[int, list[Any]]]) -> pd.DataFrame:
    """`records` start at the header, each with its line in the file. The lines become the index."""
    _, header = next(records, (0, []))
    rows, lines = [], []
    width = len(header)
    named = max((k + 1 for k, cell in enumerate(header) if not is_blank(cell)), default=0)
    for line, record in records:
        if all(map(is_blank, record)):
            continue
        if len(record) < named or not all(map(is_blank, record[width:])):
            raise DataError(
                f"Line {line} has {len(record)} cells and the header has {width}, so its values cannot be "
                f"placed: {str(record)[:80]}. Quote any cell that holds the separator, or remove the line."
            )
        rows.append(record[:width] + [""] * (width - len(record)))
        lines.append(line)
    return pd.DataFrame(rows, lines, columns=[str(cell) for cell in header], dtype=object)
