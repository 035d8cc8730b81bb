"""Terms that go to the solver as they were derived. Its multipliers are their worst case."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ednm_dsl.compilers.bound.restriction import Block, WholeBlock
from ednm_dsl.compilers.bound.witnesses import BallPoint
from ednm_dsl.compilers.engines.composed.part import Extension, Part, Scope
from ednm_dsl.compilers.programs.intersection import CutDown
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.support.arrays import Array, conjugate


class WholePart(Part):
    """F & G, or a flow under weights of any sign, with all its units and constraints."""

    is_checkable = False

    def __init__(self, scope: Scope, term: Any) -> None:
        super().__init__(scope)
        if isinstance(term, ex.Flow):  # In a stratum, it stood at another vector.
            term = ex.Flow(term.args[0], ex.SIGNED)
        self.term = term if scope.factor == 1 else scope.factor * term

    def restricted(self, chosen: Array, places: Array) -> Block:
        return WholeBlock(
            places, self.term, self.scope.view, self.scope.target, self.scope.units[chosen], self.is_checkable
        )

    def extended(self, multiplier: Array) -> Extension:
        return Extension(float(self.scope.target @ multiplier), multiplier[self.scope.units], 0.0)

    def error(self, x: Array, detail: Array) -> float:
        return float(detail[0])

    def ceiling(self) -> float:
        return math.inf


class IntersectionPart(WholePart):
    """The same, with only the limits on pairs that have been broken."""

    def __init__(self, scope: Scope, term: Any) -> None:
        super().__init__(scope, term)
        self.cut = CutDown.of(term, scope.view)

    def restricted(self, chosen: Array, places: Array) -> Block:
        controls = self.scope.units[chosen]
        view = self.cut.view_on(np.append(self.scope.sources, controls))
        units = self.cut.units
        return WholeBlock(places, self.term, view, self.scope.target[units], np.searchsorted(units, controls), False)

    def extended(self, multiplier: Array) -> Extension:
        return super().extended(self.cut.extended(multiplier))


class BallPart(WholePart):
    """An operator or a custom ball. The signed weights are 0 at the controls left out, and f has a value there too."""

    def __init__(self, scope: Scope, term: Any) -> None:
        super().__init__(scope, term)
        self.data = scope.view.values[term.args[0]]
        self.is_custom = isinstance(term, ex.ConicDual)
        self.p = 1.0 if self.is_custom else conjugate(float(term.args[2]))
        self.is_checkable = not (self.is_custom and self.data.cone_kinds - {"soc"})
        self.mirror = float(term.args[2]) if self.is_custom else 1.0

    def extended(self, multiplier: Array) -> Extension:
        f = self.mirror * multiplier[self.data.columns]
        self.point = multiplier
        witness = BallPoint(multiplier) if self.is_checkable else None
        return Extension(float(self.scope.target @ f), f[self.scope.units], self._radius(multiplier), witness)

    def _radius(self, point: Array) -> float:
        if self.is_custom:  # Only the solver's own radius is known to hold it.
            return 0.0
        return float(np.linalg.norm(self.data.matrix @ point, self.p)) / self.scope.factor

    def excess(self, radius: float) -> float:
        """What the checker will take off the bound, times the radius, for the solver's rounding."""
        rate = radius * self.scope.factor
        return 2 * float(self.data.excess(self.point, rate)) if self.is_custom and self.is_checkable else 0.0
