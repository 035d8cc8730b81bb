"""The marginal likelihood of a sum of Gaussian processes, maximised by L-BFGS (Rasmussen and Williams 2006, ch. 5).

The outcomes of each arm have the covariance σ²(I + Σₖ aₖKₖ) and a free mean. The mean and σ² are at their best, so
the gradient of the deviance in any parameter is Σ M ∘ dK, with M = C⁻¹ − n·ααᵀ/(rᵀα) and α = C⁻¹r.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ednm_dsl.spaces.parts.kernels import Kernel, distance
from ednm_dsl.spaces.support.kinds import Floats, Indices
from ednm_dsl.spaces.support.resources import one_blas_thread

#: The range of a part's variance against the noise's, and of a scale against its default, as logarithms.
_AMPLITUDES = (math.log(1e-4), math.log(1e5))
_SCALES = (math.log(1e-3), math.log(32))
#: The logarithms of the covariates' scales have a normal prior with this SD about their mean.
_SPREAD = 2.0
#: The step of a finite difference.
_STEP = 1e-5
#: L-BFGS stops after this many evaluations, or at this change in the deviance for each unit.
_MOST_STEPS, _FLAT = 40, 1e-4

#: The rows of one arm, and their outcomes.
Sample = tuple[Indices, Floats]


@dataclass(frozen=True, eq=False)
class Process:
    kernel: Kernel
    points: Floats
    #: If set, units of different cells are independent.
    cells: Indices | None = None
    #: How many scales are fitted: none, one for all the bandwidths, or, `by_column`, one for each column.
    scales: int = 0
    by_column: bool = False

    def matrix(self, rows: Indices, scales: Floats) -> Floats:
        if self.by_column or not self.scales:
            points = self.points[rows] * (np.exp(scales) if self.scales else 1)
            return self._masked(self.kernel._matrix(points, points), rows)
        narrower = self.kernel._with_sigma(lambda sigma: (sigma or 1) * math.exp(-scales[0]))
        return self._masked(narrower._matrix(self.points[rows], self.points[rows]), rows)

    def _masked(self, K: Floats, rows: Indices) -> Floats:
        return K if self.cells is None else K * np.equal.outer(self.cells[rows], self.cells[rows])

    def gradient(self, rows: Indices, scales: Floats, K: Floats, M: Floats) -> Floats:
        if self.by_column and self.kernel == Kernel.linear():  # Each column adds its own outer product.
            points = self.points[rows] * np.exp(scales)
            return np.asarray(2 * np.einsum("ij,ij->j", points, self._masked(M, rows) @ points))
        if not (self.by_column and self.kernel._is_radial):
            changes = (self.matrix(rows, scales + step) - K for step in _STEP * np.eye(self.scales))
            return np.array([np.vdot(M, change) / _STEP for change in changes])
        # One stretch of all distances gives the kernel's slope, and each column has its share of a squared distance.
        points = self.points[rows] * np.exp(scales)
        squared = distance(points, points) ** 2
        B = M * (self.matrix(rows, scales + _STEP) - K) / (_STEP * np.where(squared > 0, squared, np.inf))
        return np.asarray(2 * (B.sum(axis=1) @ points**2 - np.einsum("ij,ij->j", points, B @ points)))


@dataclass(frozen=True, eq=False)
class Fit:
    #: For each process: its kernel's multiplier over the noise's variance, and its scales.
    variances: Floats
    scales: list[Floats]


def fitted(processes: Sequence[Process], samples: Sequence[Sample]) -> Fit:
    from scipy.optimize import minimize

    # The parameters are logarithms: first each process's variance, and then each one's scales.
    count = len(processes)
    ends = np.cumsum([count, *(process.scales for process in processes)])
    some = np.concatenate([rows[:100] for rows, _ in samples])
    sizes = np.array([np.diag(process.matrix(some, np.zeros(process.scales))).mean() or 1.0 for process in processes])

    def objective(x: Floats) -> tuple[float, Floats]:
        logs, *scales = np.split(x, ends[:-1])
        parts = [_deviance(processes, np.exp(logs) / sizes, scales, *sample) for sample in samples]
        spread = [(own - own.mean()) / _SPREAD if len(own) else own for own in scales]
        prior = np.concatenate([np.zeros(count), *spread])
        deviance = sum(value for value, _ in parts) + prior @ prior
        gradient = sum(slope for _, slope in parts) + 2 * prior / _SPREAD
        return float(deviance), gradient

    bounds = [_AMPLITUDES] * count + [_SCALES] * (ends[-1] - count)
    start = np.zeros(ends[-1])
    start[:count] = 1.0
    n = sum(len(rows) for rows, _ in samples)
    with one_blas_thread():
        # With n added, the rule for stopping is a change in the deviance for each unit.
        offset = objective(start)[0] - n

        def shifted(x: Floats) -> tuple[float, Floats]:
            deviance, gradient = objective(x)
            return deviance - offset - 2 * n, gradient

        options = {"maxfun": _MOST_STEPS, "ftol": _FLAT}
        found = minimize(shifted, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    logs, *scales = np.split(found.x, ends[:-1])
    return Fit(np.exp(logs) / sizes, [np.exp(own) for own in scales])


def _deviance(
    processes: Sequence[Process], variances: Floats, scales: list[Floats], rows: Indices, y: Floats
) -> tuple[float, Floats]:
    from scipy.linalg.lapack import dpotrf, dpotri

    with np.errstate(over="ignore", invalid="ignore"):
        matrices = [process.matrix(rows, own) for process, own in zip(processes, scales, strict=True)]
        factor, failed = dpotrf(np.eye(len(y)) + sum(a * K for a, K in zip(variances, matrices, strict=True)), lower=1)
    log_determinant = math.nan if failed else 2 * np.log(np.diag(factor)).sum()
    if not np.isfinite(log_determinant):
        return 1e12, np.zeros(len(processes) + sum(map(len, scales)))
    inverse = dpotri(factor, lower=1)[0]
    inverse += np.tril(inverse, -1).T
    ones = inverse.sum(axis=0)
    residual = y - ones @ y / ones.sum()
    alpha = inverse @ residual
    M = inverse - np.outer(alpha, alpha * (len(y) / (residual @ alpha)))
    by_variance, by_scales = [], []
    for process, own, K, variance in zip(processes, scales, matrices, variances, strict=True):
        by_variance.append(variance * np.vdot(M, K))
        by_scales.append(variance * process.gradient(rows, own, K, M))
    deviance = len(y) * np.log(residual @ alpha) + log_determinant
    return float(deviance), np.concatenate([by_variance, *by_scales])
