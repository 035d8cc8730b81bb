"""The rule for a flow whose costs are not symmetric. It is that of `flows`, with two changes.

Such costs tie very often, so that a few arcs leave the prices far from any function in the ball. Here the sources may
also pass mass to each other, which by the triangle inequality never helps, but keeps their values consistent (Ben Amor,
Desrosiers and Valério de Carvalho 2006). And each control asks for its best source, where otherwise all the sources
would ask for the same few controls.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ednm_dsl.compilers.algorithms.flows.arcs import Arcs
from ednm_dsl.compilers.algorithms.flows.neighbours import nearest
from ednm_dsl.compilers.bound.restriction import Block, FlowBlock, Relays
from ednm_dsl.compilers.engines.composed.flows import FlowPart
from ednm_dsl.compilers.engines.composed.part import Scope
from ednm_dsl.spaces.data.distances import Distances
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: Up to this many sources start with arcs among them, and each with up to so many.
_MOST_LINKED, _FIRST_RELAYS = 300, 12
#: Each round offers so many arcs to each source, and to each control.
_RELAYS, _INTO = 4, 2
#: An arc must beat the best by this share of the mean cost; and one is idle below this share of a mean flow.
_BEATS, _IDLE = 1e-9, 1e-5


class OneWayPart(FlowPart):
    def __init__(self, scope: Scope, distances: Distances, cap: float, count: Indices) -> None:
        super().__init__(scope, distances, cap, count)
        sources = scope.sources
        self.relays = Arcs(distances, sources, sources)
        linked = np.unique(np.linspace(0, len(sources) - 1, _MOST_LINKED).astype(int))
        tail, head = _without_detours(distances.between(sources[linked], sources[linked]))
        self.relays.add(linked[tail], linked[head])
        self.cost = 0.0

    def restricted(self, chosen: Indices, places: Indices) -> Block:
        block = super().restricted(chosen, places)
        assert isinstance(block, FlowBlock)
        return replace(block, relays=Relays(self.relays.tail, self.relays.head, self.scope.factor * self.relays.cost))

    def cleaned(self, flow: Floats, multiplier: Floats | None) -> Floats:
        self.flow, relayed = np.split(flow, [len(self.arcs.tail)])
        self.cost = float(self.flow @ self.arcs.cost + relayed @ self.relays.cost)
        self.mean_cost = float(abs(self.arcs.cost).mean()) or 1.0
        is_used = self.flow > _IDLE * self.flow.mean()
        self.support = (self.arcs.tail * len(self.arcs.columns) + self.arcs.head)[is_used]
        return np.bincount(self.arcs.head, self.flow, len(self.scope.units))

    def error(self, x: Array, detail: Array) -> float:
        return self.scope.factor * self.cost

    def widen(self, prune: bool) -> int:
        """Let in the arcs whose limits the last prices break. With `prune`, the idle arcs go."""
        arcs, sources = self.arcs, self.scope.sources
        if prune:
            arcs.keep(np.isin(arcs.tail * len(arcs.columns) + arcs.head, self.support))
        # Values and prices in units of cost, from the least price.
        values = (self.values - self.least_price) / self.rate
        margin = _BEATS * self.mean_cost

        tail, head, cost = self.cheapest
        is_broken = cost < values[tail] - margin
        new = arcs.add(tail[is_broken], head[is_broken])

        heads, cost = nearest(self.distances, sources, sources, _RELAYS, values)
        tail, slot = np.nonzero(cost < values[:, None] - margin)
        new += self.relays.add(tail, heads[tail, slot])

        controls = np.unique(arcs.head)
        tails, cost = nearest(self.distances.reversed(), self.scope.units[controls], sources, _INTO, -values)
        head, slot = np.nonzero(cost + self.prices[controls, None] < -margin)
        return new + arcs.add(tails[head, slot], controls[head])


def _without_detours(cost: Floats) -> tuple[Indices, Indices]:
    """Each unit's shortest arcs that no detour replaces. Of units that cost nothing both ways, one stands for all."""
    rounding = 1e-12 * abs(cost[np.isfinite(cost)]).max()
    first = np.argmax(cost + cost.T <= rounding, axis=1)
    everyone = np.arange(len(cost))
    distinct = np.flatnonzero(first == everyone)
    among = cost[np.ix_(distinct, distinct)]
    np.fill_diagonal(among, np.inf)
    detour = np.array([(row[:, None] + among).min(axis=0) for row in among])
    among[detour <= among + rounding] = np.inf
    is_short = np.argsort(np.argsort(among, axis=1, kind="stable"), axis=1) < _FIRST_RELAYS
    tail, head = np.nonzero(is_short & np.isfinite(among))
    copies = np.flatnonzero(first != everyone)
    return np.r_[distinct[tail], copies, first[copies]], np.r_[distinct[head], first[copies], copies]
