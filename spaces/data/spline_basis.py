"""The features of `Space.splines` at the units: each column's slope, steps and bends, and products of columns.

Between two knots every additive feature is a straight line. So the basis has two functions for each interval: its
indicator, and the distance from its centre. The features are mixtures of those.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ednm_dsl.spaces.data.factored import Factored
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: The groups of features that each column has.
GROUPS = ("slopes", "steps", "bends")
#: What a factor of a product can make of a column and a threshold.
STEPS, HINGES = ("above", "below"), ("excess", "shortfall")
#: A column gets this many knots for each fourth root of the rows. They are at most so many in all, but at least so many
#: each.
_KNOTS, _MOST_KNOTS, _FEWEST_KNOTS = 3.5, 600, 2
#: A surface has at most this many steps in each of its columns.
_SURFACE_STEPS = 14
#: A feature whose variance is below this share of its column's is only rounding.
_FLAT = 1e-12
_BLOCK = 4000


class Factor(NamedTuple):
    """One column's part in a product: its z-score, or one of `STEPS` or `HINGES` at a threshold."""

    column: int
    kind: str = "line"
    threshold: float = 0.0


Product = tuple[Factor, ...]


class Surface(NamedTuple):
    """Every product of a step in one column and a step in another."""

    first: int
    second: int


Interaction = Product | Surface


def default_knots(units: Units) -> int:
    X = units.X[units.in_study]
    bendable = int(((X.min(axis=0) < X) & (X.max(axis=0) > X)).any(axis=0).sum())
    return int(max(min(_KNOTS * len(X) ** 0.25, _MOST_KNOTS / max(bendable, 1)), _FEWEST_KNOTS))


@dataclass(frozen=True, eq=False)
class Column:
    """One covariate, cut into intervals. The study's own units set the knots and the scale."""

    x: Array
    in_study: Array
    most_knots: int

    @cached_property
    def mean(self) -> float:
        return float(self.x[0] + (self.x[self.in_study] - self.x[0]).mean())

    @cached_property
    def sd(self) -> float:
        return float((self.x[self.in_study] - self.x[0]).std()) or 1.0

    def z_scores(self, x: Array) -> Array:
        return (x - self.mean) / self.sd

    @cached_property
    def order(self) -> Array:
        """The study's units, from the lowest value."""
        order = np.argsort(self.x, kind="stable")
        return np.asarray(order[self.in_study[order]], dtype=np.int32)

    @cached_property
    def ends(self) -> Array:
        return np.array([self.x[self.in_study].min(), self.x[self.in_study].max()])

    @cached_property
    def knots(self) -> Array:
        """Each is the last value of an interval. A column with two values needs none."""
        x = np.sort(self.x[self.in_study])
        if not ((x[0] < x) & (x < x[-1])).any():
            return np.zeros(0)
        # These quantiles lie closer together in the tails, where a skewed column has most of its range.
        even = np.arange(1, self.most_knots + 1) / (self.most_knots + 1)
        shares = even - np.sin(2 * np.pi * even) / 8
        below_top = x[x < x[-1]]
        return np.unique(below_top[np.minimum((shares * len(x)).astype(int), len(below_top) - 1)])

    @cached_property
    def interval(self) -> Array:
        return np.searchsorted(self.knots, self.x).astype(np.int32)

    def _by_interval(self, values: Array) -> Array:
        """Each interval's part in the study's mean of these values."""
        return np.bincount(self.interval, values * self.in_study, len(self.knots) + 1) / int(self.in_study.sum())

    @cached_property
    def shares(self) -> Array:
        return self._by_interval(np.ones(len(self.x)))

    @cached_property
    def centres(self) -> Array:
        """Each interval's mean z-score."""
        return self._by_interval(self.z_scores(self.x)) / self.shares

    def distances(self, rows: Array | slice) -> Array:
        return np.asarray(self.z_scores(self.x[rows]) - self.centres[self.interval[rows]])

    @cached_property
    def groups(self) -> dict[str, Floats]:
        """Each group's features, as mixtures of the basis: one row an indicator or a distance, in turn.

        Steps and bends have a mean of 0 and no linear part. The variances in each group add up to 1.
        """
        # In the study the basis functions are orthogonal, with these mean squares.
        squares = _in_turn(self.shares, self._by_interval(self.distances(slice(None)) ** 2))
        ones = _in_turn(np.ones_like(self.centres), np.zeros_like(self.centres))
        line = _in_turn(self.centres, np.ones_like(self.centres))

        def cleared(features: Floats) -> Floats:
            features = features - np.outer(ones, ones * squares @ features) - np.outer(line, line * squares @ features)
            return np.asarray(features[:, squares @ features**2 > _FLAT])

        edges = self.z_scores(np.concatenate([self.ends[:1], self.knots, self.ends[1:]]))
        is_beyond = np.greater_equal.outer(np.arange(len(self.centres)), np.arange(len(edges))).astype(float)
        hinges = _in_turn(is_beyond * np.subtract.outer(self.centres, edges), is_beyond)
        lengths = np.diff(edges)
        steps = cleared(-np.diff(hinges) / np.where(lengths > 0, lengths, np.inf))
        bends = cleared(hinges[:, 1:-1])
        return {
            "slopes": line[:, None],
            "steps": steps / math.sqrt((squares @ steps**2).sum() or 1),
            "bends": bends / np.sqrt(squares @ bends**2 * bends.shape[1]),
        }

    @cached_property
    def nodes(self) -> Array:
        """The coarser knots of a surface, with both ends."""
        shares = np.arange(1, _SURFACE_STEPS) / _SURFACE_STEPS
        inner = np.quantile(self.x[self.in_study], shares, method="lower")
        return np.unique(np.append(inner[:: math.ceil(len(inner) / self.most_knots)], self.ends))

    def among_nodes(self, rows: Array | slice) -> tuple[Array, Array]:
        """The node before each unit, and how far the unit is on its way to the next."""
        position = np.interp(self.x[rows], self.nodes, np.arange(len(self.nodes)))
        before = np.minimum(position.astype(np.int32), len(self.nodes) - 2)
        return before, position - before

    @cached_property
    def coarse_steps(self) -> Array:
        """A step from each node to the next, at all the nodes.

        They have a mean of 0, and variances that add up to 1.
        """
        before, way = self.among_nodes(self.in_study)
        count = len(self.nodes) - 1
        beyond = 1 - np.cumsum(np.bincount(before, minlength=count)) / len(way)
        means, squares = (beyond + np.bincount(before, way**power, count) / len(way) for power in (1, 2))
        return np.asarray((np.tri(count + 1, count, -1) - means) / math.sqrt((squares - means**2).sum()))

    def factor(self, factor: Factor, rows: Array | slice) -> Array:
        x, threshold = self.x[rows], factor.threshold
        if factor.kind == "line":
            return self.z_scores(x)
        if factor.kind in STEPS:
            return np.asarray(x > threshold if factor.kind == "above" else x <= threshold, dtype=float)
        return np.asarray(np.maximum(x - threshold if factor.kind == "excess" else threshold - x, 0) / self.sd)


def _in_turn(first: Array, second: Array) -> Array:
    return np.stack([first, second], axis=1).reshape(2 * len(first), *first.shape[1:])


class SplineBasis:
    def __init__(self, units: Units, knots: int) -> None:
        in_study = units.in_study
        self.columns = [Column(np.ascontiguousarray(x), in_study, knots) for x in units.X.T]
        self.size, self.treated = len(units), units.treated
        self._in_study = in_study
        self._spreads: dict[Product, float] = {}

    def product(self, product: Product, rows: Array | slice) -> Array:
        values = self.columns[product[0].column].factor(product[0], rows)
        for factor in product[1:]:
            values *= self.columns[factor.column].factor(factor, rows)
        return values

    def spread(self, product: Product) -> float:
        """The product's SD in the study, or 1 if it is constant there."""
        if product not in self._spreads:
            self._spreads[product] = float(self.product(product, slice(None))[self._in_study].std()) or 1.0
        return self._spreads[product]

    def features(self, scales: Array, interactions: Sequence[tuple[float, Interaction]], rows: Array) -> Factored:
        """`scales` has a row for each column and an entry for each of `GROUPS`. Each interaction has its own scale.

        The features follow that order, without the groups whose scale is 0.
        """
        from scipy import sparse

        pieces = [_Piece(np.zeros((1, 0)), lambda rows: [(0, np.ones(len(rows)))])]
        pieces += [_additive(column, own) for column, own in zip(self.columns, scales, strict=True) if own.any()]
        pieces += [self._interacting(interaction, scale) for scale, interaction in interactions]
        starts = np.cumsum([0, *(len(piece.mixing) for piece in pieces)]).tolist()

        def entries(block: Array) -> _Entries:
            placed = zip(starts, pieces, strict=False)
            return [(start + at, values) for start, piece in placed for at, values in piece.entries(block)]

        basis = _sparse_rows(entries, rows, starts[-1])
        return Factored.of(basis, sparse.block_diag([sparse.coo_array(piece.mixing) for piece in pieces], format="csr"))

    def width(self, interaction: Interaction) -> int:
        """How many features it has."""
        return math.prod(len(self.columns[k].nodes) - 1 for k in interaction) if isinstance(interaction, Surface) else 1

    def _interacting(self, interaction: Interaction, scale: float) -> _Piece:
        if isinstance(interaction, Surface):
            return _surface(self.columns[interaction.first], self.columns[interaction.second], scale)
        return _Piece(
            np.array([[scale / self.spread(interaction)]]), lambda rows: [(0, self.product(interaction, rows))]
        )


#: Which basis function each unit has an entry for, and its value. A unit's entries are in order.
_Entries = list[tuple[Array | int, Array]]


class _Piece(NamedTuple):
    """Some functions of the basis, and the features that are mixed from them."""

    mixing: Array
    entries: Callable[[Array], _Entries]


def _additive(column: Column, scales: Array) -> _Piece:
    if not len(column.knots):  # Counted from its low value, a 0/1 column stays sparse. Constants never matter.
        return _Piece(scales[None, :1], lambda rows: [(0, (column.x[rows] - column.ends[0]) / column.sd)])
    if not scales[1:].any():
        return _Piece(scales[None, :1], lambda rows: [(0, column.z_scores(column.x[rows]))])

    def entries(rows: Array) -> _Entries:
        indicator = 2 * column.interval[rows]
        return [(indicator, np.ones(len(rows))), (indicator + 1, column.distances(rows))]

    groups = [scale * column.groups[group] for group, scale in zip(GROUPS, scales, strict=True) if scale]
    return _Piece(np.hstack(groups), entries)


def _surface(first: Column, second: Column, scale: float) -> _Piece:
    """Between the nodes it is bilinear, so a unit's value is a mixture of those at the four nodes around it."""
    if len(first.nodes) < 2 or len(second.nodes) < 2:
        return _Piece(np.zeros((1, 0)), lambda _: [])

    def entries(rows: Indices) -> _Entries:
        row, down = first.among_nodes(rows)
        place, across = second.among_nodes(rows)
        return [
            ((row + i) * len(second.nodes) + place + j, (down if i else 1 - down) * (across if j else 1 - across))
            for i in (0, 1)
            for j in (0, 1)
        ]

    return _Piece(scale * np.kron(first.coarse_steps, second.coarse_steps), entries)


def _sparse_rows(entries: Callable[[Indices], _Entries], rows: Indices, width: int) -> Any:
    """A CSR array, filled block by block. Joining finished blocks would take twice the memory."""
    from scipy import sparse

    most = len(rows) * len(entries(rows[:1]))
    whole = np.int32 if most < 2**31 else np.int64
    data, indices, starts = np.empty(most), np.empty(most, whole), np.zeros(len(rows) + 1, whole)
    for first in range(0, len(rows), _BLOCK):
        block = rows[first : first + _BLOCK]
        found = entries(block)
        values, places = np.empty((len(found), len(block))), np.empty((len(found), len(block)), whole)
        for k, (place, value) in enumerate(found):
            places[k], values[k] = place, value
        is_stored = (values != 0).T.copy()
        starts[first + 1 : first + 1 + len(block)] = starts[first] + np.cumsum(is_stored.sum(axis=1))
        filled = slice(starts[first], starts[first + len(block)])
        data[filled], indices[filled] = values.T[is_stored], places.T[is_stored]
    data.resize(starts[-1], refcheck=False)
    indices.resize(starts[-1], refcheck=False)
    return sparse.csr_array((data, indices, starts), (len(rows), width))
