"""Dates as people write them. What could mean two days is refused."""

from __future__ import annotations

import re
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


def read_dates(texts: list[str], name: str) -> dict[str, Any]:
    unordered = {text: found for text in texts if (found := re.match(r"(\d\d?)[-/.](\d\d?)[-/.]", text))}
    parts = np.array([found.groups() for found in unordered.values()], dtype=int).reshape(-1, 2)
    day_first, month_first = ((parts[:, k] > 12).any() for k in (0, 1))
    if day_first == month_first and (parts[:, 0] != parts[:, 1]).any():
        raise DataError(
            f"The dates in {name!r}, such as {texts[0]!r}, could have the day or the month first. Write YYYY-MM-DD."
        )
    try:
        return {
            text: pd.to_datetime(
                text, dayfirst=bool(day_first and text in unordered), utc=True, format="mixed"
            ).tz_localize(None)
            for text in texts
        }
    except ValueError as cause:
        raise DataError(f"The column {name!r} holds a date that does not exist: {cause}.") from cause
