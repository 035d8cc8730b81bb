"""Theorem 6: a reproducing kernel Hilbert space gives kernel matching."""

import math
from dataclasses import dataclass

from ednm_dsl.spaces.balls import Ball, Image, Root, Source
from ednm_dsl.spaces.data.gram import Gram
from ednm_dsl.spaces.data.scaling import standardized, whitened
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.parts.kernels import Kernel
from ednm_dsl.spaces.space import Space
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import ModelError


@dataclass(frozen=True)
class Rkhs(Space):
    """At the units, the functions of norm at most 1 are K^½β with ‖β‖₂ ≤ 1."""

    reproducing: Kernel
    scale: str | None

    def __post_init__(self) -> None:
        if self.scale not in ("whiten", "standardize", None):
            raise ModelError(f'scale must be "whiten", "standardize" or None, not {self.scale!r}.')

    def unit_ball(self) -> Ball:
        covariates = {"whiten": "whitened", "standardize": "standardised", None: "unscaled"}[self.scale]
        meaning = f"the Gram matrix of {self.reproducing!r} on the {covariates} covariates"
        return Image(Root(Source("K", "K", meaning, self._gram)), 2)

    def _points(self, units: Units) -> Array:
        if self.scale is None:
            return units.X
        return whitened(units) if self.scale == "whiten" else standardized(units)

    def _gram(self, units: Units) -> Gram:
        points = self._points(units)
        default = default_sigma(points, units.treated)
        gram = Gram(self.reproducing._with_sigma(lambda sigma: sigma or default), points)
        gram.validate()
        return gram

    def __repr__(self) -> str:
        scale = "" if self.scale == "whiten" else f", scale={self.scale!r}"
        return f"Space.kernel({self.reproducing!r}{scale})"


def default_sigma(points: Array, treated: Array) -> float:
    """σ² is twice the controls' total variance, or the whole sample's if the controls are all alike."""
    for sample in (points[~treated], points):
        if len(sample) > 1 and (variance := (sample - sample[0]).var(axis=0, ddof=1).sum()) > 0:
            return math.sqrt(2 * variance)
    return 1.0
