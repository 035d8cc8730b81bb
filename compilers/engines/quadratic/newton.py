"""Finite features: Newton's method on the dual, which has one variable a feature however many the units.

The penalty falls by steps from where the weights are even down to lam, and `RidgeDual` solves each step from the
last. With lam = 0 this path ends at the minimiser of least norm (Tikhonov and Arsenin 1977), which is the tie rule.
The bound is the objective's tangent at the weights, and at lam also the dual's own value: both by weak duality.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ednm_dsl.compilers.algorithms.ridge_dual import RidgeDual
from ednm_dsl.compilers.algorithms.simplex import lowest, rebalanced
from ednm_dsl.compilers.bound.candidates import Candidate, Effort
from ednm_dsl.compilers.engines.quadratic.form import QuadraticForm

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
    earlier, best, best_gap = None, None, np.inf
    while True:
        last_ridge, ridge = ridge, max(ridge / _RIDGE_STEP, instance.lam)
        weights = on_path = dual.solve(0.0, ridge)
        if earlier is not None and np.array_equal(earlier > 0, on_path > 0):
            # On a fixed support the path is nearly straight, so its end is in sight before rounding spoils it.
            ahead = (on_path - earlier) * (ridge - instance.lam) / (last_ridge - ridge)
            weights = rebalanced(on_path + ahead, instance.allowed.cap)
        candidate = form.candidate(weights, *form.slope(weights), "dual Newton")
        if ridge == instance.lam:  # The dual's own point bounds better than a residual full of rounding.
            beta = -ridge * dual.y[1:] / dual.spread
            squared = lowest(2 * form.centred @ beta, instance.allowed.cap, ridge, instance.base) - float(beta @ beta)
            candidate = replace(candidate, bound=max(candidate.bound, max(squared, 0) ** 0.5))
        gap = instance.gap(candidate.objective, candidate.bound)
        if best is not None and best_gap <= effort.tolerance and gap > max(10 * best_gap, 1e-12):
            return
        still = best is not None and abs(weights - best.weights).sum() < _STILL
        if best is None or gap <= max(best_gap, 1e-12) or candidate.objective < best.objective:
            yield (best := candidate)
            best_gap = gap
        if ridge == instance.lam or (still and gap <= 1e-3 * effort.tolerance) or ridge < _LEAST_RIDGE * smallest:
            return
        earlier = on_path
