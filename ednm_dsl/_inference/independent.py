"""The variance of a contrast between the arms' means, for independent units with even base weights.

With a the signed weights, V the target and mₜ an estimate of each arm's outcome function, unit i's term is
aᵢ(yᵢ − m(xᵢ)), and for the population also Vᵢ(m₁(xᵢ) − m₀(xᵢ) − τ). The variance is the sum of the squared terms.
"""

from __future__ import annotations

import numpy as np

from ednm_dsl._inference.means import Means
from ednm_dsl._inference.variance import means_nearby, residual_variances
from ednm_dsl.spaces.data.scaling import total_whitened
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask


def sample_variance(means: Means, slopes: dict[int, float]) -> tuple[float, Floats]:
    """Of the sum over the arms of slope times mean, given the covariates and the treatment. And each unit's term."""
    sample = means.sample
    variance, terms = 0.0, np.zeros(len(sample.y))
    points = None if means.fits else total_whitened(sample.units)
    for arm, slope in slopes.items():
        rows = sample.seen[arm]
        used = np.flatnonzero(sample.own_weights(arm))
        if points is None:
            noise = (sample.y - means.fits[arm])[used] ** 2
        else:
            noise = residual_variances(points[rows], sample.y[rows], np.searchsorted(rows, used))
        variance += slope**2 * float(sample.weights[used] ** 2 @ noise)
        terms[used] = slope * sample.weights[used] * np.sqrt(noise)
    return variance, terms


def population_variance(means: Means, slopes: dict[int, float]) -> tuple[float, Floats]:
    """The same where the target's units are a random sample."""
    sample = means.sample
    terms = np.zeros(len(sample.y))
    excess = 0.0
    points = None if means.fits else total_whitened(sample.units)
    for arm, slope in slopes.items():
        own = sample.own_weights(arm)
        if points is None:
            fit = means.fits[arm]
        else:
            fit, fit_variance = _by_neighbours(points, sample.y, sample.seen[arm], (own != 0) | (sample.target > 0))
            # The neighbours' own noise is in each squared term, and is no part of the estimate's.
            excess += slope**2 * float((sample.target - own) ** 2 @ fit_variance)
        used = np.flatnonzero(own)
        terms[used] += slope * own[used] * (sample.y - fit)[used]
        terms += slope * sample.target * (fit - means.values[arm])
    squares = float(terms @ terms)
    # Chance can make the excess too large. On average it is at most a quarter.
    return max(squares - excess, squares / 2), terms


def _by_neighbours(points: Floats, y: Floats, among: Indices, is_asked: Mask) -> tuple[Floats, Floats]:
    fit, fit_variance = np.zeros((2, len(y)))
    fit[is_asked], fit_variance[is_asked] = means_nearby(points, y, among, np.flatnonzero(is_asked))
    return fit, fit_variance
