"""A user's constraints on a function or on the weights, restated so that their coefficients are near 1.

A solver's tolerances assume that they are. Users state them in the units of their data, such as dollars squared, and
a solver may then return a wrong value, or call the program infeasible. The set itself does not change, and every factor
is a power of two, so no coefficient is rounded.
"""

from typing import Any

import numpy as np

from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask

#: Solvers correct a scale themselves if it is off by at most so many powers of two.
_HARMLESS = 6
#: A coefficient below this power of two is taken for what rounding left of a 0.
_ROUNDING_ERROR = -45
#: A limit is followed through so many levels of atoms, and the least squares take at most so many steps.
_NESTING, _MOST_STEPS = 3, 200


def rescaled(data: dict[str, Any], f: Any) -> dict[str, Any]:
    """CVXPY's conic data, in which b − Ax lies in the cones, with another A and b. The variable `f` keeps its unit."""
    program, cones = data["param_prob"], data["dims"]
    is_f = np.zeros(data["A"].shape[1], dtype=bool)
    is_f[program.var_id_to_col[f.id] + np.arange(f.size)] = True
    A, b = _with_even_squares(data["A"], data["b"], cones)
    groups = _row_groups([constraint.size for constraint in program.constraints], cones, abs(A) @ is_f > 0)
    A, b = _with_even_coefficients(A, b, groups, is_f)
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
    entries, raising = A[linear].tocoo(), (-A[linear]).maximum(0)
    limits = np.zeros(A.shape[1])
    for _ in range(_NESTING):
        room = (b[linear] + raising @ limits)[entries.row]
        is_limit = (entries.data > 0) & (room > 0)
        least = np.full(A.shape[1], np.inf)
        np.minimum.at(least, entries.col[is_limit], room[is_limit] / entries.data[is_limit])
        limits = np.where(np.isfinite(least), least, 0.0)
    return limits


def _row_groups(constraint_sizes: list[int], cones: Any, has_f: Mask) -> Indices:
    """A number for each row. The rows of a cone must share a factor, and so do the rows of f in one constraint."""
    count, linear = len(has_f), cones.zero + cones.nonneg
    groups = np.repeat(np.arange(len(constraint_sizes)), constraint_sizes)
    alone = np.flatnonzero(~has_f[:linear])
    groups[alone] = count + alone
    groups[linear : linear + sum(cones.soc)] = 2 * count + np.repeat(np.arange(len(cones.soc)), cones.soc)
    return np.unique(groups, return_inverse=True)[1]


def _with_even_coefficients(A: Any, b: Floats, groups: Indices, is_f: Mask) -> tuple[Any, Floats]:
    """Each group of rows and each column outside f gets a factor, by least squares on the logarithms.

    This is Curtis and Reid's (1972) scaling, on one coefficient for each group and variable, so that those which are
    meant to be tiny have no say. For a column that is about its range, and for f the size that all its
    coefficients have in common.
    """
    from scipy import sparse
    from scipy.sparse.linalg import lsqr

    entries = sparse.coo_array(A)
    entries.eliminate_zeros()
    variables = np.cumsum(~is_f) * ~is_f  # All of f has the number 0.
    height, width = groups.max() + 1, variables.max() + 1
    pairs, pair_of_entry = np.unique(groups[entries.row] * width + variables[entries.col], return_inverse=True)
    group, variable = np.divmod(pairs, width)
    smallest, largest = np.full(len(pairs), np.inf), np.zeros(len(pairs))
    np.minimum.at(smallest, pair_of_entry, abs(entries.data))
    np.maximum.at(largest, pair_of_entry, abs(entries.data))
    # An offset, as in a date, cancels between the groups. So a column counts as large only if its range is.
    ranges = np.where(smallest < largest, largest - smallest, largest)
    powers = np.log2(np.clip(1, np.where(variable == 0, smallest, ranges), largest))
    powers[powers < _ROUNDING_ERROR] = 0
    if (abs(powers) <= _HARMLESS).all():
        return A, b

    # One equation a pair: the group's power and the variable's should cancel the coefficient's.
    each, is_free = np.arange(len(pairs)), variable > 0
    at = (np.append(each, each[is_free]), np.append(group, height + variable[is_free]))
    equations = sparse.csr_array((np.ones(len(at[0])), at), (len(pairs), height + width))
    factors = 2.0 ** np.round(lsqr(equations, -powers, iter_lim=_MOST_STEPS)[0])
    row_factors, column_factors = factors[groups], factors[height + variables]
    return sparse.diags_array(row_factors) @ A @ sparse.diags_array(column_factors), row_factors * b
