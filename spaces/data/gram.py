"""The Gram matrix of a study, computed a block at a time."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ednm_dsl.spaces.data.distances import refuse_asymmetric
from ednm_dsl.spaces.support.arrays import Array, distinct_rows
from ednm_dsl.spaces.support.errors import ModelError
from ednm_dsl.spaces.support.kinds import Floats, Indices
from ednm_dsl.spaces.support.resources import map_blocks, require_memory

MOST_FEATURES = 2000
_MOST_FEATURE_ENTRIES = 2e8
_CHECKED_UNITS = 1500
#: Below this many pairs nothing repays loading the compiler, and above this many columns BLAS is faster.
_FEW_PAIRS, _MOST_FUSED_COLUMNS = 5e5, 30
_BAND = 512
#: The bands are dealt into this many shares for the threads. A share stands for as many rows as the least block has.
_SHARES, _SHARE = 16, 8


class _Kernel(Protocol):
    """What a Gram matrix asks of a `Kernel`."""

    def _matrix(self, left: Array, right: Array) -> Array: ...
    def _exponent(self, left: Array, right: Array) -> tuple[Array, Array] | None: ...
    def _rank(self, d: int) -> float: ...
    def _features(self, X: Array) -> Array: ...


class _Applied(NamedTuple):
    """A vector v with vᵀKv, and Kv. That is NaN at the units where it was not needed."""

    vector: Floats
    square: float
    product: Floats


@dataclass(frozen=True, eq=False)
class Gram:
    kernel: _Kernel
    points: Array

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: Array) -> Gram:
        return replace(self, points=self.points[rows])

    @property
    def rank(self) -> float:
        return self.kernel._rank(self.points.shape[1])

    def block(self, rows: Array, columns: Array, dtype: type = float) -> Array:
        left, right = self.points[rows], self.points[columns]
        block: Array = np.empty((len(left), len(right)), dtype)

        def fill(part: slice) -> None:
            block[part] = self.kernel._matrix(left[part], right)

        if block.size:
            map_blocks(fill, len(left), len(right), 1 << 19)
        return block

    def times(self, rows: Indices, columns: Indices, weights: Floats, dtype: type = float) -> Floats:
        """`K[rows, columns] @ weights`, without the matrix. With a narrower `dtype` it may be rougher and faster."""
        used = np.flatnonzero(weights)
        left, right, weights = self.points[rows], self.points[columns[used]], weights[used]
        if len(left) * len(right) < _FEW_PAIRS:
            return self._by_tiles(left, right, weights)
        # Identical rows need only one evaluation.
        first, spread = distinct_rows(left)
        kept, merged = distinct_rows(right)
        left, right, weights = left[first], right[kept], np.bincount(merged, weights)
        factors = self._fused(left, right, dtype)
        if factors is None:
            return self._by_tiles(left, right, weights)[spread]
        from ednm_dsl.spaces.support.exponential import exp_product_times

        u, v = factors
        weights = weights.astype(dtype)
        block_rows = 256 if len(u) < 2e4 else 2048
        parts = map_blocks(lambda part: exp_product_times(u[part], v, weights), len(u), 1, block_rows)
        return np.asarray(np.concatenate(parts)[spread])

    def _fused(self, left: Floats, right: Floats, dtype: type) -> list[Floats] | None:
        """U and V with K = exp(UVᵀ), laid out for the compiled products."""
        factors = self.kernel._exponent(left, right) if left.shape[1] <= _MOST_FUSED_COLUMNS else None
        if factors is None:
            return None
        return [np.ascontiguousarray(np.pad(side, ((0, 0), (0, -side.shape[1] % 4))), dtype) for side in factors]

    def applied(self, rows: Indices, vector: Floats, dtype: type = float) -> Floats:
        """`K[rows, rows] @ vector`. Among the rows with weight, symmetry halves the work."""
        used = np.flatnonzero(vector)
        if len(used) < 2 * _BAND:
            return self.times(rows, rows, vector, dtype)
        points, weights = self.points[rows[used]], vector[used]
        factors = self._fused(points, points, dtype)
        narrow: Floats = weights.astype(dtype)

        def from_band(band: slice) -> Floats:
            """What the band's rows add, from the diagonal rightwards, and their mirror image."""
            total = np.zeros(len(used))
            total[band] = self.kernel._matrix(points[band], points[band]) @ weights[band]
            if factors:
                from ednm_dsl.spaces.support.exponential import exp_product_both_ways

                right = slice(band.stop, None)
                forward, total[right] = exp_product_both_ways(
                    factors[0][band], factors[1][right], narrow[band], narrow[right]
                )
                total[band] += forward
                return total
            for start in range(band.stop, len(used), _BAND):
                other = slice(start, start + _BAND)
                tile = self.kernel._matrix(points[band], points[other])
                total[band] += tile @ weights[other]
                total[other] = weights[band] @ tile
            return total

        def from_share(share: slice) -> Floats:
            """Every so many bands, since keeping each one's totals would take memory in the square of the rows."""
            starts = range(share.start // _SHARE * _BAND, len(used), _SHARES * _BAND)
            return sum((from_band(slice(start, start + _BAND)) for start in starts), np.zeros(len(used)))

        product = np.empty(len(rows))
        product[used] = np.sum(map_blocks(from_share, _SHARES * _SHARE, 1, _SHARE), axis=0)
        if len(used) < len(rows):
            product[vector == 0] = self.times(rows[vector == 0], rows, vector, dtype)
        if dtype is float:
            everywhere = np.full(len(self), np.nan)
            everywhere[rows] = product
            self._latest[:] = [_Applied(np.bincount(rows, vector, len(self)), float(vector @ product), everywhere)]
        return product

    @cached_property
    def _latest(self) -> list[_Applied]:
        """What `applied` last found, if anything. Checking an answer then needs no second pass."""
        return []

    def _remembered(self, vector: Floats) -> _Applied | None:
        rounding = 1e-14 * min(abs(vector).sum(), 1)
        return next((latest for latest in self._latest if abs(latest.vector - vector).sum() <= rounding), None)

    def at(self, rows: Indices, vector: Floats) -> Floats:
        """`(K @ vector)[rows]`, for a vector that is 0 outside those rows."""
        if latest := self._remembered(vector):
            known = latest.product[rows]
            if not np.isnan(known).any():
                return np.asarray(known)
        return self.applied(rows, vector[rows])

    def _by_tiles(self, left: Array, right: Array, weights: Array) -> Array:
        def product(part: slice) -> Array:
            total = np.zeros(len(left[part]))
            for start in range(0, len(right) if len(total) else 0, 512):
                tile = slice(start, start + 512)
                total += self.kernel._matrix(left[part], right[tile]) @ weights[tile]
            return total

        return np.concatenate(map_blocks(product, len(left), min(len(right), 512)))

    def quadratic(self, vector: Floats) -> float:
        """vᵀKv."""
        if self.features is not None:
            return float(np.sum((vector @ self.features) ** 2))
        used = np.flatnonzero(vector)
        latest = self._remembered(vector)
        square = latest.square if latest else float(vector[used] @ self.times(used, used, vector[used]))
        # Each row's sum already cancels, so the size of the rounding is read off the diagonal.
        size = (abs(vector[used]) @ np.sqrt(abs(self.diagonal(used)))) ** 2
        if square < -1e-9 * size:
            raise self.not_semidefinite(f"it gives a squared error of {square:.3g}")
        return square if square > 2e-16 * size else 0.0

    def diagonal(self, rows: Array) -> Array:
        parts = (self.points[rows[start : start + 64]] for start in range(0, len(rows), 64))
        return np.concatenate([np.zeros(0), *(np.diag(self.kernel._matrix(part, part)) for part in parts)])

    @cached_property
    def features(self) -> Array | None:
        """Φ with ΦΦᵀ = K where few columns do, which is both faster and more precise than K."""
        if self.rank <= min(MOST_FEATURES, max(len(self), 100), _MOST_FEATURE_ENTRIES // len(self)):
            return self.kernel._features(self.points)
        return self._numerical_features(_CHECKED_UNITS // 2) if math.isnan(self.rank) else None

    def _numerical_features(self, most: int) -> Floats | None:
        """Φ with ΦΦᵀ = K to rounding, if at most `most` columns do and K is singular."""
        most = int(min(most, _MOST_FEATURE_ENTRIES // len(self)))
        sample = self.take(self._sample())
        if sample.factor().shape[1] >= min(most, len(distinct_rows(sample.points)[0])):
            return None
        factor, residual = self._low_rank(np.arange(len(self)), most)
        return None if residual.any() else factor

    def _low_rank(self, rows: Array, rank: int) -> tuple[Array, Array]:
        """A pivoted Cholesky factor of `K[rows, rows]` with at most `rank` columns, and the diagonal left."""
        left = self.diagonal(rows)
        noise = 1e-14 * left.max()
        factor = np.zeros((rank, len(rows)))
        found = 0
        while found < rank and left.max() > noise:
            pivot = int(np.argmax(left))
            column = self.block(rows[[pivot]], rows)[0] - factor[:found, pivot] @ factor[:found]
            factor[found] = column / np.sqrt(left[pivot])
            left -= factor[found] ** 2
            left[pivot] = 0
            found += 1
        return np.ascontiguousarray(factor[: max(found, 1)].T), np.where(left > noise, left, 0.0)

    def factor(self) -> Array:
        """Φ with ΦΦᵀ = K, from the whole matrix."""
        from scipy.linalg.lapack import dpstrf

        n = len(self)
        if self.rank <= n:
            return self.kernel._features(self.points)
        require_memory(32.0 * n * n, f"The Gram matrix of {n:,} units", 'Use solver="auto" on a lone kernel.')
        matrix = self.block(np.arange(n), np.arange(n))
        scale = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))
        packed, pivots, rank, _ = dpstrf(matrix / np.outer(scale, scale), lower=1, tol=1e-14)
        factor = np.zeros((n, max(rank, 1)))
        factor[pivots - 1, :rank] = np.tril(packed[:, :rank])
        return np.asarray(factor * scale[:, None])

    def validate(self) -> None:
        """Refuse a kernel that overflows here, and a user's kernel that is not one."""
        furthest = np.argmax(np.einsum("ij,ij->i", self.points, self.points), keepdims=True)
        with np.errstate(over="ignore", invalid="ignore"):
            largest = self.diagonal(furthest)[0]
        if not largest < 1e150:
            raise ModelError(
                f"{self.kernel!r} overflows on a unit that lies {np.linalg.norm(self.points[furthest]):.3g} "
                "from the origin after scaling. Raise sigma, transform the outlier, or use Kernel.gaussian()."
            )
        if math.isnan(self.rank):
            matrix = self.block(self._sample(), self._sample())
            refuse_asymmetric(matrix, "The kernel's Gram matrix")
            spectrum = np.linalg.eigvalsh(matrix)
            if spectrum[0] < -1e-9 * abs(spectrum).max():
                raise self.not_semidefinite(f"its Gram matrix has the eigenvalue {spectrum[0]:.3g}")

    def not_semidefinite(self, evidence: str) -> ModelError:
        return ModelError(
            f"The kernel {self.kernel!r} is not positive semidefinite: {evidence}. "
            "Use a valid kernel, or pass a distance to Space.lipschitz."
        )

    def _sample(self) -> Array:
        return np.unique(np.linspace(0, len(self) - 1, _CHECKED_UNITS).astype(int))
