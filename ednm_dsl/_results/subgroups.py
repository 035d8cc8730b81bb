"""Balance beyond the means: the subgroups whose shares differ most between a weighted arm and the target."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from ednm_dsl._input.population import Population
from ednm_dsl.spaces.data.thresholds import PAIR_KNOTS, Cuts, Side, quoted
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.kinds import Floats, Mask

#: Pairs are formed from as many columns as keep pairs times rows below this. A pair costs at least so many rows.
_MOST_WORK, _LEAST_ROWS = 3e8, 40_000
#: For the largest difference by chance, a threshold counts as this much of a continuous column, and a pair of such
#: columns as this many. Both come from simulated random assignments.
_ONE_THRESHOLD, _PAIR = 0.15, 12.0
#: A difference is well beyond chance if chance exceeds it this rarely. It matters from this size.
_RARELY, _NOTABLE = 0.001, 0.02


class Subgrouping:
    """The subgroups of these units. A unit whose value was filled in is on neither side of a threshold."""

    def __init__(self, units: Units) -> None:
        self.units = units
        self.known = [units.known_in(name) if units.gap_marks else np.True_ for name in units.names]

    def exact(self, column: int) -> Cuts:
        return Cuts.of(np.ascontiguousarray(self.units.X[:, column]), self.units.in_study, None)

    @cached_property
    def coarse(self) -> list[Cuts]:
        return [Cuts.of(np.ascontiguousarray(x), self.units.in_study, PAIR_KNOTS) for x in self.units.X.T]

    def pairs(self, priority: Floats) -> list[tuple[int, int]]:
        """All pairs of columns, or if those are too many, the pairs of those with the highest priority."""
        most = max(int(math.sqrt(2 * _MOST_WORK / max(len(self.units), _LEAST_ROWS))), 2)
        leading = [k for k in np.argsort(-priority, kind="stable").tolist() if len(self.coarse[k].thresholds)]
        return list(combinations(sorted(leading[:most]), 2))

    def corner_sums(self, first: int, second: int, mass: Floats) -> Floats:
        known = self.known[first] & self.known[second]
        if known.ndim > 0:  # Without gaps it is a single True.
            mass = mass * known
        return self.coarse[first].corner_sums(self.coarse[second], mass)

    def corner(self, first: int, second: int, sums: Floats) -> tuple[Side, Side]:
        """The one where these sums are largest."""
        side, other_side, cut, other_cut = np.unravel_index(np.argmax(sums), sums.shape)
        return (
            Side(first, self.coarse[first].thresholds[cut], bool(side)),
            Side(second, self.coarse[second].thresholds[other_cut], bool(other_side)),
        )

    def members(self, sides: tuple[Side, ...]) -> Mask:
        X = self.units.X
        inside = [((X[:, each.column] > each.threshold) == each.is_above) & self.known[each.column] for each in sides]
        return np.asarray(np.all(inside, axis=0))

    def rule(self, sides: tuple[Side, ...]) -> str:
        """In words that `study.X.query` also reads."""
        units = self.units
        conditions = [side.in_words(units.names[side.column], units.X[:, side.column]) for side in sides]
        gappy = [side.column for side in sides if not self.known[side.column].all()]
        conditions += [f"{quoted(units.gap_marks[units.sources[column]])} == 0" for column in gappy]
        return " and ".join(dict.fromkeys(conditions))

    def effective_number(self, pairs: list[tuple[int, int]]) -> float:
        """How many continuous columns would give chance as many tries as all columns and these pairs do."""
        columns = [min(_ONE_THRESHOLD * len(cuts.thresholds), 1.0) for cuts in self.coarse]
        return max(sum(columns) + _PAIR * sum(columns[j] * columns[k] for j, k in pairs), _ONE_THRESHOLD * 3)


@dataclass(frozen=True)
class Imbalance:
    """A subgroup's share of a weighted arm, and of the target."""

    subgroup: str
    arm: Hashable
    share: float
    target_share: float
    #: The largest difference among all the subgroups that chance would typically give, and would rarely exceed.
    chance: float
    limit: float

    @property
    def difference(self) -> float:
        return self.share - self.target_share

    @property
    def is_beyond_chance(self) -> bool:
        return abs(self.difference) > max(self.limit, _NOTABLE)


def worst_subgroups(
    groups: Subgrouping, population: Population, weights: Floats, top: int, depth: int
) -> list[Imbalance]:
    """The worst first. Each column, and each pair of columns, appears at most once an arm."""
    found = []
    for arm in population.units.weighted:
        own = weights * population.units.arm(arm)
        excess = own - population.target
        scored = dict(_by_column(groups, population.target, excess))
        singles = np.zeros(len(groups.known))
        singles[[side.column for (side,) in scored]] = list(scored.values())
        pairs = groups.pairs(singles) if depth == 2 else []
        for first, second in pairs:
            sums = abs(groups.corner_sums(first, second, excess))
            if sums.max() > max(singles[first], singles[second]) + 1e-12:
                scored[groups.corner(first, second, sums)] = float(sums.max())
        tries = groups.effective_number(pairs)
        chance = _by_chance(excess, tries, math.log(2))
        limit = _by_chance(excess, tries, _RARELY)
        for sides in sorted(scored, key=lambda sides: -round(scored[sides], 12))[:top]:
            inside = groups.members(sides)
            share, target_share = float(own @ inside), float(population.target @ inside)
            name = population.units.key(arm)
            found.append(Imbalance(groups.rule(sides), name, share, target_share, chance, limit))
    return sorted(found, key=lambda each: -round(abs(each.difference), 12))[:top]


def _by_column(groups: Subgrouping, target: Floats, excess: Floats) -> Iterator[tuple[tuple[Side, ...], float]]:
    for column, known in enumerate(groups.known):
        cuts = groups.exact(column)
        if not len(cuts.thresholds):
            continue
        sums = abs(cuts.sums(excess * known))
        # The two sides differ equally, unless values are missing. The smaller one is the easier to picture.
        is_above, cut = np.unravel_index(np.argmax(sums - 1e-13 * cuts.sums(target)), sums.shape)
        yield (Side(column, cuts.thresholds[cut], bool(is_above)),), float(sums[is_above, cut])


def _by_chance(excess: Floats, columns: float, exceedances: float) -> float:
    """The difference that this many columns exceed so often on average, if units get their weights at random.

    One column exceeds d with a probability of about 2·exp(−2d²/‖excess‖²), as in Kolmogorov and Smirnov's test.
    """
    return min(float(np.linalg.norm(excess)) * math.sqrt(math.log(2 * columns / exceedances) / 2), 1.0)


def as_table(found: list[Imbalance]) -> pd.DataFrame:
    names = ["subgroup", "arm", "share", "target_share", "difference", "chance"]
    return pd.DataFrame([[getattr(each, name) for name in names] for each in found], columns=names)
