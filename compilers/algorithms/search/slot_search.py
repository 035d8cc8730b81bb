"""Simulated annealing (Kirkpatrick, Gelatt and Vecchi 1983) on any sum of norms and costs, under linear constraints.

Each slot holds one control, picked from a list with a cost for each. A control adds its row of a sparse matrix to
the sums z. The objective is √((costs + Σ norms of groups of z)² + ridge·Σcounts²/members); other entries of z must
lie in a box, and counts must stay within their limits. Breaking those is allowed at a rising price, and only states
that break nothing are kept. It proves nothing.
"""

from typing import no_type_check

import numpy as np

from ednm_dsl.compilers.algorithms.search.draws import below, seeded, uniform
from ednm_dsl.spaces.support.compiling import compiled

_COST, _NORMS, _SQUARES, _EXCESS = range(4)
_FEASIBLE = 1e-7
#: One proposal in this many moves two slots, so that the second may undo the first's imbalance.
_DOUBLE_EVERY = 4
_SAMPLE = 2000


@compiled(inline="always")
@no_type_check
def _power(x, q):
    return x * x if q == 2 else abs(x) if q == 1 else abs(x) ** q


@compiled(inline="always")
@no_type_check
def _root(x, q):
    return np.sqrt(max(x, 0.0)) if q == 2 else x if q == 1 else max(x, 0.0) ** (1 / q)


@compiled()
@no_type_check
def walk(problem, lists, held, paid, best, temperature, price, proposals, seed):
    """Propose moves at one temperature. Returns whether the last state is valid, and the first moves' effects.

    `lists` has the starts, controls and costs of the lists, and whether there is one for each control, which a slot
    then takes over. `held` and `paid` are each slot's control and cost, and `best` has counts and [objective]. Those
    three are updated. The steps are closures, because passing this many arrays would cost more than using them.
    """
    generator = seeded(seed)
    (starts, columns, entries), origin, group, exponent, low, high, most, members, ridge = problem
    first, options, costs, by_control = lists
    z, powers, totals = origin.copy(), np.zeros(len(exponent)), np.zeros(4)
    counts, holder, normed = np.zeros(len(most), np.int64), np.zeros(len(most), np.int64), len(group)

    def add(control, sign):
        totals[_SQUARES] += (2 * sign * counts[control] + 1) / members[control]
        totals[_EXCESS] += max(counts[control] + sign - most[control], 0) - max(counts[control] - most[control], 0)
        counts[control] += sign
        k, stop = starts[control], starts[control + 1]
        while k < stop and columns[k] < normed:
            own, change = group[columns[k]], 0.0
            q = exponent[own]
            while k < stop and columns[k] < normed and group[columns[k]] == own:
                old = z[columns[k]]
                z[columns[k]] = new = old + sign * entries[k]
                change += _power(new, q) - _power(old, q)
                k += 1
            totals[_NORMS] += _root(powers[own] + change, q) - _root(powers[own], q)
            powers[own] += change
        excess = 0.0
        for at in range(k, stop):
            side, old = columns[at] - normed, z[columns[at]]
            z[columns[at]] = new = old + sign * entries[at]
            excess += max(new - high[side], low[side] - new, 0.0) - max(old - high[side], low[side] - old, 0.0)
        totals[_EXCESS] += excess

    def objective():
        return np.sqrt((totals[_COST] + totals[_NORMS]) ** 2 + ridge * totals[_SQUARES])

    for column in range(normed):
        powers[group[column]] += _power(z[column], exponent[group[column]])
    for number in range(len(powers)):
        totals[_NORMS] += _root(powers[number], exponent[number])
    totals[_COST], totals[_EXCESS] = paid.sum(), np.maximum(np.maximum(low, -high), 0).sum()
    for slot in range(len(held)):
        add(held[slot], 1)
        holder[held[slot]] = slot

    slots, controls, charges = np.zeros(2, np.int64), np.zeros(2, np.int64), np.zeros(2)
    rises = np.zeros(min(proposals, _SAMPLE))
    for proposal in range(proposals):
        before, broken, slot, moves = objective(), totals[_EXCESS], below(generator, len(held)), 0
        while moves < 2:
            owner = held[slot] if by_control else slot
            pick = first[owner] + below(generator, first[owner + 1] - first[owner])
            slots[moves], controls[moves], charges[moves], wanted = slot, held[slot], paid[slot], options[pick]
            add(held[slot], -1)
            add(wanted, 1)
            totals[_COST] += costs[pick] - paid[slot]
            held[slot], paid[slot], moves = wanted, costs[pick], moves + 1
            if counts[wanted] > most[wanted] and held[holder[wanted]] == wanted:
                slot = holder[wanted]  # A full control makes one of its holders move on.
            elif proposal % _DOUBLE_EVERY:
                break
            else:
                slot = below(generator, len(held))
        rise = objective() - before
        if proposal < len(rises):
            rises[proposal] = rise
        is_taken = rise + price * (totals[_EXCESS] - broken) < -temperature * np.log(1 - uniform(generator))
        for move in range(moves - 1, -1, -1):
            slot = slots[move]
            if not is_taken:
                add(held[slot], -1)
                add(controls[move], 1)
                totals[_COST] += charges[move] - paid[slot]
                held[slot], paid[slot] = controls[move], charges[move]
            holder[held[slot]] = slot
        if totals[_EXCESS] < _FEASIBLE and objective() < best[1][0] * (1 - 1e-10):
            best[0][:], best[1][0] = counts, objective()
    return totals[_EXCESS] < _FEASIBLE, rises
