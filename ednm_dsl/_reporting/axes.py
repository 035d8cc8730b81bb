"""What all the plots share. Shapes and line styles differ as well as colours, so they survive printing in grey."""

from __future__ import annotations

import math
from typing import Any

from ednm_dsl.spaces.support.errors import EdnmError

BEFORE, AFTER, TARGET, GUIDE = "#D55E00", "#0072B2", "#000000", "#8C8C8C"
#: Okabe and Ito's colours, in the order of the arms' codes.
_COLOURS = (AFTER, BEFORE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def colour_of(arm: int) -> str:
    return _COLOURS[arm % len(_COLOURS)]


def new_axes(height: float = 3.6) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as cause:
        raise EdnmError("Plots need Matplotlib. Run: pip install matplotlib") from cause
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
