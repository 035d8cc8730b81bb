"""Distances between units, for Lipschitz spaces."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ednm_dsl.spaces.arguments import typechecked
from ednm_dsl.spaces.arrays import Array, FrozenArray, Real, finite_floats, positive
from ednm_dsl.spaces.distances import (
    TRIANGLE_SAMPLE,
    Distances,
    FunctionDistances,
    PointDistances,
    TableDistances,
    refuse_asymmetric,
    refuse_negative,
)
from ednm_dsl.spaces.errors import ModelError
from ednm_dsl.spaces.printing import call, show
from ednm_dsl.spaces.propensity import propensity_logit
from ednm_dsl.spaces.scaling import whitened
from ednm_dsl.spaces.units import Units, suggestion

Scale = Sequence[Real] | Mapping[str, Real] | Array | None


class Metric(ABC):
    """A distance δ(x, x′). Build one with the static methods."""

    @staticmethod
    def mahalanobis() -> Metric:
        """Mahalanobis distance under the pooled within-group covariance (divisor n − 2), as in MatchIt."""
        return _Mahalanobis()

    @staticmethod
    @typechecked
    def euclidean(scale: Scale = None) -> Metric:
        """The 2-norm, after multiplying columns by `scale`: one number a covariate, or a dict by name."""
        return _Minkowski.build(2, scale)

    @staticmethod
    @typechecked
    def manhattan(scale: Scale = None) -> Metric:
        """The 1-norm, with `scale` as in `euclidean`."""
        return _Minkowski.build(1, scale)

    @staticmethod
    def propensity() -> Metric:
        """Distance in the logit of a logistic regression of the treatment on the covariates."""
        return _Propensity()

    @staticmethod
    def precomputed(D: object) -> Metric:
        """Given distances in the input's row order: n × n, or treated by controls."""
        table = finite_floats(D, "The precomputed distance matrix (forbid pairs with a caliper)")
        if table.ndim != 2:
            raise ModelError(f"Precomputed distances must form a matrix, not the shape {table.shape}.")
        refuse_negative(table)
        return _Precomputed(FrozenArray(table))

    @typechecked
    def floor(self, d0: Real) -> Metric:
        """Corollary 3's metric: distinct points are at least `d0` apart. This is not a caliper."""
        return _Floored(self, positive(d0, "The floor d0", or_zero=True))

    @property
    def _is_proven(self) -> bool:
        """Whether the triangle inequality holds whatever the data."""
        return True

    @abstractmethod
    def _bind(self, units: Units) -> Distances: ...


def as_metric(metric: Metric | str | Callable[..., Any]) -> Metric:
    if isinstance(metric, Metric):
        return metric
    if not isinstance(metric, str):
        return _Function(metric)
    names = ["mahalanobis", "euclidean", "manhattan", "propensity"]
    if metric not in names:
        raise ModelError(f"There is no metric {metric!r}. {suggestion(metric, names)}")
    named: Metric = getattr(Metric, metric)()
    return named


@dataclass(frozen=True)
class _Mahalanobis(Metric):
    def _bind(self, units: Units) -> Distances:
        return PointDistances(whitened(units, pooled=True), 2)

    def __repr__(self) -> str:
        return "Metric.mahalanobis()"


@dataclass(frozen=True)
class _Propensity(Metric):
    def _bind(self, units: Units) -> Distances:
        return PointDistances(propensity_logit(units), 2)

    def __repr__(self) -> str:
        return "Metric.propensity()"


@dataclass(frozen=True)
class _Minkowski(Metric):
    p: int
    factors: tuple[float, ...] | None = None
    columns: tuple[str, ...] | None = None

    @staticmethod
    def build(p: int, scale: Scale) -> Metric:
        if scale is None:
            return _Minkowski(p)
        values = finite_floats(list(scale.values()) if isinstance(scale, Mapping) else scale, "scale")
        factors = tuple(positive(value, "Each entry of scale", or_zero=True) for value in values.ravel())
        return _Minkowski(p, factors, tuple(scale) if isinstance(scale, Mapping) else None)

    def _bind(self, units: Units) -> Distances:
        if self.factors is None:
            return PointDistances(units.X, self.p)
        covariates = tuple(dict.fromkeys(units.sources))
        names = self.columns
        if names is None:
            names = covariates if len(self.factors) == len(covariates) else units.names
        if len(names) != len(self.factors):
            raise ModelError(
                f"scale has {len(self.factors)} entries for the {len(covariates)} covariates "
                f"{list(covariates)}. Give one for each, or a dict by name."
            )
        scale = np.ones(len(units.names))
        for name, factor in zip(names, self.factors, strict=True):
            scale[units.columns([name])] = factor
        return PointDistances((units.X - units.X[0]) * scale, self.p)

    def __repr__(self) -> str:
        scale = self.factors if self.columns is None else dict(zip(self.columns, self.factors or (), strict=True))
        return call("Metric.euclidean" if self.p == 2 else "Metric.manhattan", scale=scale)


@dataclass(frozen=True)
class _Precomputed(Metric):
    table: FrozenArray

    @property
    def _is_proven(self) -> bool:
        return False

    def _bind(self, units: Units) -> Distances:
        table, n, n1 = self.table.values, len(units), int(units.treated.sum())
        if table.shape == (n, n):
            refuse_asymmetric(table, "The precomputed distance matrix")
            return TableDistances(table, units.position, units.position)
        if table.shape != (n1, n - n1):
            raise ModelError(
                f"The precomputed distances have the shape {table.shape}. This study needs {(n, n)}, "
                f"or {(n1, n - n1)} for treated by controls."
            )
        treated = units.to_input_order(units.treated)
        rank = np.where(treated, np.cumsum(treated), np.cumsum(~treated))[units.position] - 1
        # Distances inside a group are unknown. The padding stands for them, and the finite caliper
        # tells the compiler that only treated-to-control pairs exist.
        padded = np.pad(table, (0, 1), constant_values=np.inf)
        rows, columns = np.where(units.treated, rank, -1), np.where(units.treated, -1, rank)
        return TableDistances(padded, rows, columns, caliper=float(np.finfo(np.float32).max))

    def __repr__(self) -> str:
        return call("Metric.precomputed", self.table)


@dataclass(frozen=True)
class _Function(Metric):
    function: Callable[..., Any]

    @property
    def _is_proven(self) -> bool:
        return False

    def _bind(self, units: Units) -> Distances:
        distances = FunctionDistances(self.function, units.X)
        sample = np.unique(np.linspace(0, len(units) - 1, TRIANGLE_SAMPLE).astype(int))
        refuse_asymmetric(distances.between(sample, sample), "The distance function")
        return distances

    def __repr__(self) -> str:
        return show(self.function)


@dataclass(frozen=True)
class _Floored(Metric):
    metric: Metric
    d0: float

    @property
    def _is_proven(self) -> bool:
        return self.metric._is_proven

    def _bind(self, units: Units) -> Distances:
        distances = self.metric._bind(units)
        return replace(distances, floor=max(distances.floor, self.d0))

    def __repr__(self) -> str:
        return call(f"{self.metric!r}.floor", self.d0)
