"""A study: the user's data, and the arrays that the compiler gets from it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl._columns import (
    as_numbers,
    as_zero_or_one,
    column,
    encode,
    is_missing,
    levels_of,
    rows_named,
    treatment_flags,
)
from ednm_dsl._frames import own_copy
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.arguments import typechecked
from ednm_dsl.spaces.support.arrays import Array, row_hashes
from ednm_dsl.spaces.support.errors import DataError, listing, warn


class Study:
    """Units with a binary treatment and covariates, from a pandas or Polars frame.

    The treatment is 0/1, boolean, or two labels of which `treated` names one. Text and categorical
    covariates become one 0/1 column a level. `missing` is "raise", "drop", or "indicator" (the median
    plus a 0/1 column). The frame is copied, and columns that are not covariates never reach the weights.
    """

    @typechecked
    def __init__(
        self,
        frame: Any,
        treatment: str | int,
        covariates: str | Iterable[Hashable],
        *,
        treated: Hashable | None = None,
        missing: str = "raise",
    ) -> None:
        if missing not in ("raise", "drop", "indicator"):
            raise DataError(f'missing must be "raise", "drop" or "indicator", not {missing!r}.')
        self._frame, self._missing, self._treatment = own_copy(frame), missing, treatment
        self._covariates = list(dict.fromkeys([covariates] if isinstance(covariates, str) else covariates))
        if not self._covariates:
            raise DataError("There are no covariates. Name at least one column to match on.")
        if treatment in self._covariates:
            raise DataError(f"The treatment {treatment!r} is among the covariates. Leave it out of them.")
        self._treated = treated
        self._use_rows(_complete_rows(self._columns(), missing))

    def _columns(self) -> list[pd.Series]:
        return [column(self._frame, name) for name in (self._treatment, *self._covariates)]

    def _use_rows(self, kept: Array) -> None:
        self._kept, columns = kept, self._columns()
        if len(kept) < len(self._frame):
            columns = [values.iloc[kept] for values in columns]
        flags = treatment_flags(columns[0], self._treated)
        encoded = [(str(values.name), *pair) for values in columns[1:] for pair in encode(values)]
        X = np.column_stack([numbers for _, _, numbers in encoded])
        # Identical rows are told apart by their labels, so shuffling a frame changes nothing at all.
        order = np.lexsort((_label_hashes(columns[0].index), row_hashes(X), ~flags))
        names = _distinct_names(encoded)
        sources = tuple(source for source, _, _ in encoded)
        self._units = Units(X[order], flags[order], order, names, sources, self._frame.index, self._kept[order])
        self._units.X.flags.writeable = False

    @staticmethod
    def from_arrays(X: Any, T: Any) -> Study:
        """A study from covariates of shape (n, d) or (n,), named x0, x1, …, and n treatment indicators."""
        if np.ndim(X) not in (1, 2) or np.ndim(T) not in (1, 2) or np.size(T) != len(X):
            raise DataError(f"X has the shape {np.shape(X)} and T {np.shape(T)}. They need (n, d) or (n,), and (n,).")
        frame = own_copy(X) if hasattr(X, "columns") else pd.DataFrame(X).infer_objects()
        if not hasattr(X, "columns"):
            frame.columns = [f"x{k}" for k in range(frame.shape[1])]
        if isinstance(T, pd.Series) and isinstance(X, pd.DataFrame | pd.Series) and not T.index.equals(X.index):
            raise DataError("X and T have different indexes. Align them, or pass T.to_numpy().")
        covariates, treatment = list(frame.columns), "T"
        while treatment in covariates:
            treatment += "_"
        frame[treatment] = np.ravel(T)
        return Study(frame, treatment, covariates)

    @property
    def n1(self) -> int:
        """The number of treated units."""
        return self._units.n1

    @property
    def n0(self) -> int:
        """The number of controls."""
        return self._units.n0

    @property
    def X(self) -> pd.DataFrame:
        """The encoded covariates, in the input's order and with its index."""
        return self._units.frame().set_axis(self._frame.index[self._kept])

    @property
    def T(self) -> pd.Series:
        """Whether each unit is treated; `study.X[~study.T]` lines up with the controls' weights."""
        flags = self._units.to_input_order(self._units.treated)
        return pd.Series(flags, self._frame.index[self._kept], name=self._treatment)

    def __repr__(self) -> str:
        return f"<Study of {self.n1:,} treated and {self.n0:,} controls on {listing(self._covariates, 12)}>"

    def _complete_in(self, strata: Iterable[str]) -> Study:
        """With missing="drop", the study without the rows that lack one of these columns."""
        if self._missing != "drop":
            return self
        columns = [column(self._frame, name).iloc[self._kept] for name in strata if not self._is_encoded(name)]
        if not columns or len(complete := _complete_rows(columns, "drop")) == len(self._kept):
            return self
        narrowed = copy(self)
        narrowed._use_rows(self._kept[complete])
        return narrowed

    def _is_encoded(self, name: str) -> bool:
        """Whether this names a level's or an indicator's column, which the frame does not have."""
        return name in self._units.names and name not in self._units.sources

    def _with_exact(self, names: Iterable[str]) -> Units:
        """The units, with the columns to match exactly on."""
        exact = {}
        for name in names:
            if self._is_encoded(name):
                exact[name] = self._units.X[:, self._units.names.index(name)]
                continue
            values = column(self._frame, name).iloc[self._units.row]
            if (absent := is_missing(values)).any() and self._missing != "indicator":
                raise DataError(
                    f"The stratum {name!r} is missing in {rows_named(values, absent)}. "
                    'Fill it in, leave those rows out with missing="drop", '
                    'or make them a stratum of their own with missing="indicator".'
                )
            levels_of(values)
            exact[name] = (values.astype(object).mask(absent, None) if absent.any() else values).to_numpy()
        return replace(self._units, exact=exact)

    def _outcome(self, outcome: Any, needed: Array) -> Array:
        """The outcome of each unit, refused if it is not a number for a unit that is `needed`."""
        name = outcome if isinstance(outcome, str | int) else getattr(outcome, "name", None)
        what = "the outcome" + (f" {name!r}" if name not in (None, "") else "")
        if isinstance(outcome, str | int):
            if outcome == self._treatment:
                raise DataError(f"{outcome!r} is the treatment. Name the outcome's column.")
            if outcome in self._covariates:
                warn(
                    f"The outcome {outcome!r} is among the covariates, so the weights were chosen to balance it "
                    "and this is no effect estimate. Leave it out of the covariates."
                )
            outcome = column(self._frame, outcome)
        y = self._aligned(outcome, what, yes_or_no=True)[self._units.row]
        if (absent := np.flatnonzero(needed & ~np.isfinite(y))).size:
            raise DataError(
                f"{what[0].upper()}{what[1:]} is missing (NaN) or infinite at the index "
                f"{listing(self._units.labels(absent))}, which the weights use. Fill it in, or remove those rows."
            )
        return y

    def _aligned(self, given: Any, what: str, rows: Array | None = None, yes_or_no: bool = False) -> Array:
        """A user's numbers for these input rows (default: all), by label if they have any."""
        index = self._frame.index if rows is None else self._frame.index[rows]
        if isinstance(given, pd.Series) and not given.index.equals(index):
            comparable = given.index.nlevels == index.nlevels and given.index.is_unique and index.is_unique
            if not (comparable and index.isin(given.index).all()):
                raise DataError(
                    f"The index of {what} does not match the study's, so its rows cannot be aligned. "
                    "Give it the same index, or pass an array in the rows' order."
                )
            given = given.reindex(index)
        if np.shape(given) not in ((len(index),), (len(index), 1)):
            raise DataError(f"The shape of {what} is {np.shape(given)}. It needs {len(index)} numbers, one a row.")
        values = given if isinstance(given, pd.Series) else pd.Series(np.ravel(given), index)
        numbers = as_numbers(values)
        if numbers is None and yes_or_no:
            numbers = as_zero_or_one(values)
        if numbers is None:
            text = values.astype(object)
            stray = (pd.to_numeric(text, errors="coerce").isna() & text.notna()).to_numpy()
            found = "categories" if isinstance(values.dtype, pd.CategoricalDtype) else "text"
            if stray.any():
                found = f"{listing(text[stray].unique())} in {rows_named(values, stray)}"
            raise DataError(f"Numbers are needed for {what}, which holds {found}. Convert it first.")
        return numbers


def _complete_rows(columns: list[pd.Series], missing: str) -> Array:
    """The rows in use. Unless rows are dropped, `columns` starts with the treatment, which takes no indicator."""
    incomplete = np.zeros(len(columns[0]), dtype=bool)
    for values in columns[:1] if missing == "indicator" else columns:
        absent = is_missing(values)
        if absent.any() and missing != "drop":
            other = "" if values is columns[0] else ' or missing="indicator"'
            raise DataError(
                f"The column {values.name!r} is missing (NaN) in {rows_named(values, absent)}. "
                f'Fill it in, or use missing="drop"{other}.'
            )
        incomplete |= absent
    if incomplete.any():
        warn(f"Left out for missing values: {rows_named(columns[0], incomplete)}.")
    return np.flatnonzero(~incomplete)


def _label_hashes(index: pd.Index) -> Array:
    return np.asarray(pd.util.hash_pandas_object(index, categorize=False))


def _distinct_names(encoded: list[tuple[str, str, Array]]) -> tuple[str, ...]:
    """The columns' names, with a level's name lengthened where it would pass for another column."""
    taken, names = {source for source, _, _ in encoded}, []
    for source, name, _ in encoded:
        is_level = name != source
        while is_level and name in taken:
            name += "_"
        taken.add(name)
        names.append(name)
    return tuple(names)
