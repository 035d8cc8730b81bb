"""From a bound model to what is minimised for each arm, once it is settled who stays in the target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ednm_dsl._planning.binding import Binding, naming
from ednm_dsl._planning.conditions import Conditions
from ednm_dsl._planning.unmatched import Losses
from ednm_dsl.compilers.bound.arms import Arm, Task
from ednm_dsl.compilers.bound.flows import flows_in, without_idle_shares
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.weight_sets import WeightSet, resolve
from ednm_dsl.compilers.checking.rewrites import without_penalty
from ednm_dsl.compilers.search.admissible import restrictions
from ednm_dsl.compilers.search.cardinality import is_surely_possible, most_balanced, needs_whole_check
from ednm_dsl.compilers.search.fewer import with_fewer_controls, with_fewer_neighbours
from ednm_dsl.compilers.search.last_resort import is_ruled_out, most_servable, sets_at
from ednm_dsl.compilers.search.ratio_slip import stated_ratio_slip
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.derivation import Penalty
from ednm_dsl.compilers.symbolic.weight_shape import WeightShape
from ednm_dsl.spaces.support.deadline import seconds_left
from ednm_dsl.spaces.support.errors import LimitError, ModelError, warn
from ednm_dsl.spaces.support.kinds import Floats

_RARELY = "Exact balance is rarely possible with whole units on a continuous column."


@dataclass(frozen=True, eq=False)
class _Choice:
    losses: Losses
    #: For each arm, allowed weights for those kept, if the search came upon any.
    known: Sequence[Floats | None]


@dataclass(frozen=True, eq=False)
class _Setup:
    """What stays the same, whoever is dropped."""

    binding: Binding
    weights: Conditions
    shape: WeightShape
    penalty: Penalty
    arms: tuple[Arm, ...]
    #: k of subset(k * n1) where a unit may have fewer controls than that, and otherwise 1.
    ratio: int

    @property
    def least_shape(self) -> WeightShape:
        """What a unit needs in order to stay."""
        return WeightShape(subsets=(ex.n1,)) if self.ratio > 1 else self.shape

    def tasks(self, choice: _Choice) -> tuple[Task, ...]:
        masses = choice.losses.masses
        return tuple(_task(self, arm, masses, known) for arm, known in zip(self.arms, choice.known, strict=True))


def tasks_for(
    binding: Binding, weights: Conditions, shape: WeightShape, penalty: Penalty, unmatched: str
) -> tuple[Losses, tuple[Task, ...]]:
    """Which units leave the target and why, and each weighted arm's task."""
    dropping = unmatched != "raise"
    ratio = _ratio(binding, shape) if unmatched == "fewer" else 1
    if not dropping or len(binding.arms) > 1:  # An empty weight set is the plainer cause, so it goes first.
        _refuse_empty_set(binding, shape)
    _warn_if_uneven(binding, shape)
    _warn_of_ratio(binding, shape)
    setup = _Setup(binding, weights, shape, penalty, _arms(binding, shape, unmatched), ratio)

    quick = Losses.found(binding.population, setup.arms, setup.least_shape, dropping)
    nothing_known = [None] * len(setup.arms)
    choice = _Choice(quick, nothing_known) if quick.kept else _last_resort(setup, quick)
    if choice.losses.causes and not dropping:
        raise choice.losses.refusal()
    tasks = setup.tasks(choice)
    if dropping and quick.kept and not shape.is_signed:
        choice, tasks = _made_possible(setup, choice, tasks)
    for task in tasks:
        refuse_entropy_of_whole_units(task.instance)
    choice.losses.warn()
    return choice.losses, tasks


def refuse_entropy_of_whole_units(instance: Instance) -> None:
    allowed = instance.allowed
    if (
        instance.is_entropic
        and allowed.is_integer
        and (allowed.held or allowed.at_least or not without_penalty(instance))
    ):
        raise ModelError(
            "The entropy penalty cannot choose between samples of whole units. "
            'Use Weights.probability() or Weights.bounded, or leave out penalty="entropy".'
        )


def _is_even(binding: Binding) -> bool:
    masses = binding.population.masses
    return bool(np.ptp(masses[masses > 0]) == 0)


def _has_whole_supplies(binding: Binding, shape: WeightShape) -> bool:
    """Whether, side constraints apart, the weights are a flow of whole units."""
    return _is_even(binding) and replace(shape, sides=()).whole_supplies


def _refuse_empty_set(binding: Binding, shape: WeightShape) -> None:
    n1 = int(np.count_nonzero(binding.population.masses))
    for arm in binding.arms:
        with naming(arm, binding):
            resolve(shape, len(arm.pool), n1, arm.view.nouns)


def _warn_if_uneven(binding: Binding, shape: WeightShape) -> None:
    if (shape.subsets or shape.multisubsets) and binding.error.has(ex.Transport) and not _is_even(binding):
        warn(
            "The target is uneven, so whole units do not pair off with it: this is an integer program, its pairs "
            "are fractions, and a caliper or strata may leave it no solution. Weights.bounded has none of that."
        )


def _warn_of_ratio(binding: Binding, shape: WeightShape) -> None:
    n1 = int(np.count_nonzero(binding.population.masses))
    if slip := stated_ratio_slip(shape, binding.arms[-1].view, n1):
        warn(slip)


def _arms(binding: Binding, shape: WeightShape, unmatched: str) -> tuple[Arm, ...]:
    """The weighted arms, with their strata merged and their neighbours cut down where that applies."""
    arms, masses = binding.arms, binding.population.masses
    # Only such weights need not be told of the strata, since a whole flow keeps their totals by itself.
    if _has_whole_supplies(binding, shape) or not shape.is_integer:
        arms = tuple(arm.merged() for arm in arms)
    if unmatched == "fewer":
        arms = tuple(replace(arm, view=with_fewer_neighbours(arm.error, arm.view, arm.on_rows(masses))) for arm in arms)
    return arms


def _made_possible(setup: _Setup, choice: _Choice, tasks: tuple[Task, ...]) -> tuple[_Choice, tuple[Task, ...]]:
    """The quick losses suffice for fractions of units, under calipers and strata. The weight set may ask for more."""
    quick = choice.losses
    is_joint = _needs_joint_choice(setup, quick, tasks)
    if is_joint:
        choice = _chosen_jointly(setup, quick, tasks)
        tasks = setup.tasks(choice) if choice.losses.kept else ()
    instances = [task.instance for task in tasks]
    is_open = any(_may_be_impossible(setup, instance, is_joint) for instance in instances)
    if not tasks or (is_open and is_ruled_out(setup.arms, instances, choice.losses.masses, setup.shape)):
        choice = _last_resort(setup, quick)
        tasks = setup.tasks(choice)
    return choice, tasks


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


def _chosen_jointly(setup: _Setup, quick: Losses, tasks: tuple[Task, ...]) -> _Choice:
    """All restrictions choose together, so only those go first whom the freest weights would lose."""
    bands = [task.instance.allowed.bands for task in tasks]
    losses = Losses.found(setup.binding.population, setup.arms, WeightShape(), dropping=True)
    if not losses.kept:
        return _Choice(losses, [])
    found = most_balanced(setup.arms, bands, losses.masses, setup.shape)
    losses.keep_only(found.kept, quick, _remedy(setup.shape))
    losses.most = min(found.most, quick.kept)
    # That program reads the sizes at the stated n1, so they may not exist at the number that it kept.
    if not sets_at(setup.arms, setup.shape, losses.kept):
        losses.keep_only(np.zeros_like(found.kept), quick, _remedy(setup.shape))
    return _Choice(losses, found.weights)


def _may_be_impossible(setup: _Setup, instance: Instance, is_joint: bool) -> bool:
    """Whether the choice so far has left out of account something that dropping could mend."""
    allowed = instance.allowed
    if setup.ratio > 1:
        return False
    if any(rule.linear for rule in allowed.rules):
        return True
    if not allowed.is_integer:
        return is_joint
    flows, divisions = restrictions(instance.error, instance.view)
    if _has_whole_supplies(setup.binding, setup.shape):
        # One flow with whole supplies has a whole solution, and the joint choice has seen to any balance.
        return len(flows) + len(divisions) > 1
    return bool(flows or divisions or allowed.bands)


def _last_resort(setup: _Setup, quick: Losses) -> _Choice:
    """A choice by the slow search. If that keeps nobody either, the refusal says whether it has a proof."""
    binding, shape = setup.binding, setup.shape
    losses = Losses.certain(binding.population, setup.arms)
    if not losses.kept or shape.is_signed:
        raise (quick if losses.kept else losses).refusal()
    sides = [setup.weights._with_sides(WeightSet(), binding.study, binding.population, arm) for arm in setup.arms]
    found = most_servable(setup.arms, sides, losses.masses, shape if shape.sides else setup.least_shape)
    # A side constraint was tried only with all k controls, so the bound says nothing of fewer.
    losses.most = losses.kept if setup.ratio > 1 and shape.sides else found.most
    losses.keep_only(found.kept, quick, _remedy(shape))
    if not losses.kept:
        if not seconds_left():
            raise LimitError("The time ran out before any units were found that can be matched. Raise time_limit.")
        is_exact = any(band.width == 0 for band in sides[0].bands)
        raise losses.refusal(_RARELY if is_exact and shape.is_integer else "")
    return _Choice(losses, found.weights if setup.ratio == 1 else [None])


def _remedy(shape: WeightShape) -> str:
    if shape.sides:
        return "raise the tolerance of Weights.balanced, or loosen the bound, the size or the custom rule"
    return "allow more weights, such as Weights.probability()"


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


def _task(setup: _Setup, arm: Arm, masses: Floats, known: Floats | None) -> Task:
    binding, ratio = setup.binding, setup.ratio
    kept = replace(binding.population, masses=masses)
    target = arm.on_rows(kept.target)
    n1 = int(np.count_nonzero(masses))
    view = arm.view
    held = None
    if ratio > 1:
        view, held = with_fewer_controls(arm.error, view, target, ratio)
    if held:
        sized = WeightSet(1 / (ratio * n1), ratio * n1, held=held)
    else:
        sized = resolve(setup.shape, len(arm.pool), n1, view.nouns)
    allowed = setup.weights._with_sides(replace(sized, known=known), binding.study, kept, arm)
    if arm.error.has(ex.SharedTransport):
        shared = {
            symbol: without_idle_shares(view.values[symbol], target, allowed.cap)
            for symbol, _ in flows_in(arm.error, view)
        }
        view = view.with_values(shared)
    return Task(replace(arm, view=view), Instance(arm.error, view, target, allowed, *setup.penalty))
