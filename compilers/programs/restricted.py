"""A restriction as a sparse CVXPY program: for its prices, for its least-norm minimiser, or in whole controls."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ednm_dsl.compilers.algorithms.quadratic.penalties import Entropy, SignedSquares
from ednm_dsl.compilers.algorithms.quadratic.wide import written_out
from ednm_dsl.compilers.bound.candidates import Clock
from ednm_dsl.compilers.bound.restriction import Answer, FlowBlock, NormBlock, Restriction, WholeBlock
from ednm_dsl.compilers.programs.emit import (
    Emitter,
    column_sizes,
    lowered_norm,
    placed,
    relative_entropy,
    total,
    unit_for,
)
from ednm_dsl.compilers.programs.solvers.adapter import Limits
from ednm_dsl.compilers.programs.solvers.attempts import Attempt, attempts_for, proving_attempts, successes
from ednm_dsl.compilers.programs.solvers.call import call_solver, kind_of_problem
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.summands import BOTH, DOWN, UP
from ednm_dsl.spaces.support.errors import LimitError, SolverError
from ednm_dsl.spaces.support.kinds import Floats, Indices
from ednm_dsl.spaces.support.logs import optional

#: The shares by which the error may rise while the least norm is sought: the minimisers have no interior.
_SLIVERS = (1e-10, 1e-8, 3e-7)
#: The proven gap that an answer needs if its multipliers are taken on trust, and if it is to be the least norm.
_EXACT, _NEARLY = 1e-7, 1e-5
#: Weights whose total is further than this from 1 come from a stalled solve, whose prices cannot close the gap.
_STRAY = 1e-7
#: Prices are divided by their direction's share of the radius, which therefore must not vanish.
_LEAST_SHARE = 1e-12


@dataclass(frozen=True, eq=False)
class _Bound:
    """One constraint on some columns of the sides."""

    columns: Indices
    #: −1 for upper limits, whose multipliers lower a column's worth; else 1.
    sign: int
    constraint: Any


@dataclass(eq=False)
class _Program:
    """Masses are multiplied by `mass` and errors divided by the restriction's size, so that both are near 1."""

    restriction: Restriction
    mass: float
    whole: bool = False
    #: An answer, along whose imbalances the curved norms are held. All minimisers lie there, and the rest is linear.
    along: Floats | None = None
    constraints: list[Any] = field(default_factory=list)
    excesses: list[Any] = field(default_factory=list)
    bounds: list[_Bound] = field(default_factory=list)
    #: By a block's id: the equation that defines its imbalance, a norm's column sizes, and a whole term's value.
    pins: dict[int, Any] = field(default_factory=dict)
    sizes: dict[int, Floats] = field(default_factory=dict)
    values: dict[int, Any] = field(default_factory=dict)
    #: The limits on the positive and the negative bias, where they differ.
    directions: list[Any] = field(default_factory=list)

    def __post_init__(self) -> None:
        restriction = self.restriction
        flows = [block for block in restriction.blocks if isinstance(block, FlowBlock)]
        self.is_signed = isinstance(restriction.penalty, SignedSquares)
        # A flow keeps the weights from being negative, though only up to rounding, which a logarithm cannot bear.
        is_nonnegative = isinstance(restriction.penalty, Entropy) or not (flows or self.is_signed)
        self.x = cp.Variable(len(restriction.active), nonneg=is_nonnegative, integer=self.whole)
        self._limit_sizes()
        terms: dict[int, list[Any]] = defaultdict(list)
        for sign, cost in self._flows(flows).items() if flows else ():
            terms[sign].append(cost)
        for block, sign in zip(restriction.blocks, restriction.signs, strict=True):
            if isinstance(block, NormBlock):
                terms[sign].append(self._norm(block))
            elif isinstance(block, WholeBlock):
                terms[sign].append(self._whole(block))
        if any(restriction.signs):
            larger = cp.Variable()
            self.directions = [self._held(total(terms[sign]) <= larger) for sign in (UP, DOWN)]
            terms[BOTH].append(larger)
        self.error = total(terms[BOTH])
        self._sides()
        if restriction.rules:
            self._rules()

    def _limit_sizes(self) -> None:
        cap = self.restriction.cap
        most = np.round(self.mass * cap * self.restriction.count, 12)
        if self.is_signed and cap < math.inf:
            self.constraints += [self.x <= most, self.x >= -most]
        elif cap < 1:
            self.constraints.append(self.x <= most)

    def _excess(self, size: int, signed: bool = True) -> Any:
        """By how much a constraint is broken, at a price; or 0 if constraints are hard."""
        if math.isinf(self.restriction.elastic):
            return 0
        over = cp.Variable(size, nonneg=True)
        self.excesses.append(over)
        if not signed:
            return over
        under = cp.Variable(size, nonneg=True)
        self.excesses.append(under)
        return over - under

    def _held(self, constraint: Any) -> Any:
        self.constraints.append(constraint)
        return constraint

    def _flows(self, blocks: list[FlowBlock]) -> dict[int, Any]:
        """The cost for each sign. All share one variable, since thousands of strata would each cost milliseconds."""
        tails, heads, costs, limits = [], [], [], []
        supply = np.concatenate([block.supply for block in blocks])
        controls = np.concatenate([block.controls for block in blocks])
        # The nodes are all the sources, and then all the controls.
        first_source, first_control = 0, len(supply)
        for block in blocks:
            tails.append(first_source + np.append(block.tail, block.relays.tail))
            heads.append(np.append(first_control + block.head, first_source + block.relays.head))
            costs.append(np.append(block.cost, block.relays.cost) / self.restriction.size)
            limits.append(np.full(len(costs[-1]), np.inf) if block.most is None else block.most)
            first_source += len(block.supply)
            first_control += len(block.controls)
        cost, most = np.concatenate(costs), np.concatenate(limits)
        arriving = _incidence(np.concatenate(heads), first_control)
        leaving = _incidence(np.concatenate(tails), len(supply)) - arriving[: len(supply)]

        self.flow = cp.Variable(len(cost), nonneg=True)
        sent = leaving @ self.flow + self._excess(len(supply), signed=False)
        self.sending = self._held(cp.Constant(np.round(self.mass * supply, 12)) == sent)
        self.taking = self._held(arriving[len(supply) :] @ self.flow == self.x[controls])
        limited = np.flatnonzero(np.isfinite(most))
        if limited.size:
            self._held(self.flow[limited] <= np.round(self.mass * most[limited], 12))
        is_flow = [isinstance(block, FlowBlock) for block in self.restriction.blocks]
        signs = np.repeat(np.array(self.restriction.signs)[is_flow], list(map(len, costs)))
        return {sign: (cost * (signs == sign)) @ self.flow for sign in sorted(set(self.restriction.signs))}

    def _norm(self, block: NormBlock) -> Any:
        if len(block.controls):
            matrix, x = written_out(block.matrix), self.x[block.controls]
        else:
            matrix, x = np.zeros((1, len(block.goal))), np.zeros(1)
        # z is the imbalance, with each column on its own scale.
        sizes = np.maximum(column_sizes(matrix), abs(block.goal))
        z = cp.Variable(len(sizes))
        sums = (sparse.diags_array(1 / sizes) @ matrix.T) @ x
        self.pins[id(block)] = self._held(self.mass * block.goal / sizes - sums == z)
        self.sizes[id(block)] = sizes
        if self.along is None or block.q in (1, np.inf):
            return lowered_norm(cp.multiply(block.factor * sizes / self.restriction.size, z), block.q)

        found = block.goal - self.along[block.controls] @ block.matrix
        if not (abs(found) > 1e-9 * sizes).any():  # Rounding has no direction.
            found = np.zeros_like(found)
        length = cp.Variable(nonneg=True)
        self._held(z == length * found / sizes / (np.linalg.norm(found, block.q) or 1.0) * self.restriction.size)
        return block.factor * length

    def _whole(self, block: WholeBlock) -> Any:
        n = len(block.view)
        v = self.mass * block.target - placed(self.x[block.controls], block.units, n)
        if math.isfinite(self.restriction.elastic):
            in_use = np.union1d(np.flatnonzero(block.target), block.units)
            v = v - placed(self._excess(len(in_use)), in_use, n)
        emitter = Emitter(self.constraints, unit=unit_for(self.mass * self.restriction.size))
        if isinstance(ex.split_factor(block.term)[1], ex.Split | ex.Flow):
            pinned = cp.Variable(n)
            self.pins[id(block)] = self._held(pinned == v)
            value = emitter.lower(block.term, block.view, {ex.SIGNED: pinned})
        else:
            value = emitter.lower(block.term, block.view, {ex.SIGNED: v})
            (self.pins[id(block)],) = emitter.ball_equations
        self.values[id(block)] = value
        return value / self.restriction.size

    def _sides(self) -> None:
        sides = self.restriction.sides
        sums = sides.matrix.T @ self.x
        is_fixed = sides.low == sides.high
        columns = np.flatnonzero(is_fixed & np.isfinite(sides.low))
        if columns.size:
            short = self.mass * sides.low[columns] - sums[columns]
            self.bounds.append(_Bound(columns, 1, self._held(short == self._excess(len(columns)))))
        for limit, sign in ((sides.low, 1), (sides.high, -1)):
            columns = np.flatnonzero(~is_fixed & np.isfinite(limit))
            if columns.size:
                short = self.mass * limit[columns] - sums[columns]
                excess = self._excess(len(columns), signed=False)
                self.bounds.append(_Bound(columns, sign, self._held(sign * short <= excess)))

    def _rules(self) -> None:
        """Users' rules speak of everyone's weight, whether active or not."""
        everyone = cp.Variable(self.restriction.everyone)
        spread_out = placed(self.x, self.restriction.active, everyone.size)
        self.ruled = self._held(everyone == spread_out + self._excess(everyone.size))
        for rule in self.restriction.rules:
            self.constraints += rule(everyone / self.mass)

    def spread(self) -> Any:
        return cp.sum_squares(cp.multiply(self.restriction.base**-0.5, self.x))

    def objective(self) -> tuple[Any, float]:
        """The objective, and the restriction's for each unit of it."""
        ridge, size = self.restriction.ridge, self.restriction.size
        if not ridge:
            return self.error, size / self.mass
        error = cp.Variable()
        self.level = self._held(self.error <= self.mass * error)
        penalty = self.restriction.penalty
        if isinstance(penalty, Entropy):
            uneven = self.mass**2 * relative_entropy(self.x / self.mass, self.restriction.base, penalty.n)
        else:
            uneven = self.spread()
        objective = (self.mass * cp.square(error) + ridge / size**2 / self.mass * uneven) / 2
        return objective, size**2 / self.mass

    def weights(self) -> Floats:
        return np.asarray(np.maximum(self.x.value, -np.inf if self.is_signed else 0) / self.mass)

    def flows(self) -> list[Floats]:
        """For each block, its flows or its value."""
        found = []
        start = 0
        for block in self.restriction.blocks:
            if isinstance(block, FlowBlock):
                stop = start + len(block.tail) + len(block.relays.tail)
                found.append(np.maximum(self.flow.value[start:stop], 0) / self.mass)
                start = stop
            elif isinstance(block, WholeBlock):
                found.append(np.array([self.values[id(block)].value / self.mass]))
            else:
                found.append(np.array([]))
        return found

    def multipliers(self, rate: float) -> list[Floats]:
        """For each block. `rate` brings the solver's multipliers to the restriction's terms."""
        found = []
        row = column = 0
        for block in self.restriction.blocks:
            if isinstance(block, FlowBlock):
                values = self.sending.dual_value[row : row + len(block.supply)]
                prices = self.taking.dual_value[column : column + len(block.controls)]
                found.append(rate * np.append(values, prices))
                row += len(block.supply)
                column += len(block.controls)
            elif isinstance(block, NormBlock):
                found.append(rate * self.pins[id(block)].dual_value / self.sizes[id(block)])
            else:
                found.append(-rate * self.pins[id(block)].dual_value)
        return found

    def share_up(self) -> float:
        up, down = [max(float(limit.dual_value), 0.0) for limit in self.directions] or (0.0, 0.0)
        return float(np.clip(up / (up + down), _LEAST_SHARE, 1 - _LEAST_SHARE)) if up + down else 0.5

    def side_prices(self, rate: float) -> Floats:
        prices = np.zeros(len(self.restriction.sides.low))
        for bound in self.bounds:
            prices[bound.columns] += rate * bound.sign * bound.constraint.dual_value
        return prices


def _incidence(ends: Indices, count: int) -> Any:
    return sparse.csr_array((np.ones(len(ends)), (ends, np.arange(len(ends)))), (count, len(ends)))


def _mass(restriction: Restriction) -> float:
    supplies = [len(block.supply) for block in restriction.blocks if isinstance(block, FlowBlock)]
    return float(sum(supplies) or len(restriction.active) ** 0.5)


def priced(restriction: Restriction, clock: Clock) -> Answer:
    program = _Program(restriction, _mass(restriction))
    objective, worth = program.objective()
    rate = worth * program.mass
    excess = cp.hstack(program.excesses or [0.0])
    penalty = restriction.elastic / rate * cp.sum(excess) if program.excesses else 0
    # Multipliers that nobody checks are only as valid as they are exact.
    wholes = (block for block in restriction.blocks if isinstance(block, WholeBlock))
    is_trusted = bool(restriction.rules) or not all(block.is_checkable for block in wholes)
    is_sparse = all(isinstance(block, WholeBlock) and block.is_checkable for block in restriction.blocks)
    problem = cp.Problem(cp.Minimize(objective + penalty), program.constraints)
    gap = _solve(problem, clock, _EXACT if is_trusted else math.inf, is_sparse)
    x = program.x.value
    if not program.excesses and abs((x if program.is_signed else abs(x)).sum() / program.mass - 1) > _STRAY:
        raise SolverError("The solver stalled outside the restricted program.")
    return Answer(
        program.weights(),
        program.multipliers(rate),
        program.flows(),
        float(restriction.size * program.level.dual_value) if restriction.ridge else 1.0,
        program.side_prices(rate),
        rate * program.ruled.dual_value if restriction.rules else np.zeros(restriction.everyone),
        float(excess.value.max()) / program.mass,
        program.share_up(),
        gap <= _EXACT,
    )


def least_norm(
    restriction: Restriction, x: Floats, error: float, clock: Clock
) -> Iterator[tuple[Floats, list[Floats]]]:
    """Proposals for the weights and flows of least norm whose error is that of `x`, a minimiser."""
    program = _Program(restriction, _mass(restriction), along=x)
    for sliver in _SLIVERS:
        limit = program.error / program.mass <= error / restriction.size + sliver
        with optional("The restricted program for the weights of least norm"):
            problem = cp.Problem(cp.Minimize(program.spread()), [*program.constraints, limit])
            _solve(problem, clock, _NEARLY)
            yield program.weights(), program.flows()


def _solve(problem: cp.Problem, clock: Clock, accuracy: float, is_sparse: bool = False) -> float:
    """The proven gap. By Clarabel, whatever the kind: an interior point uses all tied arcs, and has central prices."""

    def attempted(attempt: Attempt) -> float:
        limits = Limits(max(clock.remaining, 1e-3), clock=clock)
        options = {**attempt.options, "max_threads": 1}  # On factors of this size its threads only contend.
        if is_sparse:  # Its own choice, a supernodal factor, is three times slower on custom balls.
            options["direct_solve_method"] = "qdldl"
        outcome = call_solver(problem, attempt.solver, limits, attempt.rescale, options)
        if outcome.met_limit:
            raise LimitError("The restricted program was stopped. Raise time_limit.")
        gap = (problem.value - outcome.bound) / max(abs(problem.value), 1) if outcome.has_solution else math.nan
        if not gap <= accuracy:
            raise SolverError(f"{attempt.solver} did not solve the restricted program ({outcome.status}).")
        return float(gap)

    return next(successes(proving_attempts("SOCP"), attempted))


def in_whole_controls(restriction: Restriction, size: int, limits: Limits) -> tuple[Floats | None, float, float]:
    """The best counts found, their objective's root, and a bound on it over all that the restriction allows."""
    program = _Program(restriction, float(size), whole=True)
    objective, worth = program.objective()
    problem = cp.Problem(cp.Minimize(objective), program.constraints)
    outcome = call_solver(problem, attempts_for(kind_of_problem(problem))[0].solver, limits)

    def root(value: float) -> float:
        return math.sqrt(max(2 * worth * value, 0)) if restriction.ridge else max(worth * value, 0.0)

    if outcome.status == cp.INFEASIBLE:
        return None, math.inf, math.inf
    if not outcome.has_solution:
        return None, math.inf, root(outcome.bound)
    return np.round(program.x.value), root(float(problem.value)), root(outcome.bound)
