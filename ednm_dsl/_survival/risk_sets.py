"""Who is at risk at each time of an event, in one arm, and with what weight.

Everything here is a cumulative sum over the times, so no array has units by times. Censoring weights change over time.
They are held fixed within each of a few periods, and the periods are taken one after another.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ednm_dsl._input.follow_up import CENSORED, EVENT, FollowUp
from ednm_dsl._survival.censoring import Censoring, in_risk_sets
from ednm_dsl.spaces.support.kinds import Floats, Indices

_MOST_PERIODS = 40


def event_times(arms: Iterable[FollowUp]) -> Floats:
    return np.unique(np.concatenate([arm.exit[arm.status != CENSORED] for arm in arms]))


class Period(NamedTuple):
    """The units that are at risk in some of the times from `start` up to `end`."""

    start: int
    end: int
    rows: Indices
    #: Each is at risk at the times first ≤ j < last, and its status is that at the last of them.
    first: Indices
    last: Indices
    status: Indices
    #: Its censoring weight. They have a weighted mean of 1.
    factor: Floats


class RiskSets:
    """Arrays by time follow `times`, and arrays by unit follow the arm's `FollowUp`."""

    def __init__(self, follow_up: FollowUp, weights: Floats, times: Floats) -> None:
        self.follow_up, self.weights, self.times = follow_up, weights, times
        self.first = np.searchsorted(times, follow_up.entry, side="right")
        self.last = np.searchsorted(times, follow_up.exit, side="right")
        self.censoring = None if follow_up.predictors is None else Censoring(follow_up)

        #: At each time: the weight at risk, that with any event and with the one of interest, and the largest factor.
        self.at_risk, self.leaving, self.events, self.largest_factor = np.zeros((4, len(times)))
        for period in self.periods():
            self._add(period)
        # Sums of weights do not cancel exactly, so counts say when nobody is at risk, or nobody survives.
        has_weight = 1.0 * (weights > 0)
        has_event = follow_up.status != CENSORED
        count = in_risk_sets(self.first, np.maximum(self.last, self.first), has_weight, len(times))
        survivors = count - np.bincount(self.last[has_event] - 1, has_weight[has_event], len(times))
        self.at_risk = np.where(survivors > 0, np.maximum(self.at_risk, self.leaving), self.leaving)

    def _add(self, period: Period) -> None:
        start, end = period.start, period.end
        weights = self.weights[period.rows] * period.factor
        first, last = period.first - start, period.last - start
        self.at_risk[start:end] = in_risk_sets(first, last, weights, end - start)
        self.leaving[start:end] = np.bincount(last - 1, weights * (period.status != CENSORED), end - start)
        self.events[start:end] = np.bincount(last - 1, weights * (period.status == EVENT), end - start)
        self.largest_factor[start:end] = period.factor[weights > 0].max(initial=0)

    def periods(self) -> Iterator[Period]:
        for start, end, steps in self._spans():
            rows = np.flatnonzero((self.first < end) & (self.last > start) & (self.first < self.last))
            factor = np.ones(len(rows))
            if self.censoring and self.weights[rows].any():
                factor = self.censoring.weights(steps, rows)
                factor /= np.average(factor, weights=self.weights[rows])
            first, last = np.maximum(self.first[rows], start), np.minimum(self.last[rows], end)
            status = np.where(self.last[rows] <= end, self.follow_up.status[rows], CENSORED)
            yield Period(start, end, rows, first, last, status, factor)

    def _spans(self) -> list[tuple[int, int, int]]:
        """Each period's first time and end, and how many steps of censoring come before its middle."""
        if self.censoring is None:
            return [(0, len(self.times), 0)]
        steps_before = np.searchsorted(self.censoring.times, self.times)
        cuts = np.unique(np.linspace(0, len(self.censoring.times) + 1, _MOST_PERIODS + 1).astype(int))
        spans = []
        for low, high in pairwise(cuts.tolist()):
            start, end = np.searchsorted(steps_before, [low, high]).tolist()
            if start < end:
                spans.append((start, end, (low + high - 1) // 2))
        return spans

    def by_unit(self, if_event: Floats, if_leaving: Floats, if_at_risk: Floats) -> Floats:
        """Each unit's sum of three amounts a time, each times its censoring weight.

        It gets the first when it has the event of interest, the second when it has any, and the third while at risk.
        """
        sums = np.zeros(len(self.weights))
        so_far = np.append(0, np.cumsum(if_at_risk))
        for period in self.periods():
            at_exit = (period.status == EVENT) * if_event[period.last - 1]
            at_exit += (period.status != CENSORED) * if_leaving[period.last - 1]
            sums[period.rows] += period.factor * (at_exit + so_far[period.last] - so_far[period.first])
        return sums


def one_over(values: Floats) -> Floats:
    """With 0 for 0: a time at which nobody is at risk, or nobody survives, adds nothing."""
    return np.asarray(np.divide(1, values, out=np.zeros(len(values)), where=values > 0))
