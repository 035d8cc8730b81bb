"""A way out of a restriction that has no valid weights: find some by an LP on the weights alone, and route to them.

With many covariates everyone's nearest controls are the same few, so offering more near arcs gains little. The LP
relaxes the model, so if even it must break a constraint, no weights are allowed.
"""

from __future__ import annotations

import numpy as np

from ednm_dsl.compilers.checking.certify import FEASIBILITY
from ednm_dsl.compilers.engines.composed.selection import Selection
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import InfeasibleError
from ednm_dsl.spaces.support.kinds import Floats

#: With more entries than this in the sides, for each source, more rounds of the loop cost less than the LP.
_MOST_ENTRIES = 500
#: The price of breaking a constraint by one unit, where the dearest control costs 1.
_ELASTIC = 1e4


def has_routed_to_valid_weights(selection: Selection) -> bool:
    sources = sum(len(flow.supply) for flow in selection.flows)
    if selection.sides.matrix.nnz > _MOST_ENTRIES * sources:
        return False
    cost = _remoteness(selection)
    x, excess = _cheapest(selection, cost, _ELASTIC)
    if excess > FEASIBILITY and _cheapest(selection, 0 * cost, 1.0)[1] > 10 * FEASIBILITY:
        raise InfeasibleError(selection.instance.why_infeasible())
    return x is not None and selection.has_routed_to(x)


def valid_weights_like(selection: Selection, wished: Array) -> Array | None:
    """Weights that meet the sides, if there are any, as far as possible on the controls with `wished` weights."""
    is_wished = np.bincount(selection.group, wished[selection.members]) > 0
    x, excess = _cheapest(selection, (_remoteness(selection) + ~is_wished) / 2, _ELASTIC)
    return None if x is None or excess > FEASIBILITY else selection.spread(x)


def _remoteness(selection: Selection) -> Array:
    """How far each control is from the target, from 0 to 1."""
    cost = np.zeros(len(selection))
    for flow in selection.flows:
        cost[flow.scope.controls] += flow.remoteness()
    return np.asarray(cost / (cost.max() or 1))


def _cheapest(selection: Selection, cost: Floats, elastic: float) -> tuple[Floats | None, float]:
    """The weights, and their largest excess over a side. None and 0 if the solver fails."""
    from scipy import sparse
    from scipy.optimize import linprog

    sides = selection.sides
    mass = float(len(selection))  # Weights near 1 suit the solver's absolute tolerances.
    rows = sparse.vstack([sides.matrix.T, -sides.matrix.T], format="csr")
    limits = np.append(sides.high, -sides.low)
    rows, limits = rows[np.isfinite(limits)], limits[np.isfinite(limits)]
    most = np.append(mass * selection.instance.allowed.cap * selection.count, np.inf)
    found = linprog(
        np.append(cost, elastic),
        sparse.hstack([rows, -np.ones((len(limits), 1))]),
        mass * limits,
        bounds=np.column_stack([np.zeros(len(most)), most]),
    )
    return (found.x[:-1] / mass, found.x[-1] / mass) if found.success else (None, 0.0)
