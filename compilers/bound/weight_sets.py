"""The allowed weights, in numbers."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ednm_dsl.compilers.bound.plans import Plan
from ednm_dsl.compilers.bound.view import Nouns
from ednm_dsl.compilers.symbolic.weight_shape import ROUNDING, WeightShape, whole_size
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import InfeasibleError


@dataclass(frozen=True, eq=False)
class Band:
    """|matrixᵀ W| ≤ width, column by column."""

    matrix: Array
    width: float
    #: The same columns for the rows of the view that are not in the pool.
    others: Array


@dataclass(frozen=True, eq=False)
class Sides:
    """low ≤ matrixᵀx ≤ high, column by column."""

    matrix: Any
    low: Array
    high: Array

    def excess(self, x: Array) -> float:
        sums = x @ self.matrix
        return float(np.maximum(sums - self.high, self.low - sums).max(initial=0))


@dataclass(frozen=True, eq=False)
class Rule:
    """A user's rule: a function from a CVXPY expression for the pool's weights to constraints."""

    constraints: Callable[[Any], list[Any]]
    #: The same as plain inequalities, if it has that form.
    linear: Sides | None
    is_integer: bool
    cones: set[str]

    def __call__(self, weights: Any) -> list[Any]:
        return self.constraints(weights)


@dataclass(frozen=True, eq=False)
class Held:
    """The units that have fewer controls than the others, whose pairs were settled before the program."""

    #: On the pool. The rest of the set speaks only of the controls that have 0 here.
    weights: Array
    #: The flow's symbol, and those pairs.
    symbol: Any
    plan: Plan


@dataclass(frozen=True, eq=False)
class WeightSet:
    cap: float = 1.0
    #: Weights are multiples of 1/size.
    size: int | None = None
    #: Weights are equal on a subset with at least this many members.
    at_least: int | None = None
    bands: tuple[Band, ...] = ()
    rules: tuple[Rule, ...] = ()
    held: Held | None = None
    #: Allowed weights that are already known, where finding any is hard.
    known: Array | None = None
    #: Whether weights may go down to −cap. The cap may then be above 1, or infinite.
    is_signed: bool = False

    @property
    def is_capped(self) -> bool:
        return self.cap < (math.inf if self.is_signed else 1)

    @property
    def linear_sides(self) -> list[Sides]:
        bands = []
        for band in self.bands:
            ones = np.ones(band.matrix.shape[1])
            bands.append(Sides(band.matrix, -band.width * ones, band.width * ones))
        return bands + [rule.linear for rule in self.rules if rule.linear]

    @property
    def other_rules(self) -> list[Rule]:
        return [rule for rule in self.rules if not rule.linear]

    @property
    def is_integer(self) -> bool:
        return bool(self.size or self.at_least)

    @property
    def has_sides(self) -> bool:
        return bool(self.bands or self.rules)

    @property
    def most_copies(self) -> int:
        """How often a (multi)subset may use one control."""
        return math.floor(self.cap * (self.size or 1) + ROUNDING)

    def relaxed(self) -> WeightSet:
        return replace(self, size=None, at_least=None)

    def subset_sizes(self, n0: int) -> Array:
        """The sizes that an "at least" set allows."""
        sizes = np.arange(self.at_least or 1, n0 + 1)
        return sizes[self.size % sizes == 0] if self.size else sizes

    def of_size(self, size: int) -> WeightSet:
        """The part of an "at least" set with exactly this many members."""
        return replace(self, cap=1 / size, size=size, at_least=None)


def resolve(shape: WeightShape, n0: int, n1: int, nouns: Nouns) -> WeightSet:
    """The set for these group sizes, in its simplest form; refused if it is empty."""
    subsets, multisubsets, least = (
        [whole_size(m, n0, n1) for m in sizes] for sizes in (shape.subsets, shape.multisubsets, shape.at_least)
    )
    if (needed := max(subsets + least, default=0)) > n0:
        raise InfeasibleError(
            f"The subset needs {needed} different {nouns.pool}, and there are {n0} (for {n1} {nouns.target}). "
            f"Use a size of at most {n0}, or Weights.multisubset to reuse {nouns.pool}."
        )
    cap = shape.cap_at(n0, n1)
    size = math.gcd(*subsets, *multisubsets) or None
    if cap * n0 < 1 - ROUNDING:
        raise InfeasibleError(
            f"{n0} {nouns.pool} with weights of at most {cap:.6g} sum to {cap * n0:.6g}, short of 1. "
            f"The bound must be at least 1/n0 = {1 / n0:.6g}"
            + (f", after rounding down to a multiple of 1/{size} as the sizes demand." if size else ".")
        )
    at_least = math.ceil(1 / cap - ROUNDING) if least else None
    if size and at_least and round(cap * size) == 1:
        at_least = None
    return WeightSet(1 / at_least if at_least else max(cap, 1 / n0), size, at_least, is_signed=shape.is_signed)
