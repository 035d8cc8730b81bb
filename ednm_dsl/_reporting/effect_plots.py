"""The plots that show outcomes: survival curves, and a forest of effects."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl._inference.effect import SCALES
from ednm_dsl._input.outcome import TimeToEvent
from ednm_dsl._reporting.axes import AFTER, GUIDE, colour_of, finished, new_axes, short
from ednm_dsl._reporting.effect_tables import effects_as_text, joint_test_in_words
from ednm_dsl._results.result import Result
from ednm_dsl.spaces.support.arguments import typechecked
from ednm_dsl.spaces.support.errors import DataError
from ednm_dsl.spaces.support.hints import Axes

_LINES = ("-", "--", "-.", ":")
#: In points: how far below the axis the numbers at risk begin, and the height of each row.
_TABLE_TOP, _TABLE_ROW = 42, 12


def draw_curves(
    result: Result, columns: TimeToEvent, curves: Mapping[int, pd.DataFrame], at_risk: pd.DataFrame, ax: Any
) -> Any:
    """`at_risk` has a row for each time on the axis, and a column for each arm."""
    ax = new_axes(4 + 0.17 * len(curves)) if ax is None else ax
    for arm, table in curves.items():
        colour, name = colour_of(arm), result.units.title(arm)
        ax.step(table.index, table.iloc[:, 0], where="post", color=colour, linestyle=_LINES[arm % 4], label=name)
        ax.fill_between(table.index, table["low"], table["high"], step="post", color=colour, alpha=0.18, linewidth=0)
    ax.set_xticks(at_risk.index)
    ax.set_xlim(left=0)
    ax.set_ylim(0, 1.02 if columns.cause is None else None)
    ax.set_xlabel(str(columns.time), parse_math=False)
    ax.set_ylabel(f"{'Free' if columns.cause is None else 'Risk'} of {columns.name}", parse_math=False)

    def write(text: str, time: float, row: int, left: bool = False, **style: Any) -> None:
        offset = (-22 * left, -_TABLE_TOP - row * _TABLE_ROW)
        place = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points", "annotation_clip": False}
        side = "right" if left else "center"
        ax.annotate(text, (time, 0), offset, ha=side, fontsize="small", parse_math=False, **place, **style)

    write("At risk", 0, 0, left=True, fontweight="bold")
    for row, arm in enumerate(curves, start=1):
        write(short(result.units.title(arm), 14), 0, row, left=True, color=colour_of(arm))
        for time, count in at_risk[arm].items():
            write(f"{count:,}", time, row)
    return finished(ax, result.estimand)


@typechecked
def plot_forest(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw a forest plot of several effects, with their intervals and their joint test. This needs the extra `plot`.

    Parameters
    ----------
    table : pandas.DataFrame
        What `Match.subgroups` or `Match.contrasts` returned, or some of its rows.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, new ones are made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes. Save the plot with their `figure.savefig`.
    """
    if not {"estimate", "se", "low", "high", "p_value"} <= set(table) or "test" not in table.attrs:
        raise DataError("A forest plot needs the table from Match.subgroups or Match.contrasts, with its attrs.")
    facts = table.attrs
    is_ratio = facts["scale"] != "difference"
    ax = new_axes(min(1.5 + 0.3 * len(table), 9)) if ax is None else ax
    rows = np.arange(len(table))
    ax.axvline(int(is_ratio), color=GUIDE, linewidth=0.8)
    ax.hlines(rows, table["low"], table["high"], color=AFTER)
    ax.plot(table["estimate"], rows, "s", color=AFTER)
    ax.set_yticks(rows, [short(str(name)) for name in table.index], parse_math=False)
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.set_ylabel(str(table.index.name or ""), parse_math=False)
    ax.locator_params(axis="x", nbins=5)
    if is_ratio:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("{x:g}" if table["high"].max() < 20 * table["low"].min() else "")
    for row, text in enumerate(effects_as_text(table).iloc[:, 0]):
        ax.annotate(text, (1.02, row), xycoords=("axes fraction", "data"), va="center", fontsize="small")
    scale = SCALES[facts["scale"]].lower()
    label = f"Effect on {facts['outcome'] or 'the outcome'}: {scale} ({100 * facts['level']:g}% CI)"
    ax.set_xlabel(f"{label}\n{joint_test_in_words(table).split(' (')[0]}", parse_math=False)
    return finished(ax, facts["estimand"])
