"""A solved model: the weights, what is proven about them, and what follows from them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from ednm_dsl._inference.design import MOST_SUBGROUPS, Design
from ednm_dsl._input.outcome import OutcomeLike, outcome_name
from ednm_dsl._input.population import Population
from ednm_dsl._input.study import Study
from ednm_dsl._input.target import unit_column
from ednm_dsl._language.analyses import Analyses
from ednm_dsl._planning.terms import Term, listed_terms, on_terms
from ednm_dsl._reporting.plots import draw
from ednm_dsl._reporting.summary import summary_html, summary_text
from ednm_dsl._reporting.table_one import table_one
from ednm_dsl._results.balance import balance_table
from ednm_dsl._results.contrast import contrast_of
from ednm_dsl._results.matched_data import added_columns, with_columns
from ednm_dsl._results.pairs import pairs_table
from ednm_dsl._results.result import ArmFigures, Result
from ednm_dsl._results.subgroups import as_table, worst_subgroups
from ednm_dsl._results.support import unsupported_table
from ednm_dsl._results.worst_case import witnesses, worst_case
from ednm_dsl.spaces.support.arguments import Choice, typechecked
from ednm_dsl.spaces.support.arrays import Array, Real, Whole, positive
from ednm_dsl.spaces.support.errors import DataError, ModelError
from ednm_dsl.spaces.support.hints import Axes

if TYPE_CHECKING:
    from ednm_dsl._language.model import Model


class Match(Analyses):
    """A solved model: the weights, what is proven about them, and the estimates and diagnostics that follow.

    `Model.solve` returns one. Printing it gives a summary of the sample and its balance. The summary warns of:

    - any standardised mean difference above 0.1, between the arms or between an arm and the target;
    - unbalanced subgroups, and units with nothing like them in the other arm;
    - dropped units, and negative weights;
    - an effective sample size below 10, or below a quarter of the target;
    - optimality that is not proven.

    Its tables carry the estimand in `.attrs["estimand"]`.
    """

    def __init__(self, model: Model, study: Study, result: Result) -> None:
        self._model = model
        self._study = study
        self._result = result

    @property
    def _designs(self) -> list[Design]:
        return [Design(self._study, self._result, self._model.space, tuple(self._model._columns))]

    def _named(self, table: Any) -> Any:
        if table is not None:
            table.attrs["estimand"] = self.estimand
        return table

    @property
    def estimand(self) -> str:
        """Whose effect is estimated: `"ATT"`, `"ATC"`, `"ATE"`, `"ATO"`, `"custom"` or `"external"`.

        If units were dropped from the target, it says so, as in `"ATT among those kept"`.
        """
        return self._result.estimand

    @property
    def arms(self) -> dict[Hashable, ArmFigures]:
        """The figures of each arm, under the keys `"treated"` and `"control"`, or with three or more arms by label.

        Each has that arm's `error`, `objective`, `lower_bound` and `ess`. An arm that holds the whole target, as the
        treated do for the ATT, has an `error` of 0.
        """
        return dict(self._result.arms)

    @property
    def model(self) -> Model:
        """The model that was solved."""
        return self._model

    @property
    def weights(self) -> pd.Series:
        """The weight of each row, as a Series with the input's index and order.

        Each arm's weights sum to 1, and dropped units have 0. For MatchIt's scale, see `data`.
        """
        return self._named(self._result.units.series(self._result.weights, "weight"))

    @property
    def error(self) -> float:
        """The worst-case bias per unit of norm.

        If the covariates remove confounding, the estimate's bias is at most this times the norm of the outcome
        function. It is recomputed from the weights, and added over the arms if both are weighted. It is in the units of
        its own space, so compare it between weights, and never between spaces.

        Rounding counts as 0: a feature's imbalance below 10⁻¹¹ of its spread, and a kernel's worst-case bias below
        about 3·10⁻⁸ of its scale.
        """
        return self._result.total.error

    @property
    def objective(self) -> float:
        """What was minimised, √(error² + lam·penalty), recomputed from the weights and added over the arms."""
        return self._result.total.objective

    @property
    def lower_bound(self) -> float:
        """A bound on the optimum: no allowed weights have a smaller `objective`.

        It holds in floating point, and a solver's bound holds to that solver's tolerances. `proof` says where it comes
        from.
        """
        return self._result.total.lower_bound

    @property
    def gap(self) -> float:
        """How far the weights may be from optimal: (objective − lower_bound) / max(objective, unit).

        The unit is 1, so the gap is absolute for small objectives and relative for large ones. The unit is less where
        √lam is less, or where the typical worst-case bias between two units is less in any summand of the space. So a
        small part of a model cannot be overlooked.
        """
        return self._result.gap

    @property
    def status(self) -> Literal["optimal", "feasible", "given"]:
        """`"optimal"` if the gap is proven to be within the tolerance, and otherwise `"feasible"`.

        Either way, the weights lie in the weight set and `error` is theirs. After `Model.adopt` it is `"given"`.
        """
        return self._result.status

    @property
    def proof(self) -> Literal["checked", "solver"]:
        """Where `lower_bound` comes from.

        It is "checked" if we worked it out from a function in the space that the solver handed over. It is "solver" if
        it is the solver's word, as a bound from branch and bound is, and that of most intersections `F & G`.
        """
        return self._result.proof

    @property
    def solver(self) -> str:
        """The name of the solver or method that produced the weights."""
        return self._result.solver

    @property
    def ess(self) -> float:
        """The controls' effective sample size, 1/‖W‖², whatever the estimand. `arms` has that of the treated too."""
        return self._result.total.ess

    @property
    def dropped(self) -> pd.Index:
        """The index labels of the target's units that were left unmatched, and of rows left out for missing values."""
        return self._result.dropped

    @property
    def worst_case(self) -> pd.Series | pd.DataFrame:
        """The outcome function under which the estimate is most biased, as its value at each unit.

        It lies in the unit ball, and the size of its bias is `error`. It is a Series if one arm is weighted. If both
        are, it is a frame with a function for each arm, and another population's rows follow the study's. The biases of
        the two add up, unless a ball is custom. Under a caliper that binds, they can overstate `error`.
        """
        return self._named(worst_case(self._result, self._witnesses))

    @property
    def pairs(self) -> pd.DataFrame | None:
        """The matched pairs as a frame, or None unless the model has one Lipschitz space that pairs units.

        `treated` and `control` are index labels, and `distance` is theirs in the space's metric. `share` is the part of
        the target's unit, which is the treated one for the ATT, that this pair carries. It is below 1 where a unit has
        several matches.

        Where both arms are weighted, the first columns are `arm`, `target`, and the `unit` of that arm that serves the
        target's unit, which may be that unit itself.

        Examples
        --------
        >>> from ednm_dsl import Space, Study, Weights
        >>> study = Study.from_arrays([30, 50, 29, 31, 47], [1, 1, 0, 0, 0])
        >>> (Space.lipschitz("euclidean") @ Weights.probability()).solve(study).pairs
           treated  control  distance  share
        0        0        2       1.0    0.5
        1        0        3       1.0    0.5
        2        1        4       3.0    1.0
        """
        return self._named(pairs_table(self._result))

    @typechecked
    def contrast(self, a: Hashable, b: Hashable) -> Match:
        """Take two arms out of three or more, as a match on which every estimate, table and plot works.

        The weights and the target population stay as they are, so all contrasts speak of the same people.

        Parameters
        ----------
        a : hashable
            The label of the arm that counts as the treated.
        b : hashable
            The label of the arm that counts as the controls.

        Returns
        -------
        Match
            The match of `a` against `b`. The other arms' rows have the weight 0.
        """
        return Match(self._model, self._study, contrast_of(self._result, a, b))

    @typechecked
    def balance(self, terms: Term | Iterable[Term] | None = None, by: str | None = None) -> pd.DataFrame:
        """Compare the arms on each covariate, before and after weighting.

        Parameters
        ----------
        terms : str, SymPy expression or list of those, optional
            Further columns of the frame, or formulas in them, to describe beside the covariates. Those of
            `Weights.balanced` are there already.
        by : str, optional
            A column with at most 100 values, for balance within subgroups. The index then has the subgroups first. Each
            has its weights rescaled, and keeps the whole study's SDs.

        Returns
        -------
        pandas.DataFrame
            One row for each encoded covariate. The columns are the standardised mean difference `smd`, the
            `variance_ratio`, the Kolmogorov–Smirnov statistic `ks`, `mean_treated` and `mean_control`. Each comes
            twice, as in `smd_before` and `smd_after`.

            For other estimands than the ATT and the ATC, or where both arms are weighted, there are also `mean_target`
            and each arm's difference from it, `smd_treated_target` and `smd_control_target`.

            With three or more arms, `smd`, `variance_ratio` and `ks` are the largest between any two, and each arm's
            label takes the place of `treated` and `control`.

        Notes
        -----
        As in MatchIt, the differences before and after are both divided by an SD from before matching: the treated
        units' for the ATT, the controls' for the ATC, and otherwise √((s₁² + s₀²)/2). Where that SD is 0, the pooled
        one is used. A 0/1 column has the SD √(p(1 − p)), and no variance ratio. Under sampling weights s that sum to 1,
        a variance is Σs(x − x̄)²/(1 − Σs²).

        Under `missing="indicator"`, a covariate's row describes the units that have a value. The next row, such as
        `age_missing`, gives the share that do not. The plots and the summary do the same.

        Examples
        --------
        >>> from ednm_dsl import Kernel, Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> model = (Space.kernel(Kernel.gaussian()) @ Weights.probability()).regularized(1)
        >>> model.solve(study).balance()[["smd_before", "smd_after"]].round(3)
                   smd_before  smd_after
        covariate
        age             0.107      0.009
        educ            0.128      0.044
        re74           -0.002     -0.041
        re75            0.082      0.011
        """
        population = self._result.population
        weights = self._result.weights
        wider = self._with_terms(terms)
        if by is None:
            return self._named(balance_table(wider, weights))
        codes, levels = pd.factorize(unit_column(self._study, population, by), sort=True, use_na_sentinel=False)
        if len(levels) > MOST_SUBGROUPS:
            raise DataError(f"{by!r} has {len(levels):,} values. Group them into at most {MOST_SUBGROUPS} subgroups.")
        tables = [balance_table(wider, weights, codes == k) for k in range(len(levels))]
        return self._named(pd.concat(tables, keys=list(levels), names=[by]))

    def _with_terms(self, terms: Term | Iterable[Term] | None) -> Population:
        population = self._result.population
        added = () if terms is None else listed_terms(terms)
        every = [*population.units.names, *self._model.weights._terms, *added]
        return replace(population, units=on_terms(self._study, population, dict.fromkeys(every)))

    @typechecked
    def table(self, terms: Term | Iterable[Term] | None = None) -> pd.DataFrame:
        """Make the Table 1 of a paper: counts, mean (SD) or n (%), and SMDs, before and after weighting.

        Parameters
        ----------
        terms : str, SymPy expression or list of those, optional
            Further columns of the frame, or formulas in them, to describe beside the covariates. Those of
            `Weights.balanced` are there already.

        Returns
        -------
        pandas.DataFrame
            Its cells are text, ready for `to_csv`, `to_latex` or `to_excel`. Under any weights, including sampling
            weights, an n is the weighted share of the units that have weight. If both arms are weighted, a last column
            describes the target.

        Examples
        --------
        >>> from ednm_dsl import Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> match = (Space.linear() @ Weights.probability()).solve(study)
        >>> match.table().iloc[:3, :3]
                          Statistic Treated before Controls before
        covariate
        Units                     n            185             260
        Effective sample          n          185.0           260.0
        age               mean (SD)   25.82 (7.16)    25.05 (7.06)
        """
        return self._named(table_one(self._with_terms(terms), self._result.weights))

    @typechecked
    def worst_subgroups(self, top: Whole = 5, depth: Whole = 2) -> pd.DataFrame:
        """List the subgroups whose shares differ most between a weighted arm and the target.

        Equal means do not make two groups alike, and this finds where they still differ.

        Parameters
        ----------
        top : int, default 5
            How many to list. Each column or pair of columns appears at most once for each arm.
        depth : int, default 2
            How many columns may define a subgroup, 1 or 2. One column is cut at every value, and two at 31 quantiles
            each. In a wide or very large study, pairs are formed only from the least balanced columns.

        Returns
        -------
        pandas.DataFrame
            The `subgroup` as a rule, the weighted `arm`, the subgroup's `share` there, its `target_share`, and their
            `difference`. `chance` is the largest difference that random assignment would typically leave at these
            effective sample sizes.

        Notes
        -----
        The match's summary warns of a difference above 2 percentage points that chance would give once in 1,000
        studies.

        Examples
        --------
        >>> from ednm_dsl import Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> match = (Space.linear() @ Weights.probability()).solve(study)
        >>> match.worst_subgroups(top=2, depth=1)[["subgroup", "share", "target_share"]].round(2)
             subgroup  share  target_share
        0   educ > 11   0.20          0.29
        1  re75 > 770   0.27          0.35
        """
        if depth not in (1, 2):
            raise ModelError(f"depth must be 1 or 2, not {depth}.")
        count = int(positive(top, "top"))
        result = self._result
        found = worst_subgroups(result.subgrouping, result.population, result.weights, count, int(depth))
        return self._named(as_table(found))

    @property
    def unsupported(self) -> pd.DataFrame:
        """The units of the target that lack common support: a weighted arm has nothing like them.

        The frame is indexed by their labels. It gives that `arm`, the first place `where` the unit was found to differ
        from it, and the unit's `share` of the target. The match's summary warns when they make up 2% of the target.

        Such a unit lies over 2 SDs from all of that arm in some column. Or it lies in a region that has none of that
        arm, and more of the target than chance would leave there. The regions are stretches of one column or of the
        arms' linear discriminant, and corners of two columns.
        """
        return self._named(unsupported_table(self._result.unsupported, self._result.population))

    @typechecked
    def data(self, kept: bool = False, scale: Choice[Literal["unit", "count"]] = "unit") -> pd.DataFrame:
        """Return the input with the weights added, for analysis in another tool. It is MatchIt's `match.data()`.

        Parameters
        ----------
        kept : bool, default False
            Whether to leave out the rows that have no weight. Some packages refuse a weight of 0.
        scale : {"unit", "count"}, default "unit"
            With `"unit"`, each arm's weights sum to 1. With `"count"` they are MatchIt's, and sum to the number of the
            arm's units that have weight. Either way, ask the other package for robust standard errors.

        Returns
        -------
        pandas.DataFrame
            A copy of the input's rows, with the column `weight`. If no control is shared, `pair` numbers each
            treated unit's matched set. With cells or `Space.within`, `stratum` numbers the strata. A name that the
            input already has gets the prefix `match_`.

        Examples
        --------
        >>> from ednm_dsl import Space, Study, Weights
        >>> study = Study.from_arrays([30, 50, 29, 33, 47], [1, 1, 0, 0, 0])
        >>> (Space.lipschitz() @ Weights.probability()).solve(study).data()
           x0  T  weight  pair
        0  30  1     0.5     1
        1  50  1     0.5     2
        2  29  0     0.5     1
        3  33  0     0.0  <NA>
        4  47  0     0.5     2
        """
        columns = added_columns(self._result, scale)
        table = with_columns(self._study._frame, columns)
        return self._named(table[columns["weight"].to_numpy() != 0] if kept else table)

    @typechecked
    def plot(
        self,
        kind: Choice[Literal["balance", "weights", "overlap", "distribution", "sensitivity"]] = "balance",
        ax: Axes | None = None,
        *,
        covariate: str | None = None,
        outcome: OutcomeLike | None = None,
        level: Real = 0.95,
    ) -> Axes:
        """Draw a diagnostic plot with Matplotlib. This needs the extra `plot`.

        Parameters
        ----------
        kind : {"balance", "weights", "overlap", "distribution", "sensitivity"}, default "balance"
            What to show.

            - `"balance"` is a Love plot of each standardised mean difference, before and after, with a two-level factor
              shown once. If both arms are weighted, it also shows the farther arm's difference from the target. It fits
              a page, so beyond 90 columns only the largest are shown.
            - `"weights"` shows the weights in order. For equally weighted pairs, it shows their distances.
            - `"overlap"` shows the logistic propensity score in both arms, before and after.
            - `"distribution"` shows one covariate's cumulative shares, or bars for a factor.
            - `"sensitivity"` shows the interval for `outcome`, without regression, against the norm. Without an
              outcome, it shows the bound on the bias.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, new ones are made.
        covariate : str, optional
            The covariate for `"distribution"`. The default is the least balanced one.
        outcome : str, array-like or Outcome, optional
            The outcome for `"sensitivity"`, as in `estimate`.
        level : float, default 0.95
            The confidence level for `"sensitivity"`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes. Save the plot with their `figure.savefig`.

        Examples
        --------
        >>> from ednm_dsl import Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> match = (Space.linear() @ Weights.probability()).solve(study)
        >>> ax = match.plot("distribution", covariate="age")
        >>> ax.get_xlabel()
        'age'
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
