"""The plots of sensitivity to hidden confounding."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl._inference.effect import SCALES, Estimate
from ednm_dsl._reporting.axes import AFTER, BEFORE, GUIDE, TARGET, finished, new_axes, short
from ednm_dsl.spaces.support.kinds import Floats

#: So many covariates are named in a plot.
_NAMED = 3
_CURVES = (("Explains the estimate away", AFTER, "-"), ("The interval includes no effect", BEFORE, "--"))


def grid_beyond(odds: float) -> Floats:
    """Odds ratios from 1 to somewhat past this one."""
    return np.linspace(1, max(1 + 1.4 * (odds - 1), 1.5) if math.isfinite(odds) else 5, 25)


def draw_robustness(
    estimate: Estimate, share: float, limit: float, benchmarks: pd.DataFrame, ax: Any, longest: int = 20
) -> Any:
    ax = new_axes(4.2) if ax is None else ax
    top = min(1.25 * max(2 * share, benchmarks[["outcome", "treatment"]].max(axis=None), 0.02), 1)
    treatment = np.linspace(top / 500, min(top, 0.999), 300)
    for (label, colour, style), value in zip(_CURVES, (share, limit), strict=True):
        if 0 < value < 1:
            outcome = value**2 / (1 - value) * (1 - treatment) / treatment
            ax.plot(100 * treatment, 100 * outcome, color=colour, linestyle=style, label=label)
    points = 100 * benchmarks[["treatment", "outcome"]]
    ax.plot(*points.to_numpy().T, "o", color=TARGET, markersize=4, clip_on=False, label="As strong as a covariate")
    for k, (name, point) in enumerate(points.head(_NAMED).iterrows()):
        place = {"textcoords": "offset points", "arrowprops": {"arrowstyle": "-", "color": GUIDE, "linewidth": 0.5}}
        text = short(str(name), longest)
        ax.annotate(text, tuple(point), (14, 30 - 11 * k), fontsize="small", parse_math=False, **place)
    ax.set(xlim=(0, 100 * top), ylim=(0, 100 * top))
    ax.set(xlabel="Share of the treatment explained (%)", ylabel="Share of the outcome explained (%)")
    return finished(ax, estimate.estimand, columns=2)


def draw_odds(estimate: Estimate, grid: Floats, ends: Floats, odds: float, ax: Any) -> Any:
    """`ends` has the two bounds and their two limits, for each odds ratio."""
    ax = new_axes() if ax is None else ax
    low, high, lower, higher = np.where(np.isfinite(ends), ends, np.nan).T
    ax.fill_between(
        grid, lower, higher, color=AFTER, alpha=0.18, linewidth=0, label=f"{100 * estimate.level:g}% limits"
    )
    ax.fill_between(grid, low, high, color=AFTER, alpha=0.45, linewidth=0, label="Bounds")
    ax.axhline(int(estimate.scale != "difference"), color=TARGET, linewidth=0.8)
    if math.isfinite(odds):
        ax.axvline(odds, color=BEFORE, linestyle=":", label=f"No effect at {odds:.2f}")
    ax.set(xlabel="Largest change in the odds of treatment", ylabel=SCALES[estimate.scale], xlim=(1, grid[-1]))
    return finished(ax, estimate.estimand)


def draw_evalues(estimate: Estimate, ax: Any) -> Any:
    values = estimate.evalue
    ax = new_axes(4.2) if ax is None else ax
    top = 1 + 3 * max(values[0] - 1, 0.1)
    for (label, colour, style), value in zip(_CURVES, values, strict=True):
        if value > 1:
            bias = value**2 / (2 * value - 1)
            treatment = np.linspace(bias + (top - bias) / 300, top, 300)
            ax.plot(treatment, bias * (treatment - 1) / (treatment - bias), color=colour, linestyle=style, label=label)
            ax.plot(value, value, "o", color=colour)
            ax.annotate(f"{value:.2f}", (value, value), (5, 5), textcoords="offset points", fontsize="small")
    ax.set(xlim=(1, top), ylim=(1, top))
    ax.set(xlabel="The confounder's risk ratio with the treatment", ylabel="Its risk ratio with the outcome")
    return finished(ax, estimate.estimand, columns=2)


def draw_gamma(estimate: Estimate, grid: Floats, p_values: Sequence[float], gamma: float, ax: Any) -> Any:
    ax = new_axes() if ax is None else ax
    ax.plot(grid, p_values, color=AFTER, label="Largest p-value")
    ax.axhline(0.05, color=TARGET, linewidth=0.8)
    ax.axvline(gamma, color=BEFORE, linestyle=":", label=f"Γ = {gamma:.2f}")
    ax.set(xlabel="Largest odds ratio within a pair, Γ", ylabel="One-sided p-value", xlim=(1, grid[-1]))
    ax.set_ylim(bottom=0)
    return finished(ax, estimate.estimand)
