"""Progress bars for long work. By default only an interactive session shows one, and only after a wait."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event, Thread

from ednm_dsl.compilers.bound.candidates import Candidate
from ednm_dsl.compilers.bound.instance import Instance

_QUIET_SECONDS = 2.0


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def watching(instance: Instance, progress: bool | None) -> Iterator[Callable[[Candidate], None] | None]:
    """A function to call with each better candidate. By default only long, interactive solves show anything."""
    if not (_is_interactive() if progress is None else progress):
        yield None
        return
    from tqdm import tqdm

    layout = "matching |{bar:20}| {elapsed}{postfix}"
    delay = 0 if progress else _QUIET_SECONDS
    with tqdm(total=6, bar_format=layout, delay=delay, leave=bool(progress), miniters=0) as bar:

        def watch(best: Candidate) -> None:
            gap = instance.gap(best.objective, best.bound)
            bar.set_postfix_str(f"objective {best.objective:.6g}, gap {gap:.1e}", refresh=False)
            # The bar counts the digits of the gap.
            bar.update(-math.log10(min(max(gap, 1e-6), 1)) - bar.n)

        def tick() -> None:
            while not done.wait(0.5):
                bar.update(0)

        done, ticker = Event(), Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield watch
        finally:
            done.set()
            ticker.join()


@contextmanager
def counting(what: str, total: int, progress: bool | None) -> Iterator[Callable[[], object]]:
    """A function to call after each of `total` steps."""
    from tqdm import tqdm

    layout, is_shown = what + " |{bar:20}| {elapsed}", _is_interactive() if progress is None else progress
    with tqdm(
        total=total,
        bar_format=layout,
        delay=0 if progress else _QUIET_SECONDS,
        leave=bool(progress),
        disable=not is_shown,
    ) as bar:
        yield bar.update
