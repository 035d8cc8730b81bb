"""A term with no rule, such as a custom ball, keeps all its units. The solver's multipliers are its worst case."""

from __future__ import annotations

import math
from typing import Any

from ednm_dsl.compilers.bound.restriction import Block, WholeBlock
from ednm_dsl.compilers.engines.composed.part import Extension, Part, Scope
from ednm_dsl.spaces.support.arrays import Array


class WholePart(Part):
    def __init__(self, scope: Scope, term: Any) -> None:
        super().__init__(scope)
        self.term = term if scope.factor == 1 else scope.factor * term

    def restricted(self, chosen: Array, places: Array) -> Block:
        return WholeBlock(places, self.term, self.scope.view, self.scope.target, self.scope.units[chosen])

    def extended(self, multiplier: Array) -> Extension:
        return Extension(float(self.scope.target @ multiplier), multiplier[self.scope.units], 0.0)

    def error(self, x: Array, detail: Array) -> float:
        return float(detail[0])

    def ceiling(self) -> float:
        return math.inf
