"""A proof for whole controls from the relaxation's reduced costs (Crowder, Johnson and Padberg 1983).

The loop's bound is a Lagrangian: any weights' objective is that bound, plus the mass on each arc and control times
its reduced cost, plus terms that are never negative. A control in use takes at least 1/size, and so does an arc of a
whole flow. So whatever costs more than size times the gap is in no better match, and branch and bound needs only the
rest. If it gets only the cheapest of those, the bound is capped at the least that the others could give.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ednm_dsl.compilers.bound.candidates import Effort
from ednm_dsl.compilers.engines.composed.features import FeaturePart
from ednm_dsl.compilers.engines.composed.flows import FlowPart
from ednm_dsl.compilers.engines.composed.loop import Loop
from ednm_dsl.compilers.engines.integer.slots import has_whole_supplies
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import SolverError

#: The most arcs, or controls, that branch and bound gets beyond the relaxation's own: if the program is linear,
#: and if it has cones. A time limit multiplies both.
_MOST_LINEAR, _MOST_CURVED, _TIMED = 1500, 25, 10
#: A first, smaller program usually narrows the gap enough for the second.
_FIRST_SHARE = 0.15
#: Nodes times the program's size, without a time limit.
_NODE_WORK = 3e6


def by_reduced_costs(loop: Loop, size: int, objective: float, effort: Effort) -> Iterator[tuple[Array | None, float]]:
    """Counts for each class, if any were found, and a bound. `objective` is the best known. The loop is used up."""
    from ednm_dsl.compilers.programs.restricted import in_whole_controls
    from ednm_dsl.compilers.programs.solvers.adapter import Limits

    selection, prices, lam = loop.selection, loop.prices, loop.instance.lam
    is_linear = not lam and all(
        isinstance(p, FlowPart) or (isinstance(p, FeaturePart) and p.q in (1, np.inf)) for p in selection.parts
    )
    most = (_MOST_LINEAR if is_linear else _MOST_CURVED) * effort.work * (_TIMED if effort.is_timed else 1)
    is_whole, own = has_whole_supplies(loop, size), np.maximum(-prices.worth, 0)
    in_use = (
        sum(len(flow.support) for flow in selection.flows)
        if is_whole and selection.flows
        else np.count_nonzero(selection.x)
    )
    if not prices.radius or (in_use > most and not effort.is_timed):
        return
    listed = [flow.reduced_costs(int(most) // len(selection.flows) + 1) for flow in selection.flows]
    # Arcs beyond a list cost at least its horizon.
    horizon = min((horizon for _, horizon in listed), default=math.inf)
    if is_whole and listed:
        costs = np.concatenate([arcs[2] for arcs, _ in listed])
    else:
        for flow, ((_, head, cost), _) in zip(selection.flows, listed, strict=True):
            least = np.full(len(flow.scope.controls), horizon)
            np.minimum.at(least, head, cost)
            own[flow.scope.controls] += least
        costs = own
    costs = np.append(np.sort(costs), math.inf)

    for extra in (_FIRST_SHARE * most, most):
        needed = size * (prices.scaled(objective) - prices.lagrangian) if objective < math.inf else math.inf
        limit = min(needed, horizon, costs[min(in_use + int(extra), len(costs) - 1)])
        kept = own < limit
        for flow, ((tail, head, cost), _) in zip(selection.flows, listed, strict=True):
            if not is_whole:
                tail, head = (
                    ends.ravel()
                    for ends in np.meshgrid(np.arange(len(flow.supply)), np.flatnonzero(kept[flow.scope.controls]))
                )
                if len(tail) > _MOST_LINEAR * _TIMED:
                    return
            flow.replace_arcs(
                *(ends[kept[flow.scope.controls[head]] & (not is_whole or cost < limit)] for ends in (tail, head))
            )
            kept[flow.scope.controls] &= np.isin(np.arange(len(flow.scope.controls)), flow.arcs.head)
        for flow in selection.flows:
            flow.arcs.keep(kept[flow.scope.controls[flow.arcs.head]])
        selection.active = np.flatnonzero(kept)
        if not (kept.any() and effort.clock.remaining):
            return
        nodes = (
            None
            if effort.is_timed
            else math.ceil(effort.work * _NODE_WORK / (in_use + extra) / (1 if is_linear else 30))
        )
        turn = effort.share(1 if extra == most or limit == needed else _FIRST_SHARE)
        limits = Limits(
            max(turn.clock.remaining, 1e-3), nodes, effort.tolerance / 4, 0.0, effort.seed, clock=turn.clock
        )
        with suppress(SolverError):
            found, value, bound = in_whole_controls(selection.restriction(lam, loop.size), size, limits)
            counts = None if found is None else np.bincount(selection.active, found, len(selection))
            objective = objective if selection.kernels else min(objective, value)
            yield counts, min(bound, prices.unscaled(prices.lagrangian + limit / size))
        if limit == needed:
            return
