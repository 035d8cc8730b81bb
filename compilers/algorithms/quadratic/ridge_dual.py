"""Ridge regression on the capped simplex, by Newton's method on the dual.

The dual is concave and piecewise quadratic, with one piece for each set of weights strictly inside their bounds, so
Newton's method with a line search ends after finitely many steps (Mangasarian 2002).

A limit on a column's sum has a multiplier that is 0 unless the limit binds. A step moves only those that are not 0 or
whose limit is broken, and stops where one of them returns to 0 (Lee, Battle, Raina and Ng 2007).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ednm_dsl.compilers.algorithms.quadratic.cholesky import solve_positive
from ednm_dsl.compilers.algorithms.quadratic.penalties import Squares
from ednm_dsl.spaces.data.factored import Factored
from ednm_dsl.spaces.support.kinds import Floats

_MOST_STEPS = 60
#: The line search stops once the derivative has fallen to this share.
_FLAT = 1e-2
#: Below this residual only rounding keeps a step from halving it.
_ROUNDING = 1e-12
_BLOCK = 16384
#: Multipliers of limits grow without end if no weights meet those. Weights are at most 1, so this is far enough.
_DIVERGED = 1e6


class RidgeDual:
    """min ‖Fᵀw − goal‖² + ridge·Σw²/base on the capped simplex.

    The answer is w = clip(base·(Fy + level), 0, cap) at the y that maximises a concave dual. With `widths`, the last
    columns of F are no part of the norm. Each of their sums must instead lie within its width of its goal.
    Another `penalty` puts its own function in the place of the clip.
    """

    def __init__(
        self,
        features: Any,
        cap: float,
        base: Floats | None = None,
        widths: Floats | None = None,
        penalty: Squares | None = None,
    ) -> None:
        n = len(features)
        self.penalty = penalty or Squares(n)
        self.basis, self.mean, self.spread = _standardised(features)
        varies = np.isfinite(self.spread)
        self.variances = self.spread[varies] ** 2 if varies.any() else np.ones(1)
        self.cap, self.base = cap, base
        self.cap_over_base = cap if base is None else cap / base
        self.y = np.zeros(self.basis.shape[1])
        #: The weights over the base weights, before they are clipped.
        self.score = np.full(n, 1 / (n if base is None else base.sum()))
        #: What each row's cross-products count for in `products`.
        self.counted = np.zeros(n)
        self.products = np.zeros((len(self.y), len(self.y)))
        self.is_limit = np.zeros(len(self.y), dtype=bool)
        self.widths = np.zeros(len(self.y))
        if widths is not None:
            last = slice(-len(widths), None)
            self.is_limit[last] = True
            self.widths[last] = widths / self.spread[last]

    def solve(self, goal: Floats | float, ridge: float) -> Floats:
        goal = np.append(1, (goal - self.mean) / self.spread)
        penalty = np.append(0, np.where(np.isinf(self.spread), 1, ridge / self.spread**2)) * ~self.is_limit
        last_piece = None
        was_settled = False
        last_residual = np.inf
        for _ in range(_MOST_STEPS + 2 * len(self.y)):
            weights, inside = self._weights(self.score)
            slope, signs = self._with_limits(goal - weights @ self.basis - penalty * self.y)
            # The dual is quadratic while the same units stay inside, and a second step there only polishes.
            piece = np.append(inside, signs != 0)
            is_settled = last_piece is not None and np.array_equal(last_piece, piece)
            residual = abs(slope).max()
            if residual < 1e-14 or (is_settled and (was_settled or residual < 1e-11)):
                break
            if last_residual / 2 < residual < _ROUNDING:
                break
            last_piece, was_settled, last_residual = piece, is_settled, residual

            step = self._newton_step(inside, penalty, slope, signs)
            change = self.basis @ step
            length = self._best_length(change, float(step @ slope), float(change @ weights), float(step**2 @ penalty))
            # The step ends where a limit's multiplier returns to 0.
            to_zero = np.full(len(step), np.inf)
            np.divide(-self.y, step, out=to_zero, where=step * signs < 0)
            length = min(length, to_zero.min())
            self.y = np.where(to_zero <= length, 0.0, self.y + length * step)
            # The score is updated, not recomputed: y grows like 1/ridge, and would cost it all its digits.
            self.score += length * change
            if abs(self.y[self.is_limit]).max(initial=0) > _DIVERGED:
                break
        return self.penalty.rebalanced(self._weights(self.score)[0], self.cap)

    def _weights(self, score: Floats) -> tuple[Floats, Floats]:
        """The weights, and their derivatives in the score."""
        over_base = self.penalty.weights(score, self.cap_over_base)
        return self._times_base(over_base), self._times_base(self.penalty.slopes(over_base, self.cap_over_base))

    def _with_limits(self, slope: Floats) -> tuple[Floats, Floats]:
        """The dual's slope, and for each limit the sign that its multiplier has or would take, if any."""
        is_broken = abs(slope) > self.widths + 1e-14
        has_kink = self.widths > 0  # An equation's multiplier may have either sign.
        signs = np.where(self.y != 0, np.sign(self.y), np.sign(slope) * is_broken) * has_kink
        return np.where(has_kink & (signs == 0), 0.0, slope - signs * self.widths), signs

    def _times_base(self, values: Floats) -> Floats:
        return values if self.base is None else values * self.base

    def _newton_step(self, inside: Floats, penalty: Floats, slope: Floats, signs: Floats) -> Floats:
        self._count(inside)
        hessian = self.products.copy()
        hessian[np.diag_indices_from(hessian)] += penalty + 1e-15 * len(slope) * np.maximum(np.diag(hessian), 1)
        if not self.widths.any():
            return _solved(hessian, slope)
        moves = (self.widths == 0) | (signs != 0)
        while True:
            step = np.zeros(len(slope))
            step[moves] = _solved(hessian[np.ix_(moves, moves)], slope[moves])
            is_backwards = (self.y == 0) & (step * signs < 0)
            if not is_backwards.any():
                return step
            moves &= ~is_backwards

    def _count(self, inside: Floats) -> None:
        """Bring `products` up to date. Few units change sides between steps, so only theirs are added or taken off."""
        mass = inside - self.counted
        if np.count_nonzero(mass) > np.count_nonzero(inside) / 2:
            self.products = np.zeros_like(self.products)
            mass = inside
        self.counted = inside
        if isinstance(self.basis, Factored):
            self.products += self.basis.products(mass)
            return
        changed = np.flatnonzero(mass)
        is_all = len(changed) == len(mass)
        for start in range(0, len(changed), _BLOCK):
            part = slice(start, start + _BLOCK) if is_all else changed[start : start + _BLOCK]
            rows = self.basis[part] * np.sqrt(abs(mass[part, None]))
            if mass[part].min() > 0:  # A matrix times its own transpose takes half the work.
                self.products += rows.T @ rows
            else:
                self.products += rows.T @ (rows * np.sign(mass[part, None]))

    def _best_length(self, change: Floats, start: float, along: float, curvature: float) -> float:
        """The root of the dual's derivative along the step, which falls from `start`. `along` is change·weights."""
        low, high = 0.0, np.inf
        length = 1.0
        if not start > 0:
            return 0.0
        for _ in range(_MOST_STEPS):
            weights, slopes = self._weights(self.score + length * change)
            derivative = start + along - length * curvature - change @ weights
            if abs(derivative) <= _FLAT * start:
                return length
            if derivative > 0:
                low = length
            else:
                high = length
            # Newton's guess if it lies in the bracket; else the bracket is widened, or cut.
            bend = curvature + (slopes * change) @ change
            guess = length + derivative / bend if bend > 0 else np.inf
            if low < guess < high:
                length = guess
            elif high == np.inf:
                length *= 4
            else:
                length = np.sqrt(low * high) if low else high / 16
        return low


def _standardised(features: Any) -> tuple[Any, Floats, Floats]:
    """Ones and the features' z-scores; their means; and their SDs, which are infinite for those that do not vary."""
    n = len(features)
    mean = np.ones(n) @ features / n
    if isinstance(features, Factored):
        variances = (features - mean).products(np.full(n, 1 / n)).diagonal()
        # These come from sums of squares, which leave more rounding than differences do.
        spread = np.sqrt(np.where(variances > 1e-13 * features.largest_mixtures() ** 2, variances, np.inf))
        return ((features - mean) / spread).with_ones(), mean, spread
    basis = np.ones((n, features.shape[1] + 1))
    np.subtract(features, mean, out=basis[:, 1:])
    spread = np.sqrt(np.einsum("ij,ij->j", basis, basis) / n)[1:]
    spread = np.where(spread > 1e-13 * abs(mean), spread, np.inf)
    basis /= np.append(1, spread)
    return basis, mean, spread


def _solved(hessian: Floats, slope: Floats) -> Floats:
    try:
        return solve_positive(hessian.copy(), slope)
    except np.linalg.LinAlgError:
        spectrum, axes = np.linalg.eigh(hessian)
        return np.asarray(axes @ (slope @ axes / np.maximum(spectrum, 1e-15 * spectrum[-1])))
