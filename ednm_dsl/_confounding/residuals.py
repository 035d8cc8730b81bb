"""What the covariates leave unexplained, which is all that a hidden confounder can act on."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ednm_dsl._confounding.additive import Features, held_out_fit
from ednm_dsl._inference.estimate import Analysis, slopes_at
from ednm_dsl._inference.sample import ARMS, CONTROL, TREATED
from ednm_dsl.spaces.support.arrays import distinct_rows
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: The covariates' distinct values serve as cells if an arm's cell has this many units on average. The second is
#: enough where the weights are those of exact matching.
LARGE_CELL, _SMALL_CELL = 20, 4
#: At most this share of the target may lie in cells that lack an arm.
_UNSHARED = 0.02


class Shift(NamedTuple):
    """A change in an arm's mean, and each unit's part in the error of that change."""

    amount: float
    parts: Floats | float = 0.0


class Bound(NamedTuple):
    """On the scale of the standard error."""

    value: float
    se: float


class Residuals:
    """Its arrays have one entry a unit, which is 0 where there is no outcome."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self.sample = analysis, analysis.means.sample
        self.units, self.weights, self.target = self.sample.units, analysis.result.weights, self.sample.target
        self.seed = int(analysis.asked.seed)
        self.is_seen = np.isfinite(self.sample.y)
        self.y = np.nan_to_num(self.sample.y + analysis.means.origin)
        base = self.is_seen * (1.0 if self.units.base is None else self.units.base)
        self.base = base / base[self.is_seen].mean()
        self.cells = self._exact_cells()
        #: Each arm's regression at all units, unless there are cells.
        self.fits = {arm: self._fit(arm) for arm in ARMS} if self.cells is None else {}
        if self.cells is None:
            fit = np.where(self.units.treated, self.fits[TREATED], self.fits[CONTROL])
        else:
            fit = self.cell_means(self.cells)
        self.values = (self.y - fit) * self.is_seen

    @cached_property
    def features(self) -> Features:
        return Features(self.units)

    def _exact_cells(self) -> Indices | None:
        cells: Indices = distinct_rows(self.units.X)[1]
        size = self.cell_size(cells)
        imbalance = max(abs(np.bincount(cells, self.sample.own_weights(arm) - self.target)).max() for arm in ARMS)
        is_shared = np.all(
            [np.bincount(cells[rows], minlength=cells.max() + 1) for rows in self.sample.seen.values()], 0
        )
        if (
            self.target @ ~is_shared[cells] > _UNSHARED
        ):  # Such cells would explain the treatment, and so any confounder.
            return None
        return cells if size >= (_SMALL_CELL if imbalance < 1e-8 else LARGE_CELL) else None

    def cell_size(self, cells: Indices) -> float:
        """How many clusters or units share a unit's cell and arm, in the harmonic mean. The least over the arms.

        It is taken with the weights and without, since the cells that carry the weight may be the small ones.
        """
        sizes, clusters = [], self.sample.cluster_codes
        for rows in self.sample.seen.values():
            firsts = rows[np.unique(cells[rows] * len(cells) + clusters[rows], return_index=True)[1]]
            inverse = 1 / np.bincount(cells[firsts])[cells[rows]]
            sizes += [1 / inverse.mean(), 1 / np.average(inverse, weights=abs(self.weights[rows]))]
        return float(min(sizes))

    def cell_means(self, cells: Indices) -> Floats:
        """Each unit's own cell and arm."""
        groups = 2 * cells + self.units.treated
        totals = np.bincount(groups, self.base)
        return np.asarray((np.bincount(groups, self.base * self.y) / np.where(totals > 0, totals, 1))[groups])

    def _fit(self, arm: int) -> Floats:
        means = self.analysis.means
        if means.fits and self.analysis.estimate.adjust != "linear":
            return np.asarray(means.fits[arm] + means.origin)
        return held_out_fit(
            self.features, self.y, self.sample.seen[arm], self.base, self.sample.cluster_codes, self.seed
        )

    def shifted(self, shifts: dict[int, Shift]) -> Bound:
        """The estimate if the arms' means moved so. Its standard error grows as its units' parts do."""
        contrast, estimate = self.analysis.contrast, self.analysis.estimate
        shifts = {arm: shifts.get(arm, Shift(0.0)) for arm in ARMS}
        levels = {arm: contrast.levels[arm] + shifts[arm].amount for arm in ARMS}
        value = contrast.link(levels[TREATED]) - contrast.link(levels[CONTROL])
        if not math.isfinite(value):
            return Bound(value, estimate.se)
        slopes = slopes_at(estimate.scale, levels)
        parts = sum(slopes[arm] * (self._own_parts[arm] + shifts[arm].parts) for arm in ARMS)
        return Bound(value, estimate.se * (self._size(parts) / self._own_size if self._own_size else 1))

    @cached_property
    def _own_parts(self) -> dict[int, Floats]:
        return {arm: self.sample.own_weights(arm) * self.values for arm in ARMS}

    @cached_property
    def _own_size(self) -> float:
        return self._size(sum(self.analysis.contrast.slopes[arm] * self._own_parts[arm] for arm in ARMS))

    def _size(self, parts: Floats | int) -> float:
        clusters = self.sample.clusters
        return float(np.linalg.norm(parts if clusters is None else np.bincount(clusters, np.asarray(parts))))
