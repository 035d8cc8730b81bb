"""A custom ball's constraints, restated so that their coefficients are near 1.

A solver's tolerances assume that they are. Users state a ball in the units of their data, such as dollars squared, and
a solver may then return a wrong value, or call the program infeasible. The set itself does not change, and every factor
is a power of two, so no coefficient is rounded.
"""

from typing import Any

import numpy as np

from ednm_dsl.spaces.support.kinds import Floats, Indices

#: Solvers correct a scale themselves if it is off by at most so many powers of two.
_HARMLESS = 6


def rescaled(data: dict[str, Any], f: Any) -> dict[str, Any]:
    """CVXPY's conic data, in which b − Ax lies in the cones, with another A and b. The variable `f` keeps its unit."""
    program = data["param_prob"]
    sizes = [constraint.size for constraint in program.constraints]
    constraint_of_row = np.repeat(np.arange(len(sizes)), sizes)
    starts = np.sort(list(program.var_id_to_col.values()))
    variable_of_column = np.searchsorted(starts, np.arange(data["A"].shape[1]), side="right") - 1
    fixed = int(variable_of_column[program.var_id_to_col[f.id]])

    A, b = _with_even_squares(data["A"], data["b"], data["dims"])
    A, b = _with_even_coefficients(A, b, constraint_of_row, variable_of_column, fixed)
    return data | {"A": A, "b": b}


def common_size(coefficients: Floats) -> float:
    """1, unless all the coefficients other than 0 lie far to one side of it. Then it is about the nearest of them."""
    sizes = abs(coefficients[coefficients != 0])
    power = np.round(np.log2(np.clip(1, sizes.min(), sizes.max()))) if sizes.size else 0
    return float(2.0**power) if abs(power) > _HARMLESS else 1.0


def _with_even_squares(A: Any, b: Floats, cones: Any) -> tuple[Any, Floats]:
    """CVXPY writes ‖w‖² ≤ uv as the cone ‖(v − u, 2w)‖ ≤ v + u. For a square, u is 1, and is lost beside a large v.

    Multiplying u by a factor and dividing v by it gives the same cone, and can bring the two to one size.
    """
    from scipy import sparse

    A, b = sparse.csr_array(A), b.copy()
    first, signs = _squares(A, cones)
    second = first + 1
    u = (b[first] - signs * b[second]) / 2
    constant_of_v = b[first] - u
    largest_v = abs(constant_of_v) + abs(A[first]) @ _upper_limits(A, b, cones)
    is_known = (u > 0) & (largest_v > 0)
    powers = np.zeros(len(first))
    powers[is_known] = np.round(np.log2(largest_v[is_known] / u[is_known]) / 2)
    if not (abs(powers) > _HARMLESS / 2).any():
        return A, b

    factors = 2.0**powers
    b[first] = constant_of_v / factors + u * factors
    b[second] = signs * (constant_of_v / factors - u * factors)
    row_factors = np.ones(len(b))
    row_factors[first] = row_factors[second] = 1 / factors
    return sparse.diags_array(row_factors) @ A, b


def _squares(A: Any, cones: Any) -> tuple[Indices, Floats]:
    """The first row of each second-order cone whose second row has the same coefficients, and the sign between them."""
    first = cones.zero + cones.nonneg + np.cumsum([0, *cones.soc])[:-1]
    first = first[np.array(cones.soc) > 2]
    signs = np.zeros(len(first))
    for sign in (1, -1):
        signs[abs(A[first] - sign * A[first + 1]).sum(axis=1) == 0] += sign  # Two rows of zeros are no square.
    return first[signs != 0], signs[signs != 0]


def _upper_limits(A: Any, b: Floats, cones: Any) -> Floats:
    """For each variable, the least value at which it alone would use up a linear inequality. 0 if there is none."""
    linear = slice(cones.zero, cones.zero + cones.nonneg)
    entries = A[linear].tocoo()
    room = b[linear][entries.row]
    is_limit = (entries.data > 0) & (room > 0)
    limits = np.full(A.shape[1], np.inf)
    np.minimum.at(limits, entries.col[is_limit], room[is_limit] / entries.data[is_limit])
    return np.where(np.isfinite(limits), limits, 0.0)


def _with_even_coefficients(
    A: Any, b: Floats, constraint_of_row: Indices, variable_of_column: Indices, fixed: int
) -> tuple[Any, Floats]:
    """Each constraint and each variable but the `fixed` one gets one factor, by least squares on the logarithms.

    This is Curtis and Reid's (1972) scaling. It takes out only the size that a variable's coefficients in a constraint
    have in common. Where they differ among themselves, as for age and earnings, the user meant them to.
    """
    from scipy import sparse
    from scipy.sparse.linalg import lsqr

    entries = sparse.coo_array(A)
    entries.eliminate_zeros()
    constraints, variables = constraint_of_row.max() + 1, variable_of_column.max() + 1
    pairs, pair_of_entry = np.unique(
        constraint_of_row[entries.row] * variables + variable_of_column[entries.col], return_inverse=True
    )
    smallest, largest = np.full(len(pairs), np.inf), np.zeros(len(pairs))
    np.minimum.at(smallest, pair_of_entry, abs(entries.data))
    np.maximum.at(largest, pair_of_entry, abs(entries.data))
    powers = np.log2(np.clip(1, smallest, largest))
    if (abs(powers) <= _HARMLESS).all():
        return A, b

    # One equation a pair: the constraint's power and the variable's should cancel the coefficient's.
    constraint, variable = np.divmod(pairs, variables)
    is_free = variable != fixed
    each = np.arange(len(pairs))
    at = (np.append(each, each[is_free]), np.append(constraint, constraints + variable[is_free]))
    equations = sparse.csr_array((np.ones(len(at[0])), at), (len(pairs), constraints + variables))
    factors = 2.0 ** np.round(lsqr(equations, -powers)[0])
    row_factors = factors[constraint_of_row]
    column_factors = factors[constraints + variable_of_column]
    return sparse.diags_array(row_factors) @ A @ sparse.diags_array(column_factors), row_factors * b
