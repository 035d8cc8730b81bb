"""Survival curves with their standard errors, and the hazard ratio. Both take the weights as fixed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl._inference.design import Design
from ednm_dsl._inference.effect import Estimate, Wording
from ednm_dsl._inference.estimate import sample_of
from ednm_dsl._inference.evalues import RARE, Spread
from ednm_dsl._inference.intervals import half_width, p_value, widening, with_interval
from ednm_dsl._inference.pooling import rubin
from ednm_dsl._inference.pseudo_values import refuse_negative
from ednm_dsl._inference.standard_errors import counted_clusters, effective_clusters
from ednm_dsl._input.follow_up import EVENT, read_follow_up
from ednm_dsl._input.outcome import TimeToEvent
from ednm_dsl._survival.cox import cox_fit
from ednm_dsl._survival.curve import Curve
from ednm_dsl._survival.limits import end_of_follow_up, warn_of_delayed_entry, warn_of_thin_risk_sets
from ednm_dsl._survival.risk_sets import RiskSets, event_times
from ednm_dsl.spaces.support.errors import DataError, warn
from ednm_dsl.spaces.support.kinds import Floats, Indices

_FEW_EVENTS = 10


@dataclass(frozen=True, eq=False)
class ArmCurve:
    risk_sets: RiskSets
    #: Just after each of the times.
    risk: Floats
    variance: Floats
    freedom: float

    @property
    def steps(self) -> Floats:
        """The times at which it moves."""
        return np.asarray(self.risk_sets.times[self.risk_sets.events > 0])

    @property
    def last_exit(self) -> float:
        return float(self.risk_sets.follow_up.exit[self.risk_sets.weights > 0].max())

    @property
    def end(self) -> float:
        return end_of_follow_up(self.risk_sets)

    def at(self, times: Floats) -> Floats:
        """In four rows: the risk, its variance, and how many units with weight are at risk and have had the event."""
        follow_up, has_weight = self.risk_sets.follow_up, self.risk_sets.weights > 0
        entries, exits = np.sort(follow_up.entry[has_weight]), np.sort(follow_up.exit[has_weight])
        at_risk = np.searchsorted(entries, times) - np.searchsorted(exits, times)
        events = np.searchsorted(np.sort(follow_up.exit[has_weight & (follow_up.status == EVENT)]), times, side="right")
        place = np.searchsorted(self.risk_sets.times, times, side="right")
        return np.array([np.append(0, self.risk)[place], np.append(0, self.variance)[place], at_risk, events])


def fitted_curves(design: Design, columns: TimeToEvent, cluster: Any) -> dict[int, ArmCurve]:
    result = design.result
    units, weights = result.units, result.weights
    refuse_negative(weights)
    arms = read_follow_up(design.study, columns, units, weights != 0, units.arms, design.named)
    times = event_times(arms.values())
    clusters = design.clusters(cluster)
    if clusters is not None:
        for part in design.comparisons().values():
            counted_clusters(sample_of(part.result, weights), clusters, population=False)
    curves, by_name = {}, {}
    for arm, follow_up in arms.items():
        risk_sets = RiskSets(follow_up, weights[follow_up.rows], times)
        warn_of_thin_risk_sets(risk_sets, math.inf, units.who(arm))
        curve = by_name[units.who(arm)] = Curve(risk_sets)
        own = None if clusters is None else clusters[follow_up.rows]
        freedom = math.inf if own is None else effective_clusters(np.bincount(own, risk_sets.weights**2))
        curves[arm] = ArmCurve(risk_sets, curve.risk, curve.variances(own), freedom)
    warn_of_delayed_entry(by_name, math.inf)
    return curves


def curve_table(imputations: Sequence[ArmCurve], times: Floats, level: float) -> pd.DataFrame:
    """One arm's risk at these times. The limits come from log(−log), so they stay between 0 and 1."""
    from scipy.special import ndtri, stdtrit

    risks, variances, at_risk, events = np.stack([curve.at(times) for curve in imputations], axis=1)
    risk, variance, freedom = rubin(risks, variances, min(curve.freedom for curve in imputations))
    critical = np.full(len(times), ndtri((1 + level) / 2))
    is_finite = np.isfinite(freedom)
    critical[is_finite] = stdtrit(freedom[is_finite], (1 + level) / 2)
    # Before the first event and after the last, the data do not show how uncertain the curve is.
    inside = np.where((risk > 0) & (risk < 1 - 1e-12), risk, np.nan)
    hazard = -np.log1p(-inside)
    factor = np.exp(np.minimum(critical * np.sqrt(variance) / ((1 - inside) * hazard), 700))
    columns = {"risk": risk, "se": np.sqrt(variance), "low": -np.expm1(-hazard / factor)}
    columns["high"] = -np.expm1(-hazard * factor)
    for name, counts in {"at_risk": at_risk, "events": events}.items():
        columns[name] = counts.mean(axis=0).round().astype(int)
    return pd.DataFrame(columns, pd.Index(times, name="time"))


def hazard_ratio(design: Design, curves: dict[int, ArmCurve], name: str, cluster: Any, level: float) -> Estimate:
    design.refuse_several_arms("A hazard ratio")
    result = design.result
    treated, controls = curves[1].risk_sets, curves[0].risk_sets
    for arm, own, other in ((1, treated, controls), (0, controls, treated)):
        _check_size(own, result.units.who(arm))
        if not own.events[other.at_risk > 0].any():
            when = " while any of the other arm are at risk" if own.events.any() else ""
            raise DataError(
                f"No {result.units.who(arm, one=True)} with weight has the event{when}, so the hazard ratio is 0 or "
                "infinite. Report the risk difference, from Outcome.risk."
            )
    fit = cox_fit(treated, controls)
    parts = np.zeros(len(result.units))
    parts[treated.follow_up.rows] = treated.weights * fit.of_treated
    parts[controls.follow_up.rows] = controls.weights * fit.of_controls
    clusters = design.clusters(cluster)
    count, freedom = _with_clusters(design, clusters)
    se = float(np.linalg.norm(parts if clusters is None else np.bincount(clusters, parts)))
    value, interval = with_interval(fit.log_ratio, half_width(se * widening(level, freedom), 0, level), "hazard")
    return Estimate(
        value=value,
        se=se,
        interval=interval,
        max_bias=None,
        breakdown=math.nan,
        level=level,
        norm=None,
        estimand=result.estimand,
        scale="hazard",
        clusters=count,
        p_value=p_value(abs(fit.log_ratio), se, 0, freedom),
        outcome=name,
        df=freedom,
        _wording=Wording.of(result, str(design.study._treatment)),
        _spread=Spread(is_rare=bool(max(curve.risk.max() for curve in curves.values()) < RARE)),
        _rows=result.units.study_labels,
    )


def _check_size(arm: RiskSets, who: str) -> None:
    """A robust standard error sees no noise in an arm of one, and too little in one with few events."""
    if np.count_nonzero(arm.weights) < 2:
        raise DataError(f"Only one of the {who} has weight, so the hazard ratio has no standard error.")
    weights = arm.weights[arm.follow_up.status == EVENT]
    if weights.any() and weights.sum() ** 2 < _FEW_EVENTS * (weights @ weights):
        warn(
            f"The {who} have only {weights.sum() ** 2 / (weights @ weights):.1f} events in effect. With so few, the "
            "hazard ratio's interval is too short, and its p-value too small."
        )


def _with_clusters(design: Design, clusters: Indices | None) -> tuple[int | None, float]:
    """How many there are, and the degrees of freedom."""
    if clusters is None:
        return None, math.inf
    weights = design.result.weights
    count = counted_clusters(sample_of(design.result, weights), clusters, population=False)
    return count, effective_clusters(np.bincount(clusters, weights**2))
