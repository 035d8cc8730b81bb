"""The most units of the target that several restrictions can serve with one set of weights: a MILP.

Each restriction alone may be met while together they cannot, as when the only control within a unit's caliper lies
in a stratum that has no treated. With bands on the means, it is cardinality matching (Zubizarreta, Paredes and
Rosenbaum 2014).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ednm_dsl.compilers.bound.weight_sets import Sides
from ednm_dsl.compilers.programs.counting import Counting
from ednm_dsl.spaces.support.arrays import Array

#: For each admissible pair: the unit's position in the target, that in the pool, their distance, and its largest share.
Pairs = tuple[Array, Array, Array, Array]


@dataclass(frozen=True, eq=False)
class Pool:
    size: int
    #: What one unit can take: in the supplies' terms, and as a share of all that is kept.
    capacity: float = np.inf
    share: float = 1.0
    #: If not 0, it takes whole multiples of this.
    grain: float = 0.0
    flows: Sequence[Pairs] = ()
    #: The codes of the target and of the pool.
    strata: Sequence[tuple[Array, Array]] = ()
    #: Columns at the target and at the pool, and how far their means may differ.
    bands: Sequence[tuple[Array, Array, float]] = ()
    #: The user's own linear constraints on its weights.
    rules: Sequence[Sides] = ()


def placed(matrix: Array | sparse.sparray, first: int, width: int) -> sparse.csr_array:
    """Rows over `width` variables, with these coefficients from the variable `first` on."""
    entries = sparse.coo_array(matrix)
    return sparse.csr_array((entries.data, (entries.row, first + entries.col)), (entries.shape[0], width))


def serving(supply: Array, pools: Sequence[Pool], with_costs: bool = True) -> tuple[Counting, list[slice]]:
    """The program, and where each pool's loads are among its variables.

    Those are a flag for each unit of the target, their total supply, and for each pool its loads and its pairs' masses.
    """
    n1 = len(supply)
    width, start = n1 + 1 + sum(pool.size + sum(len(flow[0]) for flow in pool.flows) for pool in pools), n1 + 1
    cost, upper, is_whole = np.zeros(width), np.full(width, np.inf), np.arange(width) < n1
    upper[:n1] = 1

    def totals(codes: Array, amounts: Array | float, first: int, count: int) -> sparse.csr_array:
        return sparse.csr_array(
            (np.zeros(len(codes)) + amounts, (codes, first + np.arange(len(codes)))), (count, width)
        )

    level, below, loads = [placed(np.append(supply, -1)[None, :], 0, width)], [sparse.csr_array((0, width))], []
    for pool in pools:
        at, grain, everyone = start, pool.grain or 1.0, np.arange(pool.size)
        loads.append(slice(at, start := at + pool.size))
        upper[loads[-1]] = np.floor(pool.capacity / grain + 1e-9) if pool.grain else pool.capacity
        is_whole[loads[-1]] = bool(pool.grain)
        for own, other in pool.strata or [(np.zeros(n1, dtype=int), 0 * everyone)]:
            count = int(max(own.max(), other.max())) + 1
            level.append(totals(own, supply, 0, count) - totals(other, grain, at, count))
        if pool.share < 1:
            shares = placed(np.full((pool.size, 1), pool.share), n1, width)
            below.append(totals(everyone, grain, at, pool.size) - shares)
        for own, other, limit in pool.bands:
            gaps = placed(grain * other.T, at, width) - placed(supply * own.T, 0, width)
            room = placed(np.full((own.shape[1], 1), limit), n1, width)
            below += [gaps - room, -gaps - room]
        for rule in pool.rules:
            sums = placed(grain * rule.matrix.T, at, width)
            for sign, limits in ((1, rule.high), (-1, rule.low)):
                rows = np.flatnonzero(np.isfinite(limits))
                below.append(sign * (sums[rows] - placed(limits[rows, None], n1, width)))
        for tail, head, distance, share in pool.flows:
            level.append(totals(tail, 1.0, start, n1) - totals(np.arange(n1), supply, 0, n1))
            level.append(totals(head, 1.0, start, pool.size) - totals(everyone, grain, at, pool.size))
            arcs = slice(start, start := start + len(tail))
            cost[arcs], upper[arcs] = distance * with_costs, supply[tail] * share
    # All distances together weigh a quarter of one unit, so the count comes first and is exact.
    cost /= 4 * supply.sum() * max(sum(len(pool.flows) for pool in pools), 1) * (cost.max() or 1)
    gain = (np.arange(width) < n1) - cost
    return Counting(
        gain, sparse.vstack(below, format="csr"), sparse.vstack(level, format="csr"), upper, is_whole
    ), loads
