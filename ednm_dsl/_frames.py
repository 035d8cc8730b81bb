"""A user's pandas or Polars frame, as a pandas frame of our own."""

from __future__ import annotations

from typing import Any

import pandas as pd
from typeguard import TypeCheckError


def own_copy(frame: Any) -> pd.DataFrame:
    if isinstance(frame, pd.DataFrame):
        return frame.copy()
    if not (type(frame).__module__.startswith("polars") and hasattr(frame, "get_columns")):
        raise TypeCheckError(f"The data must be a pandas or Polars DataFrame, not {type(frame).__name__}.")
    # Column by column, because Polars' own conversion needs pyarrow.
    columns = {}
    for series in frame.get_columns():
        values = series.to_numpy() if series.dtype.is_numeric() else series.to_list()
        is_factor = type(series.dtype).__name__ in ("Categorical", "Enum")
        categories = series.dtype.categories.to_list() if type(series.dtype).__name__ == "Enum" else None
        columns[series.name] = pd.Categorical(values, categories) if is_factor else values
    return pd.DataFrame(columns)
