"""A Cholesky factor kept as panels of rows.

It stores half the matrix, grows without copying, and skips leading zeros in a solve. It calls only
NumPy: alternating with SciPy's separate BLAS makes their two thread pools fight over the cores.
"""

from collections.abc import Callable

import numpy as np

from ednm_dsl.spaces.support.arrays import Array

_PANEL, _PIVOTS = 384, 64


class Cholesky:
    def __init__(self, panel: int = _PANEL) -> None:
        self.size, self.panel = 0, panel
        #: For each panel: its first row, the part left of the diagonal, and the inverse of the diagonal block.
        self.panels: list[tuple[int, Array, Array]] = []

    def grow(self, count: int, rows_of: Callable[[int, int], Array]) -> None:
        """Add `count` rows. `rows_of(start, stop)` gives the matrix's rows start:stop, in columns :stop."""
        end = self.size + count
        while (start := self.size) < end:
            stop = min(start + self.panel, end)
            rows = rows_of(start, stop)
            left = self.forward(rows[:, :start])
            self.append(left, np.linalg.cholesky(rows[:, start:] - left @ left.T))

    def append(self, left: Array, lower: Array) -> None:
        """Add rows of the factor itself: their part under the present columns, and their own triangle."""
        for start in range(0, len(lower), self.panel):
            own = slice(start, start + self.panel)
            before = np.hstack([left[own], lower[own, :start]]) if start else left[own]
            self.panels.append((self.size, before, _inverse(lower[own, own])))
            self.size += len(before)

    def forward(self, rows: Array, first: int = 0, done: int = 0) -> Array:
        """L⁻¹ applied to each row, in place. They are zero before column `first`, and solved before `done`."""
        for start, left, inverse in self.panels:
            if start + len(inverse) > max(first, done):
                part = rows[..., start : start + len(inverse)]
                part[:] = (part - rows[..., first:start] @ left[:, first:].T) @ inverse.T
        return rows

    def backward(self, vector: Array) -> Array:
        """L⁻ᵀ applied to the vector, in place."""
        for start, left, inverse in reversed(self.panels):
            part = vector[start : start + len(inverse)]
            part[:] = part @ inverse
            vector[:start] -= part @ left
        return vector

    def inverse_columns(self, positions: Array) -> Array:
        """These columns of L⁻¹, as rows. `positions` ascend."""
        rows = np.zeros((len(positions), self.size))
        rows[np.arange(len(positions)), positions] = 1
        for start in range(0, len(positions), 192):
            self.forward(rows[start : start + 192], int(positions[start]))
        return rows


def independent(matrix: Array, noise: Array) -> tuple[Array, Array]:
    """The rows that pivoted Cholesky takes before the diagonal is down to `noise`, and their factor."""
    rest, order, found = matrix.copy(), np.arange(len(matrix)), 0
    lower, left = np.zeros_like(matrix), np.diag(matrix).copy()
    while found < len(matrix):
        # Within a block the pivots' columns are updated one by one, and the rest only at its end.
        start, stop = found, min(found + _PIVOTS, len(matrix))
        for found in range(start, stop):
            best = found + int(np.argmax(left[order[found:]] / noise[order[found:]]))
            order[[found, best]], pivot = order[[best, found]], order[best]
            if not left[pivot] > noise[pivot]:
                return order[:found], np.tril(lower[order[:found], :found])
            column = rest[pivot] - lower[:, start:found] @ lower[pivot, start:found]
            lower[:, found] = column / np.sqrt(left[pivot])
            left -= lower[:, found] ** 2
        rest -= lower[:, start:stop] @ lower[:, start:stop].T
        found = stop
    return order, np.tril(lower[order])


def solve_positive(matrix: Array, right: Array) -> Array:
    """The solution of a positive definite system. The matrix is overwritten."""
    factor = Cholesky()
    factor.grow(len(matrix), lambda start, stop: matrix[start:stop, :stop])
    return factor.backward(factor.forward(right.copy()))


def _inverse(lower: Array) -> Array:
    if (n := len(lower)) <= 48:
        return np.linalg.inv(lower)
    half, inverse = n // 2, np.zeros((n, n))
    inverse[:half, :half], inverse[half:, half:] = (
        _inverse(lower[:half, :half]),
        _inverse(lower[half:, half:]),
    )
    inverse[half:, :half] = -inverse[half:, half:] @ (lower[half:, :half] @ inverse[:half, :half])
    return inverse
