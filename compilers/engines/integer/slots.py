"""Whole controls for a sum of terms or under side constraints: local search from the loop's relaxation.

The relaxed weights are cut into `size` equal slots. Under a flow each slot carries a bundle of the target, and pays
its distance to whichever control it holds; that overstates the flow's cost, and is exact for the best bundles.
Without a flow a slot may move to its control's neighbours. `slot_search` does the walking. No bound is claimed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ednm_dsl.compilers.algorithms.flows.neighbours import nearest
from ednm_dsl.compilers.bound.flows import has_whole_arcs
from ednm_dsl.compilers.checking.wasserstein import couple
from ednm_dsl.compilers.engines.composed.flows import FlowPart
from ednm_dsl.compilers.engines.composed.loop import Loop
from ednm_dsl.spaces.data.distances import PointDistances
from ednm_dsl.spaces.support.arrays import Array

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

#: For each flow: the source, the class of controls and the mass of each arc in use.
Flows = list[tuple[Array, Array, Array]]


def slot_counts(loop: Loop, size: int, copies: int, seed: int, work: float) -> Iterator[Array]:
    """Counts for each class that meet the constraints, from one or more searches."""
    random, x = np.random.default_rng(seed), loop.selection.x
    flows = [flow.in_use for flow in loop.selection.flows]
    is_whole = loop.selection.flow_terms == 1 and has_whole_supplies(loop, size)
    for _ in range(1 if is_whole or not flows else 3):
        slots = _bundled(loop, flows, x, size, is_whole) if flows else _free(loop, size, random)
        counts = None
        for counts in _annealed(loop, *slots, size, copies, random, work) if slots else ():
            yield counts
        if counts is None or is_whole:
            return
        x = counts / size
        flows = [best for flow in loop.selection.flows if (best := _best_flow(flow, x))]
        if len(flows) < len(loop.selection.flows):
            return


def has_whole_supplies(loop: Loop, size: int) -> bool:
    return has_whole_arcs(loop.instance.error, loop.instance.view, size * loop.instance.target)


def _best_flow(flow: FlowPart, x: Array) -> tuple[Array, Array, Array] | None:
    scope, a = flow.scope, flow.scope.target.copy()
    a[scope.units] -= x[scope.controls]
    plan, place = couple(flow.distances, a).plan, np.zeros(len(a), dtype=int)
    if plan is None or plan.stand_in is not None:  # The slots know nothing of a limit on each pair.
        return None
    place[scope.units] = np.arange(len(scope.units))
    return np.searchsorted(scope.sources, plan.source), place[plan.sink], plan.mass


def _cut(mass: Array, start: float, size: int) -> tuple[Array, Array, Array]:
    """Masses laid end to end from `start`, cut at each 1/size: each piece's origin, slot and share of the slot."""
    ends = size * (start + np.cumsum(mass))
    cuts = np.union1d(np.append(size * start, ends), np.arange(math.ceil(size * start), math.floor(ends[-1]) + 1))
    real = np.diff(cuts) > 1e-6
    middle, share = (cuts[:-1] + cuts[1:])[real] / 2, np.diff(cuts)[real]
    return np.searchsorted(ends[:-1], middle), np.minimum(middle.astype(int), size - 1), share


def _bundled(loop: Loop, flows: Flows, x: Array, size: int, is_whole: bool) -> tuple[Array, Array, Any] | None:
    from scipy import sparse

    selection = loop.selection
    # The controls stand on a line, stratum by stratum, so that every flow is cut at the same places.
    order: Array = np.lexsort((np.arange(len(x)), selection.strata))
    begins = np.empty(len(x))
    begins[order] = np.cumsum(x[order]) - x[order]
    bundles, offers, first = [], [], np.zeros(size, dtype=int)
    for part, (tail, head, mass) in zip(loop.selection.flows, flows, strict=True):
        controls = part.scope.controls[head]
        along = np.lexsort((begins[controls], tail * is_whole))
        piece, slot, share = _cut(mass[along], begins[controls].min(), size)
        tail, heaviest = tail[along][piece], np.argsort(share, kind="stable")
        first[slot[heaviest]] = controls[along][piece][heaviest]
        bundle = sparse.csr_array((share, (slot, tail)), (size, len(part.supply)))
        wanted = np.maximum(np.ceil(2 * size * part.supply), _OPTIONS).astype(int)
        sources, heads, cost = part.arcs.cheapest(np.arange(len(part.supply)), wanted, part.prices)
        listed = (np.isfinite(cost) * 1.0, (sources, part.scope.controls[heads]))
        bundles.append(bundle)
        offers.append(bundle @ sparse.csr_array(listed, (len(part.supply), len(x))))
    options = sparse.csr_array(
        sum(offers) + sparse.csr_array((np.ones(size), (np.arange(size), first)), (size, len(x)))
    )
    slot, control = options.nonzero()
    cost = np.zeros(len(slot))
    for part, bundle in zip(loop.selection.flows, bundles, strict=True):
        pieces = bundle[slot].tocoo()
        place = np.minimum(np.searchsorted(part.scope.controls, control[pieces.row]), len(part.scope.controls) - 1)
        apart = part.distances.paired(part.scope.sources[pieces.col], part.scope.units[place])
        apart[part.scope.controls[place] != control[pieces.row]] = np.inf
        cost += part.scope.factor * np.bincount(pieces.row, pieces.data * apart, len(slot))
    allowed = np.isfinite(cost)
    slot, control, cost = slot[allowed], control[allowed], cost[allowed]
    if len(np.unique(slot)) < size:
        return None  # A bundle lies within no one control's caliper.
    starts = np.searchsorted(slot, np.arange(size + 1))
    start = np.lexsort((cost, control != first[slot], slot))[starts[:-1]]
    movable, control = np.unique(control, return_inverse=True)
    return movable, start, (starts, control, cost, False)


def _free(loop: Loop, size: int, random: np.random.Generator) -> tuple[Array, Array, Any]:
    x, selection = loop.selection.x, loop.selection
    limit = max(_FEWEST_MOVABLE, _MOVABLE_EACH * size, np.count_nonzero(x))
    movable = np.sort(np.lexsort((-loop.prices.worth, x == 0))[:limit])
    rows, _ = selection.rows_at(movable)
    # Neighbours by a random projection, which keeps distances roughly, of the features and of the strata.
    points = rows @ random.normal(size=(rows.shape[1], 16))
    points = np.column_stack([points / (abs(points).max() or 1), 1e3 * selection.strata[movable]])
    everyone = np.arange(len(movable))
    near = nearest(PointDistances(points, 2), everyone, everyone, _OPTIONS)[0]
    options = np.column_stack([everyone, near, random.integers(len(movable), size=(len(movable), _OPTIONS // 4))])
    order = np.lexsort((points[:, 0], selection.strata[movable]))
    marks = (np.arange(size) + random.uniform(0.01, 0.99)) / size
    held = order[np.searchsorted(np.cumsum(x[movable][order])[:-1], marks)]
    starts = options.shape[1] * np.arange(len(movable) + 1)
    return movable, starts[held], (starts, options.ravel(), np.zeros(options.size), True)


def _annealed(
    loop: Loop,
    movable: Array,
    start: Array,
    lists: Any,
    size: int,
    copies: int,
    random: np.random.Generator,
    work: float,
) -> Iterator[Array]:
    """Everything is in counts: the objective is `size` times the weights'."""
    from ednm_dsl.compilers.algorithms.search.slot_search import walk

    selection, sides = loop.selection, loop.selection.sides
    rows, blocks = selection.rows_at(movable)
    group = np.repeat(np.arange(len(blocks)), [len(block.goal) for block in blocks])
    exponent = np.array([min(block.q, _LARGE_EXPONENT) for block in blocks], dtype=float)
    members, low, high = selection.count[movable], size * sides.low, size * sides.high
    matrix = (rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data)
    origin = np.concatenate([*(-size * block.factor * block.goal for block in blocks), np.zeros(len(low))])
    base = selection.classes.base[movable].astype(float)
    problem = (matrix, origin, group, exponent, low, high, copies * members, base, float(loop.instance.lam))

    best, told = (np.zeros(len(movable), dtype=np.int64), np.array([np.inf])), np.inf
    rises = abs(walk(problem, lists, lists[1][start], lists[2][start], best, 0.0, 0.0, _SAMPLE, 0)[1])
    held, paid = lists[1][start], lists[2][start]
    hot = float(np.quantile(rises[rises > 1e-9 * rises.max()], _HOT)) if rises.any() else 1.0
    price = 2 * abs(loop.answer.side_prices[selection.totals :]).max(initial=0) / (loop.prices.radius or 1) + 10 * hot
    each = len(lists[1]) * (size / len(movable) if lists[3] else 1)
    proposals = work * min(_PROPOSALS_EACH * each, _MOST_WORK / (10 + rows.nnz / len(movable))) / _STAGES
    for stage in range(_STAGES + _EXTRA_STAGES):
        cooled = _COLD ** (stage / _STAGES) if stage < _STAGES else _COLD**0.5
        is_valid, _ = walk(
            problem, lists, held, paid, best, hot * cooled, price, math.ceil(proposals), random.integers(1 << 31)
        )
        price *= 1 if is_valid else _STIFFENING
        if best[1][0] < told and (math.isinf(told) or stage >= _STAGES - 1 or not loop.effort.clock.remaining):
            told, counts = best[1][0], np.zeros(len(selection))
            counts[movable] = best[0]
            yield counts
        if stage >= _STAGES - 1 and told < np.inf:
            return
