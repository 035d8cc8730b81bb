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

from ednm_dsl.spaces.support.deadline import highs_time_limit
from ednm_dsl.spaces.support.errors import SolverError
from ednm_dsl.spaces.support.kinds import Floats, Mask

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

    gain: Floats
    below: Any
    level: Any
    upper: Floats
    is_whole: Mask

    def relaxed(self) -> Any:
        """SciPy's result for the LP, which minimises −gain."""
        result = linprog(
            -self.gain,
            A_ub=self.below,
            b_ub=np.zeros(self.below.shape[0]),
            A_eq=self.level,
            b_eq=np.zeros(self.level.shape[0]),
            bounds=np.column_stack([np.zeros(len(self.upper)), self.upper]),
        )
        if result.x is None:
            raise SolverError(f"The largest sample could not be found: {result.message}")
        return result

    def solved(self, as_it_is: bool = False) -> tuple[Floats, int]:
        """The best x found, and a bound on the count."""
        nobody = np.zeros(len(self.gain))
        if as_it_is or self.is_whole.sum() <= SMALL:
            x, bound = self._searched(np.ones(len(self.gain), dtype=bool), nobody)
            return (nobody if x is None else x), self._count(bound)

        vertex = self.relaxed()
        relaxed_bound = -vertex.fun
        is_fraction = abs(vertex.x - vertex.x.round()) > _WHOLE
        reduced_cost = abs(vertex.lower.marginals + vertex.upper.marginals)
        # A price of −1 marks the variables that are always free.
        price = np.where(self.is_whole & ~is_fraction, reduced_cost, -1.0)
        cheapest_first = np.argsort(price, kind="stable")
        for core in _CORES:
            is_free = np.zeros(len(price), dtype=bool)
            is_free[cheapest_first[: (price < 0).sum() + core]] = True
            x, bound = self._searched(is_free, vertex.x.round())
            if x is not None:
                if_any_moves = relaxed_bound - price[~is_free].min(initial=np.inf)
                return x, self._count(min(max(bound, if_any_moves), relaxed_bound))
        return nobody, self._count(relaxed_bound)

    def _count(self, bound: float) -> int:
        """From a bound on the gain to one on the count."""
        most = float(np.maximum(self.gain, 0).round() @ np.minimum(self.upper, 1e18))
        most_costs = 0.25 if (self.gain % 1).any() else 0.0
        return math.floor(min(bound + _WHOLE + most_costs, most))

    def _searched(self, is_free: Mask, fixed: Floats) -> tuple[Floats | None, float]:
        """Branch and bound on the free variables: the best x, and a bound on its gain while the others stay fixed."""
        x = np.where(is_free, 0.0, fixed)
        matrix = sparse.vstack([self.below, self.level], format="csc")
        high = -(matrix @ x)
        low = np.where(np.arange(len(high)) < self.below.shape[0], -np.inf, high)
        matrix = matrix[:, is_free]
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
        least_loss = result.fun if result.mip_dual_bound is None else result.mip_dual_bound
        bound = float(self.gain @ x - least_loss)
        x[is_free] = np.where(self.is_whole[is_free], result.x.round(), result.x)
        return x, bound
