"""Whole controls for a sum of terms or under side constraints: local search from the loop's relaxation.

The relaxed weights are cut into `size` equal slots. Under a flow each slot carries a bundle of the target, and pays
its distance to whichever control it holds; that overstates the flow's cost, and is exact for the best bundles.
Without a flow a slot may move to its control's neighbours. `slot_search` does the walking. No bound is claimed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ednm_dsl.compilers.algorithms.flows.neighbours import nearest
from ednm_dsl.compilers.bound.flows import has_whole_arcs
from ednm_dsl.compilers.checking.wasserstein import couple
from ednm_dsl.compilers.engines.composed.flows import FlowPart, InUse
from ednm_dsl.compilers.engines.composed.loop import Loop
from ednm_dsl.compilers.engines.composed.one_way import OneWayPart
from ednm_dsl.spaces.data.distances import PointDistances
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: The length of a slot's list of controls, and the controls in play for each slot where there is no flow.
_OPTIONS, _MOVABLE_EACH, _FEWEST_MOVABLE = 24, 4, 600
#: A default search proposes this many moves for each entry of the lists, within this many multiplications.
_PROPOSALS_EACH, _MOST_WORK = 100, 1e8
_STAGES, _SAMPLE = 30, 2000
#: The first temperature is this quantile of the moves' sizes, and the last this share of it.
_HOT, _COLD = 0.03, 0.01
#: While no state has met the constraints, their price grows this much a stage, for up to this many further stages.
_STIFFENING, _EXTRA_STAGES = 1.5, 20
#: The search takes the largest entry of a vector to be its norm with this exponent.
_LARGE_EXPONENT = 16.0


@dataclass(frozen=True, eq=False)
class _Slots:
    """Lists of controls, laid end to end, from which the slots pick."""

    #: The classes of controls in play. The lists hold positions among these.
    movable: Indices
    #: Where each list starts, and each entry's control and cost.
    starts: Indices
    controls: Indices
    costs: Floats
    #: Whether a list belongs to a control, and so to any slot that holds it. If not, each slot has its own.
    by_control: bool
    #: The entry that each slot holds at first.
    first: Indices


@dataclass(frozen=True, eq=False)
class _Pieces:
    """What is left of some masses once they are cut where one slot ends and the next begins."""

    #: For each piece: the mass that it comes from, its slot, and its share of that slot.
    origin: Indices
    slot: Indices
    share: Floats


def slot_counts(loop: Loop, size: int, copies: int, seed: int, work: float) -> Iterator[Floats]:
    """Counts for each class that meet the constraints, from one or more searches."""
    random = np.random.default_rng(seed)
    x = loop.selection.x
    # Mass that a one-way flow relays between its sources has no arcs to show for it.
    found = [_best_flow(flow, x) if isinstance(flow, OneWayPart) else flow.in_use for flow in loop.selection.flows]
    flows = [flow for flow in found if flow is not None]
    if len(flows) < len(found):
        return
    is_whole = loop.selection.flow_terms == 1 and has_whole_supplies(loop, size)
    # Bundles that split their sources may not be the best, so they are made again from the counts found.
    searches = 1 if is_whole or not flows else 3
    for _ in range(searches):
        slots = _bundled(loop, flows, x, size, is_whole) if flows else _free(loop, size, random)
        if slots is None:
            return
        counts = None
        for counts in _annealed(loop, slots, size, copies, random, work):
            yield counts
        if counts is None or is_whole:
            return
        x = counts / size
        best_flows = [_best_flow(flow, x) for flow in loop.selection.flows]
        flows = [flow for flow in best_flows if flow is not None]
        if len(flows) < len(best_flows):
            return


def has_whole_supplies(loop: Loop, size: int) -> bool:
    return has_whole_arcs(loop.instance.error, loop.instance.view, size * loop.instance.target)


def _best_flow(flow: FlowPart, x: Floats) -> InUse | None:
    scope = flow.scope
    a = scope.target.copy()
    a[scope.units] -= x[scope.controls]
    plan = couple(flow.distances, a).plan
    if plan is None or plan.stand_in is not None:  # The slots know nothing of a limit on each pair.
        return None
    place = np.zeros(len(a), dtype=int)
    place[scope.units] = np.arange(len(scope.units))
    return InUse(np.searchsorted(scope.sources, plan.source), place[plan.sink], plan.mass)


def _cut(mass: Floats, start: float, size: int) -> _Pieces:
    """Masses laid end to end from `start`, and cut at each 1/size."""
    ends = size * (start + np.cumsum(mass))
    slot_ends = np.arange(math.ceil(size * start), math.floor(ends[-1]) + 1)
    cuts = np.union1d(np.append(size * start, ends), slot_ends)
    lengths = np.diff(cuts)
    is_real = lengths > 1e-6
    middle = (cuts[:-1] + cuts[1:])[is_real] / 2
    return _Pieces(np.searchsorted(ends[:-1], middle), np.minimum(middle.astype(int), size - 1), lengths[is_real])


def _bundled(loop: Loop, flows: list[InUse], x: Floats, size: int, is_whole: bool) -> _Slots | None:
    """Each slot gets a bundle of each flow's sources, and lists the controls that are cheap for any of them."""
    from scipy import sparse

    parts = loop.selection.flows
    # The controls stand on a line, stratum by stratum, so that every flow is cut at the same places.
    order: Indices = np.lexsort((np.arange(len(x)), loop.selection.strata))
    begins = np.empty(len(x))
    begins[order] = np.cumsum(x[order]) - x[order]
    first_control = np.zeros(size, dtype=int)
    bundles, offers = [], []
    for part, (tail, head, mass) in zip(parts, flows, strict=True):
        controls = part.scope.controls[head]
        # With whole supplies the arcs go by source first, so that no slot has more than one.
        along = np.lexsort((begins[controls], tail)) if is_whole else np.argsort(begins[controls], kind="stable")
        pieces = _cut(mass[along], begins[controls].min(), size)
        arc = along[pieces.origin]
        # The last to be written stays, so a slot starts at the control of its heaviest piece.
        heaviest_last = np.argsort(pieces.share, kind="stable")
        first_control[pieces.slot[heaviest_last]] = controls[arc][heaviest_last]
        bundle = sparse.csr_array((pieces.share, (pieces.slot, tail[arc])), (size, len(part.supply)))
        bundles.append(bundle)
        offers.append(bundle @ _cheap_controls(part, size, len(x)))
    held = sparse.csr_array((np.ones(size), (np.arange(size), first_control)), (size, len(x)))
    slot, control = sparse.csr_array(sum(offers) + held).nonzero()

    cost = np.zeros(len(slot))
    for part, bundle in zip(parts, bundles, strict=True):
        cost += _cost_of_bundles(part, bundle[slot], control)
    allowed = np.isfinite(cost)
    slot, control, cost = slot[allowed], control[allowed], cost[allowed]
    if len(np.unique(slot)) < size:
        return None  # A bundle lies within no one control's caliper.
    starts = np.searchsorted(slot, np.arange(size + 1))
    # A slot whose first control is not allowed starts at its cheapest.
    first = np.lexsort((cost, control != first_control[slot], slot))[starts[:-1]]
    movable, control = np.unique(control, return_inverse=True)
    return _Slots(movable, starts, control, cost, by_control=False, first=first)


def _cheap_controls(part: FlowPart, size: int, classes: int) -> Any:
    """A sparse table with a 1 for each source and each of its cheapest controls, at the relaxation's prices."""
    from scipy import sparse

    wanted = np.maximum(np.ceil(2 * size * part.supply), _OPTIONS).astype(int)
    sources, heads, cost = part.arcs.cheapest(np.arange(len(part.supply)), wanted, part.prices)
    is_admissible = np.isfinite(cost).astype(float)
    return sparse.csr_array((is_admissible, (sources, part.scope.controls[heads])), (len(part.supply), classes))


def _cost_of_bundles(part: FlowPart, bundles: Any, control: Indices) -> Floats:
    """Of sending each row of `bundles` to its control. It is infinite if the control is not one of this flow's."""
    scope = part.scope
    pieces = bundles.tocoo()
    taker = control[pieces.row]
    place = np.minimum(np.searchsorted(scope.controls, taker), len(scope.controls) - 1)
    apart = part.distances.paired(scope.sources[pieces.col], scope.units[place])
    apart[scope.controls[place] != taker] = np.inf
    return scope.factor * np.bincount(pieces.row, pieces.data * apart, len(control))


def _free(loop: Loop, size: int, random: np.random.Generator) -> _Slots:
    """With no flow, each control in play lists itself, its neighbours and a few at random, all at no cost."""
    selection = loop.selection
    x = selection.x
    limit = max(_FEWEST_MOVABLE, _MOVABLE_EACH * size, np.count_nonzero(x))
    movable = np.sort(np.lexsort((-loop.prices.worth, x == 0))[:limit])
    strata = selection.strata[movable]
    rows, _ = selection.rows_at(movable)
    # Neighbours by a random projection, which keeps distances roughly, of the features and of the strata.
    points = rows @ random.normal(size=(rows.shape[1], 16))
    points = np.column_stack([points / (abs(points).max() or 1), 1e3 * strata])
    everyone = np.arange(len(movable))
    near, _ = nearest(PointDistances(points, 2), everyone, everyone, _OPTIONS)
    anywhere = random.integers(len(movable), size=(len(movable), _OPTIONS // 4))
    options = np.column_stack([everyone, near, anywhere])
    # The slots start at a systematic sample of the relaxed weights.
    order = np.lexsort((points[:, 0], strata))
    marks = (np.arange(size) + random.uniform(0.01, 0.99)) / size
    held = order[np.searchsorted(np.cumsum(x[movable][order])[:-1], marks)]
    starts = options.shape[1] * np.arange(len(movable) + 1)
    return _Slots(movable, starts, options.ravel(), np.zeros(options.size), by_control=True, first=starts[held])


def _annealed(
    loop: Loop, slots: _Slots, size: int, copies: int, random: np.random.Generator, work: float
) -> Iterator[Floats]:
    """The first valid counts, and the best at the end. The objective is in counts too: `size` times the weights'."""
    from ednm_dsl.compilers.algorithms.search.slot_search import walk

    selection, movable = loop.selection, slots.movable
    rows, blocks = selection.rows_at(movable)
    problem = _problem(loop, movable, rows, blocks, size, copies)
    lists = (slots.starts, slots.controls, slots.costs, slots.by_control)
    best_counts = np.zeros(len(movable), dtype=np.int64)
    best_objective = np.array([np.inf])
    best = (best_counts, best_objective)

    # A short trial shows the size of the moves, which sets the temperature and the price of breaking a constraint.
    _, rises = walk(problem, lists, slots.controls[slots.first], slots.costs[slots.first], best, 0.0, 0.0, _SAMPLE, 0)
    rises = abs(rises)
    hot = float(np.quantile(rises[rises > 1e-9 * rises.max()], _HOT)) if rises.any() else 1.0
    side_price = abs(loop.answer.side_prices[selection.totals :]).max(initial=0)
    price = 2 * side_price / (loop.prices.radius or 1) + 10 * hot
    proposals = _proposals_a_stage(slots, size, rows.nnz / len(movable), work)

    held, paid = slots.controls[slots.first], slots.costs[slots.first]
    told = np.inf  # The objective of the last counts that were yielded.
    for stage in range(_STAGES + _EXTRA_STAGES):
        cooled = _COLD ** (stage / _STAGES) if stage < _STAGES else _COLD**0.5
        is_valid, _ = walk(problem, lists, held, paid, best, hot * cooled, price, proposals, random.integers(1 << 31))
        if not is_valid:
            price *= _STIFFENING
        has_cooled = stage >= _STAGES - 1
        if best_objective[0] < told and (math.isinf(told) or has_cooled or not loop.effort.clock.remaining):
            told = best_objective[0]
            counts = np.zeros(len(selection))
            counts[movable] = best_counts
            yield counts
        if has_cooled and told < np.inf:
            return


def _problem(loop: Loop, movable: Indices, rows: Any, blocks: Any, size: int, copies: int) -> tuple[Any, ...]:
    """The objective and the constraints in counts, as the plain tuple that `walk` unpacks."""
    selection = loop.selection
    matrix = (rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data)
    low, high = size * selection.sides.low, size * selection.sides.high
    origin = np.concatenate([*(-size * block.factor * block.goal for block in blocks), np.zeros(len(low))])
    group = np.repeat(np.arange(len(blocks)), [len(block.goal) for block in blocks])
    exponent = np.array([min(block.q, _LARGE_EXPONENT) for block in blocks], dtype=float)
    most = copies * selection.count[movable]
    base = selection.classes.base[movable].astype(float)
    return matrix, origin, group, exponent, low, high, most, base, float(loop.instance.lam)


def _proposals_a_stage(slots: _Slots, size: int, entries_a_row: float, work: float) -> int:
    choices = float(len(slots.controls))
    if slots.by_control:  # Only the lists of the controls that are held can be picked from.
        choices *= size / len(slots.movable)
    return math.ceil(work * min(_PROPOSALS_EACH * choices, _MOST_WORK / (10 + entries_a_row)) / _STAGES)
