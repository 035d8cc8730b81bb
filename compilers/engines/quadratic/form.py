"""A lone 2-norm as a quadratic in the pool's weights, whether it came from a kernel or from features."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ednm_dsl.compilers.algorithms.quadratic.simplex import quadratic_bound
from ednm_dsl.compilers.bound.candidates import Candidate
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.view import feature_matrix
from ednm_dsl.compilers.bound.witnesses import Claim, Coefficients, Combination, Dual, Function
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.data.factored import Factored
from ednm_dsl.spaces.data.gram import MOST_FEATURES, Gram
from ednm_dsl.spaces.parts.kernels import Kernel
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.resources import require_memory


class QuadraticForm:
    """error² = WᵀKW − 2·pullᵀW + constant. Indices are positions in the pool."""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        term = instance.error
        #: If `features` are fewer than the term's own, what each is in terms of those.
        self._axes: Array | None = None
        self._value = instance.view.values[ex.norm_parts(term)[0] if isinstance(term, ex.Norm) else term.base.args[0]]

    @cached_property
    def gram(self) -> Gram:
        if isinstance(self._value, Gram):
            return self._value
        features = _dense(feature_matrix(self._value))
        if features.shape[1] > len(features):  # The same Gram matrix from fewer columns.
            self._axes, triangle = np.linalg.qr(features.T)
            features = triangle.T
        return Gram(Kernel.linear(), features)

    @cached_property
    def features(self) -> Any:
        """An array or a `Factored`, or None if they are too many."""
        if isinstance(self._value, Gram):
            return self._value.features
        if isinstance(self._value, Factored) and not self.instance.allowed.is_integer:
            return self._value
        return self.gram.points if self.gram.points.shape[1] <= MOST_FEATURES else None

    @cached_property
    def centred(self) -> Any:
        """The pool's features less the target's mean, so that the error is ‖centredᵀW‖."""
        assert self.features is not None
        centred = self.features[self.instance.pool]
        centred -= self.instance.target @ self.features
        return centred

    @cached_property
    def pull(self) -> Array:
        sources = self.instance.sources
        return self.gram.times(self.instance.pool, sources, self.instance.target[sources])

    @cached_property
    def constant(self) -> float:
        return self.gram.quadratic(self.instance.target)

    def block(self, rows: Array, columns: Array) -> Array:
        """Part of a matrix that equals K in every direction that keeps the weights' total."""
        if self.features is not None:
            return np.asarray(self.centred[rows] @ self.centred[columns].T)
        return self.gram.block(self.instance.pool[rows], self.instance.pool[columns])

    def slope(self, weights: Array) -> tuple[float, Array]:
        """The squared error, and half its gradient up to a constant."""
        if self.features is not None:
            imbalance = weights @ self.centred
            return float(imbalance @ imbalance), self.centred @ imbalance
        slope = self.gram.times(self.instance.pool, self.instance.pool, weights) - self.pull
        return self.squared_error(weights, slope), slope

    def squared_error(self, weights: Array, slope: Array) -> float:
        return max(float(weights @ (slope - self.pull)) + self.constant, 0.0)

    def candidate(self, weights: Array, squared_error: float, slope: Array, solver: str) -> Candidate:
        instance = self.instance
        bound = quadratic_bound(squared_error, slope, weights, instance.allowed.cap, instance.lam, instance.base)
        claim = Claim(bound, Dual([self.worst_case(weights)]))
        return Candidate(weights, instance.penalised(squared_error**0.5, weights), claim, solver)

    def worst_case(self, weights: Array) -> Function:
        """The worst function for these weights, times their error."""
        return Combination(self.instance.signed(weights))

    def function(self, beta: Array) -> Function:
        """The one with these coefficients on `features`."""
        return Coefficients(beta if self._axes is None else self._axes @ beta)


def _dense(features: Array) -> Array:
    if not isinstance(features, np.ndarray):
        rows, columns = features.shape
        require_memory(32.0 * rows * columns, f"A dense {rows:,} × {columns:,} feature matrix", "Name a solver.")
        features = features.toarray()
    return features
