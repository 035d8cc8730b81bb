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
from ednm_dsl.spaces.support.arrays import Array, Whole, row_hashes
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: Rounds of colour refinement. Each tells apart the variables that are one more constraint away from the units.
_ROUNDS = 4


def content_keys(matrix: Any, units: Indices, row_kinds: Floats) -> tuple[Array, Array]:
    """A key for each row and each column. `units` are the columns whose order is known; `row_kinds` has a row each."""
    entries = matrix.tocoo()
    # Single precision, because a sum over the units may round differently in another order.
    sizes = entries.data.astype(np.float32)
    rows = row_hashes(row_kinds.astype(np.float32))
    columns = np.zeros(matrix.shape[1], np.uint64)
    columns[units] = 1 + np.arange(len(units))

    def hashed(keys_across: Array) -> Array:
        """Each entry with the key of its row or column, cut to what a double holds."""
        return row_hashes(np.column_stack([sizes, keys_across % np.uint64(1 << 52)]))

    for _ in range(_ROUNDS):
        np.add.at(rows, entries.row, hashed(columns[entries.col]))
        np.add.at(columns, entries.col, hashed(rows[entries.row]))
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


def _cone_order(cones: Any, keys: Array) -> tuple[Indices, list[int]]:
    """An order of the rows that keeps every cone whole, and the sizes of the second-order cones in that order."""

    def by_key(start: Whole, stop: Whole) -> Indices:
        return start + np.argsort(keys[start:stop], kind="stable")

    linear_end = cones.zero + cones.nonneg
    linear = [by_key(0, cones.zero), by_key(cones.zero, linear_end)]
    # A second-order cone's first row is its radius, and stays first.
    starts = linear_end + np.cumsum([0, *cones.soc])
    balls = [np.append(start, by_key(start + 1, stop)) for start, stop in pairwise(starts)]
    balls.sort(key=lambda rows: (len(rows), keys[rows].sum()))
    semidefinite_end = starts[-1] + _semidefinite_rows(cones)
    semidefinite = np.arange(starts[-1], semidefinite_end)
    triples = semidefinite_end + np.arange(3 * cones.exp).reshape(-1, 3)
    exponential = triples[np.argsort(keys[triples].sum(axis=1))].ravel()
    rest = np.arange(semidefinite_end + triples.size, len(keys))
    order = np.concatenate([*linear, *balls, semidefinite, exponential, rest])
    return order.astype(int), list(map(len, balls))


def _semidefinite_rows(cones: Any) -> int:
    return int(sum(side * (side + 1) // 2 for side in cones.psd))


def _cone_places(cones: Any, count: int) -> Floats:
    """For each row, what may not change about its place: its kind of cone, and its role in it."""
    linear = [np.zeros(cones.zero), np.ones(cones.nonneg)]
    balls = [np.append(2, np.full(size - 1, 3)) for size in cones.soc]
    exponential = np.tile([4, 5, 6], cones.exp)
    semidefinite = 7 + np.arange(_semidefinite_rows(cones))
    places = np.concatenate([*linear, *balls, semidefinite, exponential])
    return np.append(places, -1 - np.arange(count - len(places)))
