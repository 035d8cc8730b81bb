"""The largest count under linear constraints, by HiGHS.

The LP's optimum is a bound, and a vertex of it has few fractions. So in a large program all but the variables of least
reduced cost are fixed, and branch and bound gets the rest. Moving a fixed one costs at least its reduced cost, which
carries that search's bound over to the whole program (Crowder, Johnson and Padberg 1983).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.deadline import highs_time_limit
from ednm_dsl.spaces.support.errors import SolverError

#: A program with up to this many whole variables is searched as it is.
SMALL = 400
#: Otherwise so many are left free, and more if that gives nothing.
_CORES = (150, 1200)
#: Nodes times the coefficients, so that the work is fixed; and the range of the nodes.
_NODE_WORK, _NODES = 3e6, (30, 1000)
_WHOLE = 1e-6


def node_limit(coefficients: int) -> int:
    return int(np.clip(_NODE_WORK / (coefficients + 1), *_NODES))


@dataclass(frozen=True, eq=False)
class Counting:
    """Maximise gain·x over 0 ≤ x ≤ upper, with `below`·x ≤ 0 and `level`·x = 0.

    The gain is a count, less costs that come to at most a quarter and only choose between equals.
    """

    gain: Array
    below: Any
    level: Any
    upper: Array
    is_whole: Array

    def relaxed(self) -> Any:
        zeros = [np.zeros(matrix.shape[0]) for matrix in (self.below, self.level)]
        bounds = np.column_stack([np.zeros(len(self.upper)), self.upper])
        result = linprog(-self.gain, self.below, zeros[0], self.level, zeros[1], bounds)
        if result.x is None:
            raise SolverError(f"The largest sample could not be found: {result.message}")
        return result

    def solved(self, as_it_is: bool = False) -> tuple[Array, int]:
        """The best x found, and a bound on the count."""
        if as_it_is or self.is_whole.sum() <= SMALL:
            x, bound = self._searched(np.ones(len(self.gain), dtype=bool), np.zeros(len(self.gain)))
            return np.zeros(len(self.gain)) if x is None else x, self._count(bound)
        vertex = self.relaxed()
        is_fraction = abs(vertex.x - vertex.x.round()) > _WHOLE
        price = np.where(self.is_whole & ~is_fraction, abs(vertex.lower.marginals + vertex.upper.marginals), -1.0)
        for core in _CORES:
            is_free = np.zeros(len(price), dtype=bool)
            is_free[np.argsort(price, kind="stable")[: (price < 0).sum() + core]] = True
            x, bound = self._searched(is_free, vertex.x.round())
            if x is not None:
                return x, self._count(min(max(bound, -vertex.fun - price[~is_free].min(initial=np.inf)), -vertex.fun))
        return np.zeros(len(self.gain)), self._count(-vertex.fun)

    def _count(self, bound: float) -> int:
        most = float(np.maximum(self.gain, 0).round() @ np.minimum(self.upper, 1e18))
        return math.floor(min(bound + _WHOLE + 0.25 * bool((self.gain % 1).any()), most))

    def _searched(self, is_free: Array, fixed: Array) -> tuple[Array | None, float]:
        x, matrix = np.where(is_free, 0.0, fixed), sparse.vstack([self.below, self.level], format="csc")
        high = -(matrix @ x)
        low, matrix = np.where(np.arange(len(high)) < self.below.shape[0], -np.inf, high), matrix[:, is_free]
        gain, upper = self.gain[is_free], self.upper[is_free]
        result = milp(
            -gain,
            constraints=LinearConstraint(matrix, low, high),
            integrality=self.is_whole[is_free],
            bounds=Bounds(0, upper),
            options={
                "mip_rel_gap": 0.01 / max(upper[gain > 0].sum(), 1),
                "node_limit": node_limit(matrix.nnz),
                **highs_time_limit(),
            },
        )
        if result.x is None:
            return None, math.inf
        bound = float(self.gain @ x - (result.fun if result.mip_dual_bound is None else result.mip_dual_bound))
        x[is_free] = np.where(self.is_whole[is_free], result.x.round(), result.x)
        return x, bound
