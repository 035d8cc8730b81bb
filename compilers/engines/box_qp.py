"""min ½dᵀGd + gᵀd with Σd = 0 and low ≤ d ≤ high, on a working set: a fast method and a safe one."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular

from ednm_dsl.spaces.arrays import Array


class Factor:
    """The Cholesky factor of G on some indices. It grows by blocks, and pins entries without refactoring."""

    def __init__(self, block: Callable[[Array, Array], Array], indices: Array, newcomers: int) -> None:
        self.block, self.indices = block, indices
        self.L = cholesky(block(indices, indices).T, lower=True, overwrite_a=True, check_finite=False)
        # Newcomers stand last and are the likeliest to be pinned, which needs only this corner of L.
        self.corner = np.asfortranarray(self.L[len(indices) - newcomers :, len(indices) - newcomers :])

    def extend(self, new: Array) -> None:
        m = len(self.indices)
        cross = self._forward(self.block(new, self.indices).T)
        self.corner = cholesky(self.block(new, new) - cross.T @ cross, lower=True, check_finite=False)
        grown = np.zeros((m + len(new), m + len(new)), order="F")
        grown[:m, :m], grown[m:, :m], grown[m:, m:] = self.L, cross.T, self.corner
        self.L, self.indices = grown, np.concatenate([self.indices, new])

    def _forward(self, right: Array) -> Array:
        return np.asarray(solve_triangular(self.L, right, lower=True, overwrite_b=True, check_finite=False))

    def _inverse_columns(self, positions: Array) -> Array:
        """These columns of L⁻¹, as rows."""
        m, start = len(self.indices), len(self.indices) - len(self.corner)
        rows = np.zeros((len(positions), m))
        rows[np.arange(len(positions)), positions] = 1
        early = int(np.searchsorted(positions, start))
        if early:
            rows[:early] = self._forward(rows[:early].T).T
        if early < len(positions):
            rows[early:, start:] = solve_triangular(
                self.corner, rows[early:, start:].T, lower=True, check_finite=False
            ).T
        return rows

    def pivot(self, g: Array, low: Array, high: Array, side: Array) -> tuple[Array, bool] | None:
        """Block pivoting from the guess `side` (−1 at low, 1 at high, 0 free).

        Returns a step that lowers the objective and whether it is the optimum, or None.
        """
        m, side = len(g), side.copy()
        y0, ones = self._forward(np.column_stack([g, np.ones(m)])).T
        Y, products, slot = ones[None, :], np.array([[ones @ ones]]), np.zeros(m, dtype=int)
        for attempt in range(40):
            pinned = np.flatnonzero(side)
            if (fresh := pinned[slot[pinned] == 0]).size:
                rows = self._inverse_columns(fresh)
                slot[fresh], cross = len(Y) + np.arange(len(fresh)), rows @ Y.T
                Y, products = np.vstack([Y, rows]), np.block([[products, cross.T], [cross, rows @ rows.T]])
            used, at = np.append(0, slot[pinned]), np.where(side > 0, high, low)[pinned]
            multipliers = np.zeros(len(Y))
            system = cho_factor(products[np.ix_(used, used)].T, overwrite_a=True, check_finite=False)
            multipliers[used] = cho_solve(system, np.append(0, at) + (Y @ y0)[used], check_finite=False)
            rotated = multipliers @ Y - y0
            d = solve_triangular(self.L, rotated, lower=True, trans="T", check_finite=False)
            if abs(d[pinned] - at).sum() + abs(d.sum()) > 1e-8:
                return None  # Too ill-conditioned for this method.
            d[pinned] = at
            outside = np.where(d < low, -1, 0) + (d > high)
            wrong = pinned[multipliers[slot[pinned]] * side[pinned] > 1e-15]
            # Releasing entries can cycle. Only pinning them cannot, and ends at a feasible point.
            releasing = attempt < 10 and len(wrong)
            if not outside.any() and not releasing:
                return (d, not len(wrong)) if rotated @ (rotated / 2 + y0) < 0 else None
            side += outside
            if releasing:
                side[wrong] = 0
        return None


def interior_point(G: Array, g: Array, low: Array, high: Array) -> Array:
    """Mehrotra's predictor–corrector method, which a singular G does not trouble."""
    m, width, total = len(g), high - low, -low.sum()
    if total >= width.sum() * (1 - 1e-12) or total <= 0:
        return np.zeros(m)
    x = width * (total / width.sum())
    room, linear = width - x, g + G @ low
    level = float(np.mean(G @ x + linear))
    size = max(float(abs(G @ x + linear - level).max()), 1e-12 * np.diag(G).max())
    z, u = np.full(m, size), size * np.minimum(x / room, 1e3)
    floor, system = 1e-17 * np.diag(G).min(), np.empty((m, m), order="F")
    for _ in range(50):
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
            length = 1 / max(1.0, steepest / 0.995)
            if not corrected:
                after = (x + length * dx) @ (z + length * dz) + (room - length * dx) @ (u + length * du)
                centre = mu * (after / (2 * m * mu)) ** 3
                aim_z, aim_u = centre - length * dx * dz, centre + length * dx * du
        x, room, z, u = x + length * dx, room - length * dx, z + length * dz, u + length * du
        level += length * shift
    dust = 1e-9 * total / m
    return np.where(x < dust, low, np.where(room < dust, high, x + low))
