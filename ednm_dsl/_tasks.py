"""From a bound model to what is minimised for each arm, once it is settled who stays in the target."""

from __future__ import annotations

from dataclasses import dataclass, replace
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


@dataclass(frozen=True, eq=False)
class _Setup:
    """What stays the same, whoever is dropped."""

    binding: Binding
    weights: Weights
    lam: float
    arms: tuple[Arm, ...]
    #: k of subset(k * n1) where a unit may have fewer controls than that, and otherwise 1.
    ratio: int

    @property
    def shape(self) -> WeightShape:
        return self.weights._shape

    def tasks(self, masses: Array) -> tuple[Task, ...]:
        return tuple(_task(self, arm, masses) for arm in self.arms)


def tasks_for(binding: Binding, weights: Weights, lam: float, unmatched: str) -> tuple[Array, tuple[Task, ...]]:
    """Which units leave the target, and each weighted arm's task."""
    shape, dropping = weights._shape, unmatched != "raise"
    ratio = _ratio(binding, shape) if unmatched == "fewer" else 1
    if not dropping or len(binding.arms) > 1:  # An empty weight set is the plainer cause, so it goes first.
        _refuse_empty_set(binding, shape)
    _warn_if_uneven(binding, shape)
    setup = _Setup(binding, weights, lam, _arms(binding, shape, unmatched), ratio)

    least_shape = WeightShape(subsets=(ex.n1,)) if ratio > 1 else shape
    losses = Losses.found(binding.population, setup.arms, least_shape, dropping)
    losses.refuse_unless(dropping)
    tasks = setup.tasks(losses.masses)
    if dropping and _needs_joint_choice(setup, losses, tasks):
        losses, tasks = _chosen_jointly(setup, losses, tasks)
    losses.warn()
    return losses.left_out, tasks


def _is_even(binding: Binding) -> bool:
    masses = binding.population.masses
    return bool(np.ptp(masses[masses > 0]) == 0)


def _refuse_empty_set(binding: Binding, shape: WeightShape) -> None:
    n1 = int(np.count_nonzero(binding.population.masses))
    for arm in binding.arms:
        resolve(shape, len(arm.pool), n1, arm.view.nouns)


def _warn_if_uneven(binding: Binding, shape: WeightShape) -> None:
    if (shape.subsets or shape.multisubsets) and binding.error.has(ex.Transport) and not _is_even(binding):
        warn(
            "The target is uneven, so whole units do not pair off with it: this is an integer program, its pairs "
            "are fractions, and a caliper or strata may leave it no solution. Weights.bounded has none of that."
        )


def _arms(binding: Binding, shape: WeightShape, unmatched: str) -> tuple[Arm, ...]:
    """The weighted arms, with their strata merged and their neighbours cut down where that applies."""
    arms, masses = binding.arms, binding.population.masses
    is_continuous = not (shape.subsets or shape.multisubsets or shape.at_least)
    is_whole_flow = _is_even(binding) and replace(shape, sides=()).whole_supplies
    # Only such weights need not be told of the strata, since a whole flow keeps their totals by itself.
    if is_continuous or is_whole_flow:
        arms = tuple(arm.merged() for arm in arms)
    if unmatched == "fewer":
        arms = tuple(replace(arm, view=with_fewer_neighbours(arm.error, arm.view, arm.on_rows(masses))) for arm in arms)
    return arms


def _needs_joint_choice(setup: _Setup, losses: Losses, tasks: tuple[Task, ...]) -> bool:
    """Whether the balance, or whole units that each serve several neighbours, cost more than the losses so far."""
    first = tasks[0].instance
    is_lumpy = _is_even(setup.binding) and first.needs_integers and first.error.has(ex.SharedTransport)
    if first.allowed.held or not (first.allowed.bands or is_lumpy):
        return False
    if first.allowed.bands and not all(is_surely_possible(task.instance) for task in tasks):
        return True
    if not any(needs_whole_check(task.instance) for task in tasks):
        return False
    bands = [task.instance.allowed.bands for task in tasks]
    return most_balanced(setup.arms, bands, losses.masses, setup.shape).most < losses.kept


def _chosen_jointly(setup: _Setup, so_far: Losses, tasks: tuple[Task, ...]) -> tuple[Losses, tuple[Task, ...]]:
    """All restrictions choose together, so only those go first who could be served by nobody."""
    bands = [task.instance.allowed.bands for task in tasks]
    losses = Losses.found(setup.binding.population, setup.arms, WeightShape(), dropping=True)
    found = most_balanced(setup.arms, bands, losses.masses, setup.shape)
    if not found.kept.any():
        advice = _RARELY if bands[0] else "Use fewer neighbours, or Weights.bounded."
        raise InfeasibleError(f"{EMPTY_SET} No part of the target was found for which they can be met. {advice}")
    losses.add(np.flatnonzero((losses.masses > 0) & ~found.kept), "no allowed weights can serve them", "")
    warn_if_unproven(losses.kept, min(found.most, so_far.kept))
    return losses, tuple(map(_knowing, setup.tasks(losses.masses), found.weights))


def _ratio(binding: Binding, shape: WeightShape) -> int:
    """k of subset(k * n1), or 1 if only the neighbours can be fewer."""
    arm = binding.arms[0]
    ratio: Any = shape.subsets[0] / ex.n1 if len(shape.subsets) == 1 else None
    is_ratio = ratio is not None and ratio.is_Integer and replace(shape, subsets=(), sides=()) == WeightShape()
    if is_ratio and _is_even(binding) and len(binding.arms) == 1 and any(flows_in(arm.error, arm.view)):
        return int(ratio)
    if binding.error.has(ex.SharedTransport):
        return 1
    raise ModelError(
        'unmatched="fewer" needs a Lipschitz space, either with neighbours=k, or under Weights.subset(k * n1) with '
        'one arm as an even target. Otherwise use unmatched="drop".'
    )


def _task(setup: _Setup, arm: Arm, masses: Array) -> Task:
    binding, weights, ratio = setup.binding, setup.weights, setup.ratio
    kept, view, held = replace(binding.population, masses=masses), arm.view, None
    target, n1 = arm.on_rows(kept.target), int(np.count_nonzero(masses))
    if ratio > 1:
        view, held = with_fewer_controls(arm.error, view, target, ratio)
    if held:
        sized = WeightSet(1 / (ratio * n1), ratio * n1, held=held)
    else:
        sized = resolve(setup.shape, len(arm.pool), n1, view.nouns)
    allowed = weights._with_sides(sized, binding.study, kept, arm)
    if arm.error.has(ex.SharedTransport):
        shared = {
            symbol: without_idle_shares(view.values[symbol], target, allowed.cap)
            for symbol, _ in flows_in(arm.error, view)
        }
        view = view.with_values(shared)
    return Task(replace(arm, view=view), Instance(arm.error, view, target, allowed, setup.lam))


def _knowing(task: Task, weights: Array | None) -> Task:
    return replace(task, instance=replace(task.instance, allowed=replace(task.instance.allowed, known=weights)))
