"""The outcome functions under which the estimate is most biased."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ednm_dsl._results.result import Result
from ednm_dsl.compilers.checking.evaluate import evaluate
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.support.kinds import Floats


def witnesses(result: Result) -> list[Floats]:
    """For each weighted arm, a function at all units."""
    found = []
    for task, solution in zip(result.tasks, result.solutions, strict=True):
        instance = task.instance
        witness = evaluate(instance.error, instance.view, instance.signed(solution.weights), witness=True).witness
        assert witness is not None
        # The treated's mean enters the estimate with the other sign. A custom ball need not hold −f with f.
        is_turned = task.arm.treated and len(result.tasks) > 1 and not instance.error.has(ex.ConicDual)
        values = np.empty(len(result.units))
        values[task.arm.rows] = -witness if is_turned else witness
        found.append(values)
    return found


def worst_case(result: Result, functions: list[Floats]) -> pd.Series | pd.DataFrame:
    units = result.units
    if len(functions) == 1:
        return units.series(functions[0], "worst_case", np.nan)
    table = np.full((len(units.all_labels), 2), np.nan)
    table[units.row] = np.column_stack(functions)
    names = [task.arm.name for task in result.tasks]
    n = len(units.index)
    inside = pd.DataFrame(table[:n], units.index, names)
    if not len(units.outside):
        return inside
    beyond = pd.DataFrame(table[n:], units.outside.to_flat_index(), names)
    return pd.concat({"study": inside.set_axis(units.index.to_flat_index()), "target": beyond})
