"""Ways to cut the covariates into cells, for piecewise constant spaces."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ednm_dsl.spaces.data.partition import Partition
from ednm_dsl.spaces.data.units import Units, call_users
from ednm_dsl.spaces.support.arguments import typechecked
from ednm_dsl.spaces.support.arrays import Array, Real, Whole, finite_floats
from ednm_dsl.spaces.support.errors import ModelError
from ednm_dsl.spaces.support.hints import FrameFunction
from ednm_dsl.spaces.support.printing import call, show

_Cuts = int | tuple[float, ...]


class Coarsening(ABC):
    """A way to cut the covariates into cells, for `Space.piecewise_constant` and `Space.within`.

    Build one with the static methods. Bins are closed on the left, so a value on a cut point goes in the upper bin.
    """

    @staticmethod
    def sturges() -> Coarsening:
        """Cut each column's range into ⌈log₂ n + 1⌉ equal bins. This is Sturges' rule, as in MatchIt.

        Returns
        -------
        Coarsening
            The coarsening, for `Space.piecewise_constant` or `Space.within`.
        """
        return _Bins()

    @staticmethod
    @typechecked
    def bins(k: Whole | Mapping[str, Whole | Sequence[Real] | Array]) -> Coarsening:
        """Cut the columns into a number of equal bins, or at given points.

        Parameters
        ----------
        k : int or dict
            The number of equal bins over each column's range. A dict gives a number of bins or a list of cut points for
            each column that it names, and the others follow Sturges' rule.

        Returns
        -------
        Coarsening
            The coarsening, for `Space.piecewise_constant` or `Space.within`.

        Examples
        --------
        >>> from ednm_dsl import Coarsening, Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ"])
        >>> cells = Coarsening.bins({"age": [25, 30], "educ": [12]})
        >>> match = (Space.piecewise_constant(cells) @ Weights.probability()).solve(study)
        >>> match.data()["stratum"].nunique()
        6
        """
        if isinstance(k, Mapping):
            return _Bins(by_name=tuple((name, _cuts(cuts)) for name, cuts in k.items()))
        return _Bins(default=_cuts(k))

    @staticmethod
    def exact() -> Coarsening:
        """Make one cell for each distinct row of covariates, which gives exact matching.

        Returns
        -------
        Coarsening
            The coarsening, for `Space.piecewise_constant` or `Space.within`.
        """
        return _Exact()

    @abstractmethod
    def _bind(self, units: Units) -> Partition: ...


def as_coarsening(coarsening: Coarsening | FrameFunction | None) -> Coarsening:
    if coarsening is None:
        return Coarsening.sturges()
    return coarsening if isinstance(coarsening, Coarsening) else _Function(coarsening)


def _cuts(cuts: Whole | Sequence[Real] | Array) -> _Cuts:
    if isinstance(cuts, int | np.integer):
        if not 1 <= cuts <= 1_000_000:
            raise ModelError(f"A number of bins must be from 1 to 1,000,000, not {cuts}. See also exact().")
        return int(cuts)
    return tuple(np.unique(finite_floats(cuts, "The list of cut points")).tolist())


@dataclass(frozen=True)
class _Bins(Coarsening):
    default: _Cuts | None = None
    by_name: tuple[tuple[str, _Cuts], ...] = ()

    def _bind(self, units: Units) -> Partition:
        n = units.study_size
        rules = [self.default or math.ceil(math.log2(n) + 1)] * len(units.names)
        for name, cuts in self.by_name:
            for column in units.columns([name]):
                rules[column] = cuts
        return Partition.crossing(map(_bin, units.X.T, units.X[:n].T, rules))

    def __repr__(self) -> str:
        rule = dict(self.by_name) or self.default
        return call("Coarsening.bins", rule) if rule else "Coarsening.sturges()"


def _bin(values: Array, in_study: Array, cuts: _Cuts) -> Array:
    if not isinstance(cuts, int):
        return np.searchsorted(cuts, values, side="right")
    low, high = in_study.min(), in_study.max()
    # Another population's rows beyond the study's range lie in no bin of it.
    return np.asarray(np.searchsorted(np.linspace(low, high, cuts + 1)[:-1], values, side="right") + (values > high))


@dataclass(frozen=True)
class _Exact(Coarsening):
    def _bind(self, units: Units) -> Partition:
        return Partition.crossing(units.X.T + 0.0)

    def __repr__(self) -> str:
        return "Coarsening.exact()"


@dataclass(frozen=True)
class _Function(Coarsening):
    function: FrameFunction

    def _bind(self, units: Units) -> Partition:
        result = call_users(self.function, "The coarsening function", units.frame())
        if isinstance(result, str) or not hasattr(result, "__len__") or len(result) != len(units):
            raise ModelError(f"The coarsening function must return one label for each of the {len(units)} units.")
        labels = pd.DataFrame(result)
        absent = labels.isna().any(axis=1).to_numpy()
        if absent.any():
            raise ModelError(
                f"The coarsening function gave no label to {absent.sum()} units, first at row "
                f"{absent.argmax()}. Make its bins cover every value."
            )
        return Partition.crossing(column.to_numpy()[units.position] for _, column in labels.items())

    def __repr__(self) -> str:
        return show(self.function)
