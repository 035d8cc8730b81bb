"""Judges the package's answer to a random model by the primal alone: maxima over the ball, and enumeration."""

import warnings
from itertools import combinations

import cvxpy as cp
import numpy as np
import oracles
from random_models import COVARIATES

from ednm_dsl import InfeasibleError, Study

#: Interior-point solutions of the primal are no more exact than this.
ACCURACY = 1e-5
#: With each, how far its maximiser may break the constraints. Clarabel may follow an unbounded ray out of the ball and
#: call that optimal.
_SOLVERS = (("CLARABEL", {}, 1e-5), ("SCS", {"eps": 1e-9, "max_iters": 20_000}, 1e-5))
#: Where a nearly singular kernel meets another ball, a step of 1e-9 outside can double the maximum.
_EXACTING = (("CLARABEL", {"tol_feas": 1e-12}, 1e-12), ("SCS", {"eps": 1e-13, "max_iters": 20_000}, 1e-12))
#: The data are of the order of 10, so a maximiser this large has run along a ray, where rounding alone earns a value.
_RUNAWAY = 1e6


class Undecided(Exception):
    """The referee's own solver failed."""


def _maximum(problem, solvers=_SOLVERS):
    for solver, options, slack in solvers:
        try:
            problem.solve(solver, warm_start=False, **options)
        except cp.SolverError:
            continue
        if problem.status == cp.UNBOUNDED:
            return np.inf
        is_solved = problem.status == cp.OPTIMAL and max(np.max(abs(x.value)) for x in problem.variables()) < _RUNAWAY
        if is_solved and max(np.max(constraint.violation()) for constraint in problem.constraints) <= slack:
            return problem.value
    raise Undecided(problem.status)


class Referee:
    def __init__(self, case):
        self.case, self.T = case, case.frame["T"].to_numpy()
        n, sizes = len(self.T), cp.Variable(2, nonneg=True)
        # The bias counts in both directions, so f ranges over the hull of the ball and its mirror image.
        up, down = cp.Variable(n), cp.Variable(n)
        self.f, self.norm = up + down, cp.sum(sizes)
        self.inside = case.ball.inside(up, sizes[0], np.arange(n), 1) + case.ball.inside(
            down, sizes[1], np.arange(n), -1
        )
        self.a = cp.Parameter(n)
        self.bias = cp.Problem(cp.Maximize(self.a @ self.f), [*self.inside, self.norm == 1])

    def signed(self, target, w):
        a = target.copy()
        a[~self.T] = -w
        return a

    def error(self, a):
        self.a.value = a
        return _maximum(self.bias)

    def objective(self, error, w):
        return np.hypot(error, np.sqrt(self.case.lam * w @ w))

    def is_allowed(self, target, w, slack=1e-6):
        allowed = self.case.allowed
        rows = all((G @ w <= h + slack).all() for G, h in (rows(target) for rows in allowed.rows))
        bounded = w.max() <= allowed.cap(np.count_nonzero(target)) + slack
        return rows and bounded and np.linalg.norm(w) <= (allowed.longest or 1) + slack

    def whole_weights(self, target):
        allowed = self.case.allowed
        listed = oracles.enumerate_weights((~self.T).sum(), allowed.sizes(np.count_nonzero(target)), allowed.repeats)
        return [w for w in listed if self.is_allowed(target, w, 1e-9)]

    def optimum(self, kept):
        """The least objective for these treated units; infinite if they must be refused."""
        if any(not np.isin(cells[kept], cells[~self.T]).all() for cells in self.case.ball.cells):
            return np.inf
        target = kept / kept.sum()
        return self._by_enumeration(target) if self.case.allowed.sizes else self._by_minimax(target)

    def _by_enumeration(self, target):
        """Each worst case found also bounds all the other weights from below, so few need a program of their own."""
        weights = self.whole_weights(target)
        signed = np.array([self.signed(target, w) for w in weights]).reshape(len(weights), len(target))
        penalty = np.sqrt([self.case.lam * w @ w for w in weights])
        best, floor = np.inf, np.zeros(len(weights))
        while len(weights) and (open_ := np.hypot(floor, penalty)).min() < best - ACCURACY / 10:
            k = open_.argmin()
            error = self.error(signed[k])
            best = min(best, np.hypot(error, penalty[k]))
            if np.isfinite(error):
                floor = np.maximum(floor, signed @ self.f.value)
            floor[k] = np.inf
        return best

    def _by_minimax(self, target):
        """The best that a function can do against all allowed weights, which Lagrange's multipliers price."""
        allowed, lam, controls = self.case.allowed, self.case.lam, (~self.T).sum()
        level, at_cap, at_zero = cp.Variable(), cp.Variable(controls, nonneg=True), cp.Variable(controls, nonneg=True)
        pull = self.f[~self.T] - level - at_cap + at_zero
        value = target @ self.f - level - min(allowed.cap(np.count_nonzero(target)), 1) * cp.sum(at_cap)
        for G, h in (rows(target) for rows in allowed.rows):
            y = cp.Variable(len(h), nonneg=True)
            pull, value = pull - G.T @ y, value - h @ y
        if allowed.longest:
            y = cp.Variable(controls)
            pull, value = pull - y, value - allowed.longest * cp.norm(y)
        # The objective is the 2-norm of (error, √lam·w), so its dual ball is round too.
        u = cp.Variable(controls)
        limits = [pull == np.sqrt(lam) * u, cp.norm(cp.hstack([self.norm, u])) <= 1]
        return _maximum(cp.Problem(cp.Maximize(value), [*self.inside, *limits]))

    def most_kept(self):
        treated = np.flatnonzero(self.T)
        for size in range(len(treated), 0, -1):
            for kept in combinations(treated, size):
                if np.isfinite(self.optimum(np.isin(np.arange(len(self.T)), kept))):
                    return size
        return 0


def judge(case):
    """What came of the case: "optimal", "feasible" or "refused". A wrong result or refusal fails an assertion."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return _judge(case, Referee(case))


def _close(found, expected):
    return abs(found - expected) <= ACCURACY * max(1, abs(found))


def _judge(case, referee):
    T, allowed = referee.T, case.allowed
    drops_fewest = case.unmatched == "drop" and case.ball.is_plain and allowed.follows_n1
    drops_fewest &= not (allowed.rows or allowed.longest)
    try:
        match = case.model.solve(Study(case.frame, "T", COVARIATES), unmatched=case.unmatched, **case.solve_options)
    except InfeasibleError as refusal:
        assert np.isinf(referee.optimum(T)), f"wrongly refused: {refusal}"
        assert not (drops_fewest and referee.most_kept()), f"refused, though dropping would do: {refusal}"
        return "refused"

    weights = match.weights.to_numpy()
    kept, w = T & (weights > 0), weights[~T]
    target = kept / kept.sum()
    assert np.allclose(weights[T], target[T]) and set(match.dropped) == set(np.flatnonzero(T & ~kept))
    if len(match.dropped):
        assert case.unmatched == "drop" and np.isinf(referee.optimum(T)), "dropped without need"
        assert not drops_fewest or kept.sum() == referee.most_kept(), "dropped too many"

    assert w.min() >= 0 and abs(w.sum() - 1) < 1e-9 and referee.is_allowed(target, w), "weights outside the set"
    assert not allowed.sizes or any(np.allclose(w, other, atol=1e-12) for other in referee.whole_weights(target))
    error, best = referee.error(referee.signed(target, w)), referee.optimum(kept)
    if match.error < error < np.inf and not _close(match.error, error) and "&" in repr(case.ball.space):
        referee.a.value = referee.signed(target, w)
        error = _maximum(referee.bias, _EXACTING)
    assert _close(match.error, error), f"error {match.error}, but {error} over the ball"
    assert _close(match.objective, referee.objective(error, w))
    assert match.lower_bound < best or _close(match.lower_bound, best), f"bound {match.lower_bound} above {best}"
    assert match.status != "optimal" or _close(match.objective, best), f"{match.objective} is not the optimum {best}"
    return match.status
