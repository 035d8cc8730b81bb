"""Covariate balance before and after weighting, in MatchIt's conventions."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from ednm_dsl._input.population import Population
from ednm_dsl.spaces.data.scaling import is_binary
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.kinds import Floats, Mask

#: The usual limit on a standardised mean difference.
BALANCED = 0.1


def standardising_spread(X: Floats, population: Population, known: Mask | None = None) -> Floats:
    """The SD before matching: the treated's for the ATT, the controls' for the ATC, and otherwise the pooled one.

    It is √(p(1−p)) for a 0/1 column. Where it is 0, the pooled one or that of all units serves. Only the units that
    are `known` count.
    """
    units = population.units
    counted = np.ones(len(X)) if known is None else known
    binary = is_binary(X if known is None else X[known])

    def variance(weights: Floats) -> Floats:
        is_used = weights * counted > 0
        if not is_used.any():
            return np.zeros(X.shape[1])
        group = X[is_used]
        weights = weights[is_used] / weights[is_used].sum()
        group -= group[0].copy()
        group -= weights @ group
        return np.asarray(weights @ group**2 / np.where(binary, 1, max(1 - weights @ weights, 1e-12)))

    of_arms = {arm: variance(units.before(arm)) for arm in units.every_arm}
    pooled = np.mean(list(of_arms.values()), axis=0)
    own = pooled if population.focal is None else of_arms[population.focal]
    if own.all():
        return np.sqrt(own)
    choices = [own, pooled, variance(np.ones(len(X)))]
    return np.asarray(np.sqrt(np.select([choice > 0 for choice in choices], choices, 1.0)))


def _by_gaps(units: Units) -> Iterator[tuple[list[int], Mask]]:
    """Groups of columns, and the units whose values in them are known. Values that were filled in say nothing."""
    complete = set(range(len(units.names)))
    for source, mark in units.gap_marks.items():
        filled = [k for k in complete if units.sources[k] == source and units.names[k] != mark]
        if filled:
            complete -= set(filled)
            yield filled, units.known_in(units.names[filled[0]])
    if complete:
        yield sorted(complete), np.ones(len(units), dtype=bool)


def _between(of_arms: Floats) -> Floats:
    """From one row an arm: treated less controls, or the largest difference between any two of several arms."""
    return np.asarray(of_arms[0] - of_arms[1] if len(of_arms) == 2 else np.ptp(of_arms, axis=0))


def standardised_differences(population: Population, weights: Floats, subgroup: Mask | None = None) -> pd.DataFrame:
    """Between the arms "before" and "after"; and from the "target" to whichever arm ends farthest from it."""
    units = population.units
    found = np.empty((len(units.names), 3))
    for columns, known in _by_gaps(units):
        X = units.X[:, columns]
        spread = standardising_spread(X, population, known)
        X -= X[0].copy()
        known = known if subgroup is None else known & subgroup
        before = np.array([within(units.before(arm), known) @ X for arm in units.arms])
        after = np.array([within(weights * units.arm(arm), known) @ X for arm in units.arms])
        from_target = (after - within(population.target, known) @ X)[::-1]
        farthest = from_target[abs(from_target).argmax(axis=0), np.arange(len(columns))]
        found[columns] = np.column_stack([_between(before), _between(after), farthest]) / spread[:, None]
    return pd.DataFrame(found, units.names, ["before", "after", "target"])


def balance_table(population: Population, weights: Floats, subgroup: Mask | None = None) -> pd.DataFrame:
    """`weights` has one entry a unit, and sums to 1 in each arm. A `subgroup` keeps the whole study's SDs."""
    units = population.units
    rows = {}
    for columns, known in _by_gaps(units):
        counted = known if subgroup is None else known & subgroup
        masses = {
            "before": {units.key(arm): within(units.before(arm), counted) for arm in units.arms},
            "after": {units.key(arm): within(weights * units.arm(arm), counted) for arm in units.arms},
        }
        target = within(population.target, counted)
        spreads = standardising_spread(units.X[:, columns], population, known)
        for k, spread in zip(columns, spreads, strict=True):
            x = units.X[:, k]
            rows[k] = _row(x, spread, bool(is_binary(x[known])), masses, target)
    names = [units.key(arm) for arm in units.arms]
    statistics = ["smd", "variance_ratio", "ks", *(f"mean_{name}" for name in names)]
    # Where an arm is the target, the other columns say all that these would.
    has_own_target = population.name not in ("ATT", "ATC") or len(units.weighted) > 1
    if has_own_target:
        statistics += [f"smd_{name}_target" for name in names]
    shown = [f"{statistic}_{when}" for statistic in statistics for when in ("before", "after")]
    if has_own_target:
        shown.append("mean_target")
    return pd.DataFrame([rows[k] for k in sorted(rows)], pd.Index(units.names, name="covariate"))[shown]


def _row(
    x: Floats, spread: float, binary: bool, masses: dict[str, dict[Hashable, Floats]], target: Floats
) -> dict[str, float]:
    """`masses` has each arm's weights, before and after."""
    origin = x[0]
    x = x - origin
    order = np.argsort(x)
    steps = np.flatnonzero(np.diff(x[order]) > 0)
    aim = float(target @ x)
    row = {"mean_target": origin + aim}
    for when, arms in masses.items():
        means, variances = np.transpose([moments(x, weights) for weights in arms.values()])
        cumulative = np.array([np.cumsum(weights[order])[steps] for weights in arms.values()])
        row[f"smd_{when}"] = float(_between(means)) / spread
        row[f"ks_{when}"] = abs(_between(cumulative)).max(initial=0)
        above, below = variances if len(arms) == 2 else (variances.max(), variances.min())
        row[f"variance_ratio_{when}"] = above / below if below > 0 and not binary else np.nan
        for name, mean in zip(arms, means, strict=True):
            row[f"mean_{name}_{when}"] = origin + mean
            row[f"smd_{name}_target_{when}"] = (mean - aim) / spread
    return row


def within(weights: Floats, subgroup: Mask) -> Floats:
    """The weights inside a subgroup, summing to 1. NaN if it has none of the weight."""
    return np.asarray(weights * subgroup / (weights[subgroup].sum() or np.nan))


def moments(x: Floats, w: Floats) -> tuple[float, float]:
    """The weighted mean, and the variance that is unbiased under reliability weights."""
    if np.isnan(w).any():
        return np.nan, np.nan
    mean = float(w @ x)
    freedom = 1 - float(w @ w)
    used = x[w != 0]
    if np.ptp(used) == 0:
        variance = 0.0 if freedom > 1e-12 else np.nan
        return float(used[0]), variance
    squares = float(w @ (x - mean) ** 2)
    # Negative weights can leave either of the two below 0, and then there is no variance to speak of.
    return mean, squares / freedom if min(squares, freedom) > 0 else np.nan


def across_imputations(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The mean of the balance tables, and the range of the differences after weighting."""
    by_covariate = pd.concat(tables).groupby(level=0, sort=False)
    table = by_covariate.mean()
    table.insert(2, "smd_min_after", by_covariate["smd_after"].min())
    table.insert(3, "smd_max_after", by_covariate["smd_after"].max())
    return table
