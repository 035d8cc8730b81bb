"""Each arm's mean over the target: plain, or augmented by an outcome regression (Hirshberg and Wager 2021)."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ednm_dsl._inference.cluster_effects import ClusterEffects
from ednm_dsl._inference.regression import FEWEST, CrossFitting
from ednm_dsl._inference.sample import ARMS, CONTROL, TREATED, Sample
from ednm_dsl.spaces.data.scaling import total_whitened
from ednm_dsl.spaces.support.kinds import Floats


@dataclass(frozen=True, eq=False)
class Means:
    #: Its outcomes count from `origin`: a common offset cancels, and would only cost digits.
    sample: Sample
    origin: float
    is_adjusted: bool = False
    #: Each arm's regression at all units, out of fold, for the variance.
    fits: dict[int, Floats] = field(default_factory=dict)
    #: The fits to whose residuals the weights apply, if there are any.
    augmenting: dict[int, Floats] = field(default_factory=dict)

    @staticmethod
    def plain(sample: Sample) -> Means:
        origin = float(sample.y[np.flatnonzero(sample.weights)[0]])
        return Means(replace(sample, y=sample.y - origin), origin)

    @property
    def values(self) -> dict[int, float]:
        """Each arm's mean, less `origin`."""
        sample = self.sample
        values = {arm: sample.mean(arm, sample.y) for arm in ARMS}
        if not self.augmenting:
            return values
        for arm in sample.units.weighted:
            fit = self.augmenting[arm]
            values[arm] = sample.mean(arm, sample.y - fit) + float(sample.target @ fit)
        return values

    def adjusted(self, fitting: CrossFitting) -> Means:
        sample = self.sample
        if fitting.is_linear:
            # With clusters or base weights, the variance makes its own linear fit.
            fits = self._cross_fitted(fitting)[0] if sample.clusters is None and sample.base is None else {}
            return replace(self, sample=replace(sample, weights=with_equal_means(sample)), is_adjusted=True, fits=fits)
        effects = ClusterEffects.of(sample) or ClusterEffects.of_small_levels(sample)
        if effects is None:
            fits, augmenting = self._cross_fitted(fitting)
        else:
            fits, augmenting = self._cross_fitted_with_levels(fitting, effects)
        return replace(self, is_adjusted=True, fits=fits, augmenting=augmenting)

    def _cross_fitted_with_levels(
        self, fitting: CrossFitting, effects: ClusterEffects
    ) -> tuple[dict[int, Floats], dict[int, Floats]]:
        """`fits` and `augmenting`, where each group stays in one fold and gets its level from least squares."""
        sample = self.sample
        blind, _ = self._cross_fitted(replace(fitting, together=effects.group))
        blind = {arm: effects.levelled(fit) for arm, fit in blind.items()}
        residuals = sample.y - np.where(sample.units.treated, blind[TREATED], blind[CONTROL])
        levels = effects.levels(residuals, np.zeros((len(residuals), 0)))
        augmenting = {}
        for arm, rows in sample.seen.items():
            constant = np.average((residuals - levels)[rows], weights=sample.base_at(rows))
            augmenting[arm] = blind[arm] + levels + constant
        residuals = np.nan_to_num(sample.y - np.where(sample.units.treated, augmenting[TREATED], augmenting[CONTROL]))
        # Moving both fits alike restores the residuals' variance, and leaves each unit's effect as it is.
        excess = residuals * (1 / np.sqrt(effects.shrinkage()) - 1)
        fits = {arm: fit - excess for arm, fit in augmenting.items()}
        return fits, augmenting

    def _cross_fitted(self, fitting: CrossFitting) -> tuple[dict[int, Floats], dict[int, Floats]]:
        """`fits` and `augmenting`."""
        y, seen = self.sample.y, self.sample.seen
        # A classifier, or a user's regressor with a Poisson loss, counts on the outcome's own range.
        offset = self.origin if fitting.needs_own_range else 0.0
        weighted = {arm: fitting.predictions(y + offset, seen[arm]).plus(-offset) for arm in self.sample.units.weighted}
        fits = {arm: found.held_out for arm, found in weighted.items()}
        for arm in set(ARMS) - fits.keys():  # It holds the target, and is fitted only for its variances.
            rows, other = seen[arm], fits[1 - arm]
            if len(rows) < FEWEST:
                fits[arm] = other + (y - other)[rows].mean()
                fits[arm][rows] -= (y - fits[arm])[rows] / (len(rows) - 1 or math.nan)
            elif fitting.needs_own_range:
                fits[arm] = fitting.predictions(y + offset, rows).held_out - offset
            else:
                fits[arm] = other + fitting.predictions(y - other, rows, is_rough=True).held_out
        return fits, {arm: found.augmenting for arm, found in weighted.items()}


def with_equal_means(sample: Sample) -> Floats:
    """Least squares on the whole arm only adds to the weights, so the variance can count its noise exactly."""
    weights = sample.weights.copy()
    X = total_whitened(sample.units)
    for arm in sample.units.weighted:
        rows = sample.seen[arm]
        base = sample.base_at(rows)
        centred = (X[rows] - np.average(X[rows], axis=0, weights=base)) * np.sqrt(base)[:, None]
        imbalance = sample.target @ X - weights[rows] @ X[rows]
        weights[rows] += np.sqrt(base) * np.linalg.lstsq(centred.T, imbalance, rcond=1e-9)[0]
    return weights
