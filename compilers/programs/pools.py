"""An arm's pool and what restricts it, as the programs that choose whom to drop read them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ednm_dsl.compilers.bound.weight_sets import Band, Sides
from ednm_dsl.spaces.support.kinds import Floats, Indices


@dataclass(frozen=True, eq=False)
class Pairs:
    """The admissible pairs of one flow."""

    #: Each pair's position in the target, and in the pool.
    tail: Indices
    head: Indices
    distance: Floats
    #: The largest share of its unit of the target that it can carry.
    share: Floats


@dataclass(frozen=True, eq=False)
class Means:
    """Columns at the target and at the pool, whose means may differ by `width`."""

    at_target: Floats
    at_pool: Floats
    width: float


@dataclass(frozen=True, eq=False)
class Pool:
    size: int
    #: What one unit can take: in the supplies' terms, and as a share of all that is kept.
    capacity: float = np.inf
    share: float = 1.0
    #: If not 0, it takes whole multiples of this.
    grain: float = 0.0
    flows: Sequence[Pairs] = ()
    #: The codes of the target and of the pool.
    strata: Sequence[tuple[Indices, Indices]] = ()
    bands: Sequence[Means] = ()
    #: The user's own linear constraints on its weights.
    rules: Sequence[Sides] = ()

    @staticmethod
    def under(
        sources: Indices,
        units: Indices,
        *,
        flows: Sequence[Pairs] = (),
        divisions: Sequence[Indices] = (),
        bands: Sequence[Band] = (),
        capacity: float = np.inf,
    ) -> Pool:
        """The pool of `units` under an arm's restrictions. They and `sources`, the target, are rows of its view."""
        strata = [(codes[sources], codes[units]) for codes in divisions]
        means = [Means(band.others[sources], band.matrix, band.width) for band in bands]
        return Pool(len(units), capacity, flows=flows, strata=strata, bands=means)

    @property
    def variables(self) -> int:
        """A program has one for each unit's load, and one for each pair's mass."""
        return self.size + sum(len(pairs.tail) for pairs in self.flows)

    def cut_to(self, positions: Indices) -> Pool:
        """With only these of its units. None may be left out unless strata are all that restricts it."""
        strata = [(at_target, at_pool[positions]) for at_target, at_pool in self.strata]
        return replace(self, size=len(positions), strata=strata)
