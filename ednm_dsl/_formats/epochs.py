"""Between dates or times and the counts that SPSS and SAS store for them."""

from __future__ import annotations

from datetime import datetime, time, timedelta

import numpy as np
import pandas as pd

from ednm_dsl.spaces.support.errors import warn

SECONDS_A_DAY = 86_400
_LONGEST = timedelta(days=100_000).total_seconds()


def as_dates(counts: pd.Series, epoch: datetime, unit: int, has_clock: bool) -> pd.Series:
    """`unit` is in seconds. A time of day is kept even where the format does not show it."""
    seconds = counts * unit
    first, last = ((limit - epoch).total_seconds() for limit in (datetime.min, datetime.max))
    if ((seconds < first) | (seconds >= last)).any():
        return _left_as_numbers(counts, "date")
    moments = _as_moments(seconds, epoch)
    if has_clock or (seconds.dropna() % SECONDS_A_DAY).any():
        return moments
    return _as_objects(moments.to_numpy().astype("datetime64[D]").tolist(), counts)


def as_times(seconds: pd.Series) -> pd.Series:
    """Times of day if all fit into a day, and otherwise durations. Both count days in an analysis."""
    if (seconds.abs() > _LONGEST).any():
        return _left_as_numbers(seconds, "time")
    spans = pd.Series(_spans(seconds), seconds.index, name=seconds.name)
    if ((spans < timedelta(0)) | (spans >= timedelta(days=1))).any():
        return spans
    moments = _as_moments(seconds, datetime(1970, 1, 1)).to_numpy().tolist()
    return _as_objects([moment and moment.time() for moment in moments], seconds)


def seconds_since(epoch: datetime, cells: pd.Series) -> pd.Series:
    moments = cells.astype("datetime64[us]").to_numpy()
    return pd.Series((moments - np.datetime64(epoch, "us")) / np.timedelta64(1, "s"), cells.index)


def seconds_in(cells: pd.Series) -> pd.Series:
    """Of durations, or of times of day since midnight."""

    def seconds(cell: time | timedelta) -> float:
        span = datetime.combine(datetime.min, cell) - datetime.min if isinstance(cell, time) else cell
        return span.total_seconds()

    return cells.dropna().astype(object).map(seconds).astype(float).reindex(cells.index)


def _as_moments(seconds: pd.Series, epoch: datetime) -> pd.Series:
    """Not in nanoseconds, which end in the year 2262."""
    return pd.Series(np.datetime64(epoch, "us") + _spans(seconds), seconds.index, name=seconds.name)


def _spans(seconds: pd.Series) -> np.ndarray:
    fraction, whole = np.modf(seconds.fillna(0).to_numpy(float))
    # A double that counts centuries is too coarse for microseconds, so its last digits are noise.
    fraction = np.where(abs(whole) < 2**32, fraction, fraction.round(4))
    microseconds = whole.astype("int64") * 10**6 + np.rint(fraction * 10**6).astype("int64")
    return np.where(seconds.isna(), np.timedelta64("NaT", "us"), microseconds.astype("timedelta64[us]"))


def _as_objects(values: list[object], like: pd.Series) -> pd.Series:
    return pd.Series(values, like.index, dtype=object, name=like.name)


def _left_as_numbers(counts: pd.Series, kind: str) -> pd.Series:
    warn(
        f"{counts.name!r} has the format of a {kind}, but holds numbers too large for one, "
        "so it was read as the stored numbers. Check its format."
    )
    return counts
