"""From a bound model to what is minimised for each arm, once it is settled who stays in the target."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ednm_dsl._binding import Binding
from ednm_dsl._unmatched import Losses
from ednm_dsl._weights import Weights
from ednm_dsl.compilers.bound.arms import Arm, Task
from ednm_dsl.compilers.bound.flows import flows_in, without_idle_shares
from ednm_dsl.compilers.bound.instance import EMPTY_SET, Instance
from ednm_dsl.compilers.bound.weight_sets import WeightSet, resolve
from ednm_dsl.compilers.search.cardinality import is_surely_possible, most_balanced, needs_whole_check
from ednm_dsl.compilers.search.crowding import warn_if_unproven
from ednm_dsl.compilers.search.fewer import with_fewer_controls, with_fewer_neighbours
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.weight_shape import WeightShape
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import InfeasibleError, ModelError, warn

_RARELY = "Exact balance is rarely possible with whole units on a continuous column."


def tasks_for(binding: Binding, weights: Weights, lam: float, unmatched: str) -> tuple[Array, tuple[Task, ...]]:
    """Which units leave the target, and each weighted arm's task."""
    shape, stated, arms = weights._shape, binding.population, binding.arms
    is_even, dropping = np.ptp(stated.masses[stated.masses > 0]) == 0, unmatched != "raise"
    ratio = _ratio(binding, shape, is_even) if unmatched == "fewer" else 1
    if not dropping or len(arms) > 1:  # An empty weight set is the plainer cause, so it goes first.
        for arm in arms:
            resolve(shape, len(arm.pool), int(np.count_nonzero(stated.masses)), arm.view.nouns)
    if (shape.subsets or shape.multisubsets) and binding.error.has(ex.Transport) and not is_even:
        warn(
            "The target is uneven, so whole units do not pair off with it: this is an integer program, its pairs "
            "are fractions, and a caliper or strata may leave it no solution. Weights.bounded has none of that."
        )
    # Only such weights need not be told of the strata, since a whole flow keeps their totals by itself.
    if (is_even and replace(shape, sides=()).whole_supplies) or not (
        shape.subsets or shape.multisubsets or shape.at_least
    ):
        arms = tuple(arm.merged() for arm in arms)
    if unmatched == "fewer":
        arms = tuple(
            replace(arm, view=with_fewer_neighbours(arm.error, arm.view, arm.on_rows(stated.masses))) for arm in arms
        )

    def built(losses: Losses) -> tuple[Task, ...]:
        return tuple(_task(binding, weights, lam, arm, losses.masses, ratio) for arm in arms)

    losses = Losses.found(stated, arms, WeightShape(subsets=(ex.n1,)) if ratio > 1 else shape, dropping)
    losses.refuse_unless(dropping)
    tasks = built(losses)
    first = tasks[0].instance
    # The losses so far suffice for fractions of units. Whole ones that each serve several neighbours may need more.
    is_lumpy = is_even and first.needs_integers and first.error.has(ex.SharedTransport)
    if dropping and (first.allowed.bands or is_lumpy) and not first.allowed.held:
        bands = [task.instance.allowed.bands for task in tasks]
        is_possible = not first.allowed.bands or all(is_surely_possible(task.instance) for task in tasks)
        if is_possible and any(needs_whole_check(task.instance) for task in tasks):
            is_possible = most_balanced(arms, bands, losses.masses, shape).most >= int(np.count_nonzero(losses.masses))
        if not is_possible:
            # All restrictions choose together, so only those go first who could be served by nobody.
            most, losses = int(np.count_nonzero(losses.masses)), Losses.found(stated, arms, WeightShape(), dropping)
            found = most_balanced(arms, bands, losses.masses, shape)
            if not found.kept.any():
                raise InfeasibleError(
                    f"{EMPTY_SET} No part of the target was found for which they can be met. "
                    + (_RARELY if first.allowed.bands else "Use fewer neighbours, or Weights.bounded.")
                )
            losses.add(np.flatnonzero((losses.masses > 0) & ~found.kept), "no allowed weights can serve them", "")
            warn_if_unproven(int(found.kept.sum()), min(found.most, most))
            tasks = tuple(map(_knowing, built(losses), found.weights))
    losses.warn()
    return losses.left_out, tasks


def _ratio(binding: Binding, shape: WeightShape, is_even: bool) -> int:
    """k of subset(k * n1), or 1 if only the neighbours can be fewer."""
    arm = binding.arms[0]
    ratio: Any = shape.subsets[0] / ex.n1 if len(shape.subsets) == 1 else None
    is_ratio = ratio is not None and ratio.is_Integer and replace(shape, subsets=(), sides=()) == WeightShape()
    if is_ratio and is_even and len(binding.arms) == 1 and any(flows_in(arm.error, arm.view)):
        return int(ratio)
    if binding.error.has(ex.SharedTransport):
        return 1
    raise ModelError(
        'unmatched="fewer" needs a Lipschitz space, either with neighbours=k, or under Weights.subset(k * n1) with '
        'one arm as an even target. Otherwise use unmatched="drop".'
    )


def _task(binding: Binding, weights: Weights, lam: float, arm: Arm, masses: Array, ratio: int) -> Task:
    kept, view, held = replace(binding.population, masses=masses), arm.view, None
    target, n1 = arm.on_rows(kept.target), int(np.count_nonzero(masses))
    if ratio > 1:
        view, held = with_fewer_controls(arm.error, view, target, ratio)
    sized = (
        WeightSet(1 / (ratio * n1), ratio * n1, held=held)
        if held
        else resolve(weights._shape, len(arm.pool), n1, view.nouns)
    )
    allowed = weights._with_sides(sized, binding.study, kept, arm)
    if arm.error.has(ex.SharedTransport):
        shared = {
            symbol: without_idle_shares(view.values[symbol], target, allowed.cap)
            for symbol, _ in flows_in(arm.error, view)
        }
        view = view.with_values(shared)
    return Task(replace(arm, view=view), Instance(arm.error, view, target, allowed, lam))


def _knowing(task: Task, weights: Array | None) -> Task:
    return replace(task, instance=replace(task.instance, allowed=replace(task.instance.allowed, known=weights)))
