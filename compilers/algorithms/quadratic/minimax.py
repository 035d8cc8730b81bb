"""min ½t² + ½·ridge·Σx²/base, where |goal − Φᵀx| ≤ t in every column, Σx = 1 and 0 ≤ x ≤ most.

It is Mehrotra's (1992) predictor-corrector interior-point method, for when thousands of the columns bind: its number of
steps hardly depends on how many do. Each step's equations are reduced to one unknown a column, and solved roughly by
conjugate gradients. What they leave over only breaks the limits a little, and the next step mends that.

Inside, x and t count even weights, so that all the numbers are near 1. Nothing here claims a bound.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ednm_dsl.compilers.algorithms.quadratic.wide import Columns
from ednm_dsl.spaces.support.kinds import Floats

_MOST_STEPS, _MOST_PRODUCTS = 150, 200
#: The first t is this many times the sampling noise of a share. The first limits need not hold.
_FIRST_LIMIT = 4.0
#: The share of the present infeasibility that the predictor's equations may leave over, and the corrector's.
_ROUGH, _FINER = 0.9, 0.3
#: A step goes this share of the way to the boundary, and aims at no less than this share of the present gap.
_TO_BOUNDARY, _LEAST_AIM = 0.98, 0.02
#: The weights' own bounds start nearer to the boundary than the columns' limits, since there are many more of them.
_BOUND_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class _Step:
    t: float
    slacks: Floats
    prices: Floats
    #: The change in each column's coefficient.
    beta: Floats


class Minimax:
    """The inequalities stand in four runs: the columns' upper limits, their lower ones, x ≥ 0, and x ≤ most."""

    def __init__(self, matrix: Columns, goal: Floats, base: Floats, most: Floats, ridge: float) -> None:
        self.matrix, self.size = matrix, float(base.sum())
        self.goal, self.curvature = self.size * goal, ridge / base
        self.capped = np.flatnonzero(most < 1)
        self.most = self.size * most[self.capped]
        width = len(goal)
        self.cuts = np.cumsum([width, width, len(base)])
        self.t = _FIRST_LIMIT * math.sqrt(self.size)
        self.slacks = np.concatenate([np.full(2 * width, self.t), base, self.most])
        #: Each slack times its price is held in proportion to this.
        self.shares = np.where(np.arange(len(self.slacks)) < 2 * width, 1.0, _BOUND_SHARE)
        self.prices = self.shares * self.t**2 / (2 * width) / self.slacks

    def __iter__(self) -> Iterator[tuple[Floats, Floats]]:
        """After each step: the weights, with 0 where they tend to 0, and the columns' coefficients."""
        for _ in range(_MOST_STEPS):
            self._advance()
            upper, lower, floor, _ = np.split(self.prices, self.cuts)
            x = np.split(self.slacks, self.cuts)[2]
            is_used = self.curvature * x > floor
            yield x * (is_used if is_used.any() else 1) / self.size, (upper - lower) / self.size

    def _advance(self) -> None:
        equations = _Equations(self)
        gap = self.slacks @ self.prices
        predictor = equations.solved(np.zeros(len(self.slacks)), np.zeros(len(self.goal)), _ROUGH)
        reach = min(self._room(predictor), 1.0)
        predicted = (self.slacks + reach * predictor.slacks) @ (self.prices + reach * predictor.prices)
        aim = gap * max((predicted / gap) ** 3, _LEAST_AIM) * self.shares / self.shares.sum()
        step = equations.solved(aim - reach * predictor.slacks * predictor.prices, predictor.beta, _FINER)
        length = min(_TO_BOUNDARY * self._room(step), 1.0)
        self.t += length * step.t
        self.slacks += length * step.slacks
        self.prices += length * step.prices

    def _room(self, step: _Step) -> float:
        """The length at which some slack or price reaches 0."""
        return 1 / max(-(step.slacks / self.slacks).min(), -(step.prices / self.prices).min(), 1e-9)


class _Equations:
    """Newton's equations at one point, as (Φᵀ·mass·Φ + diag(give) + tilt·tiltᵀ/firmness)·Δβ = right."""

    def __init__(self, point: Minimax) -> None:
        self.point = point
        above, below, x, spare = np.split(point.slacks, point.cuts)
        upper, lower, _, _ = np.split(point.prices, point.cuts)
        self.stiffness = point.prices / point.slacks
        of_upper, of_lower, of_floor, of_cap = np.split(self.stiffness, point.cuts)
        imbalance = point.goal - x @ point.matrix
        #: How far each slack is from what its inequality makes it.
        self.misses = np.concatenate(
            [point.t - imbalance - above, point.t + imbalance - below, 0 * x, point.most - x[point.capped] - spare]
        )
        self.gain = point.matrix @ (upper - lower) - point.curvature * x
        self.mass = 1 / (point.curvature + of_floor + np.bincount(point.capped, of_cap, len(x)))
        self.give = 1 / (of_upper + of_lower)
        self.tilt = (of_upper - of_lower) * self.give
        self.firmness = 1 + 4 * (of_upper * of_lower) @ self.give
        self.roughly_solved = point.matrix.features.approximate_inverse(point.matrix.chosen, self.mass, self.give)
        typical_slack = (above @ upper + below @ lower) / (upper.sum() + lower.sum())
        self.infeasibility = min(point.t, max(abs(self.misses[: point.cuts[1]]).max(), typical_slack))

    def solved(self, aim: Floats, start: Floats, roughness: float) -> _Step:
        """The step that brings each slack times its price to `aim`."""
        point = self.point
        # The prices after the step, if the variables did not move.
        upper, lower, floor, cap = np.split(aim / point.slacks - self.stiffness * self.misses, point.cuts)
        old_upper, old_lower, _, _ = np.split(point.prices, point.cuts)
        push = upper - lower - (old_upper - old_lower)
        pull = upper.sum() + lower.sum() - point.t - self.tilt @ push
        gain = self.gain + floor - np.bincount(point.capped, cap, len(floor))
        right = self.give * push - self.tilt * (pull / self.firmness) - self._moved(gain) @ point.matrix
        beta = self._by_conjugate_gradients(right, start, roughness * self.infeasibility)

        t = float(pull + self.tilt @ beta) / self.firmness
        balanced = self.give * (push - beta) - self.tilt * t
        x = self._moved(point.matrix @ beta + gain)
        slacks = np.concatenate([t + balanced, t - balanced, x, -x[point.capped]]) + self.misses
        return _Step(t, slacks, aim / point.slacks - point.prices - self.stiffness * slacks, beta)

    def _moved(self, gain: Floats) -> Floats:
        """How the weights answer a gain, if their total stays."""
        return np.asarray(self.mass * (gain - self.mass @ gain / self.mass.sum()))

    def _product(self, beta: Floats) -> Floats:
        matrix = self.point.matrix
        low_rank = self.tilt * (self.tilt @ beta / self.firmness)
        return np.asarray(self._moved(matrix @ beta) @ matrix + self.give * beta + low_rank)

    def _by_conjugate_gradients(self, right: Floats, start: Floats, allowed: float) -> Floats:
        """SciPy's stops on the residual's 2-norm, and here it is the largest entry that counts."""
        beta = start.copy()
        residual = right - self._product(beta) if beta.any() else right.copy()
        direction, last = np.zeros(len(beta)), math.inf
        for _ in range(_MOST_PRODUCTS):
            if abs(residual).max() <= allowed:
                break
            rough = self.roughly_solved(residual)
            size = float(residual @ rough)
            direction = rough + size / last * direction
            product = self._product(direction)
            length = size / (direction @ product)
            beta += length * direction
            residual -= length * product
            last = size
        return beta
