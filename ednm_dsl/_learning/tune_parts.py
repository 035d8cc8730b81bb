"""Tuning for sums of spaces, strata, and a scale for each covariate: each summand is a Gaussian process of its own."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ednm_dsl._learning.likelihood import Fit, Process, Sample, fitted
from ednm_dsl.compilers.symbolic.statement import strata_of
from ednm_dsl.spaces.algebra import Multiple, On, Sum, Within
from ednm_dsl.spaces.balls import Image, Source, WithConstants
from ednm_dsl.spaces.data.implicit import Implicit
from ednm_dsl.spaces.data.partition import Partition
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.parts.kernels import Kernel
from ednm_dsl.spaces.rkhs import Rkhs, default_sigma
from ednm_dsl.spaces.space import Space, ball_of
from ednm_dsl.spaces.support.errors import ModelError
from ednm_dsl.spaces.support.kinds import Indices

#: No covariate is ignored. Each keeps a scale at which the weights would remove all but about one part in this many
#: of its imbalance, since a weak predictor can still confound.
BALANCING = 30.0
#: The least multiplier of a summand.
_FAINT = 1e-3
_EACH = 4

#: From the fit and the penalty to the tuned space.
_Rebuild = Callable[[Fit, float], Space]


def rounded(value: float, digits: int = 4) -> float:
    return float(f"{value:.{digits}g}")


def useful_pool(units: Units) -> int:
    """About how many units of an arm will carry its weight: all of them, or a few for each of the others."""
    sizes = {arm: int(units.pool(arm).sum()) for arm in units.arms}
    return min(min(sizes[arm], _EACH * (sum(sizes.values()) - sizes[arm])) for arm in units.weighted)


def tuned_parts(space: Space, units: Units, samples: Sequence[Sample], relevance: bool) -> tuple[Space, float]:
    """The space and lam."""
    parts = _Parts(relevance, useful_pool(units))
    rebuild = parts.added(space, units, None)
    if relevance and not any(process.by_column for process in parts.processes):
        raise ModelError(f"relevance=True needs a Space.kernel(...) in the model, and {space!r} has none.")
    fit = fitted(parts.processes, samples)
    lam = 1 / float(fit.variances[parts.summands].max())
    return rebuild(fit, lam), rounded(lam)


@dataclass
class _Parts:
    relevance: bool
    pool: int
    processes: list[Process] = field(default_factory=list)
    #: Which of them stand for a summand. The others are the constants of strata.
    summands: list[int] = field(default_factory=list)

    def added(self, space: Space, units: Units, cells: Indices | None) -> _Rebuild:
        if isinstance(space, Multiple):
            return self.added(space.space, units, cells)
        if isinstance(space, Sum):
            first, second = self.added(space.first, units, cells), self.added(space.second, units, cells)
            return lambda fit, lam: first(fit, lam) + second(fit, lam)
        if isinstance(space, On):
            inner = self.added(space.space, units.on(space.columns), cells)
        elif isinstance(space, Within):
            cells = _crossed(cells, strata_of(space.columns, units).codes)
            self.processes.append(Process(Kernel.linear(), np.ones((len(units), 1)), cells))
            inner = self.added(space.space, units, cells)
        else:
            return self._summand(space, units, cells)
        return lambda fit, lam: replace(space, space=inner(fit, lam))

    def _summand(self, space: Space, units: Units, cells: Indices | None) -> _Rebuild:
        k = len(self.processes)
        if isinstance(space, Rkhs):
            process, leaf = self._kernel(space, units, cells, k)
        else:
            process, leaf = _fixed(space, units, cells)
        self.summands.append(k)
        self.processes.append(process)

        def rebuild(fit: Fit, lam: float) -> Space:
            factor = rounded(max(math.sqrt(fit.variances[k] * lam), _FAINT), 3)
            return leaf(fit, lam) if factor == 1 else factor * leaf(fit, lam)

        return rebuild

    def _kernel(self, space: Rkhs, units: Units, cells: Indices | None, k: int) -> tuple[Process, _Rebuild]:
        if self.relevance:  # Whitening would mix the covariates.
            space = replace(space, scale="zscore", relevance=None)
        points = space._gram(units).points
        default = default_sigma(space._points(units), units.reference)
        given = space.reproducing._sigmas()
        least = min((sigma or default for sigma in given), default=default)
        kernel = space.reproducing._with_sigma(lambda sigma: rounded((sigma or default) * default / least))

        def rebuild(fit: Fit, _: float) -> Space:
            if not self.relevance:
                narrower = kernel._with_sigma(lambda sigma: rounded((sigma or 1) / fit.scales[k][0]))
                return replace(space, reproducing=narrower)
            floor = (default if given else 1) * math.sqrt(BALANCING / (fit.variances[k] * self.pool))
            scales = (rounded(max(scale, min(floor, 1.0)), 2) for scale in fit.scales[k])
            return replace(space, reproducing=kernel, relevance=tuple(zip(units.names, scales, strict=True)))

        if self.relevance:
            return Process(kernel, points, cells, scales=points.shape[1], by_column=True), rebuild
        return Process(kernel, points, cells, scales=1 if given else 0), rebuild


def _fixed(space: Space, units: Units, cells: Indices | None) -> tuple[Process, _Rebuild]:
    """Features with independent normal coefficients."""
    ball = ball_of(space)
    if isinstance(ball, WithConstants):
        ball = ball.ball
    features = None
    if isinstance(ball, Image) and isinstance(ball.matrix, Source):
        features = ball.matrix.bind(units)
    if features is None or isinstance(features, Implicit):
        raise ModelError(
            f"tune needs kernels, features or cells, alone, added or within strata, not {space!r}. "
            "Use regularized(lam), or choose lam with model.frontier."
        )
    if isinstance(features, Partition):
        cells = _crossed(cells, features.codes)
        features = np.ones((len(units), 1))
    dense = features if isinstance(features, np.ndarray) else features.toarray()
    return Process(Kernel.linear(), dense, cells), lambda fit, lam: space


def _crossed(cells: Indices | None, codes: Indices) -> Indices:
    return codes if cells is None else Partition.crossing([cells, codes]).codes
