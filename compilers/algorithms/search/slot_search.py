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

#: The running totals: the slots' costs, the groups' norms, Σcounts²/members, and all excess over the constraints.
_COST, _NORMS, _SQUARES, _EXCESS = range(4)
_FEASIBLE = 1e-7
#: One proposal in this many moves two slots, so that the second may undo the first's imbalance.
_DOUBLE_EVERY = 4
_SAMPLE = 2000


@compiled(inline="always")
@no_type_check
def _power(x, q):
    if q == 2:
        return x * x
    if q == 1:
        return abs(x)
    return abs(x) ** q


@compiled(inline="always")
@no_type_check
def _root(x, q):
    if q == 2:
        return np.sqrt(max(x, 0.0))
    if q == 1:
        return x
    return max(x, 0.0) ** (1 / q)


@compiled()
@no_type_check
def walk(problem, lists, held, paid, best, temperature, price, proposals, seed):  # noqa: C901, PLR0915
    """Propose moves at one temperature. Returns whether the last state is valid, and the first moves' effects.

    `lists` has the starts, controls and costs of the lists, and whether there is one for each control, which a slot
    then takes over. `held` and `paid` are each slot's control and cost, and `best` has counts and [objective]. Those
    three are updated. It is one long function, with closures for its steps, because passing this many arrays would
    cost more than using them.
    """
    generator = seeded(seed)
    matrix, origin, group, exponent, low, high, most, members, ridge = problem
    starts, columns, entries = matrix
    first, options, costs, by_control = lists
    best_counts, best_objective = best
    normed = len(group)  # The entries of z in the box follow these.
    z = origin.copy()
    powers = np.zeros(len(exponent))  # Σ|z|^q in each group.
    totals = np.zeros(4)
    counts = np.zeros(len(most), np.int64)
    holder = np.zeros(len(most), np.int64)  # For each control, the last slot that took it.

    def add(control, sign):
        """One copy of a control more, or with sign −1 fewer."""
        totals[_SQUARES] += (2 * sign * counts[control] + 1) / members[control]
        totals[_EXCESS] += max(counts[control] + sign - most[control], 0) - max(counts[control] - most[control], 0)
        counts[control] += sign
        # Its row's entries in the norms, a group at a time.
        k, stop = starts[control], starts[control + 1]
        while k < stop and columns[k] < normed:
            own = group[columns[k]]
            q = exponent[own]
            change = 0.0
            while k < stop and columns[k] < normed and group[columns[k]] == own:
                old = z[columns[k]]
                z[columns[k]] = new = old + sign * entries[k]
                change += _power(new, q) - _power(old, q)
                k += 1
            totals[_NORMS] += _root(powers[own] + change, q) - _root(powers[own], q)
            powers[own] += change
        # Its entries in the box.
        excess = 0.0
        for at in range(k, stop):
            side = columns[at] - normed
            old = z[columns[at]]
            z[columns[at]] = new = old + sign * entries[at]
            excess += max(new - high[side], low[side] - new, 0.0) - max(old - high[side], low[side] - old, 0.0)
        totals[_EXCESS] += excess

    def objective():
        return np.sqrt((totals[_COST] + totals[_NORMS]) ** 2 + ridge * totals[_SQUARES])

    # The totals with no control, and then with those that the slots hold.
    for column in range(normed):
        powers[group[column]] += _power(z[column], exponent[group[column]])
    for number in range(len(powers)):
        totals[_NORMS] += _root(powers[number], exponent[number])
    totals[_COST] = paid.sum()
    totals[_EXCESS] = np.maximum(np.maximum(low, -high), 0).sum()
    for slot in range(len(held)):
        add(held[slot], 1)
        holder[held[slot]] = slot

    # The slots that a proposal moves, and what they held and paid before it.
    slots, controls, charges = np.zeros(2, np.int64), np.zeros(2, np.int64), np.zeros(2)
    rises = np.zeros(min(proposals, _SAMPLE))
    for proposal in range(proposals):
        objective_before, excess_before = objective(), totals[_EXCESS]

        # Move one slot or two, each to a control from its list.
        slot = below(generator, len(held))
        moves = 0
        while moves < 2:
            owner = held[slot] if by_control else slot
            pick = first[owner] + below(generator, first[owner + 1] - first[owner])
            wanted = options[pick]
            slots[moves], controls[moves], charges[moves] = slot, held[slot], paid[slot]
            add(held[slot], -1)
            add(wanted, 1)
            totals[_COST] += costs[pick] - paid[slot]
            held[slot], paid[slot] = wanted, costs[pick]
            moves += 1
            if counts[wanted] > most[wanted] and held[holder[wanted]] == wanted:
                slot = holder[wanted]  # A full control makes one of its holders move on.
            elif proposal % _DOUBLE_EVERY:
                break
            else:
                slot = below(generator, len(held))

        # Accept the proposal by Metropolis's rule, or undo its moves, the last first.
        rise = objective() - objective_before
        if proposal < len(rises):
            rises[proposal] = rise
        is_taken = rise + price * (totals[_EXCESS] - excess_before) < -temperature * np.log(1 - uniform(generator))
        for move in range(moves - 1, -1, -1):
            slot = slots[move]
            if not is_taken:
                add(held[slot], -1)
                add(controls[move], 1)
                totals[_COST] += charges[move] - paid[slot]
                held[slot], paid[slot] = controls[move], charges[move]
            holder[held[slot]] = slot

        # Keep the best state that breaks nothing.
        if totals[_EXCESS] < _FEASIBLE and objective() < best_objective[0] * (1 - 1e-10):
            best_counts[:] = counts
            best_objective[0] = objective()
    return totals[_EXCESS] < _FEASIBLE, rises
