"""Theorem 6: a reproducing kernel Hilbert space gives kernel matching."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ednm_dsl.spaces.balls import Ball, Image, Root, Source
from ednm_dsl.spaces.data.gram import Gram
from ednm_dsl.spaces.data.scaling import standardized, whitened, z_scored
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.parts.kernels import Kernel
from ednm_dsl.spaces.space import Space
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import ModelError
from ednm_dsl.spaces.support.printing import show


@dataclass(frozen=True)
class Rkhs(Space):
    """At the units, the functions of norm at most 1 are K^½β with ‖β‖₂ ≤ 1."""

    reproducing: Kernel
    scale: str | None
    #: A multiplier for some covariates, after scaling.
    relevance: tuple[tuple[str, float], ...] | None = None

    def __post_init__(self) -> None:
        if self.scale not in ("whiten", "standardize", "zscore", None):
            raise ModelError(f'scale must be "whiten", "standardize", "zscore" or None, not {self.scale!r}.')
        if self.relevance and self.scale == "whiten":
            raise ModelError(
                'Whitening mixes the covariates, so relevance needs scale="zscore", "standardize" or None.'
            )

    def unit_ball(self) -> Ball:
        covariates = {"whiten": "whitened", "standardize": "standardised", "zscore": "z-scored", None: "unscaled"}[
            self.scale
        ]
        meaning = (
            f"the Gram matrix of {self.reproducing!r} on the {covariates} covariates"
            + ", each times its relevance" * bool(self.relevance)
        )
        return Image(Root(Source("K", "K", meaning, self._gram)), 2)

    def _points(self, units: Units) -> Array:
        if self.scale is None:
            return units.X
        scalings: dict[str, Callable[[Units], Array]] = {
            "whiten": whitened,
            "standardize": standardized,
            "zscore": z_scored,
        }
        return scalings[self.scale](units)

    def _gram(self, units: Units) -> Gram:
        points = self._points(units)
        default = default_sigma(points, units.reference)
        if self.relevance:
            factors = np.ones(len(units.names))
            for name, factor in self.relevance:
                factors[units.columns([name])] = factor
            points = points * factors
        gram = Gram(self.reproducing._with_sigma(lambda sigma: sigma or default), points)
        gram.validate()
        return gram

    def __repr__(self) -> str:
        scale = "" if self.scale == "whiten" else f", scale={self.scale!r}"
        scale += f", relevance={show(dict(self.relevance))}" if self.relevance else ""
        return f"Space.kernel({self.reproducing!r}{scale})"


def default_sigma(points: Array, reference: Array) -> float:
    """σ² is twice the reference units' total variance, or that of all units if those are all alike."""
    for sample in (points[reference], points):
        if len(sample) > 1 and (variance := (sample - sample[0]).var(axis=0, ddof=1).sum()) > 0:
            return math.sqrt(2 * variance)
    return 1.0
