"""A solved model: the weights, what is proven about them, and what follows from them."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ednm_dsl._balance import balance_table
from ednm_dsl._estimate import Estimate, estimate
from ednm_dsl._matched_data import added_columns, with_columns
from ednm_dsl._study import Study
from ednm_dsl._summary import summary_html, summary_text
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

    @property
    def model(self) -> Model:
        return self._model

    @property
    def weights(self) -> pd.Series:
        """On the input's index and in its order. Each group sums to 1; dropped units have 0."""
        return self._study._series(abs(self._signed), "weight")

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
        return "optimal" if self._solution.is_optimal else "feasible"

    @property
    def solver(self) -> str:
        """The solver or engine that produced the weights."""
        return self._solution.solver

    @property
    def ess(self) -> float:
        """The controls' effective sample size, 1/‖W‖²."""
        return 1 / float(self._solution.weights @ self._solution.weights)

    @property
    def dropped(self) -> pd.Index:
        """The labels of treated units left unmatched, and of rows left out for missing values."""
        study = self._study
        gone = np.ones(len(study._frame), dtype=bool)
        gone[study._units.row] = study._units.treated & (self._instance.target == 0)
        return study._frame.index[gone]

    @property
    def worst_case(self) -> pd.Series:
        """The values of a function in the unit ball whose bias, in size, is the error."""
        return self._study._series(self._witness, "worst_case", np.nan)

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
        return estimate(self._study, self._signed, self.error, outcome, level, norm)

    def balance(self) -> pd.DataFrame:
        """Standardised mean differences, variance ratios and KS statistics, before and after."""
        return balance_table(self._study._units, abs(self._signed))

    def data(self) -> pd.DataFrame:
        """A copy of the input with `weight`, and `pair` and `stratum` where the model has them.

        `pair` numbers each treated unit's matched set, when no control is shared. A name that the input
        already uses gets the prefix `match_`.
        """
        return with_columns(self._study._frame, added_columns(self))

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
        from ednm_dsl._plots import draw

        return draw(self, kind, ax, covariate, outcome, float(level))

    def __repr__(self) -> str:
        return summary_text(self)

    def _repr_html_(self) -> str:
        return summary_html(self)

    @property
    def _signed(self) -> Array:
        return self._instance.signed(self._solution.weights)

    @cached_property
    def _witness(self) -> Array:
        witness = evaluate(self._instance.error, self._instance.view, self._signed, witness=True).witness
        assert witness is not None
        return witness

    @cached_property
    def _plan(self) -> Plan | None:
        return self._solution.plan and self._solution.plan.between_units()
