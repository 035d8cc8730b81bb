"""Bayesian linear regression with a prior variance for each group of features, chosen by marginal likelihood.

Each arm has its own constant and coefficients, and all arms share the variances. Everything is computed from ΦᵀΦ and
Φᵀy, so the rows are read once, however many they are. The updates are MacKay's (1992), and single features are let in
as by Tipping and Faul (2003). Variances are in units of the noise's.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ednm_dsl.spaces.data.factored import Factored
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.kinds import Floats, Indices

MOST_UPDATES = 12
#: The updates stop once no group's degrees of freedom move by more than this share of one more than they are.
_SETTLED = 0.08
#: A group that is shrinking is left out once its degrees of freedom fall below this.
_IDLE = 0.05
#: The noise's variance is at least this share of the outcome's, which keeps the matrices well conditioned.
_LEAST_NOISE = 1e-6


@dataclass(frozen=True, eq=False)
class Moments:
    """The weighted sums of products of 1, the features and the outcome, in that order."""

    sums: Array

    @staticmethod
    def of(features: Factored, y: Floats, weights: Floats) -> Moments:
        design = features.with_ones()
        weighted = weights * y
        with_y = weighted @ design
        return Moments(np.block([[design.products(weights), with_y[:, None]], [with_y, weighted @ y]]))

    @property
    def count(self) -> float:
        return float(self.sums[0, 0])

    @property
    def means(self) -> Array:
        return np.asarray(self.sums[0, 1:] / self.count)

    @cached_property
    def centred(self) -> Array:
        """The products of the features and the outcome, about their means."""
        return np.asarray(self.sums[1:, 1:] - np.outer(self.sums[0, 1:], self.means))

    def block(self, rows: Array, columns: Array) -> Array:
        return self.centred.take(rows, axis=0).take(columns, axis=1)


@dataclass(frozen=True, eq=False)
class Posterior:
    """One arm's coefficients, given each feature's prior variance."""

    moments: Moments
    #: The features whose variance is not 0.
    used: Array
    #: Their prior SDs, and a matrix R: over those SDs, their covariance is RᵀR times the noise's variance.
    scales: Array
    root: Array
    coefficients: Array
    #: For each feature, how far the data and not the prior determine its coefficient, from 0 to 1.
    freedom: Array
    squared_residuals: float

    @staticmethod
    def of(moments: Moments, variances: Floats) -> Posterior:
        from scipy.linalg import cholesky
        from scipy.linalg.lapack import dtrtri

        used = np.flatnonzero(variances)
        scales = np.sqrt(variances[used])
        total = float(moments.centred[-1, -1])
        coefficients, freedom = np.zeros(len(variances)), np.zeros(len(variances))
        if not len(used):
            return Posterior(moments, used, scales, np.zeros((0, 0)), coefficients, freedom, total)
        precision = moments.block(used, used)
        precision *= scales
        precision *= scales[:, None]
        np.fill_diagonal(precision, 1 + precision.diagonal() * (1 + 1e-12))
        factor = cholesky(precision.T, lower=True, overwrite_a=True, check_finite=False)
        root = dtrtri(factor, lower=1, overwrite_c=1)[0]
        explained = root @ (scales * moments.centred[-1, used])
        standard = explained @ root
        coefficients[used] = scales * standard
        freedom[used] = 1 - np.einsum("ij,ij->j", root, root)
        left = total - explained @ explained - standard @ standard
        return Posterior(moments, used, scales, root, coefficients, freedom, max(left, 0.0))

    @property
    def intercept(self) -> float:
        means = self.moments.means
        return float(means[-1] - means[:-1] @ self.coefficients)

    def unexplained(self, others: Array) -> tuple[Array, Array]:
        """The products among other features, and with the outcome, of what those in use leave of them."""
        with_used = self.moments.block(others, self.used).T
        explained = self.root @ (self.scales[:, None] * with_used)
        with_outcome = self.moments.centred[-1, others] - self.coefficients[self.used] @ with_used
        return self.moments.block(others, others) - explained.T @ explained, with_outcome


@dataclass(frozen=True, eq=False)
class Fit:
    #: One for each group.
    variances: Array
    noise: float
    arms: list[Posterior]


def fitted(arms: Sequence[Moments], group: Indices, start: Floats, doubt: Floats, updates: int) -> Fit:
    """The variances of greatest marginal likelihood, from a `start`. One that is 0 there stays 0.

    `group` gives each feature's group. A group stays only if it explains `doubt` times what noise would.
    """
    count = sum(arm.count - 1 for arm in arms)
    total = sum(arm.centred[-1, -1] for arm in arms)
    least_noise = max(_LEAST_NOISE * total / max(count, 1), 1e-300)
    variances = start
    earlier_freedom = np.full(len(start), np.inf)
    for _ in range(updates):
        posteriors = [Posterior.of(arm, variances[group]) for arm in arms]
        freedom = np.bincount(group, sum(each.freedom for each in posteriors), len(start))
        squares = np.bincount(group, sum(each.coefficients**2 for each in posteriors), len(start))
        noise = max(sum(each.squared_residuals for each in posteriors) / max(count - freedom.sum(), 1), least_noise)
        fit = Fit(variances, noise, posteriors)
        if (abs(freedom - earlier_freedom) < _SETTLED * (1 + freedom)).all():
            break
        updated = np.minimum(squares / (noise * doubt * np.maximum(freedom, 1e-12)), 1 / _LEAST_NOISE)
        is_idle = (updated < variances) & (freedom * updated <= _IDLE * variances)
        variances = np.where(is_idle, 0.0, updated)
        earlier_freedom = freedom
    return fit


def worth_adding(fit: Fit, candidates: Array, hurdles: Array, most: int) -> Array:
    """A variance for each candidate feature, or 0.

    They are let in one by one, while a squared z-score clears its hurdle.
    """
    products, with_outcome = map(np.array, zip(*(arm.unexplained(candidates) for arm in fit.arms), strict=True))
    sizes = np.array([arm.moments.centred.diagonal()[candidates] for arm in fit.arms])
    variances = np.zeros(len(candidates))
    for _ in range(most):
        left = np.einsum("aii->ai", products)
        # What is left of a feature that others span is rounding.
        left = np.where(left > 1e-9 * (sizes + 1), left, np.inf)
        scores = (with_outcome**2 / left).sum(axis=0) / fit.noise
        margins = np.where(variances > 0, -np.inf, scores - hurdles)
        best = int(np.argmax(margins))
        if margins[best] <= 0:
            break
        variances[best] = min(scores[best] / left[np.isfinite(left[:, best]), best].sum(), 1 / _LEAST_NOISE)
        for own, own_with_outcome in zip(products, with_outcome, strict=True):
            slopes = own[best] / (own[best, best] + 1 / variances[best])
            own_with_outcome -= slopes * own_with_outcome[best]
            own -= np.outer(slopes, own[best])
    return variances
