"""Jumps and products of columns that might explain a fit's residuals, found by quick, rough scores.

A factor is a column's line, or a step or a hinge at one of its knots. All pairs of factors are scored at once, from a
histogram of the residuals for each pair of columns. The marginal likelihood then judges the best few exactly.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ednm_dsl._learning.jumps import FEWEST, contrasts, possible_cuts
from ednm_dsl.spaces.data.factored import Factored, on_both_sides
from ednm_dsl.spaces.data.spline_basis import STEPS, Column, Factor, Product, SplineBasis, Surface
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: A round proposes at most this many jumps, pairs, pairs on the same two columns, and longer versions of products.
_JUMPS, _PAIRS, _ON_SAME_COLUMNS, _EXTENSIONS = 6, 16, 3, 8
#: Of the pairs, and of the longer products, this many are also proposed on the other sides of their steps.
_TURNED = 5
MOST_FACTORS = 3
#: A rough squared z-score below this is not worth an exact one.
_PROMISING = 4.0
#: Above this one, a pair of columns is offered a whole surface.
_STRONG = 12.0
#: Noise counts as greater in one place from this many times its variance elsewhere.
_NOISIER = 1.5
#: What a threshold costs in that score, since the best of many is taken.
_THRESHOLD_COST = 2.0


class _Bins(NamedTuple):
    """A column's histogram: each row's bin, each bin's mean z-score, and the last value of all bins but the last."""

    codes: Indices
    centres: Floats
    edges: Floats


class Proposer:
    """For the residuals of these `rows`, among these columns. `weights` say how much each row counts."""

    def __init__(self, basis: SplineBasis, columns: Sequence[int], rows: Indices, weights: Floats) -> None:
        from scipy import sparse

        self.basis, self.rows, self.weights = basis, rows, weights
        self._cuttable = [k for k in columns if len(basis.columns[k].knots)]
        bins = [_bins(basis.columns[k], rows) for k in columns]
        self._indicators = _indicators(bins)
        self._counts = self._indicators.products(weights)
        self._factors: list[Factor] = []
        blocks = []
        for k, own in zip(columns, bins, strict=True):
            factors, values = _factors_of(basis.columns[k], k, own)
            shares = np.bincount(own.codes, weights, len(own.centres)) / weights.sum()
            blocks.append(values - shares @ values)
            self._factors += factors
        #: Each factor's value in each bin, less its mean.
        self._values = sparse.block_diag([sparse.coo_array(block) for block in blocks], format="csr")
        self._squares = self._values**2
        self._pair_sizes = np.maximum(on_both_sides(self._squares, self._counts), 1e-9 * weights.sum())
        self._columns = np.array([factor.column for factor in self._factors], dtype=int)
        self._costs = np.array([_THRESHOLD_COST if is_searched(basis, factor) else 0.0 for factor in self._factors])
        kinds = [(factor.column, factor.kind in STEPS, factor.kind == "line") for factor in self._factors]
        #: Where each run of one column's line, steps or hinges starts.
        self._runs = np.array([k for k, kind in enumerate(kinds) if k == 0 or kind != kinds[k - 1]], dtype=int)

    def proposals(self, residuals: Floats, parents: Sequence[Product]) -> tuple[list[Product], list[Surface]]:
        """`residuals` are in units of the noise's SD. Each of the `parents` may gain a factor."""
        if not self._factors:
            return [], []
        weighted = self.weights * residuals
        scored = self._pairs(weighted)
        longer = self._extensions(weighted, parents)
        pairs = [pair for _, pair in scored]
        # The rough scores cannot tell on which side of a step a product lies.
        sides = [turned for product in pairs[:_TURNED] + longer[:_TURNED] for turned in _with_steps_turned(product)]
        found = [*self._jumps(weighted), *pairs, *longer, *sides]
        distinct = dict.fromkeys(tuple(sorted(product)) for product in found)
        products = [each for each in distinct if np.count_nonzero(self.basis.product(each, self.rows)) >= FEWEST]
        strong = [pair for score, pair in scored if score > _STRONG and score > _STRONG * self.noise(pair, residuals)]
        surfaces = dict.fromkeys(Surface(first.column, second.column) for first, second in strong)
        return products, [surface for surface in surfaces if self.basis.width(surface) > 1]

    def noise(self, product: Product, residuals: Array) -> float:
        """How many times as noisy as elsewhere the outcome is where this product varies, if that is notably so.

        Without this, a few rare events or outliers that happen to lie together would pass for a corner.
        """
        values = self.basis.product(product, self.rows)
        values -= np.average(values, weights=self.weights)
        mass = self.weights * values**2
        if not mass.any():
            return 1.0
        left = residuals - values * (self.weights * values @ residuals) / mass.sum()
        return max(float(np.average(left**2, weights=mass)) / _NOISIER, 1.0)

    def _jumps(self, weighted: Floats) -> list[Product]:
        """The fit follows a jump as closely as its knots allow, so the residuals change sign only near it."""
        at_units = np.zeros(self.basis.size)
        at_units[self.rows] = weighted
        has_outcome = np.zeros(self.basis.size, dtype=bool)
        has_outcome[self.rows] = True
        scored = []
        for k in self._cuttable:
            column = self.basis.columns[k]
            order = column.order[has_outcome[column.order]]
            cuts = possible_cuts(column.x[order], np.ones(len(order)))
            if not len(cuts):
                continue
            near = max(len(order) // (3 * len(column.knots)), FEWEST)
            scores = np.max([contrasts(at_units[order], cuts, reach) for reach in (near, 4 * near, 16 * near)], axis=0)
            best = cuts[np.argmax(scores)]
            kind = "above" if 2 * best > len(order) else "below"
            scored.append((scores.max(), (Factor(k, kind, float(column.x[order[best - 1]])),)))
        return _best(scored, _JUMPS)

    def _pairs(self, weighted: Floats) -> list[tuple[float, Product]]:
        scores = on_both_sides(self._values, self._indicators.products(weighted)) ** 2 / self._pair_sizes
        scores -= np.add.outer(self._costs, self._costs)
        scores[np.greater_equal.outer(self._columns, self._columns)] = -np.inf
        by_run = np.maximum.reduceat(np.maximum.reduceat(scores, self._runs, axis=0), self._runs, axis=1)
        ends = np.append(self._runs[1:], len(scores))
        found: list[tuple[float, Product]] = []
        taken: Counter[tuple[int, int]] = Counter()
        for one, other in zip(*np.unravel_index(np.argsort(-by_run, axis=None), by_run.shape), strict=True):
            if len(found) == _PAIRS or by_run[one, other] < _PROMISING:
                break
            block = scores[self._runs[one] : ends[one], self._runs[other] : ends[other]]
            row, place = np.unravel_index(np.argmax(block), block.shape)
            first, second = self._factors[self._runs[one] + row], self._factors[self._runs[other] + place]
            taken[first.column, second.column] += 1
            if taken[first.column, second.column] <= _ON_SAME_COLUMNS:
                found.append((by_run[one, other], (first, second)))
        return found

    def _extensions(self, weighted: Array, parents: Sequence[Product]) -> list[Product]:
        scored = []
        for parent in parents:
            values = self.basis.product(parent, self.rows)
            mass = self.weights * values**2
            in_bins = mass @ self._indicators
            means = in_bins @ self._values / mass.sum()
            sizes = np.maximum(in_bins @ self._squares - mass.sum() * means**2, 1e-9 * mass.sum())
            scores = (weighted * values @ self._indicators @ self._values - means * (weighted @ values)) ** 2 / sizes
            scores -= self._costs
            scores[np.isin(self._columns, [factor.column for factor in parent])] = -np.inf
            scored.append((scores.max(), (*parent, self._factors[int(np.argmax(scores))])))
        return _best(scored, _EXTENSIONS)


def is_searched(basis: SplineBasis, factor: Factor) -> bool:
    """Whether the factor's threshold was chosen from several."""
    return factor.kind != "line" and len(basis.columns[factor.column].knots) > 0


def _with_steps_turned(product: Product) -> Iterator[Product]:
    choices = [
        [factor._replace(kind=kind) for kind in STEPS] if factor.kind in STEPS else [factor] for factor in product
    ]
    return itertools.product(*choices)


def _bins(column: Column, rows: Indices) -> _Bins:
    if len(column.knots):
        return _Bins(column.interval[rows], column.centres, column.knots)
    low, high = column.ends
    return _Bins((column.x[rows] > low).astype(np.int32), column.z_scores(np.array([low, high])), np.array([low]))


def _indicators(bins: Sequence[_Bins]) -> Factored:
    """A 0/1 column for each bin of each column."""
    from scipy import sparse

    n = len(bins[0].codes)
    starts = np.cumsum([1, *(len(own.centres) for own in bins)])  # The basis opens with a column of ones.
    places = np.zeros((n, len(bins) + 1), dtype=np.int32)
    for k, own in enumerate(bins):
        places[:, k + 1] = starts[k] + own.codes
    row_starts = np.arange(0, places.size + 1, places.shape[1], dtype=np.int32)
    basis: Any = sparse.csr_array((np.ones(places.size), places.ravel(), row_starts), (n, starts[-1]))
    return Factored.of(basis, sparse.eye_array(starts[-1], starts[-1] - 1, k=-1))


def _factors_of(column: Column, k: int, bins: _Bins) -> tuple[list[Factor], Floats]:
    """A column's line, steps and hinges, and their values in its bins."""
    centres, edges = bins.centres, bins.edges
    counts = np.bincount(bins.codes, minlength=len(centres))
    below = np.cumsum(counts)[:-1]
    cuts = np.flatnonzero((below >= FEWEST) & (counts.sum() - below >= FEWEST))
    bendable = len(column.knots) > 0 and len(cuts) > 0
    found = [(Factor(k), centres)] if bendable else []
    for cut in cuts:
        kind = "above" if 2 * below[cut] > counts.sum() else "below"
        found.append((Factor(k, kind, float(edges[cut])), np.arange(len(centres)) > cut))
    if bendable:
        for cut in cuts[1::2]:
            edge = float(edges[cut])
            excess = centres - column.z_scores(edges[cut])
            found += [(Factor(k, "excess", edge), excess.clip(0)), (Factor(k, "shortfall", edge), (-excess).clip(0))]
    values = np.array([values for _, values in found], dtype=float).reshape(len(found), len(centres))
    return [factor for factor, _ in found], values.T


def _best(scored: Sequence[tuple[float, Product]], most: int) -> list[Product]:
    return [product for score, product in sorted(scored, reverse=True)[:most] if score >= _PROMISING]
