"""Tells a column of numbers that only names the units from one that measures them."""

from __future__ import annotations

import re

import numpy as np

from ednm_dsl.spaces.support.kinds import Floats

_NAMED_ID = re.compile(r"(?i:(^|[\W_])id$|^id[\W_]|^(index|row|unnamed: 0)$)|[a-z]I[Dd]$")
#: These names are less telling, so they count only for whole numbers that never repeat.
_NAMED_NUMBER = re.compile(
    r"(^|[\W_])(no|nr|number|key|code|identifier|mrn|ssn|seqn|serial|subject|patient|participant|respondent|record)$"
    r"|^(p|u|hh|case|user|u?subj|subject|pat|patient|person)id$",
    re.IGNORECASE,
)
#: Among fewer values than this, a measurement may well have no repeats.
FEWEST_TO_JUDGE = 20
#: If chance would give this many ties, it gives none only once in 20,000 times.
_TELLING_TIES = 10
_LONG_NUMBER = 10**8


def looks_like_identifier(name: str, numbers: Floats) -> bool:
    """`numbers` are the values that are not missing."""
    count, distinct = len(numbers), len(np.unique(numbers))
    is_whole = bool((numbers % 1 == 0).all())
    is_large_sample = count >= FEWEST_TO_JUDGE
    if _NAMED_ID.search(name):
        return distinct == count or (is_whole and is_large_sample and distinct > count / 2)
    if not (is_whole and is_large_sample and distinct == count):
        return False
    return bool(_NAMED_NUMBER.search(name)) or _is_too_dense_for_no_ties(numbers) or _are_long_and_alike(numbers)


def _is_too_dense_for_no_ties(numbers: Floats) -> bool:
    """The birthday problem: n draws from r whole numbers have about n²/2r ties. Serial numbers have none."""
    ordered = np.sort(numbers)
    # The lower and the upper half are judged too, since serial numbers often come in blocks that lie far apart.
    parts = [ordered, *np.array_split(ordered, 2)]
    return any(len(part) ** 2 / (2 * (np.ptp(part) + 1)) >= _TELLING_TIES for part in parts)


def _are_long_and_alike(numbers: Floats) -> bool:
    """Account and telephone numbers have nine digits or more, and each has as many as the others."""
    smallest, largest = int(numbers.min()), int(numbers.max())
    return smallest >= _LONG_NUMBER and len(str(smallest)) == len(str(largest))
