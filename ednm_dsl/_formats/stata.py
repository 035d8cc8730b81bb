"""Stata files, read and written so that codes, labels and formats survive the trip."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue, StataReader, StataWriterUTF8

from ednm_dsl._formats.codebook import Codebook, ValueLabels
from ednm_dsl._formats.table import Table

#: How far apart the bits of the missing values ., .a, .b, … lie in a float. In a whole number they lie 1 apart.
_MISSING_STEP = {"float32": 1 << 11, "float64": 1 << 40}


def read_stata(content: bytes) -> Table:
    with StataReader(io.BytesIO(content), convert_categoricals=False) as reader:
        cells = reader.read()
        labels = _value_labels(reader, cells)
        titles = {name: label for name, label in reader.variable_labels().items() if label}
        return Table(
            cells, typed=True, labels=labels, data_label=reader.data_label, variable_labels=titles, stata_file=content
        )


def _value_labels(reader: Any, cells: pd.DataFrame) -> dict[str, ValueLabels]:
    # pandas has no public way to tell which set of labels a variable uses, nor its format and storage type.
    sets = reader.value_labels()
    used = zip(cells, reader._lbllist, strict=True)
    return {
        name: {int(code): label for code, label in sets[chosen].items()}
        for name, chosen in used
        if chosen in sets and cells[name].dtype.kind in "if"
    }


def as_stored(content: bytes) -> tuple[pd.DataFrame, Codebook]:
    """The file's own numbers, also for dates and labelled values."""
    with StataReader(
        io.BytesIO(content), convert_dates=False, convert_categoricals=False, convert_missing=True
    ) as file:
        cells = file.read()
        letters = {}
        for name, storage in zip(list(cells), file._dtyplist, strict=True):
            if cells[name].dtype == object and isinstance(storage, np.dtype) and storage.kind in "if":
                cells[name], letters[name] = _split_missing(cells[name], storage)
        formats = dict(zip(cells, file._fmtlist, strict=True))
        return cells, Codebook(file.data_label, file.variable_labels(), _value_labels(file, cells), formats, letters)


def with_lettered_missing(content: bytes) -> list[str]:
    """The variables in which one of .a to .z occurs."""
    return [name for name, letters in as_stored(content)[1].missing_letters.items() if letters.any()]


def _split_missing(cells: pd.Series, storage: np.dtype[Any]) -> tuple[pd.Series, pd.Series]:
    absent = cells.map(type) == StataMissingValue
    letters = cells[absent].map(lambda cell: ".abcdefghijklmnopqrstuvwxyz".index(cell.string[-1]))
    numbers = cells.mask(absent, 0).astype(storage).astype(storage.name.capitalize()).mask(absent)
    return numbers, letters.reindex(cells.index, fill_value=0)


def _with_dates_as_numbers(frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """Days or milliseconds since 1960, and their formats. pandas 2.2 would stop at the year 2262."""
    numbered = frame.copy()
    formats = {}
    for name, cells in frame.items():
        unit: Literal["ms", "D"]
        if cells.dtype.kind == "M":
            unit = "ms"
            formats[name] = "%tc"
        elif pd.api.types.infer_dtype(cells) == "date":
            unit = "D"
            formats[name] = "%td"
        else:
            continue
        moments = cells.astype("datetime64[ms]").to_numpy()
        numbered[name] = (moments - np.datetime64("1960-01-01")) / np.timedelta64(1, unit)
    return numbered, formats


def write_stata(frame: pd.DataFrame, path: Path, codebook: Codebook) -> None:
    frame, formats = _with_dates_as_numbers(frame)
    formats |= codebook.formats
    writer = StataWriterUTF8(
        path,
        frame,
        write_index=False,
        data_label=codebook.data_label,
        variable_labels=dict(codebook.variable_labels),
        value_labels=codebook.value_labels,
        version=118,
    )
    # The writer renames what Stata would refuse, and then looks for the label under the new name.
    writer._variable_labels.update(codebook.renamed(dict(zip(frame, writer.data, strict=True))).variable_labels)
    # The writer takes neither formats nor lettered missing values, so they go into what it has prepared.
    for k, name in enumerate(frame):
        writer.fmtlist[k] = formats.get(name, writer.fmtlist[k])
        if name in codebook.missing_letters:
            stored = writer.data.iloc[:, k].to_numpy(copy=True)
            bits = stored.view(f"i{stored.itemsize}")
            letters = codebook.missing_letters[name][frame.index].to_numpy(bits.dtype)
            bits += letters * _MISSING_STEP.get(stored.dtype.name, 1)
            writer.data.isetitem(k, stored)
    writer.write_file()
