"""Sharp bounds under Tan's (2006) marginal sensitivity model (Dorn and Guo 2023).

A hidden confounder may change each unit's odds of treatment by a factor of up to Λ. The part of a unit's weight that
stands for the other arm is then off by up to that factor, while the true weights still balance the covariates. So an
arm's mean can rise by Σ part·(Λ^sign(y − Q) − 1)(y − Q), where Q(x) is the outcome's quantile at Λ/(1 + Λ).

Any other Q gives a bound too, only a wider one. Under exact cells Q is each cell's own. Otherwise it is the fitted mean
plus a quantile of the residuals, among units whose fitted mean and spread are alike.
"""

from __future__ import annotations

import math

import numpy as np

from ednm_dsl._confounding.additive import held_out_fit
from ednm_dsl._confounding.residuals import Bound, Residuals, Shift
from ednm_dsl._inference.sample import CONTROL, TREATED
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: A group has about this effective size, or more. The mean and the spread are each cut into at most so many parts.
_GROUP_SIZE, _MOST_PARTS = 60, 8


class MarginalModel:
    def __init__(self, residuals: Residuals) -> None:
        self.residuals = residuals
        units = residuals.units
        self.arms = {arm: _Arm(residuals, arm) for arm in units.weighted if residuals.target[~units.arm(arm)].any()}

    def bound(self, odds: float, side: int) -> Bound:
        """The upper one if `side` is 1, and the lower one if it is −1."""
        directions = {TREATED: side, CONTROL: -side}
        return self.residuals.shifted({arm: own.shift(odds, directions[arm]) for arm, own in self.arms.items()})


class _Arm:
    """Its arrays follow `rows`, which are in the order of their groups, and within those of their values."""

    def __init__(self, residuals: Residuals, arm: int) -> None:
        rows, target = residuals.sample.seen[arm], residuals.target
        self.length = len(target)
        self.is_event = residuals.analysis.estimate._spread.kind == "event"
        # The arm's own part of the target is seen, or stood for by those like it, and no confounder can move that.
        own = target[rows] * (target[residuals.units.arm(arm)].sum() / (target[rows].sum() or 1))
        movable = residuals.weights[rows] - own
        groups = _groups(residuals, rows, self.is_event)
        values = (residuals.y if self.is_event else residuals.values)[rows]
        order = np.lexsort((values, groups))
        self.rows, self.movable, self.values = rows[order], movable[order], values[order]
        self.groups = np.unique(groups[order], return_inverse=True)[1]
        self.counted = np.maximum(self.movable, 0) + 1e-12 * abs(movable).mean()
        self.totals, self.cumulative = np.bincount(self.groups, self.counted), np.cumsum(self.counted)
        self.ends = np.cumsum(np.bincount(self.groups))

    def shift(self, odds: float, direction: int) -> Shift:
        """The most by which the arm's mean can rise, or with the direction −1 fall."""
        level = odds / (1 + odds) if direction > 0 else 1 / (1 + odds)
        quantiles = self._quantiles(level)[self.groups]
        excess = direction * (self.values - quantiles)
        # Censored events have pseudo-values, which may enter only linearly. An event's side shows in Q alone.
        is_above = direction * (0.5 - quantiles) > 0 if self.is_event else excess > 0
        gains = excess * np.where(is_above, odds - 1, 1 / odds - 1)
        typical = (np.bincount(self.groups, self.counted * gains) / self.totals)[self.groups]
        parts = np.bincount(self.rows, direction * self.movable * (gains - typical), self.length)
        return Shift(direction * max(float(self.movable @ gains), 0.0), parts)

    def _quantiles(self, level: float) -> Floats:
        """Each group's."""
        if self.is_event:
            return np.asarray(np.bincount(self.groups, self.counted * self.values) > (1 - level) * self.totals) * 1.0
        wanted = self.cumulative[self.ends - 1] - (1 - level) * self.totals
        places = np.clip(np.searchsorted(self.cumulative, wanted), np.append(0, self.ends[:-1]), self.ends - 1)
        return np.asarray(self.values[places])


def _groups(residuals: Residuals, rows: Indices, is_event: bool) -> Indices:
    if residuals.cells is not None:
        return residuals.cells[rows]
    weights = residuals.weights[rows]
    count = int(np.clip(1 / (weights @ weights) / _GROUP_SIZE, 1, _MOST_PARTS**2))
    if is_event:  # Its mean says all.
        return _parts(residuals.fit[rows], weights, count)
    side = math.isqrt(count)
    spread = held_out_fit(residuals.features, abs(residuals.values), rows, residuals.base)
    return np.asarray(_parts(spread, weights, count // side) * side + _parts(residuals.fit[rows], weights, side))


def _parts(score: Floats, weights: Floats, count: int) -> Indices:
    """Codes for so many stretches of the score, with equal weight."""
    cuts = np.quantile(score, np.arange(1, count + 1) / count, method="inverted_cdf", weights=weights)
    return np.asarray(np.searchsorted(cuts[:-1], score))
