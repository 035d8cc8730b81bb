"""One arm's weighted Aalen–Johansen curve, which is Kaplan and Meier's where nothing competes, and its influences.

At each time, Y is the weight at risk, D that with any event, and E that with the event of interest. Then survival is
S = Π(1 − D/Y), and the risk is F = ΣS₋·E/Y. A unit's influence on a figure is its derivative in that unit's weight.
"""

from __future__ import annotations

import numpy as np

from ednm_dsl._input.follow_up import CENSORED, EVENT
from ednm_dsl._survival.risk_sets import Period, RiskSets, one_over
from ednm_dsl.spaces.support.kinds import Floats, Indices


class Curve:
    """Its arrays have the value just after each of the times."""

    def __init__(self, risk_sets: RiskSets) -> None:
        self.risk_sets, self.times = risk_sets, risk_sets.times
        self._over_at_risk = one_over(risk_sets.at_risk)
        self._over_surviving = one_over(risk_sets.at_risk - risk_sets.leaving)
        self._hazard = np.where(self._over_surviving > 0, risk_sets.leaving * self._over_at_risk, risk_sets.leaving > 0)
        self.survival = np.cumprod(1 - self._hazard)
        #: The derivative of F in E.
        self._by_event = np.append(1, self.survival)[:-1] * self._over_at_risk
        self.risk = np.minimum(np.cumsum(self._by_event * risk_sets.events), 1)

    def risk_by(self, horizon: float) -> tuple[float, Floats]:
        """The figure, and each unit's influence on it."""
        is_inside = self.times <= horizon
        risk = float(self.risk[is_inside].max(initial=0))
        still_to_come = (risk - self.risk) * is_inside
        return risk, self._influences(self._by_event * is_inside, -still_to_come * self._over_surviving)

    def restricted_mean(self, horizon: float) -> tuple[float, Floats]:
        """The same for the area under S."""
        lengths = np.diff(np.minimum(self.times, horizon), prepend=0, append=horizon)
        area_after = np.cumsum((np.append(1, self.survival) * lengths)[::-1])[::-1]
        return float(area_after[0]), self._influences(0 * self.times, -area_after[1:] * self._over_surviving)

    def _influences(self, by_event: Floats, by_leaving: Floats) -> Floats:
        return self.risk_sets.by_unit(by_event, by_leaving, -self._expected(by_event, by_leaving))

    def _expected(self, by_event: Floats, by_leaving: Floats) -> Floats:
        """What a unit at risk gets on average. An influence is what it gets beyond that."""
        return np.asarray(by_event * self.risk_sets.events * self._over_at_risk + by_leaving * self._hazard)

    def variances(self, clusters: Indices | None) -> Floats:
        """Of F at every time: the sum of the clusters' squared influences, with the weights taken as fixed.

        A cluster's influence at time j is a − F·b − (α − F·β)·g. Here α and β are running sums over the times, and g is
        the cluster's weight at risk. Its (a, b, g) changes only when one of its units enters or leaves. So it is enough
        to follow the sums of their products.
        """
        count = len(self.risk_sets.weights)
        codes = np.arange(count) if clusters is None else np.unique(clusters, return_inverse=True)[1]
        to_a = self.risk * self._over_surviving
        alpha = np.append(0, np.cumsum(self._expected(self._by_event, to_a)))
        beta = np.append(0, np.cumsum(self._hazard * self._over_surviving))
        factors = np.array([np.ones(len(self.times)), -self.risk, self.risk * beta[1:] - alpha[1:]])

        states = np.zeros((3, codes.max() + 1))
        changes = np.zeros((3, 3, len(self.times)))
        for period in self.risk_sets.periods():
            entering = np.array([alpha[period.first], beta[period.first], np.ones(len(period.rows))])
            leaving = -np.array([alpha[period.last], beta[period.last], np.ones(len(period.rows))])
            at_exit, has_event = period.last - 1, period.status != CENSORED
            leaving[0] += (period.status == EVENT) * self._by_event[at_exit] + has_event * to_a[at_exit]
            leaving[1] += has_event * self._over_surviving[at_exit]
            weights = self.risk_sets.weights[period.rows] * period.factor
            _follow(period, codes[period.rows], weights * entering, weights * leaving, states, changes)
        variances = np.einsum("it,ikt,kt->t", factors, np.cumsum(changes, axis=2), factors)
        return np.where(self.risk < 1 - 1e-12, np.maximum(variances, 0), 0)


def _follow(
    period: Period, clusters: Indices, entering: Floats, leaving: Floats, states: Floats, changes: Floats
) -> None:
    """Applies a period's moves to the clusters' `states`, and adds what they do to the products to `changes`."""
    clusters = np.tile(clusters, 2)
    times = np.append(period.first, period.last - 1)
    order = np.argsort(clusters * changes.shape[2] + times, kind="stable")
    clusters, times, moves = clusters[order], times[order], np.hstack([entering, leaving])[:, order]
    before = np.cumsum(moves, axis=1) - moves
    is_first = np.diff(clusters, prepend=-1) > 0
    before += (states[:, clusters[is_first]] - before[:, is_first])[:, np.cumsum(is_first) - 1]
    after = before + moves
    for i, k in np.ndindex(3, 3):
        changes[i, k] += np.bincount(times, after[i] * after[k] - before[i] * before[k], changes.shape[2])
    is_last = np.roll(is_first, -1)
    states[:, clusters[is_last]] = after[:, is_last]
