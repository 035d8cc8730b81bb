"""Which variance an estimate gets, and how well that variance is itself known."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ednm_dsl._inference.clustered import clustered_variances
from ednm_dsl._inference.independent import population_variance, sample_variance
from ednm_dsl._inference.means import Means
from ednm_dsl._inference.sample import ARMS, Sample
from ednm_dsl.spaces.support.errors import DataError, warn
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: Fewer clusters than the first are refused, and than the second warned of.
_FEWEST_CLUSTERS, _FEW_CLUSTERS = 5, 20


@dataclass(frozen=True, eq=False)
class Variance:
    """For the sample's effect, and what the population adds to that if it was asked for."""

    of_sample: float
    added: float
    #: Each unit's or cluster's part in the error. Two estimates are correlated as their parts are.
    parts: Floats

    @property
    def se(self) -> float:
        return math.sqrt(self.of_sample + self.added)


def variance_of(means: Means, slopes: dict[int, float], population: bool) -> Variance:
    """Of the sum over the arms of slope times mean."""
    if means.sample.clusters is None and means.sample.base is None:
        of_sample = sample_variance(means, slopes)
        of_population = population_variance(means, slopes) if population else of_sample
    else:
        of_sample, of_population = clustered_variances(means, slopes)
    # Only chance can make the population's variance the smaller.
    if not population:
        return Variance(of_sample[0], 0.0, of_sample[1])
    return Variance(of_sample[0], max(of_population[0] - of_sample[0], 0.0), of_population[1])


def degrees_of_freedom(sample: Sample, clusters: Indices | None, variance: Variance) -> float:
    """Satterthwaite's, if each cluster's part in the variance is in proportion to its squared weights.

    Independent units with even base weights get the normal distribution.
    """
    if clusters is None and sample.base is None:
        return math.inf
    codes = np.arange(len(sample.y)) if clusters is None else clusters
    parts = np.bincount(codes, sample.weights**2)
    if variance.added > 0:
        of_target = np.bincount(codes, sample.target) ** 2
        parts = variance.of_sample * parts / parts.sum() + variance.added * of_target / of_target.sum()
    return effective_clusters(parts)


def effective_clusters(parts: Floats) -> float:
    """The degrees of freedom, from each cluster's part in the variance."""
    return max(float(parts.sum() ** 2 / (parts @ parts)) - 1, 1.0)


def counted_clusters(sample: Sample, clusters: Indices, population: bool) -> int:
    """How many clusters count. Too few are refused."""
    count = len(np.unique(clusters[sample.weights != 0]))
    treated, controls = (len(np.unique(clusters[sample.own_weights(arm) != 0])) for arm in ARMS)
    if count < _FEWEST_CLUSTERS or min(treated, controls) < 2:
        raise DataError(
            f"The weights fall in {count} clusters, {treated} with treated units and {controls} with controls. A "
            f"clustered standard error needs {_FEWEST_CLUSTERS}, and two in each arm. "
            "Use finer clusters, or match .within them."
        )
    if count < _FEW_CLUSTERS:
        warn(f"The weights fall in only {count} clusters, so the standard error is itself uncertain.")
    if not population:
        return count
    if len(np.unique(clusters[sample.target > 0])) < 2:
        raise DataError(
            "The target lies in one cluster, so nothing says how the effect varies between clusters. "
            "Leave out population=True, for the effect on that target itself."
        )
    return len(np.unique(clusters[(sample.weights != 0) | (sample.target > 0)]))
