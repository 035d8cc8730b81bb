"""One subgroup of a result, as a result of its own. Each arm's weights in it are rescaled to sum to 1."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ednm_dsl._results.result import Result
from ednm_dsl.compilers.checking.certify import as_given
from ednm_dsl.spaces.support.errors import DataError
from ednm_dsl.spaces.support.kinds import Mask


def part_of(result: Result, inside: Mask, needs_error: bool) -> Result:
    """Its worst-case bias can be costly, and counts as infinite unless it is needed."""
    units = result.units
    for arm in units.arms:
        weights = result.weights[inside & units.arm(arm)]
        count = np.count_nonzero(weights)
        if count < 2 or weights.sum() <= 0:
            found = "no " + units.who(arm) if count != 1 else "only one " + units.who(arm, one=True)
            raise DataError(
                f"It has {found} with a positive weight, so its effect cannot be estimated. "
                "Join it to another subgroup, or match .within the subgroups."
            )
    base = inside * (1.0 if units.base is None else units.base)
    stated = replace(result.stated, units=replace(units, base=base), masses=result.stated.masses * inside)
    target = stated.masses * ~result.left_out
    tasks, solutions = [], []
    for task, solution in zip(result.tasks, result.solutions, strict=True):
        weights = solution.weights * inside[task.arm.pool]
        weights /= weights.sum()
        instance = replace(task.instance, target=task.arm.on_rows(target / target.sum()))
        tasks.append(replace(task, instance=instance))
        unknown = replace(solution, weights=weights, error=math.inf, plan=None)
        solutions.append(as_given(instance, weights) if needs_error else unknown)
    return replace(result, stated=stated, tasks=tuple(tasks), solutions=tuple(solutions), is_subgroup=True)
