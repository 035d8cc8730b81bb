"""Outcomes that are worked out from the frame's columns."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from ednm_dsl._input.aligning import aligned, by_row
from ednm_dsl._input.columns import as_numbers, column, is_missing, levels_of
from ednm_dsl.spaces.support.arguments import Unchecked, typechecked
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import DataError, listing
from ednm_dsl.spaces.support.hints import Column

#: With more labels than this, a column is more likely numbers that a stray word turned into text.
_MOST_SUGGESTED = 4


@dataclass(frozen=True, repr=False)
class Outcome:
    """An outcome that is worked out from the data. Build one with `Outcome.equals`.

    It serves wherever an outcome's column can be named.
    """

    _column: str | int
    _value: Hashable

    @staticmethod
    @typechecked
    def equals(column: str | int, value: Hashable) -> Outcome:
        """An outcome that is 1 where a column has this value, and 0 where it has another.

        Parameters
        ----------
        column : str or int
            The name of a column of the study's frame. Where it is missing, so is the outcome.
        value : hashable
            The value that counts as an event, such as `"dead"`.

        Returns
        -------
        Outcome
            The outcome, to pass to `Match.estimate`, `Model.tune` or `Model.recommended`.

        Raises
        ------
        DataError
            If `value` is a missing value. A value that the column never takes is refused when the outcome is used.

        Examples
        --------
        The effect on the risk of having no earnings:

        >>> from ednm_dsl import Outcome, Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> match = (Space.linear() @ Weights.probability()).solve(study)
        >>> round(match.estimate(Outcome.equals("re78", 0)).value, 2)
        -0.12
        """
        if pd.isna(value) is True:
            raise DataError(f"The event cannot be a missing value. For that, pass frame[{column!r}].isna() itself.")
        return Outcome(column, value)

    @property
    def _name(self) -> str:
        return f"{self._column}={self._value}"

    def _values(self, frame: pd.DataFrame) -> pd.Series:
        """One number a row."""
        values = column(frame, self._column)
        if values.dtype.kind == "f":  # So that a float32 equals the decimal that it prints as.
            values = pd.Series(as_numbers(values), values.index)
        codes, levels = levels_of(values)
        is_event = np.array([bool(level == self._value) for level in levels], dtype=bool)
        if not is_event.any():
            raise DataError(
                f"The outcome {self._column!r} is never {self._value!r}. Name one of its values: {listing(levels)}."
            )
        return pd.Series(np.where(is_missing(values), np.nan, is_event[codes]), frame.index, name=self._name)

    def __repr__(self) -> str:
        return f"Outcome.equals({self._column!r}, {self._value!r})"


#: A column's name, one value a row, or an `Outcome`.
OutcomeLike: TypeAlias = Unchecked[Column | Outcome]


def outcome_numbers(index: pd.Index, given: object, what: str) -> Array:
    """One number a row. Labels that do not say yes or no are refused, with the way to name the event."""
    values = by_row(index, given, what)
    way_out = "Convert it first."
    if as_numbers(values) is None:
        levels = levels_of(values)[1].tolist()
        if len(levels) <= _MOST_SUGGESTED:
            name = outcome_name(values) or "its column"
            choices = " or ".join(repr(Outcome(name, level)) for level in sorted(levels, key=str))
            way_out = f"Say which value is the event, with {choices}."
    return aligned(index, values, what, yes_or_no=True, way_out=way_out)


def outcome_name(outcome: object) -> str | None:
    """What to call an outcome, in whichever form it was given. An array has no name."""
    if isinstance(outcome, Outcome):
        return outcome._name
    name = outcome if isinstance(outcome, str | int) else getattr(outcome, "name", None)
    return None if name in (None, "") else str(name)
