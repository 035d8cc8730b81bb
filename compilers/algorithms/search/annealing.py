"""Swap search on min xᵀGx + 2gᵀx over whole numbers with a fixed total, compiled.

`slope` is Gx + g, so moving one copy from i to j changes the objective by 2(slopeⱼ − slopeᵢ) + ‖eⱼ − eᵢ‖²_G.
Simulated annealing (Kirkpatrick, Gelatt and Vecchi 1983) also takes a rise, if it is below the temperature
times an exponential draw. It proves nothing: bounds come from the relaxation.
"""

from typing import no_type_check

import numpy as np

from ednm_dsl.compilers.algorithms.search.draws import below, seeded, uniform
from ednm_dsl.spaces.support.compiling import compiled

#: Exponential draws are reused along random strides, since fresh ones would cost more than the rest. A power of 2.
_THRESHOLDS = 4096


@compiled(inline="always")
@no_type_check
def _move(G, slope, counts, sides, i, j):
    """One copy goes from i to j."""
    matrix, sums, _, _ = sides
    sums[:] += matrix[j] - matrix[i]
    counts[i] -= 1
    counts[j] += 1
    gained, lost = G[j], G[i]
    for k in range(len(slope)):
        slope[k] += gained[k] - lost[k]


@compiled(inline="always")
@no_type_check
def _sides(limits, counts):
    """`limits` are the matrix, low and high of low ≤ matrixᵀcounts ≤ high. The sums go second."""
    matrix, low, high = limits
    return matrix, (matrix.T * counts).sum(axis=1), low, high


@compiled(inline="always")
@no_type_check
def _keeps(sides, i, j, other, its):
    """Whether the sides still hold once a copy has gone from i to j, and one from `other` to `its`."""
    matrix, sums, low, high = sides
    for k in range(len(sums)):
        if not low[k] <= sums[k] + matrix[j, k] - matrix[i, k] + matrix[its, k] - matrix[other, k] <= high[k]:
            return False
    return True


@compiled(inline="always")
@no_type_check
def _straying(counts, home, i, j):
    """Half the change in ‖counts − home‖² when a copy moves from i to j."""
    return counts[j] - home[j] - counts[i] + home[i] + 1


@compiled()
@no_type_check
def descend(G, slope, counts, most, limits):
    """Make improving swaps until none is left, in place. Returns the change in the objective."""
    diagonal = np.diag(G).copy()
    sides = _sides(limits, counts)
    noise = 1e-13 * diagonal.max()
    total = 0.0
    improved = True
    while improved:
        improved = False
        for i in range(len(counts)):
            if counts[i] == 0:
                continue
            # The terms in i alone are left out of each change, so they go into the mark that it must beat.
            best = -noise - diagonal[i] + 2 * slope[i]
            choice = -1
            for j in range(len(counts)):
                change = 2 * (slope[j] - G[i, j]) + diagonal[j]
                if change < best and counts[j] < most and j != i and _keeps(sides, i, j, i, i):
                    best, choice = change, j
            if choice >= 0:
                total += best + diagonal[i] - 2 * slope[i]
                _move(G, slope, counts, sides, i, choice)
                improved = True
    return total


@compiled()
@no_type_check
def anneal(G, now, best, most, limits, singles, doubles, home, pull, temperatures, seed):
    """One sweep over the chosen units at each temperature.

    `now` and `best` are (counts, slope, [value]), both updated in place. For each unit, `singles` holds
    the units it may move to, and `doubles` such a move together with another unit's; each with its
    squared length. The walk's stationary distribution is multiplied by exp(−pull·‖counts − home‖²/2).
    """
    generator = seeded(seed)
    counts, _, _ = now
    sides = _sides(limits, counts)
    thresholds = np.empty(_THRESHOLDS)
    for k in range(_THRESHOLDS):
        thresholds[k] = -np.log(1 - uniform(generator))
    for temperature in temperatures:
        draw = below(generator, 1 << 30)
        stride = 2 * below(generator, _THRESHOLDS // 2) + 1  # Odd, so that it reaches every threshold.
        _sweep(G, now, best, most, sides, singles, doubles, home, pull, temperature, thresholds, draw, stride)


@compiled(inline="always")
@no_type_check
def _sweep(G, now, best, most, sides, singles, doubles, home, pull, temperature, thresholds, draw, stride):
    """Each chosen unit makes the first of its double moves that is accepted, or else the first of its single ones."""
    counts, slope, _ = now
    partners, costs = singles
    triples, double_costs = doubles
    for i in range(len(counts)):
        if counts[i] == 0:
            continue
        own = slope[i]
        moved = False
        for k in range(triples.shape[1]):
            draw += stride
            j, other, its = triples[i, k, 0], triples[i, k, 1], triples[i, k, 2]
            change = 2 * (slope[j] - own + slope[its] - slope[other]) + double_costs[i, k]
            # Joined without branches: each test alone is too close to a coin flip to predict.
            fits = (counts[other] > (other == i)) & (counts[j] < most) & (counts[its] + (its == j) < most)
            threshold = thresholds[draw & (_THRESHOLDS - 1)]  # Read any earlier, it compiles to half the speed.
            if fits & (change < temperature * (threshold + pull)):
                straying = _straying(counts, home, i, j) + _straying(counts, home, other, its)
                allowance = threshold - pull * (straying + (other == i) + (its == j))
                if change < temperature * allowance and _keeps(sides, i, j, other, its):
                    _move(G, slope, counts, sides, i, j)
                    _move(G, slope, counts, sides, other, its)
                    moved = True
                    break
        if not moved:
            for k in range(partners.shape[1]):
                draw += stride
                threshold = thresholds[draw & (_THRESHOLDS - 1)]
                j = partners[i, k]
                change = 2 * (slope[j] - own) + costs[i, k]
                allowance = threshold - (pull * _straying(counts, home, i, j) if pull else 0.0)
                if change < temperature * allowance and counts[j] < most and _keeps(sides, i, j, i, i):
                    _move(G, slope, counts, sides, i, j)
                    moved = True
                    break
        if moved:
            _record(now, best, change)


@compiled(forceinline=True, _nrt=False)  # Counting references to these arrays would cost more than it does.
@no_type_check
def _record(now, best, change):
    """Add a move's change to the value, and keep the state if it is the best so far."""
    counts, slope, value = now
    best_counts, best_slope, best_value = best
    value[0] += change
    if value[0] < best_value[0]:
        for unit in range(len(counts)):
            best_counts[unit], best_slope[unit] = counts[unit], slope[unit]
        best_value[0] = value[0]
