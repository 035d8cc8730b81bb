"""A solved model: the weights, what is proven about them, and what follows from them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from ednm_dsl._inference.clusters import cluster_codes
from ednm_dsl._inference.effect import Estimate
from ednm_dsl._inference.estimate import Question, estimate
from ednm_dsl._input.outcome import outcome_name
from ednm_dsl._input.population import Population
from ednm_dsl._input.study import Study
from ednm_dsl._learning.spline_regression import lone_splines
from ednm_dsl._planning.binding import unit_column
from ednm_dsl._planning.terms import Term, listed_terms, on_terms
from ednm_dsl._reporting.plots import draw
from ednm_dsl._reporting.summary import summary_html, summary_text
from ednm_dsl._reporting.table_one import table_one
from ednm_dsl._results.balance import balance_table
from ednm_dsl._results.matched_data import added_columns, with_columns
from ednm_dsl._results.pairs import pairs_table
from ednm_dsl._results.result import ArmFigures, Result
from ednm_dsl._results.subgroups import as_table, worst_subgroups
from ednm_dsl._results.support import unsupported_table
from ednm_dsl._results.worst_case import witnesses, worst_case
from ednm_dsl.spaces.support.arguments import typechecked
from ednm_dsl.spaces.support.arrays import Array, Real, Whole, positive
from ednm_dsl.spaces.support.errors import DataError, ModelError

if TYPE_CHECKING:
    from ednm_dsl._language.model import Model

_MOST_SUBGROUPS = 100


class Match:
    """What `solve` returns."""

    def __init__(self, model: Model, study: Study, result: Result) -> None:
        self._model, self._study, self._result = model, study, result

    def _named(self, table: Any) -> Any:
        if table is not None:
            table.attrs["estimand"] = self.estimand
        return table

    @property
    def estimand(self) -> str:
        """Whose effect: "ATT", "ATC", "ATE", "ATO", "custom" or "external", and whether units were dropped from it."""
        return self._result.estimand

    @property
    def arms(self) -> dict[str, ArmFigures]:
        """For "treated" and "control": that arm's `error`, `objective`, `lower_bound` and `ess`."""
        return dict(self._result.arms)

    @property
    def model(self) -> Model:
        return self._model

    @property
    def weights(self) -> pd.Series:
        """On the input's index and in its order. Each arm sums to 1; dropped units have 0."""
        return self._named(self._result.units.series(self._result.weights, "weight"))

    @property
    def error(self) -> float:
        """The worst-case bias per unit of norm, recomputed from the weights and added over the arms."""
        return self._result.total.error

    @property
    def objective(self) -> float:
        """√(error² + lam·‖W‖²), added over the arms."""
        return self._result.total.objective

    @property
    def lower_bound(self) -> float:
        """No allowed weights have a smaller objective."""
        return self._result.total.lower_bound

    @property
    def gap(self) -> float:
        """objective − lower_bound, as a share of the objective or of the space's unit if that is larger."""
        return self._result.gap

    @property
    def status(self) -> str:
        """Either "optimal", when the gap is proven to be within the tolerance, or "feasible"."""
        return self._result.status

    @property
    def proof(self) -> Literal["checked", "solver"]:
        """Where `lower_bound` comes from.

        It is "checked" if we worked it out from a function in the space that the solver handed over. It is "solver" if
        it is the solver's word, as a bound from branch and bound is.
        """
        return self._result.proof

    @property
    def solver(self) -> str:
        """The solver or engine that produced the weights."""
        return self._result.solver

    @property
    def ess(self) -> float:
        """The controls' effective sample size, 1/‖W‖²."""
        return self._result.total.ess

    @property
    def dropped(self) -> pd.Index:
        """The labels of the target's units left unmatched, and of rows left out for missing values."""
        return self._result.dropped

    @property
    def worst_case(self) -> pd.Series | pd.DataFrame:
        """The values of a function in the unit ball whose bias, in size, is the error.

        Where both arms are weighted it is a frame, with one function an arm.
        """
        return self._named(worst_case(self._result, self._witnesses))

    @property
    def pairs(self) -> pd.DataFrame | None:
        """For a Lipschitz space: `treated`, `control`, `distance`, and the `share` of the one that is in the target.

        Where both arms are weighted, the first columns are `arm`, `target`, and the `unit` of that arm that serves it.
        """
        return self._named(pairs_table(self._result))

    @typechecked
    def estimate(
        self,
        outcome: Any,
        *,
        level: Real = 0.95,
        norm: Real | None = None,
        adjust: Any = None,
        population: bool = False,
        cluster: Any = None,
        scale: str = "difference",
        seed: Whole = 0,
        progress: bool | None = None,
    ) -> Estimate:
        """The effect on the target, for a column's name or one number a row.

        `adjust` is "linear", "logistic", "boosting", or a scikit-learn regressor or classifier: the weights then
        apply to its residuals.
        `norm` is your bound on the norm of each weighted arm's outcome function, or of its regression's error.
        With it the interval allows for a bias of `norm · error`. `population` and `cluster`, a column's name or one
        label a row, change the standard error. `scale` is "difference", "ratio" or "odds".
        Under `Space.splines` and with no `norm`, the interval allows for an estimate of the bias that remains.
        """
        result = self._result
        y = self._study._outcome(outcome, result.units, result.weights != 0, self._model._columns)
        clusters = None if cluster is None else cluster_codes(cluster, self._study._frame, result, population)
        splines, multiplier = lone_splines(self._model.space)
        asked = Question(
            level=float(level),
            norm=None if norm is None else float(norm),
            scale=scale,
            adjust=adjust,
            population=population,
            clusters=clusters,
            seed=int(seed),
            progress=progress,
            outcome=outcome_name(outcome),
            treatment=str(self._study._treatment),
            splines=splines,
            multiplier=multiplier,
        )
        return estimate(result, y, asked)

    @typechecked
    def balance(self, terms: Term | Iterable[Term] | None = None, by: str | None = None) -> pd.DataFrame:
        """Standardised mean differences, variance ratios and KS statistics, before and after.

        `terms` adds columns of the frame or SymPy expressions. With `by`, a column, the index has its subgroups first.
        """
        population, weights = self._result.population, self._result.weights
        wider = self._with_terms(terms)
        if by is None:
            return self._named(balance_table(wider, weights))
        codes, levels = pd.factorize(unit_column(self._study, population, by), sort=True, use_na_sentinel=False)
        if len(levels) > _MOST_SUBGROUPS:
            raise DataError(f"{by!r} has {len(levels):,} values. Group them into at most {_MOST_SUBGROUPS} subgroups.")
        tables = [balance_table(wider, weights, codes == k) for k in range(len(levels))]
        return self._named(pd.concat(tables, keys=list(levels), names=[by]))

    def _with_terms(self, terms: Term | Iterable[Term] | None) -> Population:
        population = self._result.population
        every = [*population.units.names, *self._model.weights._terms, *listed_terms(() if terms is None else terms)]
        return replace(population, units=on_terms(self._study, population, dict.fromkeys(every)))

    @typechecked
    def table(self, terms: Term | Iterable[Term] | None = None) -> pd.DataFrame:
        """The Table 1 of a paper: counts, mean (SD) or n (%), and SMDs, before and after weighting.

        Parameters
        ----------
        terms : str, SymPy expression or list of those, optional
            Further columns of the frame, or formulas in them, to describe beside the covariates.

        Returns
        -------
        pandas.DataFrame
            Its cells are text, ready for `to_csv`, `to_latex` or `to_excel`. Under any weights, also sampling
            weights, an n is the weighted share of the units that have weight. If both arms are weighted, a last column
            describes the target.
        """
        return self._named(table_one(self._with_terms(terms), self._result.weights))

    @typechecked
    def worst_subgroups(self, top: Whole = 5, depth: Whole = 2) -> pd.DataFrame:
        """The subgroups whose shares differ most between a weighted arm and the target.

        Parameters
        ----------
        top : int
            How many to list. Each column or pair of columns appears at most once an arm.
        depth : 1 or 2
            How many columns may define a subgroup. One column is cut at every value, and two at 31 quantiles each.

        Returns
        -------
        pandas.DataFrame
            The `subgroup` as a rule, the weighted `arm`, its `share` there and its `target_share`, and their
            `difference`. `chance` is the largest difference that random assignment would typically leave.
        """
        if depth not in (1, 2):
            raise ModelError(f"depth must be 1 or 2, not {depth}.")
        result, count = self._result, int(positive(top, "top"))
        found = worst_subgroups(result.subgrouping, result.population, result.weights, count, int(depth))
        return self._named(as_table(found))

    @property
    def unsupported(self) -> pd.DataFrame:
        """The units of the target that have nothing like them in a weighted arm, by label.

        It gives that `arm`, the first place `where` each was found to differ from it, and its `share` of the target.
        """
        return self._named(unsupported_table(self._result.unsupported, self._result.population))

    def data(self) -> pd.DataFrame:
        """A copy of the input with `weight`, and `pair` and `stratum` where the model has them.

        `pair` numbers each treated unit's matched set, when no control is shared. A name that the input
        already uses gets the prefix `match_`.
        """
        return self._named(with_columns(self._study._frame, added_columns(self._result)))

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

        `kind` is "balance", "weights", "overlap", "distribution" (of `covariate`; by default the least balanced one)
        or "sensitivity" (the interval for `outcome` against the norm; without an outcome, the bias bound).
        """
        found = self.estimate(outcome, level=level) if kind == "sensitivity" and outcome is not None else None
        return draw(self._result, kind, ax, covariate, found, outcome_name(outcome) or "")

    def __repr__(self) -> str:
        return summary_text(self._result)

    def _repr_html_(self) -> str:
        return summary_html(self._result)

    @cached_property
    def _witnesses(self) -> list[Array]:
        return witnesses(self._result)
