"""A model: a space and a weight set, compiled against a study on demand."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ednm_dsl._analysis.tune import tuned
from ednm_dsl._match import Match
from ednm_dsl._program import Program
from ednm_dsl._study import Study
from ednm_dsl._weights import Weights
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.view import View
from ednm_dsl.compilers.bound.weight_sets import resolve
from ednm_dsl.compilers.checking.evaluate import evaluate, solve_term
from ednm_dsl.compilers.search.dropping import shortfalls
from ednm_dsl.compilers.symbolic.cautions import cautions
from ednm_dsl.compilers.symbolic.derivation import Derivation, derive, error_steps
from ednm_dsl.compilers.symbolic.duality import Step
from ednm_dsl.compilers.symbolic.statement import Statement
from ednm_dsl.spaces.data.scaling import unbalanceable
from ednm_dsl.spaces.space import Space, ball_of
from ednm_dsl.spaces.support.arguments import typechecked
from ednm_dsl.spaces.support.arrays import Array, Real, Whole, positive
from ednm_dsl.spaces.support.errors import DataError, InfeasibleError, ModelError, listing, warn
from ednm_dsl.spaces.support.printing import ATOM, TIMES, call, operand


@dataclass(frozen=True)
class Model:
    """`space @ weights`: choose the allowed weights with the least worst-case error over the space."""

    space: Space
    weights: Weights
    #: The penalty on ‖W‖², set by `regularized`.
    lam: float = 0.0
    #: The outcome that `tune` looked at, if any did shape this model.
    tuned_on: str | None = None

    @typechecked
    def regularized(self, lam: Real) -> Model:
        """The model that minimises error² + lam·‖W‖², trading bias for variance."""
        return replace(self, lam=positive(lam, "lam", or_zero=True))

    @typechecked
    def tune(self, study: Study, outcome: Any, *, seed: Whole = 0) -> Model:
        """For a kernel space: the model whose bandwidth and `lam` best explain the controls' outcomes.

        They maximise a Gaussian process's marginal likelihood, on at most 1,000 controls drawn with `seed`.
        This is the only call that lets an outcome affect weights, and `tuned_on` records it.
        """
        y = study._outcome(outcome, np.zeros(len(study._units), dtype=bool))
        space, lam = tuned(self.space, study._units, y, int(seed))
        name = outcome if isinstance(outcome, str | int) else getattr(outcome, "name", None)
        return Model(space, self.weights, lam, "outcome" if name in (None, "") else str(name))

    def derive(self) -> Derivation:
        """The worst-case error and the program, step by step. It needs no data."""
        statement, shape = Statement.of(ball_of(self.space)), self.weights._shape
        return derive(statement, error_steps(statement), shape, self.lam, shape.whole_supplies)

    @typechecked
    def compile(self, study: Study, *, unmatched: str = "raise") -> Program:
        """The program for this study.

        Treated units that no admissible control can serve raise `InfeasibleError`. With
        `unmatched="drop"` as few as possible are left out, and `n1` then counts the rest.
        """
        if unmatched not in ("raise", "drop"):
            raise ModelError(f'unmatched must be "raise" or "drop", not {unmatched!r}.')
        study, shape = complete_for(self.space, study), self.weights._shape
        if unmatched == "raise":
            resolve(shape, study.n0, study.n1)  # An empty weight set is the plainer cause, so it goes first.
        statement, steps, view = bind(self.space, study)
        kept = self._matchable(study, steps[-1].expression, view, unmatched == "drop")
        target = kept / kept.sum()
        instance = Instance(steps[-1].expression, view, target, self.weights._resolve(study, target), self.lam)
        return Program(self, study, instance, derive(statement, steps, shape, self.lam, instance.whole_supplies))

    @typechecked
    def solve(self, study: Study, solver: str = "auto", *, unmatched: str = "raise", **options: Any) -> Match:
        """`compile`, then `Program.solve` with these options."""
        return self.compile(study, unmatched=unmatched).solve(solver, **options)

    @typechecked
    def error(self, study: Study, w: Any) -> float:
        """The worst-case error of any weights, such as another tool's; infinite if nothing bounds it.

        `w` has one entry for each control, or one for each row. Each group is scaled to sum to 1.
        Treated rows that are all 0 count evenly; otherwise their weights are the target.
        """
        complete = complete_for(self.space, study)
        _, steps, view = bind(self.space, complete)
        return evaluate(steps[-1].expression, view, _signed_weights(complete, w, study)).error

    def _matchable(self, study: Study, error: Any, view: View, dropping: bool) -> Array:
        kept, causes, remedies = study._units.treated.copy(), [], set()
        for shortfall in shortfalls(error, view, self.weights._shape, study._units.X, dropping):
            kept[shortfall.units] = False
            causes.append(f"{listing(study._units.labels(shortfall.units))}: {shortfall.reason}")
            remedies.update(shortfall.remedy.split(", or "))
        if not causes:
            return kept
        lost = study.n1 - int(kept.sum())
        detail = "; ".join(causes[:5]) + (f"; and {len(causes) - 5} more causes" if len(causes) > 5 else "")
        loosen = ", or ".join(sorted(remedies, reverse=True)).capitalize()
        if not kept.any():
            raise InfeasibleError(f"None of the {study.n1} treated can be matched. Index {detail}. {loosen}.")
        if not dropping:
            raise InfeasibleError(
                f"{lost} of the {study.n1} treated cannot be matched. Index {detail}. {loosen}; "
                'or pass unmatched="drop", which changes the estimand.'
            )
        warn(
            f"{lost} of the {study.n1} treated were dropped, so the estimand changed: it is now the effect "
            f"on the {study.n1 - lost} that remain. `match.dropped` lists the others."
        )
        return kept

    def __and__(self, other: object) -> Model:
        raise ModelError("@ binds before &. Write space @ (A & B) or (F & G) @ weights, with the brackets.")

    __rand__ = __and__

    def __radd__(self, other: object) -> Model:
        raise ModelError("@ binds before +. Write (F + G) @ weights, with the brackets.")

    def __repr__(self) -> str:
        text = f"{operand(self.space, TIMES)} @ {operand(self.weights, ATOM)}"
        text = call(f"({text}).regularized", self.lam) if self.lam else text
        return text + (f"  # tuned on the controls' outcome {self.tuned_on!r}" if self.tuned_on else "")


def complete_for(space: Space, study: Study) -> Study:
    """The study less the rows that missing="drop" leaves out for lack of a stratum."""
    return study._complete_in(Statement.of(ball_of(space)).exact_columns)


def bind(space: Space, study: Study) -> tuple[Statement, list[Step], View]:
    """The space's ball, the steps to its error on this study, and the data that the error refers to."""
    statement = Statement.of(ball_of(space))
    for caution in cautions(statement):
        warn(caution)
    units = study._with_exact(statement.exact_columns)
    if hopeless := unbalanceable(units):
        warn(
            f"No weights can balance {listing(hopeless)}: constant among the controls, and different among "
            "the treated. Leave it out, or restrict the study to where the groups overlap."
        )
    values = dict(statement.bind(units))
    return statement, error_steps(statement, values), View(values, ~units.treated, solve_term)


def _signed_weights(study: Study, w: Any, whole: Study) -> Array:
    """`whole` is the study before `complete_for`; `w` may follow the rows of either."""
    treated, n = study._units.treated, len(study._frame)
    choices = [np.arange(n), *(rows for s in (whole, study) for rows in (s._kept[~s.T.to_numpy()], s._kept))]
    length = len(w) if np.ndim(w) else 1
    if (rows := next((rows for rows in choices if len(rows) == length), None)) is None:
        raise DataError(f"w has {length} entries. Give {whole.n0}, one a control, or {n}, one a row.")
    given = np.zeros(n)
    given[rows] = study._aligned(w, "w", rows)
    weights = given[study._units.row]
    if not np.isfinite(weights).all():
        labels = listing(study._units.labels(np.flatnonzero(~np.isfinite(weights))))
        raise DataError(f"w is NaN or infinite at the index {labels}. Give unmatched units the weight 0.")
    target = weights * treated if weights[treated].any() else treated.astype(float)
    if weights[~treated].sum() <= 0 or (target < 0).any():
        raise DataError("The controls' weights must have a positive sum, and no treated weight may be negative.")
    return np.asarray(target / target.sum() - weights * ~treated / weights[~treated].sum())
