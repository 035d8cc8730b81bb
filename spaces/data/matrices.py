"""The feature matrices and operators that users state, checked and put in the units' order."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy

from ednm_dsl.spaces.data.implicit import Applied
from ednm_dsl.spaces.data.ordering import content_keys
from ednm_dsl.spaces.data.units import Units, call_users, suggestion
from ednm_dsl.spaces.support.arrays import finite_floats
from ednm_dsl.spaces.support.errors import ModelError
from ednm_dsl.spaces.support.kinds import Floats, Indices


@dataclass(frozen=True, eq=False)
class Operator:
    """A sparse matrix over the whole study, and the column of each unit in view."""

    matrix: Any
    columns: Indices

    def take(self, rows: Indices) -> Operator:
        return replace(self, columns=self.columns[rows])


def _checked(result: object, what: str) -> Any:
    from scipy import sparse

    if not sparse.issparse(result):
        return finite_floats(result, what)
    matrix = sparse.csr_array(result, dtype=float, copy=True)
    finite_floats(matrix.data, what)
    return matrix


def bind_features(phi: Callable[..., Any] | Sequence[Any], units: Units) -> Any:
    from scipy.sparse.linalg import LinearOperator

    what = "The feature matrix"
    if callable(phi):
        matrix = call_users(phi, "The feature function", units.frame())
        if not isinstance(matrix, LinearOperator):
            matrix = _checked(matrix, what)
    else:
        matrix = np.column_stack([_evaluate(expression, units) for expression in phi])
    if matrix.ndim == 1:
        matrix = matrix.reshape(-1, 1)
    if matrix.ndim != 2 or matrix.shape[0] != len(units) or not matrix.shape[1]:
        raise ModelError(
            f"{what} has the shape {matrix.shape}. It needs one row for each of the {len(units)} units "
            "and one column a feature."
        )
    if isinstance(matrix, LinearOperator):
        return Applied.checked(matrix)[units.position]
    return matrix[units.position] if isinstance(matrix, np.ndarray) else matrix.tocsr()[units.position]


def _evaluate(expression: Any, units: Units) -> Floats:
    symbols = sorted(expression.free_symbols, key=str)
    frame = units.frame()
    for name in map(str, symbols):
        if name not in units.names:
            raise ModelError(f"The feature {expression} uses {name!r}. {suggestion(name, units.names)}")
    function = sympy.lambdify(symbols, expression, ["scipy", "numpy"], dummify=True)
    with np.errstate(all="ignore"):
        values = call_users(function, f"The feature {expression}", *(frame[str(s)].to_numpy() for s in symbols))
    return np.broadcast_to(finite_floats(values, f"The feature {expression}"), len(units))


def bind_operator(A: Callable[..., Any], units: Units) -> Operator:
    from scipy import sparse

    matrix = _checked(call_users(A, "The operator function", units.frame()), "The operator")
    if matrix.ndim == 1:
        matrix = matrix.reshape(1, -1)
    if matrix.ndim != 2 or matrix.shape[1] != len(units):
        raise ModelError(
            f"The operator has the shape {matrix.shape}. It needs one column for each of the {len(units)} units."
        )
    if not matrix.shape[0]:
        matrix = np.zeros((1, len(units)))
    matrix = sparse.csc_array(matrix)[:, units.position].tocsr()
    # A row and its negative state the same norm, so each is made to start with a positive entry.
    matrix.eliminate_zeros()
    matrix.sort_indices()
    lengths = np.diff(matrix.indptr)
    has_entries = lengths > 0
    first_entries = matrix.data[matrix.indptr[:-1][has_entries]]
    matrix.data *= np.repeat(np.sign(first_entries), lengths[has_entries])
    everyone = np.arange(len(units))
    keys, _ = content_keys(matrix, everyone, np.zeros((matrix.shape[0], 1)))
    return Operator(matrix[np.argsort(keys, kind="stable")].tocsc(), everyone)
