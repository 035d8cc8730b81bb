"""The allowed weights, in the symbols n0 and n1."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import sympy

from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.support.errors import ModelError

#: How far a product such as (1/n1)·n1 may fall short of the whole number it stands for.
ROUNDING = 1e-9


@dataclass(frozen=True)
class UnitLimits:
    """What one control can take."""

    #: How many units of the target it can serve.
    capacity: float
    #: Its largest share of all the weight.
    share: float
    #: If not 0, it serves whole multiples of this many units.
    grain: float


@dataclass(frozen=True)
class WeightShape:
    """Weights that sum to 1, and every further condition that the user stated."""

    bounds: tuple[Any, ...] = ()
    subsets: tuple[Any, ...] = ()
    multisubsets: tuple[Any, ...] = ()
    at_least: tuple[Any, ...] = ()
    #: Descriptions of the side constraints, which need a study to become numbers.
    sides: tuple[str, ...] = ()
    #: Whether weights may be negative. The bounds then limit their sizes.
    is_signed: bool = False

    def __and__(self, other: WeightShape) -> WeightShape:
        return WeightShape(
            self.bounds + other.bounds,
            self.subsets + other.subsets,
            self.multisubsets + other.multisubsets,
            self.at_least + other.at_least,
            self.sides + other.sides,
            self.is_signed and other.is_signed,
        )

    @property
    def is_integer(self) -> bool:
        return bool(self.subsets or self.multisubsets or self.at_least)

    @property
    def whole_supplies(self) -> bool:
        sizes = self.subsets + self.multisubsets
        return bool(sizes) and not (self.at_least or self.sides) and all((m / ex.n1).is_integer for m in sizes)

    def conditions(self) -> Iterator[tuple[str, str]]:
        """Each condition as text and as TeX."""
        if self.is_signed:
            yield "Σⱼ Wⱼ = 1", r"\textstyle\sum_j W_j = 1"
        else:
            yield "W ≥ 0, Σⱼ Wⱼ = 1", r"W \ge 0,\; \textstyle\sum_j W_j = 1"
        bounded = ("|Wⱼ| ≤ {}", r"|W_j| \le {}") if self.is_signed else ("Wⱼ ≤ {}", r"W_j \le {}")
        templates = (
            (self.bounds, *bounded),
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

    @property
    def _caps(self) -> list[Any]:
        """Every limit on one weight, stated or implied by a size."""
        return [*self.bounds, *(1 / m for m in self.subsets + self.at_least)]

    def cap_at(self, n0: int, n1: int) -> float:
        """The largest weight allowed, whether or not the sizes are whole or can be met."""
        cap = min([math.inf if self.is_signed else 1.0, *(_value(cap, n0, n1) for cap in self._caps)])
        sizes = [_value(m, n0, n1) for m in self.subsets + self.multisubsets]
        if sizes and all(abs(size - round(size)) <= ROUNDING and size > 0.5 for size in sizes):
            size = math.gcd(*map(round, sizes))
            return math.floor(cap * size + ROUNDING) / size
        if self.at_least and cap > 0:
            return 1 / math.ceil(1 / cap - ROUNDING)
        return cap

    def per_unit(self, n0: int, n1: int) -> UnitLimits:
        """The limits in the terms that stay the same as n1 falls."""
        capacity = min([math.inf, *(_value(cap, n0, n1) * n1 for cap in self._caps if cap.has(ex.n1))])
        share = min([1.0, *(_value(cap, n0, n1) for cap in self._caps if not cap.has(ex.n1))])
        ratios = [m / ex.n1 for m in self.subsets + self.multisubsets]
        is_one_ratio = len(ratios) == 1 and ratios[0].is_number
        return UnitLimits(capacity, share, 1 / float(ratios[0]) if is_one_ratio else 0.0)

    def at_any_count(self, n0: int) -> tuple[float, float]:
        """A control's capacity and largest share, from only the limits that are the same at every n1."""
        capacity = min([math.inf, *(_value(cap, n0, 1) for cap in self._caps if not (cap * ex.n1).has(ex.n1))])
        share = min([1.0, *(_value(cap, n0, 1) for cap in self._caps if not cap.has(ex.n1))])
        return capacity, share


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
