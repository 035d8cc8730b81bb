"""Takes the labels of rows out of a message. A label can be a patient's number, and a report is passed around."""

from __future__ import annotations

import re

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
#: As `repr` writes it: text or bytes, a tuple, a call such as Timestamp(...), a number or a gap.
_LABEL = re.compile(
    rf"b?(?:{_QUOTED})|[\w.]*\((?:{_QUOTED}|\((?:{_QUOTED}|[^()])*\)|[^()])*\)|-?\d+(?:\.\d+)?(?:e[-+]\d+)?|nan|None|<NA>|NaT"
)
_LABELS = rf"(?P<labels>(?:{_LABEL.pattern})(?:, (?:{_LABEL.pattern}))*)(?: and (?P<more>[\d,]+) more)?"
_ROWS = re.compile(rf"(?<![\w'\"])(?:its )?rows? {_LABELS}")
_PLACES = re.compile(rf"(?:,? at the index|(?<= dropped):) {_LABELS}")
_STRATUM = re.compile(r" in the stratum .*?(?= for all the | can serve only | cannot take their |$)")


def without_labels(message: str) -> str:
    return _ROWS.sub(_count, without_places(message))


def without_places(message: str) -> str:
    """Enough for the cautions on a result, in which "row 2" can only be part of a column's label."""
    return _PLACES.sub("", message)


def _count(found: re.Match[str]) -> str:
    count = len(_LABEL.findall(found["labels"])) + int((found["more"] or "0").replace(",", ""))
    return "1 row" if count == 1 else f"{count:,} rows"


def without_stratum(reason: str) -> str:
    """A stratum can be as small as a family."""
    return _STRATUM.sub(" in their stratum", reason).replace("their strata", "their stratum")
