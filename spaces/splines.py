"""Sums of slopes, steps and bends in each covariate, and of products of a few covariates (Friedman 1991).

The coefficients lie in a Euclidean ball, so the error is the length of the features' imbalance, as in Theorem 5.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real as Number
from typing import Any

import numpy as np

from ednm_dsl.spaces.balls import Ball, Image, Source, WithConstants
from ednm_dsl.spaces.data.factored import Factored
from ednm_dsl.spaces.data.spline_basis import (
    GROUPS,
    HINGES,
    STEPS,
    Factor,
    Interaction,
    SplineBasis,
    Surface,
    default_knots,
)
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.space import Space
from ednm_dsl.spaces.support.arrays import Array, Real, positive
from ednm_dsl.spaces.support.errors import ModelError, listing
from ednm_dsl.spaces.support.printing import call, show

#: One scale for all columns, or the scales of those that are named.
Scales = float | tuple[tuple[str, float], ...]
#: A column's name, alone or with a kind and a threshold.
NamedFactor = str | tuple[str, str, float]
NamedProduct = tuple[float, tuple[NamedFactor, ...]]
NamedSurface = tuple[float, str, str]

DEFAULT_SCALES = {"slopes": 1.0, "steps": 0.25, "bends": 0.25}
_EXAMPLE = '(0.5, "educ", ("age", "above", 30))'


@dataclass(frozen=True)
class Splines(Space):
    slopes: Scales = DEFAULT_SCALES["slopes"]
    steps: Scales = DEFAULT_SCALES["steps"]
    bends: Scales = DEFAULT_SCALES["bends"]
    products: tuple[NamedProduct, ...] = ()
    surfaces: tuple[NamedSurface, ...] = ()
    knots: int | None = None

    def unit_ball(self) -> Ball:
        meaning = "the covariates' slopes, steps and bends and their products, each times its scale; one row a unit"
        return WithConstants(Image(Source("Φ", r"\Phi", meaning, self._features), 2))

    def _basis(self, units: Units) -> SplineBasis:
        return SplineBasis(units, self.knots or default_knots(units))

    def _features(self, units: Units) -> Factored | Array:
        features = self._basis(units).features(self._scales(units), self._interactions(units), np.arange(len(units)))
        return features if features.shape[1] else np.zeros((len(units), 1))

    def _scales(self, units: Units) -> Array:
        scales = np.zeros((len(units.names), len(GROUPS)))
        for k, given in enumerate((self.slopes, self.steps, self.bends)):
            if isinstance(given, float):
                scales[:, k] = given
                continue
            for name, scale in given:
                scales[units.columns([name]), k] = scale
        return scales

    def _interactions(self, units: Units) -> list[tuple[float, Interaction]]:
        found: list[tuple[float, Interaction]] = []
        for scale, factors in self.products:
            found.append((scale, tuple(_numbered(factor, units) for factor in factors)))
        for scale, first, second in self.surfaces:
            found.append((scale, Surface(_column(first, units), _column(second, units))))
        return found

    def __repr__(self) -> str:
        scales = {group: getattr(self, group) for group in GROUPS}
        shown = {
            group: dict(given) if isinstance(given, tuple) else given
            for group, given in scales.items()
            if given != DEFAULT_SCALES[group]
        }
        products = tuple((scale, *factors) for scale, factors in self.products)
        return call(
            "Space.splines", **shown, products=products or None, surfaces=self.surfaces or None, knots=self.knots
        )


def _column(name: str, units: Units) -> int:
    if name not in units.names:
        levels = [units.names[k] for k in units.columns([name])]
        raise ModelError(
            f"An interaction needs one column of {name!r}, which is a factor. Name one of {listing(levels)}."
        )
    return units.names.index(name)


def _numbered(factor: NamedFactor, units: Units) -> Factor:
    if isinstance(factor, str):
        return Factor(_column(factor, units))
    name, kind, threshold = factor
    return Factor(_column(name, units), kind, threshold)


def checked_scales(given: Real | Mapping[str, Real], group: str) -> Scales:
    if not isinstance(given, Mapping):
        return positive(given, group, or_zero=True)
    return tuple((name, positive(scale, f"Each of the {group}", or_zero=True)) for name, scale in given.items()) or 0.0


def checked_product(given: Sequence[Any]) -> NamedProduct:
    if isinstance(given, str) or len(given) < 2 or not isinstance(given[0], Number):
        raise ModelError(f"A product is a scale and then its factors, such as {_EXAMPLE}, not {show(given)}.")
    return positive(float(given[0]), "A product's scale"), tuple(map(_checked_factor, given[1:]))


def checked_surface(given: Sequence[Any]) -> NamedSurface:
    match given:
        case [Number() as scale, str() as first, str() as second] if first != second:
            return positive(float(scale), "A surface's scale"), first, second
    raise ModelError(f'A surface is a scale and two columns, such as (0.5, "age", "educ"), not {show(given)}.')


def _checked_factor(given: object) -> NamedFactor:
    match given:
        case str():
            return given
        case [str() as name, str() as kind, Number() as threshold] if kind in STEPS + HINGES:
            if np.isfinite(value := float(threshold)):
                return name, kind, value
    raise ModelError(
        f"A factor is a column's name, or a name, one of {listing(STEPS + HINGES)} and a finite number, "
        f"as in {_EXAMPLE}. It cannot be {show(given)}."
    )
