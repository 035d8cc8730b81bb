"""The errors and the warning that users can catch."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice

from ednm_dsl.spaces.support.heard import pass_on

#: What warnings begin with, to say which part of the study they are about.
SUBJECT = ContextVar("subject", default="")


class EdnmError(Exception):
    """The base of `DataError`, `ModelError`, `InfeasibleError` and `SolverError`.

    An argument of the wrong type raises typeguard's `TypeCheckError` instead.
    """


class DataError(EdnmError):
    """The data cannot be used as given, as when a column is absent or has missing values."""


class ModelError(EdnmError):
    """The model or an option is malformed, or does not fit the data."""


class InfeasibleError(EdnmError):
    """No allowed weights have a finite worst-case bias.

    Usually some treated unit has no admissible control, or a balance constraint cannot be met. The message names the
    units and the rule that binds. See `unmatched` in `Model.compile` for the remedies.
    """


class SolverError(EdnmError):
    """No valid weights were found, although some may exist.

    The solver failed, could not take this kind of program, reached a limit first, or gave weights that failed the
    check.
    """


class LimitError(SolverError):
    """The time or the work ran out first, so another solver would fare no better."""


class EdnmWarning(UserWarning):
    """The category of the package's warnings: the result stands, but look at this before you publish it."""


def warn(message: str) -> None:
    """Warn at the user's own line, however deep the cause was found."""
    message = SUBJECT.get() + message
    pass_on([message])
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("ednm_dsl"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, EdnmWarning, stacklevel=level)


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Warnings and refusals inside begin with this. Without a subject, nothing changes."""
    start = f"{subject}: " if subject else ""
    token = SUBJECT.set(SUBJECT.get() + start)
    try:
        yield
    except EdnmError as refusal:
        refusal.args = (f"{start}{refusal}",)
        raise
    finally:
        SUBJECT.reset(token)


def is_failure(raised: BaseException) -> bool:
    """Whether this is an error rather than a request to stop. Clarabel's Rust panics are no `Exception`."""
    return isinstance(raised, Exception) or type(raised).__name__ == "PanicException"


def listing(values: Iterable[object], limit: int = 8) -> str:
    """The first few values, for a message."""
    rest = iter(values)
    shown = ", ".join(repr(v.item() if hasattr(v, "item") else v) for v in islice(rest, limit))
    hidden = sum(1 for _ in rest)
    return f"{shown} and {hidden:,} more" if hidden else shown
