"""Units of the target that cannot be matched: refuse with the cause, or drop them and say what changed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ednm_dsl._analysis.balance import standardising_spread
from ednm_dsl._analysis.population import Population
from ednm_dsl.compilers.bound.arms import Arm
from ednm_dsl.compilers.search.dropping import shortfalls
from ednm_dsl.compilers.symbolic.weight_shape import WeightShape
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import InfeasibleError, listing, warn

_MOST_CAUSES = 5


@dataclass
class Losses:
    population: Population
    #: What messages call the target's units.
    noun: str
    #: The target's masses, with 0 for the units that go.
    masses: Array
    causes: list[tuple[Array, str]] = field(default_factory=list)
    remedies: set[str] = field(default_factory=set)

    @staticmethod
    def found(population: Population, arms: Sequence[Arm], shape: WeightShape, dropping: bool) -> Losses:
        """A unit that either arm cannot serve leaves the target of both."""
        losses, pending = Losses(population, arms[0].view.nouns.target, population.masses.copy()), list(arms)
        while pending and losses.masses.any():
            arm = pending.pop(0)
            # With both arms weighted, too small an arm is refused. Cutting the target down would undo the estimand.
            target, X = arm.on_rows(losses.masses), population.units.X[arm.rows]
            for shortfall in shortfalls(arm.error, arm.view, target, shape, X, dropping and len(arms) == 1):
                losses.add(arm.rows[shortfall.units], shortfall.reason, shortfall.remedy)
                pending = [other for other in arms if other is not arm]
        return losses

    def add(self, units: Array, reason: str, remedy: str) -> None:
        self.masses[units] = 0
        self.causes.append((units, reason))
        self.remedies.update(remedy.split(", or "))

    @property
    def kept(self) -> int:
        return int(np.count_nonzero(self.masses))

    @property
    def left_out(self) -> Array:
        return np.asarray((self.population.masses > 0) & (self.masses == 0))

    def refuse_unless(self, dropping: bool) -> None:
        if not self.causes or (dropping and self.masses.any()):
            return
        everyone, labels, hidden = (
            np.count_nonzero(self.population.masses),
            self.population.units.labels,
            len(self.causes) - _MOST_CAUSES,
        )
        detail = "; ".join(f"{listing(labels(gone))}: {reason}" for gone, reason in self.causes[:_MOST_CAUSES])
        detail += f"; and {hidden} more causes" * (hidden > 0)
        loosen = ", or ".join(sorted(self.remedies, reverse=True))
        loosen = loosen[0].upper() + loosen[1:]
        if not self.masses.any():
            raise InfeasibleError(f"None of the {everyone} {self.noun} can be matched. Index {detail}. {loosen}.")
        raise InfeasibleError(
            f"{self.left_out.sum()} of the {everyone} {self.noun} cannot be matched. Index {detail}. {loosen}; "
            'or pass unmatched="drop", which changes the estimand.'
        )

    def warn(self) -> None:
        everyone, out = np.count_nonzero(self.population.masses), self.left_out
        if lost := int(out.sum()):
            warn(
                f"{lost} of the {everyone} {self.noun} were dropped, so the estimand changed: it is now the effect on "
                f"the {everyone - lost} that remain. `match.dropped` lists the others. {_change(self.population, out)}"
            )


def _change(population: Population, out: Array) -> str:
    units, before = population.units, population.target
    after = before * ~out / before[~out].sum()
    shift = (after - before) @ (units.X - units.X[0]) / standardising_spread(units.X, population)
    k, treated = int(np.argmax(abs(shift))), int((out & units.treated).sum())
    is_mixed = len(units.weighted) > 1 and population.frame is None
    who = f"They are {treated} treated and {out.sum() - treated} controls, and held" if is_mixed else "They held"
    return (
        f"{who} {before[out].sum():.1%} of the target's weight. "
        f"Its mean moved most in {units.names[k]!r}, by {shift[k]:+.3f} SD."
    )
