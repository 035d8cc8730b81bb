"""A quick additive regression, for when the estimate has made none."""

from __future__ import annotations

import numpy as np

from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: An arm's regression is fitted on at most this many units.
MOST_FITTED = 50_000
#: The penalties among which a ridge regression chooses, for features with an SD of 1.
_PENALTIES = np.logspace(-2, 6, 17)
_KNOTS, _BLOCK, _FOLDS = (0.25, 0.5, 0.75), 50_000, 5


class Features:
    """Each covariate, and its bends at the quartiles."""

    def __init__(self, units: Units) -> None:
        self.X = units.X
        drawn = thinned(np.flatnonzero(units.in_study))
        columns, knots = [], []
        for k, x in enumerate(units.X[drawn].T):
            inner = np.unique(np.quantile(x, _KNOTS, method="inverted_cdf"))
            own = [x.min(), *inner[(inner > x.min()) & (inner < x.max())]]
            columns += [k] * len(own)
            knots += own
        self.columns, self.knots = np.array(columns), np.array(knots)
        #: The covariate that each feature comes from.
        self.sources = np.array(units.sources, dtype=object)[self.columns]
        # A column's first feature is the column itself.
        self.floors = np.where(np.diff(self.columns, prepend=-1) > 0, -np.inf, 0)
        self.spread = np.ones(len(columns))
        spread = self.at(drawn).std(axis=0)
        self.spread = np.where(spread > 0, spread, 1)

    def at(self, rows: Indices) -> Floats:
        return np.asarray(np.maximum(self.X[rows][:, self.columns] - self.knots, self.floors) / self.spread)

    def mean(self, weights: Floats) -> Floats:
        return np.asarray(sum(weights[rows] @ self.at(rows) for rows in _blocks(np.flatnonzero(weights))))


def thinned(rows: Indices) -> Indices:
    """The units stand in the order of a hash, so every k-th is as good as a random draw."""
    return rows[:: len(rows) // MOST_FITTED + 1]


def _blocks(rows: Indices) -> list[Indices]:
    return np.array_split(rows, len(rows) // _BLOCK + 1)


class Ridge:
    """A ridge regression whose penalty gives the least squared error when each unit is left out in turn."""

    def __init__(self, features: Floats, y: Floats, base: Floats) -> None:
        base = base / base.mean()
        self.centre, self.level = base @ features / len(y), float(base @ y) / len(y)
        centred = features - self.centre
        spectrum, axes = np.linalg.eigh((centred.T * base) @ centred)
        turned = centred @ axes
        inverses = 1 / (np.maximum(spectrum, 0)[:, None] + _PENALTIES)
        coefficients = ((base * (y - self.level)) @ turned)[:, None] * inverses
        leverage = base[:, None] * (turned**2 @ inverses + 1 / len(y))
        residuals = ((y - self.level)[:, None] - turned @ coefficients) / np.maximum(1 - leverage, 1e-9)
        best = np.argmin(base @ residuals**2)
        #: Each from the fit without that unit.
        self.residuals: Floats = residuals[:, best]
        self.slopes = axes @ coefficients[:, best]


def held_out_fit(features: Features, y: Floats, rows: Indices, base: Floats, clusters: Indices, seed: int) -> Floats:
    """At all units, from the outcomes of `rows`. Each of those gets the fit of the other clusters' folds.

    To leave out one unit at a time would not do. Where the covariates explain little, that fit falls as the unit's own
    outcome rises, so groups formed by it would sort the outcomes.
    """
    fit = np.full(len(y), np.average(y[rows], weights=base[rows]))
    present = np.unique(clusters[rows])
    if len(present) < 2 * _FOLDS:
        return fit
    # The other arm's clusters are spread over the folds too. Otherwise one fold's error would pass for an imbalance.
    random = np.random.default_rng(seed)
    fold_of_cluster = random.permutation(clusters.max() + 1) % _FOLDS
    fold_of_cluster[present] = random.permutation(len(present)) % _FOLDS
    fold = fold_of_cluster[clusters]
    for k in range(_FOLDS):
        others = thinned(rows[fold[rows] != k])
        ridge = Ridge(features.at(others), y[others], base[others])
        for block in _blocks(np.flatnonzero(fold == k)):
            fit[block] = ridge.level + (features.at(block) - ridge.centre) @ ridge.slopes
    return fit
