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
from ednm_dsl.compilers.programs.pools import Pool
from ednm_dsl.compilers.search.admissible import each_rule, listed, reach, restrictions, wanted
from ednm_dsl.compilers.search.crowding import Crowding, warn_if_unproven
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.weight_shape import ROUNDING, WeightShape
from ednm_dsl.spaces.data.distances import Distances, PointDistances
from ednm_dsl.spaces.data.partition import Partition
from ednm_dsl.spaces.support.arrays import members
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask

#: The first look for a conflict offers each unit this many pairs.
_FIRST_PAIRS = 20
#: A message names up to this many strata.
_NAMED_STRATA = 4
_REUSE = "let each unit take more weight"


@dataclass(frozen=True, eq=False)
class Shortfall:
    units: Indices
    reason: str
    remedy: str


@dataclass(frozen=True, eq=False)
class _Cause:
    """A rule that can leave a unit with too few admissible controls."""

    #: The distances under that rule alone.
    distances: Distances
    #: What follows "no control" in the message.
    words: str
    remedy: str
    #: What follows those words if no stratum is named.
    unnamed_place: str = ""


def shortfalls(
    error: Any, view: View, target: Floats, shape: WeightShape, X: Floats, dropping: bool
) -> Iterator[Shortfall]:
    """Treated units to leave out, group by group, until the rest can all be matched.

    Sizes follow `n1` as it falls, so a control's capacity is worked out afresh after each pass.
    """
    kept = target > 0
    n0 = int(view.in_pool.sum())
    is_even = np.ptp(target[kept]) == 0
    # How many treated units one control can serve. The first pass finds those with no control at all.
    capacity = math.inf
    while True:
        supply = np.ones(len(view)) if is_even else target / target[kept].mean()
        found = _one_pass(error, view, kept, supply, capacity, X, dropping)
        for shortfall in found:
            kept[shortfall.units] = False
            yield shortfall
        n1 = int(kept.sum())
        if not n1:
            return
        cap = shape.cap_at(n0, n1)
        if not 0 < cap < 1:
            return
        if cap * n1 >= capacity * (1 - ROUNDING) and (is_even or not found):
            return
        capacity = cap * n1


def _one_pass(
    error: Any, view: View, kept: Mask, supply: Floats, capacity: float, X: Floats, dropping: bool
) -> list[Shortfall]:
    """One restriction at a time is fast and names its cause, but may leave a conflict, or drop more than it must."""
    left = kept.copy()
    one_by_one = []
    for shortfall in _Search(left, supply, capacity, X).find(error, view, np.arange(len(view)), dropping):
        left[shortfall.units] = False
        one_by_one.append(shortfall)

    if capacity == math.inf:  # Nobody competes for a control, so those found so far must go in any case.
        conflict = _in_conflict(error, view, left, supply, capacity)
        return [*one_by_one, conflict] if conflict else one_by_one
    together = _in_conflict(error, view, kept, supply, capacity)
    if together is None:
        return one_by_one
    drops_fewer = len(together.units) < (kept & ~left).sum()
    if drops_fewer or _in_conflict(error, view, left, supply, capacity):
        return [together]
    return one_by_one


def without_partner(error: Any, view: View, target: Floats, X: Floats) -> Iterator[Shortfall]:
    """Only those whom no weights could serve, whoever else is dropped."""
    kept = target > 0
    for shortfall in _Search(kept, np.ones(len(view)), math.inf, X).find(error, view, np.arange(len(view)), False):
        kept[shortfall.units] = False
        yield shortfall


@dataclass(frozen=True, eq=False)
class _Search:
    """Goes through the error's restrictions one at a time. The caller takes each shortfall out of `kept` at once.

    In each method, `rows` are the places of the view's units in the whole arm, and `where` names their stratum.
    """

    kept: Mask
    #: Each unit's mass, as a multiple of the mean.
    supply: Floats
    capacity: float
    X: Floats

    def find(self, term: Any, view: View, rows: Indices, closed: bool, where: str = "") -> Iterator[Shortfall]:
        """`closed`: whether these rows' treated can be served by these rows' controls alone."""
        if not self.kept[rows].any():
            return
        if not view.in_pool.any():
            yield Shortfall(rows[self.kept[rows]], f"no {view.nouns.one} is{where}", "use coarser strata")
            return
        parts = list(ex.outer_terms(term))
        for part in parts:
            if isinstance(part, ex.OverStrata):
                yield from self._in_strata(part, view, rows, where)
            elif isinstance(part, ex.Transport):
                yield from self._in_flow(part.args[0], view, rows, where)
            elif isinstance(part, ex.Norm):
                yield from self._in_cells(part, view, rows, where)
        if closed and self.capacity < math.inf:
            flows = [view.values[part.args[0]] for part in parts if isinstance(part, ex.Flow | ex.Transport)]
            yield from self._beyond_room(flows[0] if flows else None, view, rows, where)

    def _in_strata(self, term: Any, view: View, rows: Indices, where: str) -> Iterator[Shortfall]:
        strata = view.values[term.args[0]]
        body = stratum_error(term)
        lead = f"{where} and" if where else " in the stratum"
        for inner, stratum in view.strata(term):
            yield from self.find(body, stratum, rows[inner], True, f"{lead} {strata.name_at(inner[0])}")

    def _in_flow(self, symbol: Any, view: View, rows: Indices, where: str) -> Iterator[Shortfall]:
        if not view.values[symbol].is_restricted or not self.kept[rows].any():
            return
        if self.capacity < math.inf:
            yield from self._crowded(symbol, view, rows, where)
        else:
            yield from self._alone(view.values[symbol], view, rows, where)

    def _in_cells(self, norm: Any, view: View, rows: Indices, where: str) -> Iterator[Shortfall]:
        cells = view.values[ex.norm_parts(norm)[0]]
        if not isinstance(cells, Partition):
            return
        has_control = np.bincount(cells.codes, view.in_pool) > 0
        alone = rows[self.kept[rows] & ~has_control[cells.codes]]
        if alone.size:
            yield Shortfall(alone, f"no {view.nouns.one} shares their cell{where}", "use fewer bins or covariates")

    def _beyond_room(self, distances: Distances | None, view: View, rows: Indices, where: str) -> Iterator[Shortfall]:
        """Those for whom all the controls together have no room."""
        sources, pool = np.flatnonzero(self.kept[rows]), np.flatnonzero(view.in_pool)
        supply = self.supply[rows[sources]]
        total_capacity = self.capacity * len(pool) + ROUNDING
        controls = f"the {len(pool)} {view.nouns.pool}{where}"
        if where and (supply != 1).any():  # The fewest go if the heaviest do.
            order = np.argsort(supply, kind="stable")
            out = sources[order][np.cumsum(supply[order]) > total_capacity]
            if out.size:
                yield Shortfall(rows[out], f"{controls} cannot take their weight", _REUSE)
            return
        room = math.floor(total_capacity)
        if room >= len(sources):
            return
        if distances is None:
            X = self.X[rows]
            spread = X.std(axis=0)
            distances = PointDistances(X / np.where(spread > 0, spread, 1), 2)
        # Those whom the cheapest flow serves least go first. With whole capacities that choice is exact.
        crowding = Crowding(replace(distances, neighbours=None), sources, np.ones(len(sources)), pool, self.capacity)
        out = sources[np.argsort(crowding.unsent, kind="stable")[room:]]
        reason = f"{controls} can serve only {room} of the {len(sources)} {view.nouns.target}"
        yield Shortfall(rows[out], reason, _REUSE)

    def _alone(self, distances: Distances, view: View, rows: Indices, where: str) -> Iterator[Shortfall]:
        """Those with too few admissible units, each under the first rule that alone would leave it so."""
        pool = np.flatnonzero(view.in_pool)
        if distances.neighbours is None:
            subject = f"no {view.nouns.one}"
            way_out = ""
        else:
            subject = f"too few {view.nouns.pool} for their neighbours"
            way_out = ', or pass unmatched="fewer"'

        left = _short_of_partners(distances, np.flatnonzero(self.kept[rows]), pool)
        causes = _causes(distances, where)
        for cause in causes:
            out = left if cause is causes[-1] else _short_of_partners(cause.distances, left, pool)
            left = np.setdiff1d(left, out)
            for some, place in _by_stratum(distances, out, where):
                reason = f"{subject} {cause.words}{place or cause.unnamed_place}"
                yield Shortfall(rows[some], reason, cause.remedy + way_out)

    def _crowded(self, symbol: Any, view: View, rows: Indices, where: str) -> Iterator[Shortfall]:
        """Those whose admissible controls are all needed by others."""
        sources, pool = np.flatnonzero(self.kept[rows]), np.flatnonzero(view.in_pool)
        distances = without_idle_shares(view.values[symbol], self.supply[rows] * self.kept[rows], self.capacity)
        crowding = Crowding(distances, sources, self.supply[rows[sources]], pool, self.capacity)
        if len(sources) > FEW_ROWS:
            view.starts[symbol] = crowding.routing.candidates

        names = _names(distances)
        if names:
            verb = _meeting(names, is_plural=True)
            unnamed_place = ""
            remedy = f"widen the caliper, or {_REUSE}"
        else:
            verb = "are"
            unnamed_place = " there"
            remedy = _REUSE
        if self.capacity <= 0.5 + ROUNDING:
            remedy += ', or under a subset pass unmatched="fewer"'
        nouns = view.nouns
        for some, place in _by_stratum(distances, sources[crowding.left_over()], where):
            words = f"{verb}{place or unnamed_place}"
            yield Shortfall(
                rows[some], f"too few {nouns.pool} {words} for all the {nouns.target} who need them", remedy
            )


def _short_of_partners(distances: Distances, sources: Indices, pool: Indices) -> Indices:
    if not len(sources):
        return sources
    return sources[reach(distances, sources, pool) < wanted(distances, sources)]


def _causes(distances: Distances, where: str) -> list[_Cause]:
    """The strata or the size of the pool, then each rule, then all the rules at once."""
    is_plural = distances.neighbours is not None
    causes = []
    bare = replace(distances, caliper=math.inf, rules=distances.strata)
    if bare.is_restricted:
        remedy = "use coarser strata" if distances.strata or where else "use fewer neighbours"
        causes.append(_Cause(bare, "are" if is_plural else "is", remedy, unnamed_place=" there"))
    rules = list(each_rule(distances))
    for name, alone in rules:
        causes.append(_Cause(alone, _meeting(name, is_plural), "widen the caliper"))
    if len(rules) > 1:
        causes.append(_Cause(distances, f"can pass all of {_names(distances)} at once", "widen the caliper"))
    return causes


def _meeting(rule: str, is_plural: bool) -> str:
    """What is said of controls that meet this rule."""
    if rule == "the caliper":
        return "lie within the caliper" if is_plural else "lies within the caliper"
    return f"pass {rule}" if is_plural else f"passes {rule}"


def _names(distances: Distances) -> str:
    return " and ".join(text for text, _ in each_rule(distances))


def _by_stratum(distances: Distances, units: Indices, where: str) -> Iterator[tuple[Indices, str]]:
    """The units with words for where they are. Of strata that were merged into one flow, the first few are named."""
    if not len(units):
        return
    strata = distances.strata[0].strata if distances.strata else None
    if not strata:
        yield units, where
        return
    groups = members(strata.codes[units])
    for group in groups[:_NAMED_STRATA]:
        yield units[group], f" in the stratum {strata.name_at(units[group[0]])}"
    if len(groups) > _NAMED_STRATA:
        yield units[np.concatenate(groups[_NAMED_STRATA:])], " in their strata"


def _in_conflict(error: Any, view: View, kept: Mask, supply: Floats, capacity: float) -> Shortfall | None:
    """The fewest who must go for one set of weights to meet several restrictions at once."""
    flows, divisions = restrictions(error, view)
    sources, units = np.flatnonzero(kept), np.flatnonzero(view.in_pool)
    if len(flows) + len(divisions) < 2 or not len(sources):
        return None
    from ednm_dsl.compilers.programs.counting import Counting
    from ednm_dsl.compilers.programs.joint import serving

    def program(most: int | None) -> Counting:
        pairs = [listed(distances, sources, units, most) for distances in flows]
        pool = Pool.under(sources, units, flows=pairs, divisions=divisions, capacity=capacity)
        return serving(supply[sources], [pool])[0]

    # A small LP clears most studies, without listing every admissible pair.
    if program(_FIRST_PAIRS).relaxed().x[: len(sources)].min() >= 1 - ROUNDING:
        return None
    x, most = program(None).solved(as_it_is=True)
    out = sources[x[: len(sources)] < 0.5]
    if not out.size:
        return None
    warn_if_unproven(len(sources) - len(out), most)
    return Shortfall(out, "no one set of weights meets all the calipers and strata for them", "loosen one of those")
