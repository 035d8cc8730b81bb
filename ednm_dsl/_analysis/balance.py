"""Covariate balance before and after weighting, in MatchIt's conventions."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ednm_dsl._analysis.population import Population
from ednm_dsl.spaces.data.scaling import is_binary
from ednm_dsl.spaces.support.arrays import Array


def standardising_spread(X: Array, population: Population) -> Array:
    """The SD before matching: the treated's for the ATT, the controls' for the ATC, and otherwise the pooled one.

    It is √(p(1−p)) for a 0/1 column. Where it is 0, the pooled one or that of all units serves.
    """
    units, binary = population.units, is_binary(X)

    def variance(weights: Array) -> Array:
        group, weights = X[weights > 0], weights[weights > 0]
        group -= group[0].copy()
        group -= weights @ group
        return np.asarray(weights @ group**2 / np.where(binary, 1, max(1 - weights @ weights, 1e-12)))

    arms = {name: variance(units.before(name == "ATT")) for name in ("ATT", "ATC")}
    pooled = (arms["ATT"] + arms["ATC"]) / 2
    if (own := arms.get(population.name, pooled)).all():
        return np.sqrt(own)
    choices = [own, pooled, variance(np.full(len(X), 1 / len(X)))]
    return np.asarray(np.sqrt(np.select([choice > 0 for choice in choices], choices, 1.0)))


def standardised_differences(population: Population, weights: Array) -> pd.DataFrame:
    """Between the arms "before" and "after"; and from the "target" to whichever arm ends farther from it."""
    units = population.units
    signed = {"before": units.before(True) - units.before(False), "after": np.where(units.treated, weights, -weights)}
    X, spread = units.X - units.X[0], standardising_spread(units.X, population)
    one, other = ((weights * units.arm(arm) - population.target) @ X / spread for arm in (True, False))
    found = {when: a @ X / spread for when, a in signed.items()}
    return pd.DataFrame(found | {"target": np.where(abs(one) > abs(other), one, other)}, units.names)


def balance_table(population: Population, weights: Array, subgroup: Array | None = None) -> pd.DataFrame:
    """`weights` has one entry a unit, and sums to 1 in each arm. A `subgroup` keeps the whole study's SDs."""
    units, rows = population.units, []
    treated, controls, before = units.arm(True), units.arm(False), units.before(True) + units.before(False)
    target = population.target
    if subgroup is not None:
        before, weights = (
            np.where(treated, _within(w * treated, subgroup), _within(w * controls, subgroup))
            for w in (before, weights)
        )
        target = _within(target, subgroup)
    for x, spread, binary in zip(units.X.T, standardising_spread(units.X, population), is_binary(units.X), strict=True):
        origin, x = x[0], x - x[0]
        order = np.argsort(x)
        steps = np.diff(x[order]) > 0
        row = {}
        for when, w in (("before", before), ("after", weights)):
            (mean1, variance1), (mean0, variance0) = (_moments(x[group], w[group]) for group in (treated, controls))
            row[f"mean_treated_{when}"], row[f"mean_control_{when}"] = origin + mean1, origin + mean0
            row[f"smd_{when}"] = (mean1 - mean0) / spread
            row[f"variance_ratio_{when}"] = variance1 / variance0 if variance0 > 0 and not binary else np.nan
            row[f"ks_{when}"] = abs(np.cumsum(np.where(treated, w, -w)[order])[:-1][steps]).max(initial=0)
            aim = float(target @ x)
            row[f"smd_treated_target_{when}"], row[f"smd_control_target_{when}"] = (
                np.array([mean1, mean0]) - aim
            ) / spread
        rows.append(row | {"mean_target": origin + aim})
    statistics = ["smd", "variance_ratio", "ks", "mean_treated", "mean_control"]
    # Where an arm is the target, the other columns say all that these would.
    is_own = population.name not in ("ATT", "ATC") or len(units.weighted) > 1
    statistics += ["smd_treated_target", "smd_control_target"] * is_own
    columns = [f"{statistic}_{when}" for statistic in statistics for when in ("before", "after")]
    return pd.DataFrame(rows, pd.Index(units.names, name="covariate"))[columns + ["mean_target"] * is_own]


def _within(weights: Array, subgroup: Array) -> Array:
    """NaN if the subgroup has none of the weight."""
    return np.asarray(weights * subgroup / (weights[subgroup].sum() or np.nan))


def _moments(x: Array, w: Array) -> tuple[float, float]:
    """The weighted mean, and the variance that is unbiased under reliability weights."""
    if np.isnan(w).any():
        return np.nan, np.nan
    mean, freedom = float(w @ x), 1 - float(w @ w)
    if np.ptp(x[w > 0]) == 0:
        return float(x[w > 0][0]), 0.0 if freedom > 1e-12 else np.nan
    return mean, float(w @ (x - mean) ** 2) / freedom
