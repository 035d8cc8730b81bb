"""Data that stand in for a term's own in a cut-down program, and keep the constraints whose multipliers are needed."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ednm_dsl.compilers.algorithms.flows.arcs import Arcs
from ednm_dsl.compilers.algorithms.flows.neighbours import nearest
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: Each unit starts with arcs to and from this many of its nearest.
_NEIGHBOURS = 4


@dataclass(frozen=True, eq=False)
class EmittedFlow:
    """A flow on some units. The multipliers of its two constraints are its function, and the slope that it may have."""

    units: Indices
    balance: Any
    cost: Any

    def function(self) -> tuple[Floats, float]:
        return -np.asarray(self.balance.dual_value), float(self.cost.dual_value)


@dataclass(frozen=True, eq=False)
class ListedArcs:
    """A full flow with only the arcs that have been let in, on some of the units of `arcs`."""

    arcs: Arcs
    units: Indices
    emitted: list[EmittedFlow] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.units)

    def take(self, rows: Indices) -> ListedArcs:
        return replace(self, units=self.units[rows])

    def listed(self) -> tuple[Indices, Indices, Floats]:
        """Tails and heads as positions in `units`, and costs. A hub lets every unit reach every other."""
        arcs, units = self.arcs, self.units
        fresh = units[~np.isin(units, arcs.tail)]
        if len(fresh):
            near = units[nearest(arcs.distances, fresh, units, _NEIGHBOURS + 1)[0]]
            self._join(np.repeat(fresh, near.shape[1]), near.ravel())
        self._join(units, np.full(len(units), units[0]))
        place = np.full(len(arcs.rows), -1)
        place[units] = np.arange(len(units))
        tail, head = place[arcs.tail], place[arcs.head]
        is_inside = (tail >= 0) & (head >= 0) & (tail != head)
        return tail[is_inside], head[is_inside], arcs.cost[is_inside]

    def _join(self, one: Indices, other: Indices) -> None:
        self.arcs.add(np.append(one, other), np.append(other, one))


@dataclass(eq=False)
class PinnedFeatures:
    """Features, or a Gram matrix's factor, whose imbalance has an equation. Its multiplier is the worst β."""

    matrix: Any
    pin: Any = None
    #: The imbalance is divided by this.
    unit: float = 1.0

    def factor(self) -> PinnedFeatures:
        return self

    def coefficients(self) -> Floats:
        return np.asarray(self.pin.dual_value / self.unit)
