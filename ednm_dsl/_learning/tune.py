"""A lone kernel's bandwidth and the penalty, from the weighted arms' outcomes by marginal likelihood.

The outcomes are modelled as a constant, plus a Gaussian process with covariance γ²K, plus noise of
variance γ²·lam. Under that model error² + lam·‖W‖² is the estimate's mean squared error, up to constants.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ednm_dsl._learning.likelihood import Sample
from ednm_dsl._learning.spline_regression import lone_splines
from ednm_dsl._learning.spline_search import ROUNDS
from ednm_dsl._learning.tune_parts import rounded, tuned_parts
from ednm_dsl._learning.tune_splines import LAM, tuned_splines
from ednm_dsl.compilers.search.progress import counting, waiting
from ednm_dsl.spaces.algebra import Multiple, On, Within
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.parts.kernels import Kernel
from ednm_dsl.spaces.rkhs import Rkhs, default_sigma
from ednm_dsl.spaces.space import Space
from ednm_dsl.spaces.splines import Splines
from ednm_dsl.spaces.support.errors import DataError, warn
from ednm_dsl.spaces.support.kinds import Floats, Indices
from ednm_dsl.spaces.support.resources import one_blas_thread

_MOST_CONTROLS = 1000
_STRETCHES = np.linspace(math.log(1 / 32), math.log(32), 11)
_PENALTIES = np.linspace(math.log(1e-8), math.log(1e4), 29)


def tuned(
    space: Space, units: Units, y: Floats, seed: int, relevance: bool, progress: bool | None
) -> tuple[Space, float]:
    arms = _with_outcomes(units, y)
    if lone_splines(space)[0]:
        with counting("tuning", ROUNDS, progress) as tick:
            return _with_splines_tuned(space, units, y, arms, tick), LAM
    drawn = [np.random.default_rng(seed).permutation(rows)[:_MOST_CONTROLS] for rows in arms]
    samples = [(rows, y[rows] - y[rows].mean()) for rows in drawn]
    with waiting("tuning", progress):
        if relevance or not _is_lone_kernel(space):
            return tuned_parts(space, units, samples, relevance)
        with one_blas_thread():
            return _tuned(space, units, samples)


def _is_lone_kernel(space: Space) -> bool:
    while isinstance(space, On | Multiple):
        space = space.space
    return isinstance(space, Rkhs)


def _with_splines_tuned(
    space: Space, units: Units, y: Floats, arms: list[Indices], tick: Callable[[], object]
) -> Space:
    if isinstance(space, On):
        return replace(space, space=_with_splines_tuned(space.space, units.on(space.columns), y, arms, tick))
    if isinstance(space, Within):
        return replace(space, space=_with_splines_tuned(space.space, units, y, arms, tick))
    if isinstance(space, Multiple):
        return _with_splines_tuned(space.space, units, y, arms, tick)
    assert isinstance(space, Splines)
    return tuned_splines(space, units, y, arms, tick)


def _with_outcomes(units: Units, y: Floats) -> list[Indices]:
    """For each weighted arm, its units that have an outcome."""
    arms = []
    for arm in units.weighted:
        rows = np.flatnonzero(units.pool(arm) & np.isfinite(y))
        who = units.who(arm)
        if len(rows) < 3 or np.ptp(y[rows]) == 0:
            raise DataError(f"Tuning needs at least 3 {who} whose outcomes are known and differ. Set lam yourself.")
        if lacking := int(units.pool(arm).sum()) - len(rows):
            warn(f"{lacking} {who} have no outcome, so tuning used the other {len(rows)}.")
        arms.append(rows)
    return arms


def _tuned(space: Space, units: Units, samples: list[Sample]) -> tuple[Space, float]:
    if isinstance(space, On):
        inner, lam = _tuned(space.space, units.on(space.columns), samples)
        return replace(space, space=inner), lam
    if isinstance(space, Multiple):
        inner, lam = _tuned(space.space, units, samples)
        return replace(space, space=inner), lam * space.factor**2
    assert isinstance(space, Rkhs)
    points = space._gram(units).points
    stated = space.reproducing
    default = default_sigma(space._points(units), units.reference)
    given = [sigma or default for sigma in stated._sigmas()]

    def stretched(log_factor: float) -> Kernel:
        """All bandwidths move together, around the default: where the user started does not matter."""
        factor = math.exp(log_factor) * default / min(given, default=default)
        return stated._with_sigma(lambda sigma: rounded((sigma or default) * factor))

    def fit(log_factor: float) -> tuple[float, float]:
        kernel = stretched(log_factor)
        with np.errstate(over="ignore"):
            return _best_penalty([(kernel._matrix(points[rows], points[rows]), y) for rows, y in samples])

    best = _least(lambda log_factor: fit(log_factor)[0], _STRETCHES, 0.01) if given else 0.0
    _, lam = fit(best)
    return replace(space, reproducing=stretched(best)), rounded(lam)


class _Turned(NamedTuple):
    """One arm in the eigenbasis of its Gram matrix, where the outcomes are independent."""

    spectrum: Floats
    y: Floats
    ones: Floats


def _best_penalty(arms: list[tuple[Floats, Floats]]) -> tuple[float, float]:
    """The least −2·log-likelihood over lam, with each arm's constant and γ at their best, and that lam."""
    hopeless = (1e300, 1.0)
    if not all(abs(K).max() < 1e100 for K, _ in arms):
        return hopeless
    diagonal = np.concatenate([np.diag(K) for K, _ in arms])
    size = float(np.median(diagonal) or diagonal.mean())
    if not size > 0:
        return hopeless
    turned = []
    for K, y in arms:
        spectrum, axes = np.linalg.eigh(K / size)
        turned.append(_Turned(np.maximum(spectrum, 1e-15 * spectrum[-1]), y @ axes, axes.sum(axis=0)))

    def deviance(log_lam: float) -> float:
        total = 0.0
        for spectrum, y, ones in turned:
            variances = spectrum + math.exp(log_lam)
            residual = y - ones * (ones / variances @ y) / (ones / variances @ ones)
            total += float(len(y) * np.log(residual / variances @ residual) + np.log(variances).sum())
        return total

    best = _least(deviance, _PENALTIES, 1e-4)
    return deviance(best), size * math.exp(best)


def _least(function: Callable[[float], float], grid: Floats, accuracy: float) -> float:
    """The best point of the grid, refined between its neighbours: the likelihood can have several modes."""
    from scipy.optimize import minimize_scalar

    values = [function(point) for point in grid]
    k = int(np.argmin(values))
    bounds = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
    refined = minimize_scalar(function, bounds=bounds, method="bounded", options={"xatol": accuracy})
    return float(refined.x if refined.fun < values[k] else grid[k])
