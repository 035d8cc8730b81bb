"""A user's rule on the weights, reduced to plain inequalities where it has that form."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ednm_dsl.compilers.bound.weight_sets import Rule, Sides
from ednm_dsl.compilers.programs.cones import dual_cone
from ednm_dsl.spaces.data.conic import ConicSet, checked_data, set_of
from ednm_dsl.spaces.data.rescaling import rescaled
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask

#: Each pass removes one level of nested atoms.
_PASSES = 4
#: An offset matters from this many times the range of the coefficients.
_LARGE_OFFSET = 100


@dataclass(frozen=True, eq=False)
class _System:
    """Ax ≤ b, with equality in the rows that `equal` flags."""

    A: Any
    b: Floats
    equal: Mask


def examined(constraints: Callable[[Any], list[Any]], n0: int) -> Rule:
    weights = cp.Variable(n0)
    stated = constraints(weights)
    is_integer = cp.Problem(cp.Minimize(0), stated).is_mixed_integer()
    data = checked_data(weights, stated, "The custom weight rule")
    as_stated = set_of(weights, data)
    if is_integer or as_stated.cone_kinds - {"soc"}:
        return Rule(constraints, None, is_integer, as_stated.cone_kinds)
    # In awkward units, a rule that is broken by far can lie within a solver's tolerance.
    body = set_of(weights, rescaled(data | _without_offsets(as_stated), weights))
    if (body.A != as_stated.A).nnz:
        constraints = partial(_as_constraints, body)
    return Rule(constraints, None if body.cone_kinds else _inequalities(body), False, body.cone_kinds)


def _without_offsets(body: ConicSet) -> dict[str, Any]:
    """A and b. The weights sum to 1, so a large part that all their coefficients share can move to the constant."""
    on_weights = sparse.csr_array(body.A[:, body.columns])
    lowest, highest = on_weights.min(axis=1).toarray(), on_weights.max(axis=1).toarray()
    middle = (lowest + highest) / 2
    offsets = np.where((lowest < highest) & (abs(middle) > _LARGE_OFFSET * (highest - lowest)), middle, 0)
    is_weight = np.isin(np.arange(body.A.shape[1]), body.columns)
    return {
        "A": body.A - sparse.csr_array(offsets[:, None]) @ sparse.csr_array(is_weight[None] * 1.0),
        "b": body.b - offsets,
    }


def _as_constraints(body: ConicSet, weights: Any) -> list[Any]:
    """For linear constraints and second-order cones, which are their own duals."""
    others = np.setdiff1d(np.arange(body.A.shape[1]), body.columns)
    slack = body.b - body.A[:, body.columns] @ weights
    if len(others):
        slack = slack - body.A[:, others] @ cp.Variable(len(others))
    equations = [slack[: body.cones.zero] == 0] if body.cones.zero else []
    return equations + dual_cone(slack, body.cones)


def _inequalities(body: ConicSet) -> Sides | None:
    """The body in the weights alone, or None if some of its other variables cannot be removed."""
    system = _System(sparse.csr_array(body.A), body.b, np.arange(len(body.b)) < body.cones.zero)
    extra = np.setdiff1d(np.arange(system.A.shape[1]), body.columns)
    for _ in range(_PASSES):
        system = _eliminated(system, extra)
    if system.A[:, extra].count_nonzero():
        return None
    A, b, equal = system.A[:, body.columns], system.b, system.equal
    sizes = abs(A).max(axis=1).toarray().ravel()
    # A row of zeros stays only if it cannot hold.
    kept = (sizes > 0) | (b < 0) | (equal & (b != 0))
    sizes = np.where(sizes > 0, sizes, 1)[kept]
    high = b[kept] / sizes
    return Sides(sparse.csr_array(A[kept].T / sizes), np.where(equal[kept], high, -np.inf), high)


def _eliminated(system: _System, extra: Indices) -> _System:
    """Without those of the `extra` variables, which abs, max and the like bring in, that have one limit on some side.

    This is Fourier and Motzkin's elimination where it adds no rows: that one limit is put into the others.
    """
    A, b, equal = system.A, system.b, system.equal
    A.eliminate_zeros()
    columns = sparse.csc_array(A[:, extra])
    extras_in_row = np.bincount(columns.indices, minlength=len(b))
    touched = np.zeros(len(b), dtype=bool)
    # Each column is a pair of rows, and the multiples of them in whose sum a variable cancels.
    pairs = [np.zeros((4, 0))]
    for k in np.flatnonzero(np.diff(columns.indptr)):
        stored = slice(columns.indptr[k], columns.indptr[k + 1])
        rows, entries = columns.indices[stored], columns.data[stored]
        up, down = np.flatnonzero(entries > 0), np.flatnonzero(entries < 0)
        if min(len(up), len(down)) > 1 or touched[rows].any() or equal[rows].any():
            continue
        # A sum of many such variables is one row, which removing them all would double each time.
        if extras_in_row[rows].max() <= 2:
            touched[rows] = True
            i, j = (ends.ravel() for ends in np.meshgrid(up, down))
            pairs.append(np.array([rows[i], rows[j], abs(entries[j]), abs(entries[i])]))

    # The rows that were not touched stay, and the sums follow them.
    first, second, first_times, second_times = np.hstack(pairs)
    at = (np.tile(np.arange(len(first)), 2), np.append(first, second).astype(int))
    sums = sparse.csr_array((np.append(first_times, second_times), at), (len(first), len(b)))
    mixing = sparse.vstack([sparse.eye_array(len(b), format="csr")[~touched], sums], format="csr")
    return _System(mixing @ A, mixing @ b, np.append(equal[~touched], np.zeros(len(first), dtype=bool)))
