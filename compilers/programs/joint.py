"""The most units of the target that several restrictions can serve with one set of weights: a MILP.

Each restriction alone may be met while together they cannot, as when the only control within a unit's caliper lies
in a stratum that has no treated. With bands on the means, it is cardinality matching (Zubizarreta, Paredes and
Rosenbaum 2014).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ednm_dsl.compilers.bound.weight_sets import Sides
from ednm_dsl.compilers.programs.counting import Counting
from ednm_dsl.compilers.programs.pools import Means, Pairs, Pool
from ednm_dsl.spaces.support.kinds import Floats, Indices


def placed(matrix: Floats | sparse.sparray, first: int, width: int) -> sparse.csr_array:
    """Rows over `width` variables, with these coefficients from the variable `first` on."""
    entries = sparse.coo_array(matrix)
    return sparse.csr_array((entries.data, (entries.row, first + entries.col)), (entries.shape[0], width))


def serving(supply: Floats, pools: Sequence[Pool], with_costs: bool = True) -> tuple[Counting, list[slice]]:
    """The program, and where each pool's loads are among its variables.

    Those are a flag for each unit of the target, their total supply, and for each pool its loads and its pairs' masses.
    """
    n1 = len(supply)
    program = _Program(supply, n1 + 1 + sum(pool.variables for pool in pools), with_costs)
    loads = [program.add_pool(pool) for pool in pools]

    # All distances together weigh a quarter of one unit, so the count comes first and is exact.
    flows = sum(len(pool.flows) for pool in pools)
    cost = program.cost / (4 * supply.sum() * max(flows, 1) * (program.cost.max() or 1))
    is_flag = np.arange(program.width) < n1
    below = sparse.vstack(program.below, format="csr")
    level = sparse.vstack(program.level, format="csr")
    return Counting(is_flag - cost, below, level, program.upper, program.is_whole), loads


class _Program:
    """The variables and rows so far. Those of `level` must equal 0, and those of `below` must not exceed it."""

    def __init__(self, supply: Floats, width: int, with_costs: bool) -> None:
        self.supply, self.width, self.with_costs = supply, width, with_costs
        self.n1 = len(supply)
        self.used = self.n1 + 1
        self.cost = np.zeros(width)
        self.upper = np.full(width, np.inf)
        self.upper[: self.n1] = 1
        self.is_whole = np.arange(width) < self.n1
        # The variable after the flags is the total supply of those kept.
        self.level = [placed(np.append(supply, -1)[None, :], 0, width)]
        self.below = [sparse.csr_array((0, width))]

    def add_pool(self, pool: Pool) -> slice:
        """Returns the place of its loads. With a grain, they count its multiples."""
        loads = self._new_variables(pool.size)
        first = loads.start
        grain = pool.grain or 1.0
        if pool.grain:
            self.upper[loads] = np.floor(pool.capacity / grain + 1e-9)
            self.is_whole[loads] = True
        else:
            self.upper[loads] = pool.capacity

        # Each stratum's loads add up to the supply kept there.
        one_stratum = (np.zeros(self.n1, dtype=int), np.zeros(pool.size, dtype=int))
        for at_target, at_pool in pool.strata or [one_stratum]:
            count = int(max(at_target.max(), at_pool.max())) + 1
            supplied = self._totals(at_target, self.supply, 0, count)
            self.level.append(supplied - self._totals(at_pool, grain, first, count))

        each_load = self._totals(np.arange(pool.size), grain, first, pool.size)
        if pool.share < 1:
            self.below.append(each_load - self._times_total(np.full(pool.size, pool.share)))
        for means in pool.bands:
            self._add_band(means, grain, first)
        for rule in pool.rules:
            self._add_rule(rule, grain, first)
        for pairs in pool.flows:
            self._add_flow(pairs, each_load)
        return loads

    def _add_band(self, means: Means, grain: float, first_load: int) -> None:
        in_pool = placed(grain * means.at_pool.T, first_load, self.width)
        in_target = placed(self.supply * means.at_target.T, 0, self.width)
        gaps = in_pool - in_target
        room = self._times_total(np.full(means.at_target.shape[1], means.width))
        self.below += [gaps - room, -gaps - room]

    def _add_rule(self, rule: Sides, grain: float, first_load: int) -> None:
        sums = placed(grain * rule.matrix.T, first_load, self.width)
        for sign, limits in ((1, rule.high), (-1, rule.low)):
            rows = np.flatnonzero(np.isfinite(limits))
            self.below.append(sign * (sums[rows] - self._times_total(limits[rows])))

    def _add_flow(self, pairs: Pairs, each_load: sparse.csr_array) -> None:
        """Each unit that is kept sends its supply along its pairs, and each control takes its load."""
        masses = self._new_variables(len(pairs.tail))
        sent = self._totals(pairs.tail, 1.0, masses.start, self.n1)
        taken = self._totals(pairs.head, 1.0, masses.start, each_load.shape[0])
        self.level.append(sent - self._totals(np.arange(self.n1), self.supply, 0, self.n1))
        self.level.append(taken - each_load)
        self.upper[masses] = self.supply[pairs.tail] * pairs.share
        if self.with_costs:
            self.cost[masses] = pairs.distance

    def _new_variables(self, count: int) -> slice:
        self.used += count
        return slice(self.used - count, self.used)

    def _totals(self, codes: Indices, amounts: Floats | float, first: int, count: int) -> sparse.csr_array:
        """A row for each of `count` codes: the sum of amount times variable, over the variables from `first` on."""
        entries = np.zeros(len(codes)) + amounts
        return sparse.csr_array((entries, (codes, first + np.arange(len(codes)))), (count, self.width))

    def _times_total(self, factors: Floats) -> sparse.csr_array:
        """A row for each factor, which multiplies the total supply kept."""
        return placed(factors[:, None], self.n1, self.width)
