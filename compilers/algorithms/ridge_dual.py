"""Ridge regression on the capped simplex, by Newton's method on the dual.

The dual is concave and piecewise quadratic, with one piece for each set of weights strictly inside their bounds, so
Newton's method with a line search ends after finitely many steps (Mangasarian 2002).
"""

from __future__ import annotations

import numpy as np

from ednm_dsl.compilers.algorithms.cholesky import solve_positive
from ednm_dsl.compilers.algorithms.simplex import rebalanced
from ednm_dsl.spaces.support.arrays import Array

_MOST_STEPS = 60
#: The line search stops once the derivative has fallen to this share.
_FLAT = 1e-2
_BLOCK = 16384


class RidgeDual:
    """min ‖Fᵀw − goal‖² + ridge·Σw²/base on the capped simplex.

    The answer is w = clip(base·(Fy + level), 0, cap) at the y that maximises a concave dual.
    """

    def __init__(self, features: Array, cap: float, base: Array | None = None) -> None:
        n = len(features)
        self.mean = np.ones(n) @ features / n
        self.basis = np.ones((n, features.shape[1] + 1))
        np.subtract(features, self.mean, out=self.basis[:, 1:])
        spread = np.sqrt(np.einsum("ij,ij->j", self.basis, self.basis) / n)[1:]
        varies = spread > 1e-13 * abs(self.mean)
        self.spread = np.where(varies, spread, np.inf)
        self.basis /= np.append(1, self.spread)
        self.variances = spread[varies] ** 2 if varies.any() else np.ones(1)
        self.cap, self.base = cap, base
        self.y = np.zeros(self.basis.shape[1])
        #: The weights before they are clipped.
        self.score = np.full(n, 1 / n) if base is None else base / base.sum()
        self.counted, self.products = np.zeros(n, dtype=bool), np.zeros((len(self.y), len(self.y)))

    def solve(self, goal: Array | float, ridge: float) -> Array:
        goal = np.append(1, (goal - self.mean) / self.spread)
        penalty = np.append(0, np.where(np.isinf(self.spread), 1, ridge / self.spread**2))
        inside, exact = None, False
        for _ in range(_MOST_STEPS + 2 * len(self.y)):
            weights = np.clip(self.score, 0, self.cap)
            before, inside = inside, (self.score > 0) & (self.score < self.cap)
            slope = goal - weights @ self.basis - penalty * self.y
            # The dual is quadratic while the same units stay inside, and a second step there only polishes.
            settled = before is not None and np.array_equal(before, inside)
            if abs(slope).max() < 1e-14 or (settled and (exact or abs(slope).max() < 1e-11)):
                break
            step = self._newton_step(inside, penalty, slope)
            change = self.basis @ step
            length = self._best_length(change, float(step @ slope + change @ weights), float(step**2 @ penalty))
            exact = settled
            # The score is updated, not recomputed: y grows like 1/ridge, and would cost it all its digits.
            self.y += length * step
            self.score += length * self._times_base(change)
        return rebalanced(self.score, self.cap)

    def _times_base(self, values: Array) -> Array:
        return values if self.base is None else values * self.base

    def _newton_step(self, inside: Array, penalty: Array, slope: Array) -> Array:
        # Few units change sides between steps, so their products are added to the last matrix.
        changed = np.flatnonzero(inside != self.counted)
        if len(changed) > inside.sum() / 2:
            self.products, changed = np.zeros_like(self.products), np.flatnonzero(inside)
        for start in range(0, len(changed), _BLOCK):
            rows = self.basis[part := changed[start : start + _BLOCK]]
            if self.base is not None:
                rows *= np.sqrt(self.base[part, None])
            self.products += rows.T @ (rows if inside[part].all() else rows * np.where(inside[part], 1, -1)[:, None])
        self.counted, hessian = inside, self.products.copy()
        hessian[np.diag_indices_from(hessian)] += penalty + 1e-15 * len(slope) * np.maximum(np.diag(hessian), 1)
        try:
            return solve_positive(hessian.copy(), slope)
        except np.linalg.LinAlgError:
            spectrum, axes = np.linalg.eigh(hessian)
            return np.asarray(axes @ (slope @ axes / np.maximum(spectrum, 1e-15 * spectrum[-1])))

    def _best_length(self, change: Array, constant: float, curvature: float) -> float:
        """The root of the dual's derivative along the step, which is piecewise linear and falling."""
        low, high, length = 0.0, np.inf, 1.0
        start = constant - change @ np.clip(self.score, 0, self.cap)
        if not start > 0:
            return 0.0
        move = self._times_base(change)
        for _ in range(_MOST_STEPS):
            score = self.score + length * move
            weights = np.clip(score, 0, self.cap)
            derivative = constant - length * curvature - change @ weights
            if abs(derivative) <= _FLAT * start:
                return length
            low, high = (length, high) if derivative > 0 else (low, length)
            bend = curvature + (move * (score == weights)) @ change
            guess = length + derivative / bend if bend > 0 else np.inf
            if low < guess < high:
                length = guess
            elif high == np.inf:
                length *= 4
            else:
                length = np.sqrt(low * high) if low else high / 16
        return low
