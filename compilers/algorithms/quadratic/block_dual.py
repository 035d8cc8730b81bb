"""min ½(Σₖ‖zₖ‖)² + ½·ridge·Σx²/count, where z = goal − Fᵀx, 0 ≤ x ≤ cap·count, and other entries of z lie in a box.

Each norm is a 2-norm or an ∞-norm.

The dual has one variable y for each column of F, and gives x = count·clip(Fy, 0, cap). A proximal term on z makes
it smooth, so it is solved by Newton's method, and the term's centre follows: the semismooth Newton augmented
Lagrangian method of Li, Sun and Toh (2018). Only controls strictly inside their bounds enter the Hessian.

F comes in panels of rows. Each has columns of its own, and the last columns are shared by all, so the Hessian is an
arrow and strata cost no more together than apart. Nothing here claims a bound.

Another `penalty` puts its own function in the place of the clip.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ednm_dsl.compilers.algorithms.quadratic.cholesky import Cholesky, factor_of
from ednm_dsl.compilers.algorithms.quadratic.panels import Panel
from ednm_dsl.compilers.algorithms.quadratic.penalties import Squares
from ednm_dsl.compilers.algorithms.quadratic.shrinkage import Shrunk, clip_softly, group_norms, shrink_groups
from ednm_dsl.compilers.algorithms.quadratic.wide import WidePanel
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask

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


@dataclass(frozen=True, eq=False)
class _Proximal:
    """z at some y, and the parts of its derivative."""

    z: Floats
    shrunk: Shrunk
    #: The entries in the box that move with y.
    follows: Mask


@dataclass(eq=False)
class BlockDual:
    """The first entries of z belong to the groups `group`, and the rest to the box. `y` and `centre` are updated."""

    panels: Sequence[Panel] | tuple[WidePanel]
    goal: Floats
    group: Indices
    #: For each group, whether it has the ∞-norm.
    is_max: Mask
    low: Floats
    high: Floats
    #: What each row counts for in the penalty, which need not be a whole number; and the limit on x/count.
    count: Floats
    cap: Floats | float
    penalty: Squares
    ridge: float
    #: The price of each unit by which z leaves its box.
    elastic: float
    #: The dual variables over the ridge, which keeps Fy on the scale of the weights.
    y: Floats
    centre: Floats

    def solve(self, accuracy: float, drift_allowed: float) -> Floats:
        """The weights. They meet z to `accuracy`, relative to the columns' sizes; y is right to `drift_allowed`."""
        self.score = self._times(self.y)
        self.sizes = self._column_sizes()
        # A lone 2-norm has no edge to follow.
        self.step = _FIRST_STEP / (1 + self.group.max()) if self.group.any() or self.is_max.any() else _LAST_STEP
        self.box_step = _FIRST_BOX_STEP * self.count.sum()
        for _ in range(_MOST_CENTRES):
            z = self._maximise(accuracy)
            is_still = self._is_near_centre(z, drift_allowed)
            self.centre = z
            if is_still or self.has_failed:
                break
            self.step = min(self.step * _STEP_GROWTH, _LAST_STEP)
            self.box_step = min(self.box_step * _BOX_GROWTH, _LAST_BOX_STEP * self.count.sum())
        return self._weights(self.score)

    def _column_sizes(self) -> Floats:
        sizes = np.zeros(len(self.y))
        for panel in self.panels:
            np.maximum.at(sizes, panel.columns, panel.sizes())
        sizes = np.maximum(sizes, abs(self.goal))
        return np.where(sizes == 0, 1.0, sizes)

    def _is_near_centre(self, z: Floats, drift_allowed: float) -> bool:
        """The drift over the step says how far y is from being a subgradient at z. It is set against the size of y."""
        normed, rows = len(self.group), len(self.count)
        drift = abs(z - self.centre)
        error = group_norms(z[:normed], self.group, self.is_max).sum()
        size = max(error, self.ridge**0.5 / rows)
        # The dual of an ∞-norm is a 1-norm.
        moved = np.linalg.norm(drift[:normed], 1 if self.is_max.any() else 2)
        in_groups = moved <= self.step * drift_allowed * size
        in_box = drift[normed:].max() / self.box_step <= drift_allowed / rows
        return bool(in_groups and in_box)

    def _weights(self, score: Floats) -> Floats:
        return np.asarray(self.count * self.penalty.weights(score, self.cap))

    def _times(self, y: Floats) -> Floats:
        product = np.empty(len(self.count))
        for panel in self.panels:
            product[panel.rows] = panel.times(y[panel.columns])
        return product

    def _proximal(self, y: Floats) -> _Proximal:
        normed = len(self.group)
        moved = self.centre[:normed] + self.step * self.ridge * y[:normed]
        shrunk = shrink_groups(moved, self.group, self.is_max, self.step)
        most = self.box_step * self.elastic / self.ridge
        boxed, follows = clip_softly(self.centre[normed:] + self.box_step * y[normed:], self.low, self.high, most)
        return _Proximal(np.append(shrunk.z, boxed), shrunk, follows)

    def _maximise(self, accuracy: float) -> Floats:
        """Newton's method on the dual, for the present centre. Returns z."""
        least = np.inf
        stalls = 0
        for _ in range(_MOST_STEPS):
            proximal = self._proximal(self.y)
            x = self._weights(self.score)
            slope = self.goal - proximal.z
            for panel in self.panels:
                slope[panel.columns] -= panel.sums(x[panel.rows])
            residual = float(abs(slope / self.sizes).max())
            stalls = stalls + 1 if least / 2 < residual < _END_GAME else 0
            least = min(least, residual)
            if (residual == least and residual <= accuracy) or stalls == 3:
                break
            step = self._newton_step(slope, proximal.shrunk, proximal.follows)
            change = self._times(step)
            length = self._best_length(step, change, float(step @ slope), proximal.z, x)
            if not length:
                break
            self.y = self.y + length * step
            # The score is updated, not recomputed: y grows like 1/ridge, and would cost it all its digits.
            self.score = self.score + length * change
        self.has_failed = residual > max(_FAILED, accuracy)
        return proximal.z

    def _newton_step(self, slope: Floats, shrunk: Shrunk, follows: Mask) -> Floats:
        """The Hessian is FᵀF over the rows inside their bounds, plus the derivative of z."""
        weight = self.step * self.ridge
        in_box = np.zeros(len(self.low))
        diagonal = np.append(weight * shrunk.diagonal, self.box_step * follows)
        u = np.append(shrunk.direction, in_box)
        radial = np.append(weight * shrunk.radial[self.group], in_box)
        group = np.append(self.group, np.full(len(in_box), -1))
        inside = self.count * self.penalty.slopes(self.penalty.weights(self.score, self.cap), self.cap)

        def of_low_rank(v: Floats) -> Floats:
            along = np.bincount(group + 1, u * v)[group + 1]
            return np.asarray(u * (radial * along - weight * shrunk.shared * (u @ v)))

        if isinstance(self.panels[0], WidePanel):
            return self.panels[0].solved(inside, diagonal, of_low_rank, slope)

        def factorised(products: Floats, columns: Indices) -> Cholesky:
            """A diagonal block of the Hessian, from that of FᵀF."""
            if radial[columns].any():
                same_group = np.equal.outer(group[columns], group[columns])
                products += np.outer(radial[columns] * u[columns], u[columns]) * same_group
            return _factor(products, diagonal[columns], self.sizes[columns] ** 2 * self.count.sum())

        plain, turned = self._solve_arrow(np.vstack([slope, u]), inside, factorised)
        # Sherman and Morrison's formula takes off the part that all groups share.
        left = max(1 - weight * shrunk.shared * (u @ turned), 1e-14)
        return np.asarray(plain + turned * (weight * shrunk.shared * (u @ plain) / left))

    def _solve_arrow(self, right: Floats, inside: Floats, factorised: Callable[[Floats, Indices], Cholesky]) -> Floats:
        """Each row of `right` is solved in place, by block elimination."""
        panels = [panel for panel in self.panels if isinstance(panel, Panel)]
        shared = panels[0].columns[panels[0].own :]
        # Eliminate each panel's own columns. What is left on the shared ones is the Schur complement.
        border = np.zeros((len(shared), len(shared)))
        factors, crosses = [], []
        for panel in panels:
            products = panel.products(inside[panel.rows])
            own = panel.columns[: panel.own]
            factor = factorised(products[: panel.own, : panel.own], own)
            cross = factor.forward(products[panel.own :, : panel.own])
            right[:, own] = factor.forward(right[:, own])
            border += products[panel.own :, panel.own :] - cross @ cross.T
            right[:, shared] -= right[:, own] @ cross.T
            factors.append(factor)
            crosses.append(cross)
        # Solve for the shared columns, and substitute back.
        border_factor = factorised(border, shared)
        for solution in right:
            solution[shared] = border_factor.backward(border_factor.forward(solution[shared]))
            for panel, factor, cross in zip(panels, factors, crosses, strict=True):
                own = panel.columns[: panel.own]
                solution[own] = factor.backward(solution[own] - solution[shared] @ cross)
        return right

    def _best_length(self, step: Floats, change: Floats, start: float, z: Floats, x: Floats) -> float:
        """The root of the dual's derivative along the step, which falls from `start`."""
        if not start > 0:
            return 0.0
        low, at_low = 0.0, start
        high, at_high = np.inf, 0.0
        length = 1.0
        for trial in range(_MOST_TRIALS):
            moved = self._weights(self.score + length * change) - x
            derivative = start - step @ (self._proximal(self.y + length * step).z - z) - change @ moved
            if abs(derivative) <= _FLAT * start:
                return length
            if derivative > 0:
                low, at_low = length, derivative
            else:
                high, at_high = length, derivative
            if high == np.inf:
                length *= 4
            elif trial % 2:  # The derivative has kinks, at which the secant alone would crawl.
                length = _middle(low, high)
            else:
                length = low + (high - low) * at_low / (at_low - at_high)
        return low


def _middle(low: float, high: float) -> float:
    """Of a bracket that may span many orders of magnitude."""
    if not low:
        return high / 16
    if high > 4 * low:
        return float(np.sqrt(low * high))
    return (low + high) / 2


def _factor(matrix: Floats, diagonal: Floats, sizes: Floats) -> Cholesky:
    """Of the matrix plus this diagonal, damped just enough to be positive definite."""
    damping = 1e-15
    while True:
        damped = matrix.copy()
        np.einsum("ii->i", damped)[:] += diagonal + damping * (sizes + abs(np.diag(matrix)))
        try:
            return factor_of(damped, _PANEL)
        except np.linalg.LinAlgError:
            damping *= 100
            if damping > 1:
                raise
