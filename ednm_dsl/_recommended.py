"""The model that we would use. Its constants were chosen on the simulated designs of benchmarks/designs.py."""

from __future__ import annotations

import math

import numpy as np

from ednm_dsl._analysis.population import Population
from ednm_dsl._analysis.tune import samples_of
from ednm_dsl._analysis.tune_parts import BALANCING, rounded, tuned_parts, useful_pool
from ednm_dsl.spaces.parts.kernels import Kernel
from ednm_dsl.spaces.space import Space
from ednm_dsl.spaces.support.arrays import Array

#: A kernel's time grows with the cube of the units that get weight: an arm's, or about this many for each of the
#: target's. Beyond this many, or this many pairs, finite features take its place:
_EACH, _MOST_WEIGHTED, _MOST_PAIRS = 3, 7000, 1e8
#: those of degree two, if they are at most this many and have at most this many entries.
_MOST_FEATURES, _MOST_ENTRIES = 600, 8e7
#: The penalty without an outcome.
_LAM = 0.01
#: With one, the kernel that explains it best. The linear one spares a plain outcome the variance of finer balance.
_KERNELS = (Kernel.matern(1.5), Kernel.laplacian(), Kernel.linear())
#: Fewer outcomes than this in an arm cannot say which covariates matter.
_FEWEST_TO_TUNE = 30


def recommendation(population: Population, y: Array | None, seed: int) -> tuple[Space, float, bool]:
    """The space, lam, and whether the outcome had a say."""
    units = population.units
    pools, d = [int(units.pool(treated).sum()) for treated in units.weighted], len(units.names)
    n1 = int((population.masses > 0).sum())
    if min(max(pools), _EACH * n1) > _MOST_WEIGHTED or n1 * sum(pools) > _MOST_PAIRS:
        features = math.comb(d + 2, 2)
        degree = 2 if features <= _MOST_FEATURES and features * len(units) <= _MOST_ENTRIES else 1
        return Space.kernel(Kernel.polynomial(degree), scale="zscore"), _LAM, False
    if y is None or not all(_is_telling(y[units.pool(treated)]) for treated in units.weighted):
        return Space.kernel(Kernel.gaussian(), scale="zscore"), _LAM, False
    samples = samples_of(units, y, seed)
    fits = {kernel: tuned_parts(Space.kernel(kernel), units, samples, relevance=True) for kernel in _KERNELS}
    best = min(fits, key=lambda kernel: fits[kernel][2])
    (space, lam, _), squared_bandwidth = fits[best], 2 * d if best._sigmas() else 1
    # A noisy outcome asks for a large penalty. Beyond this one no covariate's means would be brought close.
    return space, min(lam, rounded(useful_pool(units) / (BALANCING * squared_bandwidth))), True


def _is_telling(y: Array) -> bool:
    return len(known := y[np.isfinite(y)]) >= _FEWEST_TO_TUNE and bool(np.ptp(known))
