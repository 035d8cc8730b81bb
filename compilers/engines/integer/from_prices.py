"""Whole controls from the loop's last round: a local search for weights, and reduced costs for a proof."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from ednm_dsl.compilers.bound.candidates import Candidate, Effort
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.witnesses import Claim
from ednm_dsl.compilers.checking.certify import certified
from ednm_dsl.compilers.engines.composed.loop import Loop
from ednm_dsl.compilers.engines.integer.reduced_costs import by_reduced_costs
from ednm_dsl.compilers.engines.integer.roundings import roundings
from ednm_dsl.compilers.engines.integer.slots import slot_counts
from ednm_dsl.compilers.engines.integer.swaps import swap_search
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.logs import optional

#: The share of a local search that goes to finding a valid start for the swap search.
_START_WORK = 0.1


def _from_counts(instance: Instance, loop: Loop, counts: Array, effort: Effort, solver: str) -> Iterator[Candidate]:
    size = int(counts.sum())
    weights = instance.dealt(loop.selection.spread(counts / size), size, effort.seed)
    with optional(f"A proposal of {solver}"):
        yield certified(instance, weights, solver)


def searched(instance: Instance, loop: Loop, effort: Effort, work: float) -> Iterator[Candidate]:
    allowed = instance.allowed
    assert allowed.size
    is_quadratic = ex.is_two_norm(instance.error)
    relaxed = loop.selection.spread(loop.selection.x)
    # For a quadratic the swap search is far the faster, and needs only a valid start.
    own_work = work * _START_WORK if is_quadratic else work
    found = None
    for counts in slot_counts(loop, allowed.size, allowed.most_copies, effort.seed, own_work):
        for found in _from_counts(instance, loop, counts, effort, "local search"):
            yield found
    if found is None:
        for found in islice(roundings(instance, effort, relaxed, work), 1):
            yield found
    if found and is_quadratic:
        worth = np.full(len(relaxed), -np.inf)
        worth[loop.selection.members] = loop.prices.worth[loop.selection.group]
        start = np.round(found.weights * allowed.size).astype(np.int64)
        yield from swap_search(instance, effort, relaxed, work, (start, worth))


def proofs(instance: Instance, loop: Loop, effort: Effort, best: Candidate | None) -> Iterator[Candidate]:
    assert instance.allowed.size
    for counts, bound in by_reduced_costs(loop, instance.allowed.size, best.objective if best else math.inf, effort):
        if counts is not None:
            for found in _from_counts(instance, loop, counts, effort, "reduced costs"):
                if best is None or found.objective <= best.objective:
                    best = found
        if best:
            yield replace(best, claim=Claim.of_solver(min(bound, best.objective)))
