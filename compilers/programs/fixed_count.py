"""Whether exactly so many units of the target can be served: the program of `joint.py`, at one count.

Once the count is fixed, so is every size and bound, whatever expression in n1 it is. What may still be open is the
load t of one draw of a control: it is the kept supply over the number of draws, and the first is unknown for an uneven
target, the second under `subset(at_least=m)`. A load is then t times a whole number. That number is written in binary,
and the product of t and a digit is stated exactly by three inequalities.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ednm_dsl.compilers.programs.counting import Counting, node_limit
from ednm_dsl.compilers.programs.joint import placed, serving
from ednm_dsl.compilers.programs.pools import Pool
from ednm_dsl.spaces.support.deadline import highs_time_limit
from ednm_dsl.spaces.support.kinds import Floats, Mask

#: Distances only choose between equally many, so they need not be the least to the last digit.
_GAP = 1e-3


@dataclass(frozen=True)
class Draws:
    """Equal loads on from `fewest` to `most` draws, of which at most `copies` are of one control."""

    fewest: int
    most: int
    copies: int


@dataclass(frozen=True, eq=False)
class Attempt:
    #: A flag for each unit of the target, or None if no choice was found.
    kept: Mask | None
    #: For each pool, allowed weights for those kept, if they are whole controls.
    weights: list[Floats | None]
    #: Whether it is proven that there is no such choice.
    is_impossible: bool = False


def keeping(
    count: int, among: Mask, supply: Floats, pools: Sequence[Pool], draws: Sequence[Draws | None], with_costs: bool
) -> Attempt:
    """`count` of the units flagged in `among`. A pool has `draws` if it takes whole controls, but has no grain."""
    n1 = len(supply)
    counting, loads = serving(supply, pools, with_costs)
    program = _Program(counting, n1)
    program.upper[:n1] = among
    program.require(count, count, (0, np.ones((1, n1))))
    largest_total = float(np.sort(supply[among])[-count:].sum())
    places_of_t = [
        _in_equal_draws(program, at, own, largest_total) if own else None for at, own in zip(loads, draws, strict=True)
    ]
    x, is_impossible = program.solved()
    if x is None:
        return Attempt(None, [], is_impossible)
    weights: list[Floats | None] = []
    for pool, at, t in zip(pools, loads, places_of_t, strict=True):
        if t is None and not pool.grain:
            weights.append(None)
            continue
        copies = np.round(x[at] if t is None else x[at] / x[t])
        weights.append(copies / copies.sum())
    return Attempt(x[:n1] > 0.5, weights)


def _in_equal_draws(program: _Program, loads: slice, draws: Draws, largest_total: float) -> int:
    """Adds the rows that make these loads whole multiples of one load t, and returns the place of t."""
    n0 = loads.stop - loads.start
    powers = 2.0 ** np.arange(draws.copies.bit_length())
    size = n0 * len(powers)
    largest = largest_total / draws.fewest
    t = program.add(1, largest, is_whole=False)
    digits = program.add(size, 1, is_whole=True)
    products = program.add(size, largest, is_whole=False)
    each = sparse.eye_array(size)
    to_all = np.ones((size, 1))
    in_binary = sparse.kron(sparse.eye_array(n0), powers[None, :])

    program.require(0, 0, (products, in_binary), (loads.start, -sparse.eye_array(n0)))
    # A product is 0 if its digit is 0, and t if its digit is 1.
    program.require(-np.inf, 0, (products, each), (digits, -largest * each))
    program.require(-np.inf, 0, (products, each), (t, -to_all))
    program.require(-largest, np.inf, (products, each), (t, -to_all), (digits, -largest * each))
    # The draws of each control, and of all.
    program.require(0, draws.copies, (digits, in_binary))
    program.require(draws.fewest, draws.most, (digits, np.tile(powers, (1, n0))))
    # Whole digits imply these two, but the relaxation is far tighter with them.
    program.require(0, np.inf, (loads.start, np.ones((1, n0))), (t, np.array([[-draws.fewest]])))
    program.require(-np.inf, 0, (loads.start, np.ones((1, n0))), (t, np.array([[-draws.most]])))
    return t


@dataclass(frozen=True, eq=False)
class _Rows:
    """low ≤ a sum of terms ≤ high. Each term is the place of its first variable, and a matrix."""

    low: float
    high: float
    terms: Sequence[tuple[int, Any]]


class _Program:
    """A `Counting` with only its costs to minimise, to which variables and rows can be added."""

    def __init__(self, counting: Counting, n1: int) -> None:
        self.cost = -counting.gain
        self.cost[:n1] = 0
        self.upper, self.is_whole = counting.upper.copy(), counting.is_whole
        self.rows: list[_Rows] = []
        self.require(-np.inf, 0, (0, counting.below))
        self.require(0, 0, (0, counting.level))

    def add(self, count: int, upper: float, is_whole: bool) -> int:
        """The place of the first of these new variables."""
        first = len(self.cost)
        self.cost = np.append(self.cost, np.zeros(count))
        self.upper = np.append(self.upper, np.full(count, upper))
        self.is_whole = np.append(self.is_whole, np.full(count, is_whole))
        return first

    def require(self, low: float, high: float, *terms: tuple[int, Any]) -> None:
        self.rows.append(_Rows(low, high, terms))

    def solved(self) -> tuple[Floats | None, bool]:
        """The best point found, if any, and whether it is proven that there is none.

        This calls HiGHS itself, because the older copy behind `milp` in SciPy 1.17 can crash on these programs.
        """
        import highspy

        blocks: list[Any] = [
            sum(placed(block, first, len(self.cost)) for first, block in rows.terms) for rows in self.rows
        ]
        matrix = sparse.vstack(blocks, format="csr")
        limits = [
            np.broadcast_arrays(rows.low, rows.high, np.zeros(b.shape[0]))[:2]
            for rows, b in zip(self.rows, blocks, strict=True)
        ]
        low, high = np.hstack(limits).astype(float)
        highs = highspy.Highs()
        options = {"output_flag": False, "mip_rel_gap": _GAP, "mip_max_nodes": node_limit(matrix.nnz)}
        for name, value in (options | highs_time_limit()).items():
            highs.setOptionValue(name, value)
        columns = np.arange(len(self.cost))
        highs.addVars(len(columns), np.zeros(len(columns)), self.upper)
        highs.changeColsCost(len(columns), columns, self.cost / (self.cost.max() or 1))
        highs.changeColsIntegrality(len(columns), columns, np.asarray(self.is_whole, dtype=np.uint8))
        highs.addRows(len(low), low, high, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
        highs.run()
        if highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible:
            return np.array(highs.getSolution().col_value), False
        return None, highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible
