"""The capped simplex {0 ≤ w ≤ cap, Σw = 1}: the least of a simple function on it, hence lower bounds."""

import math

import numpy as np

from ednm_dsl.spaces.support.kinds import Floats, Indices


def over_base(weights: Floats, base: Floats | None) -> Floats:
    """w/b, which is half the gradient of the penalty Σw²/b. None stands for base weights that are all 1."""
    return weights if base is None else weights / base


def cap_over_base(cap: float, count: Floats, base: Floats) -> Floats | float:
    """The limit on x/base, for classes of `count` controls whose total weight is x. A number is faster to clip at."""
    return cap if np.array_equal(count, base) else cap * count / base


def lowest(linear: Floats, cap: float, lam: float = 0.0, base: Floats | None = None) -> float:
    """The least of linear·w + lam·Σw²/base, never overstated."""
    full = min(int(1 / cap), len(linear) - 1)
    smallest = np.partition(linear, full)[: full + 1]
    if not lam:
        return float(cap * smallest[:-1].sum() + (1 - cap * full) * smallest[-1])
    from scipy.optimize import brentq

    curvature = 2 * lam if base is None else 2 * lam / base

    def at(level: float) -> Floats:
        return np.asarray(np.clip((level - linear) / curvature, 0, cap))

    level = smallest[-1] + np.max(curvature) * cap
    if at(level).sum() > 1:
        level = brentq(lambda x: at(x).sum() - 1, smallest.min(), level, xtol=1e-14 * lam, disp=False)
    w = at(level)
    # The Lagrangian is a lower bound at any level, so an inexact root does no harm.
    return float(level + w @ (lam * over_base(w, base) + linear - level))


def level_for(x: Floats, cap: Floats | float) -> float:
    """The constant to add to `x` so that it sums to 1 once clipped: the projection onto the capped simplex."""
    from scipy.optimize import brentq

    def excess(level: float) -> float:
        return float(np.clip(x + level, 0, cap).sum()) - 1

    high = float(np.max(cap - x))
    return high if excess(high) <= 0 else float(brentq(excess, -x.max(), high, xtol=1e-18, disp=False))


def quadratic_bound(
    squared_error: float, slope: Floats, weights: Floats, cap: float, lam: float, base: Floats | None
) -> float:
    """A lower bound on the objective, from half the gradient of the squared error at `weights`."""
    objective = math.sqrt(squared_error + lam * float(weights @ over_base(weights, base)))
    if not objective:
        return 0.0
    # The objective is a norm of an affine function, so it lies above its tangent (Frank and Wolfe 1956).
    total = slope + lam * over_base(weights, base)
    bound = objective - (float(total @ weights) - lowest(total, cap)) / objective
    if lam:  # Keeping the penalty exact is far tighter when the weights are dense.
        tangent = squared_error - 2 * float(slope @ weights) + lowest(2 * slope, cap, lam, base)
        bound = max(bound, math.sqrt(max(tangent, 0)))
    return max(bound, 0.0)


def in_proportion(group: Indices, totals: Floats, base: Floats, most: Floats | float) -> Floats:
    """Each group's total, shared among its members in proportion to `base`, except that none gets over `most`.

    Of all ways to share it, this has the least Σw²/base.
    """
    is_full = np.zeros(len(group), dtype=bool)
    while True:
        left = totals - np.bincount(group, np.where(is_full, most, 0.0), len(totals))
        open_base = np.bincount(group, ~is_full * base, len(totals))
        level = left / np.where(open_base > 0, open_base, 1)
        shares = np.where(is_full, most, level[group] * base)
        overflows = shares > most
        if not overflows.any():
            return shares
        is_full |= overflows


def rebalanced(x: Floats, cap: Floats | float, total: float = 1.0) -> Floats:
    """`x` clipped to its bounds, with the total restored by the entries that are strictly inside them."""
    x = np.clip(x, 0, cap)
    missing = total - x.sum()
    room = np.minimum(x, cap - x)
    if room.sum() <= abs(missing):
        room = x if missing < 0 else cap - x
    if abs(missing) > 1e-15 and room.sum() > 0:
        return np.asarray(x + missing * room / room.sum())
    return x
