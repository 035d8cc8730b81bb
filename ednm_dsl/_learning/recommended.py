"""The spaces that we would use, with an outcome and without one."""

from __future__ import annotations

import math

import numpy as np

from ednm_dsl._input.population import Population
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.parts.kernels import Kernel
from ednm_dsl.spaces.space import Space
from ednm_dsl.spaces.support.arrays import Array

#: A kernel's time grows with the cube of the units that get weight: an arm's, or about this many for each of the
#: target's. Beyond this many, or this many pairs, finite features take its place:
_EACH, _MOST_WEIGHTED, _MOST_PAIRS = 3, 7000, 1e8
#: those of degree two, if they are at most this many and have at most this many entries.
_MOST_FEATURES, _MOST_ENTRIES = 600, 8e7
#: The penalty without an outcome.
BLIND_LAM = 0.01
#: Fewer outcomes than this in an arm cannot say which covariates matter.
_FEWEST_TO_TUNE = 30


def blind_space(population: Population) -> Space:
    """The space where no outcome has a say."""
    units = population.units
    pools, d = [int(units.pool(arm).sum()) for arm in units.weighted], len(units.names)
    n1 = int((population.masses > 0).sum())
    if min(max(pools), _EACH * n1) <= _MOST_WEIGHTED and n1 * sum(pools) <= _MOST_PAIRS:
        return Space.kernel(Kernel.gaussian(), scale="zscore")
    features = math.comb(d + 2, 2)
    degree = 2 if features <= _MOST_FEATURES and features * len(units) <= _MOST_ENTRIES else 1
    return Space.kernel(Kernel.polynomial(degree), scale="zscore")


def can_tune(units: Units, y: Array) -> bool:
    """Whether each weighted arm has enough outcomes, and they differ."""
    known = [y[units.pool(arm) & np.isfinite(y)] for arm in units.weighted]
    return all(len(own) >= _FEWEST_TO_TUNE and np.ptp(own) > 0 for own in known)
