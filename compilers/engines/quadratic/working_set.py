"""Kernels: solve exactly on a working set of controls, price all the others in blocks, and repeat.

The squared objective is xᵀGx − 2·pullᵀx plus a constant, over the capped simplex. Each round computes its gradient
at every control, lets in those that would gain from leaving their bound, and solves on them and the free ones by
block pivoting (Júdice and Pires 1994). If G is too nearly singular for that, it uses non-negative least squares, or
under a cap an interior point. While the objective still falls fast, rough coordinate steps do instead. Least squares
and the rough steps each save about a third of the time on a row of the benchmark.

The objective is convex, so it lies above its tangent, and the tangent's least value over the simplex is a bound
(Frank and Wolfe 1956). That holds at any weights, however well a round went.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial

import numpy as np

from ednm_dsl.compilers.algorithms.quadratic.box_qp import interior_point, least_squares, pivot
from ednm_dsl.compilers.algorithms.quadratic.cholesky import Cholesky
from ednm_dsl.compilers.algorithms.quadratic.simplex import level_for, rebalanced
from ednm_dsl.compilers.bound.candidates import Candidate, Effort
from ednm_dsl.compilers.bound.twins import Classes
from ednm_dsl.compilers.engines.composed.loop import restrict_and_price
from ednm_dsl.compilers.engines.quadratic.form import QuadraticForm
from ednm_dsl.spaces.support.arrays import Array, distinct_rows
from ednm_dsl.spaces.support.kinds import Floats, Indices
from ednm_dsl.spaces.support.resources import available_memory, one_blas_thread

#: The most controls whose Gram block is factorised at once. Denser solutions go to the loop.
_LARGEST = 10_000
#: Up to this size a solve costs less than a round of pricing, so it is carried to its end.
_CHEAP = 500
#: The search starts evenly on at least this many controls.
_FIRST = 64
#: A round lets in as many controls as have weight, within these limits; the fewest if pivoting has failed.
_FEWEST_NEW, _MOST_NEW = 250, 1500
#: The newcomers are drawn from this many times their number, since the most eager tend to do one job.
_SHORTLIST = 20
#: How often pivoting may release pins in a cheap set. In a larger one a new round does more good.
_RELEASES = 10
#: Rough steps serve in pools above this size, with so many in use, while each cuts the objective to this share.
_ROUGH_POOL, _ROUGH_SUPPORT, _ROUGH_FALL = 1500, range(120, 2500), 0.93
#: They let in this many times the controls in use, up to a limit.
_ROUGH_GROWTH, _ROUGH_MOST_NEW = 5, 2000
#: Least squares adds one control at a time, so beyond this size an interior point is faster.
_MOST_SQUARES = 2000
#: Below this size BLAS threads only contend.
_ONE_THREAD = 1000
#: A weight below this share of the mean is likely left over from an interior point, and worth another round.
_SLIVER = 1e-6
#: The search ends after this many rounds without progress.
_PATIENCE = 3


class WorkingSet:
    """The weight on each class of identical controls. Merging them shares weight and keeps G regular."""

    def __init__(self, form: QuadraticForm) -> None:
        instance = form.instance
        self.form = form
        rows = instance.twins[:, None] if instance.allowed.has_sides else form.gram.points[instance.pool]
        # With no penalty the base weights only share out each class's total, which the tie rule does afterwards.
        self.classes = instance.classes(*distinct_rows(rows)) if instance.lam else Classes(*distinct_rows(rows), None)
        self.first, self.group, self.count = self.classes.first, self.classes.group, self.classes.count
        self.units = instance.pool[self.first]
        self.cap = instance.allowed.cap * self.count
        self.ridge = instance.lam / self.classes.base
        self.pull = form.pull[self.first]
        self.ill_conditioned = False
        diagonal = form.gram.diagonal(self.units)
        self.curvature = float(np.median(diagonal + self.ridge)) or 1.0
        # Fill up the controls most like the treated, so that under a tight bound few are free.
        order = np.argsort(diagonal - 2 * self.pull, kind="stable")
        share = np.minimum(self.cap, self.count / min(_FIRST, self.count.sum()))[order]
        self.x: Floats = np.zeros(len(order))
        self.x[order] = np.clip(1 - (np.cumsum(share) - share), 0, share)

    def slope(self) -> Array:
        return np.asarray(self.form.gram.times(self.units, self.units, self.x) - self.pull)

    @property
    def free(self) -> Array:
        return np.asarray((self.x > 0) & (self.x < self.cap * (1 - 1e-12)))

    @property
    def has_slivers(self) -> bool:
        held = self.x[self.x > 0]
        return bool(held.min() < _SLIVER * held.mean())

    def rows(self, indices: Array, start: int, stop: int) -> Array:
        """Rows start:stop of G on these indices, as far as the diagonal."""
        rows = self.form.gram.block(self.units[indices[start:stop]], self.units[indices[:stop]])
        diagonal = np.einsum("ii->i", rows[:, start:])
        # The jitter only damps the step from the current weights, so it does not bias the answer.
        diagonal += self.ridge[indices[start:stop]] + 1e-13 * (diagonal + diagonal.mean() / len(rows))
        return rows

    def improve_roughly(self, slope: Floats) -> None:
        from ednm_dsl.compilers.algorithms.quadratic.coordinates import sweep

        g = slope + self.ridge * self.x
        working = self._working_set(g, min(_ROUGH_GROWTH * int(np.count_nonzero(self.x)), _ROUGH_MOST_NEW))
        G = self.form.gram.block(self.units[working], self.units[working], np.float32)
        G[np.diag_indices_from(G)] += self.ridge[working]
        x, cap = self.x[working], self.cap[working]
        centred = g[working] - np.median(g[self.x > 0])
        self.x[working] = rebalanced(x + sweep(G, centred.astype(np.float32), -x, cap - x), cap, x.sum())

    def improve(self, slope: Floats, largest: int, has_stalled: bool) -> None:
        g = slope + self.ridge * self.x
        support = int((self.x > 0).sum())
        room = _FEWEST_NEW if self.ill_conditioned else min(max(support, _FEWEST_NEW), _MOST_NEW)
        working = self._working_set(g, min(room, largest - int(self.free.sum())))
        if len(working) < 2:
            return
        x, cap = self.x[working], self.cap[working]
        with one_blas_thread() if len(working) < _ONE_THREAD else nullcontext():
            step = self._pivot(working, g[working] - g[working].mean(), -x, cap - x)
            self.ill_conditioned = step is None
            if step is None:
                G = self.rows(working, 0, len(working))
                if cap.min() >= 1 and len(working) < _MOST_SQUARES and not has_stalled:
                    step = least_squares(G, g[working], -x)
                if step is None:
                    step = interior_point(G, g[working], -x, cap - x)
        self.x[working] = rebalanced(x + step, cap, x.sum())

    def _working_set(self, g: Array, room: int) -> Array:
        """The free controls, heaviest first, then up to `room` that would gain from leaving their bound."""
        if len(self.x) <= _CHEAP:
            return np.argsort(-self.x, kind="stable")
        x, free = self.x, np.flatnonzero(self.free)
        # A full control gains from a high gradient, an empty one from a low. The free ones mark the level between,
        # but where they are few it is the level that keeps the total under a gradient step, so both kinds come in.
        step = x - g / self.curvature
        level = np.median(g[free]) if 2 * len(free) > (x > 0).sum() else level_for(step, self.cap) * self.curvature
        urge = np.where(self.free, 0, np.where(x > 0, g - level, level - g))
        eager = np.flatnonzero(urge > 0)
        eager = eager[np.argsort(-urge[eager], kind="stable")]
        if len(eager) > room:
            ramp = np.linspace(0, 1, room)  # The picks thin out down the list.
            eager = eager[np.arange(room) + (ramp**2 * min(len(eager) - room, _SHORTLIST * room)).astype(int)]
        if (x > 0).sum() <= _CHEAP:  # Those at their cap cost little to include, and save rounds.
            free = np.setdiff1d(np.flatnonzero(x), eager)
        return np.concatenate([free[np.argsort(-x[free], kind="stable")], eager])

    def _pivot(self, working: Indices, g: Floats, low: Floats, high: Floats) -> Floats | None:
        factor = Cholesky()
        is_cheap = len(working) <= _CHEAP
        try:
            factor.grow(len(working), partial(self.rows, working))
            result = pivot(factor, g, low, high, _RELEASES if is_cheap else 0)
        except np.linalg.LinAlgError:
            return None
        if not result:
            return None
        step, is_optimum, _ = result
        return step if is_optimum or not is_cheap else None


def largest_set() -> int:
    return int(min(_LARGEST, math.sqrt(available_memory() / 24)))


def working_set(form: QuadraticForm, effort: Effort) -> Iterator[Candidate]:
    instance = form.instance
    state = WorkingSet(form)
    largest = largest_set()
    least_objective = least_gap = math.inf
    stalled = 0
    is_rough = len(state.x) > _ROUGH_POOL
    while stalled < _PATIENCE:
        slope = state.slope()
        weights, spread_slope = state.classes.spread(state.x), slope[state.group]
        candidate = form.candidate(weights, form.squared_error(weights, spread_slope), spread_slope, "working set")
        yield candidate
        gap = instance.gap(candidate.objective, candidate.bound)
        if gap <= 1e-5 * effort.tolerance:
            return
        progress = candidate.objective < least_objective * (1 - 1e-9) or gap < least_gap / 2
        stalled = 0 if progress else stalled + 1
        is_rough &= candidate.objective < _ROUGH_FALL * least_objective and not state.ill_conditioned
        least_objective = min(least_objective, candidate.objective)
        least_gap = min(least_gap, gap)
        if (stalled or (state.ill_conditioned and not state.has_slivers)) and gap <= effort.tolerance / 2:
            return

        if state.free.sum() > largest - _FEWEST_NEW:
            yield from restrict_and_price(instance, effort)
            return
        if is_rough and np.count_nonzero(state.x) in _ROUGH_SUPPORT:
            state.improve_roughly(slope)
        else:
            state.improve(slope, largest, stalled > 0)
