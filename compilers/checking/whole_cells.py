"""The least error of whole controls in cells, where it is Σ |the target's share − the controls' weight| (Theorem 4)."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.data.partition import Partition
from ednm_dsl.spaces.support.kinds import Floats, Indices


def cell_codes(instance: Instance) -> Indices | None:
    """Each unit's cell, if the error is the 1-norm of an indicator matrix, however that was stated."""
    if not isinstance(instance.error, ex.Norm):
        return None
    symbol, _, q = ex.norm_parts(instance.error)
    matrix = instance.view.values[symbol]
    if q != 1:
        return None
    if isinstance(matrix, Partition):
        return matrix.codes
    rows, columns = matrix.nonzero()
    one_each = np.array_equal(rows, np.arange(matrix.shape[0]))
    return columns if one_each and (matrix[rows, columns] == 1).all() else None


def least_by_size(instance: Instance, codes: Indices) -> Iterator[tuple[int, float]]:
    """The least objective at each size that is allowed, from the smallest, until no larger one can do as well.

    It counts the least penalty that the size allows, which is exact for a subset with even base weights.
    """
    allowed = instance.allowed
    share = np.bincount(codes, instance.target)
    count = np.bincount(codes[instance.pool], minlength=len(share))[share > 0]
    share = share[share > 0]
    lam = instance.lam if instance.base is None and allowed.at_least else 0.0
    if not allowed.at_least:
        assert allowed.size
        yield allowed.size, _least_error(share, count * allowed.most_copies, allowed.size)
        return
    sizes = allowed.subset_sizes(len(instance.pool)).tolist()
    best = math.inf
    for size in sizes:
        # The cells that are short of controls only get shorter as the subset grows.
        shortage = 2 * float(np.maximum(share - count / size, 0).sum())
        if math.sqrt(shortage**2 + lam / sizes[-1]) > best + 1e-12:
            return
        objective = math.sqrt(_least_error(share, count, size) ** 2 + lam / size)
        best = min(best, objective)
        yield size, objective


def _least_error(share: Floats, room: Indices, size: int) -> float:
    """The error is twice what the cells lack.

    Each takes its whole controls, and the rest go to the largest fractions.
    """
    wanted = share * size
    whole = np.minimum(np.floor(wanted + 1e-9), room)
    lacking = np.maximum(wanted - whole, 0)
    mended = np.sort(lacking[whole < room])[::-1][: int(size - whole.sum())]
    return 2 * max(float(lacking.sum() - mended.sum()), 0.0) / size
