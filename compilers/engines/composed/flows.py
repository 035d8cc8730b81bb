"""The rule for a flow: keep a few arcs, and extend the prices to each source as the least of price plus distance."""

from __future__ import annotations

import numpy as np

from ednm_dsl.compilers.algorithms.flows.arcs import Arcs
from ednm_dsl.compilers.algorithms.flows.neighbours import longest, nearest
from ednm_dsl.compilers.bound.plans import Plan
from ednm_dsl.compilers.bound.restriction import Block, FlowBlock
from ednm_dsl.compilers.bound.witnesses import (
    FlowPrices,
)
from ednm_dsl.compilers.checking.wasserstein import couple
from ednm_dsl.compilers.engines.composed.part import Extension, Part, Scope
from ednm_dsl.spaces.data.distances import Distances
from ednm_dsl.spaces.support.arrays import Array

#: Each source starts with this many arcs beyond those that its supply needs, and is offered as many each round.
_OFFERED = 4
#: Between these shares of its source lies the most that an idle arc keeps of an interior-point solver's dust.
_DUST, _MOST_DUST = 1e-10, 1e-5
#: Arcs this close to the best, as a share of the mean cost, may tie with it.
_TIE = 1e-5


class FlowPart(Part):
    def __init__(self, scope: Scope, distances: Distances, cap: float, count: Array) -> None:
        super().__init__(scope)
        self.distances, self.supply = distances, scope.target[scope.sources]
        self.arcs = Arcs(distances, scope.sources, scope.units, count)
        fewest = 1 if self.arcs.neighbours is None else self.arcs.neighbours
        self.wanted = np.maximum(np.ceil(self.supply / cap - 1e-9).astype(int), fewest) + _OFFERED
        self._offer(*self.arcs.cheapest(np.arange(len(self.supply)), self.wanted))
        self.mean_cost = 1.0
        self.chosen: Array = np.zeros(0, dtype=int)
        self.flow = self.support = self.prices = np.zeros(0)
        self.values = np.zeros(len(self.supply))
        #: The length of one unit of price.
        self.rate = scope.factor

    def restricted(self, chosen: Array, places: Array) -> Block:
        self.chosen, arcs = chosen, self.arcs
        head = np.searchsorted(chosen, arcs.head)
        return FlowBlock(places, arcs.tail, head, self.scope.factor * arcs.cost, self.supply, arcs.most(self.supply))

    def extended(self, multiplier: Array) -> Extension:
        """Only a start: `priced` gives the function, once the other summands have said what each control is worth."""
        self.values, prices = multiplier[: len(self.supply)], np.zeros(len(self.scope.units))
        prices[self.chosen] = multiplier[len(self.supply) :]
        return Extension(0.0, prices, 0.0)

    def least_prices(self, controls: Array, radius: float) -> tuple[Array, Array]:
        """The price below which some source would turn to each of these controls, and that source."""
        rate, top = radius * self.scope.factor, self.values.max()
        found, cost = nearest(
            self.distances, self.scope.units[controls], self.scope.sources, 1, (top - self.values) / rate
        )
        return top - rate * cost[:, 0], found[:, 0]

    def priced(self, prices: Array, radius: float) -> float:
        """The target's mean of the least of price plus distance. The cheapest arcs wait for `widen`."""
        self.rate = radius * self.scope.factor
        self.least_price = float(prices.min())
        self.prices = (prices - self.least_price) / self.rate
        self.cheapest = self.arcs.cheapest(np.arange(len(self.supply)), self.wanted, self.prices)
        mean, self.least = self.arcs.filled(*self.cheapest, np.inf)
        return float(self.supply @ (self.rate * mean + self.least_price))

    def witness(self, stand_in: Array) -> FlowPrices:
        """The function that `priced` last gave. `stand_in` has one entry for each unit of the study."""
        rows, prices = self.scope.rows, np.zeros(len(self.scope.rows))
        prices[self.scope.units] = self.least_price + self.rate * self.prices
        is_whole_study = len(rows) == len(stand_in)
        return FlowPrices(prices, stand_in if is_whole_study else np.searchsorted(rows, stand_in[rows]))

    def widen(self, prune: bool) -> int:
        """Let in the arcs that beat or tie with a source's best. With `prune`, all offers replace the idle arcs."""
        (tail, head, cost), arcs = self.cheapest, self.arcs
        eager = cost <= arcs.filled_at(self.prices, np.inf)[1][tail] + _TIE * self.mean_cost
        eager &= np.isfinite(cost)
        keys, known = tail * len(arcs.columns) + head, arcs.tail * len(arcs.columns) + arcs.head
        # A source whose offers are all eager may have more.
        filled = (np.bincount(tail[eager], minlength=len(self.wanted)) >= self.wanted) & (
            self.wanted < len(arcs.columns)
        )
        self.wanted[filled] *= 2
        if prune:
            arcs.keep(np.isin(known, self.support) | np.isin(known, keys))
        self._offer(*(side[eager | prune] for side in (tail, head, cost)))
        return int((~np.isin(keys[eager], known)).sum() + filled.sum())

    def reduced_costs(self, most: int) -> tuple[tuple[Array, Array, Array], float]:
        """Some arcs with their reduced costs, among them the `most` cheapest; and the least cost of all the others."""
        everyone, wanted = np.arange(len(self.supply)), self.wanted + _OFFERED
        while True:
            tail, head, cost = self.arcs.cheapest(everyone, wanted, self.prices)
            cost, ends = self.rate * np.maximum(cost - self.least[tail], 0), np.zeros(len(everyone))
            np.maximum.at(ends, tail, cost)
            ends[np.bincount(tail) == len(self.scope.units)] = np.inf
            enough = np.sort(cost)[min(len(self.support) + most, len(cost) - 1)]
            if not (short := ends < enough).any():
                return (tail[np.isfinite(cost)], head[np.isfinite(cost)], cost[np.isfinite(cost)]), float(ends.min())
            wanted[short] *= 4

    def replace_arcs(self, tail: Array, head: Array) -> None:
        self.arcs.keep(np.zeros(len(self.arcs.tail), dtype=bool))
        self.arcs.add(tail, head)

    def plan(self) -> Plan:
        source, sink = self.scope.sources[self.in_use[0]], self.scope.units[self.in_use[1]]
        return Plan(source, sink, self.in_use[2], self.distances.paired(source, sink))

    def reach(self, controls: Array) -> None:
        """Give each of these controls the arc from the source that would turn to it first."""
        if len(controls):
            cost, sources = self.least_prices(controls, self.rate / self.scope.factor)
            self._offer(sources, controls, cost)

    def remoteness(self) -> Array:
        """What the cheapest arc into each control costs; for one with none, more than any."""
        cost = self.scope.factor * nearest(self.distances, self.scope.units, self.scope.sources, 1)[1][:, 0]
        return np.where(np.isfinite(cost), cost, 10 * cost[np.isfinite(cost)].max(initial=0) + 1)

    def route_to(self, x: Array) -> int:
        """Add the arcs of the cheapest flow onto these weights, if there is one. Returns how many were new."""
        v, before = np.zeros(len(self.distances)), len(self.arcs.tail)
        v[self.scope.sources], v[self.scope.units] = self.supply, -x * (self.supply.sum() / (x.sum() or 1))
        if plan := couple(self.distances, v).plan:
            self.arcs.add_units((plan.source, plan.sink))
        return len(self.arcs.tail) - before

    def cleaned(self, flow: Array, multiplier: Array | None) -> Array:
        """The load of each control, once the flow has lost its dust and meets the supplies exactly."""
        arcs, n1 = self.arcs, len(self.supply)
        share, self.mean_cost = flow / self.supply[arcs.tail], float(arcs.cost.mean()) or 1.0
        floor = np.full(len(flow), _DUST)
        if multiplier is not None and arcs.neighbours is None:
            # An interior point keeps flow times reduced cost level, so whichever is the smaller is meant to be 0.
            gains = multiplier[arcs.tail] - multiplier[n1 + np.searchsorted(self.chosen, arcs.head)]
            rate = (flow @ gains) / (flow @ arcs.cost or 1)
            floor = np.clip((arcs.cost - gains / rate) / self.mean_cost, _DUST, _MOST_DUST) if rate > 0 else floor
        flow = np.where(share > floor, flow, 0.0)
        sent = np.bincount(arcs.tail, flow, n1)
        self.flow = flow * (self.supply / np.where(sent > 0, sent, 1))[arcs.tail]
        self.support = (arcs.tail * len(arcs.columns) + arcs.head)[flow > 0]
        self.in_use = arcs.tail[flow > 0], arcs.head[flow > 0], self.flow[flow > 0]
        return np.bincount(arcs.head, self.flow, len(self.scope.units))

    def error(self, x: Array, detail: Array) -> float:
        return self.scope.factor * float(self.flow @ self.arcs.cost)

    def ceiling(self) -> float:
        return self.scope.factor * longest(self.distances, self.scope.sources, self.scope.units)

    def _offer(self, tail: Array, head: Array, cost: Array) -> None:
        self.arcs.add(tail[np.isfinite(cost)], head[np.isfinite(cost)])
