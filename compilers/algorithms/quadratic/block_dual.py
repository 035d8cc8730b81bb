"""min ½(Σₖ‖zₖ‖₂)² + ½·ridge·Σx²/count, where z = goal − Fᵀx, 0 ≤ x ≤ cap·count, and other entries of z lie in a box.

The dual has one variable y for each column of F, and gives x = count·clip(Fy, 0, cap). A proximal term on z makes
it smooth, so it is solved by Newton's method, and the term's centre follows: the semismooth Newton augmented
Lagrangian method of Li, Sun and Toh (2018). Only controls strictly inside their bounds enter the Hessian.

F comes in panels of rows. Each has columns of its own, and the last columns are shared by all, so the Hessian is an
arrow and strata cost no more together than apart. Nothing here claims a bound.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ednm_dsl.compilers.algorithms.quadratic.cholesky import Cholesky
from ednm_dsl.compilers.algorithms.quadratic.panels import Panel
from ednm_dsl.compilers.algorithms.quadratic.shrinkage import Shrunk, clip_softly, shrink_groups
from ednm_dsl.spaces.support.arrays import Array

_MOST_CENTRES, _MOST_STEPS, _MOST_TRIALS = 30, 300, 50
#: The proximal step grows between these. The first is shared among the groups, as the objective's curvature is: a
#: longer one would make the valley along the ball's edge too narrow to follow.
_FIRST_STEP, _STEP_GROWTH, _LAST_STEP = 1.0, 4.0, 1e6
_BOX_GROWTH = 10.0
#: The same for the box, for each control. Its edges are kinks, at each of which a long step would stop.
_FIRST_BOX_STEP, _LAST_BOX_STEP = 0.1, 1e3
#: Below this residual only rounding keeps a Newton step from halving it.
_END_GAME = 1e-8
#: Above this one, when the steps have run out, the method has failed.
_FAILED = 1e-6
#: The line search stops once the derivative has fallen to this share.
_FLAT = 0.1
_PANEL = 96


@dataclass(eq=False)
class BlockDual:
    """The first entries of z belong to the groups `group`, and the rest to the box. `y` and `centre` are updated."""

    panels: list[Panel]
    goal: Array
    group: Array
    low: Array
    high: Array
    #: What each row counts for in the penalty, which need not be a whole number; and the limit on x/count.
    count: Array
    cap: Array | float
    ridge: float
    #: The price of each unit by which z leaves its box.
    elastic: float
    #: The dual variables over the ridge, which keeps Fy on the scale of the weights.
    y: Array
    centre: Array

    def solve(self, accuracy: float, drift_allowed: float) -> Array:
        """The weights. They meet z to `accuracy`, relative to the columns' sizes; y is right to `drift_allowed`."""
        self.score, self.sizes = self._times(self.y), np.zeros(len(self.y))
        for panel in self.panels:
            np.maximum.at(self.sizes, panel.columns, panel.sizes())
        self.sizes = np.maximum(self.sizes, abs(self.goal))
        self.sizes[self.sizes == 0] = 1
        # A lone group has no edge to follow.
        self.step = _FIRST_STEP / (1 + self.group.max()) if self.group.any() else _LAST_STEP
        self.box_step, normed = _FIRST_BOX_STEP * self.count.sum(), len(self.group)
        for _ in range(_MOST_CENTRES):
            z = self._maximise(accuracy)
            # How far y is from being a subgradient at z, against the size of y.
            drift = abs(z - self.centre)
            error = np.sqrt(np.bincount(self.group, z[:normed] ** 2)).sum()
            still = np.linalg.norm(drift[:normed]) <= self.step * drift_allowed * max(
                error, self.ridge**0.5 / len(self.count)
            )
            still &= drift[normed:].max() / self.box_step <= drift_allowed / len(self.count)
            self.centre = z
            if still or self.has_failed:
                break
            self.step = min(self.step * _STEP_GROWTH, _LAST_STEP)
            self.box_step = min(self.box_step * _BOX_GROWTH, _LAST_BOX_STEP * self.count.sum())
        return self._weights(self.score)

    def _weights(self, score: Array) -> Array:
        return np.asarray(self.count * np.clip(score, 0, self.cap))

    def _times(self, y: Array) -> Array:
        product = np.empty(len(self.count))
        for panel in self.panels:
            product[panel.rows] = panel.times(y[panel.columns])
        return product

    def _proximal(self, y: Array) -> tuple[Array, Shrunk, Array]:
        """z at this y, and the parts of its derivative."""
        normed = len(self.group)
        shrunk = shrink_groups(self.centre[:normed] + self.step * self.ridge * y[:normed], self.group, self.step)
        most = self.box_step * self.elastic / self.ridge
        boxed, follows = clip_softly(self.centre[normed:] + self.box_step * y[normed:], self.low, self.high, most)
        return np.append(shrunk.z, boxed), shrunk, follows

    def _maximise(self, accuracy: float) -> Array:
        least, stalls = np.inf, 0
        for _ in range(_MOST_STEPS):
            z, shrunk, follows = self._proximal(self.y)
            x, slope = self._weights(self.score), self.goal - z
            for panel in self.panels:
                slope[panel.columns] -= panel.sums(x[panel.rows])
            residual = float(abs(slope / self.sizes).max())
            stalls = stalls + 1 if least / 2 < residual < _END_GAME else 0
            if (least := min(least, residual)) == residual <= accuracy or stalls == 3:
                break
            step = self._newton_step(slope, shrunk, follows)
            change = self._times(step)
            if not (length := self._best_length(step, change, float(step @ slope), z, x)):
                break
            # The score is updated, not recomputed: y grows like 1/ridge, and would cost it all its digits.
            self.y, self.score = self.y + length * step, self.score + length * change
        self.has_failed = residual > max(_FAILED, accuracy)
        return z

    def _newton_step(self, slope: Array, shrunk: Shrunk, follows: Array) -> Array:
        weight, boxed = self.step * self.ridge, np.zeros(len(self.low))
        diagonal = np.append(weight * shrunk.diagonal, self.box_step * follows)
        u, radial = np.append(shrunk.direction, boxed), np.append(weight * shrunk.radial[self.group], boxed)
        group = np.append(self.group, boxed - 1)

        def completed(products: Array, columns: Array) -> Cholesky:
            if radial[columns].any():
                products += np.outer(radial[columns] * u[columns], u[columns]) * np.equal.outer(*[group[columns]] * 2)
            return _factor(products, diagonal[columns], self.sizes[columns] ** 2 * self.count.sum())

        inside = self.count * ((self.score > 0) & (self.score < self.cap))
        right, shared = np.vstack([slope, u]), self.panels[0].columns[self.panels[0].own :]
        border, eliminated = np.zeros((len(shared),) * 2), []
        for panel in self.panels:
            products, own = panel.products(inside[panel.rows]), panel.columns[: panel.own]
            factor = completed(products[: panel.own, : panel.own], own)
            cross, right[:, own] = factor.forward(products[panel.own :, : panel.own]), factor.forward(right[:, own])
            border += products[panel.own :, panel.own :] - cross @ cross.T
            right[:, shared] -= right[:, own] @ cross.T
            eliminated.append((own, factor, cross))
        factor = completed(border, shared)
        for solution in right:
            solution[shared] = factor.backward(factor.forward(solution[shared]))
            for own, inner, cross in eliminated:
                solution[own] = inner.backward(solution[own] - solution[shared] @ cross)
        # Sherman and Morrison's formula takes off the part that all groups share.
        plain, turned = right
        left = max(1 - weight * shrunk.shared * (u @ turned), 1e-14)
        return np.asarray(plain + turned * (weight * shrunk.shared * (u @ plain) / left))

    def _best_length(self, step: Array, change: Array, start: float, z: Array, x: Array) -> float:
        """The root of the dual's derivative along the step, which falls from `start`."""
        low, high, length, at_low, at_high = 0.0, np.inf, 1.0, start, 0.0
        for trial in range(_MOST_TRIALS if start > 0 else 0):
            moved = self._weights(self.score + length * change) - x
            derivative = start - step @ (self._proximal(self.y + length * step)[0] - z) - change @ moved
            if abs(derivative) <= _FLAT * start:
                return length
            if derivative > 0:
                low, at_low = length, derivative
            else:
                high, at_high = length, derivative
            if high == np.inf:
                length *= 4
            elif trial % 2:  # The derivative has kinks, at which the secant alone would crawl.
                length = np.sqrt(low * high) if low and high > 4 * low else (low + high) / 2 if low else high / 16
            else:
                length = low + (high - low) * at_low / (at_low - at_high)
        return low


def _factor(matrix: Array, diagonal: Array, sizes: Array) -> Cholesky:
    """Of the matrix plus this diagonal, damped just enough to be positive definite."""
    damping = 1e-15
    while True:
        damped, factor = matrix.copy(), Cholesky(_PANEL)
        np.einsum("ii->i", damped)[:] += diagonal + damping * (sizes + abs(np.diag(matrix)))
        try:
            factor.grow(len(matrix), lambda start, stop: damped[start:stop, :stop])  # noqa: B023
        except np.linalg.LinAlgError:
            if (damping := 100 * damping) > 1:
                raise
        else:
            return factor
