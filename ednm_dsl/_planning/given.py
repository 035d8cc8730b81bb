"""Weights that come from elsewhere: to be scored, or to be adopted as a match."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ednm_dsl._input.aligning import aligned
from ednm_dsl._input.study import Study
from ednm_dsl._planning.binding import Binding
from ednm_dsl.compilers.bound.arms import Arm, Task
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.weight_sets import WeightSet
from ednm_dsl.compilers.checking.certify import Solution, as_given
from ednm_dsl.compilers.symbolic.derivation import Penalty, error_steps
from ednm_dsl.spaces.support.errors import DataError, listing, warn
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask

#: Weights that were rounded to this share in a file still count as equal.
_ALIKE = 1e-4


def adopted(
    binding: Binding, w: Any, whole: Study, penalty: Penalty
) -> tuple[Mask, tuple[Task, ...], tuple[Solution, ...]]:
    """Which units the weights leave out of the target, and each weighted arm's task and solution."""
    weights = _by_unit(binding, w, whole)
    _refuse_outside_pool(binding, weights)
    left_out = _left_out(binding, weights)
    target = replace(binding.population, masses=binding.population.masses * ~left_out).target
    is_signed = bool(weights.min() < 0)
    if is_signed and penalty.is_entropic:
        raise DataError('Some weights are negative, and have no entropy. Leave out penalty="entropy".')
    if is_signed:
        binding = replace(binding, steps=error_steps(binding.statement, binding.values, may_be_negative=True))
    allowed = WeightSet(math.inf, is_signed=True) if is_signed else WeightSet()
    tasks, solutions = [], []
    for stated in binding.arms:
        arm = stated.merged()
        own = weights[arm.pool]
        if own.sum() <= 1e-9 * abs(own).sum():
            raise DataError(f"The weights of the {arm.view.nouns.pool} must have a positive sum.")
        tasks.append(Task(arm, Instance(arm.error, arm.view, arm.on_rows(target), allowed, *penalty)))
        solutions.append(as_given(tasks[-1].instance, own / own.sum()))
    return left_out, tuple(tasks), tuple(solutions)


def _refuse_outside_pool(binding: Binding, weights: Floats) -> None:
    units = binding.population.units
    for arm in units.weighted:
        outside = np.flatnonzero(units.arm(arm) & ~units.pool(arm) & (weights != 0))
        if len(outside):
            raise DataError(
                f"The units at the index {listing(units.labels(outside), 5)} have weight, but a base weight of 0: they "
                "have a gap in what must be observed, a sampling weight of 0, or lie outside the subgroup. "
                "Give them the weight 0."
            )


def _left_out(binding: Binding, weights: Floats) -> Mask:
    """Where one arm holds the target, its weights can say who was dropped, and nothing else."""
    population = binding.population
    units = population.units
    nobody = np.zeros(len(units), dtype=bool)
    holder = units.holder
    in_target = population.masses > 0
    if holder is None or not weights[units.arm(holder)].any():
        return nobody
    kept = in_target & (weights != 0)
    ratios = (weights[kept], weights[kept] / population.masses[kept])
    if not (kept.any() and any(ratio.min() > 0 and np.ptp(ratio) <= _ALIKE * ratio.max() for ratio in ratios)):
        raise DataError(
            f"The model's estimand is the {population.name}, for which the {units.key(holder)} arm is the target and "
            "keeps its own weights. These weights change it, so they are for another estimand. "
            'Name that one, as in model.targeting("ATE").adopt(study, weights).'
        )
    if np.ptp(ratios[1]) > _ALIKE * ratios[1].max():
        warn(
            f"The {units.who(holder)} have equal weights, but their sampling weights differ. They were given their "
            "sampling weights, and the others were left as they are. If those leave out the sampling weights too, as "
            "WeightIt's do, multiply all the weights by them first."
        )
    return np.asarray(in_target & ~kept)


def signed_weights(binding: Binding, w: Any, whole: Study) -> list[tuple[Arm, Floats]]:
    """Each arm, and a user's weights against the target on its rows. `w` may follow the rows of the `whole` study."""
    population, arms = binding.population, binding.arms
    units = population.units
    weights = _by_unit(binding, w, whole)
    stated = 0 * weights if units.holder is None else weights * units.arm(units.holder)
    target = population.masses
    if stated.any():  # Other tools give each treated unit 1, whatever the model's own target is.
        is_plain = population.name != "custom" and units.sampling is None
        target = stated if is_plain else target * np.sign(stated)
    if any(weights[units.arm(arm.code) & ~units.pool(arm.code)].any() for arm in arms):
        # Weights from elsewhere need not respect the base weights.
        without_base = replace(population, units=replace(units, base=None))
        arms = replace(binding, population=without_base).arms
    signed = []
    for arm in arms:
        total = weights[arm.pool].sum()
        if total <= 0 or (target < 0).any() or not target.any():
            raise DataError(
                f"The weights of the {arm.view.nouns.pool} must have a positive sum, "
                "and so must those of the target, none of which may be negative."
            )
        signed.append((arm, arm.on_rows(target / target.sum()) - arm.view.in_pool * weights[arm.rows] / total))
    return signed


def _by_unit(binding: Binding, w: Any, whole: Study) -> Floats:
    """A user's weights in the units' order, with 0 for the units that they leave out."""
    units = binding.population.units
    rows = _rows_meant(binding, len(w) if np.ndim(w) else 1, whole)
    given = np.zeros(len(units.all_labels))
    given[rows] = aligned(binding.study._frame.index[rows], w, "w")
    weights = given[units.row]
    if not np.isfinite(weights).all():
        labels = listing(units.labels(np.flatnonzero(~np.isfinite(weights))))
        raise DataError(f"w is NaN or infinite at the index {labels}. Give unmatched units the weight 0.")
    return weights


def _rows_meant(binding: Binding, length: int, whole: Study) -> Indices:
    """The rows that so many weights stand for: all of them, those of the one weighted arm, or those in use."""
    arm = binding.arms[0]
    is_one_arm = len(binding.arms) == 1
    n = len(binding.study._frame)
    choices = [np.arange(n)]
    for study in (whole, binding.study):
        if is_one_arm:
            choices.append(study._kept[study.T.to_numpy() == arm.code])
        choices.append(study._kept)
    for rows in choices:
        if len(rows) == length:
            return rows
    for_arm = f"{len(choices[1])}, one a {arm.view.nouns.one}, or " if is_one_arm else ""
    raise DataError(f"w has {length} entries. Give {for_arm}{n}, one a row.")
