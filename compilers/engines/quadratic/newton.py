"""Finite features: Newton's method on the dual, which has one variable a feature however many the units.

The penalty falls by steps from where the weights are even down to lam, and `RidgeDual` solves each step from the
last. With lam = 0 this path ends at the minimiser of least norm (Tikhonov and Arsenin 1977), which is the tie rule.
The bound is the objective's tangent at the weights, and at lam also the dual's own value: both by weak duality.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ednm_dsl.compilers.algorithms.quadratic.ridge_dual import RidgeDual
from ednm_dsl.compilers.algorithms.quadratic.simplex import rebalanced
from ednm_dsl.compilers.bound.candidates import Candidate, Effort
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.witnesses import Claim, Dual
from ednm_dsl.compilers.engines.quadratic.form import QuadraticForm
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.weight_shape import ROUNDING
from ednm_dsl.spaces.data.factored import Factored
from ednm_dsl.spaces.data.gram import MOST_FEATURES
from ednm_dsl.spaces.support.arrays import Array

_RIDGE_STEP = 30
#: Weights that move less than this in a step have reached the end of the path.
_STILL = 1e-6
#: Variances and ridges below these shares, of the largest and the smallest variance, are rounding.
_LEAST_VARIANCE, _LEAST_RIDGE = 1e-20, 1e-15


def finite_features(form: QuadraticForm, effort: Effort) -> Iterator[Candidate]:
    instance = form.instance
    dual = RidgeDual(form.centred, instance.allowed.cap, instance.base)
    ridge = len(instance.pool) * dual.variances.max()
    smallest = max(dual.variances.min(), _LEAST_VARIANCE * dual.variances.max())
    earlier = None
    best, best_gap = None, np.inf
    while True:
        last_ridge = ridge
        ridge = max(ridge / _RIDGE_STEP, instance.lam)
        weights = on_path = dual.solve(0.0, ridge)
        if earlier is not None and np.array_equal(earlier > 0, on_path > 0):
            # On a fixed support the path is nearly straight, so its end is in sight before rounding spoils it.
            ahead = (on_path - earlier) * (ridge - instance.lam) / (last_ridge - ridge)
            weights = rebalanced(on_path + ahead, instance.allowed.cap)
        candidate = form.candidate(weights, *form.slope(weights), "dual Newton")
        if ridge == instance.lam:  # The dual's own point bounds better than a residual full of rounding.
            candidate = candidate.with_claim(_claim(form, dual, form.centred, np.zeros(0)))
        gap = instance.gap(candidate.objective, candidate.bound)
        if best is not None and best_gap <= effort.tolerance and gap > max(10 * best_gap, 1e-12):
            return
        still = best is not None and abs(weights - best.weights).sum() < _STILL
        if best is None or gap <= max(best_gap, 1e-12) or candidate.objective < best.objective:
            best, best_gap = candidate, gap
            yield candidate
        if ridge == instance.lam or (still and gap <= 1e-3 * effort.tolerance) or ridge < _LEAST_RIDGE * smallest:
            return
        earlier = on_path


def has_only_bands(instance: Instance) -> bool:
    """Whether `within_bands` serves: a penalised 2-norm of dense or factored features, under limits on some means.

    Weights of any sign, and the entropy penalty, need have no such limits.
    """
    allowed, term = instance.allowed, instance.error
    is_wanted = allowed.bands or instance.is_dense
    if not (instance.lam and is_wanted and isinstance(term, ex.Norm) and ex.is_two_norm(term)):
        return False
    features = instance.view.values[ex.norm_parts(term)[0]]
    is_few = isinstance(features, np.ndarray) and features.shape[1] <= MOST_FEATURES
    return (is_few or isinstance(features, Factored)) and not (allowed.rules or allowed.is_integer)


def within_bands(form: QuadraticForm, effort: Effort) -> Iterator[Candidate]:
    """Nothing if the limits cannot be met. They are often slack, so the answer without them is tried first."""
    instance = form.instance
    allowed = instance.allowed

    def is_allowed(weights: Array) -> bool:
        return all(side.excess(weights) <= ROUNDING for side in allowed.linear_sides)

    if not instance.is_dense:
        *_, free = finite_features(form, effort)
        if is_allowed(free.weights):
            yield free
            return
    columns, widths = form.centred, None
    if allowed.bands:
        limited = np.hstack([band.matrix for band in allowed.bands])
        widths = np.concatenate([np.full(band.matrix.shape[1], band.width) for band in allowed.bands])
        columns = columns.beside(limited) if isinstance(columns, Factored) else np.hstack([columns, limited])
    dual = RidgeDual(columns, allowed.cap, instance.base, widths, instance.penalty)
    ridge, last_ridge = np.inf, instance.lam * instance.penalty.as_squares
    while ridge > last_ridge:
        ridge = max(min(ridge, len(instance.pool) * dual.variances.max()) / _RIDGE_STEP, last_ridge)
        weights = dual.solve(0.0, ridge)
        if not is_allowed(weights):
            return
    objective = instance.penalised(form.slope(weights)[0] ** 0.5, weights)
    yield Candidate(
        weights, objective, _claim(form, dual, columns, np.zeros(0) if widths is None else widths), "dual Newton"
    )


def _claim(form: QuadraticForm, dual: RidgeDual, columns: Any, widths: Array) -> Claim:
    """From the dual's point at lam. The `columns` are the features, and then those that the `widths` limit."""
    instance = form.instance
    penalty = instance.penalty
    ridge = instance.lam * penalty.as_squares
    # A feature that is constant in the pool has no multiplier, and its best one is its imbalance.
    multipliers = np.where(np.isinf(dual.spread), -dual.mean, ridge * dual.y[1:] / dual.spread)
    beta, prices = np.split(multipliers, [len(multipliers) - len(widths)])
    least = penalty.lowest(columns @ (-2 * multipliers), instance.allowed.cap, instance.lam, instance.base)
    squared = float(least - beta @ beta - 2 * widths @ abs(prices))
    return Claim(max(squared, 0) ** 0.5, Dual([form.function(beta)], sides=prices if len(widths) else None))
