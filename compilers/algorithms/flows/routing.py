"""What every min-cost flow method returns, and POT's network simplex for the dense cases."""

from dataclasses import dataclass

import numpy as np

from ednm_dsl.spaces.support.errors import SolverError
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: The largest cost matrix that is handed to the network simplex.
MOST_DENSE_ARCS = 5e7


@dataclass(frozen=True, eq=False)
class Routing:
    #: Row, column and mass of each arc in use.
    arcs: tuple[Indices, Indices, Floats]
    cost: float
    #: A lower bound on the cost over all arcs, from the prices of the columns.
    bound: float
    prices: Floats
    #: The supply of each row that found no room. In the last routing, its total is as small as can be.
    unsent: Floats
    #: The two units of each arc that was a candidate. They make a good start for a similar flow.
    candidates: tuple[Indices, Indices] | None = None


def network_simplex(cost: Floats, supply: Floats, demand: Floats) -> tuple[tuple[Indices, Indices, Floats], Floats]:
    """The arcs in use and the columns' prices. Mass that only infinite costs could place is left out."""
    import ot

    barred = np.isinf(cost)
    # POT's pivoting tolerance is absolute, so costs are brought to the order of one.
    cost = cost - cost[~barred].min(initial=0)  # It takes no negative cost, and a shift changes no choice.
    scale = cost[~barred].max(initial=0) or 1.0
    cost = np.where(barred, min(cost.shape) + 1, cost / scale)
    flow, log = ot.emd(supply, demand, cost, numItermax=2**62, log=True, check_marginals=False)
    if log["warning"]:
        raise SolverError(f"The network simplex failed: {log['warning']}")
    rows, columns = np.nonzero((flow > 1e-15 * supply.sum()) & ~barred)
    return (rows, columns, flow[rows, columns]), -scale * log["v"]
