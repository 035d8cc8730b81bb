"""Steps on a quadratic whose Hessian is known only as ΨΨᵀ + ridge, over the capped simplex.

From x with slope s, a step minimises 2sᵀd + ‖Ψᵀd‖² + ridge·Σ(x + d)²/count. The dual has one variable y a column
and gives x + d = count·clip(−(s + Ψy)/ridge, 0, cap), so Newton's method on it needs only the rows strictly inside
their bounds. Each true change of slope adds a column that makes ΨΨᵀ exact along that step, which is the symmetric
rank-one update, and converges as conjugate gradients do (Nocedal and Wright 2006, Section 6.2).

Ψ only steers, so it is held in single precision. Nothing here claims a bound.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ednm_dsl.compilers.algorithms.quadratic.cholesky import Cholesky, factor_of
from ednm_dsl.compilers.algorithms.quadratic.simplex import rebalanced
from ednm_dsl.spaces.support.kinds import Floats, Indices
from ednm_dsl.spaces.support.resources import map_blocks

_MOST_STEPS, _ENTRIES, _WAVE, _PANEL = 60, 1 << 20, 2048, 96
#: The Hessian is kept while fewer than this share of its rows have changed.
_STALE = 0.03
#: A step's own curvature must exceed this share of what Ψ gives it, or it is only rounding.
_NEW = 1e-4


class LowRank:
    """`columns` holds ones, then `rank` − 1 features, then zeros as room for the updates."""

    def __init__(self, columns: Floats, rank: int, count: Floats, cap: Floats | float, ridge: float) -> None:
        self.columns, self.rank, self.count, self.cap, self.ridge = columns, rank, count, cap, ridge
        width = columns.shape[1]
        #: The first column holds the total at 1. The others are Ψ, and only they are part of the norm.
        self.curved = np.arange(width) > 0
        #: Ψᵀ·diag(inside)·Ψ, and the factor of the Hessian that it gives, which is empty while out of date.
        self.inside = np.zeros(len(count))
        self.products = np.zeros((width, width))
        self.factor = Cholesky()

    def times(self, y: Floats) -> Floats:
        single = y.astype(np.float32)
        parts = map_blocks(lambda rows: self.columns[rows] @ single, len(self.count), len(self.curved), _ENTRIES)
        return np.concatenate(parts, dtype=float)

    def sums(self, x: Floats) -> Floats:
        single = x.astype(np.float32)
        parts = map_blocks(lambda rows: single[rows] @ self.columns[rows], len(self.count), len(self.curved), _ENTRIES)
        return np.asarray(np.sum(parts, axis=0, dtype=float))

    def step(self, x: Floats, slope: Floats, accuracy: float) -> Floats:
        """The next weights, to `accuracy` in the objective."""
        y = np.zeros(len(self.curved))
        score = -slope / self.ridge
        score += _level(score, self.count, self.cap)
        if x.any():  # The first move keeps the bounds that bind at x, or it would free and pin half of all rows.
            inside = self.count * ((x > 0) & (x < self.cap * self.count * (1 - 1e-9)))
            self._follow(inside)
            y = self._solve(self.sums(inside * (score - x / self.count)))
            score = score - self.times(y) / self.ridge
            y[0] = 0
        for _ in range(_MOST_STEPS):
            held = self._weights(score)
            residual = self.sums(held - x) - self.curved * y
            residual[0] = held.sum() - 1
            # What the residual does to the slope, which is what a tangent's bound will see.
            if self.factor.size and residual @ self.products @ residual / self.ridge <= accuracy:
                break
            self._follow(self.count * ((score > 0) & (score < self.cap)))
            direction = self._solve(residual)
            change = self.times(direction) / self.ridge
            length = self._best_length(score, held, direction, change, float(direction @ residual))
            y = y + length * direction
            score = score - length * change
        return rebalanced(self._weights(score), self.cap * self.count)

    def _weights(self, score: Floats) -> Floats:
        return np.asarray(self.count * np.clip(score, 0, self.cap))

    def _best_length(self, score: Floats, held: Floats, direction: Floats, change: Floats, rise: float) -> float:
        """The root of the dual's derivative along the direction, which falls from `rise`; but at most 1."""
        from scipy.optimize import brentq

        def derivative(t: float) -> float:
            moved = self._weights(score - t * change) - held
            return float(rise + self.ridge * change @ moved - t * direction[1:] @ direction[1:])

        if rise <= 0 or derivative(1) >= 0:
            return 1.0
        return float(brentq(derivative, 0, 1, rtol=1e-2))

    def learn(self, step: Floats, change_of_slope: Floats) -> None:
        """Make ΨΨᵀ exact along this step, while there is room."""
        known = self.sums(step)
        known[0] = 0
        missed = change_of_slope - self.times(known)
        curvature = step @ missed
        if self.rank < len(self.products) and curvature > _NEW * known @ known:
            column = (missed - missed.mean()) / np.sqrt(curvature)
            self.columns[:, self.rank] = column
            self.products[self.rank] = self.products[:, self.rank] = self.sums(self.inside * column)
            self.rank += 1
            self.factor = Cholesky()

    def _solve(self, right: Floats) -> Floats:
        return self.factor.backward(self.factor.forward(right.copy()))

    def _follow(self, inside: Floats) -> None:
        """Bring Ψᵀ·diag(inside)·Ψ up to date through the rows that changed, and factorise, unless they are few."""
        change = inside - self.inside
        if self.factor.size and np.count_nonzero(change) < _STALE * np.count_nonzero(inside):
            return
        for sign in (1, -1):
            rows = np.flatnonzero(sign * change > 0)
            work = partial(self._products_of, rows, np.sqrt(abs(change[rows]), dtype=np.float32))
            self.products += sign * sum(map_blocks(work, len(rows), 1, len(rows) // 4 + 1))
        hessian = self.products / self.ridge + np.diag(self.curved + 1e-9)
        self.inside = inside
        self.factor = factor_of(hessian, _PANEL)

    def _products_of(self, rows: Indices, roots: Floats, part: slice) -> Floats:
        total = np.zeros_like(self.products)
        stop = min(part.stop, len(rows))
        for start in range(part.start, stop, _WAVE):
            wave = slice(start, min(start + _WAVE, stop))
            block = self.columns[rows[wave]]
            block *= roots[wave, None]
            total += block.T @ block
        return total


def _level(score: Floats, count: Floats, cap: Floats | float) -> float:
    """The constant to add to the score for the weights to sum to 1."""
    from scipy.optimize import brentq

    def excess(level: float) -> float:
        return float(count @ np.clip(score + level, 0, cap)) - 1

    high = float(np.max(cap - score))
    return high if excess(high) <= 0 else float(brentq(excess, -score.max(), high, xtol=1e-16))
