"""Restrict, solve, price: any sum and multiple of terms, in any strata, under any convex side constraints.

1. Each summand cuts itself down to a few controls, arcs or functions, by the rule for its kind of term.
2. That small program is solved: by Newton's method on its dual if it holds only norms, else by Clarabel.
3. Each summand extends its worst-case function to all units. Their sum proves a bound (see `pricing`).
4. The same function names the controls, arcs and functions to let in.

It is column generation (Dantzig and Wolfe 1960) on the weights and arcs, and row generation on the functions.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ednm_dsl.compilers.bound.candidates import Candidate, Clock, Effort, run
from ednm_dsl.compilers.bound.instance import UNSETTLED, Instance
from ednm_dsl.compilers.bound.pieces import usable_controls
from ednm_dsl.compilers.bound.restriction import Answer, Restriction
from ednm_dsl.compilers.bound.witnesses import NO_CLAIM, stronger
from ednm_dsl.compilers.checking.bounds import lower_bound
from ednm_dsl.compilers.checking.certify import certify
from ednm_dsl.compilers.engines.composed.by_newton import NewtonMaster, suits_newton
from ednm_dsl.compilers.engines.composed.pricing import Prices, price
from ednm_dsl.compilers.engines.composed.selection import Selection
from ednm_dsl.compilers.engines.composed.valid_start import has_routed_to_valid_weights
from ednm_dsl.compilers.programs.intersection import can_be_cut_down
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.summands import leaves
from ednm_dsl.spaces.support.errors import InfeasibleError, LimitError, SolverError, warn
from ednm_dsl.spaces.support.kinds import Floats
from ednm_dsl.spaces.support.logs import log_fall_back, optional
from ednm_dsl.spaces.support.resources import one_blas_thread

#: The loop gives up after this many rounds, or this many that bring nothing.
_MOST_ROUNDS, _PATIENCE = 200, 4
#: A restriction whose constraints are broken by no more than this has valid weights. Once some are known to
#: exist, a miss up to the second is the solver's noise, which dearer constraints would not mend.
_VIOLATION, _NOISE = 1e-9, 1e-7
#: The price of breaking a constraint, in typical errors: at first, its growth when that does not suffice, and at most.
_ELASTIC, _ELASTIC_GROWTH, _MOST_ELASTIC = 30.0, 100.0, 1e8
#: With no penalty Newton's method follows a ridge down, which ends at the minimiser of least norm: by this step,
#: until the weights move less than this, or the ridge is this share of the gap's unit squared.
_RIDGE_STEP, _STILL, _LEAST_RIDGE = 20.0, 1e-7, 1e-16
#: The share of the tolerance at which the loop stops. Weights are fixed only to the root of the gap, so it goes on
#: well past the proof, unless an exact pass costs more than this many kernel values.
_CLOSE, _NEAR, _CHEAP_PASS = 1e-4, 0.9, 1e8
#: The same where ties are not let in, since something new would then come in every round.
_ENOUGH = 1e-2
#: Landmarks are doubled unless the last round cut the gap to this share.
_GOOD_ROUND = 0.65
#: The accuracy of Newton's method; and the same, as a share of the objective, where rescaling makes any weights valid.
_TIGHT, _LOOSE = 1e-12, 1e-3
#: While functions are still coming in, the multipliers need be no more exact than the gap, within these limits.
_LEAST_DRIFT, _MOST_DRIFT = 1e-10, 1e-2
#: An ∞-norm's gap grows with the drift itself, and not with its square, so it allows only this share as much.
_AT_KINKS = 1e-2
#: A control within this share of the objective of being worth its place may tie.
_TIE = 1e-5
#: The penalties that settle ties, as shares of the squared objective; the tolerance for them, as a share of those
#: shares; and the least objective that counts, in the gap's unit.
_SLIGHT, _SLIGHT_TOLERANCE, _LEAST_SIZE = (1e-3, 1e-5), 1e-3, 1e-2
#: Idle arcs are pruned only in the first rounds, and above this gap: later they would come straight back.
_PRUNING_ROUNDS, _FAR = 6, 1e-2


def is_within_reach(instance: Instance) -> bool:
    """Whether the loop can cut anything down. A rule with integer variables has no prices."""
    if instance.allowed.is_signed and not (instance.lam and usable_controls(instance).all()):
        return False  # No prices would give a bound.
    terms = leaves(instance.error)
    can_cut = any(not isinstance(term, ex.Split) or can_be_cut_down(term, instance.view) for term in terms)
    return can_cut and not any(rule.is_integer for rule in instance.allowed.rules)


def restrict_and_price(instance: Instance, effort: Effort) -> Iterator[Candidate]:
    return iter(Loop(instance, effort))


class _Round(NamedTuple):
    found: Candidate
    gap: float
    #: The gap of the program with the restriction's own ridge, and how much of its objective that ridge adds.
    ridge_gap: float
    ridge_share: float


class Loop:
    """Iterating gives ever better candidates. An integer search starts from the last round."""

    def __init__(self, instance: Instance, effort: Effort, start: Selection | None = None) -> None:
        """`start` is what a loop on the same error and weight set has let in. This one takes it over."""
        self.instance, self.effort = instance, effort
        self.selection = selection = start or Selection(instance)
        selection.instance = instance
        self.newton = NewtonMaster(selection.strata) if suits_newton(selection) else None
        self.has_only_total = bool(self.newton) and len(selection.sides.low) == 1
        self.ridge = instance.lam
        if self.newton and not instance.lam:
            self.ridge = instance.typical_error**2
        #: The order of the objective, and how far the last round's ridged objective lay above its bound.
        self.size, self.slack = instance.typical_error, math.inf
        self.stiffness = _ELASTIC
        self.is_feasible = False
        self.is_costly = False
        self.is_unique = bool(instance.lam) or selection.is_separated()
        self.best: Candidate | None = None
        self.claim = NO_CLAIM
        #: The least gap at this ridge, and for how many rounds nothing has been gained.
        self.least_gap, self.stalls = math.inf, 0
        self.prices: Prices

    def __iter__(self) -> Iterator[Candidate]:
        rounds = self._rounds()
        while True:
            # The large products run on threads of our own. Among the many small ones, BLAS's would only contend.
            with one_blas_thread():
                found = next(rounds, None)
            if found is None:
                return
            yield found

    def _rounds(self) -> Iterator[Candidate]:
        for number in range(_MOST_ROUNDS):
            if self.effort.has_given_up:
                return
            before = self.selection.x
            self._solve_and_price()
            self.claim = stronger(self.claim, self.prices.claim)
            if not self.is_feasible:
                if number or self.instance.is_dense or not has_routed_to_valid_weights(self.selection):
                    self._seek_feasibility()
                continue
            if self.is_costly and not number:  # An exact pass would be wasted on so rough a start.
                self.size = self.prices.ridge_bound or self.size
                self._widen(double=True, prune=False)
                continue
            if self.is_costly and self.best and self.instance.gap(self.best.objective, self.claim.bound) <= self._aim:
                yield replace(self.best, claim=self.claim)  # The new bound proves the old weights.
                return
            now = self._measure()
            assert self.best
            yield replace(self.best, claim=self.claim)
            is_finished = yield from self._go_on(now, before, is_early=number < _PRUNING_ROUNDS)
            if is_finished:
                return

    @property
    def _aim(self) -> float:
        return self.effort.tolerance * (_NEAR if self.is_costly else _CLOSE)

    def _measure(self) -> _Round:
        instance = self.instance
        error, found = self.selection.candidate(self.answer.details, self.claim)
        if self.effort.is_timed and not all(cut.is_exact for cut in self.selection.intersections):
            found = replace(found, is_error_exact=False)  # Working it out would take as long as finishing.
        if self.best is None or found.objective <= self.best.objective * (1 + 1e-12):
            self.best = found
        ridged = math.sqrt(error**2 + self.ridge * instance.penalty.value(found.weights, instance.base))
        self.size = max(found.objective, 1e-3 * instance.gap_unit)
        self.slack = ridged - self.prices.ridge_bound
        return _Round(
            found,
            gap=instance.gap(found.objective, self.claim.bound),
            ridge_gap=instance.gap(ridged, self.prices.ridge_bound),
            ridge_share=instance.gap(ridged, found.objective),
        )

    def _go_on(self, now: _Round, before: Floats, is_early: bool) -> Generator[Candidate, None, bool]:
        """Widen the restriction, or yield the final answer. Returns whether the loop is finished."""
        tolerance = self.effort.tolerance
        if (self.is_unique and now.gap <= self._aim) or (now.gap <= tolerance and not self.effort.settles_ties):
            yield now.found
            return True
        is_slow = now.ridge_gap > _GOOD_ROUND * self.least_gap
        columns, functions = self._widen(double=is_slow, prune=is_early and now.gap > _FAR)
        # Once all that could tie is in, the ridge has kept the tie rule, or a second program does.
        is_still = bool(self.selection.kernels) or abs(self.selection.x - before).sum() < _STILL
        if self.newton and not columns and now.gap <= self._aim and is_still:
            yield now.found
            return True
        is_complete = not columns or (self.selection.shuns_ties and now.gap <= _ENOUGH * tolerance)
        if not self.newton and is_complete and now.gap <= (self._aim if functions else tolerance):
            settle = self._under_slight_penalty if self.selection.shuns_ties else self._least_norm
            yield now.found if self.is_unique else settle(now.found)
            return True
        return self._has_stalled(now, has_news=bool(columns or functions))

    def _has_stalled(self, now: _Round, has_news: bool) -> bool:
        """Also lowers the ridge, once that is what keeps the gap open."""
        lam = self.instance.lam
        has_progress = has_news or now.ridge_gap < self.least_gap / 2
        self.stalls = 0 if has_progress else self.stalls + 1
        self.least_gap = min(self.least_gap, now.ridge_gap)
        if self.ridge > lam and (not has_news or now.ridge_gap < now.ridge_share):
            self.ridge /= _RIDGE_STEP
            self.least_gap, self.stalls = math.inf, 0
        return self.stalls >= _PATIENCE or lam < self.ridge < _LEAST_RIDGE * self.instance.gap_unit**2

    def _solve_and_price(self) -> None:
        selection = self.selection
        scale = math.hypot(self.instance.typical_error, math.sqrt(self.ridge))
        if self.ridge:  # The restriction's objective is then a square.
            scale = scale**2
        restriction = selection.restriction(self.ridge, self.size, self.stiffness * scale)
        try:
            self.answer = answer = self._by_newton(restriction) if self.newton else self._by_cvxpy(restriction)
        except SolverError as failure:
            gap = self.instance.gap(self.best.objective, self.claim.bound) if self.best else math.inf
            if gap <= self.effort.tolerance or not self.newton:
                raise
            log_fall_back("Newton's method on the restricted program", failure)
            self.newton = None
            self.has_only_total = False
            self.ridge = self.instance.lam
            self._solve_and_price()
            return
        self.is_feasible = self.has_only_total or answer.violation <= (_NOISE if self.best else _VIOLATION)
        selection.take(answer.x, answer.details, answer.multipliers, self.is_feasible)
        self.prices = price(selection, restriction, answer, selection.x)
        self.is_costly = bool(self.newton) and sum(k.pass_cost(selection.x) for k in selection.kernels) > _CHEAP_PASS

    def _widen(self, double: bool, prune: bool) -> tuple[int, int]:
        # Under a ridge, a control that ties is worth its share of the weight.
        tie = 0.0 if self.ridge or self.selection.shuns_ties else _TIE * self.instance.typical_error
        return self.selection.widen(self.prices, tie, double, prune)

    def _by_newton(self, restriction: Restriction) -> Answer:
        assert self.newton
        wanted = self.slack / self.size if self.selection.is_partial else 0
        drift = np.clip(wanted * (_AT_KINKS if self.selection.largest else 1), _LEAST_DRIFT, _MOST_DRIFT)
        accuracy = _TIGHT
        if self.has_only_total and self.is_costly:
            accuracy = _LOOSE * self.size / self.instance.typical_error
        return self.newton(restriction, accuracy, float(drift))

    def _by_cvxpy(self, restriction: Restriction) -> Answer:
        from ednm_dsl.compilers.programs.restricted import priced

        clock = self.effort.clock if self.best else Clock(self.effort.give_up, self.effort.clock.stop)
        if self.is_feasible:  # Without the elastic terms the solver is faster and more exact.
            try:
                return priced(replace(restriction, elastic=math.inf), clock)
            except SolverError as failure:
                if isinstance(failure, LimitError):
                    raise
                log_fall_back("The restricted program with hard constraints", failure)
        return priced(restriction, clock)

    def _seek_feasibility(self) -> None:
        largest_penalty = self.instance.lam * self.instance.penalty.most(self.instance.base)
        ceiling = math.hypot(sum(part.ceiling() for part in self.selection.parts), math.sqrt(largest_penalty))
        # No weights with a finite error are that bad, so there are none.
        ceiling = ceiling * (1 + 1e-6) + 1e-9
        if self.claim.bound > ceiling and lower_bound(self.instance, self.claim.witness).value > ceiling:
            raise InfeasibleError(self.instance.why_infeasible())
        if not self._widen(double=False, prune=False)[0]:
            self.stiffness *= _ELASTIC_GROWTH
        if self.stiffness > _MOST_ELASTIC:
            raise SolverError("The constraints can be neither met nor proven impossible.")

    def _under_slight_penalty(self, found: Candidate) -> Candidate:
        """The tie rule, where not all that ties has come in.

        On an LP, a small enough penalty picks the minimiser of least norm exactly (Mangasarian and Meyer 1979).
        """
        instance, effort = self.instance, self.effort
        size = max(found.objective, _LEAST_SIZE * instance.gap_unit)
        for share in _SLIGHT:
            penalised = replace(instance, lam=share * size**2 / instance.squared_norm(found.weights))
            loop = Loop(penalised, replace(effort, tolerance=share * _SLIGHT_TOLERANCE), self.selection)
            loop.is_feasible, loop.best = True, replace(found, objective=math.inf)
            loop.size = penalised.penalised(found.objective, found.weights)
            with optional("The tie rule"):
                tied = replace(run(iter(loop), effort.clock), claim=found.claim)
                error = math.sqrt(max(tied.objective**2 - penalised.lam * instance.squared_norm(tied.weights), 0))
                if share > _SLIGHT[-1] and instance.gap(error, found.objective) > _ENOUGH * effort.tolerance:
                    continue
                if (checked := certify(instance, tied, effort.tolerance)).is_optimal:
                    return checked.as_candidate()
        if effort.clock.remaining:
            warn(UNSETTLED)
        return found

    def _least_norm(self, found: Candidate) -> Candidate:
        """The tie rule. Every arc that could tie has come in, and an interior-point answer uses all that do."""
        from ednm_dsl.compilers.programs.restricted import least_norm

        selection, clock = self.selection, self.effort.clock
        selection.narrow()
        x = selection.x[selection.active]
        has_grown = True
        while has_grown:  # Other weights may break the limits of columns that were left out.
            has_grown = False
            restriction = selection.restriction(0.0, self.size)
            with optional("The tie rule"):
                for weights, details in least_norm(restriction, x, max(found.objective, found.bound), clock):
                    selection.take(weights, details, [None] * len(details), is_valid=True)
                    tied = selection.candidate(details, found.claim)[1]
                    if (checked := certify(self.instance, tied, self.effort.tolerance)).is_optimal:
                        return checked.as_candidate()
                    if has_grown := bool(selection.widen_functions()):
                        break
        if clock.remaining:
            warn(UNSETTLED)
        return found
