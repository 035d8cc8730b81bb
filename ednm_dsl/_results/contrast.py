"""Two arms out of several, as a result of their own. The other arms' units stay in the target, and have no weight."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ednm_dsl._results.result import Result
from ednm_dsl.spaces.data.units import ARM_NAMES
from ednm_dsl.spaces.support.errors import DataError, ModelError, listing


def contrast_of(result: Result, treated: Hashable, control: Hashable) -> Result:
    units = result.units
    if not units.has_several_arms:
        raise ModelError("This match has only two arms, so it is their contrast already. Use it as it is.")
    for label in (treated, control):
        if label not in units.arm_labels:
            raise DataError(f"There is no arm {label!r}. The arms are {listing(units.arm_labels, 20)}.")
    if treated == control:
        raise ModelError(f"A contrast needs two different arms, and both are {treated!r}.")
    pair = [units.arm_labels.index(control), units.arm_labels.index(treated)]
    old_codes = pair + [arm for arm in units.arms if arm not in pair]
    new_code = np.append(np.argsort(old_codes), -1).astype(np.int8)

    solved = {int(new_code[task.arm.code]): k for k, task in enumerate(result.tasks)}
    weighted = tuple(arm for arm in ARM_NAMES if arm in solved)
    tasks = []
    for arm in weighted:
        task = result.tasks[solved[arm]]
        tasks.append(replace(task, arm=replace(task.arm, code=arm, name=ARM_NAMES[arm])))
    labels = tuple(units.arm_labels[arm] for arm in old_codes)
    units = replace(units, codes=new_code[units.codes], arm_labels=labels, weighted=weighted, is_contrast=True)
    focal = result.stated.focal
    stated = replace(result.stated, units=units, focal=None if focal is None else int(new_code[focal]))
    solutions = tuple(result.solutions[solved[arm]] for arm in weighted)
    return replace(result, stated=stated, tasks=tuple(tasks), solutions=solutions)


def comparisons(result: Result) -> dict[Hashable, Result]:
    """Each arm against the reference, by its label."""
    units = result.units
    if not units.has_several_arms:
        return {units.key(1): result}
    reference, *others = units.arm_labels
    return {label: contrast_of(result, label, reference) for label in others}
