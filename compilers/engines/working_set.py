"""Kernels: solve exactly on a working set of controls, price all the others in blocks, and repeat."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import nullcontext, suppress

import numpy as np

from ednm_dsl.compilers.engines.box_qp import Factor, interior_point
from ednm_dsl.compilers.engines.dense import dense_weights
from ednm_dsl.compilers.engines.quadratic import QuadraticForm
from ednm_dsl.compilers.engines.simplex import rebalanced
from ednm_dsl.compilers.search import Candidate, Effort
from ednm_dsl.spaces.arrays import Array, distinct_rows
from ednm_dsl.spaces.resources import available_memory, one_blas_thread

#: The most controls whose Gram block is factorised at once. Denser solutions go to `dense_weights`.
_LARGEST = 10_000
#: Up to this size, an interior-point solve is cheap enough to replace any pivoting that falls short.
_CHEAP = 1200


class _State:
    """The weight on each class of identical controls. Merging them shares weight and keeps G regular."""

    def __init__(self, form: QuadraticForm) -> None:
        instance = form.instance
        self.form = form
        self.first, self.group = distinct_rows(form.gram.points[instance.pool])
        self.units, self.count = instance.pool[self.first], np.bincount(self.group)
        self.cap = instance.allowed.cap * self.count
        self.ridge, self.pull = instance.lam / self.count, form.pull[self.first]
        self.factor: Factor | None = None
        self.ill_conditioned = False
        # Start evenly on a few of the controls most like the treated.
        order = np.argsort(form.gram.diagonal(self.units) - 2 * self.pull, kind="stable")
        few = order[: max(64, np.searchsorted(np.cumsum(self.cap[order]), 1) + 1)]
        self.x = np.zeros(len(order))
        self.x[few] = self.cap[few] / self.cap[few].sum()

    def slope(self, scope: Array) -> Array:
        return np.asarray(self.form.gram.times(self.units[scope], self.units, self.x) - self.pull[scope])

    def block(self, rows: Array, columns: Array) -> Array:
        block = self.form.gram.block(self.units[rows], self.units[columns])
        if rows is columns:
            # The jitter only damps the step from the current weights, so it does not bias the answer.
            block[np.diag_indices(len(rows))] += self.ridge[rows] + 1e-13 * (
                np.diag(block) + np.diag(block).min()
            )
        return block

    def urge(self, scope: Array, slope: Array) -> tuple[Array, Array]:
        """The free members of `scope`, and for the others how much leaving the bound would gain."""
        x, cap = self.x[scope], self.cap[scope]
        g = slope + self.ridge[scope] * x
        free = (x > 0) & (x < cap * (1 - 1e-12))
        level = np.median(g[free]) if free.any() else (g[x > 0].max() + g[x == 0].min(initial=g.max())) / 2
        return free, np.where(free, 0, np.where(x > 0, g - level, level - g))

    def improve(self, scope: Array, slope: Array, largest: int) -> None:
        free, urge = self.urge(scope, slope)
        eager = np.flatnonzero(urge > 0)
        eager = eager[np.argsort(-urge[eager], kind="stable")]
        room = int(min(max(200, min(free.sum(), 1500)), largest - free.sum()))
        if len(eager) > room:
            # The most eager tend to be neighbours that do one job, so half are spread over the rest.
            rest = eager[room // 2 : 6 * room]
            eager = np.append(eager[: room // 2], rest[np.linspace(0, len(rest) - 1, room // 2).astype(int)])
        held = scope[free][np.argsort(-self.x[scope[free]], kind="stable")]
        g = np.zeros(len(self.x))
        g[scope] = slope + self.ridge[scope] * self.x[scope]
        if len(working := np.concatenate([held, scope[eager]])) < 2:
            return
        with one_blas_thread() if len(working) < 800 else nullcontext():
            step = None
            if not self.ill_conditioned:
                with suppress(np.linalg.LinAlgError):
                    step = self._pivot(working, len(eager), g)
            if step is None:
                self.factor, self.ill_conditioned = None, len(working) <= _CHEAP
                low, high = self._bounds(working)
                step = working, interior_point(self.block(working, working), g[working], low, high)
        moved, d = step
        self.x[moved] = rebalanced(self.x[moved] + d, self.cap[moved], self.x[moved].sum())

    def _bounds(self, indices: Array) -> tuple[Array, Array]:
        return -self.x[indices], self.cap[indices] - self.x[indices]

    def _pivot(self, working: Array, newcomers: int, g: Array) -> tuple[Array, Array] | None:
        old = np.zeros(0, dtype=int) if self.factor is None else self.factor.indices
        new, stale = np.setdiff1d(working, old), np.setdiff1d(old, working)
        if self.factor is not None and len(old) > _CHEAP and len(new) + len(stale) < 0.2 * len(old):
            if len(new):
                self.factor.extend(new)
        else:
            self.factor = None  # Freed before its successor is allocated.
            self.factor = Factor(self.block, working, newcomers)
        indices = self.factor.indices
        side = np.where(np.isin(indices, working), 0, np.where(self.x[indices] > 0, 1, -1))
        result = self.factor.pivot(g[indices] - g[working].mean(), *self._bounds(indices), side)
        return (indices, result[0]) if result and (result[1] or len(working) > _CHEAP) else None


def working_set(form: QuadraticForm, effort: Effort) -> Iterator[Candidate]:
    instance, state = form.instance, _State(form)
    largest = int(min(_LARGEST, math.sqrt(available_memory() / 32))) if len(state.x) > 2000 else _LARGEST
    everyone, best, stalled = np.arange(len(state.x)), (math.inf, math.inf), 0
    while stalled < 3:
        slope = state.slope(everyone)
        weights, spread_slope = (state.x / state.count)[state.group], slope[state.group]
        candidate = form.candidate(
            weights, form.squared_error(weights, spread_slope), spread_slope, "working set"
        )
        yield candidate
        if (gap := instance.gap(candidate.objective, candidate.bound)) <= 1e-3 * effort.tolerance:
            return
        progress = candidate.objective < best[0] * (1 - 1e-9) or gap < best[1] / 2
        stalled = 0 if progress else stalled + 1
        best = min(best[0], candidate.objective), min(best[1], gap)
        if (stalled or state.ill_conditioned) and gap <= effort.tolerance / 2:
            return

        free, urge = state.urge(everyone, slope)
        if free.sum() > 0.9 * largest:
            state.factor = None
            yield from dense_weights(form, effort, weights, spread_slope)
            return
        # Pricing everyone is the dearest step, so a shortlist gets a few rounds to itself first.
        shortlist = max(4000, 4 * int(free.sum()))
        scope = everyone if len(everyone) < 2 * shortlist else np.sort(np.argsort(-urge)[:shortlist])
        scope = np.union1d(scope, np.flatnonzero(free))
        state.improve(scope, slope[scope], largest)
        for _ in range(2 if len(scope) < len(everyone) and effort.clock.remaining else 0):
            state.improve(scope, state.slope(scope), largest)
