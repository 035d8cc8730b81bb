"""The rule for √(aᵀKa): keep the functions in a growing span, and extend them by the representer theorem.

The span holds the kernel at some landmarks, which is Nyström's method (Williams and Seeger 2001), and the exact worst
case Ka of each round, which corrects the rest as conjugate gradients would. A Cholesky factor makes these
orthonormal, so on them the term is ‖Φᵀa‖₂, and Φβ lies in the kernel's ball whenever ‖β‖₂ ≤ 1.
"""

from __future__ import annotations

import math

import numpy as np

from ednm_dsl.compilers.algorithms.quadratic.cholesky import Cholesky, independent
from ednm_dsl.compilers.bound.restriction import Block, NormBlock
from ednm_dsl.compilers.bound.witnesses import Combination
from ednm_dsl.compilers.engines.composed.part import Extension, Part, Scope
from ednm_dsl.spaces.data.gram import Gram
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.kinds import Floats, Indices
from ednm_dsl.spaces.support.resources import map_blocks, require_memory

#: A function whose new part has less than this share of its squared length adds only rounding.
_NEW = 1e-13
_SPARE_COLUMNS, _PANEL = 24, 128


class KernelPart(Part):
    def __init__(self, scope: Scope, gram: Gram) -> None:
        super().__init__(scope)
        self.gram = gram
        self.factor = Cholesky(_PANEL)
        #: The target's units, then the controls. Functions are held at these.
        self.units = np.append(scope.sources, scope.units)
        self.shares = scope.target[scope.sources]
        #: For each function in the span: its landmark's position in `units`, or −1 for a worst case.
        self.landmarks = np.zeros(0, dtype=int)
        self.worst_cases = np.zeros((0, len(self.units)))
        #: The signed weights that each worst case came from.
        self.sources_of_worst: list[Floats] = []
        #: Φᵀ·target, and Φ at the chosen controls.
        self.goal = np.zeros(0)
        self.chosen = np.zeros(0, dtype=int)
        self.features = np.zeros((0, 0))
        #: `features` is its first columns.
        self.store = self.features
        #: The signed weights a that `error` last saw, and Ka.
        self.latest: tuple[Floats, Floats] | None = None

    @property
    def rank(self) -> int:
        return len(self.goal)

    def pass_cost(self, x: Array) -> float:
        """Of `error` at these weights on all controls, in kernel values. Ten covariates cost as much as one."""
        used = len(self.shares) + np.count_nonzero(x[self.scope.controls])
        return float(len(self.units) * used * (1 + self.gram.points.shape[1] / 10))

    def restricted(self, chosen: Indices, places: Indices) -> Block:
        if not np.array_equal(chosen, self.chosen) or self.features.shape[1] < self.rank:
            self.features = self._features(chosen)  # It reuses the rows of those who were chosen before.
            self.chosen = chosen
        return NormBlock(places, self.features, self.goal, 2, self.scope.factor)

    def extended(self, multiplier: Floats) -> Extension:
        beta, n1 = multiplier, len(self.shares)
        alpha = self.factor.backward(beta.copy())
        is_point = self.landmarks >= 0
        values = np.empty(len(self.scope.units))
        values[self.chosen] = self.features @ beta
        others = np.ones(len(self.scope.units), dtype=bool)
        others[self.chosen] = False
        if others.any():
            values[others] = self.gram.times(
                self.scope.units[others], self.units[self.landmarks[is_point]], alpha[is_point]
            )
            values[others] += (alpha[~is_point] @ self.worst_cases[:, n1:])[others]
        radius = float(np.linalg.norm(beta)) / self.scope.factor
        return Extension(float(self.goal @ beta), values, radius, self._combination(alpha))

    def _combination(self, alpha: Floats) -> Combination:
        """From coefficients on the span's functions to coefficients on the kernel at each unit."""
        is_point = self.landmarks >= 0
        at_units = np.zeros(len(self.scope.target))
        at_units[self.units[self.landmarks[is_point]]] = alpha[is_point]
        for coefficient, signed in zip(alpha[~is_point], self.sources_of_worst, strict=True):
            at_units[self.units] += coefficient * signed
        return Combination(at_units)

    def error(self, x: Array, detail: Array) -> float:
        a = np.append(self.shares, -x)
        self.latest = a, self.gram.applied(self.units, a)
        return self.scope.factor * math.sqrt(max(a @ self.latest[1], 0))

    def ceiling(self) -> float:
        return 2 * self.scope.factor * math.sqrt(self.gram.diagonal(self.units).max())

    def without_landmarks(self, controls: Array) -> Array:
        return np.setdiff1d(controls, self.landmarks[self.landmarks >= 0] - len(self.shares), assume_unique=True)

    def widen(self, controls: Indices) -> int:
        """Add these controls as landmarks, and the last worst case. Returns how many functions were new."""
        before, n1 = self.rank, len(self.shares)
        if self.latest is not None:
            a, values = self.latest
            self.latest = None
            known = self.goal + a[n1:][self.chosen] @ self.features
            left = a @ values - known @ known  # The squared length of its part outside the span.
            if left > _NEW * (abs(a) @ abs(values) + self.goal @ self.goal) / 100:
                self.factor.append(known[None, :], np.array([[math.sqrt(left)]]))
                self._record(np.array([-1]), np.array([self.shares @ values[:n1]]))
                self.worst_cases = np.vstack([self.worst_cases, values])
                self.sources_of_worst.append(a)
        fresh = n1 + controls
        if fresh.size:
            known = self.factor.forward(self._raw(fresh))
            block = self.gram.block(self.units[fresh], self.units[fresh])
            kept, lower = independent(block - known @ known.T, _NEW * np.diag(block) + 1e-300)
            self.factor.append(known[kept], lower)
            self._record(fresh[kept], self.gram.times(self.units[fresh[kept]], self.units[:n1], self.shares))
        return self.rank - before

    def _record(self, landmarks: Array, at_target: Array) -> None:
        self.landmarks = np.append(self.landmarks, landmarks)
        self.goal = self.factor.forward(np.append(self.goal, at_target), done=self.rank)

    def _raw(self, positions: Array, first: int = 0) -> Array:
        """The span's functions from the `first` on, at these of `units`, before they are made orthonormal."""
        is_point = self.landmarks[first:] >= 0
        raw = self.gram.block(self.units[positions], self.units[np.maximum(self.landmarks[first:], 0)])
        raw[:, ~is_point] = self.worst_cases[np.count_nonzero(self.landmarks[:first] < 0) :, positions].T
        return raw

    def _features(self, chosen: Indices) -> Floats:
        what = f"{self.rank:,} kernel features of {len(chosen):,} controls"
        require_memory(12.0 * len(chosen) * self.rank, what, "Raise lam, or split the study with .within(...).")
        n1 = len(self.shares)
        done = self.features.shape[1]
        old = np.isin(chosen, self.chosen)
        # Room to spare, so that a worst case is added without copying the rest.
        if not np.array_equal(chosen, self.chosen) or self.store.shape[1] < self.rank:
            self.store = np.empty((len(chosen), self.rank + _SPARE_COLUMNS))
            self.store[old, :done] = self.features[np.searchsorted(self.chosen, chosen[old])]
        features = self.store[:, : self.rank]
        for rows, first in ((np.flatnonzero(old), done), (np.flatnonzero(~old), 0)):

            def fill(part: slice, rows: Indices = rows, first: int = first) -> None:
                some = rows[part]
                if len(some) and some[-1] - some[0] == len(some) - 1:
                    block = features[some[0] : some[-1] + 1]
                    block[:, first:] = self._raw(n1 + chosen[some], first)
                    self.factor.forward(block, done=first)
                else:
                    block = np.hstack([features[some, :first], self._raw(n1 + chosen[some], first)])
                    features[some] = self.factor.forward(block, done=first)

            if first < self.rank:
                map_blocks(fill, len(rows), self.rank - first + self.rank // 10)
        return features
