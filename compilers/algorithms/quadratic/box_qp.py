"""min ½dᵀGd + gᵀd with Σd = 0 and low ≤ d ≤ high, on a working set: a fast method and two safer ones.

Pivoting is 20 times faster at 2,000 entries, but needs G to be regular. None claims a bound.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.linalg.lapack import dpstrf
from scipy.optimize import nnls

from ednm_dsl.compilers.algorithms.quadratic.cholesky import Cholesky, solve_positive
from ednm_dsl.spaces.support.kinds import Floats, Indices

_MOST_PINNINGS, _MOST_STEPS = 30, 50
#: If the pinned entries miss their bounds by more than this, rounding has spoilt the solve.
_MISFIT = 1e-7
#: A side counts as met within the first, and its pin gives by the second share.
_SIDE_MARGIN, _SIDE_JITTER = 1e-9, 1e-12
_TO_BOUNDARY = 0.995
#: A pivot below this share of its diagonal entry ends G's rank.
_RANK = 1e-14


def pivot(
    factor: Cholesky, g: Floats, low: Floats, high: Floats, releases: int, sides: Floats | None = None
) -> tuple[Floats, bool, Floats] | None:
    """Block principal pivoting (Júdice and Pires 1994), with no refactoring of G = LLᵀ.

    An entry is pinned to its bound by a multiplier. So is each entry of sidesᵀd, whose bounds follow in `low` and
    `high`. Releasing pins can cycle, so that is done at most `releases` times. Returns a step that lowers the
    objective, whether it is the optimum, and the sides' multipliers; or None.
    """
    m = len(g)
    sides = np.zeros((m, 0)) if sides is None else sides
    y0, ones = factor.forward(np.vstack([g, np.ones(m)]))
    pins = _Pins(factor, sides, ones)
    margin = np.append(np.zeros(m), np.full(sides.shape[1], _SIDE_MARGIN))
    end = np.zeros(len(low), dtype=int)  # −1 at low, 1 at high, 0 free.
    for attempt in range(releases + _MOST_PINNINGS):
        # Minimise with the pinned entries at their bounds, and no other bound.
        pinned = np.flatnonzero(end)
        at = np.where(end > 0, high, low)[pinned]
        multipliers = pins.multipliers(pinned, at, y0)
        rotated = multipliers @ pins.Y - y0
        d = factor.backward(rotated.copy())
        d = np.append(d, d @ sides)
        if abs(d[pinned] - at).sum() + abs(d[:m].sum()) > _MISFIT:
            return None
        d[pinned] = at

        # Pin what went outside, and release the pins that pull the wrong way.
        outside = np.where(d < low - margin, -1, 0) + (d > high + margin)
        pull = multipliers[pins.slot[pinned]] * end[pinned]
        wrong = pinned[(pull > 1e-15) & (low < high)[pinned]]
        is_releasing = attempt < releases and len(wrong) > 0
        if not outside.any() and not is_releasing:
            prices = np.where(end[m:], multipliers[pins.slot[m:]], 0.0)
            is_gain = rotated @ (rotated / 2 + y0) < abs(prices).sum() * _SIDE_MARGIN
            return (d[:m], not len(wrong), prices) if is_gain else None
        end += outside
        if is_releasing:
            end[wrong] = 0
    return None


class _Pins:
    """All that was ever pinned. Row `slot[j]` of Y is column j of L⁻¹[I, sides]; row 0 stands for the total."""

    def __init__(self, factor: Cholesky, sides: Floats, ones: Floats) -> None:
        self.factor, self.sides = factor, sides
        self.slot = np.zeros(len(sides) + sides.shape[1], dtype=int)
        self.Y = ones[None, :]
        #: YYᵀ.
        self.products = np.array([[ones @ ones]])

    def multipliers(self, pinned: Indices, at: Floats, y0: Floats) -> Floats:
        """One for each row of Y. They hold the total at 0 and the `pinned` entries at `at`; y0 is L⁻¹g."""
        fresh = pinned[self.slot[pinned] == 0]
        if fresh.size:
            self._add(fresh)
        used = np.append(0, self.slot[pinned])
        multipliers = np.zeros(len(self.Y))
        multipliers[used] = solve_positive(self.products[used][:, used], np.append(0, at) + (self.Y @ y0)[used])
        return multipliers

    def _add(self, fresh: Indices) -> None:
        m = len(self.sides)
        is_side = fresh >= m
        rows = self.factor.inverse_columns(fresh[~is_side])
        if is_side[-1]:
            rows = np.vstack([rows, self.factor.forward(self.sides.T[fresh[is_side] - m])])
        cross = rows @ self.Y.T
        own = rows @ rows.T
        # Sides can repeat each other, as the two levels of a factor do.
        np.einsum("ii->i", own)[is_side] *= 1 + _SIDE_JITTER
        self.slot[fresh] = len(self.Y) + np.arange(len(fresh))
        self.Y = np.vstack([self.Y, rows])
        self.products = np.block([[self.products, cross.T], [cross, own]])


def least_squares(G: Floats, g: Floats, low: Floats) -> Floats | None:
    """With no upper bounds: Lawson and Hanson's (1974) method, which uses no more entries than G has rank."""
    scale = np.sqrt(np.diag(G))
    packed, order, rank, _ = dpstrf(G / np.outer(scale, scale), lower=1, tol=_RANK)
    factor = np.zeros((len(G), rank))
    factor[order - 1] = np.tril(packed[:, :rank])
    factor *= scale[:, None]
    lead = order[:rank] - 1
    total = -low.sum()
    # With x = d − low summing to `total`, the objective is ‖(factor − goal)ᵀx‖² up to a constant.
    goal = (-low @ factor - solve_triangular(factor[lead], g[lead], lower=True)) / total
    # That is homogeneous in x, so one more row need only keep x away from 0. The total is restored at the end.
    matrix = np.vstack([(factor - goal).T, np.full(len(G), scale.min())])
    right = np.append(np.zeros(rank), scale.min())
    try:
        x, _ = nnls(matrix, right, maxiter=_MOST_PINNINGS * len(G))
    except RuntimeError:
        return None
    return np.asarray(x * (total / x.sum()) + low)


def interior_point(G: Floats, g: Floats, low: Floats, high: Floats) -> Floats:
    """Mehrotra's (1992) predictor–corrector method, which a singular G does not trouble.

    It works on x = d − low and room = high − d. Their multipliers are z and u, and that of the total is `level`.
    """
    m = len(g)
    width = high - low
    total = -low.sum()
    if total >= width.sum() * (1 - 1e-12) or total <= 0:
        return np.zeros(m)
    linear = g + G @ low
    x = width * (total / width.sum())
    room = width - x
    slope = G @ x + linear
    level = float(np.mean(slope))
    size = max(float(abs(slope - level).max()), 1e-12 * np.diag(G).max())
    z, u = np.full(m, size), size * np.minimum(x / room, 1e3)
    floor = 1e-17 * np.diag(G).min()
    system = np.empty((m, m), order="F")
    for _ in range(_MOST_STEPS):
        mu = (x @ z + room @ u) / (2 * m)
        if mu < floor / m:
            break
        system[:] = G.T
        system[np.diag_indices(m)] += z / x + u / room
        try:
            factor = cho_factor(system, lower=True, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            break
        residual = G @ x + linear - level
        ones = cho_solve(factor, np.ones(m), check_finite=False)
        # The predictor aims the products x·z and room·u at 0. How far it gets sets the corrector's aim.
        aim_z, aim_u = np.zeros(m), np.zeros(m)
        for is_predictor in (True, False):
            dx = cho_solve(factor, aim_z / x - aim_u / room - residual, check_finite=False)
            shift = (total - x.sum() - dx.sum()) / ones.sum()
            dx += shift * ones
            dz = (aim_z - z * dx) / x - z
            du = (aim_u + u * dx) / room - u
            steepest = max((-dx / x).max(), (dx / room).max(), (-dz / z).max(), (-du / u).max())
            length = 1 / max(1.0, steepest / _TO_BOUNDARY)
            if is_predictor:
                after = (x + length * dx) @ (z + length * dz) + (room - length * dx) @ (u + length * du)
                centre = mu * (after / (2 * m * mu)) ** 3
                aim_z, aim_u = centre - length * dx * dz, centre + length * dx * du
        x, room = x + length * dx, room - length * dx
        z, u = z + length * dz, u + length * du
        level += length * shift
    dust = 1e-9 * total / m
    return np.select([x < dust, room < dust], [low, high], x + low)
