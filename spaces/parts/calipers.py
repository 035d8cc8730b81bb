"""Rules on who may be paired with whom, for Lipschitz spaces."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Annotated, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ednm_dsl.spaces.data.distances import PointDistances
from ednm_dsl.spaces.data.pair_rules import Asked, PairRule, Reach, Unequal, Window
from ednm_dsl.spaces.data.units import Needs, Units
from ednm_dsl.spaces.parts.metrics import Metric
from ednm_dsl.spaces.support.arguments import ANY_FUNCTION, typechecked
from ednm_dsl.spaces.support.arrays import Array, Real, positive
from ednm_dsl.spaces.support.errors import ModelError, warn
from ednm_dsl.spaces.support.printing import call

#: From the treated units and the controls of some pairs, one pair a row, it says which pairs are allowed.
PairTest: TypeAlias = Annotated[Callable[[pd.DataFrame, pd.DataFrame], ArrayLike], ANY_FUNCTION]


class Caliper(ABC):
    """A rule that every matched pair must meet, for `Space.lipschitz`.

    Build one with the static methods. `A & B` demands both. Rules work together with strata, a penalty, other
    estimands, sums of spaces and `Weights.balanced`. For units that they leave without a match, see `unmatched` in
    `Model.compile`.

    Notes
    -----
    A missing value in a column that a rule names is refused, unless the study has `missing="drop"`. Where both arms are
    weighted, a unit stands for itself in its own arm, and `unequal` and `custom` apply only across the arms.
    """

    @staticmethod
    @typechecked
    def on(what: str | Metric, width: Real | None = None, *, sd: Real | None = None) -> Caliper:
        """Allow only pairs that are close in a column, or under a metric.

        Give either `width` or `sd`. The limit is inclusive.

        Parameters
        ----------
        what : str or Metric
            Any column of the frame, which need not be a covariate. Or a metric, which is fitted on the covariates that
            the space sees. `Metric.propensity()` is in logits; for probabilities, put `Study.propensity` in a column.
        width : float, optional
            The largest difference, in the column's or the metric's own units. Dates count days. A column of labels
            takes the width 0, which asks for equal ones.
        sd : float, optional
            The largest difference, in standard deviations of the whole study (ddof 1). Only a column or a score has
            one.

        Returns
        -------
        Caliper
            The rule, for `caliper` in `Space.lipschitz`.

        Raises
        ------
        ModelError
            Unless exactly one of `width` and `sd` is given.

        Examples
        --------
        Within 0.2 SDs of the propensity score's logit, and within three years of age:

        >>> from ednm_dsl import Caliper, Metric, Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> caliper = Caliper.on(Metric.propensity(), sd=0.2) & Caliper.on("age", 3)
        >>> model = Space.lipschitz(caliper=caliper) @ Weights.probability()
        >>> len(model.solve(study, unmatched="drop").dropped)
        13
        """
        limit = sd if width is None else width
        if limit is None or (width is not None and sd is not None):
            raise ModelError("Give Caliper.on one limit: either a width, or sd= in standard deviations.")
        return _On(what, checked_width(limit), sd is not None)

    @staticmethod
    @typechecked
    def unequal(column: str) -> Caliper:
        """Allow only pairs that differ in a column, as MatchIt's `antiexact` does.

        Parameters
        ----------
        column : str
            Any column of the frame.

        Returns
        -------
        Caliper
            The rule, for `caliper` in `Space.lipschitz`.
        """
        return _Unequal(column)

    @staticmethod
    @typechecked
    def custom(rule: PairTest) -> Caliper:
        """Allow only pairs for which your own function is true.

        Parameters
        ----------
        rule : callable
            `rule(treated, controls)` gets two frames of equal length, with all the input's columns and one pair a row.
            It returns True or False for each pair.

        Returns
        -------
        Caliper
            The rule, for `caliper` in `Space.lipschitz`.

        Notes
        -----
        The rule gets missing values as they are, and a comparison with one is false. So for a risk set, such as
        `controls.exit >= treated.onset`, fill in the exit dates of those who are still at risk.

        Examples
        --------
        >>> from ednm_dsl import Caliper, Space, Study, Weights, datasets
        >>> frame = datasets.fictitious(60)
        >>> study = Study(frame, "treat", ["x1", "x2"])
        >>> same_side = Caliper.custom(lambda treated, controls: treated.x1 * controls.x1 > 0)
        >>> pairs = (Space.lipschitz(caliper=same_side) @ Weights.probability()).solve(study).pairs
        >>> print((frame.x1[pairs.treated].to_numpy() * frame.x1[pairs.control].to_numpy() > 0).all())
        True
        """
        return _Custom(rule)

    def __and__(self, other: object) -> Caliper:
        if not isinstance(other, Caliper):
            raise ModelError(f"& joins two Calipers, not {other!r:.40}. Write Caliper.on(column or metric, width).")
        return _Both(self, other)

    def __bool__(self) -> bool:
        raise ModelError("Join calipers with &. Python's `and` and `or` would keep only one of them.")

    @property
    @abstractmethod
    def _needs(self) -> Needs: ...

    @abstractmethod
    def _bind(self, units: Units) -> Iterator[PairRule]: ...


def checked_width(width: Real) -> float:
    if isinstance(width, bool):
        warn(f"A caliper is a width, so {width} was read as {int(width)}.")
    return positive(width, "caliper", or_zero=True)


def by_column(widths: Mapping[str, Real]) -> Caliper | None:
    calipers = [Caliper.on(name, width) for name, width in widths.items()]
    return reduce(Caliper.__and__, calipers) if calipers else None


def _side(units: Units) -> Array:
    return np.where(units.in_study, units.codes, 0.5)


@dataclass(frozen=True)
class _On(Caliper):
    what: str | Metric
    width: float
    in_sds: bool

    @property
    def _needs(self) -> Needs:
        return Needs(compared=(self.what,)) if isinstance(self.what, str) else Needs()

    def _bind(self, units: Units) -> Iterator[PairRule]:
        if isinstance(self.what, str):
            values = units.compared[self.what]
            if values.dtype.kind != "f" and self.width:
                raise ModelError(
                    f"{self!r} needs numbers, and the column holds labels. A width of 0 asks for equal ones."
                )
            yield self._window(values.astype(float), units)
            return
        distances = self.what._bind(units)
        points = distances.points if isinstance(distances, PointDistances) else None
        if points is not None and points.shape[1] == 1 and not distances.floor:
            yield self._window(points[:, 0], units)
        elif self.in_sds:
            raise ModelError(f"{self!r}: only a column or a score has an SD. Give a width in the metric's own units.")
        else:
            # What follows for each coordinate is what a tree can search by.
            if points is not None:
                yield from (Window(repr(self), axis, self.width) for axis in points.T)
            yield Reach(repr(self), replace(distances, caliper=min(self.width, distances.caliper)))

    def _window(self, values: Array, units: Units) -> Window:
        spread = float(values[units.in_study].std(ddof=1)) if self.in_sds else 1.0
        return Window(repr(self), values, self.width * spread)

    def __repr__(self) -> str:
        if self.in_sds:
            return call("Caliper.on", self.what, sd=self.width)
        return call("Caliper.on", self.what, self.width)


@dataclass(frozen=True)
class _Unequal(Caliper):
    column: str

    @property
    def _needs(self) -> Needs:
        return Needs(compared=(self.column,))

    def _bind(self, units: Units) -> Iterator[PairRule]:
        yield Unequal(repr(self), pd.factorize(units.compared[self.column])[0], _side(units))

    def __repr__(self) -> str:
        return call("Caliper.unequal", self.column)


@dataclass(frozen=True)
class _Custom(Caliper):
    rule: PairTest

    @property
    def _needs(self) -> Needs:
        return Needs(table=True)

    def _bind(self, units: Units) -> Iterator[PairRule]:
        if units.has_several_arms:
            raise ModelError(
                "Caliper.custom asks about a treated unit and a control, and this study has three or more arms. "
                "Use Caliper.on or Caliper.unequal, or study two arms at a time."
            )
        yield Asked(repr(self), self.rule, units.table, units.row, _side(units))

    def __repr__(self) -> str:
        return call("Caliper.custom", self.rule)


@dataclass(frozen=True)
class _Both(Caliper):
    first: Caliper
    second: Caliper

    @property
    def _needs(self) -> Needs:
        return self.first._needs | self.second._needs

    def _bind(self, units: Units) -> Iterator[PairRule]:
        yield from self.first._bind(units)
        yield from self.second._bind(units)

    def __repr__(self) -> str:
        return f"{self.first!r} & {self.second!r}"
