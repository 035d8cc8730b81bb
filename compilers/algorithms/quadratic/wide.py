"""Newton's equations where a matrix has too many columns for its cross-products to be stored.

They are solved by conjugate gradients (Hestenes and Stiefel 1952), with each piece's own rough inverse as the
preconditioner.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ednm_dsl.spaces.data.implicit import Implicit
from ednm_dsl.spaces.support.kinds import Floats, Indices
from ednm_dsl.spaces.support.resources import require_memory

_MOST_STEPS = 200
#: The residual falls to this share. Newton's method mends what is left in its next step.
_ACCURACY = 0.03


@dataclass(frozen=True, eq=False)
class Columns:
    """Some columns of an `Implicit`, with the products of a matrix."""

    features: Implicit
    chosen: Indices

    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.features.shape[0], len(self.chosen)

    def __matmul__(self, beta: Floats) -> Floats:
        return self.features @ np.bincount(self.chosen, beta, self.features.shape[1])

    def __rmatmul__(self, weights: Floats) -> Floats:
        return np.asarray((weights @ self.features)[self.chosen])


def written_out(matrix: Any) -> Any:
    """A dense or sparse matrix, for the methods that need its entries."""
    if not isinstance(matrix, Columns):
        return matrix
    rows, width = matrix.shape
    require_memory(40.0 * rows * width, f"A matrix of {width:,} features at {rows:,} controls", "Use fewer features.")
    return matrix.features.columns(matrix.chosen)


class WidePanel:
    """All the rows, as pieces side by side. Each is some rows, and a dense, sparse or `Columns` matrix on them."""

    def __init__(self, length: int, pieces: list[tuple[Indices, Any]], scales: Floats) -> None:
        self.rows, self.columns = np.arange(length), np.arange(len(scales))
        self.pieces = [(slice(None) if len(rows) == length else rows, matrix) for rows, matrix in pieces]
        #: Each column counts this many times.
        self.scales = scales
        self.cuts = np.cumsum([matrix.shape[1] for _, matrix in pieces])[:-1]

    def times(self, y: Floats) -> Floats:
        product = np.zeros(len(self.rows))
        for (rows, matrix), part in zip(self.pieces, np.split(self.scales * y, self.cuts), strict=True):
            product[rows] += matrix @ part
        return product

    def sums(self, x: Floats) -> Floats:
        return np.asarray(self.scales * np.concatenate([x[rows] @ matrix for rows, matrix in self.pieces]))

    def sizes(self) -> Floats:
        """The order of each column's entries."""
        return np.asarray(self.scales * np.concatenate([_sizes(matrix) for _, matrix in self.pieces]))

    def solved(self, mass: Floats, diagonal: Floats, rest: Callable[[Floats], Floats], right: Floats) -> Floats:
        """The v with Fᵀ·diag(mass)·Fv + diagonal·v + rest(v) = right, roughly. `rest` must have a low rank."""
        from scipy.sparse.linalg import LinearOperator, cg

        inverses = [
            _inverse(matrix, mass[rows], own)
            for (rows, matrix), own in zip(self.pieces, np.split(diagonal / self.scales**2, self.cuts), strict=True)
        ]

        def product(v: Floats) -> Floats:
            return np.asarray(self.sums(mass * self.times(v)) + diagonal * v + rest(v))

        def roughly_solved(v: Floats) -> Floats:
            parts = np.split(v / self.scales, self.cuts)
            solved = np.concatenate([solve(part) for solve, part in zip(inverses, parts, strict=True)])
            return np.asarray(solved / self.scales)

        hessian, rough = (LinearOperator((len(right),) * 2, each, dtype=float) for each in (product, roughly_solved))
        return np.asarray(cg(hessian, right, M=rough, rtol=_ACCURACY, maxiter=_MOST_STEPS)[0])


def _sizes(matrix: Any) -> Floats:
    if isinstance(matrix, Columns):
        return np.ones(matrix.shape[1])
    sizes = abs(matrix).max(axis=0)
    return np.ravel(sizes if isinstance(sizes, np.ndarray) else sizes.toarray())


def _inverse(matrix: Any, mass: Floats, diagonal: Floats) -> Callable[[Floats], Floats]:
    if isinstance(matrix, Columns):
        return matrix.features.approximate_inverse(matrix.chosen, mass, diagonal)
    squares = mass @ (matrix * matrix) + diagonal
    return lambda right: right / np.where(squares > 0, squares, 1)
