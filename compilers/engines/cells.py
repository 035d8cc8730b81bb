"""Theorem 4's programs in closed form: the error is Σ |treated share − control weight| over cells (Kallus 2017).

Continuous weights are each cell's share spread evenly, clipped from above and lifted from below. Their bound is
weak duality at the function that is +1 on the cells short of weight and −1 on those with too much. For whole
controls the error is convex in each cell's count, so the greedy choice is exact (Gross 1956).
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ednm_dsl.compilers.algorithms.quadratic.simplex import lowest
from ednm_dsl.compilers.bound.candidates import Candidate, Effort
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.witnesses import NO_CLAIM, Claim, Coefficients, Dual, WholeCells
from ednm_dsl.compilers.checking.whole_cells import cell_codes, least_by_size
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.data.partition import Partition
from ednm_dsl.spaces.support.arrays import Array, ranks
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: How many subset sizes are tried between two looks at the clock.
_SIZES_A_PIECE = 2000

_NAME = "closed form"


def has_closed_form(instance: Instance) -> bool:
    allowed = instance.allowed
    if cell_codes(instance) is None:
        return False
    if instance.base is None:
        return not instance.lam or not allowed.size or bool(allowed.at_least)
    # Base weights make the controls of a cell differ in what they cost, and in when they reach a bound.
    return not instance.lam if allowed.is_integer else allowed.cap >= 1


class _Cells:
    """The cells that hold treated units, then one that stands for all others: those behave alike."""

    def __init__(self, instance: Instance) -> None:
        codes = cell_codes(instance)
        assert codes is not None
        self.codes = codes
        share = np.bincount(codes, instance.target)
        held = np.flatnonzero(share)
        renumbered = np.full(len(share), len(held))
        renumbered[held] = np.arange(len(held))
        #: For each column of the error's matrix, its place among these cells.
        self.renumbered = np.pad(renumbered, (0, _width(instance) - len(share)), constant_values=len(held))
        self.cell = renumbered[codes[instance.pool]]
        self.share = np.append(share[held], 0.0)
        self.count = np.bincount(self.cell, minlength=len(self.share))
        self.base = np.bincount(self.cell, instance.base, len(self.share))

    def error(self, totals: Array) -> float:
        return float(abs(totals - self.share).sum())

    def best_counts(self, size: int, copies: int, order: Indices) -> Indices:
        """The error is convex in each cell's count, so taking the best next control each time is exact."""
        room, wanted = self.count * copies, self.share * size
        counts = np.minimum(np.floor(wanted + 1e-9), room).astype(np.int64)
        gain = np.where(counts < room, wanted - counts, 0)[order].round(9)
        # Of equal gains, the cell whose controls are reused least adds least to ‖W‖.
        best = np.lexsort(((counts // np.maximum(self.count, 1))[order], -gain))[: size - counts.sum()]
        counts[order[best[gain[best] > 0]]] += 1
        # Every further control adds the same error. The least reused go first, then cells with treated units.
        for reuse in range(1, copies + 1):
            missing = size - counts.sum()
            if not missing:
                break
            spare = np.maximum(self.count * reuse - counts, 0)[order]
            counts[order] += np.clip(missing - (np.cumsum(spare) - spare), 0, spare)
        return np.asarray(counts)


def _width(instance: Instance) -> int:
    matrix = instance.view.values[ex.norm_parts(instance.error)[0]]
    return int(matrix.codes.max() + 1 if isinstance(matrix, Partition) else matrix.shape[1])


def cell_weights(instance: Instance, effort: Effort) -> Iterator[Candidate]:
    """The CEM weights, clipped from above and lifted from below as far as the bound and the penalty ask.

    A cell's level is the weight that its controls get for each unit of their base weight.
    """
    cells = _Cells(instance)
    lam, cap = instance.lam, instance.allowed.cap
    natural = cells.share / np.where(cells.count > 0, cells.base, np.inf)
    order = np.argsort(natural)
    below = np.cumsum(cells.base[order])

    def levels(high: float) -> tuple[float, Floats]:
        clipped = np.minimum(natural, high)
        mass = np.cumsum((clipped * cells.base)[order])
        if mass[-1] >= 1 - 1e-13:
            return float(clipped[cells.count > 0].min()), clipped
        # Lifting the k lowest cells to one level; the true level is the least over k.
        low = float(np.min((1 - mass[-1] + mass)[below > 0] / below[below > 0]))
        return low, np.maximum(clipped, low)

    def excess(high: float) -> float:
        low, each = levels(high)
        return lam * (high - low) - 2 * cells.error(each * cells.base)

    even = 1 / len(instance.pool)
    high = max(min(cap if cap < 1 else np.inf, natural.max()), even)
    if lam and excess(high) > 0:
        from scipy.optimize import brentq

        high = even if excess(even) >= 0 else brentq(excess, even, high, xtol=1e-18, rtol=1e-15)
    low, each = levels(high)
    weights = each[cells.cell] if instance.base is None else each[cells.cell] * instance.base
    error = cells.error(each * cells.base)

    # The bound comes from a function f with |f| ≤ 1, scaled by the error.
    if lam:
        pull = np.clip(lam * (each - low) - error, -error, error)
        pull[(natural > high) | (cells.count == 0)] = error
        squared = 2 * float(pull @ cells.share) - error**2 + lowest(-2 * pull[cells.cell], cap, lam, instance.base)
        bound = math.sqrt(max(squared, 0))
    else:
        pull = np.where(cells.share > cap * cells.count, 1.0, -1.0)
        bound = 2 * float(np.maximum(cells.share - cap * cells.count, 0).sum())
    claim = Claim(bound, Dual([Coefficients(pull[cells.renumbered])]))
    yield Candidate(weights, instance.penalised(error, weights), claim, _NAME)


def cell_subsets(instance: Instance, effort: Effort) -> Iterator[Candidate]:
    cells = _Cells(instance)
    allowed = instance.allowed
    random = np.random.default_rng(effort.seed)
    order = np.append(random.permutation(len(cells.share) - 1), len(cells.share) - 1)
    shuffle = random.permutation(len(cells.cell))
    rank = np.empty_like(shuffle)
    rank[shuffle] = ranks(cells.cell[shuffle])

    def candidate(size: int, claim: Claim) -> Candidate:
        counts = cells.best_counts(size, 1 if allowed.at_least else allowed.most_copies, order)
        each, extra = np.divmod(counts, np.maximum(cells.count, 1))
        weights = (each[cells.cell] + (rank < extra[cells.cell])) / size
        return Candidate(weights, instance.penalised(cells.error(counts / size), weights), claim, _NAME)

    best, best_size = math.inf, 0
    for tried, (size, objective) in enumerate(least_by_size(instance, cells.codes), start=1):
        if objective <= best + 1e-12:  # Of equal errors, the largest subset has the least variance.
            best, best_size = objective, size
        if tried % _SIZES_A_PIECE == 0:
            yield candidate(best_size, NO_CLAIM)
    yield candidate(best_size, Claim(best, WholeCells()))
