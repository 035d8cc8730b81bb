"""A record of the warnings that were given, so that a report can repeat them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LISTENERS: ContextVar[tuple[list[str], ...]] = ContextVar("listeners", default=())


@contextmanager
def listening(alone: bool = False) -> Iterator[list[str]]:
    """Gives a list that fills with this thread's warnings. If `alone`, those who were listening do not hear them."""
    heard: list[str] = []
    token = _LISTENERS.set((heard,) if alone else (*_LISTENERS.get(), heard))
    try:
        yield heard
    finally:
        _LISTENERS.reset(token)


def pass_on(messages: Iterable[str]) -> None:
    for message in messages:
        for heard in _LISTENERS.get():
            heard.append(message)
