"""The columns that a match adds to the input, for the next tool."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl._results.result import Result
from ednm_dsl._results.whole_numbers import WholeNumbers
from ednm_dsl.compilers.bound.plans import Plan
from ednm_dsl.compilers.bound.view import View
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.data.partition import Partition
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import warn


def added_columns(result: Result) -> dict[str, pd.Series]:
    units, used, labels = result.units, result.weights != 0, {}
    arm, plan = result.tasks[0].arm, result.solutions[0].plan
    if len(result.tasks) == 1 and plan and (sets := _matched_sets(plan, len(used))) is not None:
        labels["pair"] = np.empty(len(units), dtype=int)
        labels["pair"][arm.rows] = sets
    if partitions := [partition.codes for partition in _partitions(result.tasks[0].instance.error, arm.view)]:
        labels["stratum"] = np.empty(len(units), dtype=int)
        labels["stratum"][arm.rows] = Partition.crossing(partitions).codes
    columns = {"weight": units.series(result.weights, "weight")}
    for name, codes in labels.items():
        # Numbered from 1, in the order of first appearance in the input.
        values = units.series(np.where(used, codes, np.nan), name, np.nan)
        numbers = pd.factorize(values)[0] + 1
        columns[name] = pd.Series(WholeNumbers(numbers, numbers == 0), values.index)
    return columns


def _matched_sets(plan: Plan, n: int) -> Array | None:
    """For each unit the one of the target that it serves, or None if some unit serves more than one."""
    stand_in = np.arange(n) if plan.stand_in is None else plan.stand_in
    owner = np.arange(n)
    owner[plan.sink] = plan.source
    shared = (owner[plan.sink] != plan.source).any() or (np.bincount(stand_in)[plan.source] > 1).any()
    return None if shared else owner[stand_in]


def _partitions(error: Any, view: View) -> Iterator[Partition]:
    for term in ex.outer_terms(error):
        if isinstance(term, ex.OverStrata):
            yield view.values[term.args[0]]
            yield from _partitions(term.args[2], view)
        elif isinstance(term, ex.Transport):
            yield from (rule.strata for rule in view.values[term.args[0]].strata)
        elif isinstance(term, ex.Norm) and isinstance(cells := view.values[ex.norm_parts(term)[0]], Partition):
            yield cells


def with_columns(frame: pd.DataFrame, columns: Mapping[str, pd.Series]) -> pd.DataFrame:
    """A copy with these columns added by position. No column of the input is overwritten."""
    result = frame.copy()
    for wanted, values in columns.items():
        name = wanted
        while name in result.columns:
            name = f"match_{name}"
        if name != wanted:
            warn(f"The data already have a column {wanted!r}, so the match's is called {name!r}.")
        result[name] = values.array
    return result
