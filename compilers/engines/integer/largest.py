"""An error of 0 for all weights: the largest subset that meets the side constraints (Cohn and Zubizarreta 2022).

For equal weights on the chosen, a limit on a mean is a limit of 0 on a sum, so this is a MILP in how many of each
class are chosen. Its bound on the size bounds the penalty, and says whether the tie rule is proven to be kept. At a
given size a limit on a count can be rounded down, which often rules that size out.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ednm_dsl.compilers.bound.candidates import Candidate, Effort
from ednm_dsl.compilers.bound.instance import EMPTY_SET, Instance
from ednm_dsl.compilers.bound.witnesses import Claim
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.summands import leaves
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import InfeasibleError, SolverError, warn
from ednm_dsl.spaces.support.kinds import Floats, Indices

if TYPE_CHECKING:
    from ednm_dsl.compilers.programs.counting import Counting

#: Sizes between the best found and the bound that are tried one by one, from the top.
_SIZES_TRIED = 4
_FINEST_GRID = 1e4


def asks_for_largest(instance: Instance) -> bool:
    allowed, values = instance.allowed, instance.view.values
    if not allowed.at_least or allowed.size or allowed.other_rules:
        return False
    if instance.lam and instance.base is not None:  # The penalty then depends on who is chosen, and not only how many.
        return False
    features = (
        values[ex.norm_parts(term)[0]] if isinstance(term, ex.Norm) else None for term in leaves(instance.error)
    )
    return all(isinstance(matrix, np.ndarray) and not matrix.any() for matrix in features)


def largest_subset(instance: Instance, effort: Effort) -> Iterator[Candidate]:
    _, first, count = np.unique(instance.twins, return_index=True, return_counts=True)
    fewest = instance.allowed.at_least or 1
    # All of x but its last entry are the counts of the classes.
    x, most = _program(instance, first, count, None).solved()
    for _ in range(_SIZES_TRIED):
        if x[:-1].sum() >= most:
            break
        found, bound = _program(instance, first, count, most).solved()
        x = max(x, found, key=lambda counts: counts[:-1].sum())
        if bound >= most:
            break
        most -= 1
    if most < fewest:
        raise InfeasibleError(f"{EMPTY_SET} The largest subset that meets them has at most {most:,} members.")
    size = round(x[:-1].sum())
    if size < fewest:
        raise SolverError(f"No subset of {fewest:,} was found that meets the conditions. Raise their tolerance.")
    if size < most:
        warn(f"The subset of {size:,} is not proven to be the largest. None has more than {most:,}.")
    weights = instance.dealt((x[:-1] / count)[instance.twins] / size, size, effort.seed)
    objective, least = (math.sqrt(instance.lam / members) for members in (size, most))
    yield Candidate(weights, objective, Claim.of_solver(least), "largest subset", is_settled=size >= most)


def _program(instance: Instance, first: Indices, count: Indices, size: int | None) -> Counting:
    """The last variable is the size. With `size`, that is its limit, and the constraints are those at that size."""
    from scipy import sparse

    from ednm_dsl.compilers.programs.counting import Counting

    def less_its_share(matrix: object, shares: Floats) -> sparse.csr_array:
        return sparse.hstack([sparse.csr_array(matrix).T, sparse.csr_array(-shares[:, None])], format="csr")

    n = len(first)
    # The rows of `level` must equal 0, and those of `below` must not exceed it.
    level = [less_its_share(np.ones((n, 1)), np.ones(1))]
    below = [sparse.csr_array((0, n + 1))]
    for codes in instance.divisions:
        shares = np.bincount(codes, instance.target)
        level.append(less_its_share(sparse.eye_array(len(shares), format="csr")[codes[instance.pool[first]]], shares))
    for side in instance.allowed.linear_sides:
        for sign, limit in ((1, side.high), (-1, side.low)):
            is_limited = np.isfinite(limit)
            matrix = sign * side.matrix[first][:, is_limited]
            limit = sign * limit[is_limited]
            if size and isinstance(matrix, np.ndarray):
                limit = np.array([_attainable(*column, size) for column in zip(matrix.T, limit, strict=True)])
            below.append(less_its_share(matrix, limit))
    is_class = np.arange(n + 1) < n
    upper = np.append(count, size or np.inf)
    return Counting(
        1.0 * is_class, sparse.vstack(below, format="csr"), sparse.vstack(level, format="csr"), upper, is_class
    )


def _attainable(values: Array, limit: float, size: int) -> float:
    """The largest mean up to `limit` that `size` of these values can have, if they lie on a grid as counts do."""
    levels = np.unique(values)
    if len(levels) < 2:
        return limit
    step = float(np.diff(levels).min())
    places = (levels - levels[0]) / step
    if places[-1] > _FINEST_GRID or abs(places - places.round()).max() > 1e-9:
        return limit
    return float(levels[0] + step * (math.floor(size * (limit - levels[0]) / step + 1e-6) + 1e-6) / size)
