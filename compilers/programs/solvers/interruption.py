"""Ctrl-C while a solver runs.

Python handles a signal only when Python code runs, and an exception cannot pass through a solver's callback. So the
exception is held back, the callback asks the solver to stop, and the solver returns the best that it has.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from ednm_dsl.compilers.bound.candidates import Clock


class Interruption:
    def __init__(self, clock: Clock | None) -> None:
        self._clock = clock
        self._raised: BaseException | None = None

    @property
    def is_requested(self) -> bool:
        """Only the main thread gets signals. The others hear through the clock."""
        return self._raised is not None or bool(self._clock and self._clock.interrupted)

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """After this block, Ctrl-C marks the clock, or is raised if there is none."""
        handler = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not callable(handler):
            yield
            return

        def hold_back(number: int, frame: FrameType | None) -> None:
            try:
                handler(number, frame)
            except BaseException as raised:
                self._raised = raised

        signal.signal(signal.SIGINT, hold_back)
        try:
            yield
        finally:
            if signal.getsignal(signal.SIGINT) is hold_back:  # The user's handler may have installed another.
                signal.signal(signal.SIGINT, handler)
        if self._clock and isinstance(self._raised, KeyboardInterrupt):
            self._clock.interrupted = True
        elif self._raised:
            raise self._raised
