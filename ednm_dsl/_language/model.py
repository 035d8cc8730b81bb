"""A model: a space and a weight set, compiled against a study on demand."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ednm_dsl._input.outcome import outcome_name
from ednm_dsl._input.study import Study
from ednm_dsl._input.target import Target
from ednm_dsl._language.frontier import Frontier
from ednm_dsl._language.match import Match
from ednm_dsl._language.program import Program
from ednm_dsl._language.weights import Weights
from ednm_dsl._learning.recommended import BLIND_LAM, blind_space, can_tune
from ednm_dsl._learning.tune import tuned
from ednm_dsl._planning.binding import bind, needs_of, population_for, signed_weights
from ednm_dsl._planning.tasks import tasks_for
from ednm_dsl._reporting.summary import BALANCED, FEWEST_EFFECTIVE, base_only_in_ties
from ednm_dsl.compilers.bound.arms import ARM_NAMES
from ednm_dsl.compilers.checking.evaluate import evaluate
from ednm_dsl.compilers.search.progress import waiting
from ednm_dsl.compilers.symbolic.derivation import Derivation, derive, error_steps
from ednm_dsl.compilers.symbolic.duality import Step
from ednm_dsl.compilers.symbolic.expressions import SharedTransport
from ednm_dsl.compilers.symbolic.statement import Statement
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.space import Space, ball_of
from ednm_dsl.spaces.support.arguments import typechecked
from ednm_dsl.spaces.support.arrays import Real, Whole, positive
from ednm_dsl.spaces.support.deadline import ending_in
from ednm_dsl.spaces.support.errors import InfeasibleError, ModelError, SolverError, warn
from ednm_dsl.spaces.support.printing import ATOM, TIMES, call, operand
from ednm_dsl.spaces.support.silence import silenced

#: Of a time limit, choosing whom to drop may take this share, and the solve gets at least this one.
_DROPPING_SHARE, _LEAST_LEFT = 0.6, 0.05


@dataclass(frozen=True)
class Model:
    """`space @ weights`: choose the allowed weights with the least worst-case error over the space."""

    space: Space
    weights: Weights
    #: The penalty on ‖W‖², set by `regularized`.
    lam: float = 0.0
    #: The outcome that `tune` looked at, if any did shape this model.
    tuned_on: str | None = None
    _target: Target = field(default=Target(), kw_only=True)
    #: Whose outcomes `tune` looked at.
    _tuned_arms: str = field(default="the controls'", kw_only=True)

    @typechecked
    def targeting(self, target: Any, weights: Any = None) -> Model:
        """The model for another estimand. Each arm that does not hold the whole target is weighted towards it.

        `target` is "ATT", "ATC", "ATE" or "ATO"; or one non-negative number or flag a row; or a frame of another
        population with the same covariates, whose rows may have `weights`.
        """
        return replace(self, _target=Target.of(target, weights))

    @typechecked
    def regularized(self, lam: Real) -> Model:
        """The model that minimises error² + lam·‖W‖², trading bias for variance.

        With base weights b, such as sampling weights, the penalty is lam·ΣW²/b, with b scaled to a mean of 1.
        """
        return replace(self, lam=positive(lam, "lam", or_zero=True))

    @typechecked
    def tune(
        self, study: Study, outcome: Any, *, seed: Whole = 0, relevance: bool = False, progress: bool | None = None
    ) -> Model:
        """The model whose scales, bandwidths and `lam` best explain the outcomes of the arms that are weighted.

        `Space.splines` is tuned on all their units, and gains interactions. Other spaces, and all sums, are tuned on at
        most 1,000 units an arm, drawn with `seed`. With `relevance`, each kernel also gets a scale for each covariate.
        All maximise a
        marginal likelihood. `tuned_on` records that an outcome was read.
        """
        units = population_for(self._target, study, needs_of(self.space))[1].units
        y = study._outcome(outcome, units, np.zeros(len(units), dtype=bool))
        space, lam = tuned(self.space, units, y, int(seed), relevance, progress)
        return replace(self, space=space, lam=lam)._having_read(outcome, units.weighted)

    def _having_read(self, outcome: Any, arms: tuple[bool, ...]) -> Model:
        whose = "both arms'" if len(arms) > 1 else "the treated units'" if arms[0] else "the controls'"
        return replace(self, tuned_on=outcome_name(outcome) or "outcome", _tuned_arms=whose)

    @staticmethod
    @typechecked
    def recommended(
        study: Study,
        outcome: Any = None,
        *,
        target: Any = "ATT",
        weights: Any = None,
        seed: Whole = 0,
        progress: bool | None = None,
    ) -> Model:
        """The model that we would use for `target` and `weights`, as in `targeting`.

        Without an outcome it reads none. Then estimate with `adjust="boosting"`.
        """
        aim = target if isinstance(target, Target) else Target.of(target, weights)
        population = aim.bind(study)
        units = population.units
        y = None if outcome is None else study._outcome(outcome, units, np.zeros(len(units), dtype=bool))
        if y is None or not can_tune(units, y):
            return Model(blind_space(population), Weights.probability(), BLIND_LAM, _target=aim)
        space, lam = tuned(Space.splines(), units, y, int(seed), False, progress)
        model = Model(space, Weights.probability(), lam, _target=aim)._having_read(outcome, units.weighted)
        with waiting("checking the balance", progress):
            return model._held_in_balance(study, units)

    def _held_in_balance(self, study: Study, units: Units) -> Model:
        """Tuning neglects weak predictors, which readers still want balanced. So demand it, where the arms allow."""
        rule = Weights.balanced(list(dict.fromkeys(units.sources)), BALANCED)
        try:
            with silenced():  # The user's own solve will warn.
                evenest = replace(self, space=Space.constant(), weights=rule, lam=1.0).solve(study, progress=False)
        except (InfeasibleError, SolverError):
            return self
        is_spread = all(evenest.arms[ARM_NAMES[arm]].ess >= FEWEST_EFFECTIVE for arm in units.weighted)
        return replace(self, weights=rule) if is_spread else self

    @typechecked
    def frontier(self, study: Study, outcome: Any = None, *, unmatched: str = "raise", **options: Any) -> Frontier:
        """This model solved along `lam`, with these options of `solve`: its error against its effective sample."""
        return Frontier(self, study, outcome, unmatched, options)

    def derive(self) -> Derivation:
        """The worst-case error and the program, step by step. It needs no data."""
        statement, shape, target = Statement.of(ball_of(self.space)), self.weights._shape, self._target
        steps = error_steps(statement)
        whole = (
            shape.whole_supplies
            and target.name in ("ATT", "ATC", "ATE")
            and not steps[-1].expression.has(SharedTransport)
        )
        return derive(statement, steps, shape, self.lam, whole, target.weighted, target.description)

    @typechecked
    def compile(self, study: Study, *, unmatched: str = "raise") -> Program:
        """The program for this study.

        Units of the target that no admissible unit can serve raise `InfeasibleError`. With
        `unmatched="drop"` as few as possible are left out, and `n1` then counts the rest. With "fewer", a unit
        that cannot have all its controls or neighbours shares its weight among those it can have.
        """
        if unmatched not in ("raise", "drop", "fewer"):
            raise ModelError(f'unmatched must be "raise", "drop" or "fewer", not {unmatched!r}.')
        binding = bind(self.space, self._target, study, self.weights._needs)
        out, tasks = tasks_for(binding, self.weights, self.lam, unmatched)
        whole, stated, steps = all(task.instance.whole_supplies for task in tasks), binding.population, binding.steps
        if unmatched == "fewer":
            reason = "A unit that cannot have k controls has fewer. In a subset, their pairs are settled beforehand."
            steps = [*steps, Step("fewer", binding.error, reason)]
        has_base = any(task.instance.base is not None for task in tasks)
        shape, weighted = self.weights._shape, stated.units.weighted
        derivation = derive(binding.statement, steps, shape, self.lam, whole, weighted, stated.description, has_base)
        if caution := base_only_in_ties(tasks):
            warn(caution)
        return Program(self, binding, out, tasks, derivation, unmatched)

    @typechecked
    def solve(self, study: Study, solver: str = "auto", *, unmatched: str = "raise", **options: Any) -> Match:
        """`compile`, then `Program.solve` with these options."""
        limit = options.get("time_limit")
        if not (isinstance(limit, int | Real) and 0 < limit < math.inf):
            return self.compile(study, unmatched=unmatched).solve(solver, **options)
        start = time.monotonic()
        with ending_in(_DROPPING_SHARE * float(limit)):
            program = self.compile(study, unmatched=unmatched)
        left = max(limit - (time.monotonic() - start), _LEAST_LEFT * limit)
        return program.solve(solver, **(options | {"time_limit": left}))

    @typechecked
    def error(self, study: Study, w: Any) -> float:
        """The worst-case error of any weights, such as another tool's; infinite if nothing bounds it.

        `w` has one entry for each row, or for each unit of the only arm that is weighted. Each arm is scaled to sum
        to 1. If the other arm holds the target and `w` gives it any weight, that is taken as the target; but
        under a tilt or sampling weights it only says who is kept.
        """
        binding = bind(self.space, self._target, study, self.weights._needs)
        signed = signed_weights(binding, w, study)
        # A flow on admissible pairs cannot take a negative weight, as one in each stratum can.
        arms = ((arm if (a[arm.view.in_pool] > 0).any() else arm.merged(), a) for arm, a in signed)
        return sum(evaluate(arm.error, arm.view, a).error for arm, a in arms)

    @property
    def _columns(self) -> list[str]:
        """Those that it reads beside the covariates."""
        return (needs_of(self.space) | self.weights._needs).columns

    @property
    def _tuning(self) -> str | None:
        return self.tuned_on and f"{self._tuned_arms} outcome {self.tuned_on!r}"

    def __and__(self, other: object) -> Model:
        raise ModelError("@ binds before &. Write space @ (A & B) or (F & G) @ weights, with the brackets.")

    __rand__ = __and__

    def __radd__(self, other: object) -> Model:
        raise ModelError("@ binds before +. Write (F + G) @ weights, with the brackets.")

    def __repr__(self) -> str:
        text = f"{operand(self.space, TIMES)} @ {operand(self.weights, ATOM)}"
        text = call(f"({text}).regularized", self.lam) if self.lam else text
        if self._target != Target():
            text = f"{text if self.lam else f'({text})'}.targeting({self._target!r})"
        return text + (f"  # tuned on {self._tuning}" if self.tuned_on else "")


Weights._model = Model
