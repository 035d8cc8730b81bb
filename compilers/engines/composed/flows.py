"""The rule for a flow: keep a few arcs, and extend the prices to each source as the least of price plus distance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ednm_dsl.compilers.algorithms.flows.arcs import Arcs
from ednm_dsl.compilers.algorithms.flows.neighbours import longest, nearest
from ednm_dsl.compilers.bound.plans import Plan
from ednm_dsl.compilers.bound.restriction import Block, FlowBlock
from ednm_dsl.compilers.bound.witnesses import FlowPrices
from ednm_dsl.compilers.checking.wasserstein import couple
from ednm_dsl.compilers.engines.composed.part import Extension, Part, Scope
from ednm_dsl.spaces.data.distances import Distances
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: Each source starts with this many arcs beyond those that its supply needs, and is offered as many each round.
_OFFERED = 4
#: Between these shares of its source lies the most that an idle arc keeps of an interior-point solver's dust.
_DUST, _MOST_DUST = 1e-10, 1e-5
#: Arcs this close to the best, as a share of the mean cost, may tie with it.
_TIE = 1e-5


class InUse(NamedTuple):
    """The arcs that carry some flow. Tails are positions among the scope's sources, and heads among its controls."""

    tail: Indices
    head: Indices
    mass: Floats


class FlowPart(Part):
    def __init__(self, scope: Scope, distances: Distances, cap: float, count: Indices) -> None:
        super().__init__(scope)
        self.distances = distances
        self.supply = scope.target[scope.sources]
        self.arcs = Arcs(distances, scope.sources, scope.units, count)
        fewest = 1 if self.arcs.neighbours is None else self.arcs.neighbours
        self.wanted = np.maximum(np.ceil(self.supply / cap - 1e-9).astype(int), fewest) + _OFFERED
        self._offer(*self.arcs.cheapest(np.arange(len(self.supply)), self.wanted))
        self.mean_cost = 1.0
        self.chosen: Indices = np.zeros(0, dtype=int)
        self.flow = self.support = self.prices = np.zeros(0)
        self.values = np.zeros(len(self.supply))
        #: The length of one unit of price.
        self.rate = scope.factor

    def restricted(self, chosen: Indices, places: Indices) -> Block:
        self.chosen = chosen
        arcs = self.arcs
        head = np.searchsorted(chosen, arcs.head)
        return FlowBlock(places, arcs.tail, head, self.scope.factor * arcs.cost, self.supply, arcs.most(self.supply))

    def extended(self, multiplier: Floats) -> Extension:
        """Only a start: `priced` gives the function, once the other summands have said what each control is worth."""
        self.values = multiplier[: len(self.supply)]
        prices = np.zeros(len(self.scope.units))
        prices[self.chosen] = multiplier[len(self.supply) :]
        return Extension(0.0, prices, 0.0)

    def least_prices(self, controls: Indices, radius: float) -> tuple[Floats, Indices]:
        """The price below which some source would turn to each of these controls, and that source."""
        rate = radius * self.scope.factor
        top = self.values.max()
        found, cost = nearest(
            self.distances.reversed(), self.scope.units[controls], self.scope.sources, 1, (top - self.values) / rate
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

    def witness(self, stand_in: Indices) -> FlowPrices:
        """The function that `priced` last gave. `stand_in` has one entry for each unit of the study."""
        rows = self.scope.rows
        prices = np.zeros(len(rows))
        prices[self.scope.units] = self.least_price + self.rate * self.prices
        is_whole_study = len(rows) == len(stand_in)
        return FlowPrices(prices, stand_in if is_whole_study else np.searchsorted(rows, stand_in[rows]))

    def widen(self, prune: bool) -> int:
        """Let in the arcs that beat or tie with a source's best. With `prune`, all offers replace the idle arcs."""
        tail, head, cost = self.cheapest
        arcs = self.arcs
        eager = cost <= arcs.filled_at(self.prices, np.inf)[1][tail] + _TIE * self.mean_cost
        eager &= np.isfinite(cost)
        keys, known = tail * len(arcs.columns) + head, arcs.tail * len(arcs.columns) + arcs.head
        # A source whose offers are all eager may have more.
        all_eager = np.bincount(tail[eager], minlength=len(self.wanted)) >= self.wanted
        filled = all_eager & (self.wanted < len(arcs.columns))
        self.wanted[filled] *= 2
        if prune:
            arcs.keep(np.isin(known, self.support) | np.isin(known, keys))
            self._offer(tail, head, cost)
        else:
            self._offer(tail[eager], head[eager], cost[eager])
        return int((~np.isin(keys[eager], known)).sum() + filled.sum())

    def reduced_costs(self, most: int) -> tuple[tuple[Indices, Indices, Floats], float]:
        """Some arcs with their reduced costs, among them the `most` cheapest; and the least cost of all the others."""
        everyone = np.arange(len(self.supply))
        wanted = self.wanted + _OFFERED
        while True:
            tail, head, cost = self.arcs.cheapest(everyone, wanted, self.prices)
            cost = self.rate * np.maximum(cost - self.least[tail], 0)
            # Each source's list ends at this cost, and its other arcs cost no less.
            ends = np.zeros(len(everyone))
            np.maximum.at(ends, tail, cost)
            ends[np.bincount(tail) == len(self.scope.units)] = np.inf
            enough = np.sort(cost)[min(len(self.support) + most, len(cost) - 1)]
            short = ends < enough
            if not short.any():
                admissible = np.isfinite(cost)
                return (tail[admissible], head[admissible], cost[admissible]), float(ends.min())
            wanted[short] *= 4

    def replace_arcs(self, tail: Array, head: Array) -> None:
        self.arcs.keep(np.zeros(len(self.arcs.tail), dtype=bool))
        self.arcs.add(tail, head)

    def plan(self) -> Plan:
        source, sink = self.scope.sources[self.in_use.tail], self.scope.units[self.in_use.head]
        return Plan(source, sink, self.in_use.mass, self.distances.paired(source, sink))

    def reach(self, controls: Array) -> None:
        """Give each of these controls the arc from the source that would turn to it first."""
        if len(controls):
            cost, sources = self.least_prices(controls, self.rate / self.scope.factor)
            self._offer(sources, controls, cost)

    def offer_to_controls(self) -> int:
        """Where all controls have weight, each also asks for its best source. Returns how many arcs were new."""
        before = len(self.arcs.tail)
        self.reach(np.arange(len(self.scope.units)))
        return len(self.arcs.tail) - before

    def remoteness(self) -> Array:
        """What the cheapest arc into each control costs; for one with none, more than any."""
        cost = self.scope.factor * nearest(self.distances.reversed(), self.scope.units, self.scope.sources, 1)[1][:, 0]
        cost = cost - cost.min(initial=0)
        return np.asarray(np.where(np.isfinite(cost), cost, 10 * cost[np.isfinite(cost)].max(initial=0) + 1))

    def route_to(self, x: Floats) -> int:
        """Add the arcs of the cheapest flow onto these weights, if there is one. Returns how many were new."""
        before = len(self.arcs.tail)
        signed = np.zeros(len(self.distances))
        signed[self.scope.sources] = self.supply
        signed[self.scope.units] = -x * (self.supply.sum() / (x.sum() or 1))
        if plan := couple(self.distances, signed).plan:
            self.arcs.add_units((plan.source, plan.sink))
        return len(self.arcs.tail) - before

    def cleaned(self, flow: Floats, multiplier: Floats | None) -> Floats:
        """The load of each control, once the flow has lost its dust and meets the supplies exactly."""
        arcs, n1 = self.arcs, len(self.supply)
        share = flow / self.supply[arcs.tail]
        self.mean_cost = float(abs(arcs.cost).mean()) or 1.0
        floor = np.full(len(flow), _DUST)
        if multiplier is not None and arcs.neighbours is None:
            # An interior point keeps flow times reduced cost level, so whichever is the smaller is meant to be 0.
            gains = multiplier[arcs.tail] - multiplier[n1 + np.searchsorted(self.chosen, arcs.head)]
            rate = (flow @ gains) / (flow @ arcs.cost or 1)
            if rate > 0:
                floor = np.clip((arcs.cost - gains / rate) / self.mean_cost, _DUST, _MOST_DUST)
        flow = np.where(share > floor, flow, 0.0)
        sent = np.bincount(arcs.tail, flow, n1)
        self.flow = flow * (self.supply / np.where(sent > 0, sent, 1))[arcs.tail]
        used = flow > 0
        self.support = (arcs.tail * len(arcs.columns) + arcs.head)[used]
        self.in_use = InUse(arcs.tail[used], arcs.head[used], self.flow[used])
        return np.bincount(arcs.head, self.flow, len(self.scope.units))

    def error(self, x: Array, detail: Array) -> float:
        return self.scope.factor * float(self.flow @ self.arcs.cost)

    def ceiling(self) -> float:
        return self.scope.factor * longest(self.distances, self.scope.sources, self.scope.units)

    def _offer(self, tail: Array, head: Array, cost: Array) -> None:
        self.arcs.add(tail[np.isfinite(cost)], head[np.isfinite(cost)])
