"""One number a row, from a column's name, a Series or an array."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl._input.columns import as_numbers, as_zero_or_one, column, rows_named
from ednm_dsl._input.frames import plain_series
from ednm_dsl.spaces.support.errors import DataError, listing
from ednm_dsl.spaces.support.kinds import Floats


def by_row(index: pd.Index, given: Any, what: str) -> pd.Series:
    """A user's values for the rows of `index`, by label if they have any."""
    if isinstance(given, pd.api.extensions.ExtensionArray) and len(given) == len(index):
        given = pd.Series(given, index)
    if isinstance(given, pd.Series):
        given = plain_series(given)
    if isinstance(given, pd.Series) and not given.index.equals(index):
        comparable = given.index.nlevels == index.nlevels and given.index.is_unique and index.is_unique
        if not (comparable and index.isin(given.index).all()):
            raise DataError(
                f"The index of {what} does not match the data's, so its rows cannot be aligned. "
                "Give it the same index, or pass an array in the rows' order."
            )
        given = given.reindex(index)
    if np.shape(given) not in ((len(index),), (len(index), 1)):
        raise DataError(f"The shape of {what} is {np.shape(given)}. It needs {len(index)} numbers, one a row.")
    return given if isinstance(given, pd.Series) else pd.Series(np.ravel(given), index)


def aligned(
    index: pd.Index, given: Any, what: str, yes_or_no: bool = False, way_out: str = "Convert it first."
) -> Floats:
    """The same, as numbers."""
    values = by_row(index, given, what)
    numbers = as_numbers(values)
    if numbers is None and yes_or_no:
        numbers = as_zero_or_one(values)
    if numbers is None:
        text = values.astype(object)
        stray = (pd.to_numeric(text, errors="coerce").isna() & text.notna()).to_numpy()
        found = "categories" if isinstance(values.dtype, pd.CategoricalDtype) else "text"
        if stray.any():
            found = f"{listing(text[stray].unique())} in {rows_named(values, stray)}"
        raise DataError(f"Numbers are needed for {what}, which holds {found}. {way_out}")
    return numbers


def numbers_for(frame: pd.DataFrame, given: Any, what: str) -> Floats:
    if isinstance(given, str | int):
        given = column(frame, given)
    return aligned(frame.index, given, what, yes_or_no=True)


def checked_masses(masses: Floats, index: pd.Index, what: str) -> Floats:
    """Weights that can describe a population, over their largest so that no total overflows."""
    faults = {"missing (NaN)": np.isnan(masses), "infinite": np.isinf(masses), "negative": masses < 0}
    for fault, wrong in faults.items():
        if wrong.any():
            raise DataError(
                f"{what} are {fault} in {rows_named(pd.Series(masses, index), wrong)}. "
                "Give each row a finite number of 0 or more; 0 leaves it out of the target."
            )
    if not masses.any():
        raise DataError(f"{what} are all 0, so they describe nobody. Give some row a weight above 0.")
    return np.asarray(masses / masses.max())
