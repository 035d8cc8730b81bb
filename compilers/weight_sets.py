"""The allowed weights: first in the symbols n0 and n1, then in numbers."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy

from ednm_dsl.compilers import expressions as ex
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import InfeasibleError, ModelError

#: How far a product such as (1/n1)·n1 may fall short of the whole number it stands for.
ROUNDING = 1e-9


@dataclass(frozen=True)
class WeightShape:
    """Probability weights, and every further condition that the user stated."""

    bounds: tuple[Any, ...] = ()
    subsets: tuple[Any, ...] = ()
    multisubsets: tuple[Any, ...] = ()
    at_least: tuple[Any, ...] = ()
    #: Descriptions of the side constraints, which need a study to become numbers.
    sides: tuple[str, ...] = ()

    def __and__(self, other: WeightShape) -> WeightShape:
        return WeightShape(*(x + y for x, y in zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def whole_supplies(self) -> bool:
        sizes = self.subsets + self.multisubsets
        return bool(sizes) and not (self.at_least or self.sides) and all((m / ex.n1).is_integer for m in sizes)

    def conditions(self) -> Iterator[tuple[str, str]]:
        """Each condition as text and as TeX."""
        yield "W ≥ 0, Σⱼ Wⱼ = 1", r"W \ge 0,\; \textstyle\sum_j W_j = 1"
        templates = (
            (self.bounds, "Wⱼ ≤ {}", r"W_j \le {}"),
            ([1 / m for m in self.subsets], "Wⱼ ∈ {{0, {}}}", r"W_j \in \{{0, {}\}}"),
            ([1 / m for m in self.multisubsets], "Wⱼ ∈ ({})·ℕ", r"W_j \in {}\,\mathbb{{N}}"),
            (
                self.at_least,
                "Wⱼ = zⱼ·t, zⱼ ∈ {{0, 1}}, Σⱼ zⱼ ≥ {}",
                r"W_j = z_j t,\; z_j \in \{{0, 1\}},\; \textstyle\sum_j z_j \ge {}",
            ),
        )
        for sizes, text, tex in templates:
            for size in sizes:
                yield text.format(ex.as_text(size)), tex.format(ex.as_tex(size, {}))
        for side in self.sides:
            yield f"W ∈ {side}", r"W \in \mathcal{W}_{\mathrm{side}}"

    def cap_at(self, n0: int, n1: int) -> float:
        """The largest weight allowed, whether or not the sizes are whole or can be met."""
        caps = [*self.bounds, *(1 / m for m in self.subsets + self.at_least)]
        return min([1.0, *(_value(cap, n0, n1) for cap in caps)])

    def resolve(self, n0: int, n1: int) -> WeightSet:
        """The set for these group sizes, in its simplest form; refused if it is empty."""
        subsets, multisubsets, least = (
            [whole_size(m, n0, n1) for m in sizes] for sizes in (self.subsets, self.multisubsets, self.at_least)
        )
        if (needed := max(subsets + least, default=0)) > n0:
            raise InfeasibleError(
                f"The subset needs {needed} different controls, and there are {n0} (for {n1} treated). "
                f"Use a size of at most {n0}, or Weights.multisubset to reuse controls."
            )
        cap = self.cap_at(n0, n1)
        size = math.gcd(*subsets, *multisubsets) or None
        if size:
            cap = math.floor(cap * size + ROUNDING) / size
        if cap * n0 < 1 - ROUNDING:
            raise InfeasibleError(
                f"{n0} controls with weights of at most {cap:.6g} sum to {cap * n0:.6g}, short of 1. "
                f"The bound must be at least 1/n0 = {1 / n0:.6g}"
                + (f", after rounding down to a multiple of 1/{size} as the sizes demand." if size else ".")
            )
        at_least = math.ceil(1 / cap - ROUNDING) if least else None
        if size and at_least and round(cap * size) == 1:
            at_least = None
        return WeightSet(1 / at_least if at_least else max(cap, 1 / n0), size, at_least)


def _value(size: Any, n0: int, n1: int) -> float:
    value = size.xreplace({ex.n0: sympy.Integer(n0), ex.n1: sympy.Integer(n1)})
    if not sympy.sympify(value).is_finite or not sympy.sympify(value).is_real:
        raise ModelError(f"{size} is {value} for n0 = {n0} and n1 = {n1}. It must be a finite number.")
    return float(value)


def whole_size(size: Any, n0: int, n1: int) -> int:
    value = _value(size, n0, n1)
    if abs(value - round(value)) > ROUNDING or not 0.5 < value <= 1e7:
        given = f"{value:g}" if size.is_number else f"{size} = {value:g} (n0 = {n0}, n1 = {n1})"
        raise ModelError(
            f"A number of controls must be whole and from 1 to 10,000,000, not {given}. "
            "Round it, with sympy.floor or sympy.ceiling if it is an expression."
        )
    return round(value)


@dataclass(frozen=True, eq=False)
class Band:
    """|matrixᵀ W| ≤ width, column by column."""

    matrix: Array
    width: float


@dataclass(frozen=True, eq=False)
class WeightSet:
    cap: float = 1.0
    #: Weights are multiples of 1/size.
    size: int | None = None
    #: Weights are equal on a subset with at least this many members.
    at_least: int | None = None
    bands: tuple[Band, ...] = ()
    #: Functions from a CVXPY expression for the weights to constraints.
    rules: tuple[Callable[[Any], list[Any]], ...] = ()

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
