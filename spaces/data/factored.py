"""A tall feature matrix that is never formed: a sparse basis times a small matrix that mixes its columns.

A column with 30 knots has 61 spline features, but each unit lies in one interval and needs only two numbers. So a
million units take hundreds of megabytes where their features would take ten gigabytes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.kinds import Floats
from ednm_dsl.spaces.support.resources import require_memory, summed_blocks

#: A thread takes this many rows, and a dense block of the mixing this many columns.
_ROWS = 50_000
_BLOCK = 96


@dataclass(frozen=True, eq=False)
class Factored:
    """`(basis @ mixing)[rows]`, with the operators of a matrix. The basis's first column is all ones."""

    #: Both are CSR arrays.
    basis: Any
    mixing: Any
    rows: Array

    # Makes `vector @ factored` come here, and not to NumPy.
    __array_ufunc__ = None

    @staticmethod
    def of(basis: Any, mixing: Any) -> Factored:
        return Factored(basis, mixing.tocsr(), np.arange(basis.shape[0]))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.mixing.shape[1]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, chosen: Array | slice) -> Factored:
        rows = self.rows[chosen]
        # A product runs over the whole basis, so a small part gets a basis of its own.
        if 4 * len(rows) < self.basis.shape[0]:
            return Factored.of(self.basis[rows], self.mixing)
        return replace(self, rows=rows)

    def __matmul__(self, coefficients: Array) -> Array:
        return np.asarray((self.basis @ (self.mixing @ coefficients))[self.rows])

    def __rmatmul__(self, weights: Array) -> Array:
        on_basis = np.bincount(self.rows, weights, self.basis.shape[0])
        return np.asarray(on_basis @ self.basis @ self.mixing)

    def __sub__(self, offsets: Array) -> Factored:
        """Each column less its offset."""
        from scipy import sparse

        shift = sparse.csr_array(offsets[None, :])
        shift.resize(self.mixing.shape)
        return replace(self, mixing=self.mixing - shift)

    def __truediv__(self, sizes: Array) -> Factored:
        """Each column over its size."""
        return replace(self, mixing=(self.mixing * (1 / sizes)).tocsr())

    def with_ones(self) -> Factored:
        """A column of ones, and then these columns."""
        from scipy import sparse

        ones = sparse.eye_array(self.mixing.shape[0], 1, format="csr")
        return replace(self, mixing=sparse.hstack([ones, self.mixing], format="csr"))

    def beside(self, columns: Array) -> Factored:
        """These columns, and then dense ones."""
        from scipy import sparse

        basis = sparse.hstack([self.basis[self.rows], sparse.csr_array(columns)], format="csr")
        return Factored.of(basis, sparse.block_diag([self.mixing, sparse.eye_array(columns.shape[1])], format="csr"))

    def largest_mixtures(self) -> Array:
        """For each column, the most that it takes of any column of the basis. Its rounding is in proportion."""
        return np.asarray(abs(self.mixing).max(axis=0).toarray().ravel())

    def products(self, mass: Array) -> Array:
        """Φᵀ·diag(mass)·Φ."""
        return on_both_sides(self.mixing, self._basis_products(mass))

    def _basis_products(self, mass: Floats) -> Floats:
        from ednm_dsl.spaces.support.sparse_products import upper_products

        basis = self.basis
        used = np.flatnonzero(mass)
        rows, mass = self.rows[used], mass[used].astype(float)

        def of_block(block: slice) -> Floats:
            found = upper_products(basis.indptr, basis.indices, basis.data, rows[block], mass[block], basis.shape[1])
            return np.asarray(found)

        upper: Floats = summed_blocks(of_block, len(rows), _ROWS)
        return upper + np.triu(upper, 1).T

    def toarray(self) -> Array:
        way_out = "Alone, with continuous weights and no rule but Weights.balanced, Space.splines needs no such matrix."
        require_memory(24.0 * self.size, "A dense {:,} × {:,} feature matrix".format(*self.shape), way_out)
        return np.asarray(self.basis[self.rows] @ self.mixing.toarray())


def on_both_sides(mixing: Any, matrix: Floats) -> Floats:
    """mixingᵀ·matrix·mixing, for a symmetric matrix.

    Nearby columns mix the same few rows, so they make dense blocks.
    """
    if not mixing.shape[1]:
        return np.zeros((0, 0))
    by_column = mixing.tocsc()
    blocks = []
    for start in range(0, mixing.shape[1], _BLOCK):
        block = by_column[:, start : start + _BLOCK]
        rows = np.unique(block.indices)
        blocks.append((rows, block.toarray()[rows].T))
    half = np.vstack([block @ matrix[rows] for rows, block in blocks]).T.copy()
    return np.vstack([block @ half[rows] for rows, block in blocks])
