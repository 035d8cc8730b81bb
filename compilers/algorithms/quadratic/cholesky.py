"""A Cholesky factor kept as panels of rows.

It stores half the matrix, grows without copying, and skips leading zeros in a solve. It calls only
NumPy: alternating with SciPy's separate BLAS makes their two thread pools fight over the cores.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ednm_dsl.spaces.support.kinds import Floats, Indices

_PANEL, _PIVOTS = 384, 64


class _Panel(NamedTuple):
    #: Its first row.
    start: int
    #: The part left of the diagonal block, and the inverse of that block.
    left: Floats
    inverse: Floats


class Cholesky:
    def __init__(self, panel: int = _PANEL) -> None:
        self.size = 0
        self.panel = panel
        self.panels: list[_Panel] = []

    def grow(self, count: int, rows_of: Callable[[int, int], Floats]) -> None:
        """Add `count` rows. `rows_of(start, stop)` gives the matrix's rows start:stop, in columns :stop."""
        end = self.size + count
        while self.size < end:
            start = self.size
            stop = min(start + self.panel, end)
            rows = rows_of(start, stop)
            left = self.forward(rows[:, :start])
            self.append(left, np.linalg.cholesky(rows[:, start:] - left @ left.T))

    def append(self, left: Floats, lower: Floats) -> None:
        """Add rows of the factor itself: their part under the present columns, and their own triangle."""
        for start in range(0, len(lower), self.panel):
            own = slice(start, start + self.panel)
            before = np.hstack([left[own], lower[own, :start]]) if start else left[own]
            self.panels.append(_Panel(self.size, before, _inverse(lower[own, own])))
            self.size += len(before)

    def forward(self, rows: Floats, first: int = 0, done: int = 0) -> Floats:
        """L⁻¹ applied to each row, in place. They are zero before column `first`, and solved before `done`."""
        for start, left, inverse in self.panels:
            if start + len(inverse) > max(first, done):
                part = rows[..., start : start + len(inverse)]
                part[:] = (part - rows[..., first:start] @ left[:, first:].T) @ inverse.T
        return rows

    def backward(self, vector: Floats) -> Floats:
        """L⁻ᵀ applied to the vector, in place."""
        for start, left, inverse in reversed(self.panels):
            part = vector[start : start + len(inverse)]
            part[:] = part @ inverse
            vector[:start] -= part @ left
        return vector

    def inverse_columns(self, positions: Indices) -> Floats:
        """These columns of L⁻¹, as rows. `positions` ascend."""
        rows = np.zeros((len(positions), self.size))
        rows[np.arange(len(positions)), positions] = 1
        for start in range(0, len(positions), 192):
            self.forward(rows[start : start + 192], int(positions[start]))
        return rows


def independent(matrix: Floats, noise: Floats) -> tuple[Indices, Floats]:
    """The rows that pivoted Cholesky takes before the diagonal is down to `noise`, and their factor."""
    n = len(matrix)
    rest = matrix.copy()
    diagonal = np.diag(matrix).copy()
    lower = np.zeros_like(matrix)
    order = np.arange(n)
    for start in range(0, n, _PIVOTS):
        # Within a block the pivots' columns are updated one by one, and the rest only at its end.
        stop = min(start + _PIVOTS, n)
        for found in range(start, stop):
            best = found + int(np.argmax(diagonal[order[found:]] / noise[order[found:]]))
            order[[found, best]] = order[[best, found]]
            pivot = order[found]
            if not diagonal[pivot] > noise[pivot]:
                return order[:found], np.tril(lower[order[:found], :found])
            column = rest[pivot] - lower[:, start:found] @ lower[pivot, start:found]
            lower[:, found] = column / np.sqrt(diagonal[pivot])
            diagonal -= lower[:, found] ** 2
        rest -= lower[:, start:stop] @ lower[:, start:stop].T
    return order, np.tril(lower[order])


def factor_of(matrix: Floats, panel: int = _PANEL) -> Cholesky:
    """Of a positive definite matrix, which is overwritten."""
    factor = Cholesky(panel)
    factor.grow(len(matrix), lambda start, stop: matrix[start:stop, :stop])
    return factor


def solve_positive(matrix: Floats, right: Floats) -> Floats:
    """The solution of a positive definite system. The matrix is overwritten."""
    factor = factor_of(matrix)
    return factor.backward(factor.forward(right.copy()))


def _inverse(lower: Floats) -> Floats:
    """Of a triangle, by halves, which leaves most of the work to matrix products."""
    n = len(lower)
    if n <= 48:
        return np.linalg.inv(lower)
    half = n // 2
    inverse = np.zeros((n, n))
    inverse[:half, :half] = _inverse(lower[:half, :half])
    inverse[half:, half:] = _inverse(lower[half:, half:])
    inverse[half:, :half] = -inverse[half:, half:] @ (lower[half:, :half] @ inverse[:half, :half])
    return inverse
