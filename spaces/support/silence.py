"""Ignoring warnings on one thread.

`warnings.catch_warnings` swaps the process's whole list of filters. It silences other threads as well, and two
threads that overlap can leave each other's list in place for good.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ednm_dsl.spaces.support.heard import listening


class _OnThread:
    """Stands where a filter has its pattern, and matches every message from the thread that made it."""

    #: scikit-learn rebuilds each filter from this text. The copy would hold on all threads, so it matches nothing.
    pattern = "(?!)"

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, _: str) -> bool:
        return self.thread == threading.get_ident()


@contextmanager
def silenced() -> Iterator[None]:
    filters: Any = warnings.filters
    pattern = _OnThread()
    entry = ("ignore", pattern, Warning, None, 0)
    filters.insert(0, entry)
    try:
        with listening(alone=True):
            yield
    finally:
        pattern.thread = None  # Another thread may have copied the list.
        current: Any = warnings.filters
        for each in (filters, current):
            with suppress(ValueError):
                each.remove(entry)
