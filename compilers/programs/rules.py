"""A user's rule on the weights, reduced to plain inequalities where it has that form."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ednm_dsl.compilers.bound.weight_sets import Rule, Sides
from ednm_dsl.spaces.data.conic import ConicSet, conic_form
from ednm_dsl.spaces.support.arrays import Array

#: Each pass removes one level of nested atoms.
_PASSES = 4


def examined(constraints: Callable[[Any], list[Any]], n0: int) -> Rule:
    weights = cp.Variable(n0)
    stated = constraints(weights)
    is_integer = cp.Problem(cp.Minimize(0), stated).is_mixed_integer()
    body = conic_form(weights, stated, "The custom weight rule")
    return Rule(
        constraints, None if is_integer or body.cone_kinds else _inequalities(body), is_integer, body.cone_kinds
    )


def _inequalities(body: ConicSet) -> Sides | None:
    A, b, equal = sparse.csr_array(body.A), body.b, np.arange(len(body.b)) < body.cones.zero
    extra = np.setdiff1d(np.arange(A.shape[1]), body.columns)
    for _ in range(_PASSES):
        A, b, equal = _eliminated(A, b, equal, extra)
    if A[:, extra].count_nonzero():
        return None
    A = A[:, body.columns]
    sizes = abs(A).max(axis=1).toarray().ravel()
    kept = (sizes > 0) | (b < 0) | (equal & (b != 0))
    sizes = np.where(sizes > 0, sizes, 1)[kept]
    high = b[kept] / sizes
    return Sides(sparse.csr_array(A[kept].T / sizes), np.where(equal[kept], high, -np.inf), high)


def _eliminated(A: Any, b: Array, equal: Array, extra: Array) -> tuple[Any, Array, Array]:
    """Ax ≤ b without those of the variables that abs, max and the like bring in which have one limit on some side.

    This is Fourier and Motzkin's elimination where it adds no rows: that one limit is put into the others.
    """
    A.eliminate_zeros()
    columns, touched = sparse.csc_array(A[:, extra]), np.zeros(len(b), dtype=bool)
    pairs, extras_in = [np.zeros((4, 0))], np.bincount(columns.indices, minlength=len(b))
    for k in np.flatnonzero(np.diff(columns.indptr)):
        rows, entries = (part[columns.indptr[k] : columns.indptr[k + 1]] for part in (columns.indices, columns.data))
        up, down = np.flatnonzero(entries > 0), np.flatnonzero(entries < 0)
        if min(len(up), len(down)) > 1 or touched[rows].any() or equal[rows].any():
            continue
        # A sum of many such variables is one row, which removing them all would double each time.
        if extras_in[rows].max() <= 2:
            touched[rows] = True
            i, j = (ends.ravel() for ends in np.meshgrid(up, down))
            pairs.append(np.array([rows[i], rows[j], abs(entries[j]), abs(entries[i])]))
    first, second, first_times, second_times = np.hstack(pairs)
    at = (np.tile(np.arange(len(first)), 2), np.append(first, second).astype(int))
    joined = sparse.csr_array((np.append(first_times, second_times), at), (len(first), len(b)))
    mixing = sparse.vstack([sparse.eye_array(len(b), format="csr")[~touched], joined], format="csr")
    return mixing @ A, mixing @ b, np.append(equal[~touched], np.zeros(len(first), dtype=bool))
