"""The rule for ‖Φᵀa‖_q, which covers cells too: keep every column, and extend β as Φβ."""

from __future__ import annotations

from typing import Any

import numpy as np

from ednm_dsl.compilers.bound.restriction import Block, NormBlock
from ednm_dsl.compilers.bound.witnesses import Coefficients
from ednm_dsl.compilers.engines.composed.part import Extension, Part, Scope
from ednm_dsl.spaces.support.arrays import Array, conjugate
from ednm_dsl.spaces.support.kinds import Floats


class FeaturePart(Part):
    def __init__(self, scope: Scope, features: Any, q: float, is_signed: bool = False) -> None:
        super().__init__(scope)
        self.q = q
        self.matrix = features[scope.units]
        self.goal: Floats = scope.target @ features
        #: For each of the term's own columns, its place in `matrix`.
        self.column = np.arange(len(self.goal))
        if isinstance(self.matrix, np.ndarray):
            # The weights' total is the target's, so centring changes nothing but the rounding.
            self.matrix -= self.goal / scope.target.sum()
            self.goal = np.zeros(len(self.goal))
        elif q == 1 and not is_signed and self.matrix.min() >= 0 and (features[scope.sources].min() >= 0):
            # Cells with no treated only ever have too much weight, so one column stands for them all.
            is_kept = self.goal != 0
            self.column = np.where(is_kept, np.cumsum(is_kept) - 1, is_kept.sum())
            self.matrix = _merged(self.matrix, ~is_kept)
            self.goal = np.append(self.goal[is_kept], 0.0)

    def restricted(self, chosen: Array, places: Array) -> Block:
        matrix = self.matrix if len(chosen) == self.matrix.shape[0] else self.matrix[chosen]
        return NormBlock(places, matrix, self.goal, self.q, self.scope.factor)

    def extended(self, multiplier: Array) -> Extension:
        return Extension(
            float(self.goal @ multiplier),
            self.matrix @ multiplier,
            float(np.linalg.norm(multiplier, conjugate(self.q))) / self.scope.factor,
            Coefficients(multiplier[self.column]),
        )

    def error(self, x: Array, detail: Array) -> float:
        return self.scope.factor * float(np.linalg.norm(self.goal - x @ self.matrix, self.q))

    def ceiling(self) -> float:
        return self.scope.factor * float(abs(self.goal).sum() + abs(self.matrix).sum(axis=1).max())


def _merged(matrix: Any, alike: Array) -> Any:
    from scipy import sparse

    return sparse.hstack([matrix[:, ~alike], sparse.csr_array(matrix[:, alike].sum(axis=1)[:, None])], format="csr")
