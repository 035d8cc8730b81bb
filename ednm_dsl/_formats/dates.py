"""Dates and times of day as people write them. What could mean two days is refused."""

from __future__ import annotations

import re
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl.spaces.support.errors import DataError

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[.]?"
_DAY_FORMS = [
    r"\d{4}[-/.]\d\d?[-/.]\d\d?",
    r"\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)",
    rf"\d\d?[-/. ]*{_MONTH}[-/, ]*(\d{{4}}|\d\d)",
    rf"{_MONTH} \d\d?(st|nd|rd|th)?,? \d{{4}}",
]
DATE = re.compile(rf"([a-z]+, )?({'|'.join(_DAY_FORMS)})([ t]\d\d?:\d\d.*)?")
_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})(.*)")
TIME = re.compile(r"(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?(?: ?([ap])\.?m\.?)?")


def read_time(text: str) -> timedelta:
    """The time since midnight, for a text that `TIME` matches."""
    hours, minutes, seconds, half = TIME.findall(text.casefold())[0]
    hour = int(hours)
    if half and hour <= 12:
        hour %= 12
        if half == "p":
            hour += 12
    return timedelta(hours=hour, minutes=int(minutes), seconds=float(seconds or 0))


def read_dates(texts: list[str], name: str) -> dict[str, Any]:
    """For texts that `DATE` matches."""
    for text in texts:
        without_clock = re.split(r"[ t]\d\d?:", text.casefold())[0]
        if not re.search(r"\d{4}", without_clock):
            raise DataError(f"The date {text!r} in {name!r} does not say its century. Write the year with four digits.")
    bare = {text: re.sub(r"^[a-z]+, ", "", text, flags=re.IGNORECASE) for text in texts}  # Without a weekday.
    unordered = {text: found for text in texts if (found := _DAY_AND_MONTH.fullmatch(bare[text]))}
    parts = np.array([found.groups()[:2] for found in unordered.values()], dtype=int).reshape(-1, 2)
    day_first = (parts[:, 0] > 12).any()
    month_first = (parts[:, 1] > 12).any()
    if day_first == month_first and (parts[:, 0] != parts[:, 1]).any():
        raise DataError(
            f"The dates in {name!r}, such as {texts[0]!r}, could have the day or the month first. Write YYYY-MM-DD."
        )
    for text, found in unordered.items():
        first, second, year, clock = found.groups()
        day, month = (first, second) if day_first else (second, first)
        bare[text] = f"{year}-{month:0>2}-{day:0>2}{clock}"
    try:
        return {text: _in_utc(pd.Timestamp(bare[text])) for text in texts}
    except ValueError as cause:
        raise DataError(f"The column {name!r} holds a date that does not exist: {cause}.") from cause


def _in_utc(moment: pd.Timestamp) -> pd.Timestamp:
    return moment if moment.tzinfo is None else moment.tz_convert(None)
