"""A Cholesky factor kept as panels of rows.

It stores half the matrix, grows without copying, and skips leading zeros in a solve. It calls only
NumPy: alternating with SciPy's separate BLAS makes their two thread pools fight over the cores.
"""

from collections.abc import Callable

import numpy as np

from ednm_dsl.spaces.support.arrays import Array

_PANEL = 384


class Cholesky:
    def __init__(self) -> None:
        self.size = 0
        #: For each panel: its first row, the part left of the diagonal, and the inverse of the diagonal block.
        self.panels: list[tuple[int, Array, Array]] = []

    def grow(self, count: int, rows_of: Callable[[int, int], Array]) -> None:
        """Add `count` rows. `rows_of(start, stop)` gives the matrix's rows start:stop, in columns :stop."""
        end = self.size + count
        while (start := self.size) < end:
            stop = min(start + _PANEL, end)
            rows = rows_of(start, stop)
            left = self.forward(rows[:, :start])
            self.panels.append((start, left, _inverse(np.linalg.cholesky(rows[:, start:] - left @ left.T))))
            self.size = stop

    def forward(self, rows: Array, first: int = 0) -> Array:
        """L⁻¹ applied to each row, in place. The rows must be zero before column `first`."""
        for start, left, inverse in self.panels:
            if start + len(inverse) > first:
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
