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
from ednm_dsl.spaces.support.arrays import Array

#: Each round lets in this share of the active columns, and a few.
_GROWTH, _FEW = 0.25, 10


def crowded_flow(
    distances: Distances, rows: Array, supply: Array, columns: Array, capacity: Array, start: Routing
) -> Iterator[Routing]:
    active, prices, routing = np.unique(start.arcs[1]), start.prices, None
    while True:
        value = nearest(distances, rows, columns[active], 1, prices[active])[1][:, 0]
        # How much the keenest row would gain from each column that is still outside.
        outside = np.setdiff1d(np.arange(len(columns)), active)
        gain = value.max() - nearest(distances, columns[outside], rows, 1, value.max() - value)[1][:, 0]
        order = np.argsort(-gain, kind="stable")[: int(_GROWTH * len(active)) + _FEW]
        if routing is not None and not gain.max(initial=0) > 1e-12 * value.max():
            return
        active = np.append(active, outside[order])

        # An extra row takes up the spare capacity at no cost, and fixes the prices' level.
        spare = capacity[active].sum() - supply.sum()
        cost = np.vstack([distances.between(rows, columns[active]), np.zeros(len(active))])
        (row, column, mass), duals = network_simplex(cost, np.append(supply, max(spare, 0)), capacity[active])
        prices = np.zeros(len(columns))
        prices[active] = duals - duals.min()
        real = row < len(rows)
        bound = supply @ nearest(distances, rows, columns, 1, prices)[1][:, 0] - capacity @ prices
        arcs = (row[real], active[column[real]], mass[real])
        routing = Routing(arcs, float(mass @ cost[row, column]), float(bound), prices, np.zeros(len(rows)))
        yield routing
