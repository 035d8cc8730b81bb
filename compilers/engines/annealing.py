"""Swap search on min xᵀGx + 2gᵀx over whole numbers with a fixed total, compiled."""

from typing import no_type_check

import numpy as np
from numba import njit


@njit(cache=True, nogil=True, inline="always")
@no_type_check
def _move(G, slope, counts, i, j):
    counts[i] -= 1
    counts[j] += 1
    gained, lost = G[j], G[i]
    for k in range(len(slope)):
        slope[k] += gained[k] - lost[k]


@njit(cache=True, nogil=True)
@no_type_check
def descend(G, slope, counts, most):
    """Make improving swaps until none is left, in place. Returns the change in the objective."""
    diagonal, total, improved = np.diag(G).copy(), 0.0, True
    noise = 1e-13 * diagonal.max()
    while improved:
        improved = False
        for i in range(len(counts)):
            if counts[i] == 0:
                continue
            best, choice = -noise - diagonal[i] + 2 * slope[i], -1
            for j in range(len(counts)):
                change = 2 * (slope[j] - G[i, j]) + diagonal[j]
                if change < best and counts[j] < most and j != i:
                    best, choice = change, j
            if choice >= 0:
                total += best + diagonal[i] - 2 * slope[i]
                _move(G, slope, counts, i, choice)
                improved = True
    return total


@njit(cache=True, nogil=True)
@no_type_check
def anneal(G, now, best, most, partners, costs, temperatures, seed):
    """One sweep over the chosen units at each temperature.

    `now` and `best` are (counts, slope, [value]), both updated in place. A unit may move to its
    `partners`, which lie at the squared distances `costs`.
    """
    np.random.seed(seed)
    counts, slope, value = now
    chosen = np.repeat(np.arange(len(counts)), counts)
    # Exponential draws are reused along random strides: fresh ones would cost more than the rest.
    thresholds = -np.log(1 - np.random.random(4096))
    for temperature in temperatures:
        draw = np.random.randint(1 << 30)
        stride = 2 * np.random.randint(2048) + 1
        for slot in range(len(chosen)):
            i = chosen[slot]
            own = 2 * slope[i]
            for k in range(partners.shape[1]):
                draw += stride
                j = partners[i, k]
                change = 2 * slope[j] - own + costs[i, k]
                if change < temperature * thresholds[draw & 4095] and counts[j] < most:
                    _move(G, slope, counts, i, j)
                    chosen[slot] = j
                    value[0] += change
                    if value[0] < best[2][0]:
                        for unit in range(len(counts)):
                            best[0][unit], best[1][unit] = counts[unit], slope[unit]
                        best[2][0] = value[0]
                    break
