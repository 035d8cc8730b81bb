"""The variance of a contrast between the arms' means, with clusters or with base weights that vary.

With W an arm's weights, V the target and m an estimate of the arm's outcome function, a cluster's total is ΣW(y − m),
and for the population also ΣV(m − its mean). Without clusters, each unit is one.

A total is too small if the fit has seen the cluster, and too large if it has not. For least squares the product of
the two is unbiased, as Bell and McCaffrey's (2002) correction is. So the variance is the sum of those products.

Unless a regression gave it, m is least squares, weighted by the base weights since these may depend on the outcome.
For a plain estimate it is then bent towards the neighbours in other clusters, as far as that makes the totals smaller.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ednm_dsl._inference.cluster_effects import ClusterEffects
from ednm_dsl._inference.means import Means
from ednm_dsl._inference.sample import ARMS, Sample
from ednm_dsl.compilers.algorithms.flows.neighbours import nearest
from ednm_dsl.spaces.data.distances import PointDistances
from ednm_dsl.spaces.data.scaling import total_whitened
from ednm_dsl.spaces.support.arrays import distinct_rows
from ednm_dsl.spaces.support.kinds import Floats, Indices

_FOLDS = 10
#: A unit's neighbours come from this many clusters or points, and are sought among at most this many points.
_NEIGHBOURS, _MOST_POINTS = 12, 20_000

#: For each arm, a fit at all units in two rows: from all the clusters, and from those outside each unit's fold.
_Fits = dict[int, Floats]


def clustered_variances(means: Means, slopes: dict[int, float]) -> tuple[tuple[float, Floats], tuple[float, Floats]]:
    """For the sample's effect, and for the population's. Each comes with the clusters' totals."""
    sample = means.sample
    clusters = sample.cluster_codes
    if any(np.ptp(clusters[np.flatnonzero(sample.own_weights(arm))]) == 0 for arm in ARMS):
        unknown = math.nan, np.zeros(clusters.max() + 1)
        return unknown, unknown
    totals = _Totals(sample, clusters, slopes)
    if means.fits:
        fits = {arm: np.vstack([fit, fit]) for arm, fit in means.fits.items()}
    else:
        fits = _own_fits(totals, is_bent=not means.is_adjusted)
    residuals = totals.of_residuals(fits)
    with_effects = residuals + totals.of_effects(fits)
    return (_sum_of_products(residuals), residuals[1]), (_sum_of_products(with_effects), with_effects[1])


def _sum_of_products(totals: Floats) -> float:
    inside, outside = totals
    # With about as many covariates as clusters, a fit that has seen a cluster leaves nothing of it.
    return max(float(inside @ outside), float(outside @ outside) / 2)


@dataclass(frozen=True, eq=False)
class _Totals:
    """Each method gives two rows, as the fits have. In the second, a cluster has no say in its own centre either."""

    sample: Sample
    clusters: Indices
    slopes: dict[int, float]

    def summed(self, terms: Floats) -> Floats:
        return np.bincount(self.clusters, terms)

    def of_residuals(self, fits: _Fits) -> Floats:
        y = np.nan_to_num(self.sample.y)
        arms = [self.slopes[arm] * self._centred(self.sample.own_weights(arm), y - fits[arm]) for arm in ARMS]
        return np.asarray(np.sum(arms, axis=0))

    def of_effects(self, fits: _Fits) -> Floats:
        return self._centred(self.sample.target, np.sum([self.slopes[arm] * fits[arm] for arm in ARMS], axis=0))

    def _centred(self, weights: Floats, values: Floats) -> Floats:
        inside, outside = (self.summed(weights * (row - weights @ row)) for row in values)
        others = 1 - self.summed(weights)
        return np.vstack([inside, outside / np.where(others > 1e-9, others, 1)])


def _own_fits(totals: _Totals, is_bent: bool) -> _Fits:
    sample = totals.sample
    y, units = sample.y, sample.units
    effects = ClusterEffects.of(sample)
    if effects:
        units = replace(units, X=np.column_stack([np.zeros(len(y)), units.X[:, ~effects.is_local]]))
    points = total_whitened(units)
    if effects:
        y = y - effects.levels(y, points)
    # The codes follow the rows' content, so the folds are as good as random, and need no seed.
    fold = totals.clusters % _FOLDS
    fits = {arm: _least_squares(sample, arm, points, y, fold) for arm in ARMS}
    flat = {arm: np.zeros((2, len(y))) for arm in ARMS}
    if _sum_of_products(totals.of_residuals(fits)) > 2 * _sum_of_products(totals.of_residuals(flat)):
        fits = flat  # There are too many covariates for least squares.
    return _bent(totals, fits, points, y) if is_bent else fits


def _least_squares(sample: Sample, arm: int, points: Floats, y: Floats, fold: Indices) -> Floats:
    """Slopes alone: the fits are 0 at the arm's weighted mean, and the totals are centred later."""
    rows = sample.seen[arm]
    centred = points - sample.weights[rows] @ points[rows]
    table = np.column_stack([np.ones(len(rows)), centred[rows], y[rows]]) * np.sqrt(sample.base_at(rows))[:, None]
    parts = (table[fold[rows] == k] for k in range(_FOLDS))
    products = np.array([part.T @ part for part in parts])

    def slopes(products: Floats) -> Floats:
        if not products[0, 0]:
            return np.zeros(points.shape[1])
        # The constant goes first, so that only slopes are shrunk where the data do not fix them.
        about_means = products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:]) / products[0, 0]
        spectrum, axes = np.linalg.eigh(about_means[:-1, :-1])
        is_fixed = spectrum > 1e-9 * products[0, 0]
        return np.asarray(axes[:, is_fixed] @ (about_means[-1, :-1] @ axes[:, is_fixed] / spectrum[is_fixed]))

    outside = np.empty(len(y))
    for k in range(_FOLDS):
        outside[fold == k] = centred[fold == k] @ slopes(products[np.arange(_FOLDS) != k].sum(axis=0))
    return np.vstack([centred @ slopes(products.sum(axis=0)), outside])


def _bent(totals: _Totals, fits: _Fits, points: Floats, y: Floats) -> _Fits:
    bends = {arm: _neighbours_mean(totals, arm, points, y - fits[arm][0]) for arm in ARMS}
    before = totals.of_residuals(fits)[1]
    change = before - totals.of_residuals({arm: fits[arm] + bends[arm] for arm in ARMS})[1]
    share = float(np.clip(before @ change / (change @ change), 0, 1)) if change.any() else 0.0
    return {arm: fits[arm] + share * bends[arm] for arm in ARMS}


def _neighbours_mean(totals: _Totals, arm: int, points: Floats, residuals: Floats) -> Floats:
    """For each unit that counts, the mean residual of its neighbours in this arm and in other clusters, or else 0."""
    from scipy import sparse

    sample, clusters = totals.sample, totals.clusters
    rows = sample.seen[arm]
    asked = np.flatnonzero((sample.own_weights(arm) != 0) | (sample.target > 0))
    if len(distinct_rows(points[rows])[0]) > _MOST_POINTS:
        rows = rows[:: len(rows) // _MOST_POINTS + 1]
    base = sample.base_at(rows)
    centred = residuals[rows] - np.average(residuals[rows], weights=base)
    first, point = distinct_rows(points[rows])
    # One row for each point, and one column for each cluster.
    shape = (len(first), clusters.max() + 1)
    mass = sparse.csr_array((base, (point, clusters[rows])), shape)
    sums = sparse.csr_array((base * centred, (point, clusters[rows])), shape)
    distances = PointDistances(points[np.append(rows[first], asked)], 2)
    found = nearest(distances, len(first) + np.arange(len(asked)), np.arange(len(first)), _NEIGHBOURS)[0]
    clusters_there = np.diff(mass.indptr)[found]
    unit, slot = np.nonzero(np.cumsum(clusters_there, axis=1) - clusters_there < _NEIGHBOURS)
    near, own = found[unit, slot], clusters[asked[unit]]
    weight = np.bincount(unit, mass.sum(axis=1)[near] - mass[near, own])
    total = np.bincount(unit, sums.sum(axis=1)[near] - sums[near, own])
    means = np.zeros(len(points))
    means[asked] = total / np.where(weight > 1e-9, weight, np.inf)
    return means
