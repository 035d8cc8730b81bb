"""Clusters that are also a covariate, as a site can be.

No fit that leaves out a cluster can know that cluster's own level. So the level comes from least squares, and is
the same in both arms. A level for each arm would leave no residual from which to learn the variance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ednm_dsl._analysis.sample import ARMS, Sample
from ednm_dsl.spaces.support.arrays import Array


@dataclass(frozen=True, eq=False)
class ClusterEffects:
    sample: Sample
    #: For each column, whether it is 0 outside one cluster.
    is_local: Array
    #: From 1 for each unit whose cluster the covariates identify, and 0 for all others.
    group: Array

    @staticmethod
    def of(sample: Sample) -> ClusterEffects | None:
        """None if the covariates identify no cluster that has both arms."""
        if (clusters := sample.clusters) is None:
            return None
        X, rows = sample.units.X, np.concatenate(list(sample.seen.values()))
        is_local = np.array([len(owners := clusters[rows][x[rows] != 0]) > 0 and np.ptp(owners) == 0 for x in X.T])
        is_present = np.bincount(clusters[rows], minlength=clusters.max() + 1) > 0
        has_unmarked = np.bincount(clusters[rows], ~X[:, is_local][rows].any(axis=1), len(is_present)) > 0
        # Indicators made by hand leave out one level, which the others then identify.
        is_identified = is_present & ~has_unmarked if has_unmarked.sum() > 1 else is_present
        if not np.intersect1d(*(clusters[own][is_identified[clusters[own]]] for own in sample.seen.values())).size:
            return None
        return ClusterEffects(sample, is_local, (np.cumsum(is_identified) * is_identified)[clusters])

    def levels(self, y: Array, X: Array) -> Array:
        """Each unit's cluster's level, about a mean of 0, beside a constant and slopes on `X` for each arm."""
        sample = self.sample
        rows = np.sort(np.concatenate(list(sample.seen.values())))
        base, with_constant = sample.base_at(rows), np.column_stack([np.ones(len(rows)), X[rows]])
        design = np.hstack([with_constant * sample.units.arm(arm)[rows, None] for arm in ARMS])
        within = np.column_stack([x - self._means(x, rows, base)[self.group[rows]] for x in design.T])
        # A column that is constant in every cluster leaves only rounding, which must not be fitted.
        within[:, abs(within).max(axis=0) <= 1e-9 * abs(design).max(axis=0)] = 0
        root = np.sqrt(base)
        slopes = np.linalg.lstsq(within * root[:, None], y[rows] * root, rcond=1e-9)[0]
        residuals = y[rows] - design @ slopes
        return np.asarray(self._means(residuals - np.average(residuals, weights=base), rows, base)[self.group])

    def levelled(self, fit: Array) -> Array:
        """A fit with the same mean in each identified cluster. Out of fold, its level there was only a guess."""
        everyone = np.arange(len(fit))
        is_identified = self.group > 0
        excess = self._means(fit, everyone, np.ones(len(fit)))[self.group] - fit[is_identified].mean()
        return np.asarray(fit - excess * is_identified)

    def _means(self, values: Array, rows: Array, base: Array) -> Array:
        groups, size = self.group[rows], self.group.max() + 1
        totals = np.bincount(groups, base, size)
        return np.asarray(np.bincount(groups, base * values, size) / np.where(totals > 0, totals, 1))
