"""What the loop asks of each summand of the error."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ednm_dsl.compilers.bound.restriction import Block
from ednm_dsl.compilers.bound.view import View
from ednm_dsl.compilers.bound.witnesses import Function
from ednm_dsl.spaces.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Scope:
    """Where a summand applies, and how much it counts: the whole study or a stratum, times a factor."""

    view: View
    target: Array
    factor: float
    #: The view's units in the study.
    rows: Array
    #: Its controls, as ascending positions in the pool and as units of the view.
    controls: Array
    units: Array
    #: The direction of the bias for which it counts.
    sign: int

    @property
    def sources(self) -> Array:
        return np.flatnonzero(self.target)


@dataclass(frozen=True, eq=False)
class Extension:
    """A function in `radius` times the summand's ball: its mean under the target, and its value at each control."""

    at_target: float
    at_controls: Array
    radius: float
    #: The same function in the term's own form, if the checker can read it.
    witness: Function | None = None


class Part(ABC):
    """Arrays with an entry for each control are in the order of `scope.controls`."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope

    @abstractmethod
    def restricted(self, chosen: Array, places: Array) -> Block:
        """The summand on the `chosen` controls, which stand at `places` among all the active ones."""

    @abstractmethod
    def extended(self, multiplier: Array) -> Extension:
        """The worst case of the last restriction, at all units."""

    @abstractmethod
    def error(self, x: Array, detail: Array) -> float:
        """At least the summand's value at these weights, and equal to it if they are optimal."""

    @abstractmethod
    def ceiling(self) -> float:
        """No finite value of the summand is larger."""
