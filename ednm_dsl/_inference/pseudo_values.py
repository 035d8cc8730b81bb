"""Any outcome as one number a unit, whose weighted mean in an arm is the figure, and whose spread is its influence.

For a plain outcome those are its own values. So regression, clusters and scales need not know which kind it is.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from statistics import NormalDist
from typing import Any, Literal, TypeAlias

import numpy as np

from ednm_dsl._input.follow_up import FollowUp, read_follow_up
from ednm_dsl._input.outcome import Quantile, RestrictedMean, Risk
from ednm_dsl._input.outcome_values import outcome_values
from ednm_dsl._input.study import Study
from ednm_dsl._survival.curve import Curve
from ednm_dsl._survival.limits import (
    end_of_follow_up,
    refuse_before_entry,
    refuse_beyond,
    warn_of_delayed_entry,
    warn_of_thin_risk_sets,
)
from ednm_dsl._survival.risk_sets import RiskSets, event_times
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.errors import DataError, warn
from ednm_dsl.spaces.support.kinds import Floats

Kind: TypeAlias = Literal["mean", "risk", "restricted mean", "quantile"]
_KINDS: dict[type, Kind] = {Risk: "risk", RestrictedMean: "restricted mean", Quantile: "quantile"}
_ROUNDING = 1e-11


def kind_of(outcome: object) -> Kind:
    return _KINDS.get(type(outcome), "mean")


def pseudo_values(
    study: Study,
    outcome: Any,
    units: Units,
    weights: Floats | None,
    named: Iterable[str] = (),
    around: Mapping[int, float] | None = None,
) -> Floats:
    """NaN where the outcome is unknown. Without `weights`, it reads the arms to be weighted, at their base weights.

    `named` has the columns that the model reads. `around` has a better guess at some arms' quantiles.
    """
    needed = np.zeros(len(units), dtype=bool) if weights is None else weights != 0
    if kind_of(outcome) == "mean":
        return outcome_values(study, outcome, units, needed, named)
    arms = units.weighted if weights is None else units.arms
    if weights is None:
        weights = np.ones(len(units)) if units.base is None else units.base
    refuse_negative(weights)
    if not isinstance(outcome, Quantile):
        follow_ups = read_follow_up(study, outcome._follow_up, units, needed, arms, named)
        return _of_times(follow_ups, outcome, units, weights, is_final=bool(needed.any()))
    y, found = outcome_values(study, outcome._column, units, needed, named), np.full(len(units), np.nan)
    for arm in arms:
        if len(rows := np.flatnonzero(units.arm(arm) & np.isfinite(y))):
            own = weights[rows] / weights[rows].sum()
            found[rows] = _of_quantile(y[rows], own, outcome._share, (around or {}).get(arm), units.who(arm))
    return found


def _of_times(
    arms: Mapping[int, FollowUp], outcome: Risk | RestrictedMean, units: Units, weights: Floats, is_final: bool
) -> Floats:
    """Only the final weights are worth a warning."""
    found, curves = np.full(len(units), np.nan), {}
    for arm, follow_up in arms.items():
        if len(rows := follow_up.rows):
            who = units.who(arm)
            risk_sets = RiskSets(follow_up, weights[rows] / weights[rows].sum(), event_times([follow_up]))
            refuse_beyond(end_of_follow_up(risk_sets), outcome._horizon, who)
            refuse_before_entry(risk_sets, outcome._horizon, who)
            curves[who] = Curve(risk_sets)
            found[rows] = _of_curve(curves[who], outcome)
    if is_final:
        for who, curve in curves.items():
            warn_of_thin_risk_sets(curve.risk_sets, outcome._horizon, who)
        warn_of_delayed_entry(curves, outcome._horizon)
    return found


def refuse_negative(weights: Floats) -> None:
    if weights.min() < 0:
        raise DataError(
            "Some weights are negative, so they describe no distribution, and give no survival curve or quantile. "
            'Use Weights.probability(). To extrapolate as they would, estimate with adjust="linear".'
        )


def _of_curve(curve: Curve, outcome: Risk | RestrictedMean) -> Floats:
    if isinstance(outcome, RestrictedMean):
        area, influences = curve.restricted_mean(outcome._horizon)
        return area + influences
    risk, influences = curve.risk_by(outcome._horizon)
    values = risk + influences
    # With no censoring they are the events themselves.
    return np.where(abs(values - values.round()) < _ROUNDING, abs(values.round()), values)


def _of_quantile(y: Floats, weights: Floats, share: float, around: float | None, who: str) -> Floats:
    order = np.argsort(y[weights > 0])
    values, cumulative = y[weights > 0][order], np.cumsum(weights[weights > 0][order])

    def quantile(level: float) -> float:
        return float(values[min(int(np.searchsorted(cumulative, level * (1 - _ROUNDING))), len(values) - 1)])

    value = quantile(share) if around is None else around
    is_below = y <= value
    reached = float(weights @ is_below)
    middle = share if around is None else reached
    reach = _hall_sheather(share, 1 / float(weights @ weights))
    low, high = max(middle - reach, 0), min(middle + reach, 1)
    sparsity = (quantile(high) - quantile(low)) / (high - low)
    tied = weights @ (y == value)
    if sparsity and tied > reach and np.count_nonzero(values == value) > 1:
        warn(
            f"{tied:.0%} of the weight of the {who} has exactly the value {value:g}, their quantile. The standard "
            "error assumes a continuous outcome, so it is only rough. The risk of exceeding a fixed value is safer."
        )
    return np.asarray(value + sparsity * ((reached if around is None else share) - is_below))


def _hall_sheather(share: float, size: float) -> float:
    """How far to each side of a quantile its density is judged from."""
    normal = NormalDist()
    z = normal.inv_cdf(share)
    return math.cbrt(normal.inv_cdf(0.975) ** 2 * 1.5 * normal.pdf(z) ** 2 / (2 * z**2 + 1) / size)
