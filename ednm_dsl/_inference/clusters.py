"""From the `cluster` option of an estimate to a code for each unit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl._input.aligning import by_row
from ednm_dsl._input.columns import column, is_missing, levels_of, rows_named
from ednm_dsl._results.matched_data import added_columns
from ednm_dsl._results.result import Result
from ednm_dsl.spaces.support.errors import DataError, warn
from ednm_dsl.spaces.support.kinds import Indices

_NOT_IN_MATCH = {
    "pair": "This match has no pairs: some control serves several units, or the model is no matching of units. "
    "Use Space.lipschitz() @ Weights.subset(n1) for pairs, or leave out cluster.",
    "stratum": "This match has no strata. Use cells or .within(...), or name a column of the data.",
}


def cluster_codes(cluster: Any, frame: pd.DataFrame, result: Result, population: bool) -> Indices:
    """Codes from 0. A unit that counts for nothing may lack a cluster, and then stands alone."""
    is_named = isinstance(cluster, str | int)
    values = _named(cluster, frame, result) if is_named else by_row(frame.index, cluster, "the clusters")
    units = result.units
    masses = abs(result.weights) + result.population.target if population else abs(result.weights)
    target = result.population.frame
    if target is not None:
        values = pd.concat([values.astype(object), _in_target(values.name, target, population)])
    values = values.iloc[units.row]
    absent = is_missing(values)
    needed = masses > 0
    if absent[~units.in_study].all():  # Another population may go without clusters altogether.
        needed &= units.in_study
    lacking = absent & needed
    if lacking.any():
        where = "" if units.in_study[lacking].any() else "the target's "
        in_order = np.argsort(units.row)
        raise DataError(
            f"The cluster is missing in {where}{rows_named(values.iloc[in_order], lacking[in_order])}. "
            "Fill it in, or remove those rows."
        )
    codes = np.arange(len(units)) + len(units)
    codes[~absent] = levels_of(values[~absent])[0]
    return np.asarray(np.unique(codes, return_inverse=True)[1])


def _named(name: str | int, frame: pd.DataFrame, result: Result) -> pd.Series:
    """The frame's column, or else the match's own pairs or strata."""
    own_name = str(name).replace("match_", "")
    if own_name not in _NOT_IN_MATCH:
        return column(frame, name)
    own = added_columns(result).get(own_name)
    if name in frame:
        if own is not None and name == own_name:
            warn(
                f"The clusters are the data's own column {name!r}, and not those that this match made. "
                f'For those, pass cluster="match_{name}".'
            )
        return column(frame, name)
    if own is None:
        raise DataError(_NOT_IN_MATCH[own_name])
    return own


def _in_target(name: Any, target: pd.DataFrame, population: bool) -> pd.Series:
    """The clusters of another population's rows. One label is one cluster, in the study and there."""
    if name is not None and name in target:
        return column(target, name).astype(object)
    if population:
        warn(
            "The target's frame has no column for the clusters, so each of its rows counts as independent. "
            "If they are not, give both frames a column of one name, and pass that name as cluster."
        )
    return pd.Series(None, target.index, dtype=object)
