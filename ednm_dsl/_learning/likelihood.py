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
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.resources import one_blas_thread

#: The range of a part's variance against the noise's, and of a scale against its default, as logarithms.
_AMPLITUDES, _SCALES = (math.log(1e-4), math.log(1e5)), (math.log(1e-3), math.log(32))
#: The logarithms of the covariates' scales have a normal prior with this SD about their mean.
_SPREAD = 2.0
_STEP, _MOST_STEPS, _FLAT = 1e-5, 40, 1e-4

#: The rows of one arm, and their outcomes.
Sample = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Process:
    kernel: Kernel
    points: Array
    #: If set, units of different cells are independent.
    cells: Array | None = None
    #: How many scales are fitted: none, one for all the bandwidths, or, `by_column`, one for each column.
    scales: int = 0
    by_column: bool = False

    def matrix(self, rows: Array, scales: Array) -> Array:
        if self.by_column or not self.scales:
            points = self.points[rows] * (np.exp(scales) if self.scales else 1)
            return self._masked(self.kernel._matrix(points, points), rows)
        narrower = self.kernel._with_sigma(lambda sigma: (sigma or 1) * math.exp(-scales[0]))
        return self._masked(narrower._matrix(self.points[rows], self.points[rows]), rows)

    def _masked(self, K: Array, rows: Array) -> Array:
        return K if self.cells is None else K * np.equal.outer(self.cells[rows], self.cells[rows])

    def gradient(self, rows: Array, scales: Array, K: Array, M: Array) -> Array:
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
    variances: Array
    scales: list[Array]


def fitted(processes: Sequence[Process], samples: Sequence[Sample]) -> Fit:
    from scipy.optimize import minimize

    count, ends = len(processes), np.cumsum([len(processes), *(process.scales for process in processes)])
    some = np.concatenate([rows[:100] for rows, _ in samples])
    sizes = np.array([np.diag(process.matrix(some, np.zeros(process.scales))).mean() or 1.0 for process in processes])

    def objective(x: Array) -> tuple[float, Array]:
        logs, *scales = np.split(x, ends[:-1])
        parts = [_deviance(processes, np.exp(logs) / sizes, scales, *sample) for sample in samples]
        spread = [(own - own.mean()) / _SPREAD if len(own) else own for own in scales]
        prior = np.concatenate([np.zeros(count), *spread])
        return float(sum(value for value, _ in parts) + prior @ prior), sum(
            slope for _, slope in parts
        ) + 2 * prior / _SPREAD

    bounds, start = (
        [_AMPLITUDES] * count + [_SCALES] * (ends[-1] - count),
        np.where(np.arange(ends[-1]) < count, 1.0, 0.0),
    )
    n = sum(len(rows) for rows, _ in samples)
    with one_blas_thread():
        # With n added, the rule for stopping is a change in the deviance for each unit.
        offset = objective(start)[0] - n
        found = minimize(
            lambda x: ((both := objective(x))[0] - offset - 2 * n, both[1]),
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxfun": _MOST_STEPS, "ftol": _FLAT},
        )
    logs, *scales = np.split(found.x, ends[:-1])
    return Fit(np.exp(logs) / sizes, [np.exp(own) for own in scales])


def _deviance(
    processes: Sequence[Process], variances: Array, scales: list[Array], rows: Array, y: Array
) -> tuple[float, Array]:
    from scipy.linalg.lapack import dpotrf, dpotri

    with np.errstate(over="ignore", invalid="ignore"):
        matrices = [process.matrix(rows, own) for process, own in zip(processes, scales, strict=True)]
        factor, failed = dpotrf(np.eye(len(y)) + sum(a * K for a, K in zip(variances, matrices, strict=True)), lower=1)
    if failed or not np.isfinite(determinant := 2 * np.log(np.diag(factor)).sum()):
        return 1e12, np.zeros(len(processes) + sum(map(len, scales)))
    inverse = dpotri(factor, lower=1)[0]
    inverse += np.tril(inverse, -1).T
    ones = inverse.sum(axis=0)
    residual = y - ones @ y / ones.sum()
    alpha = inverse @ residual
    M = inverse - np.outer(alpha, alpha * (len(y) / (residual @ alpha)))
    parts = list(zip(processes, scales, matrices, variances, strict=True))
    slopes = [a * process.gradient(rows, own, K, M) for process, own, K, a in parts]
    by_variance = [a * np.vdot(M, K) for _, _, K, a in parts]
    return float(len(y) * np.log(residual @ alpha) + determinant), np.concatenate([by_variance, *slopes])
