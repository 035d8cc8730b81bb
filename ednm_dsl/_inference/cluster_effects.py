"""Small groups that are also a covariate, as sites can be: the clusters, or the levels of a factor with many.

A fit that leaves out a cluster, or a good part of a small group, knows that group's own level less well than a fit
that has it all. If the arms took different fits, the difference would pass for an effect. So a group stays in one
fold, and its level comes from least squares. That is the same in both arms: a level for each would leave no residual
from which to learn the variance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ednm_dsl._inference.sample import ARMS, CONTROL, TREATED, Sample
from ednm_dsl.spaces.data.scaling import is_binary
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask

#: A level is small if a weighted arm has at most this many clusters in it. Such levels matter if there are this many,
#: and they hold this share of an arm's weight.
_SMALL, _FEWEST_LEVELS, _NOTABLE = 10, 5, 0.2


@dataclass(frozen=True, eq=False)
class ClusterEffects:
    sample: Sample
    #: For each column, whether it is 0 outside one group.
    is_local: Mask
    #: From 1 for each unit whose group the covariates identify, and 0 for all others.
    group: Indices

    @staticmethod
    def of(sample: Sample) -> ClusterEffects | None:
        """None if the covariates identify no cluster that has both arms."""
        clusters = sample.clusters
        if clusters is None:
            return None
        X = sample.units.X
        rows = np.concatenate(list(sample.seen.values()))
        is_local = np.array([_is_one_cluster(clusters[rows][x[rows] != 0]) for x in X.T])
        is_present = np.bincount(clusters[rows], minlength=clusters.max() + 1) > 0
        is_unmarked = ~X[:, is_local][rows].any(axis=1)
        has_unmarked = np.bincount(clusters[rows], is_unmarked, len(is_present)) > 0
        # Indicators made by hand leave out one level, which the others then identify.
        is_identified = is_present & ~has_unmarked if has_unmarked.sum() > 1 else is_present
        has_both_arms = np.intersect1d(clusters[sample.seen[TREATED]], clusters[sample.seen[CONTROL]])
        if not is_identified[has_both_arms].any():
            return None
        numbers = np.where(is_identified, np.cumsum(is_identified), 0)
        return ClusterEffects(sample, is_local, numbers[clusters])

    @staticmethod
    def of_small_levels(sample: Sample) -> ClusterEffects | None:
        """None unless 0/1 columns that few units have carry a notable share of the weight."""
        X, weighted = sample.units.X, sample.units.weighted
        clusters = sample.cluster_codes
        pools = [sample.seen[arm] for arm in weighted]
        sizes = {}
        for k in np.flatnonzero(is_binary(X)):
            counts = [len(np.unique(clusters[rows][X[rows, k] == 1])) for rows in pools]
            if min(counts) <= _SMALL:
                sizes[k] = sum(counts)
        group = np.zeros(len(X), dtype=int)
        # A unit with several such columns goes by the rarest.
        for number, k in enumerate(sorted(sizes, key=sizes.__getitem__, reverse=True), start=1):
            group[X[:, k] == 1] = number
        share = max(sample.own_weights(arm) @ (group > 0) for arm in weighted)
        if share < _NOTABLE or any(len(np.unique(group[sample.seen[arm]])) < _FEWEST_LEVELS for arm in weighted):
            return None
        return ClusterEffects(sample, np.isin(np.arange(X.shape[1]), list(sizes)), group)

    def shrinkage(self) -> Floats:
        """How much of each residual's variance is left, now that its group's level has been fitted to it."""
        sample = self.sample
        rows = np.concatenate(list(sample.seen.values()))
        groups = np.unique(np.column_stack([self.group, sample.cluster_codes])[rows], axis=0)[:, 0]
        count = np.bincount(groups, minlength=self.group.max() + 1)[self.group]
        # In a lone cluster the level cancels between the arms.
        return np.asarray(1 - 1 / np.where(count > 1, count, np.inf))

    def levels(self, y: Floats, X: Floats) -> Floats:
        """Each unit's cluster's level, about a mean of 0, beside a constant and slopes on `X` for each arm."""
        sample = self.sample
        rows = np.sort(np.concatenate(list(sample.seen.values())))
        base = sample.base_at(rows)
        with_constant = np.column_stack([np.ones(len(rows)), X[rows]])
        design = np.hstack([with_constant * sample.units.arm(arm)[rows, None] for arm in ARMS])
        within = np.column_stack([x - self._means(x, rows, base)[self.group[rows]] for x in design.T])
        # A column that is constant in every cluster leaves only rounding, which must not be fitted.
        within[:, abs(within).max(axis=0) <= 1e-9 * abs(design).max(axis=0)] = 0
        root = np.sqrt(base)
        slopes = np.linalg.lstsq(within * root[:, None], y[rows] * root, rcond=1e-9)[0]
        residuals = y[rows] - design @ slopes
        return np.asarray(self._means(residuals - np.average(residuals, weights=base), rows, base)[self.group])

    def levelled(self, fit: Floats) -> Floats:
        """A fit with the same mean in each identified cluster. Out of fold, its level there was only a guess."""
        everyone = np.arange(len(fit))
        is_identified = self.group > 0
        excess = self._means(fit, everyone, np.ones(len(fit)))[self.group] - fit[is_identified].mean()
        return np.asarray(fit - excess * is_identified)

    def _means(self, values: Floats, rows: Indices, base: Floats) -> Floats:
        groups = self.group[rows]
        size = self.group.max() + 1
        totals = np.bincount(groups, base, size)
        return np.asarray(np.bincount(groups, base * values, size) / np.where(totals > 0, totals, 1))


def _is_one_cluster(owners: Indices) -> bool:
    return len(owners) > 0 and bool(np.ptp(owners) == 0)
