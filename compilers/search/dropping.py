"""Treated units that no admissible control can serve, and the fewest that must be left out."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ednm_dsl.compilers.algorithms.neighbours import nearest
from ednm_dsl.compilers.bound.view import View, stratum_error
from ednm_dsl.compilers.engines.flows.bounded import Matching
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.weight_shape import ROUNDING, WeightShape
from ednm_dsl.spaces.data.distances import Distances, PointDistances
from ednm_dsl.spaces.data.partition import Partition
from ednm_dsl.spaces.support.arrays import Array, members, ranks
from ednm_dsl.spaces.support.resources import map_blocks, require_memory

_FIRST_PAIRS = 20
_REUSE = "let each unit take more weight"


@dataclass(frozen=True, eq=False)
class Shortfall:
    units: Array
    reason: str
    remedy: str


def shortfalls(
    error: Any, view: View, target: Array, shape: WeightShape, X: Array, dropping: bool
) -> Iterator[Shortfall]:
    """Treated units to leave out, group by group, until the rest can all be matched.

    Sizes follow `n1` as it falls, so a control's capacity is worked out afresh after each pass.
    """
    kept, n0, is_even = target > 0, int(view.in_pool.sum()), np.ptp(target[target > 0]) == 0
    # How many treated units one control can serve. The first pass finds those with no control at all.
    capacity = math.inf
    while True:
        left, found = kept.copy(), []
        supply = np.ones(len(view)) if is_even else target / target[kept].mean()
        for shortfall in _Search(left, supply, capacity, X).find(error, view, np.arange(len(view)), dropping):
            left[shortfall.units] = False
            found.append(shortfall)
        # One restriction at a time is fast and names its cause, but may leave a conflict, or drop more than it must.
        together = _in_conflict(error, view, kept if capacity < math.inf else left, supply, capacity)
        if together and capacity == math.inf:
            found.append(together)
        elif together and (
            len(together.units) < (kept & ~left).sum() or _in_conflict(error, view, left, supply, capacity)
        ):
            found = [together]
        for shortfall in found:
            kept[shortfall.units] = False
            yield shortfall
        n1 = int(kept.sum())
        if not n1 or not 0 < (cap := shape.cap_at(n0, n1)) < 1:
            return
        if cap * n1 >= capacity * (1 - ROUNDING) and (is_even or not found):
            return
        capacity = cap * n1


@dataclass(frozen=True, eq=False)
class _Search:
    kept: Array
    #: Each unit's mass, as a multiple of the mean.
    supply: Array
    capacity: float
    X: Array

    def find(self, term: Any, view: View, rows: Array, closed: bool, where: str = "") -> Iterator[Shortfall]:
        """`closed`: whether these rows' treated can be served by these rows' controls alone."""
        if not self.kept[rows].any():
            return
        if not view.in_pool.any():
            yield Shortfall(rows[self.kept[rows]], f"no {view.nouns.one} is{where}", "use coarser strata")
            return
        parts = list(ex.outer_terms(term))
        for part in parts:
            if isinstance(part, ex.OverStrata):
                strata, body = view.values[part.args[0]], stratum_error(part)
                for inner, stratum in view.strata(part):
                    name = f"{where} and" if where else " in the stratum"
                    yield from self.find(body, stratum, rows[inner], True, f"{name} {strata.name_at(inner[0])}")
            elif isinstance(part, ex.Transport) and view.values[part.args[0]].caliper < math.inf:
                yield from self._within_caliper(view.values[part.args[0]], view, rows, where)
            elif isinstance(part, ex.Norm) and isinstance(cells := view.values[ex.norm_parts(part)[0]], Partition):
                served = np.bincount(cells.codes, view.in_pool) > 0
                if (alone := rows[self.kept[rows] & ~served[cells.codes]]).size:
                    yield Shortfall(
                        alone, f"no {view.nouns.one} shares their cell{where}", "use fewer bins or covariates"
                    )
        if closed and self.capacity < math.inf:
            flows = [view.values[p.args[0]] for p in parts if isinstance(p, ex.Flow | ex.Transport)]
            yield from self._beyond_room(flows[0] if flows else None, view, rows, where)

    def _beyond_room(self, distances: Distances | None, view: View, rows: Array, where: str) -> Iterator[Shortfall]:
        sources, pool = np.flatnonzero(self.kept[rows]), np.flatnonzero(view.in_pool)
        room = math.floor(self.capacity * len(pool) + ROUNDING)
        supply, nouns = self.supply[rows[sources]], view.nouns
        if where and (supply != 1).any():  # The fewest go if the heaviest do.
            order = np.argsort(supply, kind="stable")
            if (out := sources[order][np.cumsum(supply[order]) > self.capacity * len(pool) + ROUNDING]).size:
                yield Shortfall(rows[out], f"the {len(pool)} {nouns.pool}{where} cannot take their weight", _REUSE)
            return
        if room >= len(sources):
            return
        if distances is None:
            X = self.X[rows]
            distances = PointDistances(X / np.where(X.std(axis=0) > 0, X.std(axis=0), 1), 2)
        # Those whom the cheapest flow serves least go first. With whole capacities that choice is exact.
        out = sources[
            np.argsort(_unsent(distances, sources, np.ones(len(sources)), pool, self.capacity), kind="stable")[room:]
        ]
        reason = f"the {len(pool)} {nouns.pool}{where} can serve only {room} of the {len(sources)} {nouns.target}"
        yield Shortfall(rows[out], reason, _REUSE)

    def _within_caliper(self, distances: Distances, view: View, rows: Array, where: str) -> Iterator[Shortfall]:
        sources, pool = np.flatnonzero(self.kept[rows]), np.flatnonzero(view.in_pool)
        if not len(sources):
            return
        if self.capacity == math.inf:
            out = sources[np.isinf(nearest(distances, sources, pool, 1)[1][:, 0])]
            reason = f"no {view.nouns.one} lies within the caliper{where}"
        else:
            supply = self.supply[rows[sources]]
            out = sources[_unsent(distances, sources, supply, pool, self.capacity) > 0]
            if len(out) and not (_is_whole(self.capacity) and (supply == 1).all()):
                out = _left_over_in_bundles(distances, sources, supply, pool, self.capacity)
            reason = (
                f"too few {view.nouns.pool} lie within the caliper{where} for all the {view.nouns.target} who need them"
            )
        if len(out):
            yield Shortfall(rows[out], reason, "widen the caliper" + f", or {_REUSE}" * (self.capacity < math.inf))


def _is_whole(capacity: float) -> bool:
    return capacity > 0.5 and abs(capacity - round(capacity)) < ROUNDING


def _unsent(distances: Distances, sources: Array, supply: Array, pool: Array, capacity: float) -> Array:
    """The share of each source that the cheapest of the largest flows leaves behind."""
    matching = Matching(distances, sources, supply, pool, capacity, seed=0)
    *_, routing = matching.routings()
    senders = matching.senders
    shares = np.clip((routing.unsent / matching.scale)[senders.group] - ranks(senders.group), 0, 1)
    return np.asarray(shares[np.argsort(senders.units)])


def _admissible(
    distances: Distances, sources: Array, pool: Array, most: int | None = None
) -> tuple[Array, Array, Array]:
    """Row, column and distance of each source's admissible pairs, or of its `most` nearest."""
    if most is not None:
        found, cost = nearest(distances, sources, pool, most)
        return np.nonzero(np.isfinite(cost))[0], found[np.isfinite(cost)], cost[np.isfinite(cost)]

    def listed(part: slice) -> tuple[Array, Array, Array]:
        block = distances.between(sources[part], pool)
        i, j = np.nonzero(np.isfinite(block))
        return i + part.start, j, block[i, j]

    n1, probe = len(sources), listed(slice(0, 64))[0]
    require_memory(1e3 * len(probe) * n1 / min(n1, 64), "Choosing whom to drop", "Narrow the caliper.")
    row, column, cost = map(np.concatenate, zip(*map_blocks(listed, n1, len(pool)), strict=True))
    return row, column, cost


def _left_over_in_bundles(distances: Distances, sources: Array, supply: Array, pool: Array, capacity: float) -> Array:
    """When a unit needs several controls or none, a largest flow may serve many by halves: this is a MILP."""
    from ednm_dsl.compilers.programs.joint import most_served

    kept = most_served(supply, len(pool), capacity, [_admissible(distances, sources, pool)], [])
    return np.asarray(sources[kept < 0.5])


def _restrictions(error: Any, view: View, codes: Array) -> Iterator[tuple[Array, Distances | None]]:
    """Each division into strata whose totals must agree, with None, or with a caliper that holds inside them."""
    for part in ex.outer_terms(error):
        if isinstance(part, ex.OverStrata):
            finer = Partition.crossing([codes, view.values[part.args[0]].codes]).codes
            inner = list(_restrictions(stratum_error(part), view, finer))
            yield from inner or [(finer, None)]
        elif isinstance(part, ex.Transport) and view.values[part.args[0]].caliper < math.inf:
            yield codes, view.values[part.args[0]]


def _in_conflict(error: Any, view: View, kept: Array, supply: Array, capacity: float) -> Shortfall | None:
    restrictions = list(_restrictions(error, view, np.zeros(len(view), dtype=int)))
    sources, pool = np.flatnonzero(kept), np.flatnonzero(view.in_pool)
    if len(restrictions) < 2 or not len(sources):
        return None
    from ednm_dsl.compilers.programs.joint import most_served

    def served(most: int | None, whole: bool) -> Array:
        flows = [_in_strata(d, codes, sources, pool, most) for codes, d in restrictions if d is not None]
        strata = [(codes[sources], codes[pool]) for codes, d in restrictions if d is None]
        return most_served(supply[sources], len(pool), capacity, flows, strata, whole)

    # A small LP clears most studies, without listing every admissible pair.
    if served(_FIRST_PAIRS, False).min() < 1 - ROUNDING and (out := sources[served(None, True) < 0.5]).size:
        return Shortfall(out, "no one set of weights meets all the calipers and strata for them", "loosen one of those")
    return None


def _in_strata(
    distances: Distances, codes: Array, sources: Array, pool: Array, most: int | None
) -> tuple[Array, Array, Array]:
    parts, columns_of = [], {codes[pool[columns[0]]]: columns for columns in members(codes[pool])}
    for rows in members(codes[sources]):
        columns = columns_of[codes[sources[rows[0]]]]
        i, j, cost = _admissible(distances, sources[rows], pool[columns], most)
        parts.append((rows[i], columns[j], cost))
    row, column, cost = map(np.concatenate, zip(*parts, strict=True))
    return row, column, cost
