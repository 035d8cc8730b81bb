"""Sharp bounds under Tan's (2006) marginal sensitivity model (Dorn and Guo 2023).

A hidden confounder may change each unit's odds of treatment by a factor of up to Λ. The part of a unit's weight that
stands for the other arm is then off by up to that factor, while the true weights still balance the covariates. So an
arm's mean can rise by Σ part·(Λ^sign(y − Q) − 1)(y − Q), where Q(x) is the outcome's quantile at Λ/(1 + Λ).

Any other Q gives a bound too, only a wider one. Under exact cells Q is each cell's own. Otherwise it is the fitted mean
plus a quantile of the residuals, among units whose fitted mean and spread are alike. The sum grows with the
outcome's spread, which the weights may have left unbalanced. So they are first corrected to balance it.
"""

from __future__ import annotations

import math

import numpy as np

from ednm_dsl._confounding.additive import held_out_fit
from ednm_dsl._confounding.residuals import Bound, Residuals, Shift
from ednm_dsl._inference.sample import CONTROL, TREATED
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: A group has about so many units or clusters in effect. The mean and the spread each have at most so many parts.
_GROUP_SIZE, _MOST_PARTS = 60, 8
#: As a share of a score's variance.
_RIDGE = 0.003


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
        rows, target, in_arm = residuals.sample.seen[arm], residuals.target, residuals.units.arm(arm)
        self.length = len(target)
        self.is_event = residuals.analysis.estimate._spread.kind == "event"
        groups, scores = _groups(residuals, arm, self.is_event)
        values = residuals.y if self.is_event else residuals.values
        self.rows = rows = rows[np.lexsort((values[rows], groups[rows]))]
        self.values, self.groups = values[rows], np.unique(groups[rows], return_inverse=True)[1]
        # The arm's own part of the target is seen, or stood for by those like it, and no confounder can move that.
        own = target[rows] * (target[in_arm].sum() / (target[rows].sum() or 1))
        movable = residuals.weights[rows] - own
        self.movable = _calibrated(movable, rows, residuals.base[rows], target * ~in_arm, groups, scores)
        self.counted = np.maximum(self.movable, 0) + 1e-12 * abs(self.movable).mean()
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


def _groups(residuals: Residuals, arm: int, is_event: bool) -> tuple[Indices, Floats]:
    """Every unit's group, and the scores by which the groups were cut, as columns."""
    if residuals.cells is not None:
        return residuals.cells, np.zeros((len(residuals.y), 1))
    fit, weights = residuals.fits[arm], residuals.weights * residuals.units.arm(arm)
    clusters = residuals.sample.cluster_codes
    totals = np.bincount(clusters, weights)
    count = int(np.clip(1 / (totals @ totals) / _GROUP_SIZE, 1, _MOST_PARTS**2))
    if is_event:  # Its mean says all.
        return _parts(fit, weights, count), fit[:, None]
    side = math.isqrt(count)
    spread = held_out_fit(
        residuals.features, abs(residuals.values), residuals.sample.seen[arm], residuals.base, clusters, residuals.seed
    )
    return _parts(spread, weights, count // side) * side + _parts(fit, weights, side), np.column_stack([fit, spread])


def _calibrated(weights: Floats, rows: Indices, base: Floats, goal: Floats, groups: Indices, scores: Floats) -> Floats:
    """The least change to these rows' weights that gives them the `goal`'s share of each group, and its mean scores."""
    own, size = groups[rows], groups.max() + 1
    totals = np.bincount(own, base, size)
    reachable = goal * (totals[groups] > 0)
    goal = reachable * (goal.sum() / (reachable.sum() or 1))
    weights = weights + base * (np.bincount(groups, goal, size) - np.bincount(own, weights, size))[own] / totals[own]
    centred = np.column_stack([x - np.bincount(own, base * x)[own] / totals[own] for x in scores[rows].T])
    imbalance = goal @ scores - weights @ scores[rows]
    # A score that hardly varies within the groups would need a huge change to mend a tiny imbalance.
    spread = scores[rows].std(axis=0)
    spread = np.where(spread > 0, spread, 1)
    centred = centred / spread
    products = (centred.T * base) @ centred + _RIDGE * base.sum() * np.eye(len(spread))
    return np.asarray(weights + base * (centred @ np.linalg.solve(products, imbalance / spread)))


def _parts(score: Floats, weights: Floats, count: int) -> Indices:
    """Codes for so many stretches of the score, with equal weight."""
    cuts = np.quantile(score, np.arange(1, count + 1) / count, method="inverted_cdf", weights=weights)
    return np.asarray(np.searchsorted(cuts[:-1], score))
