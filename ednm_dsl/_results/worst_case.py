"""The outcome functions under which the estimate is most biased."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from ednm_dsl._results.result import Result
from ednm_dsl.compilers.checking.evaluate import evaluate
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.data.indicators import Indicators
from ednm_dsl.spaces.support.errors import ModelError
from ednm_dsl.spaces.support.kinds import Floats

#: A difference in shares below this is a solver's rounding.
_NOISE = 1e-7


def witnesses(result: Result) -> list[Floats]:
    """For each weighted arm, a function at all units."""
    found = []
    for task, solution in zip(result.tasks, result.solutions, strict=True):
        instance = task.instance
        if math.isinf(solution.error):
            raise ModelError("The worst-case bias is infinite, so no function attains it. Use another space.")
        witness = evaluate(instance.error, instance.view, instance.signed(solution.weights), witness=True).witness
        assert witness is not None
        # The treated's mean enters the estimate with the other sign. Some balls do not hold −f with f.
        is_turned = task.arm.code > 0 and len(result.tasks) > 1 and not instance.error.has(ex.ConicDual, ex.Larger)
        values = np.empty(len(result.units))
        values[task.arm.rows] = -witness if is_turned else witness
        found.append(values)
    return found


def worst_case(result: Result, functions: list[Floats]) -> pd.Series | pd.DataFrame:
    units = result.units
    if len(functions) == 1:
        return units.series(functions[0], "worst_case", np.nan)
    table = np.full((len(units.all_labels), len(functions)), np.nan)
    table[units.row] = np.column_stack(functions)
    names = [task.arm.name for task in result.tasks]
    n = len(units.index)
    inside = pd.DataFrame(table[:n], units.index, names)
    if not len(units.outside):
        return inside
    beyond = pd.DataFrame(table[n:], units.outside.to_flat_index(), names)
    return pd.concat({"study": inside.set_axis(units.index.to_flat_index()), "target": beyond})


def worst_of_space(result: Result) -> str | None:
    """In words, the least balanced of the subgroups that the space itself is made of, if it has any."""
    units = result.units
    largest, rule = _NOISE, None
    for task, solution in zip(result.tasks, result.solutions, strict=True):
        a = task.instance.signed(solution.weights)
        for indicators in task.instance.view.values.values():
            if not isinstance(indicators, Indicators):
                continue
            # Of a subgroup and its complement, the smaller is the easier to picture.
            sizes = abs(a @ indicators) - 1e-13 * (task.instance.target @ indicators)
            if sizes.max() > largest:
                largest = sizes.max()
                names = indicators.names
                sides = indicators.sides(int(sizes.argmax()))
                words = (
                    side.in_words(names[side.column], units.X[:, units.names.index(names[side.column])])
                    for side in sides
                )
                rule = f"{' and '.join(words)}, by {100 * largest:.2g} points"
    return rule
