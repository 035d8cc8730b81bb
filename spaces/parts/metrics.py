"""Distances between units, for Lipschitz spaces."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl.spaces.data.distances import (
    ANY_FINITE,
    TRIANGLE_SAMPLE,
    CrossDistances,
    Distances,
    FunctionDistances,
    PointDistances,
    TableDistances,
    refuse_asymmetric,
    refuse_negative,
)
from ednm_dsl.spaces.data.propensity import propensity_logit
from ednm_dsl.spaces.data.scaling import whitened
from ednm_dsl.spaces.data.units import Units, suggestion
from ednm_dsl.spaces.support.arguments import typechecked
from ednm_dsl.spaces.support.arrays import Array, FrozenArray, Real, finite_floats, positive
from ednm_dsl.spaces.support.errors import ModelError, listing
from ednm_dsl.spaces.support.hints import Matrix, PairwiseFunction
from ednm_dsl.spaces.support.printing import call, show

Scale = Sequence[Real] | Mapping[str, Real] | Array | None


class Metric(ABC):
    """A distance between units, for `Space.lipschitz` and `Caliper.on`.

    Build one with the static methods. `Space.lipschitz` also takes the names `"mahalanobis"`, `"euclidean"`,
    `"manhattan"` and `"propensity"`, or a function of two 2-D arrays.
    """

    @staticmethod
    @typechecked
    def mahalanobis(pooled: bool = True) -> Metric:
        """The Mahalanobis distance.

        Parameters
        ----------
        pooled : bool, default True
            Whether to use the pooled within-group covariance, with the divisor n − 2, as MatchIt does. Otherwise it is
            the whole study's covariance, as in Stata.

        Returns
        -------
        Metric
            The metric, for `Space.lipschitz` or `Caliper.on`.
        """
        return _Mahalanobis(pooled)

    @staticmethod
    @typechecked
    def euclidean(scale: Scale = None) -> Metric:
        """The Euclidean distance: the square root of the sum of the squared differences.

        Parameters
        ----------
        scale : sequence or dict, optional
            A multiplier for each covariate, in order or by name. Those that a dict leaves out keep their own units, as
            all do by default.

        Returns
        -------
        Metric
            The metric, for `Space.lipschitz` or `Caliper.on`.
        """
        return _Minkowski.build(2, scale)

    @staticmethod
    @typechecked
    def manhattan(scale: Scale = None) -> Metric:
        """The Manhattan distance: the sum of the absolute differences.

        Parameters
        ----------
        scale : sequence or dict, optional
            A multiplier for each covariate, in order or by name. Those that a dict leaves out keep their own units, as
            all do by default.

        Returns
        -------
        Metric
            The metric, for `Space.lipschitz` or `Caliper.on`.

        Examples
        --------
        If a year of age moves expected earnings by at most 150 dollars, a year of school by 600, and so on, then the
        worst-case bias is in dollars:

        >>> from ednm_dsl import Metric, Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> metric = Metric.manhattan({"age": 150, "educ": 600, "re74": 0.5, "re75": 0.5})
        >>> round((Space.lipschitz(metric) @ Weights.probability()).solve(study).error)
        764
        """
        return _Minkowski.build(1, scale)

    @staticmethod
    def propensity() -> Metric:
        """The distance in the logit of the propensity score.

        The score comes from a logistic regression of the treatment on the covariates. For the probabilities themselves,
        see `Study.propensity`.

        Returns
        -------
        Metric
            The metric, for `Space.lipschitz` or `Caliper.on`.
        """
        return _Propensity()

    @staticmethod
    def precomputed(D: Matrix) -> Metric:
        """Distances that you have worked out yourself.

        Parameters
        ----------
        D : array-like or pandas.DataFrame
            The distances, either n × n and symmetric, or with a row for each treated unit and a column for each
            control. A labelled frame is aligned by label, and anything else is in the input's order. An infinite entry
            forbids that pair.

        Returns
        -------
        Metric
            The metric, for `Space.lipschitz` or `Caliper.on`.

        Raises
        ------
        ModelError
            If `D` is not a matrix, or has a negative or NaN entry.

        Notes
        -----
        If the target is another population, `D` must be square and without labels: first the study's rows, and then the
        target's.

        Examples
        --------
        >>> import numpy as np
        >>> from ednm_dsl import Metric, Space, Study, Weights, n1
        >>> study = Study.from_arrays([1, 2, 3, 4, 5], [1, 1, 0, 0, 0])
        >>> metric = Metric.precomputed([[1, 2, 9], [1, np.inf, 5]])
        >>> (Space.lipschitz(metric) @ Weights.subset(n1)).solve(study).pairs
           treated  control  distance  share
        0        0        3       2.0    1.0
        1        1        2       1.0    1.0
        """
        table = finite_floats(D, "The precomputed distance matrix", or_infinite=True)
        if table.ndim != 2:
            raise ModelError(f"Precomputed distances must form a matrix, not the shape {table.shape}.")
        refuse_negative(table)
        axes = D.axes if isinstance(D, pd.DataFrame) else []
        labelled = not all(isinstance(axis, pd.RangeIndex) and axis.start == 0 for axis in axes)
        return _Precomputed(FrozenArray(table), tuple(map(tuple, axes)) if labelled else ())

    @typechecked
    def floor(self, d0: Real) -> Metric:
        """The same metric, with distinct points at least `d0` apart (Kallus 2017, Corollary 3).

        This is not a caliper: it forbids no pair.

        Parameters
        ----------
        d0 : float
            The least distance between units whose covariates differ.

        Returns
        -------
        Metric
            The metric, for `Space.lipschitz` or `Caliper.on`.
        """
        return _Floored(self, positive(d0, "The floor d0", or_zero=True))

    @property
    def _is_proven(self) -> bool:
        """Whether the triangle inequality holds whatever the data."""
        return True

    @property
    def _forbids(self) -> bool:
        """Whether some distance is infinite."""
        return False

    @property
    def _reads_covariates(self) -> bool:
        """Whether units with the same covariates are at the same distances."""
        return True

    @property
    def _goes_by_column(self) -> bool:
        """Whether it is a norm of the differences in the columns themselves."""
        return False

    @abstractmethod
    def _bind(self, units: Units) -> Distances: ...


def as_metric(metric: Metric | str | PairwiseFunction) -> Metric:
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
    pooled: bool = True

    def _bind(self, units: Units) -> Distances:
        scaled = units if self.pooled else replace(units, weighted=(True, False))
        return PointDistances(whitened(scaled, pooled=self.pooled), 2)

    def __repr__(self) -> str:
        return call("Metric.mahalanobis", pooled=None if self.pooled else False)


@dataclass(frozen=True)
class _Propensity(Metric):
    def _bind(self, units: Units) -> Distances:
        # Which way the line runs can decide a tie, so it must not depend on which arm is called treated.
        return PointDistances(propensity_logit(units) * (1 if units.treated[0] else -1), 2)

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

    @property
    def _goes_by_column(self) -> bool:
        return True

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
    #: The rows' and the columns' labels, if it came as a frame that has any.
    labels: tuple[tuple[Any, ...], ...] = ()

    @property
    def _is_proven(self) -> bool:
        return False

    @property
    def _forbids(self) -> bool:
        return bool(np.isinf(self.table.values).any())

    @property
    def _reads_covariates(self) -> bool:
        return False

    def _bind(self, units: Units) -> Distances:
        table = self.table.values
        treated = units.treated
        if len(units.outside) and (self.labels or table.shape != (len(units),) * 2):
            raise ModelError(
                f"With another population as the target, precomputed distances need the shape {(len(units),) * 2} "
                "and no labels: the study's rows, then the target's."
            )
        if self.labels:
            rows, columns = _by_label(self.labels, units)
            is_square = bool((rows >= 0).all() and (columns >= 0).all())
        elif table.shape in [(len(units),) * 2, (len(units.index),) * 2]:
            is_square = True
            rows = columns = units.position if len(table) == len(units) else units.row
        elif table.shape == (treated.sum(), (~treated).sum()):
            is_square = False
            in_order = units.to_input_order(treated)
            rows = columns = np.where(in_order, np.cumsum(in_order), np.cumsum(~in_order))[units.position] - 1
        else:
            raise ModelError(
                f"The precomputed distances have the shape {table.shape}. This study needs {(len(units),) * 2}, "
                f"or ({treated.sum()}, {(~treated).sum()}) for treated by controls."
            )
        if is_square:
            refuse_asymmetric(table[np.ix_(rows, columns)], "The precomputed distance matrix")
            return TableDistances(table, rows, columns, caliper=ANY_FINITE if self._forbids else np.inf)
        if units.has_several_arms:
            raise ModelError(f"With three or more arms, precomputed distances need the shape {(len(units),) * 2}.")
        return CrossDistances(table, np.where(treated, rows, columns), treated, caliper=ANY_FINITE)

    def __repr__(self) -> str:
        return call("Metric.precomputed", self.table)


def _by_label(labels: tuple[tuple[Any, ...], ...], units: Units) -> tuple[Array, Array]:
    """Each unit's row and column in a labelled table, or −1."""
    axes = [pd.Index(list(axis)) for axis in labels]
    wanted = units.index[units.row]
    if all(axis.is_unique and axis.nlevels == wanted.nlevels for axis in [*axes, wanted]):
        rows, columns = (axis.get_indexer(wanted) for axis in axes)
        absent = np.where(units.treated, rows, columns) < 0
        if not absent.any():
            return rows, columns
        cause = f"there is none for {listing(wanted[absent])}"
    else:
        cause = "labels repeat, or have other levels than the study's"
    raise ModelError(
        f"The precomputed distances cannot be aligned by label: {cause}. Label the rows with the treated "
        "and the columns with the controls, or pass D.to_numpy() in the input's order."
    )


@dataclass(frozen=True)
class _Function(Metric):
    function: PairwiseFunction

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

    @property
    def _forbids(self) -> bool:
        return self.metric._forbids

    @property
    def _reads_covariates(self) -> bool:
        return self.metric._reads_covariates

    def _bind(self, units: Units) -> Distances:
        distances = self.metric._bind(units)
        return replace(distances, floor=max(distances.floor, self.d0))

    def __repr__(self) -> str:
        return call(f"{self.metric!r}.floor", self.d0)
