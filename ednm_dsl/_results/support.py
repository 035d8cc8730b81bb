"""The units of the target that have nothing like them in a weighted arm.

A unit counts if its value in some column is far from all of that arm's. It also counts if it lies in a stretch of a
column, or a corner of two, that holds none of the arm and more of the target than chance would leave there.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ednm_dsl._input.population import Population
from ednm_dsl._results.subgroups import Subgrouping
from ednm_dsl.spaces.data.scaling import total_whitened
from ednm_dsl.spaces.data.thresholds import PAIR_KNOTS
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.kinds import Floats, Mask

#: In SDs of the study, how far from the arm a unit must be if it is alone, and if it is in an empty stretch.
_FAR, _APART = 2.0, 0.1
#: Chance would leave so many units in any empty region this rarely.
_RARELY = 0.01
#: With fewer rows a column than this, some combination of the columns separates the arms by chance.
_ROWS_A_COLUMN = 20


def unsupported(groups: Subgrouping, population: Population) -> dict[int, Array]:
    """For each weighted arm, and each unit, the first place where it has nothing like it in that arm, or else ""."""
    return {arm: _places(groups, population, arm) for arm in population.units.weighted}


def _places(groups: Subgrouping, population: Population, arm: int) -> Array:
    places = np.full(len(population.units), "", dtype=object)
    pool = population.units.pool(arm)
    others = (population.masses > 0) & ~pool
    if not others.any():
        return places
    for where, is_alone in _empty_regions(groups, pool, others):
        alone = np.flatnonzero(is_alone)
        without_place = alone[places[alone] == ""]
        places[without_place] = where
    return places


def unsupported_table(found: dict[int, Array], population: Population) -> pd.DataFrame:
    units = population.units
    tables = []
    for arm, places in found.items():
        alone = np.flatnonzero(places != "")
        alone = alone[np.argsort(units.row[alone])]
        columns = {"arm": units.key(arm), "where": places[alone], "share": population.target[alone]}
        tables.append(pd.DataFrame(columns, units.labels(alone)))
    return pd.concat(tables)


def _empty_regions(groups: Subgrouping, pool: Mask, others: Mask) -> Iterator[tuple[str, Mask]]:
    """Each region's name, and which of the `others` are in it."""
    units = groups.units
    # If the arms were alike, each further unit in a region would be one of the others with this log probability.
    log_share = math.log(others.sum() / (others.sum() + pool.sum()))

    def fewest(tries: float) -> float:
        return math.log(_RARELY / tries) / log_share

    in_stretch = fewest(len(units.names) * pool.sum())
    for name, x, known in zip(units.names, units.X.T, groups.known, strict=True):
        yield name, _apart(x, pool & known, others & known, in_stretch)
    # Corners are sought among the columns that differ most.
    contrast = others / others.sum() - pool / pool.sum()
    gaps = abs(contrast @ units.X) / (units.X.std(axis=0) + 1e-300)
    pairs = groups.pairs(gaps)
    # One unit of the arm outweighs all the others, so a corner's sum is positive only if it has none.
    mass = others - (others.sum() + 1.0) * pool
    in_corner = fewest(4 * PAIR_KNOTS * len(pairs) + 1)
    corners = []
    for first, second in pairs:
        sums = groups.corner_sums(first, second, mass)
        if sums.max() >= in_corner:
            corners.append((sums.max(), groups.corner(first, second, sums)))
    for _, sides in sorted(corners, reverse=True):
        yield groups.rule(sides), groups.members(sides) & others
    if len(units.names) > 1 and len(units) >= _ROWS_A_COLUMN * len(units.names):
        points = total_whitened(units)
        score = points @ (contrast @ points)
        yield "a combination of the covariates", _apart(score, pool, others, in_stretch)


def _apart(x: Floats, pool: Mask, others: Mask, fewest: float) -> Mask:
    is_apart = np.zeros(len(x), dtype=bool)
    sd = x[pool | others].std() if pool.any() else 0.0
    if not sd:
        return is_apart
    values = np.unique(x[pool])
    asked = x[others]
    stretch = np.searchsorted(values, asked)
    padded = np.concatenate([[-np.inf], values, [np.inf]])
    distance = np.minimum(asked - padded[stretch], padded[stretch + 1] - asked) / sd
    is_crowded = np.bincount(stretch, distance > 0)[stretch] >= fewest
    is_apart[others] = distance > np.where(is_crowded, _APART, _FAR)
    return is_apart
