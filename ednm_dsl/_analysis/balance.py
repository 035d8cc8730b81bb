"""Covariate balance before and after weighting, in MatchIt's conventions."""

import numpy as np
import pandas as pd

from ednm_dsl.spaces.data.scaling import is_binary
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.arrays import Array


def standardising_spread(X: Array, treated: Array) -> Array:
    """The treated group's SD before matching, √(p(1−p)) for 0/1 columns; pooled where the treated are alike."""

    def variance(group: Array) -> Array:
        divisor = np.where(is_binary(X), len(group), max(len(group) - 1, 1))
        return np.asarray((group - group[0]).var(axis=0) * len(group) / divisor)

    among_treated = variance(X[treated])
    if among_treated.all():
        return np.sqrt(among_treated)
    choices = [among_treated, variance(X[~treated]) / 2, variance(X)]
    return np.asarray(np.sqrt(np.select([choice > 0 for choice in choices], choices, 1.0)))


def balance_table(units: Units, weights: Array) -> pd.DataFrame:
    """`weights` has one entry a unit, and sums to 1 in each group."""
    treated = units.treated
    even = np.where(treated, 1 / treated.sum(), 1 / (~treated).sum())
    rows = []
    for x, spread, binary in zip(units.X.T, standardising_spread(units.X, treated), is_binary(units.X), strict=True):
        origin, x = x[0], x - x[0]
        order = np.argsort(x)
        steps = np.diff(x[order]) > 0
        row = {}
        for when, w in (("before", even), ("after", weights)):
            (mean1, variance1), (mean0, variance0) = (_moments(x[group], w[group]) for group in (treated, ~treated))
            row[f"mean_treated_{when}"], row[f"mean_control_{when}"] = origin + mean1, origin + mean0
            row[f"smd_{when}"] = (mean1 - mean0) / spread
            row[f"variance_ratio_{when}"] = variance1 / variance0 if variance0 > 0 and not binary else np.nan
            row[f"ks_{when}"] = abs(np.cumsum(np.where(treated, w, -w)[order])[:-1][steps]).max(initial=0)
        rows.append(row)
    statistics = ("smd", "variance_ratio", "ks", "mean_treated", "mean_control")
    columns = [f"{statistic}_{when}" for statistic in statistics for when in ("before", "after")]
    return pd.DataFrame(rows, pd.Index(units.names, name="covariate"))[columns]


def _moments(x: Array, w: Array) -> tuple[float, float]:
    """The weighted mean, and the variance that is unbiased under reliability weights."""
    mean, freedom = float(w @ x), 1 - float(w @ w)
    if np.ptp(x[w > 0]) == 0:
        return float(x[w > 0][0]), 0.0 if freedom > 1e-12 else np.nan
    return mean, float(w @ (x - mean) ** 2) / freedom
