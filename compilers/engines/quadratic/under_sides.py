"""A lone kernel under linear side constraints: the loop, then a working set once landmarks no longer save anything.

A rough kernel needs a landmark for nearly every control with weight, and the loop finds them a few at a time. So from
the loop's valid weights, each round solves on the exact Gram block by block pivoting (Júdice and Pires 1994), with
the binding sides among the pins. If pivoting fails, the loop goes on where it was. On the benchmark's row
for it, this is ten times as fast as the loop alone.

For allowed weights the sides' multipliers times their slack are never positive. Adding that to the squared error's
tangent leaves a function whose least value over the capped simplex is a bound, whatever the multipliers.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ednm_dsl.compilers.algorithms.quadratic.box_qp import pivot
from ednm_dsl.compilers.algorithms.quadratic.cholesky import Cholesky
from ednm_dsl.compilers.algorithms.quadratic.simplex import lowest, rebalanced
from ednm_dsl.compilers.bound.candidates import Candidate, Effort
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.weight_sets import Sides
from ednm_dsl.compilers.bound.witnesses import Claim, Dual
from ednm_dsl.compilers.engines.composed.loop import Loop
from ednm_dsl.compilers.engines.quadratic.form import QuadraticForm
from ednm_dsl.compilers.engines.quadratic.working_set import WorkingSet, largest_set
from ednm_dsl.spaces.support.kinds import Floats

#: The loop hands over once it has this many landmarks, and they are this share of the controls with weight.
_LANDMARKS, _SHARE = 300, 0.2
#: A round lets in as many controls as have weight, within these limits.
_FEWEST_NEW, _MOST_NEW = 250, 1500
_MOST_ROUNDS, _RELEASES = 30, 10
#: The share of the tolerance at which the rounds stop, as in the loop.
_CLOSE = 1e-4


def kernel_under_sides(instance: Instance, effort: Effort) -> Iterator[Candidate]:
    loop = Loop(instance, effort)
    is_tried = False
    for found in loop:
        yield found
        if is_tried or not _suits_pivoting(loop) or instance.gap(found.objective, found.bound) <= effort.tolerance:
            continue
        is_tried = True
        gap = math.inf
        for better in _pivoted(instance, found.weights):
            yield better
            gap = instance.gap(better.objective, better.bound)
            if gap <= _CLOSE * effort.tolerance:
                break
        if gap <= effort.tolerance / 2:
            return


def _suits_pivoting(loop: Loop) -> bool:
    kernels, used = loop.selection.kernels, np.count_nonzero(loop.selection.x)
    return bool(loop.newton and loop.is_unique and kernels) and kernels[0].rank >= max(_LANDMARKS, _SHARE * used)


class _Sided(WorkingSet):
    def __init__(self, form: QuadraticForm, weights: Floats) -> None:
        from scipy import sparse

        super().__init__(form)
        sides = form.instance.allowed.linear_sides
        columns = [sparse.csr_array(side.matrix[self.first]).toarray() for side in sides]
        low = np.concatenate([side.low for side in sides])
        high = np.concatenate([side.high for side in sides])
        self.sides = Sides(np.hstack(columns), low, high)
        self.x = np.bincount(self.group, weights)
        self.prices: Floats = np.zeros(len(self.sides.low))

    def candidate(self, slope: Floats) -> Candidate:
        instance, sides = self.form.instance, self.sides
        weights = self.classes.spread(self.x)
        limits = np.where(self.prices > 0, sides.low, sides.high)
        prices = np.where(np.isinf(limits), 0.0, self.prices)
        squared = self.form.squared_error(weights, slope[self.group])
        constant = squared - 2 * float(slope @ self.x) + 2 * float(prices[prices != 0] @ limits[prices != 0])
        priced_slope = 2 * (slope - sides.matrix @ prices)[self.group]
        least = constant + lowest(priced_slope, instance.allowed.cap, instance.lam, instance.base)
        claim = Claim(max(least, 0.0) ** 0.5, Dual([self.form.worst_case(weights)], sides=prices))
        return Candidate(weights, instance.penalised(squared**0.5, weights), claim, "working set")

    def has_stepped(self, slope: Floats) -> bool:
        g = slope + self.ridge * self.x
        sides = self.sides
        room = min(max(int(np.count_nonzero(self.x)), _FEWEST_NEW), _MOST_NEW)
        if self.free.sum() + room > largest_set():
            return False
        working = self._working_set(g - sides.matrix @ self.prices, room)
        x, cap = self.x[working], self.cap[working]
        sums = self.x @ sides.matrix
        low, high = np.append(-x, sides.low - sums), np.append(cap - x, sides.high - sums)
        factor = Cholesky()
        try:
            factor.grow(len(working), partial(self.rows, working))
            found = pivot(factor, g[working] - g[working].mean(), low, high, _RELEASES, sides.matrix[working])
        except np.linalg.LinAlgError:
            return False
        if not found:
            return False
        step, _, prices = found
        self.x[working] = rebalanced(x + step, cap, x.sum())
        self.prices = prices
        return True


def _pivoted(instance: Instance, weights: Floats) -> Iterator[Candidate]:
    state = _Sided(QuadraticForm(instance), weights)
    slope = state.slope()
    least = math.inf
    for _ in range(_MOST_ROUNDS):
        if not state.has_stepped(slope):
            return
        slope = state.slope()
        found = state.candidate(slope)
        yield found
        if found.objective > least * (1 - 1e-12):
            return
        least = found.objective
