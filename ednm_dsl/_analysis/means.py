"""Each arm's mean over the target: plain, or augmented by an outcome regression (Hirshberg and Wager 2021)."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ednm_dsl._analysis.cluster_effects import ClusterEffects
from ednm_dsl._analysis.regression import FEWEST, CrossFitting
from ednm_dsl._analysis.sample import ARMS, Sample
from ednm_dsl.spaces.data.scaling import total_whitened
from ednm_dsl.spaces.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Means:
    #: Its outcomes count from `origin`: a common offset cancels, and would only cost digits.
    sample: Sample
    origin: float
    is_adjusted: bool = False
    #: Whether the weights apply to the residuals of `fits`. If not, those serve only the variance.
    is_augmented: bool = False
    #: Each arm's regression at all units, out of fold.
    fits: dict[bool, Array] = field(default_factory=dict)
    #: What to add to both fits, if the clusters are a covariate.
    cluster_levels: Array | float = 0.0

    @staticmethod
    def plain(sample: Sample) -> Means:
        origin = float(sample.y[np.flatnonzero(sample.weights)[0]])
        return Means(replace(sample, y=sample.y - origin), origin)

    @property
    def values(self) -> dict[bool, float]:
        """Each arm's mean, less `origin`."""
        sample = self.sample
        values = {arm: sample.mean(arm, sample.y) for arm in ARMS}
        for arm in sample.units.weighted if self.is_augmented else ():
            fit = self.fits[arm] + self.cluster_levels
            values[arm] = sample.mean(arm, sample.y - fit) + float(sample.target @ fit)
        return values

    def shift(self, arm: bool) -> Array:
        """Each unit's part in what the clusters' levels take off this arm's mean."""
        return np.asarray((self.sample.own_weights(arm) - self.sample.target) * self.cluster_levels)

    def adjusted(self, fitting: CrossFitting) -> Means:
        sample = self.sample
        if fitting.is_linear:
            # With clusters or base weights, the variance makes its own linear fit.
            fits = self._cross_fitted(fitting) if sample.clusters is None and sample.base is None else {}
            return replace(self, sample=replace(sample, weights=_with_equal_means(sample)), is_adjusted=True, fits=fits)
        augmented = replace(self, is_adjusted=True, is_augmented=True, fits=self._cross_fitted(fitting))
        if not (effects := ClusterEffects.of(sample)):
            return augmented
        fits = {arm: effects.levelled(fit) for arm, fit in augmented.fits.items()}
        residuals = sample.y - np.where(sample.units.treated, fits[True], fits[False])
        return replace(augmented, fits=fits, cluster_levels=effects.levels(residuals, np.zeros((len(residuals), 0))))

    def _cross_fitted(self, fitting: CrossFitting) -> dict[bool, Array]:
        y, seen = self.sample.y, self.sample.seen
        # A classifier, or a user's regressor with a Poisson loss, counts on the outcome's own range.
        offset = self.origin if fitting.needs_own_range else 0.0
        fits = {arm: fitting.predictions(y + offset, seen[arm]) - offset for arm in self.sample.units.weighted}
        for arm in set(ARMS) - fits.keys():  # It holds the target, and is fitted only for its variances.
            rows, other = seen[arm], fits[not arm]
            if len(rows) < FEWEST:
                fits[arm] = other + (y - other)[rows].mean()
                fits[arm][rows] -= (y - fits[arm])[rows] / (len(rows) - 1 or math.nan)
            elif fitting.needs_own_range:
                fits[arm] = fitting.predictions(y + offset, rows) - offset
            else:
                fits[arm] = other + fitting.predictions(y - other, rows, is_rough=True)
        return fits


def _with_equal_means(sample: Sample) -> Array:
    """Least squares on the whole arm only adds to the weights, so the variance can count its noise exactly."""
    weights, X = sample.weights.copy(), total_whitened(sample.units)
    for arm in sample.units.weighted:
        rows = sample.seen[arm]
        base = sample.base_at(rows)
        centred = (X[rows] - np.average(X[rows], axis=0, weights=base)) * np.sqrt(base)[:, None]
        imbalance = sample.target @ X - weights[rows] @ X[rows]
        weights[rows] += np.sqrt(base) * np.linalg.lstsq(centred.T, imbalance, rcond=1e-9)[0]
    return weights
