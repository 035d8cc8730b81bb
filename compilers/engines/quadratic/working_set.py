"""Kernels: solve exactly on a working set of controls, price all the others in blocks, and repeat."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from functools import partial

import numpy as np

from ednm_dsl.compilers.algorithms.box_qp import interior_point, least_squares, pivot
from ednm_dsl.compilers.algorithms.cholesky import Cholesky
from ednm_dsl.compilers.algorithms.simplex import rebalanced
from ednm_dsl.compilers.bound.candidates import Candidate, Effort
from ednm_dsl.compilers.engines.quadratic.dense import dense_weights
from ednm_dsl.compilers.engines.quadratic.form import QuadraticForm
from ednm_dsl.spaces.support.arrays import Array, distinct_rows
from ednm_dsl.spaces.support.resources import available_memory, one_blas_thread

#: The most controls whose Gram block is factorised at once. Denser solutions go to `dense_weights`.
_LARGEST = 10_000
#: Up to this size, an interior-point solve is cheap enough to replace any pivoting that falls short.
_CHEAP = 500
#: Between these supports, rough steps on a wide working set find the support faster than exact ones.
_ROUGH_SUPPORT = range(120, 2500)


class _State:
    """The weight on each class of identical controls. Merging them shares weight and keeps G regular."""

    def __init__(self, form: QuadraticForm) -> None:
        instance = form.instance
        self.form = form
        self.first, self.group = distinct_rows(form.gram.points[instance.pool])
        self.units, self.count = instance.pool[self.first], np.bincount(self.group)
        self.cap = instance.allowed.cap * self.count
        self.ridge, self.pull = instance.lam / self.count, form.pull[self.first]
        self.factor, self.factored = Cholesky(), np.zeros(0, dtype=int)
        self.ill_conditioned = False
        # Start evenly on a few of the controls most like the treated.
        order = np.argsort(form.gram.diagonal(self.units) - 2 * self.pull, kind="stable")
        few = order[: max(64, np.searchsorted(np.cumsum(self.cap[order]), 1) + 1)]
        self.x = np.zeros(len(order))
        self.x[few] = self.cap[few] / self.cap[few].sum()
        if len(few) > 3000:  # Under a tight bound, too many to have free at once: fill them up instead.
            self.x[few] = np.clip(1 - (np.cumsum(self.cap[few]) - self.cap[few]), 0, self.cap[few])

    def slope(self) -> Array:
        return np.asarray(self.form.gram.times(self.units, self.units, self.x) - self.pull)

    @property
    def free(self) -> Array:
        return np.asarray((self.x > 0) & (self.x < self.cap * (1 - 1e-12)))

    def rows(self, indices: Array, start: int, stop: int) -> Array:
        """Rows start:stop of G on these indices, as far as the diagonal."""
        rows = self.form.gram.block(self.units[indices[start:stop]], self.units[indices[:stop]])
        diagonal = np.einsum("ii->i", rows[:, start:])
        # The jitter only damps the step from the current weights, so it does not bias the answer.
        diagonal += self.ridge[indices[start:stop]] + 1e-13 * (diagonal + diagonal.mean() / len(rows))
        return rows

    def improve_roughly(self, slope: Array) -> None:
        from ednm_dsl.compilers.algorithms.coordinates import sweep

        g = slope + self.ridge * self.x
        working = self._working_set(g, min(5 * int(self.free.sum()), 2000))
        G = self.form.gram.block(self.units[working], self.units[working], np.float32)
        G[np.diag_indices_from(G)] += self.ridge[working]
        centred = (g[working] - np.median(g[self.free])).astype(np.float32)
        self._move(working, sweep(G, centred, *self._bounds(working)))

    def improve(self, slope: Array, largest: int, stalled: bool) -> None:
        g, support = slope + self.ridge * self.x, int((self.x > 0).sum())
        room = min(max(support, 200), 300 if self.ill_conditioned else 1500, largest - int(self.free.sum()))
        if len(working := self._working_set(g, room)) < 2:
            return
        step = None
        with one_blas_thread() if len(working) < 600 else nullcontext(), suppress(np.linalg.LinAlgError):
            step = self._pivot(working, g - g[working].mean())
        self.ill_conditioned = step is None
        if step is None:
            self.forget()
            G = self.rows(working, 0, len(working))
            with one_blas_thread() if len(working) < 2000 else nullcontext():
                low, high = self._bounds(working)
                uncapped = self.cap.min() >= 1 and len(working) < 2000
                d = least_squares(G, g[working], low) if uncapped and not stalled else None
                step = working, interior_point(G, g[working], low, high) if d is None else d
        self._move(*step)

    def _move(self, indices: Array, step: Array) -> None:
        self.x[indices] = rebalanced(self.x[indices] + step, self.cap[indices], self.x[indices].sum())

    def forget(self) -> None:
        self.factor, self.factored = Cholesky(), np.zeros(0, dtype=int)

    def _working_set(self, g: Array, room: int) -> Array:
        """The free controls, heaviest first, then up to `room` that would gain from leaving their bound."""
        if len(self.x) <= _CHEAP:
            return np.argsort(-self.x, kind="stable")
        x, free = self.x, np.flatnonzero(self.free)
        level = np.median(g[free]) if len(free) else (g[x > 0].max() + g[x == 0].min(initial=g.max())) / 2
        urge = np.where(self.free, 0, np.where(x > 0, g - level, level - g))
        eager = np.flatnonzero(urge > 0)
        eager = eager[np.argsort(-urge[eager], kind="stable")]
        if len(eager) > room:
            # The most eager tend to be neighbours that do one job, so the picks thin out down the list.
            ramp = np.linspace(0, 1, room)
            eager = eager[np.arange(room) + (ramp**2 * min(len(eager) - room, 20 * room)).astype(int)]
        if (x > 0).sum() <= _CHEAP:  # Those at their cap cost little to include, and save rounds.
            free = np.setdiff1d(np.flatnonzero(x), eager)
        return np.concatenate([free[np.argsort(-x[free], kind="stable")], eager])

    def _bounds(self, indices: Array) -> tuple[Array, Array]:
        return -self.x[indices], self.cap[indices] - self.x[indices]

    def _pivot(self, working: Array, g: Array) -> tuple[Array, Array] | None:
        new = working[~np.isin(working, self.factored)]
        # Pinning a stale entry costs about as much as a few fresh rows, so a mostly current factor is kept.
        if len(working) <= _CHEAP or len(self.factored) + len(new) > 1.08 * len(working):
            self.forget()
            new = working
        indices = self.factored = np.concatenate([self.factored, new])
        self.factor.grow(len(new), partial(self.rows, indices))
        side = np.where(np.isin(indices, working), 0, np.where(self.x[indices] > 0, 1, -1))
        releases = 10 if len(working) <= _CHEAP else 2 if len(working) < 3000 else 0
        result = pivot(self.factor, g[indices], *self._bounds(indices), side, releases)
        return (indices, result[0]) if result and (result[1] or len(working) > _CHEAP) else None


def working_set(form: QuadraticForm, effort: Effort) -> Iterator[Candidate]:
    instance, state = form.instance, _State(form)
    largest = int(min(_LARGEST, math.sqrt(available_memory() / 24))) if len(state.x) > 2000 else _LARGEST
    best, stalled = (math.inf, math.inf), 0
    warming = len(state.x) > 1500
    while stalled < 3:
        slope = state.slope()
        weights, spread_slope = (state.x / state.count)[state.group], slope[state.group]
        candidate = form.candidate(weights, form.squared_error(weights, spread_slope), spread_slope, "working set")
        yield candidate
        if (gap := instance.gap(candidate.objective, candidate.bound)) <= 1e-5 * effort.tolerance:
            return
        progress = candidate.objective < best[0] * (1 - 1e-9) or gap < best[1] / 2
        stalled = 0 if progress else stalled + 1
        falling = candidate.objective < 0.93 * best[0]
        best = min(best[0], candidate.objective), min(best[1], gap)
        if (stalled or state.ill_conditioned) and gap <= effort.tolerance / 2:
            return

        if state.free.sum() > 0.9 * largest:
            state.forget()
            yield from dense_weights(form, effort, weights, spread_slope)
            return
        # Once rough steps stop paying, exact ones finish the job.
        warming &= falling and not state.ill_conditioned
        if warming and int(state.free.sum()) in _ROUGH_SUPPORT:
            state.improve_roughly(slope)
        else:
            state.improve(slope, largest, stalled > 0)
