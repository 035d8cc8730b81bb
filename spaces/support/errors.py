"""The errors and the warning that users can catch."""

import sys
import warnings
from collections.abc import Iterable
from itertools import islice


class EdnmError(Exception):
    """Base of every error that this package raises on purpose."""


class DataError(EdnmError):
    """The data cannot be used as given."""


class ModelError(EdnmError):
    """The model is malformed, or does not fit this data."""


class InfeasibleError(EdnmError):
    """No allowed weights have a finite worst-case error."""


class SolverError(EdnmError):
    """No valid weights were found, although some may exist."""


class LimitError(SolverError):
    """The time or the work ran out first, so another solver would fare no better."""


class EdnmWarning(UserWarning):
    """The result stands, but should not be published without a look at this."""


def warn(message: str) -> None:
    """Warn at the user's own line, however deep the cause was found."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("ednm_dsl"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EdnmWarning, stacklevel=level)


def is_failure(raised: BaseException) -> bool:
    """Whether this is an error rather than a request to stop. Clarabel's Rust panics are no `Exception`."""
    return isinstance(raised, Exception) or type(raised).__name__ == "PanicException"


def listing(values: Iterable[object], limit: int = 8) -> str:
    """The first few values, for a message."""
    rest = iter(values)
    shown = ", ".join(repr(v.item() if hasattr(v, "item") else v) for v in islice(rest, limit))
    hidden = sum(1 for _ in rest)
    return f"{shown} and {hidden:,} more" if hidden else shown
