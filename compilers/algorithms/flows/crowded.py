"""Flows in which the treated crowd one edge of the controls.

Nearly every pair among the contested controls is then as good as any other, so sparse arcs do not help.
The network simplex takes all those pairs, and the duals say which further controls to let in. The bound is
the one of `assignment`, over all columns.
"""

from collections.abc import Iterator

import numpy as np

from ednm_dsl.compilers.algorithms.flows.neighbours import nearest
from ednm_dsl.compilers.algorithms.flows.routing import Routing, network_simplex
from ednm_dsl.spaces.data.distances import Distances
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: Each round lets in this share of the active columns, and a few.
_GROWTH, _FEW = 0.25, 10


def crowded_flow(
    distances: Distances, rows: Indices, supply: Floats, columns: Indices, capacity: Floats, start: Routing
) -> Iterator[Routing]:
    _, in_use, _ = start.arcs
    active = np.unique(in_use)
    prices = start.prices
    routing = None
    while True:
        value = _least_cost(distances, rows, columns[active], prices[active])
        # How much the keenest row would gain from each column that is still outside.
        outside = np.setdiff1d(np.arange(len(columns)), active)
        highest = value.max()
        gain = highest - _least_cost(distances.reversed(), columns[outside], rows, highest - value)
        if routing is not None and not gain.max(initial=0) > 1e-12 * highest:
            return
        entering = np.argsort(-gain, kind="stable")[: int(_GROWTH * len(active)) + _FEW]
        active = np.append(active, outside[entering])

        # An extra row takes up the spare capacity at no cost, and fixes the prices' level.
        spare = capacity[active].sum() - supply.sum()
        cost = np.vstack([distances.between(rows, columns[active]), np.zeros(len(active))])
        (row, column, mass), duals = network_simplex(cost, np.append(supply, max(spare, 0)), capacity[active])
        prices = np.zeros(len(columns))
        prices[active] = duals - duals.min()
        real = row < len(rows)
        bound = supply @ _least_cost(distances, rows, columns, prices) - capacity @ prices
        arcs = (row[real], active[column[real]], mass[real])
        routing = Routing(arcs, float(mass @ cost[row, column]), float(bound), prices, np.zeros(len(rows)))
        yield routing


def _least_cost(distances: Distances, units: Indices, others: Indices, prices: Floats) -> Floats:
    """For each unit, the least distance + price among the others."""
    _, cost = nearest(distances, units, others, 1, prices)
    return cost[:, 0]
