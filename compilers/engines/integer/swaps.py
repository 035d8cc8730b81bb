"""Integer quadratic programs: round the relaxation, then swap controls in and out.

The controls about which the relaxation is in most doubt may move. Each gets a short list of partners, and of
pairs of moves that nearly cancel; simulated annealing walks over those, and a descent polishes its best state.
This engine claims no bound. Its caller has the relaxation's, which holds because integer weights are a part of it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise, repeat

import numpy as np

from ednm_dsl.compilers.algorithms.flows.neighbours import tree_of
from ednm_dsl.compilers.algorithms.quadratic.simplex import over_base
from ednm_dsl.compilers.bound.candidates import Candidate, Effort
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.witnesses import (
    NO_CLAIM,
)
from ednm_dsl.compilers.engines.integer.rounding import rounded
from ednm_dsl.compilers.engines.quadratic.form import QuadraticForm
from ednm_dsl.compilers.symbolic.weight_shape import ROUNDING
from ednm_dsl.spaces.support.arrays import Array

#: How many controls may move: this many for each chosen one, within these limits. Their Gram block is held whole.
_MOVABLE_EACH, _FEWEST_MOVABLE, _MOST_MOVABLE = 5, 600, 2500
_PARTNERS, _DOUBLES = 32, 200
#: Moves proposed in a default search, and between two looks at the clock.
_PROPOSALS, _PIECE = 1e9, 3e7
#: A small pool has few arrangements, so it gets at most this many sweeps for each pair of controls.
_SWEEPS_A_PAIR = 20
#: The share of the search that runs even where the rounding is close to the bound.
_LEAST_WORTH = 0.03
#: With few features countless subsets tie. This keeps the walk near the relaxation, whose norm is the least.
_PULL = 10.0
#: The range of temperatures, as shares of the barrier, in which the search neither melts nor freezes.
_HOT, _COLD = 0.09, 0.025
#: Fixed, not the number of cores, so that one seed gives one answer on any machine.
_CHAINS = 2

#: Counts, half the objective's gradient, and the objective in an array of one.
_State = tuple[Array, Array, Array]


class _Landscape:
    """The objective, in counts, as a function of the controls that may move."""

    def __init__(
        self, form: QuadraticForm, counts: Array, relaxed: Array, worth: Array | None, random: np.random.Generator
    ) -> None:
        instance = form.instance
        self.size, self.most, self.fixed = int(counts.sum()), instance.allowed.most_copies, counts
        squared_error, slope = form.slope(counts / self.size)
        self.value = self.size**2 * squared_error + instance.lam * instance.squared_norm(counts)
        squared_error, slope_there = form.slope(relaxed)
        self.floor = self.size**2 * (squared_error + instance.lam * instance.squared_norm(relaxed))
        penalty_slope = instance.lam * over_base(relaxed, instance.base)
        slope_there = self.size * (slope_there + penalty_slope)
        free = (relaxed > 0) & (relaxed < instance.allowed.cap * (1 - 1e-9))
        reduced = slope_there - (np.median(slope_there[free]) if free.any() else slope_there[relaxed > 0].max())
        if worth is not None:  # Side constraints have prices too.
            reduced = self.size * (penalty_slope - worth)
        self.movable = _movable(counts, np.where(free, relaxed * random.random(len(counts)), -abs(reduced)), random)
        self.G = form.block(self.movable, self.movable)
        self.G[np.diag_indices_from(self.G)] += (
            instance.lam * over_base(np.ones(len(counts)), instance.base)[self.movable]
        )
        self.counts = counts[self.movable]
        self.limits = _limits(instance, counts, self.movable)
        self.slope = (self.size * slope + instance.lam * over_base(counts, instance.base))[self.movable]

        apart = np.add.outer(np.diag(self.G), np.diag(self.G)) - 2 * self.G
        # Swapping identical controls changes nothing, so they are no partners.
        self.noise = 1e-12 * np.diag(self.G).max()
        apart[apart <= self.noise] = np.inf
        width, promise = min(_PARTNERS, len(apart)), apart + 2 * np.maximum(reduced[self.movable], 0)
        self.partners = np.argpartition(promise, width - 1, axis=1)[:, :width].astype(np.uint32)
        self.costs = np.take_along_axis(apart, self.partners, 1)
        self.dislike = 2 * np.maximum(reduced[self.movable], 0)

    def double_moves(self) -> tuple[Array, Array]:
        """For each unit, the shortest pairs of moves. Two that nearly cancel can pass where one cannot."""
        G, partners, costs, dislike = self.G, self.partners.astype(np.int64), self.costs, self.dislike
        width = min(_DOUBLES, partners.shape[1] ** 2)
        triples, lengths = np.zeros((len(G), width, 3), np.uint32), np.zeros((len(G), width))
        for i, j in enumerate(partners):
            others = np.append(j, i)
            shift, its = G[j] - G[i], partners[others]
            length = costs[i, :, None, None] + costs[others] + 2 * (shift[:, its] - shift[:, others, None])
            # A unit that only passes through makes a single move, or none.
            length[(its == i) | (j[:, None] == others)[:, :, None] | (length <= self.noise)] = np.inf
            promise = length + dislike[j, None, None] + dislike[its]
            picks = np.unravel_index(np.argpartition(promise, width - 1, axis=None)[:width], length.shape)
            triples[i], lengths[i] = np.column_stack([j[picks[0]], others[picks[1]], its[picks[1:]]]), length[picks]
        return triples, lengths

    def barrier(self) -> float:
        """The typical rise of a chosen control's best move, which sets the scale of temperatures."""
        chosen = np.flatnonzero(self.counts)
        rise = 2 * (self.slope[self.partners[chosen]] - self.slope[chosen, None]) + self.costs[chosen]
        rise = np.where(self.counts[self.partners[chosen]] < self.most, rise, np.inf).min(axis=1)
        return float(np.median(rise[np.isfinite(rise)])) if np.isfinite(rise).any() else 0.0

    def weights(self, counts: Array) -> Array:
        everyone = self.fixed.copy()
        everyone[self.movable] = counts
        return everyone / self.size


def _limits(instance: Instance, counts: Array, movable: Array) -> tuple[Array, Array, Array]:
    """The side constraints on the counts of the movable controls, with the others held."""
    size, held = counts.sum(), counts.copy()
    held[movable] = 0
    matrices, lows, highs = [np.zeros((len(movable), 0))], [np.zeros(0)], [np.zeros(0)]
    for side in instance.allowed.linear_sides:
        matrices.append(side.matrix[movable] if isinstance(side.matrix, np.ndarray) else side.matrix[movable].toarray())
        lows.append(size * (side.low - ROUNDING) - held @ side.matrix)
        highs.append(size * (side.high + ROUNDING) - held @ side.matrix)
    return np.ascontiguousarray(np.hstack(matrices)), np.concatenate(lows), np.concatenate(highs)


def _movable(counts: Array, doubt: Array, random: np.random.Generator) -> Array:
    """The controls about which the relaxation is in most doubt, chosen or not."""
    limit = min(_MOST_MOVABLE, max(_FEWEST_MOVABLE, _MOVABLE_EACH * int(np.count_nonzero(counts))))
    if len(counts) <= limit:
        return random.permutation(len(counts))
    order = np.argsort(-doubt, kind="stable")
    inside = order[counts[order] > 0][: limit // 2]
    return random.permutation(np.append(inside, order[counts[order] == 0][: limit - len(inside)]))


def swap_search(
    instance: Instance, effort: Effort, relaxed: Array, work: float, valid: tuple[Array, Array] | None = None
) -> Iterator[Candidate]:
    """`work` scales the fixed amount of search; at 0 it only descends, and if infinite it never ends by itself.

    Under side constraints, `valid` gives counts that meet them, and what the relaxation finds each control worth.
    """
    from ednm_dsl.compilers.algorithms.search.annealing import anneal, descend

    random = np.random.default_rng(effort.seed)
    form, lots = QuadraticForm(instance), random.permutation(len(relaxed))
    # Rounding along a tree's leaves keeps the total of every neighbourhood, and of identical controls.
    nearby = lots[tree_of(form.gram.points[instance.pool[lots]]).indices]
    counts, worth = valid or (rounded(relaxed, instance.allowed, random, nearby), None)
    land = _Landscape(form, counts, relaxed, worth, random)

    def polished(state: _State) -> Candidate:
        counts, slope, value = state
        value += descend(land.G, slope, counts, land.most, land.limits)
        return Candidate(land.weights(counts), max(value[0], 0) ** 0.5 / land.size, NO_CLAIM, "swap search")

    start = (land.counts, land.slope, np.array([land.value]))
    yield polished(start)
    if not work or not (barrier := land.barrier()) > 0 or not start[2][0] > 0:
        return
    if form.features is not None:
        # At this heat the error is about what the descent left, since each feature takes an equal share.
        barrier = min(barrier, max(start[2][0] - land.floor, 1e-9 * barrier) / form.features.shape[1])
    pull = _PULL if form.features is not None and land.most > 1 else 0.0
    home = land.size * relaxed[land.movable]
    # Search in proportion to what there is to gain, and to how many arrangements there are.
    sweep = int(np.count_nonzero(land.counts)) * (_PARTNERS + 3 * _DOUBLES)
    share = np.clip(2 * (1 - math.sqrt(max(land.floor, 0) / start[2][0])), _LEAST_WORTH, 1)
    sweeps = min(_PROPOSALS / sweep, _SWEEPS_A_PAIR * len(land.counts) ** 2) * share * (2 if math.isinf(work) else work)

    doubles = land.double_moves()

    def advance(chain: tuple[_State, _State], temperatures: Array, seed: int) -> None:
        anneal(
            land.G,
            *chain,
            land.most,
            land.limits,
            (land.partners, land.costs),
            doubles,
            home,
            pull,
            temperatures,
            seed,
        )

    with ThreadPoolExecutor(_CHAINS) as pool:
        while True:
            chains = [(_copied(start), _copied(start)) for _ in range(_CHAINS)]
            # In pieces, between which a time limit or Ctrl-C can stop the search.
            marks = barrier * np.geomspace(_HOT, _COLD, math.ceil(sweeps * sweep / _PIECE) + 1)
            for hot, cold in pairwise(marks):
                temperatures = np.geomspace(hot, cold, math.ceil(sweeps / (len(marks) - 1)))
                list(pool.map(advance, chains, repeat(temperatures), random.integers(1 << 31, size=_CHAINS)))
                yield from (polished(best) for _, best in chains)
            if not math.isinf(work):
                return
            sweeps *= 2


def _copied(state: _State) -> _State:
    counts, slope, value = state
    return counts.copy(), slope.copy(), value.copy()
