"""The weighted Cox model of the treatment alone, with Breslow's ties."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ednm_dsl._survival.risk_sets import RiskSets
from ednm_dsl.spaces.support.kinds import Floats

#: The root lies within this of 0 for any weights that a float can hold.
_LARGEST_LOG = 700.0


class CoxFit(NamedTuple):
    log_ratio: float
    #: Each unit's influence on it, from which the robust variance follows (Lin and Wei 1989).
    of_treated: Floats
    of_controls: Floats


def cox_fit(treated: RiskSets, controls: RiskSets) -> CoxFit:
    """Both have the same times, and each has an event while some of the other are at risk."""
    from scipy.optimize import brentq
    from scipy.special import expit

    events = treated.events + controls.events
    is_used = (events > 0) & (treated.at_risk > 0) & (controls.at_risk > 0)
    log_odds = np.log(treated.at_risk[is_used]) - np.log(controls.at_risk[is_used])
    observed, used_events = treated.events[is_used].sum(), events[is_used]
    log_ratio = brentq(lambda x: observed - used_events @ expit(log_odds + x), -_LARGEST_LOG, _LARGEST_LOG, xtol=1e-14)

    share = expit(log_odds + log_ratio)
    information = used_events @ (share * (1 - share))

    def influences(arm: RiskSets, own_share: Floats, sign: int) -> Floats:
        if_event, if_at_risk = np.zeros((2, len(events)))
        if_event[is_used] = sign * (1 - own_share) / information
        if_at_risk[is_used] = -if_event[is_used] * used_events * own_share / arm.at_risk[is_used]
        return arm.by_unit(if_event, 0 * events, if_at_risk)

    return CoxFit(float(log_ratio), influences(treated, share, 1), influences(controls, 1 - share, -1))
