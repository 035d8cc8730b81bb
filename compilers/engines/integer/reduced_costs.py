"""A proof for whole controls from the relaxation's reduced costs (Crowder, Johnson and Padberg 1983).

The loop's bound is a Lagrangian: any weights' objective is that bound, plus the mass on each arc and control times
its reduced cost, plus terms that are never negative. A control in use takes at least 1/size, and so does an arc of a
whole flow. So whatever costs more than size times the gap is in no better match, and branch and bound needs only the
rest. If it gets only the cheapest of those, the bound is capped at the least that the others could give.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ednm_dsl.compilers.bound.candidates import Effort
from ednm_dsl.compilers.engines.composed.features import FeaturePart
from ednm_dsl.compilers.engines.composed.flows import FlowPart
from ednm_dsl.compilers.engines.composed.loop import Loop
from ednm_dsl.compilers.engines.composed.one_way import OneWayPart
from ednm_dsl.compilers.engines.composed.part import Part
from ednm_dsl.compilers.engines.integer.slots import has_whole_supplies
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.kinds import Floats, Indices
from ednm_dsl.spaces.support.logs import optional

if TYPE_CHECKING:
    from ednm_dsl.compilers.programs.solvers.adapter import Limits

#: The most arcs, or controls, that branch and bound gets beyond the relaxation's own: if the program is linear,
#: and if it has cones. A time limit multiplies both.
_MOST_LINEAR, _MOST_CURVED, _TIMED = 1500, 25, 10
#: A first, smaller program usually narrows the gap enough for the second.
_FIRST_SHARE = 0.15
#: Nodes times the program's size, without a time limit. A node with cones counts for this many.
_NODE_WORK, _CONIC_NODE = 3e6, 30


class _Listed(NamedTuple):
    """A flow's cheapest arcs, with their reduced costs."""

    flow: FlowPart
    tail: Indices
    head: Indices
    cost: Floats


class _ReducedCosts:
    """What each control and each of the `most` cheapest arcs would add to the relaxation's bound."""

    def __init__(self, loop: Loop, is_whole: bool, most: int) -> None:
        self.selection, self.is_whole = loop.selection, is_whole
        flows = loop.selection.flows
        found = [flow.reduced_costs(most // len(flows) + 1) for flow in flows]
        self.listed = [_Listed(flow, *arcs) for flow, (arcs, _) in zip(flows, found, strict=True)]
        #: Arcs beyond the lists cost at least this.
        self.horizon = min((horizon for _, horizon in found), default=math.inf)
        self.of_controls = np.maximum(-loop.prices.worth, 0)
        if is_whole and flows:
            costs = np.concatenate([arcs.cost for arcs in self.listed])
        else:  # A control in use then pays at least for its cheapest arc in each flow.
            for arcs in self.listed:
                least = np.full(len(arcs.flow.scope.controls), self.horizon)
                np.minimum.at(least, arcs.head, arcs.cost)
                self.of_controls[arcs.flow.scope.controls] += least
            costs = self.of_controls
        self.ascending = np.append(np.sort(costs), math.inf)

    def of_rank(self, rank: int) -> float:
        return float(min(self.horizon, self.ascending[min(rank, len(self.ascending) - 1)]))

    def has_kept_below(self, limit: float) -> bool:
        """Leave in the restriction only what costs less. False if that is nothing, or too much."""
        kept = self.of_controls < limit
        for flow, tail, head, cost in self.listed:
            controls = flow.scope.controls
            if self.is_whole:
                is_cheap = kept[controls[head]] & (cost < limit)
                flow.replace_arcs(tail[is_cheap], head[is_cheap])
            else:
                tails, heads = np.meshgrid(np.arange(len(flow.supply)), np.flatnonzero(kept[controls]))
                if tails.size > _MOST_LINEAR * _TIMED:
                    return False
                flow.replace_arcs(tails.ravel(), heads.ravel())
            kept[controls] &= np.isin(np.arange(len(controls)), flow.arcs.head)
        for flow in self.selection.flows:
            flow.arcs.keep(kept[flow.scope.controls[flow.arcs.head]])
        self.selection.active = np.flatnonzero(kept)
        return bool(kept.any())


def by_reduced_costs(loop: Loop, size: int, objective: float, effort: Effort) -> Iterator[tuple[Array | None, float]]:
    """Counts for each class, if any were found, and a bound. `objective` is the best known. The loop is used up."""
    from ednm_dsl.compilers.programs.restricted import in_whole_controls

    selection, prices = loop.selection, loop.prices
    is_linear, is_whole = _is_linear(loop), has_whole_supplies(loop, size)
    most = (_MOST_LINEAR if is_linear else _MOST_CURVED) * effort.work * (_TIMED if effort.is_timed else 1)
    in_use = _in_use(loop, is_whole)
    if any(isinstance(flow, OneWayPart) for flow in selection.flows):
        return  # Its relays have no reduced costs.
    if not prices.radius or (in_use > most and not effort.is_timed):
        return
    costs = _ReducedCosts(loop, is_whole, int(most))
    for extra in (_FIRST_SHARE * most, most):
        needed = size * (prices.scaled(objective) - prices.lagrangian) if objective < math.inf else math.inf
        limit = min(needed, costs.of_rank(in_use + int(extra)))
        if not (costs.has_kept_below(limit) and effort.clock.remaining):
            return
        is_last = extra == most or limit == needed
        limits = _limits(effort.share(1 if is_last else _FIRST_SHARE), in_use + extra, is_linear)
        with optional("Branch and bound on what the reduced costs leave"):
            found, value, bound = in_whole_controls(selection.restriction(loop.instance.lam, loop.size), size, limits)
            counts = None if found is None else np.bincount(selection.active, found, len(selection))
            if not selection.is_partial:
                objective = min(objective, value)
            yield counts, min(bound, prices.unscaled(prices.lagrangian + limit / size))
        if is_last:
            return


def _is_linear(loop: Loop) -> bool:
    def is_linear(part: Part) -> bool:
        return isinstance(part, FlowPart) or (isinstance(part, FeaturePart) and part.q in (1, np.inf))

    return not loop.instance.lam and all(map(is_linear, loop.selection.parts))


def _in_use(loop: Loop, is_whole: bool) -> int:
    """How many arcs the relaxation uses, or if they are not what is branched on, how many controls."""
    flows = loop.selection.flows
    return sum(len(flow.support) for flow in flows) if is_whole and flows else int(np.count_nonzero(loop.selection.x))


def _limits(effort: Effort, variables: float, is_linear: bool) -> Limits:
    from ednm_dsl.compilers.programs.solvers.adapter import Limits

    nodes = math.ceil(effort.work * _NODE_WORK / variables / (1 if is_linear else _CONIC_NODE))
    seconds, gap = max(effort.clock.remaining, 1e-3), effort.tolerance / 4
    return Limits(seconds, None if effort.is_timed else nodes, gap, 0.0, effort.seed, clock=effort.clock)
