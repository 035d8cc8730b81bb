"""The capped simplex {0 ≤ w ≤ cap, Σw = 1}: the least of a simple function on it, hence lower bounds."""

import math

import numpy as np

from ednm_dsl.spaces.support.arrays import Array


def lowest(linear: Array, cap: float, lam: float = 0.0) -> float:
    """The least of linear·w + lam·‖w‖², never overstated."""
    full = min(int(1 / cap), len(linear) - 1)
    smallest = np.partition(linear, full)[: full + 1]
    if not lam:
        return float(cap * smallest[:-1].sum() + (1 - cap * full) * smallest[-1])
    from scipy.optimize import brentq

    def at(level: float) -> Array:
        return np.asarray(np.clip((level - linear) / (2 * lam), 0, cap))

    level = smallest[-1] + 2 * lam * cap
    if at(level).sum() > 1:
        level = brentq(lambda x: at(x).sum() - 1, smallest.min(), level, xtol=1e-14 * lam, disp=False)
    w = at(level)
    # The Lagrangian is a lower bound at any level, so an inexact root does no harm.
    return float(level + w @ (lam * w + linear - level))


def level_for(x: Array, cap: Array | float) -> float:
    """The constant to add to `x` so that it sums to 1 once clipped: the projection onto the capped simplex."""
    from scipy.optimize import brentq

    def excess(level: float) -> float:
        return float(np.clip(x + level, 0, cap).sum()) - 1

    high = float(np.max(cap - x))
    return high if excess(high) <= 0 else float(brentq(excess, -x.max(), high, xtol=1e-18, disp=False))


def quadratic_bound(squared_error: float, slope: Array, weights: Array, cap: float, lam: float) -> float:
    """A lower bound on the objective, from half the gradient of the squared error at `weights`."""
    objective = math.sqrt(squared_error + lam * float(weights @ weights))
    if not objective:
        return 0.0
    # The objective is a norm of an affine function, so it lies above its tangent (Frank and Wolfe 1956).
    total = slope + lam * weights
    bound = objective - (float(total @ weights) - lowest(total, cap)) / objective
    if lam:  # Keeping the penalty exact is far tighter when the weights are dense.
        tangent = squared_error - 2 * float(slope @ weights) + lowest(2 * slope, cap, lam)
        bound = max(bound, math.sqrt(max(tangent, 0)))
    return max(bound, 0.0)


def rebalanced(x: Array, cap: Array | float, total: float = 1.0) -> Array:
    """`x` clipped to its bounds, with the total restored by the entries that are strictly inside them."""
    x = np.clip(x, 0, cap)
    missing = total - x.sum()
    room = np.minimum(x, cap - x)
    if room.sum() <= abs(missing):
        room = x if missing < 0 else cap - x
    return np.asarray(x + missing * room / room.sum()) if abs(missing) > 1e-15 and room.sum() > 0 else x
