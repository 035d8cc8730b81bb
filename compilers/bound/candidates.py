"""What every search takes and gives, and the loop that keeps the best of it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.plans import Plan
from ednm_dsl.compilers.bound.witnesses import Claim, stronger
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import SolverError


@dataclass(frozen=True, eq=False)
class Candidate:
    """Allowed weights, and what their producer claims of them. Only `certify` turns claims into results."""

    weights: Array
    objective: float
    #: Of a lower bound on the objective of all allowed weights.
    claim: Claim
    solver: str
    plan: Plan | None = None
    #: False where the tie rule is all that the model asks, and these weights are not proven to keep it.
    is_settled: bool = True
    #: False where there was no time to work out the error, and an upper bound must do.
    is_error_exact: bool = True

    @property
    def bound(self) -> float:
        return self.claim.bound

    def with_claim(self, other: Claim) -> Candidate:
        """With the stronger of its own claim and another."""
        return replace(self, claim=stronger(other, self.claim))


@dataclass
class Clock:
    """Shared by the parts of one solve, so that a deadline or Ctrl-C stops them all."""

    #: Wall-clock time, because strata may run in other processes.
    deadline: float = math.inf
    #: One flag, in a list so that the clocks of a search's parts can share it.
    stop: list[bool] = field(default_factory=lambda: [False])

    @property
    def interrupted(self) -> bool:
        return self.stop[0]

    @interrupted.setter
    def interrupted(self, value: bool) -> None:
        self.stop[0] = value

    @property
    def remaining(self) -> float:
        return 0.0 if self.interrupted else max(self.deadline - time.time(), 0.0)


@dataclass(frozen=True)
class Effort:
    tolerance: float = 1e-6
    seed: int = 0
    clock: Clock = field(default_factory=Clock)
    #: Scales the fixed work on an integer program. Below 1, branch and bound runs only if it must.
    work: float = 1.0
    #: Options for the solver behind CVXPY.
    options: Mapping[str, Any] = field(default_factory=dict)
    #: A relaxation that only gives a bound and a start needs no tie rule.
    settles_ties: bool = True
    #: A search finishes its first valid answer whatever its clock says, but only until this time.
    give_up: float = math.inf

    @property
    def is_timed(self) -> bool:
        return self.clock.deadline < math.inf

    @property
    def has_given_up(self) -> bool:
        return time.time() >= self.give_up

    def share(self, fraction: float) -> Effort:
        """The same effort, with only this fraction of the remaining time."""
        if not self.is_timed:
            return self
        return replace(self, clock=Clock(time.time() + fraction * self.clock.remaining, self.clock.stop))


Method = Callable[[Instance, Effort], Iterator[Candidate]]


def _better(best: Candidate | None, candidate: Candidate) -> Candidate:
    """The better weights with the better bound. Among equals the later wins: searches settle ties last."""
    if best is None:
        return candidate
    winner = candidate if candidate.objective <= best.objective * (1 + 1e-12) else best
    return replace(winner, claim=stronger(best.claim, candidate.claim))


def improving(search: Iterator[Candidate]) -> Iterator[Candidate]:
    """After each candidate, the best so far."""
    return accumulate(search, _better)


def run(search: Iterator[Candidate], clock: Clock, watch: Callable[[Candidate], None] | None = None) -> Candidate:
    """The search's answer, or the best so far when time runs out or the user interrupts."""
    last = best = None
    try:
        for last in search:
            best = _better(best, last)
            if watch:
                watch(best)
            if not clock.remaining:
                return best
    except KeyboardInterrupt:
        clock.interrupted = True
        if best is None:
            raise
        return best
    if last is None or best is None:
        raise SolverError("The search found no valid weights. Give it more time with time_limit.")
    return replace(last, claim=best.claim)
