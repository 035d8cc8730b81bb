"""A study: the user's data, and the arrays that the compiler gets from it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl._input.aligning import checked_masses, numbers_for
from ednm_dsl._input.columns import (
    column,
    encode,
    is_missing,
    rows_named,
    treatment_flags,
)
from ednm_dsl._input.frames import own_copy
from ednm_dsl._input.outcome import Outcome, outcome_name, outcome_numbers
from ednm_dsl.spaces.data.propensity import propensity_logit
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.arguments import typechecked
from ednm_dsl.spaces.support.arrays import Array, row_hashes
from ednm_dsl.spaces.support.errors import DataError, listing, warn

#: A study is warned of if it has more columns than the first, and fewer rows for each of them than the second.
_FEW_COLUMNS, _FEWEST_ROWS_A_COLUMN = 100, 4


class Study:
    """Units with a binary treatment and covariates, from a pandas or Polars frame.

    The treatment is 0/1, boolean, or two labels of which `treated` names one. Text and categorical
    covariates become one 0/1 column a level. `missing` is "raise", "drop", or "indicator" (the median
    plus a 0/1 column). The frame is copied, and other columns reach the weights only if a model names them.
    `sampling_weights`, a column's name or one number a row, say how many people each row stands for, in the
    target and in each arm. A row with a gap in one of the columns `observed`, such as the outcome, stays in the
    target and gets no weight.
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
        sampling_weights: Any = None,
        observed: str | int | Iterable[Hashable] | None = None,
    ) -> None:
        if missing not in ("raise", "drop", "indicator"):
            raise DataError(f'missing must be "raise", "drop" or "indicator", not {missing!r}.')
        self._frame, self._missing, self._treatment = own_copy(frame), missing, treatment
        self._covariates = list(dict.fromkeys([covariates] if isinstance(covariates, str) else covariates))
        if not self._covariates:
            raise DataError("There are no covariates. Name at least one column to match on.")
        if treatment in self._covariates:
            raise DataError(f"The treatment {treatment!r} is among the covariates. Leave it out of them.")
        self._treated, self._sampling = treated, None
        if sampling_weights is not None:
            self._sampling = numbers_for(self._frame, sampling_weights, "the sampling weights")
        self._observed = [observed] if isinstance(observed, str | int) else list(() if observed is None else observed)
        self._use_rows(_complete_rows(self._columns(), missing))
        _warn_if_wide(self._units)

    def _columns(self) -> list[pd.Series]:
        return [column(self._frame, name) for name in (self._treatment, *self._covariates)]

    def _use_rows(self, kept: Array) -> None:
        self._kept, columns = kept, self._columns()
        if len(kept) < len(self._frame):
            columns = [values.iloc[kept] for values in columns]
        flags = treatment_flags(columns[0], self._treated)
        encoded = [(str(values.name), *pair) for values in columns[1:] for pair in encode(values)]
        X = np.column_stack([numbers for _, _, numbers in encoded])
        order = content_order(X, columns[0].index, ~flags)
        names = _distinct_names(encoded)
        sources = tuple(source for source, _, _ in encoded)
        self._units = Units(X[order], flags[order], order, names, sources, self._frame.index, self._kept[order])
        self._units.X.flags.writeable = False
        # A covariate's last column is the one that marks its gaps.
        last_columns = dict(zip(sources, names, strict=True))
        gappy = [str(values.name) for values in columns[1:] if is_missing(values).any()]
        self._units = replace(self._units, gap_marks={source: last_columns[source] for source in gappy})
        if self._sampling is not None:
            sampling = checked_masses(self._sampling[kept], self._frame.index[kept], "The sampling weights")[order]
            if not (sampling[flags[order]].any() and sampling[~flags[order]].any()):
                raise DataError("The sampling weights are 0 throughout one arm. Some unit of each needs a weight.")
            self._units = replace(self._units, sampling=sampling, base=sampling)
        self._leave_unobserved_out_of_pools()

    def _leave_unobserved_out_of_pools(self) -> None:
        units, has_gap = self._units, np.zeros(len(self._frame), dtype=bool)
        for name in self._observed:
            values = column(self._frame, name)
            has_gap |= is_missing(values)
            if not is_missing(values).any() and values.nunique() == 2:
                warn(
                    f"The column {name!r} has no gaps, so every row counts as observed in it. If it is a flag, "
                    "name the outcome itself as observed, and make that missing where it was not seen."
                )
        if not has_gap[units.row].any():
            return
        self._units = replace(units, base=~has_gap[units.row] * (1.0 if units.base is None else units.base))
        for treated, who in ((True, "treated unit"), (False, "control")):
            if not self._units.pool(treated).any():
                raise DataError(
                    f"Every {who} has a gap in {listing(self._observed)}, so none can have weight. "
                    "Fill some in, or name other columns in observed=."
                )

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

    @property
    def propensity(self) -> pd.Series:
        """Each unit's probability of treatment, from a logistic regression on the covariates."""
        from scipy.special import expit

        scores = self._units.to_input_order(expit(propensity_logit(self._units)[:, 0]))
        return pd.Series(scores, self._frame.index[self._kept], name="propensity")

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

    def _swapped(self) -> Study:
        """The same rows with the labels exchanged."""
        swapped = copy(self)
        swapped._units = replace(self._units, treated=~self._units.treated)
        return swapped

    def _outcome(self, outcome: Any, units: Units, needed: Array, named: Iterable[str] = ()) -> Array:
        """The outcome of each unit, refused if it is not a number for a unit that is `needed`."""
        name = outcome_name(outcome)
        what = "the outcome" if name is None else f"the outcome {name!r}"
        source = outcome._column if isinstance(outcome, Outcome) else outcome
        if isinstance(source, str | int):
            if source == self._treatment:
                raise DataError(f"{source!r} is the treatment. Name the outcome's column.")
            if source in self._covariates or str(source) in named:
                role = "among the covariates" if source in self._covariates else "named in the model"
                warn(
                    f"The outcome {source!r} is {role}, so the weights were chosen to balance it "
                    "and this is no effect estimate. Leave it out."
                )
            outcome = outcome._values(self._frame) if isinstance(outcome, Outcome) else column(self._frame, source)
        given = outcome_numbers(self._frame.index, outcome, what)
        y = np.append(given, np.full(len(units.outside), np.nan))[units.row]
        if (absent := np.flatnonzero(needed & ~np.isfinite(y))).size:
            way_out = "Correct those values."
            if np.isnan(y[absent]).any():
                gaps = str(source) if isinstance(source, str | int) else "its column"
                way_out = f"Leave those rows out of the frame, or keep them in the target with observed={gaps!r}."
            raise DataError(
                f"{what[0].upper()}{what[1:]} is missing (NaN) or infinite at the index "
                f"{listing(units.labels(absent))}, which the weights use. {way_out}"
            )
        # A unit that cannot have weight has no say in fits and variances either.
        return np.where(units.pool(True) | units.pool(False), y, np.nan)


def _warn_if_wide(units: Units) -> None:
    rows, columns = units.X.shape
    if columns > max(_FEW_COLUMNS, rows / _FEWEST_ROWS_A_COLUMN):
        warn(
            f"The covariates make {columns:,} columns for {rows:,} rows. No weights can balance so many closely, and "
            "the work may take many minutes. Keep those that may confound, or summarise them in a few scores."
        )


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


def content_order(X: Array, index: pd.Index, *groups: Array) -> Array:
    """Identical rows are told apart by their labels, so shuffling a frame changes nothing at all."""
    return np.lexsort((np.asarray(pd.util.hash_pandas_object(index, categorize=False)), row_hashes(X), *groups))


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
