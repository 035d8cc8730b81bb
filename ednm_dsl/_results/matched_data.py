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
from ednm_dsl.spaces.support.errors import warn
from ednm_dsl.spaces.support.kinds import Indices


def added_columns(result: Result) -> dict[str, pd.Series]:
    units = result.units
    columns = {"weight": units.series(result.weights, "weight")}
    for name, on_arm in _groupings(result).items():
        codes = np.empty(len(units), dtype=int)
        codes[result.tasks[0].arm.rows] = on_arm
        # Numbered from 1, in the order of first appearance in the input.
        values = units.series(np.where(result.weights != 0, codes, np.nan), name, np.nan)
        numbers = pd.factorize(values)[0] + 1
        columns[name] = pd.Series(WholeNumbers(numbers, numbers == 0), values.index)
    return columns


def _groupings(result: Result) -> dict[str, Indices]:
    """The codes of the pairs and of the strata, if the match has them, in the order of the first arm's rows."""
    task, plan = result.tasks[0], result.solutions[0].plan
    found = {}
    if len(result.tasks) == 1 and plan:
        sets = _matched_sets(plan, len(result.units))
        if sets is not None:
            found["pair"] = sets
    partitions = [partition.codes for partition in _partitions(task.instance.error, task.arm.view)]
    if partitions:
        found["stratum"] = Partition.crossing(partitions).codes
    return found


def _matched_sets(plan: Plan, n: int) -> Indices | None:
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
        elif isinstance(term, ex.Norm):
            features = view.values[ex.norm_parts(term)[0]]
            if isinstance(features, Partition):
                yield features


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
