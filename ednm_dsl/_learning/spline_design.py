"""A spline regression's outcomes, terms and features, laid out for the marginal likelihood."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from ednm_dsl._learning.evidence import MOST_UPDATES, Fit, Moments, Posterior, fitted
from ednm_dsl.spaces.data.factored import Factored
from ednm_dsl.spaces.data.spline_basis import GROUPS, Interaction, Product, SplineBasis, Surface
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.splines import Splines
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.kinds import Floats, Indices
from ednm_dsl.spaces.support.resources import map_blocks, summed_blocks

#: To stay, any group but a slope must explain this many times what noise would.
_DOUBT = 2.2
#: A column's groups are tried again with this variance, over the rows.
_RETRY = 1.0
#: Features are built for at most this many rows at a time.
_BLOCK = 32_000


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The outcomes to fit: which units they belong to, and for each its arm, from 0, and what it counts for."""

    rows: Array
    arm: Array
    y: Array
    weights: Array

    @staticmethod
    def of(arms: Sequence[Indices], y: Floats, base: Floats | None) -> Outcomes:
        """`arms` has each arm's units. Uneven base weights tell less, so they add up to their effective sample."""
        weights = [np.ones(len(rows)) if base is None else base[rows] for rows in arms]
        weights = [own * own.sum() / (own @ own) for own in weights]
        rows = np.concatenate(arms)
        arm = np.repeat(np.arange(len(arms)), [len(own) for own in arms])
        return Outcomes(rows, arm, y[rows] - y[rows[0]], np.concatenate(weights))


@dataclass(frozen=True, eq=False)
class Terms:
    """Prior variances in units of the noise's: for each column's `GROUPS`, and for each interaction."""

    additive: Array
    interactions: dict[Interaction, float]
    noise: float = math.inf

    @staticmethod
    def of(space: Splines, units: Units) -> Terms:
        return Terms(space._scales(units) ** 2, {each: scale**2 for scale, each in space._interactions(units)})

    @property
    def products(self) -> dict[Product, float]:
        return {each: variance for each, variance in self.interactions.items() if not isinstance(each, Surface)}

    def including(self, more: Mapping[Any, float]) -> Terms:
        return Terms(self.additive, {**self.interactions, **more})


class Design:
    """The features of every column's groups and of these interactions, with unit scales."""

    def __init__(self, basis: SplineBasis, interactions: Sequence[Interaction]) -> None:
        self.interactions = list(interactions)
        self._shape = (len(basis.columns), len(GROUPS))
        self._basis = basis
        widths = [column.groups[group].shape[1] for column in basis.columns for group in GROUPS]
        widths += [basis.width(each) for each in interactions]
        #: Each feature's group. Each interaction is a group, and those come last.
        self.group = np.repeat(np.arange(len(widths)), widths)
        self._doubt = np.append(np.tile([1, _DOUBT, _DOUBT], len(basis.columns)), np.full(len(interactions), _DOUBT))

    def moments(self, outcomes: Outcomes, is_counted: Array) -> Moments:
        rows, y, weights = (values[is_counted] for values in (outcomes.rows, outcomes.y, outcomes.weights))

        def of_block(block: slice) -> Array:
            return Moments.of(self._features(rows[block]), y[block], weights[block]).sums

        return Moments(summed_blocks(of_block, len(rows), _BLOCK))

    def by_arm(self, outcomes: Outcomes) -> list[Moments]:
        return [self.moments(outcomes, outcomes.arm == arm) for arm in range(outcomes.arm.max() + 1)]

    def predictions(self, fits: Sequence[Posterior], rows: Array) -> Array:
        """One row for each fit. Only the groups that some fit uses are built."""
        is_used = np.zeros(math.prod(self._shape) + len(self.interactions), dtype=bool)
        for fit in fits:
            is_used[self.group[fit.used]] = True
        additive, interacting = np.split(is_used, [math.prod(self._shape)])
        interactions = [(1.0, each) for each in compress(self.interactions, interacting)]
        coefficients = np.column_stack([fit.coefficients[is_used[self.group]] for fit in fits])

        def of_block(block: slice) -> Array:
            return self._basis.features(additive.reshape(self._shape) * 1.0, interactions, rows[block]) @ coefficients

        found = np.vstack(map_blocks(of_block, len(rows), 1, _BLOCK))
        return np.asarray(found + [fit.intercept for fit in fits]).T

    def _features(self, rows: Array) -> Factored:
        return self._basis.features(np.ones(self._shape), [(1.0, each) for each in self.interactions], rows)

    def fit(self, moments: Sequence[Moments], start: Terms, retry: bool = True, updates: int = MOST_UPDATES) -> Fit:
        """With `retry`, each column's groups that are out get another chance."""
        additive = np.maximum(start.additive, _RETRY / sum(arm.count for arm in moments)) if retry else start.additive
        variances = np.append(additive, [start.interactions.get(each, 0.0) for each in self.interactions])
        return fitted(moments, self.group, variances, self._doubt, updates)

    def terms(self, fit: Fit) -> Terms:
        additive, own = np.split(fit.variances, [math.prod(self._shape)])
        used = {each: float(variance) for each, variance in zip(self.interactions, own, strict=True) if variance}
        return Terms(additive.reshape(self._shape), used, fit.noise)

    def place(self, product: Product) -> int:
        """Which feature it is."""
        return int(np.searchsorted(self.group, math.prod(self._shape) + self.interactions.index(product)))
