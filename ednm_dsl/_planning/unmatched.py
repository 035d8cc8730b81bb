"""Units of the target that cannot be matched: refuse with the cause, or drop them and say what changed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from ednm_dsl._input.population import Population
from ednm_dsl._results.balance import standardising_spread
from ednm_dsl.compilers.bound.arms import Arm
from ednm_dsl.compilers.search.crowding import warn_if_unproven
from ednm_dsl.compilers.search.dropping import shortfalls, without_partner
from ednm_dsl.compilers.symbolic.weight_shape import WeightShape
from ednm_dsl.spaces.support.errors import InfeasibleError, listing, warn
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask

_MOST_CAUSES = 5
_SEARCH_FAILED = "The search for units to drop failed"


@dataclass
class Losses:
    population: Population
    #: What messages call the target's units.
    noun: str
    #: The target's masses, with 0 for the units that go.
    masses: Floats
    causes: list[tuple[Indices, str]] = field(default_factory=list)
    remedies: set[str] = field(default_factory=set)
    #: If known, the most that could have been kept.
    most: int = 0

    @staticmethod
    def found(population: Population, arms: Sequence[Arm], shape: WeightShape, dropping: bool) -> Losses:
        """A unit that either arm cannot serve leaves the target of both."""
        losses = Losses(population, arms[0].view.nouns.target, population.masses.copy())
        # With both arms weighted, too small an arm is refused. Cutting the target down would undo the estimand.
        may_cut_down = dropping and len(arms) == 1
        pending = list(arms)
        while pending and losses.masses.any():
            arm = pending.pop(0)
            target, X = arm.on_rows(losses.masses), population.units.X[arm.rows]
            for shortfall in shortfalls(arm.error, arm.view, target, shape, X, may_cut_down):
                losses.add(arm.rows[shortfall.units], shortfall.reason, shortfall.remedy)
                pending = [other for other in arms if other is not arm]
        return losses

    @staticmethod
    def certain(population: Population, arms: Sequence[Arm]) -> Losses:
        """The units that go under every weight set and every choice of the others."""
        losses = Losses(population, arms[0].view.nouns.target, population.masses.copy())
        for arm in arms:
            target, X = arm.on_rows(losses.masses), population.units.X[arm.rows]
            for shortfall in without_partner(arm.error, arm.view, target, X):
                losses.add(arm.rows[shortfall.units], shortfall.reason, shortfall.remedy)
        return losses

    def keep_only(self, kept: Mask, earlier: Losses, remedy: str) -> None:
        """The others go, each under the cause that an earlier search gave for it, if there is one."""
        for units, reason in earlier.causes:
            going = units[(self.masses[units] > 0) & ~kept[units]]
            if len(going):
                self.add(going, reason, ", or ".join(earlier.remedies))
        going = np.flatnonzero((self.masses > 0) & ~kept)
        if len(going):
            self.add(going, "no allowed weights can serve them", remedy)

    def add(self, units: Indices, reason: str, remedy: str) -> None:
        self.masses[units] = 0
        self.causes.append((units, reason))
        self.remedies.update(remedy.split(", or "))

    @property
    def kept(self) -> int:
        return int(np.count_nonzero(self.masses))

    @property
    def left_out(self) -> Mask:
        return np.asarray((self.population.masses > 0) & (self.masses == 0))

    def refusal(self, note: str = "") -> InfeasibleError:
        everyone = f"{np.count_nonzero(self.population.masses)} {self.noun}"
        labels = self.population.units.labels
        causes = [f"{listing(labels(gone))}: {reason}" for gone, reason in self.causes[:_MOST_CAUSES]]
        if len(self.causes) > _MOST_CAUSES:
            causes.append(f"and {len(self.causes) - _MOST_CAUSES} more causes")
        loosen = ", or ".join(sorted(self.remedies, reverse=True))
        detail = f"Index {'; '.join(causes)}. {loosen[0].upper()}{loosen[1:]}"
        if self.kept:
            text = (
                f"{self.left_out.sum()} of the {everyone} cannot be matched. {detail}; "
                'or pass unmatched="drop", which changes the estimand.'
            )
        elif self.most:
            text = (
                f"{_SEARCH_FAILED}: it found no part of the {everyone} that allowed weights can serve, though a part "
                f"with up to {self.most} may exist. What stopped it: {detail}."
            )
        else:
            text = f"None of the {everyone} can be matched. {detail}."
        return InfeasibleError(f"{text} {note}".rstrip())

    def warn(self) -> None:
        warn_if_unproven(self.kept, self.most)
        everyone = np.count_nonzero(self.population.masses)
        out = self.left_out
        if lost := int(out.sum()):
            warn(
                f"{lost} of the {everyone} {self.noun} were dropped, so the estimand changed: it is now the effect on "
                f"the {everyone - lost} that remain. `match.dropped` lists the others. {_change(self.population, out)}"
            )


@contextmanager
def after_search(unmatched: str) -> Iterator[None]:
    """Around a solve. Its refusal speaks only of the units that were kept, so it must not pass for a proof."""
    try:
        yield
    except InfeasibleError as refusal:
        if unmatched == "raise":
            raise
        raise InfeasibleError(
            f"{refusal} {_SEARCH_FAILED}: no allowed weights serve the units that it kept, though some may serve "
            "another part of the target. It does not see every restriction, and is not complete in a large study."
        ) from None


def _change(population: Population, out: Mask) -> str:
    units, before = population.units, population.target
    after = before * ~out / before[~out].sum()
    shift = (after - before) @ (units.X - units.X[0]) / standardising_spread(units.X, population)
    k = int(np.argmax(abs(shift)))
    treated = int((out & units.treated).sum())
    is_mixed = len(units.weighted) > 1 and population.frame is None and not units.has_several_arms
    who = f"They are {treated} treated and {out.sum() - treated} controls, and held" if is_mixed else "They held"
    return (
        f"{who} {before[out].sum():.1%} of the target's weight. "
        f"Its mean moved most in {units.names[k]!r}, by {shift[k]:+.3f} SD."
    )
