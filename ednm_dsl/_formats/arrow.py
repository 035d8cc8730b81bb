"""Reads Parquet and Feather files."""

from __future__ import annotations

import base64
import io
from typing import Any

import pandas as pd

from ednm_dsl._formats.table import Table


def read_parquet(content: bytes) -> Table:
    import pyarrow  # type: ignore[import-untyped]
    from pyarrow import parquet

    table = parquet.read_table(io.BytesIO(content))
    # A dictionary of numbers comes back as plain numbers. Only the schema that the writer stored tells of it.
    metadata = parquet.read_metadata(io.BytesIO(content)).metadata or {}
    schema = table.schema
    if stored := metadata.get(b"ARROW:schema"):
        schema = pyarrow.ipc.read_schema(pyarrow.py_buffer(base64.b64decode(stored)))
    return _table(table, schema)


def read_feather(content: bytes) -> Table:
    import pyarrow

    table = pyarrow.ipc.open_file(io.BytesIO(content)).read_all()
    return _table(table, table.schema)


def _table(table: Any, schema: Any) -> Table:
    from pyarrow import types

    factors = [
        field.name
        for field in schema
        if types.is_dictionary(field.type)
        and (types.is_integer(field.type.value_type) or types.is_floating(field.type.value_type))
    ]
    for k, field in enumerate(table.schema):
        if field.name in factors and types.is_dictionary(field.type):  # As Parquet gives them.
            table = table.set_column(k, field.name, table.column(k).cast(field.type.value_type))
    # By default a null turns whole numbers into floats, which merges long identifiers.
    frame = table.to_pandas(integer_object_nulls=True)
    frame = frame.reset_index(drop=not any(frame.index.names))
    for k, (_, cells) in enumerate(frame.items()):
        if cells.dtype == object and pd.api.types.infer_dtype(cells) == "integer":
            frame.isetitem(k, cells.astype("UInt64" if cells.dropna().max() >= 2**63 else "Int64"))
    return Table(frame, typed=True, factors=frozenset(factors))
