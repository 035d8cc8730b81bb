"""Times to an event, read from the frame and checked."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from ednm_dsl._input.aligning import aligned
from ednm_dsl._input.columns import as_numbers, as_zero_or_one, column, encode, is_missing, levels_of, rows_named
from ednm_dsl._input.outcome import Equals, TimeToEvent
from ednm_dsl._input.outcome_values import at_units, check_role
from ednm_dsl._input.study import Study
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.errors import DataError, listing, warn
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask

#: How a unit's follow-up ends.
CENSORED, EVENT, COMPETING = 0, 1, 2
_CENSORED_WORDS = ("0", "censored", "censor", "censoring", "false")


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Of one arm's units that have a value in every column."""

    rows: Indices
    #: A unit is at risk after its entry, and up to and including its exit.
    entry: Floats
    exit: Floats
    status: Indices
    #: The covariates on which censoring may depend, if any, and the base weights for fitting that.
    predictors: Floats | None
    base: Floats


def read_follow_up(
    study: Study, columns: TimeToEvent, units: Units, needed: Mask, arms: Iterable[int], named: Iterable[str] = ()
) -> dict[int, FollowUp]:
    """For each of these arms. A gap is refused in a unit that is `needed`."""
    for name in (columns.time, columns.event_column):
        check_role(study, name, named)
    exit = _times(study, columns.time, "the time", units, needed)
    event = str(columns.event_column)
    status = at_units(status_by_row(study._frame, columns), f"the event {event!r}", event, units, needed)
    entry = np.zeros(len(units))
    if columns.entry is not None:
        entry = _times(study, columns.entry, "the entry", units, needed)
        _refuse_late_entry(columns, units, entry, exit, status)
    is_known = np.isfinite(exit + status + entry)
    # Those who are followed from the start can have an event at time 0.
    entry = np.where(entry > 0, entry, -1.0)
    found = {}
    for arm in arms:
        rows = np.flatnonzero(is_known & units.arm(arm))
        predictors = _predictors(study, columns.censoring, units.row[rows])
        base = np.ones(len(rows)) if units.base is None else units.base[rows]
        found[arm] = FollowUp(rows, entry[rows], exit[rows], status[rows].astype(np.int8), predictors, base)
    return found


def _times(study: Study, name: str | int, role: str, units: Units, needed: Mask) -> Floats:
    values, what = column(study._frame, name), f"{role} {name!r}"
    first = next(iter(values.dropna()), None)
    if isinstance(first, date | pd.Period):
        raise DataError(f"The column {name!r} holds dates. Subtract each unit's time zero, to give a duration.")
    times = at_units(aligned(values.index, values, what), what, str(name), units, needed)
    if (negative := np.flatnonzero(times < 0)).size:
        raise DataError(
            f"The column {name!r} is negative at the index {listing(units.labels(negative))}. Times count from time "
            "zero. Correct those values, and make any code for an unknown time missing."
        )
    return times


def _refuse_late_entry(columns: TimeToEvent, units: Units, entry: Floats, exit: Floats, status: Floats) -> None:
    late = np.flatnonzero((entry > exit) | ((entry == exit) & (entry > 0) & (status > CENSORED)))
    if late.size:
        raise DataError(
            f"The entry {columns.entry!r} is after the exit {columns.time!r}, or at the very time of an event, at the "
            f"index {listing(units.labels(late))}. Both must count from the same time zero. Correct those rows, or "
            "leave them out, since they were never seen at risk."
        )


def status_by_row(frame: pd.DataFrame, columns: TimeToEvent) -> Floats:
    """One number a row, with NaN for a gap."""
    if isinstance(columns.event, Equals):
        return np.asarray(columns.event._values(frame))
    values = column(frame, columns.event)
    if columns.cause is not None:
        return _with_competing(frame, values, Equals(columns.event, columns.cause))
    numbers = as_numbers(values)
    flags = as_zero_or_one(values) if numbers is None else numbers
    if flags is not None and np.isin(flags[~np.isnan(flags)], (0, 1)).all():
        return flags
    levels = sorted(levels_of(values)[1].tolist(), key=str)
    way_out = "For competing risks, name the one of interest with cause=. Otherwise make a column of 0 and 1."
    if len(levels) <= 2:
        choices = " or ".join(f"the event {Equals(columns.event, level)!r}" for level in reversed(levels))
        way_out = f"Say which is the event, by giving {choices}."
    raise DataError(f"The event {columns.event!r} has the values {listing(levels)}, and not 0 and 1. {way_out}")


def is_censoring(label: object) -> bool:
    return str(label).strip().casefold().removesuffix(".0") in _CENSORED_WORDS


def _with_competing(frame: pd.DataFrame, values: pd.Series, cause: Equals) -> Floats:
    codes, levels = levels_of(values)
    is_censored = np.array([*map(is_censoring, levels), False])[codes]
    is_event = cause._values(frame).to_numpy() == 1
    if (is_event & is_censored).any():
        raise DataError(f"cause={cause._value!r} is the code for censoring. Name one of the others: {listing(levels)}.")
    if not is_censored.any():
        if not all(str(level).removesuffix(".0").isdigit() for level in levels):
            raise DataError(
                f"The event {values.name!r} has the values {listing(levels)}, and none says that it is censoring. "
                'Recode that one as 0 or "censored".'
            )
        warn(
            f"The event {values.name!r} is never 0, so nobody counts as censored, and every code but "
            f"{cause._value!r} competes. If one of them means censoring, recode it as 0."
        )
    status = np.select([is_event, is_censored], [EVENT, CENSORED], COMPETING)
    return np.where(is_missing(values), np.nan, status)


def _predictors(study: Study, names: tuple[str, ...], rows: Indices) -> Floats | None:
    if not names or not len(rows):
        return None
    encoded = []
    for name in names:
        values = column(study._frame, name).iloc[rows]
        absent = is_missing(values)
        if absent.any() and study._missing != "indicator":
            raise DataError(
                f"The column {name!r}, on which censoring depends, is missing (NaN) in {rows_named(values, absent)}. "
                'Fill it in, or use missing="indicator".'
            )
        encoded += [numbers for _, numbers in encode(values)]
    return np.column_stack(encoded)
