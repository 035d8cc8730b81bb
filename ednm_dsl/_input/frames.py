"""A user's pandas or Polars frame, as a pandas frame of our own."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from typeguard import TypeCheckError

#: Above this, neighbouring whole numbers share a double.
LARGEST_EXACT_WHOLE = 2**53
#: Arrow's view types, and the ordinary types that hold the same values.
_VIEWS = {"string_view": "large_string", "binary_view": "large_binary"}


def own_copy(frame: Any) -> pd.DataFrame:
    if isinstance(frame, pd.DataFrame):
        return _without_views(frame.copy())
    if not (type(frame).__module__.startswith("polars") and hasattr(frame, "get_columns")):
        raise TypeCheckError(f"The data must be a pandas or Polars DataFrame, not {type(frame).__name__}.")
    # Column by column, because Polars' own conversion needs pyarrow.
    return pd.DataFrame({series.name: _from_polars(series) for series in frame.get_columns()})


def plain_series(values: pd.Series) -> pd.Series:
    """The same values in a type that pandas fully supports: dense, and with an Arrow dictionary as categories."""
    if isinstance(values.dtype, pd.SparseDtype):
        # Not `to_dense`, which would cast a fill value of NaN to the other values' type.
        return pd.Series(np.asarray(values), values.index, name=values.name)
    if _is_arrow(values.dtype, "dictionary"):
        return pd.Series(_categories(values), values.index, name=values.name)
    if _is_arrow(values.dtype, *_VIEWS):
        return pd.Series(_unviewed(values), values.index, name=values.name)
    return values


def _is_arrow(dtype: Any, *kinds: str) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and str(dtype.pyarrow_dtype).startswith(kinds)


def _categories(values: pd.Series) -> pd.Categorical:
    import pyarrow  # type: ignore[import-untyped]

    # Each chunk has a dictionary of its own, which may hold a null or repeat a value.
    column = pyarrow.chunked_array(pyarrow.array(values.array))
    levels = pd.Index([level for chunk in column.chunks for level in chunk.dictionary.drop_null().to_pylist()])
    return pd.Categorical(column.to_pylist(), levels.dropna().unique(), column.type.ordered)


def _unviewed(values: pd.Series | pd.Index) -> Any:
    import pyarrow

    kind = _VIEWS[str(values.dtype.pyarrow_dtype)]
    # Through a list, because older versions of pyarrow cannot cast a view.
    return pd.arrays.ArrowExtensionArray(pyarrow.array(pyarrow.array(values.array).to_pylist(), kind))


def _without_views(frame: pd.DataFrame) -> pd.DataFrame:
    """pandas cannot even select rows of Arrow's view types, so they are converted whether they are used or not."""
    for position, dtype in enumerate(frame.dtypes):
        if _is_arrow(dtype, *_VIEWS):
            frame.isetitem(position, _unviewed(frame.iloc[:, position]))
    if _is_arrow(frame.index.dtype, *_VIEWS):
        frame.index = pd.Index(_unviewed(frame.index), name=frame.index.name)
    return frame


def _from_polars(series: Any) -> Any:
    kind = type(series.dtype).__name__
    if kind in ("Categorical", "Enum"):
        categories = series.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Categorical(series.to_list(), categories)
    if kind in ("Int128", "UInt128") or series.dtype.is_nested():  # NumPy has no such types.
        return pd.Series(series.to_list(), dtype=object)
    if series.dtype.is_integer() and max(series.max() or 0, -(series.min() or 0)) > LARGEST_EXACT_WHOLE:
        # With a null, NumPy would make them floats.
        return pd.array(series.to_list(), dtype=kind) if series.null_count() else series.to_numpy()
    return series.to_numpy() if series.dtype.is_numeric() else series.to_list()
