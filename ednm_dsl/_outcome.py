"""Outcomes that are worked out from the frame's columns."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ednm_dsl._columns import column, is_missing, levels_of
from ednm_dsl.spaces.support.arguments import typechecked
from ednm_dsl.spaces.support.errors import DataError, listing


@dataclass(frozen=True, repr=False)
class Outcome:
    """An outcome that is worked out from the data. It serves wherever an outcome's column can be named."""

    _column: str | int
    _value: Hashable

    @staticmethod
    @typechecked
    def equals(column: str | int, value: Hashable) -> Outcome:
        """An outcome that is 1 where a column has this value, and 0 where it has another.

        Parameters
        ----------
        column : str
            A column of the study's frame. Where it is missing, so is the outcome.
        value : hashable
            The value that counts as an event, such as ``"dead"``.

        Returns
        -------
        Outcome
        """
        return Outcome(column, value)

    @property
    def _name(self) -> str:
        return f"{self._column}={self._value}"

    def _values(self, frame: pd.DataFrame) -> pd.Series:
        """One number a row."""
        values = column(frame, self._column)
        codes, levels = levels_of(values)
        is_event = np.array([bool(level == self._value) for level in levels], dtype=bool)
        if not is_event.any():
            raise DataError(
                f"The outcome {self._column!r} is never {self._value!r}. Name one of its values: {listing(levels)}."
            )
        return pd.Series(np.where(is_missing(values), np.nan, is_event[codes]), frame.index, name=self._name)

    def __repr__(self) -> str:
        return f"Outcome.equals({self._column!r}, {self._value!r})"


def outcome_name(outcome: object) -> str | None:
    """What to call an outcome, in whichever form it was given. An array has no name."""
    if isinstance(outcome, Outcome):
        return outcome._name
    name = outcome if isinstance(outcome, str | int) else getattr(outcome, "name", None)
    return None if name in (None, "") else str(name)
