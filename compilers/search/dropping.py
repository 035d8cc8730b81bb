"""Treated units that no admissible control can serve, and the fewest that must be left out."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ednm_dsl.compilers.algorithms.flows.assignment import FEW_ROWS
from ednm_dsl.compilers.bound.flows import without_idle_shares
from ednm_dsl.compilers.bound.view import View, stratum_error
from ednm_dsl.compilers.search.admissible import each_rule, listed, reach, restrictions, wanted
from ednm_dsl.compilers.search.crowding import Crowding, warn_if_unproven
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.weight_shape import ROUNDING, WeightShape
from ednm_dsl.spaces.data.distances import Distances, PointDistances
from ednm_dsl.spaces.data.partition import Partition
from ednm_dsl.spaces.support.arrays import Array, members

_FIRST_PAIRS, _NAMED_STRATA = 20, 4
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


def without_partner(error: Any, view: View, target: Array, X: Array) -> Iterator[Shortfall]:
    """Only those whom no weights could serve, whoever else is dropped."""
    kept = target > 0
    for shortfall in _Search(kept, np.ones(len(view)), math.inf, X).find(error, view, np.arange(len(view)), False):
        kept[shortfall.units] = False
        yield shortfall


@dataclass(frozen=True, eq=False)
class _Search:
    kept: Array
    #: Each unit's mass, as a multiple of the mean.
    supply: Array
    capacity: float
    X: Array

    @property
    def _or_fewer(self) -> str:
        return ', or under a subset pass unmatched="fewer"' * (self.capacity <= 0.5 + ROUNDING)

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
            elif isinstance(part, ex.Transport) and view.values[part.args[0]].is_restricted:
                if self.capacity < math.inf:
                    yield from self._crowded(part.args[0], view, rows, where)
                elif self.kept[rows].any():
                    yield from self._alone(view.values[part.args[0]], view, rows, where)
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
        unsent = Crowding(
            replace(distances, neighbours=None), sources, np.ones(len(sources)), pool, self.capacity
        ).unsent
        out = sources[np.argsort(unsent, kind="stable")[room:]]
        reason = f"the {len(pool)} {nouns.pool}{where} can serve only {room} of the {len(sources)} {nouns.target}"
        yield Shortfall(rows[out], reason, _REUSE)

    def _alone(self, distances: Distances, view: View, rows: Array, where: str) -> Iterator[Shortfall]:
        """Those with too few admissible units, each under the first rule that alone would leave it so."""
        pool, nouns, rules = np.flatnonzero(view.in_pool), view.nouns, list(each_rule(distances))
        is_shared = distances.neighbours is not None
        few = f"too few {nouns.pool} for their neighbours" if is_shared else f"no {nouns.one}"
        way_out = ', or pass unmatched="fewer"' * is_shared

        def short(distances: Distances, sources: Array) -> Array:
            return sources[reach(distances, sources, pool) < wanted(distances, sources)] if len(sources) else sources

        left = short(distances, np.flatnonzero(self.kept[rows]))
        bare = replace(distances, caliper=math.inf, rules=distances.strata)
        causes = [
            (
                bare,
                "are" if is_shared else "is",
                "use coarser strata" if distances.strata or where else "use fewer neighbours",
            )
        ]
        causes = causes * (bare.is_restricted)
        for text, alone in rules:
            verb = (
                ("lie within" if text == "the caliper" else "pass")
                if is_shared
                else ("lies within" if text == "the caliper" else "passes")
            )
            causes.append((alone, f"{verb} {text}", "widen the caliper"))
        if len(rules) > 1:
            causes.append((distances, f"can pass all of {_names(distances)} at once", "widen the caliper"))
        for number, (alone, cause, remedy) in enumerate(causes, 1):
            out = left if number == len(causes) else short(alone, left)
            left = np.setdiff1d(left, out)
            for some, place in _by_stratum(distances, out, where):
                yield Shortfall(rows[some], f"{few} {cause}{place or ' there' * (alone is bare)}", remedy + way_out)

    def _crowded(self, symbol: Any, view: View, rows: Array, where: str) -> Iterator[Shortfall]:
        sources, pool, nouns = np.flatnonzero(self.kept[rows]), np.flatnonzero(view.in_pool), view.nouns
        if not len(sources):
            return
        distances = without_idle_shares(view.values[symbol], self.supply[rows] * self.kept[rows], self.capacity)
        crowding, names = (
            Crowding(distances, sources, self.supply[rows[sources]], pool, self.capacity),
            _names(distances),
        )
        if len(sources) > FEW_ROWS:
            view.starts[symbol] = crowding.routing.candidates
        verb = "lie within the caliper" if names == "the caliper" else f"pass {names}" if names else "are"
        for some, place in _by_stratum(distances, sources[crowding.left_over()], where):
            reason = (
                f"too few {nouns.pool} {verb}{place or ' there' * (not names)} for all the {nouns.target} who need them"
            )
            yield Shortfall(rows[some], reason, "widen the caliper, or " * bool(names) + _REUSE + self._or_fewer)


def _names(distances: Distances) -> str:
    return " and ".join(text for text, _ in each_rule(distances))


def _by_stratum(distances: Distances, units: Array, where: str) -> Iterator[tuple[Array, str]]:
    """The units with words for where they are. Of strata that were merged into one flow, the first few are named."""
    if not (len(units) and distances.strata and (strata := distances.strata[0].strata)):
        yield from [(units, where)] * bool(len(units))
        return
    groups = members(strata.codes[units])
    for group in groups[:_NAMED_STRATA]:
        yield units[group], f" in the stratum {strata.name_at(units[group[0]])}"
    if len(groups) > _NAMED_STRATA:
        yield units[np.concatenate(groups[_NAMED_STRATA:])], " in their strata"


def _in_conflict(error: Any, view: View, kept: Array, supply: Array, capacity: float) -> Shortfall | None:
    (flows, divisions), sources, pool = restrictions(error, view), np.flatnonzero(kept), np.flatnonzero(view.in_pool)
    if len(flows) + len(divisions) < 2 or not len(sources):
        return None
    from ednm_dsl.compilers.programs.counting import Counting
    from ednm_dsl.compilers.programs.joint import Pool, serving

    def program(most: int | None) -> Counting:
        pairs, strata = (
            [listed(each, sources, pool, most) for each in flows],
            [(c[sources], c[pool]) for c in divisions],
        )
        return serving(supply[sources], [Pool(len(pool), capacity, flows=pairs, strata=strata)])[0]

    # A small LP clears most studies, without listing every admissible pair.
    if program(_FIRST_PAIRS).relaxed().x[: len(sources)].min() >= 1 - ROUNDING:
        return None
    x, most = program(None).solved(as_it_is=True)
    if not (out := sources[x[: len(sources)] < 0.5]).size:
        return None
    warn_if_unproven(len(sources) - len(out), most)
    return Shortfall(out, "no one set of weights meets all the calipers and strata for them", "loosen one of those")
