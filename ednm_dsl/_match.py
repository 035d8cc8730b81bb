"""A solved model: the weights, what is proven about them, and what follows from them."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ednm_dsl._analysis.balance import balance_table
from ednm_dsl._analysis.estimate import Estimate, estimate
from ednm_dsl._analysis.matched_data import added_columns, with_columns
from ednm_dsl._analysis.plots import draw
from ednm_dsl._analysis.result import Result
from ednm_dsl._analysis.summary import summary_html, summary_text
from ednm_dsl._study import Study
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.plans import Plan
from ednm_dsl.compilers.checking.certify import Solution
from ednm_dsl.compilers.checking.evaluate import evaluate
from ednm_dsl.spaces.support.arguments import typechecked
from ednm_dsl.spaces.support.arrays import Array, Real

if TYPE_CHECKING:
    from ednm_dsl._model import Model


class Match:
    """What `solve` returns."""

    def __init__(self, model: Model, study: Study, instance: Instance, solution: Solution) -> None:
        self._model, self._study, self._instance, self._solution = model, study, instance, solution
        self._result = Result(study._units, instance, solution, repr(model), model.tuned_on)

    @property
    def model(self) -> Model:
        return self._model

    @property
    def weights(self) -> pd.Series:
        """On the input's index and in its order. Each group sums to 1; dropped units have 0."""
        return self._study._units.series(abs(self._signed), "weight")

    @property
    def error(self) -> float:
        """The worst-case bias per unit of ‖f₀‖, recomputed from the weights."""
        return self._solution.error

    @property
    def objective(self) -> float:
        """√(error² + lam·‖W‖²)."""
        return self._solution.objective

    @property
    def lower_bound(self) -> float:
        """No allowed weights have a smaller objective."""
        return self._solution.lower_bound

    @property
    def gap(self) -> float:
        """objective − lower_bound, as a share of the objective or of the space's unit if that is larger."""
        return self._solution.gap

    @property
    def status(self) -> str:
        """Either "optimal", when the gap is proven to be within the tolerance, or "feasible"."""
        return self._solution.status

    @property
    def solver(self) -> str:
        """The solver or engine that produced the weights."""
        return self._solution.solver

    @property
    def ess(self) -> float:
        """The controls' effective sample size, 1/‖W‖²."""
        return self._result.ess

    @property
    def dropped(self) -> pd.Index:
        """The labels of treated units left unmatched, and of rows left out for missing values."""
        return self._result.dropped

    @property
    def worst_case(self) -> pd.Series:
        """The values of a function in the unit ball whose bias, in size, is the error."""
        return self._study._units.series(self._witness, "worst_case", np.nan)

    @property
    def pairs(self) -> pd.DataFrame | None:
        """For a Lipschitz space: `treated`, `control`, `distance`, and the `share` of that treated unit."""
        if (plan := self._plan) is None:
            return None
        rows, index = self._study._units.row, self._study._frame.index.to_flat_index()
        order = np.lexsort((rows[plan.sink], rows[plan.source]))
        source, sink = plan.source[order], plan.sink[order]
        return pd.DataFrame(
            {
                "treated": index[rows[source]],
                "control": index[rows[sink]],
                "distance": plan.distance[order],
                "share": (plan.mass[order] / self._instance.target[source]).round(13),
            }
        )

    @typechecked
    def estimate(self, outcome: Any, *, level: Real = 0.95, norm: Real | None = None) -> Estimate:
        """The effect on the treated, for a column's name or one number a row.

        `norm` is your bound on ‖f₀‖; with it the interval allows for a bias of `norm · error`.
        """
        y = self._study._outcome(outcome, self._signed != 0)
        return estimate(self._study._units, self._signed, self._result.error, y, level, norm)

    def balance(self) -> pd.DataFrame:
        """Standardised mean differences, variance ratios and KS statistics, before and after."""
        return balance_table(self._study._units, abs(self._signed))

    def data(self) -> pd.DataFrame:
        """A copy of the input with `weight`, and `pair` and `stratum` where the model has them.

        `pair` numbers each treated unit's matched set, when no control is shared. A name that the input
        already uses gets the prefix `match_`.
        """
        return with_columns(self._study._frame, added_columns(self._result))

    @typechecked
    def plot(
        self,
        kind: str = "balance",
        ax: Any = None,
        *,
        covariate: str | None = None,
        outcome: Any = None,
        level: Real = 0.95,
    ) -> Any:
        """Draw on Matplotlib axes, new ones by default, and return them.

        `kind` is "balance", "weights", "distribution" (of `covariate`; by default the least balanced one)
        or "sensitivity" (the interval for `outcome` against the norm; without an outcome, the bias bound).
        """
        found = self.estimate(outcome, level=level) if kind == "sensitivity" and outcome is not None else None
        return draw(self._result, kind, ax, covariate, found, outcome if isinstance(outcome, str) else "")

    def __repr__(self) -> str:
        return summary_text(self._result)

    def _repr_html_(self) -> str:
        return summary_html(self._result)

    @property
    def _signed(self) -> Array:
        return self._result.signed

    @cached_property
    def _witness(self) -> Array:
        witness = evaluate(self._instance.error, self._instance.view, self._signed, witness=True).witness
        assert witness is not None
        return witness

    @cached_property
    def _plan(self) -> Plan | None:
        return self._solution.plan and self._solution.plan.between_units()
