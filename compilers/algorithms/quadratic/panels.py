"""Some rows of a tall matrix, held as pieces side by side, with their weighted cross-products kept up to date."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ednm_dsl.spaces.support.kinds import Floats, Indices
from ednm_dsl.spaces.support.resources import map_blocks

#: Rows whose products are taken at once, and the fewest that are worth a thread.
_WAVE, _FEWEST_ROWS = 8192, 256
_ENTRIES, _SAMPLE = 1 << 20, 200


class Panel:
    """`columns` numbers the pieces' columns in the whole matrix. The first `own` are in no other panel."""

    def __init__(self, rows: Indices, pieces: list[Floats], columns: Indices, own: int, scales: Floats) -> None:
        self.rows, self.pieces, self.columns, self.own = rows, pieces, columns, own
        #: Each column counts this many times.
        self.scales = scales
        self.ends = np.cumsum([piece.shape[1] for piece in pieces])
        self._mass = np.zeros(len(rows))
        self._products = np.zeros((len(columns), len(columns)))

    def times(self, y: Floats) -> Floats:
        """Fy."""
        parts = np.split(self.scales * y, self.ends[:-1])

        def product(rows: slice) -> Any:
            return sum(piece[rows] @ part for piece, part in zip(self.pieces, parts, strict=True))

        return np.concatenate(self._by_rows(product))

    def sums(self, x: Floats) -> Floats:
        """Fᵀx."""
        return np.asarray(self.scales * self._sums(x))

    def _sums(self, x: Floats) -> Floats:
        def sums(rows: slice) -> Floats:
            return np.hstack([x[..., rows] @ piece[rows] for piece in self.pieces])

        return np.asarray(sum(self._by_rows(sums)))

    def _by_rows(self, work: Callable[[slice], Any]) -> list[Any]:
        return map_blocks(work, len(self.rows), len(self.columns), _ENTRIES)

    def sizes(self) -> Floats:
        """The largest entry of each column in size, among a sample of the rows."""
        sample = self._at(slice(None, None, len(self.rows) // _SAMPLE + 1))
        return np.asarray(self.scales * abs(sample).max(axis=0))

    def products(self, mass: Floats) -> Floats:
        """Fᵀ·diag(mass)·F. Few rows change between calls, so their products are added to the last result."""
        change = mass - self._mass
        if np.count_nonzero(change) > np.count_nonzero(mass):
            self._products = np.zeros_like(self._products)
            change = mass
        for sign, join in ((1, np.add), (-1, np.subtract)):
            changed = np.flatnonzero(sign * change > 0)
            for start in range(0, len(changed), _WAVE):
                wave = changed[start : start + _WAVE]
                work = partial(self._products_of, wave, np.sqrt(abs(change[wave])))
                rows_a_thread = max(_FEWEST_ROWS, math.ceil(len(wave) / 4))
                for products in map_blocks(work, len(wave), 1, rows_a_thread):
                    join(self._products, products, out=self._products)
        self._mass = mass
        return np.asarray(self._products * np.outer(self.scales, self.scales))

    def inherit(self, earlier: Panel) -> None:
        """Take over the products of a panel with the same rows, whose pieces have since gained a few columns."""
        widths, before = np.diff(self.ends, prepend=0), np.diff(earlier.ends, prepend=0)
        old = np.concatenate([np.arange(width) < had for width, had in zip(widths, before, strict=True)])
        if 4 * (~old).sum() < old.sum():
            self._mass = earlier._mass
            self._products[np.ix_(old, old)] = earlier._products
            new = np.hstack([piece[:, had:] for piece, had in zip(self.pieces, before, strict=True)]).T * self._mass
            self._products[~old] = self._sums(new)
            self._products[:, ~old] = self._products[~old].T

    def _products_of(self, rows: Indices, roots: Floats, part: slice) -> Floats:
        block = self._at(rows[part])
        if (roots[part] != 1).any():
            block *= roots[part, None]
        return np.asarray(block.T @ block)

    def _at(self, rows: Indices | slice) -> Floats:
        return np.hstack([piece[rows] for piece in self.pieces])
