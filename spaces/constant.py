"""Constant functions: every allowed weighting has an error of 0, so the penalty or the tie rule decides alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ednm_dsl.spaces.balls import Ball, Image, Source, WithConstants
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.space import Space
from ednm_dsl.spaces.support.arrays import Array


@dataclass(frozen=True)
class Constant(Space):
    """A free constant, and nothing else."""

    def unit_ball(self) -> Ball:
        return WithConstants(Image(Source("O", "O", "a column of zeros", _zeros), 2, "0 whatever the weights"))

    def __repr__(self) -> str:
        return "Space.constant()"


def _zeros(units: Units) -> Array:
    return np.zeros((len(units), 1))
