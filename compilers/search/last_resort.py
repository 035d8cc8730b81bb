"""Whom to drop when the quick rules keep nobody, or keep a target that no allowed weights can serve.

Those rules treat whole controls as fractions, take one restriction and one arm at a time, and ignore custom rules.
Here all of it is one integer program for each number of units kept, and the numbers are tried from the top. In a
small study every one is tried, so the search is complete. In a large one only the highest few are, after the choices
that are easy to find, in which whole controls pair off with whole units. The bound then says what may have been missed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, product
from typing import TYPE_CHECKING

import numpy as np

from ednm_dsl.compilers.bound.arms import Arm
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.weight_sets import WeightSet, resolve
from ednm_dsl.compilers.programs.pools import Pool
from ednm_dsl.compilers.search.admissible import restrictions
from ednm_dsl.compilers.search.cardinality import CHECKED_WHOLE, Cardinality, most_with_own_controls, offered_pools
from ednm_dsl.compilers.search.dividing import cannot_divide
from ednm_dsl.compilers.symbolic.weight_shape import WeightShape
from ednm_dsl.spaces.data.partition import Partition
from ednm_dsl.spaces.support.arrays import ranks
from ednm_dsl.spaces.support.errors import InfeasibleError, ModelError
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask

if TYPE_CHECKING:
    from ednm_dsl.compilers.programs.fixed_count import Attempt, Draws

#: The numbers tried, times the variables of each one's program; and the fewest that are worth trying.
_WORK, _FEWEST_TRIED = 40_000, 3
#: The search ends when this many programs have had neither a solution nor a proof that there is none.
_MOST_UNDECIDED = 3
#: With no pairs and a known grain the program is small, and is checked up to this many units.
_CHECKED_WITHOUT_PAIRS = 5000
#: Up to this many variables, the distances choose between equally many.
_WITH_COSTS = 1200


def is_ruled_out(arms: Sequence[Arm], instances: Sequence[Instance], masses: Floats, shape: WeightShape) -> bool:
    """Whether it is proven that no allowed weights serve these masses. Short of a proof, nobody more is dropped."""
    for arm, instance in zip(arms, instances, strict=True):
        if instance.allowed.is_integer and cannot_divide(instance):
            return True
        if _is_small(instance):
            search = _Search([arm], [instance.allowed], masses, shape)
            if search.is_complete and search.keeping(search.n1).is_impossible:
                return True
    return False


def _is_small(instance: Instance) -> bool:
    flows, _ = restrictions(instance.error, instance.view)
    if flows or instance.allowed.at_least or np.ptp(instance.target[instance.sources]):
        return len(instance.view) <= CHECKED_WHOLE
    return len(instance.view) <= _CHECKED_WITHOUT_PAIRS


def most_servable(arms: Sequence[Arm], sides: Sequence[WeightSet], masses: Floats, shape: WeightShape) -> Cardinality:
    """`sides` has each arm's side constraints. `masses` and the result's `kept` have one entry a unit."""
    search = _Search(arms, sides, masses, shape)
    hoped, most = search.relaxed()
    affordable = _WORK // search.variables
    best = search.in_pairs()
    if most > affordable:
        best = max(best, search.in_groups(most), key=_count)
    if affordable >= _FEWEST_TRIED or not _count(best):
        as_hoped = search.as_found(search.keeping(int(hoped.sum()), among=hoped))
        best = max(best, as_hoped, key=_count)
        best, most = _from_the_top(search, best, most, max(affordable, _FEWEST_TRIED))
    return replace(best, most=search.highest_allowed(most) if search.is_complete else search.n1)


def _from_the_top(search: _Search, best: Cardinality, most: int, tried: int) -> tuple[Cardinality, int]:
    """The better of `best` and the first of so many counts that can be kept; and the bound that is then left."""
    # The count already found is tried again only for the sake of the distances.
    lowest = _count(best) if search.has_costs else _count(best) + 1
    undecided = 0
    for count in islice(filter(search.sets_at, range(most, lowest - 1, -1)), tried):
        attempt = search.keeping(count, with_costs=search.has_costs)
        if attempt.kept is not None:
            return search.as_found(attempt), most
        if not attempt.is_impossible:
            undecided += 1
        elif not undecided:
            most = count - 1
        if undecided == _MOST_UNDECIDED:
            break
    return best, most


def _count(found: Cardinality) -> int:
    return int(found.kept.sum())


def sets_at(arms: Sequence[Arm], shape: WeightShape, count: int) -> list[WeightSet]:
    """Each arm's weight set with so many kept; none at all if a size is then too large, or not whole."""
    if not count:
        return []
    try:
        return [resolve(shape, len(arm.pool), count, arm.view.nouns) for arm in arms]
    except (InfeasibleError, ModelError):
        return []


def _fixed_sizes(shape: WeightShape) -> list[int]:
    """The sizes that are stated as numbers."""
    return [int(size) for size in shape.subsets + shape.multisubsets if size.is_number]


def _distinct_enough(pool: Pool, shape: WeightShape) -> Indices:
    """Positions in the pool. Where only strata tell its units apart, a size of m needs no more than m of a kind."""
    sizes = _fixed_sizes(shape)
    if pool.flows or pool.bands or pool.rules or not (sizes and pool.strata):
        return np.arange(pool.size)
    kinds = Partition.crossing([codes for _, codes in pool.strata]).codes
    return np.flatnonzero(ranks(kinds) < min(sizes))


class _Search:
    """The programs for one target, at any number kept."""

    def __init__(self, arms: Sequence[Arm], sides: Sequence[WeightSet], masses: Floats, shape: WeightShape) -> None:
        self.arms, self.sides, self.masses, self.shape = arms, sides, masses, shape
        self.units = np.flatnonzero(masses)
        self.n1 = len(self.units)
        self.is_even = np.ptp(masses[self.units]) == 0
        self.supply = np.ones(self.n1) if self.is_even else masses[self.units] / masses[self.units].mean()
        pools, self.is_complete = offered_pools(arms, [own.bands for own in sides], masses)
        #: For each arm, the positions in its pool of the units that the programs have.
        self.offered: list[Indices] = []
        self.pools: list[Pool] = []
        for pool, own in zip(pools, sides, strict=True):
            pool = replace(pool, rules=[rule.linear for rule in own.rules if rule.linear])
            offered = _distinct_enough(pool, shape)
            self.offered.append(offered)
            self.pools.append(pool.cut_to(offered))
        self.variables = self.n1 + sum(pool.variables for pool in self.pools)
        self.has_costs = self.variables <= _WITH_COSTS and any(pool.flows for pool in self.pools)

    def sets_at(self, count: int) -> list[WeightSet]:
        return sets_at(self.arms, self.shape, count)

    def highest_allowed(self, most: int) -> int:
        return next((count for count in range(most, 0, -1) if self.sets_at(count)), 0)

    def relaxed(self) -> tuple[Mask, int]:
        """Flags for those kept, and a bound on their number, under only the limits that hold at every count."""
        from ednm_dsl.compilers.programs.joint import serving

        pools = []
        for arm, pool in zip(self.arms, self.pools, strict=True):
            capacity, share = self.shape.at_any_count(len(arm.pool))
            grain = self.shape.per_unit(len(arm.pool), self.n1).grain if self.is_even else 0.0
            pools.append(replace(pool, capacity=capacity * self.supply.max(), share=share, grain=grain))
        program, _ = serving(self.supply, pools, with_costs=False)
        x, most = program.solved()
        return x[: self.n1] > 0.5, most

    def in_pairs(self) -> Cardinality:
        """Under `at_least`, the most that can each have k controls of their own, if that is a large enough subset."""
        sets = self.sets_at(self.highest_allowed(self.n1))
        has_rules = any(pool.rules for pool in self.pools)
        has_free_size = bool(sets) and all(own.at_least and not own.size for own in sets)
        if not has_free_size or has_rules or not self.is_even:
            return self.nobody()
        k = math.ceil(max(own.at_least or 1 for own in sets) / self.n1)
        found = most_with_own_controls(self.arms, [own.bands for own in self.sides], self.masses, k)
        sets = self.sets_at(_count(found))
        if sets and all((own.at_least or math.inf) <= k * _count(found) for own in sets):
            return found
        return self.nobody()

    def in_groups(self, most: int) -> Cardinality:
        """Under a fixed size, by bisection among its multiples and divisors. The lower of them are the easier."""
        sizes = _fixed_sizes(self.shape)
        best = self.nobody()
        if not sizes:
            return best
        size = math.gcd(*sizes)
        counts = [count for count in range(1, most + 1) if count % size == 0 or size % count == 0]
        while counts:
            middle = len(counts) // 2
            attempt = self.keeping(counts[middle])
            if attempt.kept is None:
                counts = counts[:middle]
            else:
                best = self.as_found(attempt)
                counts = counts[middle + 1 :]
        return best

    def keeping(self, count: int, with_costs: bool = False, among: Mask | None = None) -> Attempt:
        from ednm_dsl.compilers.programs.fixed_count import Attempt, keeping

        sets = self.sets_at(count)
        if not sets:
            return Attempt(None, [], is_impossible=True)
        among = np.ones(self.n1, dtype=bool) if among is None else among
        choices = [self._limited(pool, own, count) for pool, own in zip(self.pools, sets, strict=True)]
        is_impossible = True
        for choice in product(*choices):
            pools, draws = zip(*choice, strict=True)
            attempt = keeping(count, among, self.supply, pools, draws, with_costs)
            if attempt.kept is not None:
                return attempt
            is_impossible &= attempt.is_impossible
        return Attempt(None, [], is_impossible)

    def _limited(self, pool: Pool, allowed: WeightSet, count: int) -> Iterator[tuple[Pool, Draws | None]]:
        """The pool under this weight set. There are several only if `at_least` meets a fixed size."""
        from ednm_dsl.compilers.programs.fixed_count import Draws

        if allowed.at_least and allowed.size:
            for size in allowed.subset_sizes(pool.size):
                yield from self._limited(pool, allowed.of_size(int(size)), count)
        elif allowed.at_least:
            yield pool, Draws(allowed.at_least, pool.size, copies=1)
        elif allowed.size and self.is_even:
            yield replace(pool, capacity=allowed.cap * count, grain=count / allowed.size), None
        elif allowed.size:
            yield pool, Draws(allowed.size, allowed.size, allowed.most_copies)
        else:
            yield replace(pool, share=allowed.cap), None

    def nobody(self) -> Cardinality:
        return Cardinality(np.zeros(len(self.masses), dtype=bool), self.n1, [])

    def as_found(self, attempt: Attempt) -> Cardinality:
        if attempt.kept is None:
            return self.nobody()
        weights = [
            None if own is None else np.bincount(offered, own, len(arm.pool))
            for arm, offered, own in zip(self.arms, self.offered, attempt.weights, strict=True)
        ]
        return Cardinality(np.isin(np.arange(len(self.masses)), self.units[attempt.kept]), self.n1, weights)
