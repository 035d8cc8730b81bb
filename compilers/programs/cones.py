"""Membership of the dual of a product of cones, laid out as Clarabel lays them out."""

import math
from itertools import groupby
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse


def dual_cone(y: cp.Expression, cones: Any) -> list[cp.Constraint]:
    used = cones.zero  # Equations have free multipliers.

    def next_entries(count: int) -> Any:
        nonlocal used
        used += count
        return y[used - count : used]

    constraints = [next_entries(cones.nonneg) >= 0] if cones.nonneg else []
    for size, run in groupby(cones.soc):
        count = len(list(run))
        block = cp.reshape(next_entries(size * count), (size, count), order="F")
        constraints.append(cp.SOC(block[0], block[1:], axis=0) if size > 1 else block >= 0)
    for side in cones.psd:
        unpacked = _from_triangle(side) @ next_entries(side * (side + 1) // 2)
        constraints.append(cp.PSD(cp.reshape(unpacked, (side, side), order="F")))
    if cones.exp:
        triples = next_entries(3 * cones.exp)
        constraints.append(cp.ExpCone(-triples[1::3], -triples[0::3], math.e * triples[2::3]))
    if cones.p3d:
        alpha = np.array(cones.p3d)
        triples = next_entries(3 * len(alpha))
        constraints.append(cp.PowCone3D(triples[0::3] / alpha, triples[1::3] / (1 - alpha), triples[2::3], alpha))
    return constraints


def _from_triangle(side: int) -> Any:
    """From the upper triangle by columns, with off-diagonal entries times √2, to the whole matrix."""
    j, i = np.tril_indices(side)
    half = np.where(i == j, 0.5, math.sqrt(0.5))
    positions = (np.concatenate([i + side * j, j + side * i]), np.tile(np.arange(len(i)), 2))
    return sparse.csc_array((np.tile(half, 2), positions), shape=(side * side, len(i)))
