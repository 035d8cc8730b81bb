"""A deadline for the searches that have no clock of their own, such as those that choose whom to drop."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DEADLINE = ContextVar("deadline", default=math.inf)
#: Such a search always gets this many seconds. Without any it has no answer, and small ones need far fewer.
_LEAST_SECONDS = 2.0


@contextmanager
def ending_in(seconds: float) -> Iterator[None]:
    token = _DEADLINE.set(time.monotonic() + max(seconds, _LEAST_SECONDS))
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def seconds_left() -> float:
    return max(_DEADLINE.get() - time.monotonic(), 0.0)


def highs_time_limit() -> dict[str, float]:
    """The option that makes SciPy's `milp` keep the deadline."""
    return {} if math.isinf(seconds_left()) else {"time_limit": max(seconds_left(), 0.01)}
