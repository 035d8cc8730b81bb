"""Random coordinate descent on a working set: a cheap way to find out who belongs in it. It claims no bound."""

from typing import no_type_check

import numpy as np

from ednm_dsl.spaces.support.compiling import compiled

_EPOCHS = 40
_OVER_RELAXATION = 1.6
#: The total is held by an augmented Lagrangian: its weight as a share of G's diagonal, and its multiplier's step.
_STIFFNESS, _MULTIPLIER_STEP = 0.1, 0.3


@compiled(fastmath=True)
@no_type_check
def sweep(G, g, low, high):
    """Roughly min ½dᵀGd + gᵀd with Σd = 0 and low ≤ d ≤ high. `G` and `g` are single precision."""
    np.random.seed(0)
    d = np.zeros(len(g))
    order = np.arange(len(g))
    stiffness = _STIFFNESS * np.mean(np.diag(G))
    total = multiplier = 0.0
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
        multiplier += _MULTIPLIER_STEP * stiffness * total
    return d
