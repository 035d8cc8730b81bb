"""Rules on who may be paired with whom, for Lipschitz spaces."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl.spaces.data.distances import PointDistances
from ednm_dsl.spaces.data.pair_rules import Asked, PairRule, Reach, Unequal, Window
from ednm_dsl.spaces.data.units import Needs, Units
from ednm_dsl.spaces.parts.metrics import Metric
from ednm_dsl.spaces.support.arguments import typechecked
from ednm_dsl.spaces.support.arrays import Array, Real, positive
from ednm_dsl.spaces.support.errors import ModelError, warn
from ednm_dsl.spaces.support.printing import call


class Caliper(ABC):
    """A condition that every pair must meet. `A & B` demands both."""

    @staticmethod
    @typechecked
    def on(what: str | Metric, width: Real | None = None, *, sd: Real | None = None) -> Caliper:
        """At most `width` apart, or `sd` whole-sample SDs, in any column of the frame or under a metric."""
        limit = sd if width is None else width
        if limit is None or (width is not None and sd is not None):
            raise ModelError("Give Caliper.on one limit: either a width, or sd= in standard deviations.")
        return _On(what, checked_width(limit), sd is not None)

    @staticmethod
    @typechecked
    def unequal(column: str) -> Caliper:
        """The two units differ in this column."""
        return _Unequal(column)

    @staticmethod
    @typechecked
    def custom(rule: Callable[..., Any]) -> Caliper:
        """`rule(treated, controls)` gets two frames of equal length, one pair a row, and returns flags."""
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
    return np.where(units.in_study, units.treated, 0.5)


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
            if (values := units.compared[self.what]).dtype.kind != "f" and self.width:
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
            yield from (Window(repr(self), axis, self.width) for axis in (() if points is None else points.T))
            yield Reach(repr(self), replace(distances, caliper=min(self.width, distances.caliper)))

    def _window(self, values: Array, units: Units) -> Window:
        spread = float(values[units.in_study].std(ddof=1)) if self.in_sds else 1.0
        return Window(repr(self), values, self.width * spread)

    def __repr__(self) -> str:
        return (
            call("Caliper.on", self.what, sd=self.width) if self.in_sds else call("Caliper.on", self.what, self.width)
        )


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
    rule: Callable[..., Any]

    @property
    def _needs(self) -> Needs:
        return Needs(table=True)

    def _bind(self, units: Units) -> Iterator[PairRule]:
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
