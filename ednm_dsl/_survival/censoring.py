"""Inverse probability of censoring weights (Robins and Finkelstein 2000), from Cox models of the censoring.

Where an event and censoring tie, the event comes first.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ednm_dsl._input.follow_up import CENSORED, FollowUp
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask

#: Early loss and the end of the study have different causes. So up to this many stretches of time have their own
#: slopes, if each has this many censored units, and this many for each predictor.
_MOST_STRETCHES, _FEWEST, _FEWEST_A_PREDICTOR = 4, 150, 30
#: No weight is anywhere near e to this power, and exp overflows not far beyond.
_LARGEST_LOG = 300.0


def in_risk_sets(first: Indices, last: Indices, values: Floats, count: int) -> Floats:
    """For each j below `count`, the sum of the values with first ≤ j < last."""
    change = np.bincount(last, values, count + 1) - np.bincount(first, values, count + 1)
    # From the end, where the risk sets are small and rounding would matter.
    return np.asarray(np.cumsum(change[:0:-1])[::-1])


class Censoring:
    """Time is counted in steps, one for each time at which some units are censored."""

    def __init__(self, follow_up: FollowUp) -> None:
        X, exit = follow_up.predictors, follow_up.exit
        assert X is not None
        # At the last time of all everyone leaves, which says nothing of who tends to.
        is_censored = (follow_up.status == CENSORED) & (exit < exit.max()) & (follow_up.entry < exit)
        self.times = np.unique(exit[is_censored])
        self.first = np.searchsorted(self.times, follow_up.entry, side="right")
        last = np.searchsorted(self.times, exit) + is_censored
        spread = X.std(axis=0)
        X = (X - X.mean(axis=0)) / np.where(spread > 0, spread, 1)
        base = follow_up.base / follow_up.base.mean()

        self.ends = _stretches(last[is_censored], X.shape[1])
        #: Each unit's relative hazard in each stretch, and the cumulative baseline hazard after each step.
        self.hazards: list[Floats] = []
        rises = [np.zeros(1)]
        for start, end in pairwise(self.ends):
            own_first, own_last = (np.clip(steps, start, end) - start for steps in (self.first, last))
            is_inside = is_censored & (start < last) & (last <= end)
            hazards, rise = _cox(X, base, own_first, np.maximum(own_last, own_first), is_inside, end - start)
            self.hazards.append(hazards)
            rises.append(rise)
        self.baseline = np.cumsum(np.concatenate(rises))

    def weights(self, steps: int, rows: Indices) -> Floats:
        """One over each unit's probability of being followed from its entry through so many steps."""
        logs = np.zeros(len(rows))
        for (start, end), hazards in zip(pairwise(self.ends), self.hazards, strict=True):
            if start < steps:
                since = self.baseline[np.maximum(self.first[rows], start)]
                logs += hazards[rows] * np.maximum(self.baseline[min(steps, end)] - since, 0)
        return np.exp(np.minimum(logs, _LARGEST_LOG))


def _stretches(steps: Indices, predictors: int) -> list[int]:
    """The steps at which stretches with equally many censored units begin and end."""
    if not len(steps):
        return [0]
    count = np.clip(len(steps) // max(_FEWEST, _FEWEST_A_PREDICTOR * predictors), 1, _MOST_STRETCHES)
    ends = np.quantile(steps, np.arange(1, count + 1) / count, method="inverted_cdf")
    return [0, *np.unique(ends).tolist()]


def _cox(X: Floats, base: Floats, first: Indices, last: Indices, has_event: Mask, count: int) -> tuple[Floats, Floats]:
    """Each unit's relative hazard, and the baseline hazard of each step, under a standard normal prior on the slopes.

    Units that tie count for about half in their own risk set, as they do on average in Efron's method.
    """
    from scipy.optimize import minimize

    step = last[has_event] - 1
    events = np.bincount(step, base[has_event], count)
    gone = (1 - 1 / np.bincount(step, minlength=count)) / 2
    observed = base[has_event] @ X[has_event]

    def fitted(slopes: Floats) -> tuple[Floats, Floats]:
        hazards = np.exp(np.clip(X @ slopes, -_LARGEST_LOG, _LARGEST_LOG))
        own = base * hazards
        leaving = np.bincount(step, own[has_event], count)
        return hazards, events / (np.maximum(in_risk_sets(first, last, own, count), leaving) - gone * leaving)

    def loss(slopes: Floats) -> tuple[float, Floats]:
        hazards, rise = fitted(slopes)
        baseline = np.append(0, np.cumsum(rise))
        exposure = baseline[last] - baseline[first]
        exposure[has_event] -= (gone * rise)[step]
        value = slopes @ slopes / 2 - observed @ slopes - events @ np.log(rise)
        return value / events.sum(), (slopes - observed + (base * hazards * exposure) @ X) / events.sum()

    found = minimize(loss, np.zeros(X.shape[1]), jac=True, method="L-BFGS-B", options={"ftol": 1e-14, "gtol": 1e-8})
    return fitted(found.x)
