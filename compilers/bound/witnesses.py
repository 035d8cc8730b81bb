"""What an engine hands over, so that `checking.bounds` can work out a lower bound without trusting it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ednm_dsl.spaces.support.kinds import Floats, Indices


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The function Φβ, for a term with the features Φ."""

    beta: Floats


@dataclass(frozen=True, eq=False)
class Combination:
    """The function Kα, for a 2-norm with the Gram matrix K. `alpha` has one entry a unit."""

    alpha: Floats


@dataclass(frozen=True, eq=False)
class FlowPrices:
    """A function for a flow: a price at each control, and at the target the least of price plus distance."""

    #: One entry a unit. Only those of the controls that stand for themselves are read.
    prices: Floats
    #: For each unit, an identical one that stands for it. It only saves the checker time.
    stand_in: Indices | None = None


@dataclass(frozen=True, eq=False)
class BallPoint:
    """A function for an operator or a custom ball: its values at the whole study, and the ball's other variables."""

    x: Floats


Function = Coefficients | Combination | FlowPrices | BallPoint


@dataclass(frozen=True, eq=False)
class Dual:
    """A point of the dual: a function for each of the error's `pieces`, and the multipliers of the constraints.

    It is best when the functions are the worst case at the optimum, each times the error there.
    """

    functions: Sequence[Function]
    #: The functions lie in this multiple of their balls. The checker raises it if they do not.
    radius: float = 0.0
    #: For each division into strata, a price for the total of each stratum that has some of the target.
    totals: Floats | None = None
    #: A price for each column of the linear side constraints, which is positive at a lower limit.
    sides: Floats | None = None
    #: Where the error is the larger of two directions of bias, the share of the radius that goes to the positive one.
    share_up: float = 0.5


@dataclass(frozen=True, eq=False)
class WholeCells:
    """Whole controls in cells have a least error in closed form, so the checker needs nothing from the engine."""


@dataclass(frozen=True, eq=False)
class Rewritten:
    """A witness for the simpler instance that one of `checking.rewrites.RULES` gives."""

    rule: str
    witness: Witness | None


@dataclass(frozen=True, eq=False)
class ByStratum:
    """A witness for each stratum's own instance."""

    witnesses: Sequence[Witness | None]


@dataclass(frozen=True, eq=False)
class SolversWord:
    """A bound that cannot be checked, such as one from branch and bound. A match that rests on it says so."""

    bound: float


Witness = Dual | WholeCells | Rewritten | ByStratum | SolversWord


@dataclass(frozen=True, eq=False)
class Claim:
    """The lower bound that an engine expects of its witness. It steers the search, and proves nothing."""

    bound: float = 0.0
    witness: Witness | None = None

    @staticmethod
    def of_solver(bound: float) -> Claim:
        return Claim(bound, SolversWord(bound))


NO_CLAIM = Claim()


def stronger(first: Claim, second: Claim) -> Claim:
    """Of equals, the second, unless it has no witness."""
    if second.bound == first.bound:
        return second if second.witness else first
    return second if second.bound > first.bound else first
