"""What all the plots share. Shapes and line styles differ as well as colours, so they survive printing in grey."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ednm_dsl.spaces.support.errors import EdnmError

BEFORE, AFTER, TARGET, GUIDE = "#D55E00", "#0072B2", "#000000", "#8C8C8C"
#: Okabe and Ito's colours, in the order of the arms' codes.
_COLOURS = (AFTER, BEFORE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_IS_OFF_SCREEN = ContextVar("is_off_screen", default=False)


def colour_of(arm: int) -> str:
    return _COLOURS[arm % len(_COLOURS)]


@contextmanager
def off_screen() -> Iterator[None]:
    """Inside, new figures are unknown to pyplot, so no window or notebook shows them."""
    token = _IS_OFF_SCREEN.set(True)
    try:
        yield
    finally:
        _IS_OFF_SCREEN.reset(token)


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError as cause:
        raise EdnmError("Plots need Matplotlib. Run: pip install matplotlib") from cause


def new_axes(height: float = 3.6) -> Any:
    require_matplotlib()
    if _IS_OFF_SCREEN.get():
        from matplotlib.figure import Figure

        return Figure(figsize=(5.6, height), layout="constrained").subplots()
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(5.6, height), layout="constrained")[1]


def finished(ax: Any, estimand: str, columns: int = 3) -> Any:
    ax.spines[["top", "right"]].set_visible(False)
    handles, labels = ax.get_legend_handles_labels()
    rows = math.ceil(len(labels) / columns)
    if rows:
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
        legend = ax.legend(handles, labels, frameon=False, ncols=columns, fontsize="small", **place)
        for text in legend.get_texts():  # An arm's label is the user's text.
            text.set_parse_math(False)
    ax.set_title(f"Estimand: {estimand}", loc="left", fontsize="small", pad=8 + 15 * rows)
    return ax


def short(label: str, longest: int = 28) -> str:
    return label if len(label) <= longest else label[: longest - 1] + "…"
