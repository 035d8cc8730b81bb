"""How far an arm's follow-up can carry a curve."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import permutations

import numpy as np

from ednm_dsl._input.follow_up import CENSORED
from ednm_dsl._survival.curve import Curve
from ednm_dsl._survival.risk_sets import RiskSets
from ednm_dsl.spaces.support.errors import DataError, warn
from ednm_dsl.spaces.support.printing import show

#: A censoring weight of this many times the mean is warned of, and so is an effective number at risk below the second.
_HEAVY, _FEW_AT_RISK = 50.0, 5.0
#: Under delayed entry, so much risk may go unseen in an arm, and the shares that enter may differ by this factor.
_UNSEEN, _UNEQUAL_ENTRY = 0.02, 1.05


def end_of_follow_up(risk_sets: RiskSets) -> float:
    """The last exit of a unit with weight. If nobody is censored, all that happens is known."""
    follow_up, has_weight = risk_sets.follow_up, risk_sets.weights > 0
    if (follow_up.status[has_weight] != CENSORED).all():
        return math.inf
    return float(follow_up.exit[has_weight].max())


def refuse_beyond(end: float, horizon: float, who: str) -> None:
    if horizon > end:
        raise DataError(
            f"The time {show(horizon)} is beyond the follow-up of the {who} that have weight, which ends at "
            f"{show(end)}. Nothing is known of them after that. Choose an earlier time, in the same units."
        )


def refuse_before_entry(risk_sets: RiskSets, horizon: float, who: str) -> None:
    first = float(risk_sets.follow_up.entry[risk_sets.weights > 0].min())
    if horizon <= first:
        raise DataError(
            f"None of the {who} that have weight has entered by the time {show(horizon)}: the first does at "
            f"{show(first)}. Choose a later time, on the same clock as the entries."
        )


def warn_of_delayed_entry(curves: Mapping[str, Curve], horizon: float) -> None:
    """Of the two ways in which it makes the arms' curves speak of different people. The keys say who they are."""
    if all(curve.risk_sets.follow_up.entry.max() <= 0 for curve in curves.values()):
        return
    for (who, own), (others, other) in permutations(curves.items(), 2):
        follow_up, has_weight = own.risk_sets.follow_up, own.risk_sets.weights > 0
        entries, exits = np.sort(follow_up.entry[has_weight]), np.sort(follow_up.exit[has_weight])
        is_empty = np.searchsorted(entries, other.times) == np.searchsorted(exits, other.times)
        unseen = -np.diff(other.survival, prepend=1) @ (is_empty & (other.times <= min(horizon, entries[-1])))
        if unseen > _UNSEEN:
            warn(
                f"While none of the {who} is at risk, {unseen:.0%} of the {others} have an event. That time counts as "
                f"free of events for the {who}, which flatters them. Start all arms at one time: raise the earlier "
                "entries to it, and leave out those who exit before it."
            )
            return
    shares = {who: _share_that_enters(curve) for who, curve in curves.items()}
    if max(shares.values()) > _UNEQUAL_ENTRY * min(shares.values()):
        found = ", and ".join(f"{share:.0%} of the {who}" for who, share in shares.items())
        warn(
            f"The curves imply that {found} stay free of the event long enough to enter. The weights balance those "
            "who entered, who were selected unequally, so the arms need not be alike at time zero and the effect may "
            "be biased. Count time from entry instead, or keep only those who entered early."
        )


def _share_that_enters(curve: Curve) -> float:
    """Each who entered stands for one over their chance of lasting until then."""
    lasting = np.append(1, curve.survival)[curve.risk_sets.first]
    return 1 / float(curve.risk_sets.weights @ (1 / np.maximum(lasting, 1e-9)))


def warn_of_thin_risk_sets(risk_sets: RiskSets, horizon: float, who: str) -> None:
    """Of what makes a curve unreliable up to the horizon, though its standard error may not show it."""
    follow_up, weights = risk_sets.follow_up, risk_sets.weights
    has_weight = weights > 0
    is_emptied = (risk_sets.leaving > 0) & (risk_sets.at_risk == risk_sets.leaving) & (risk_sets.times <= horizon)
    if is_emptied.any() and (follow_up.entry[has_weight] >= risk_sets.times[is_emptied][0]).any():
        warn(
            f"All the {who} at risk at the time {risk_sets.times[is_emptied][0]:g} have an event then, so their curve "
            "ends there, and those who enter later count for nothing. Start later: raise the earlier entries to a "
            "time at which more are at risk, and leave out those who exit before it."
        )
    heaviest = risk_sets.largest_factor[risk_sets.times <= horizon].max(initial=0)
    if heaviest > _HEAVY and horizon < math.inf:
        warn(
            f"Some {who} were very unlikely to be followed so long, and get {heaviest:,.0f} times the mean censoring "
            "weight. The estimate leans on them. Choose an earlier time, or fewer columns in censoring=."
        )
    remaining = weights[follow_up.exit >= horizon]
    was_censored = (has_weight & (follow_up.status == CENSORED) & (follow_up.exit < horizon)).any()
    if was_censored and remaining.any() and remaining.sum() ** 2 < _FEW_AT_RISK * (remaining @ remaining):
        warn(
            f"Only {np.count_nonzero(remaining)} {who} with weight are still at risk at the time {show(horizon)}, "
            f"or {remaining.sum() ** 2 / (remaining @ remaining):.1f} in effect. The interval may be too short. "
            "Choose an earlier time."
        )
