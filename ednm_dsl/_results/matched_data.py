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
from ednm_dsl.spaces.support.errors import ModelError, warn
from ednm_dsl.spaces.support.kinds import Floats, Indices


def added_columns(result: Result, scale: str = "unit") -> dict[str, pd.Series]:
    units = result.units
    columns = {"weight": units.series(scaled_weights(result, scale), "weight")}
    for name, codes in _groupings(result).items():
        # Numbered from 1, in the order of first appearance in the input.
        values = units.series(np.where(result.weights != 0, codes, np.nan), name, np.nan)
        numbers = pd.factorize(values)[0] + 1
        columns[name] = pd.Series(WholeNumbers(numbers, numbers == 0), values.index)
    return columns


def scaled_weights(result: Result, scale: str) -> Floats:
    """Each arm's weights sum to 1, or for "count" to the number of its units that have any."""
    if scale not in ("unit", "count"):
        raise ModelError(f'scale must be "unit" or "count", not {scale!r}.')
    weights = result.weights.copy()
    if scale == "count":
        for rows in map(result.units.arm, result.units.arms):
            own = weights[rows]
            # Equal weights become exactly 1, as packages that count them expect.
            is_even = np.ptp(own[own != 0]) <= 1e-12 * own.max()
            weights[rows] = own != 0 if is_even else own * np.count_nonzero(own)
    return weights


def _groupings(result: Result) -> dict[str, Indices]:
    """Each unit's code for its matched set and for its stratum, if the match has those."""
    found = {}
    if (sets := sets_across_arms(result)) is not None:
        found["pair"] = sets
    task = result.tasks[0]
    partitions = [partition.codes for partition in _partitions(task.instance.error, task.arm.view)]
    if partitions:
        found["stratum"] = np.empty(len(result.units), dtype=int)
        found["stratum"][task.arm.rows] = Partition.crossing(partitions).codes
    return found


def sets_across_arms(result: Result) -> Indices | None:
    """Where one arm is the target, each of its units with all that serve it in the other arms."""
    holder, focal = result.units.holder, result.stated.focal
    if holder is None and focal not in result.units.weighted:  # A contrast may leave out the arm that is the target.
        holder = focal
    if holder is None:
        return None
    owner = np.arange(len(result.units))
    for task, solution in zip(result.tasks, result.solutions, strict=True):
        rows = task.arm.rows
        sets = _matched_sets(solution.plan, len(rows)) if solution.plan else None
        if sets is None:
            return None
        is_own = result.units.arm(task.arm.code)[rows] | result.units.arm(holder)[rows]
        owner[rows[is_own]] = rows[sets[is_own]]
    return owner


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
