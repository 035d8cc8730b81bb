"""The most treated units that several calipers and strata can serve with one set of weights: a MILP.

Each restriction alone may be met while together they cannot, as when the only control within a unit's caliper lies
in a stratum that has no treated.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import SolverError

#: For each admissible pair: the treated unit's position, the control's position, and their distance.
Pairs = tuple[Array, Array, Array]


def most_served(
    supply: Array,
    n0: int,
    capacity: float,
    flows: Sequence[Pairs],
    strata: Sequence[tuple[Array, Array]],
    whole: bool = True,
) -> Array:
    """How much of each treated unit is kept. `strata` gives the codes of the treated and of the controls.

    The variables are a flag for each treated unit, a load for each control, and the mass on each pair.
    """
    n1 = len(supply)
    costs = np.concatenate([np.zeros(0), *(cost for _, _, cost in flows)])
    width, start = n1 + n0 + len(costs), n1 + n0

    def totals(codes: Array, first: int, count: int) -> sparse.csr_array:
        return sparse.csr_array(
            (np.ones(len(codes)) if first else supply, (codes, first + np.arange(len(codes)))), (count, width)
        )

    rows = []
    for treated, controls in strata:
        count = int(max(treated.max(), controls.max())) + 1
        rows.append(totals(treated, 0, count) - totals(controls, n1, count))
    for tail, head, _ in flows:
        rows.append(totals(tail, start, n1) - totals(np.arange(n1), 0, n1))
        rows.append(totals(head, start, n0) - totals(np.arange(n0), n1, n0))
        start += len(tail)
    # All distances together weigh a quarter of one unit, so the count comes first and is exact.
    costs = costs / (4 * n1 * max(len(flows), 1) * (costs.max(initial=0) or 1))
    result = milp(
        np.concatenate([-np.ones(n1), np.zeros(n0), costs]),
        constraints=LinearConstraint(sparse.vstack(rows), 0, 0),
        integrality=(np.arange(width) < n1) & whole,
        bounds=Bounds(0, np.concatenate([np.ones(n1), np.full(n0, capacity), np.full(len(costs), supply.max())])),
        options={"mip_rel_gap": 0.01 / n1},
    )
    if result.x is None:
        raise SolverError(f"Choosing whom to drop failed: {result.message}")
    return np.asarray(result.x[:n1])
