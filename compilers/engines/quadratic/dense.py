"""Kernel weights that are spread over too many controls to factorise.

An accelerated proximal gradient method (Beck and Teboulle 2009), in a metric that holds the top of K's spectrum
exactly (a Nyström factor) and bounds the rest by a multiple of the identity. The bound is the objective's tangent
at each iterate, from an exact gradient, so the approximation affects only the speed.
"""

import math
from collections.abc import Iterator

import numpy as np

from ednm_dsl.compilers.algorithms.ridge_dual import RidgeDual
from ednm_dsl.compilers.bound.candidates import Candidate, Effort
from ednm_dsl.compilers.engines.quadratic.form import QuadraticForm
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.resources import available_memory

_LEAST_RANK, _MOST_RANK, _MOST_BYTES = 10, 1000, 6e8

_MOST_STEPS = 1000


def _nystrom(form: QuadraticForm, weights: Array) -> Array:
    n, support = len(weights), np.flatnonzero(weights)
    rank = int(
        max(_LEAST_RANK, min(_MOST_RANK, len(support) // 4, min(_MOST_BYTES, available_memory() / 8) // (8 * n)))
    )
    landmarks = np.unique(support[np.linspace(0, len(support) - 1, rank).astype(int)])
    spectrum, axes = np.linalg.eigh(form.block(landmarks, landmarks))
    kept = spectrum > 1e-10 * spectrum[-1]
    return np.asarray(form.block(np.arange(n), landmarks) @ (axes[:, kept] / np.sqrt(spectrum[kept])))


def dense_weights(form: QuadraticForm, effort: Effort, weights: Array, slope: Array) -> Iterator[Candidate]:
    instance, lam = form.instance, form.instance.lam
    factor = _nystrom(form, weights)
    dual = RidgeDual(factor, instance.allowed.cap)
    rest = max(1e-3 * lam, 1e-6 * float(dual.variances.sum()))
    # The gradient is affine, so it is extrapolated along with the point at no cost.
    point, point_slope, momentum = weights, slope, 1.0
    for _ in range(_MOST_STEPS):
        dual.recentre(point - (point_slope + lam * point) / (lam + rest))
        new = dual.solve(point @ factor, lam + rest)
        squared_error, new_slope = form.slope(new)
        step = new - point
        unexplained = step @ (new_slope - point_slope) - np.sum((step @ factor) ** 2)
        if unexplained > rest * (step @ step) + 1e-17:
            rest = 1.5 * unexplained / (step @ step)
            continue
        candidate = form.candidate(new, squared_error, new_slope, "proximal gradient")
        yield candidate
        if instance.gap(candidate.objective, candidate.bound) <= effort.tolerance / 10:
            return
        if step @ (new - weights) < 0:
            momentum = 1.0
        following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        ratio = math.sqrt(lam / (lam + rest))
        push, momentum = min((momentum - 1) / following, (1 - ratio) / (1 + ratio)), following
        point, point_slope = new + push * (new - weights), new_slope + push * (new_slope - slope)
        weights, slope = new, new_slope
