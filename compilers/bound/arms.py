"""One arm against the target: the problem that everything below solves.

A unit can be in both. It then stands in the view twice, once on each side, and every ball gives its two copies one
value. So the target and the pool never overlap, and no rule or engine needs to know about targets.
A unit whose base weight is 0 is not in the pool, though it may be in the target.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ednm_dsl.compilers.bound.flows import with_strata_merged
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.view import Nouns, View, taken
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.kinds import Floats


@dataclass(frozen=True, eq=False)
class Arm:
    #: Its code among the units, and what it goes by in results.
    code: int
    name: Hashable
    #: The unit that each row of the view stands for.
    rows: Array
    error: Any
    view: View

    @staticmethod
    def of(code: int, units: Units, target: Floats, error: Any, values: Mapping[Any, Any], solve_term: Any) -> Arm:
        inside = units.pool(code)
        others, pool = np.flatnonzero(~inside | (target > 0)), np.flatnonzero(inside)
        rows = np.append(others, pool)
        if not np.array_equal(rows, np.arange(len(units))):
            values = {symbol: taken(value, rows) for symbol, value in values.items()}
        shared = {symbol: value for symbol, value in values.items() if getattr(value, "neighbours", None) is not None}
        # A unit of the arm has its own outcome, and needs no neighbours.
        values = {
            **values,
            **{s: replace(d, neighbours=np.where(inside[rows], 1, d.neighbours)) for s, d in shared.items()},
        }
        nouns = Nouns("treated unit", "treated", "controls") if code else Nouns()
        if units.arm_labels:
            nouns = Nouns(units.who(code, one=True), units.who(code))
        if len(units.weighted) > 1:
            nouns = nouns._replace(target="units of the target")
        base = None if units.base is None else units.base[rows]
        view = View(values, np.arange(len(rows)) >= len(others), solve_term, nouns, base)
        return Arm(code, units.key(code), rows, error, view)

    def merged(self) -> Arm:
        error, view = with_strata_merged(self.error, self.view)
        return replace(self, error=error, view=view)

    @property
    def pool(self) -> Array:
        return np.asarray(self.rows[self.view.in_pool])

    def on_rows(self, target: Array) -> Array:
        return np.where(self.view.in_pool, 0.0, target[self.rows])


@dataclass(frozen=True, eq=False)
class Task:
    """An arm, and what is to be minimised for it."""

    arm: Arm
    instance: Instance
