"""Judges the package's answer to a random model by the primal alone: maxima over the ball, and enumeration."""

import warnings
from itertools import combinations

import cvxpy as cp
import numpy as np
import oracles
from random_models import Setting
from scipy.special import rel_entr

from ednm_dsl import InfeasibleError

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
    """For one arm. Targets have one entry a unit, and f has one for each of `rows`."""

    def __init__(self, case, arm, masses):
        base = case.base
        arm = arm & (base > 0)
        self.case, self.arm, self.pool = case, arm, int(arm.sum())
        self.base = base[arm] / base[arm].mean()
        self.senders = np.flatnonzero(~arm | (masses > 0))
        rows = np.append(self.senders, len(arm) + np.flatnonzero(arm))
        n, sizes = len(rows), cp.Variable(2, nonneg=True)
        # The bias counts in both directions, so f ranges over the hull of the ball and its mirror image.
        up, down = cp.Variable(n), cp.Variable(n)
        self.f, self.norm = up + down, cp.sum(sizes)
        self.inside = case.ball.inside(up, sizes[0], rows, 1) + case.ball.inside(down, sizes[1], rows, -1)
        self.a = cp.Parameter(n)
        self.bias = cp.Problem(cp.Maximize(self.a @ self.f), [*self.inside, self.norm == 1])

    def signed(self, target, w):
        return np.append(target[self.senders], -w)

    def error(self, a):
        self.a.value = a
        return _maximum(self.bias)

    def objective(self, error, w):
        return np.hypot(error, self.penalty(w))

    def penalty(self, w):
        if self.case.penalty == "entropy":
            return np.sqrt(self.case.lam * max(rel_entr(w, self.base / self.pool).sum(), 0))
        return np.sqrt(self.case.lam * w @ (w / self.base))

    def is_allowed(self, target, w, slack=1e-6):
        allowed = self.case.allowed
        rows = all((G @ w <= h + slack).all() for G, h in (rows(target, self.arm) for rows in allowed.rows))
        bounded = abs(w).max() <= allowed.cap(np.count_nonzero(target), self.pool) + slack
        return rows and bounded and np.linalg.norm(w) <= (allowed.longest or np.inf) + slack

    def whole_weights(self, target):
        allowed = self.case.allowed
        listed = oracles.enumerate_weights(
            self.pool, allowed.sizes(np.count_nonzero(target), self.pool), allowed.repeats
        )
        return [w for w in listed if self.is_allowed(target, w, 1e-9)]

    def optimum(self, masses):
        """The least objective for this target; infinite if it must be refused."""
        if any(not np.isin(cells[masses > 0], cells[self.arm]).all() for cells in self.case.ball.cells):
            return np.inf
        target = masses / masses.sum()
        return self._by_enumeration(target) if self.case.allowed.sizes else self._by_minimax(target)

    def _by_enumeration(self, target):
        """Each worst case found also bounds all the other weights from below, so few need a program of their own."""
        weights = self.whole_weights(target)
        signed = np.array([self.signed(target, w) for w in weights]).reshape(len(weights), self.a.size)
        penalty = np.array([self.penalty(w) for w in weights])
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
        allowed, lam, controls = self.case.allowed, self.case.lam, self.pool
        level, at_cap, at_zero = cp.Variable(), cp.Variable(controls, nonneg=True), cp.Variable(controls, nonneg=True)
        pull = self.f[len(self.senders) :] - level - at_cap + at_zero
        value = target[self.senders] @ self.f[: len(self.senders)] - level
        cap = allowed.cap(np.count_nonzero(target), self.pool)
        if not allowed.is_signed:
            value -= min(cap, 1) * cp.sum(at_cap)
        elif cap < np.inf:
            value -= cap * cp.sum(at_cap + at_zero)
        else:
            pull = self.f[len(self.senders) :] - level
        for G, h in (rows(target, self.arm) for rows in allowed.rows):
            y = cp.Variable(len(h), nonneg=True)
            pull, value = pull - G.T @ y, value - h @ y
        if allowed.longest:
            y = cp.Variable(controls)
            pull, value = pull - y, value - allowed.longest * cp.norm(y)
        if self.case.penalty == "entropy":
            # Half the square of the objective, with the conjugate of half the penalty.
            value -= cp.square(self.norm) / 2 + lam / 2 * (self.base / controls) @ cp.exp(2 * pull / lam - 1)
            return np.sqrt(max(2 * _maximum(cp.Problem(cp.Maximize(value), self.inside)), 0))
        # The objective is the 2-norm of (error, √(lam/base)·w), so its dual ball is round too.
        u = cp.Variable(controls)
        limits = [pull == cp.multiply(np.sqrt(lam / self.base), u), cp.norm(cp.hstack([self.norm, u])) <= 1]
        return _maximum(cp.Problem(cp.Maximize(value), [*self.inside, *limits]))

    def most_kept(self, masses):
        treated = np.flatnonzero(masses)
        for size in range(len(treated), 0, -1):
            for kept in combinations(treated, size):
                if np.isfinite(self.optimum(masses * np.isin(np.arange(len(masses)), kept))):
                    return size
        return 0


def judge(case):
    """What came of the case: "optimal", "feasible" or "refused". A wrong result or refusal fails an assertion."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return _judge(case)


def _close(found, expected):
    return abs(found - expected) <= ACCURACY * max(1, abs(found))


def _close_optimum(case, found, expected):
    """Under the entropy the referee finds the square, and a root would magnify its rounding."""
    return _close(found, expected) or (case.penalty == "entropy" and abs(found**2 - expected**2) <= ACCURACY**2 * 100)


def _judge(case):
    setting, allowed = Setting(case.frame, case.target), case.allowed
    masses, referees = setting.masses, [Referee(case, arm, setting.masses) for arm in setting.arms]
    drops_fewest = case.unmatched == "drop" and case.ball.is_plain and allowed.follows_n1
    drops_fewest &= (
        (allowed.is_band or not (allowed.rows or allowed.longest))
        and len(referees) == 1
        and not np.ptp(masses[masses > 0])
    )

    def is_impossible():
        return any(np.isinf(referee.optimum(masses)) for referee in referees)

    try:
        match = case.model.solve(case.study, unmatched=case.unmatched, **case.solve_options)
    except InfeasibleError as refusal:
        assert is_impossible(), f"wrongly refused: {refusal}"
        assert not (drops_fewest and referees[0].most_kept(masses)), f"refused, though dropping would do: {refusal}"
        return "refused"

    weights, kept = match.weights.to_numpy(), masses * ~case.frame.index.isin(match.dropped)
    target, held = kept / kept.sum(), ~setting.reference
    assert np.allclose(weights[held], target[held]) and np.count_nonzero(masses - kept) == len(match.dropped)
    if len(match.dropped):
        assert case.unmatched == "drop" and is_impossible(), "dropped without need"
        assert not drops_fewest or np.count_nonzero(kept) == referees[0].most_kept(masses), "dropped too many"
    assert not weights[case.base == 0].any(), "weight on a unit that cannot have any"
    best = 0
    for referee in referees:
        figures = match.arms["treated" if setting.T[referee.arm][0] else "control"]
        best += _judge_arm(referee, target, weights[referee.arm], figures)
    assert _close(match.error, sum(arm.error for arm in match.arms.values()))
    assert match.status != "optimal" or _close_optimum(case, match.objective, best), (
        f"{match.objective} is not the optimum {best}"
    )
    return match.status


def _judge_arm(referee, target, w, figures):
    """The arm's least objective."""
    case = referee.case
    assert w.min() >= 0 or case.allowed.is_signed, "negative weights"
    assert abs(w.sum() - 1) < 1e-9 and referee.is_allowed(target, w), "weights outside the set"
    assert not case.allowed.sizes or any(np.allclose(w, other, atol=1e-12) for other in referee.whole_weights(target))
    error, best = referee.error(referee.signed(target, w)), referee.optimum(target)
    if figures.error < error < np.inf and not _close(figures.error, error) and "&" in repr(case.ball.space):
        referee.a.value = referee.signed(target, w)
        error = _maximum(referee.bias, _EXACTING)
    assert _close(figures.error, error), f"error {figures.error}, but {error} over the ball"
    assert _close(figures.objective, referee.objective(error, w))
    assert figures.lower_bound < best or _close_optimum(case, figures.lower_bound, best), (
        f"bound {figures.lower_bound} above {best}"
    )
    return best
