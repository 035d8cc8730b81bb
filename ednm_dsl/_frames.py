"""A user's pandas or Polars frame, as a pandas frame of our own."""

from __future__ import annotations

from typing import Any

import pandas as pd
from typeguard import TypeCheckError

#: Above this, neighbouring whole numbers share a double.
LARGEST_EXACT_WHOLE = 2**53


def own_copy(frame: Any) -> pd.DataFrame:
    if isinstance(frame, pd.DataFrame):
        return frame.copy()
    if not (type(frame).__module__.startswith("polars") and hasattr(frame, "get_columns")):
        raise TypeCheckError(f"The data must be a pandas or Polars DataFrame, not {type(frame).__name__}.")
    # Column by column, because Polars' own conversion needs pyarrow.
    return pd.DataFrame({series.name: _from_polars(series) for series in frame.get_columns()})


def _from_polars(series: Any) -> Any:
    kind = type(series.dtype).__name__
    if kind in ("Categorical", "Enum"):
        return pd.Categorical(series.to_list(), series.dtype.categories.to_list() if kind == "Enum" else None)
    if kind in ("Int128", "UInt128") or series.dtype.is_nested():  # NumPy has no such types.
        return pd.Series(series.to_list(), dtype=object)
    if series.dtype.is_integer() and max(series.max() or 0, -(series.min() or 0)) > LARGEST_EXACT_WHOLE:
        # With a null, NumPy would make them floats.
        return pd.array(series.to_list(), dtype=kind) if series.null_count() else series.to_numpy()
    return series.to_numpy() if series.dtype.is_numeric() else series.to_list()
