"""Progress bars for long work. By default only an interactive session shows one, and only after a wait."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event, Thread
from typing import Any

from ednm_dsl.compilers.bound.candidates import Candidate
from ednm_dsl.compilers.bound.instance import Instance

_QUIET_SECONDS = 2.0
#: A solve's bar counts the digits of its gap, up to this many.
_DIGITS = 6


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def _bar(layout: str, total: float, progress: bool | None) -> Iterator[Any]:
    """A bar whose clock runs on between updates, and which says when Numba compiles. None if nothing is shown."""
    if not (_is_interactive() if progress is None else progress):
        yield None
        return
    from numba.core.event import install_recorder
    from tqdm import tqdm

    delay = 0 if progress else _QUIET_SECONDS
    shown = tqdm(total=total, bar_format=layout + "{desc}", delay=delay, leave=bool(progress), miniters=0)
    with shown as bar, install_recorder("numba:compile") as compilations:
        done = Event()

        def tick() -> None:
            while not done.wait(0.5):
                is_compiling = sum(1 if event.is_start else -1 for _, event in list(compilations.buffer)) > 0
                bar.set_description_str(" (compiling, on first use only)" if is_compiling else "", refresh=False)
                bar.update(0)

        ticker = Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield bar
        finally:
            done.set()
            ticker.join()
            bar.set_description_str("", refresh=False)


@contextmanager
def watching(instance: Instance, progress: bool | None) -> Iterator[Callable[[Candidate], None] | None]:
    """A function to call with each better candidate."""
    with _bar("matching |{bar:20}| {elapsed}{postfix}", _DIGITS, progress) as bar:

        def watch(best: Candidate) -> None:
            gap = instance.gap(best.objective, best.bound)
            bar.set_postfix_str(f"objective {best.objective:.6g}, gap {gap:.1e}", refresh=False)
            bar.update(-math.log10(min(max(gap, 10.0**-_DIGITS), 1)) - bar.n)

        yield None if bar is None else watch


@contextmanager
def counting(what: str, total: int, progress: bool | None) -> Iterator[Callable[[], object]]:
    """A function to call after each of at most `total` steps."""
    with _bar(what + " |{bar:20}| {elapsed}", total, progress) as bar:
        yield (lambda: None) if bar is None else (lambda: bar.update(min(1, total - bar.n)))
        if bar is not None:
            bar.update(total - bar.n)


@contextmanager
def waiting(what: str, progress: bool | None) -> Iterator[None]:
    """For work whose steps cannot be counted."""
    with _bar(what + " {elapsed}", 1, progress):
        yield
