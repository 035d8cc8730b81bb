"""A restriction as a sparse CVXPY program: for its prices, for its least-norm minimiser, or in whole controls."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ednm_dsl.compilers.bound.candidates import Clock
from ednm_dsl.compilers.bound.restriction import Answer, FlowBlock, NormBlock, Restriction, WholeBlock
from ednm_dsl.compilers.programs.emit import Emitter, column_sizes, lowered_norm, placed, total, unit_for
from ednm_dsl.compilers.programs.solvers.adapter import Limits
from ednm_dsl.compilers.programs.solvers.attempts import Attempt, attempts_for, successes
from ednm_dsl.compilers.programs.solvers.call import call_solver, kind_of_problem
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import LimitError, SolverError

#: The shares by which the error may rise while the least norm is sought: the minimisers have no interior.
_SLIVERS = (1e-10, 1e-8, 3e-7)
#: The proven gap that an answer needs if its multipliers are taken on trust, and if it is to be the least norm.
_EXACT, _NEARLY = 1e-7, 1e-5
#: Weights whose total is further than this from 1 come from a stalled solve, whose prices cannot close the gap.
_STRAY = 1e-7


@dataclass(eq=False)
class _Program:
    """Masses are multiplied by `mass` and errors divided by the restriction's size, so that both are near 1."""

    restriction: Restriction
    mass: float
    whole: bool = False
    #: An answer, along whose imbalances the curved norms are held. All minimisers lie there, and the rest is linear.
    along: Array | None = None
    constraints: list[Any] = field(default_factory=list)
    excesses: list[Any] = field(default_factory=list)

    def __post_init__(self) -> None:
        restriction = self.restriction
        flows = [block for block in restriction.blocks if isinstance(block, FlowBlock)]
        self.x = cp.Variable(len(restriction.active), nonneg=not flows, integer=self.whole)
        if restriction.cap < 1:
            self.constraints.append(self.x <= np.round(self.mass * restriction.cap * restriction.count, 12))
        terms = [self._flows(flows)] if flows else []
        self.readings: dict[int, tuple[Any, Any]] = {}
        for block in restriction.blocks:
            if isinstance(block, NormBlock | WholeBlock):
                terms.append(self._norm(block) if isinstance(block, NormBlock) else self._whole(block))
        self.error = total(terms)
        self._sides()

    def _excess(self, size: int, signed: bool = True) -> Any:
        if math.isinf(self.restriction.elastic):
            return 0
        self.excesses += (parts := [cp.Variable(size, nonneg=True) for _ in range(1 + signed)])
        return parts[0] - parts[1] if signed else parts[0]

    def _held(self, constraint: Any) -> Any:
        self.constraints.append(constraint)
        return constraint

    def _flows(self, blocks: list[FlowBlock]) -> Any:
        """All flows share one variable, since thousands of strata would each cost CVXPY milliseconds."""
        rows, columns = (
            np.cumsum([0, *(len(getattr(block, name)) for block in blocks)]) for name in ("supply", "controls")
        )
        tail = np.concatenate([start + block.tail for start, block in zip(rows, blocks, strict=False)])
        head = np.concatenate([start + block.head for start, block in zip(columns, blocks, strict=False)])
        supply, controls, cost = (
            np.concatenate([getattr(b, name) for b in blocks]) for name in ("supply", "controls", "cost")
        )
        self.flow = cp.Variable(len(tail), nonneg=True)
        sent = _incidence(tail, len(supply)) @ self.flow + self._excess(len(supply), signed=False)
        self.sending = self._held(cp.Constant(np.round(self.mass * supply, 12)) == sent)
        self.taking = self._held(_incidence(head, len(controls)) @ self.flow == self.x[controls])
        most = np.concatenate([np.full(len(b.tail), np.inf) if b.most is None else b.most for b in blocks])
        if (limited := np.flatnonzero(np.isfinite(most))).size:
            self._held(self.flow[limited] <= np.round(self.mass * most[limited], 12))
        return (cost / self.restriction.size) @ self.flow

    def _norm(self, block: NormBlock) -> Any:
        matrix = block.matrix if len(block.controls) else np.zeros((1, len(block.goal)))
        sizes = np.maximum(column_sizes(matrix), abs(block.goal))
        z, x = cp.Variable(len(sizes)), self.x[block.controls] if len(block.controls) else np.zeros(1)
        pin = self._held(self.mass * block.goal / sizes - (sparse.diags_array(1 / sizes) @ matrix.T) @ x == z)
        self.readings[id(block)] = pin, sizes
        if self.along is None or block.q in (1, np.inf):
            return lowered_norm(cp.multiply(block.factor * sizes / self.restriction.size, z), block.q)
        found, length = block.goal - self.along[block.controls] @ block.matrix, cp.Variable(nonneg=True)
        found = found * (abs(found) > 1e-9 * sizes).any()
        self._held(z == length * found / sizes / (np.linalg.norm(found, block.q) or 1.0) * self.restriction.size)
        return block.factor * length

    def _whole(self, block: WholeBlock) -> Any:
        v, x = cp.Variable(len(block.view)), self.x[block.controls]
        pin = self._held(self.mass * block.target - placed(x, block.units, v.size) == v + self._excess(v.size))
        emitter = Emitter(self.constraints, unit=unit_for(self.mass * self.restriction.size))
        value = emitter.lower(block.term, block.view, {ex.SIGNED: v})
        self.readings[id(block)] = pin, value
        return value / self.restriction.size

    def _sides(self) -> None:
        restriction, sides = self.restriction, self.restriction.sides
        sums = sides.matrix.T @ self.x
        fixed = sides.low == sides.high
        self.bounds = []
        for rows, limit, sign in ((fixed, sides.low, 0), (~fixed, sides.low, 1), (~fixed, sides.high, -1)):
            if (rows := np.flatnonzero(rows & np.isfinite(limit))).size:
                short, excess = self.mass * limit[rows] - sums[rows], self._excess(len(rows), signed=not sign)
                self.bounds.append((rows, sign or 1, self._held(sign * short <= excess if sign else short == excess)))
        if restriction.rules:
            everyone = cp.Variable(restriction.everyone)
            self.ruled = self._held(
                everyone == placed(self.x, restriction.active, everyone.size) + self._excess(everyone.size)
            )
            self.constraints += [c for rule in restriction.rules for c in rule(everyone / self.mass)]

    def spread(self) -> Any:
        return cp.sum_squares(cp.multiply(self.restriction.base**-0.5, self.x))

    def objective(self) -> tuple[Any, float]:
        """The objective, and the restriction's for each unit of it."""
        ridge, size = self.restriction.ridge, self.restriction.size
        if not ridge:
            return self.error, size / self.mass
        self.level = self._held(self.error <= self.mass * (error := cp.Variable()))
        return (self.mass * cp.square(error) + ridge / size**2 / self.mass * self.spread()) / 2, size**2 / self.mass

    def flows(self) -> list[Array]:
        """For each block, its flows or its value."""
        found, start = [], 0
        for block in self.restriction.blocks:
            if isinstance(block, FlowBlock):
                found.append(np.maximum(self.flow.value[start : (start := start + len(block.tail))], 0) / self.mass)
            else:
                found.append(
                    np.array([self.readings[id(block)][1].value / self.mass] if isinstance(block, WholeBlock) else [])
                )
        return found


def _incidence(ends: Array, count: int) -> Any:
    return sparse.csr_array((np.ones(len(ends)), (ends, np.arange(len(ends)))), (count, len(ends)))


def _mass(restriction: Restriction) -> float:
    supplies = [len(block.supply) for block in restriction.blocks if isinstance(block, FlowBlock)]
    return float(sum(supplies) or len(restriction.active) ** 0.5)


def priced(restriction: Restriction, clock: Clock) -> Answer:
    program = _Program(restriction, _mass(restriction))
    objective, worth = program.objective()
    rate, excess = worth * program.mass, cp.hstack(program.excesses or [0.0])
    penalty = restriction.elastic / rate * cp.sum(excess) if program.excesses else 0
    # The multipliers of a term with no rule, and of a rule that is not linear, are only as valid as they are exact.
    is_trusted = bool(restriction.rules) or any(isinstance(block, WholeBlock) for block in restriction.blocks)
    problem = cp.Problem(cp.Minimize(objective + penalty), program.constraints)
    _solve(problem, clock, _EXACT if is_trusted else math.inf)
    if not program.excesses and abs(abs(program.x.value).sum() / program.mass - 1) > _STRAY:
        raise SolverError("The solver stalled outside the restricted program.")

    multipliers, row, column = [], 0, 0
    for block in restriction.blocks:
        if isinstance(block, FlowBlock):
            values = program.sending.dual_value[row : (row := row + len(block.supply))]
            multipliers.append(
                rate * np.append(values, program.taking.dual_value[column : (column := column + len(block.controls))])
            )
        else:
            pin, sizes = program.readings[id(block)]
            multipliers.append(rate * pin.dual_value / (sizes if isinstance(block, NormBlock) else 1))
    side_prices = np.zeros(len(restriction.sides.low))
    for rows, sign, constraint in program.bounds:
        side_prices[rows] += rate * sign * constraint.dual_value
    return Answer(
        np.maximum(program.x.value, 0) / program.mass,
        multipliers,
        program.flows(),
        float(restriction.size * program.level.dual_value) if restriction.ridge else 1.0,
        side_prices,
        rate * program.ruled.dual_value if restriction.rules else np.zeros(restriction.everyone),
        float(excess.value.max()) / program.mass,
    )


def least_norm(restriction: Restriction, x: Array, error: float, clock: Clock) -> Iterator[tuple[Array, list[Array]]]:
    """Proposals for the weights and flows of least norm whose error is that of `x`, a minimiser."""
    program = _Program(restriction, _mass(restriction), along=x)
    for sliver in _SLIVERS:
        limit = program.error / program.mass <= error / restriction.size + sliver
        with suppress(SolverError):
            problem = cp.Problem(cp.Minimize(program.spread()), [*program.constraints, limit])
            _solve(problem, clock, _NEARLY)
            yield np.maximum(program.x.value, 0) / program.mass, program.flows()


def _solve(problem: cp.Problem, clock: Clock, accuracy: float) -> None:
    """By Clarabel, whatever the kind: an interior point uses every arc that ties, and has central prices."""

    def attempted(attempt: Attempt) -> None:
        limits = Limits(max(clock.remaining, 1e-3), clock=clock)
        options = {**attempt.options, "max_threads": 1}  # On factors of this size its threads only contend.
        outcome = call_solver(problem, attempt.solver, limits, attempt.rescale, options)
        if outcome.met_limit:
            raise LimitError("The restricted program was stopped. Raise time_limit.")
        if not (outcome.has_solution and problem.value - outcome.bound <= accuracy * max(abs(problem.value), 1)):
            raise SolverError(f"{attempt.solver} did not solve the restricted program ({outcome.status}).")

    next(successes([attempt for attempt in attempts_for("SOCP", prefer_open=True) if attempt.proves], attempted))


def in_whole_controls(restriction: Restriction, size: int, limits: Limits) -> tuple[Array | None, float, float]:
    """The best counts found, their objective's root, and a bound on it over all that the restriction allows."""
    program = _Program(restriction, float(size), whole=True)
    objective, worth = program.objective()
    problem = cp.Problem(cp.Minimize(objective), program.constraints)
    outcome = call_solver(problem, attempts_for(kind_of_problem(problem))[0].solver, limits)

    def root(value: float) -> float:
        return math.sqrt(max(2 * worth * value, 0)) if restriction.ridge else max(worth * value, 0.0)

    if not outcome.has_solution:
        return None, math.inf, math.inf if outcome.status == cp.INFEASIBLE else root(outcome.bound)
    return np.round(program.x.value), root(float(problem.value)), root(outcome.bound)
