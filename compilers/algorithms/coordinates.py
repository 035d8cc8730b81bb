"""Random coordinate descent on a working set, compiled: a cheap way to find out who belongs in it."""

from typing import no_type_check

import numpy as np
from numba import njit

_EPOCHS = 40
_OVER_RELAXATION = 1.6


@njit(cache=True, nogil=True, fastmath=True)
@no_type_check
def sweep(G, g, low, high):
    """Roughly min ½dᵀGd + gᵀd with Σd = 0 and low ≤ d ≤ high. `G` and `g` are single precision."""
    np.random.seed(0)
    d, order = np.zeros(len(g)), np.arange(len(g))
    # The total is held by an augmented Lagrangian.
    stiffness, total, multiplier = 0.1 * np.mean(np.diag(G)), 0.0, 0.0
    for _ in range(_EPOCHS):
        np.random.shuffle(order)
        for j in order:
            wanted = d[j] - _OVER_RELAXATION * (g[j] + multiplier + stiffness * total) / (G[j, j] + stiffness)
            change = min(max(wanted, low[j]), high[j]) - d[j]
            if change != 0:
                d[j] += change
                total += change
                row, step = G[j], np.float32(change)
                for k in range(len(g)):
                    g[k] += step * row[k]
        multiplier += 0.3 * stiffness * total
    return d
