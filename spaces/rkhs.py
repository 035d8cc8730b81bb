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
from ednm_dsl.spaces.support.errors import ModelError
from ednm_dsl.spaces.support.kinds import Floats, Mask
from ednm_dsl.spaces.support.printing import show

_SCALED = {"whiten": "whitened", "standardize": "standardised", "zscore": "z-scored", None: "unscaled"}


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
        meaning = f"the Gram matrix of {self.reproducing!r} on the {_SCALED[self.scale]} covariates"
        if self.relevance:
            meaning += ", each times its relevance"
        return Image(Root(Source("K", "K", meaning, self._gram)), 2)

    def _points(self, units: Units) -> Floats:
        if self.scale is None:
            return units.X
        scalings: dict[str, Callable[[Units], Floats]] = {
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
        arguments = [repr(self.reproducing)]
        if self.scale != "whiten":
            arguments.append(f"scale={self.scale!r}")
        if self.relevance:
            arguments.append(f"relevance={show(dict(self.relevance))}")
        return f"Space.kernel({', '.join(arguments)})"


def default_sigma(points: Floats, reference: Mask) -> float:
    """σ² is twice the reference units' total variance, or that of all units if those are all alike."""
    for sample in (points[reference], points):
        if len(sample) < 2:
            continue
        variance = (sample - sample[0]).var(axis=0, ddof=1).sum()
        if variance > 0:
            return math.sqrt(2 * variance)
    return 1.0
