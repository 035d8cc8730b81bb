"""Rows and columns of a user's constraints, put in an order set by their content.

A user's function sees the units in the input's order, and states its constraints in that order too. A solver's
rounding depends on it, so without this step shuffling the rows would move the weights.
"""

from copy import copy
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ednm_dsl.spaces.data.conic import ConicSet
from ednm_dsl.spaces.support.arrays import Array, row_hashes

#: Rounds of colour refinement. Each tells apart the variables that are one more constraint away from the units.
_ROUNDS = 4


def content_keys(matrix: Any, units: Array, row_kinds: Array) -> tuple[Array, Array]:
    """A key for each row and each column. `units` are the columns whose order is known; `row_kinds` has a row each."""
    entries = matrix.tocoo()
    # Single precision, because a sum over the units may round differently in another order.
    sizes = entries.data.astype(np.float32)
    rows, columns = row_hashes(row_kinds.astype(np.float32)), np.zeros(matrix.shape[1], np.uint64)
    columns[units] = 1 + np.arange(len(units))
    for _ in range(_ROUNDS):
        for own, at, other, across in (
            (rows, entries.row, columns, entries.col),
            (columns, entries.col, rows, entries.row),
        ):
            np.add.at(own, at, row_hashes(np.column_stack([sizes, other[across] % np.uint64(1 << 52)])))
    return rows, columns


def in_content_order(body: ConicSet) -> ConicSet:
    """The same set, with the units' columns first."""
    kinds = np.column_stack([body.b, _cone_places(body.cones, len(body.b))])
    row_keys, column_keys = content_keys(body.A, body.columns, kinds)
    others = np.setdiff1d(np.arange(body.A.shape[1]), body.columns)
    columns = np.append(body.columns, others[np.argsort(column_keys[others], kind="stable")])
    cones = copy(body.cones)
    rows, cones.soc = _cone_order(cones, row_keys)
    A = body.A.tocsr()[rows].tocsc()[:, columns].sorted_indices()
    return replace(body, A=A, b=body.b[rows], cones=cones, columns=np.arange(len(body.columns)))


def _cone_order(cones: Any, keys: Array) -> tuple[Array, list[int]]:
    """An order of the rows that keeps every cone whole, and the sizes of the second-order cones in that order."""
    zero, linear = cones.zero, cones.zero + cones.nonneg
    order = [np.argsort(keys[:zero], kind="stable"), zero + np.argsort(keys[zero:linear], kind="stable")]
    starts = linear + np.cumsum([0, *cones.soc])
    balls = [np.append(a, a + 1 + np.argsort(keys[a + 1 : b], kind="stable")) for a, b in pairwise(starts)]
    balls.sort(key=lambda rows: (len(rows), keys[rows].sum()))
    first = starts[-1] + sum(side * (side + 1) // 2 for side in cones.psd)
    triples = first + np.arange(3 * cones.exp).reshape(-1, 3)
    order += [*balls, np.arange(starts[-1], first), triples[np.argsort(keys[triples].sum(axis=1))].ravel()]
    return np.concatenate([*order, np.arange(first + triples.size, len(keys))]).astype(int), list(map(len, balls))


def _cone_places(cones: Any, count: int) -> Array:
    """For each row, what may not change about its place: its kind of cone, and its role in it."""
    linear = [np.zeros(cones.zero), np.ones(cones.nonneg)]
    places = np.concatenate([*linear, *(np.append(2, np.full(size - 1, 3)) for size in cones.soc)])
    fixed = sum(side * (side + 1) // 2 for side in cones.psd)
    places = np.concatenate([places, 7 + np.arange(fixed), np.tile([4, 5, 6], cones.exp)])
    return np.append(places, -1 - np.arange(count - len(places)))
