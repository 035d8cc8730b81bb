"""min ½dᵀGd + gᵀd with Σd = 0 and low ≤ d ≤ high, on a working set: a fast method and two safer ones.

Pivoting is 20 times faster at 2,000 entries, but needs G to be regular. None claims a bound.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.linalg.lapack import dpstrf
from scipy.optimize import nnls

from ednm_dsl.compilers.algorithms.quadratic.cholesky import Cholesky, solve_positive
from ednm_dsl.spaces.support.arrays import Array

_MOST_PINNINGS, _MOST_STEPS = 30, 50
#: If the pinned entries miss their bounds by more than this, rounding has spoilt the solve.
_MISFIT = 1e-7
#: A side counts as met within the first, and its pin gives by the second share.
_SIDE_MARGIN, _SIDE_JITTER = 1e-9, 1e-12
_TO_BOUNDARY = 0.995
#: A pivot below this share of its diagonal entry ends G's rank.
_RANK = 1e-14


def pivot(
    factor: Cholesky, g: Array, low: Array, high: Array, releases: int, sides: Array | None = None
) -> tuple[Array, bool, Array] | None:
    """Block principal pivoting (Júdice and Pires 1994), with no refactoring of G.

    An entry is pinned to its bound by a multiplier. So is each entry of sidesᵀd, whose bounds follow in `low` and
    `high`. Releasing pins can cycle, so that is done at most `releases` times. Returns a step that lowers the
    objective, whether it is the optimum, and the sides' multipliers; or None.
    """
    m, side = len(g), np.zeros(len(low), dtype=int)  # −1 at low, 1 at high, 0 free.
    sides = np.zeros((m, 0)) if sides is None else sides
    y0, ones = factor.forward(np.vstack([g, np.ones(m)]))
    # Row `slot[j]` of Y is column j of L⁻¹[I, sides]; row 0 stands for the total.
    Y, products, slot = ones[None, :], np.array([[ones @ ones]]), np.zeros(len(low), dtype=int)
    margin = np.append(np.zeros(m), np.full(sides.shape[1], _SIDE_MARGIN))
    for attempt in range(releases + _MOST_PINNINGS):
        pinned = np.flatnonzero(side)
        if (fresh := pinned[slot[pinned] == 0]).size:
            rows = factor.inverse_columns(fresh[fresh < m])
            if fresh[-1] >= m:
                rows = np.vstack([rows, factor.forward(sides.T[fresh[fresh >= m] - m])])
            slot[fresh], cross, own = len(Y) + np.arange(len(fresh)), rows @ Y.T, rows @ rows.T
            # Sides can repeat each other, as the two levels of a factor do.
            np.einsum("ii->i", own)[fresh >= m] *= 1 + _SIDE_JITTER
            Y, products = np.vstack([Y, rows]), np.block([[products, cross.T], [cross, own]])
        used, at = np.append(0, slot[pinned]), np.where(side > 0, high, low)[pinned]
        multipliers = np.zeros(len(Y))
        multipliers[used] = solve_positive(products[used][:, used], np.append(0, at) + (Y @ y0)[used])
        rotated = multipliers @ Y - y0
        d = factor.backward(rotated.copy())
        d = np.append(d, d @ sides)
        if abs(d[pinned] - at).sum() + abs(d[:m].sum()) > _MISFIT:
            return None
        d[pinned] = at
        outside = np.where(d < low - margin, -1, 0) + (d > high + margin)
        wrong = pinned[(multipliers[slot[pinned]] * side[pinned] > 1e-15) & (low < high)[pinned]]
        releasing = attempt < releases and len(wrong)
        if not outside.any() and not releasing:
            prices = np.where(side[m:], multipliers[slot[m:]], 0.0)
            is_gain = rotated @ (rotated / 2 + y0) < abs(prices).sum() * _SIDE_MARGIN
            return (d[:m], not len(wrong), prices) if is_gain else None
        side += outside
        if releasing:
            side[wrong] = 0
    return None


def least_squares(G: Array, g: Array, low: Array) -> Array | None:
    """With no upper bounds: Lawson and Hanson's (1974) method, which uses no more entries than G has rank."""
    scale = np.sqrt(np.diag(G))
    packed, order, rank, _ = dpstrf(G / np.outer(scale, scale), lower=1, tol=_RANK)
    factor = np.zeros((len(G), rank))
    factor[order - 1] = np.tril(packed[:, :rank])
    factor *= scale[:, None]
    lead, total = order[:rank] - 1, -low.sum()
    # With x = d − low summing to `total`, the objective is ‖(factor − goal)ᵀx‖² up to a constant.
    goal = (-low @ factor - solve_triangular(factor[lead], g[lead], lower=True)) / total
    try:
        x = nnls(
            np.vstack([(factor - goal).T, np.full(len(G), scale.min())]),
            np.append(np.zeros(rank), scale.min()),
            maxiter=_MOST_PINNINGS * len(G),
        )[0]
    except RuntimeError:
        return None
    return np.asarray(x * (total / x.sum()) + low)


def interior_point(G: Array, g: Array, low: Array, high: Array) -> Array:
    """Mehrotra's (1992) predictor–corrector method, which a singular G does not trouble."""
    m, width, total = len(g), high - low, -low.sum()
    if total >= width.sum() * (1 - 1e-12) or total <= 0:
        return np.zeros(m)
    x = width * (total / width.sum())
    room, linear = width - x, g + G @ low
    level = float(np.mean(G @ x + linear))
    size = max(float(abs(G @ x + linear - level).max()), 1e-12 * np.diag(G).max())
    z, u = np.full(m, size), size * np.minimum(x / room, 1e3)
    floor, system = 1e-17 * np.diag(G).min(), np.empty((m, m), order="F")
    for _ in range(_MOST_STEPS):
        if (mu := (x @ z + room @ u) / (2 * m)) < floor / m:
            break
        system[:] = G.T
        system[np.diag_indices(m)] += z / x + u / room
        try:
            factor = cho_factor(system, lower=True, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            break
        residual, ones = G @ x + linear - level, cho_solve(factor, np.ones(m), check_finite=False)
        aim_z, aim_u = np.zeros(m), np.zeros(m)
        for corrected in (False, True):
            dx = cho_solve(factor, aim_z / x - aim_u / room - residual, check_finite=False)
            shift = (total - x.sum() - dx.sum()) / ones.sum()
            dx += shift * ones
            dz, du = (aim_z - z * dx) / x - z, (aim_u + u * dx) / room - u
            steepest = max((-dx / x).max(), (dx / room).max(), (-dz / z).max(), (-du / u).max())
            length = 1 / max(1.0, steepest / _TO_BOUNDARY)
            if not corrected:
                after = (x + length * dx) @ (z + length * dz) + (room - length * dx) @ (u + length * du)
                centre = mu * (after / (2 * m * mu)) ** 3
                aim_z, aim_u = centre - length * dx * dz, centre + length * dx * du
        x, room, z, u = x + length * dx, room - length * dx, z + length * dz, u + length * du
        level += length * shift
    dust = 1e-9 * total / m
    return np.where(x < dust, low, np.where(room < dust, high, x + low))
