"""Outcomes that are worked out from the frame's columns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from ednm_dsl._input.aligning import aligned, by_row
from ednm_dsl._input.columns import as_numbers, column, is_missing, levels_of
from ednm_dsl.spaces.support.arguments import Unchecked, typechecked
from ednm_dsl.spaces.support.arrays import Array, Real, positive
from ednm_dsl.spaces.support.errors import DataError, ModelError, listing
from ednm_dsl.spaces.support.hints import Column
from ednm_dsl.spaces.support.printing import call, show

#: With more labels than this, a column is more likely numbers that a stray word turned into text.
_MOST_SUGGESTED = 4


class Outcome(ABC):
    """An outcome that is worked out from the data: an event, a risk, a restricted mean or a quantile.

    It serves wherever an outcome's column can be named, as in `Match.estimate`, `Model.tune` and `Model.recommended`.

    Notes
    -----
    A risk, a restricted mean or a quantile is first computed in each arm, under that arm's weights. Each unit then gets
    a pseudo-value, which is that figure plus the unit's influence on it (Andersen and Perme 2010). The pseudo-values
    are analysed like any other outcome, so every option of `Match.estimate` applies. They need weights that are not
    negative.
    """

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
        return Equals(column, value)

    @staticmethod
    @typechecked
    def risk(
        time: str | int,
        event: str | int | Outcome,
        *,
        at: Real,
        cause: Hashable | None = None,
        entry: str | int | None = None,
        censoring: str | Iterable[str] | None = None,
    ) -> Outcome:
        """The risk of an event by a given time, where some units' follow-up is censored.

        It is one less the Kaplan–Meier estimate, or with competing risks the Aalen–Johansen estimate.

        Parameters
        ----------
        time : str or int
            The column that holds the time of the event or of censoring, counted from time zero. Durations count days.
        event : str, int or Outcome
            The column that is 1 for an event and 0 for censoring. For other codes, such as 1 and 2, name the event as
            in `Outcome.equals("status", 2)`.
        at : float
            The time by which the risk is wanted. It must lie within each arm's follow-up.
        cause : hashable, optional
            For competing risks, the code of the event of interest. The code 0, or the label `"censored"`, is then
            censoring, and all other codes compete.
        entry : str or int, optional
            The column that holds the time at which each unit came under observation, for delayed entry. Within an arm,
            that time must be unrelated to the risk. The weights balance those who entered. So few may have the event
            before they can enter, unless the treatment has no bearing on who does. A warning says when that fails.
        censoring : str or list of str, optional
            Columns on which censoring may depend. Units are then also weighted by the inverse of their probability of
            still being followed. Without it, censoring must be unrelated to the risk within each arm.

        Returns
        -------
        Outcome
            The outcome. Its effect is a risk difference, or with `scale="ratio"` a risk ratio.

        Notes
        -----
        The probability of being followed comes from a Cox model in each arm, with a standard normal prior on each slope
        per SD. Where there are hundreds of censored units, up to four stretches of time get slopes of their own. The
        weights are updated up to 40 times during follow-up. Standard errors take them as known, which is cautious.

        Examples
        --------
        >>> import pandas as pd
        >>> from ednm_dsl import Outcome, Space, Study, Weights
        >>> frame = pd.DataFrame({"t": [1, 0] * 20, "x": 0, "days": range(40), "died": [1, 1, 0, 1, 0] * 8})
        >>> match = (Space.constant() @ Weights.probability()).solve(Study(frame, "t", "x"))
        >>> match.estimate(Outcome.risk("days", "died", at=20)).means.round(2).tolist()
        [0.41, 0.32]
        """
        return Risk(TimeToEvent.of(time, event, cause, entry, censoring), positive(at, "at"))

    @staticmethod
    @typechecked
    def restricted_mean(
        time: str | int,
        event: str | int | Outcome,
        *,
        until: Real,
        entry: str | int | None = None,
        censoring: str | Iterable[str] | None = None,
    ) -> Outcome:
        """The restricted mean survival time (RMST): the mean time free of the event, up to a given time.

        Parameters
        ----------
        time : str or int
            The column of times, as in `Outcome.risk`.
        event : str, int or Outcome
            The column that is 1 for an event and 0 for censoring, as in `Outcome.risk`.
        until : float
            The time up to which the survival curve is integrated. It must lie within each arm's follow-up.
        entry : str or int, optional
            The column of times of delayed entry, as in `Outcome.risk`.
        censoring : str or list of str, optional
            Columns on which censoring may depend, as in `Outcome.risk`.

        Returns
        -------
        Outcome
            The outcome. Its effect is the time free of the event that the treatment adds, in the units of `time`.
        """
        return RestrictedMean(TimeToEvent.of(time, event, None, entry, censoring), positive(until, "until"))

    @staticmethod
    @typechecked
    def quantile(column: str | int, q: Real) -> Outcome:
        """A quantile of a column in each arm, such as the median.

        It is the least value with at least this share of the arm's weight at or below it.

        Parameters
        ----------
        column : str or int
            The name of a column of numbers, none of which is censored.
        q : float
            The share, between 0 and 1. The median has 0.5.

        Returns
        -------
        Outcome
            The outcome. Its effect is the difference between the arms' quantiles, which is not a quantile of the units'
            own effects.

        Notes
        -----
        The standard error needs the outcome's density at the quantile, which comes from the quantiles on either side,
        at Hall and Sheather's (1988) distance. So it suits a continuous outcome, and is NaN where too many values tie.

        Examples
        --------
        >>> from ednm_dsl import Outcome, Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ"])
        >>> match = (Space.constant() @ Weights.probability()).solve(study)
        >>> match.estimate(Outcome.quantile("re78", 0.5)).means.round().tolist()
        [4232.0, 3084.0]
        """
        if not 0 < q < 1:
            raise ModelError(f"q must lie between 0 and 1, such as 0.5 for the median, not {q}.")
        return Quantile(column, float(q))

    @property
    @abstractmethod
    def _name(self) -> str: ...


@dataclass(frozen=True, repr=False)
class Equals(Outcome):
    _column: str | int
    _value: Hashable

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


@dataclass(frozen=True)
class TimeToEvent:
    """The columns that describe each unit's follow-up."""

    time: str | int
    event: str | int | Equals
    cause: Hashable | None
    entry: str | int | None
    censoring: tuple[str, ...]
    #: The event as the user spelt it, where a code has taken the place of its label.
    spelt: str | None = None

    @staticmethod
    def of(
        time: str | int,
        event: str | int | Outcome,
        cause: Hashable | None,
        entry: str | int | None,
        censoring: str | Iterable[str] | None,
    ) -> TimeToEvent:
        if not isinstance(event, str | int | Equals):
            raise ModelError(f"The event is a column's name or Outcome.equals(column, value), not {event!r}.")
        if cause is not None and isinstance(event, Equals):
            raise ModelError("With cause=, the event is the name of the column that holds all the causes' codes.")
        names = (censoring,) if isinstance(censoring, str) else tuple(censoring or ())
        follow_up = TimeToEvent(time, event, cause, entry, names)
        if own := [name for name in names if name in (time, follow_up.event_column)]:
            raise ModelError(f"censoring= names {own[0]!r}, the outcome itself. Name columns that are known at entry.")
        return follow_up

    @property
    def event_column(self) -> str | int:
        return self.event._column if isinstance(self.event, Equals) else self.event

    @property
    def name(self) -> str:
        if self.spelt:
            return self.spelt
        if self.cause is not None:
            return f"{self.event}={self.cause}"
        return self.event._name if isinstance(self.event, Equals) else str(self.event)

    def as_call(self, name: str, **options: float) -> str:
        rest = {"cause": self.cause, "entry": self.entry, "censoring": self.censoring or None}
        return call(name, self.time, self.event, **options, **rest)


@dataclass(frozen=True, repr=False)
class Risk(Outcome):
    _follow_up: TimeToEvent
    _horizon: float

    @property
    def _name(self) -> str:
        return f"risk of {self._follow_up.name} by {self._follow_up.time}={show(self._horizon)}"

    def __repr__(self) -> str:
        return self._follow_up.as_call("Outcome.risk", at=self._horizon)


@dataclass(frozen=True, repr=False)
class RestrictedMean(Outcome):
    _follow_up: TimeToEvent
    _horizon: float

    @property
    def _name(self) -> str:
        return f"time free of {self._follow_up.name} until {self._follow_up.time}={show(self._horizon)}"

    def __repr__(self) -> str:
        return self._follow_up.as_call("Outcome.restricted_mean", until=self._horizon)


@dataclass(frozen=True, repr=False)
class Quantile(Outcome):
    _column: str | int
    _share: float

    @property
    def _name(self) -> str:
        return f"{'median' if self._share == 0.5 else f'{self._share:g} quantile'} of {self._column}"

    def __repr__(self) -> str:
        return call("Outcome.quantile", self._column, self._share)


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
            choices = " or ".join(repr(Equals(name, level)) for level in sorted(levels, key=str))
            way_out = f"Say which value is the event, with {choices}."
    return aligned(index, values, what, yes_or_no=True, way_out=way_out)


def outcome_name(outcome: object) -> str | None:
    """What to call an outcome, in whichever form it was given. An array has no name."""
    if isinstance(outcome, Outcome):
        return outcome._name
    name = outcome if isinstance(outcome, str | int) else getattr(outcome, "name", None)
    return None if name in (None, "") else str(name)


def columns_of(outcome: object) -> list[str]:
    """The names of the frame's columns that hold the outcome itself."""
    match outcome:
        case Risk(follow_up) | RestrictedMean(follow_up):
            return [str(name) for name in (follow_up.time, follow_up.event_column, follow_up.entry) if name is not None]
        case Equals(name) | Quantile(name):
            return [str(name)]
    return [str(outcome)] if isinstance(outcome, str | int) else []
