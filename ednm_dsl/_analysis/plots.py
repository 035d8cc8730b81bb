"""The four plots of a match. Shapes and line styles differ too, so they survive printing in grey."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ednm_dsl._analysis.balance import balance_table
from ednm_dsl._analysis.estimate import Estimate, half_width
from ednm_dsl._analysis.result import Result
from ednm_dsl.spaces.data.scaling import is_binary
from ednm_dsl.spaces.data.units import suggestion
from ednm_dsl.spaces.support.errors import DataError, EdnmError, ModelError

_BEFORE, _AFTER, _TREATED, _GUIDE = "#D55E00", "#0072B2", "#000000", "#8C8C8C"
_ARMS = {True: _BEFORE, False: _AFTER}


def new_axes(height: float = 3.6) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as cause:
        raise EdnmError("Plots need Matplotlib. Run: pip install matplotlib") from cause
    return pyplot.subplots(figsize=(5.6, height), layout="constrained")[1]


def draw(result: Result, kind: str, ax: Any, covariate: str | None, estimate: Estimate | None, outcome: str) -> Any:
    """`estimate` is for the sensitivity plot, and `outcome` names its outcome if it has a name."""
    plots: dict[str, Callable[[Any], None]] = {
        "balance": lambda ax: _balance(result, ax),
        "weights": lambda ax: _weights(result, ax),
        "distribution": lambda ax: _distribution(result, ax, covariate or _least_balanced(result)),
        "sensitivity": lambda ax: _sensitivity(result, ax, estimate, outcome),
    }
    if kind not in plots:
        raise ModelError(f"There is no plot {kind!r}. {suggestion(kind, list(plots))}")
    names = result.units.names
    if covariate is not None and covariate not in names:
        raise DataError(f"{covariate!r} is not an encoded covariate. {suggestion(covariate, names)}")
    if ax is None:
        ax = new_axes(max(2.6, 1.3 + 0.27 * len(names)) if kind == "balance" else 3.6)
    plots[kind](ax)
    ax.set_title(f"Estimand: {result.estimand}", loc="left", fontsize="small", pad=34)
    ax.locator_params(axis="x", nbins=6)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), fontsize="small")
    return ax


def _least_balanced(result: Result) -> str:
    # A 0/1 column has no distribution to speak of, so any other comes first.
    return str((balance_table(result.population, result.weights)["ks_before"] - is_binary(result.units.X)).idxmax())


def _balance(result: Result, ax: Any) -> None:
    table = balance_table(result.population, result.weights).sort_values("smd_before", key=abs, kind="stable")
    rows = np.arange(len(table))
    ax.axvspan(-0.1, 0.1, color=_GUIDE, alpha=0.18, linewidth=0, label="Within ±0.1")
    ax.axvline(0, color=_GUIDE, linewidth=0.8)
    ax.hlines(rows, table["smd_before"], table["smd_after"], color=_GUIDE, linewidth=0.6)
    ax.plot(table["smd_before"], rows, "o", color=_BEFORE, markerfacecolor="white", label="Before")
    ax.plot(table["smd_after"], rows, "o", color=_AFTER, label="After")
    ax.set_yticks(rows, table.index, parse_math=False)
    ax.set(xlabel="Standardised mean difference (treated − controls)", ylim=(-0.6, len(table) - 0.4))


def _weights(result: Result, ax: Any) -> None:
    for task, solution in zip(result.tasks, result.solutions, strict=True):
        used, name = np.sort(solution.weights[solution.weights > 0])[::-1], task.arm.view.nouns.pool.capitalize()
        ends, colour = np.unique(np.linspace(0, len(used), 2000).round().astype(int)), _ARMS[task.arm.treated]
        ax.stairs(used[ends[:-1]], ends, fill=True, color=colour, alpha=0.6, label=name)
        ax.axvline(solution.ess, color=colour, linestyle=":", label=f"Effective sample ({solution.ess:,.0f})")
    one = 1 / np.count_nonzero(result.population.masses)
    ax.axhline(one, color=_TREATED, linestyle="--", linewidth=1, label="One unit of the target")
    ax.set(xlabel="Units that have weight, the heaviest first", ylabel="Weight")
    ax.set_xlim(left=0)


def _distribution(result: Result, ax: Any, covariate: str) -> None:
    units, curves = result.units, {}
    values, position = np.unique(units.X[:, units.names.index(covariate)], return_inverse=True)
    for task in result.tasks:
        name, treated = task.arm.view.nouns.pool.capitalize(), task.arm.treated
        curves[f"{name} before"] = (units.before(treated), _ARMS[treated], ":")
        curves[f"{name} after"] = (units.arm(treated) * result.weights, _ARMS[treated], "-")
    curves["Target"] = (result.population.target, _TREATED, "--")
    for label, (mass, colour, style) in curves.items():
        share = np.cumsum(np.bincount(position, mass)) / mass.sum()
        # Steps too small to see would only bloat a vector file.
        shown = np.append(np.unique(np.round(share * 2000), return_index=True)[1], len(values) - 1)
        x, y = np.append(values[0], values[shown]), np.append(0, share[shown])
        ax.step(x, y, where="post", color=colour, linestyle=style, linewidth=1.5, label=label)
    ax.set_xlabel(covariate, parse_math=False)
    ax.set(ylabel="Cumulative share", ylim=(0, 1.02))


def _sensitivity(result: Result, ax: Any, estimate: Estimate | None, outcome: str) -> None:
    ax.set_xlabel("Assumed bound on the norm")
    if estimate is None:
        ax.fill_between(
            [0, 1],
            [0, -result.error],
            [0, result.error],
            color=_AFTER,
            alpha=0.25,
            label="Possible bias",
        )
        ax.axhline(0, color=_GUIDE, linewidth=0.8)
        ax.set(ylabel="Bias", xlim=(0, 1))
        return
    level = estimate.level
    if math.isnan(estimate.se):
        raise DataError("There is no interval to plot: the standard error cannot be estimated.")
    crosses = 0 < estimate.breakdown < math.inf
    reach = max(abs(estimate.value), 2 * estimate.se) / result.error if result.error else 1.0
    norms = np.linspace(0, max(reach, 1.5 * estimate.breakdown if crosses else 0) or 1, 200)
    width = np.array([half_width(estimate.se, norm * result.error, level) for norm in norms])
    band = {"color": _AFTER, "alpha": 0.25, "linewidth": 0, "label": f"{100 * level:g}% interval"}
    ax.fill_between(norms, estimate.value - width, estimate.value + width, **band)
    ax.axhline(estimate.value, color=_AFTER, label="Estimate")
    ax.axhline(0, color=_GUIDE, linewidth=0.8)
    if crosses:
        ax.axvline(estimate.breakdown, color=_BEFORE, linestyle=":", label=f"Breakdown ({estimate.breakdown:,.5g})")
    ax.set_ylabel("Effect" + (f" ({outcome})" if outcome else ""), parse_math=False)
    ax.set_xlim(0, norms[-1])
