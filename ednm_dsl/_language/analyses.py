"""What can be estimated from weights."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal

import pandas as pd

from ednm_dsl._findings.findings import findings_of
from ednm_dsl._findings.sensitivity import Sensitivity
from ednm_dsl._findings.survival import Survival
from ednm_dsl._inference.design import Design, subgroup_table
from ednm_dsl._inference.effect import Estimate
from ednm_dsl._inference.estimate import Question
from ednm_dsl._inference.joint import Effects
from ednm_dsl._inference.pooling import pooled
from ednm_dsl._inference.side_by_side import side_by_side
from ednm_dsl._input.outcome import Outcome, OutcomeLike, TimeToEvent
from ednm_dsl._report.labels import Labels
from ednm_dsl._report.page import checked_path, page
from ednm_dsl.spaces.support.arguments import Choice, Unchecked, typechecked
from ednm_dsl.spaces.support.arrays import Real, Whole
from ednm_dsl.spaces.support.errors import ModelError
from ednm_dsl.spaces.support.files import replacing
from ednm_dsl.spaces.support.heard import listening
from ednm_dsl.spaces.support.hints import Column, Learner


@typechecked
def estimate_options(
    *,
    level: Real = 0.95,
    norm: Real | None = None,
    adjust: Any = None,
    population: bool = False,
    cluster: Any = None,
    scale: str = "difference",
    seed: Whole = 0,
    progress: bool | None = None,
) -> tuple[Question, Any]:
    """The options of `estimate`, checked, with the clusters apart."""
    bound = None if norm is None else float(norm)
    return Question(float(level), bound, scale, adjust, population, seed=int(seed), progress=progress), cluster


class Analyses(ABC):
    """The calls that read an outcome. A match has one design. Imputations have one each, and the results are pooled."""

    @property
    @abstractmethod
    def _designs(self) -> list[Design]: ...

    @typechecked
    def estimate(
        self,
        outcome: OutcomeLike,
        *,
        level: Real = 0.95,
        norm: Real | None = None,
        adjust: Unchecked[Literal["linear", "logistic", "boosting"] | Learner] | None = None,
        population: bool = False,
        cluster: Column | None = None,
        scale: Choice[Literal["difference", "ratio", "odds"]] = "difference",
        seed: Whole = 0,
        progress: bool | None = None,
    ) -> Estimate:
        """Estimate the average effect of the treatment on an outcome, with a confidence interval.

        The estimate is the weighted mean of the treated less that of the controls. It is for the target population, or
        for what remains of it if units were dropped. It has a causal meaning only if, given the covariates, treatment
        is unrelated to the potential outcomes, and nothing here can check that. This call never changes the weights.

        Parameters
        ----------
        outcome : str, array-like or Outcome
            A column's name, an array, or a Series that is aligned by label. It holds numbers or yes/no. For other
            labels, name the event with `Outcome.equals`. `Outcome` also has risks, restricted means and quantiles. It
            may be missing for units without weight; for others, see `observed` in `Study`.
        level : float, default 0.95
            The confidence level.
        norm : float, optional
            Your bound on the norm of each weighted arm's outcome function, or with `adjust`, of its regression's error.
            The interval then allows for any bias up to `norm` × `error` (Armstrong and Kolesár 2021). This is a belief:
            data can show that a norm is too small, but never that it is large enough. So report `Estimate.breakdown`
            too.
        adjust : str or scikit-learn estimator, optional
            An outcome regression, for an augmented (doubly robust) estimate. The weights are applied to its residuals,
            and its mean over the target is added back (Hirshberg and Wager 2021). It is fitted in each arm, on the
            encoded covariates, with any base weights as its sample weights.

            - `"boosting"` is the mixture of a ridge regression, additive linear splines and three sets of boosted trees
              that predicts best out of fold. With under 50 rows to fit, it is the ridge alone.
            - `"linear"` is least squares on the whole arm. It changes nothing where the means are already equal.
            - `"logistic"` is a logistic regression for an outcome of 0 and 1 or a risk, with a standard normal prior
              on each slope per SD.
            - A scikit-learn regressor or classifier is cloned, and every `random_state` of None in it becomes `seed`. A
              classifier needs `predict_proba`.
        population : bool, default False
            Whether the standard error is for the population effect (such as the PATT), and not the sample effect
            (SATT). It then adds the variance of the effects over the target, whose units are taken to be a random
            sample. The ATO's propensity score and any sampling weights count as known.
        cluster : str or array-like, optional
            The clusters, for a cluster-robust standard error with Student's t. Give a column's name or one label a row.
            `"pair"` and `"stratum"` name the match's own; if the data have a column of that name, write `"match_pair"`
            or `"match_stratum"`. Under 5 clusters are refused, and under 20 get a warning. The cluster may be missing
            for units without weight. For another population, give its frame the same column, so that its clusters count
            too.
        scale : {"difference", "ratio", "odds"}, default "difference"
            Whether to give the difference of the means, their ratio, or their odds ratio. For the last two, the
            interval takes the logarithm to be near normal.
        seed : int, default 0
            It draws the folds for cross-fitting. That moves an adjusted estimate a little, so fix it beforehand and
            report it.
        progress : bool, optional
            Whether to show a progress bar while the regression is fitted. By default, one appears after two seconds in
            a terminal or a notebook.

        Returns
        -------
        Estimate
            The estimate, with its standard error, interval and p-value.

        Raises
        ------
        DataError
            If the outcome is not a number for some unit with weight, or does not suit `scale` or `adjust`.
        ModelError
            If an option is invalid, or there are three or more arms. Then use `contrasts` or `Match.contrast`.

        Notes
        -----
        **The standard error** is √(Σ weightᵢ²·σ̂ᵢ²), given the covariates and the treatment. By default the interval
        assumes independent units, enough effective ones for the estimate to be near normal, and no remaining bias.
        Without `adjust`, each σ̂ᵢ² comes from the unit's three nearest neighbours in its own arm, ties included, by the
        Mahalanobis distance under the whole sample's covariance (Abadie and Imbens 2006). With many covariates that
        counts signal as noise, and the interval is too long. The standard error is NaN if an arm has only one unit, or
        if neither arm has an event.

        **With `adjust`**, σ̂ᵢ is the unit's residual out of fold. The interval assumes that the weights remove what
        bias the regression leaves, and it leaves out the regression's own noise, except for `"linear"`. Cross-fitting
        has five folds, and needs 10 units in each weighted arm. If the clusters, or many small groups, are also a
        covariate, each stays in one fold and gets a level of its own from least squares. An adjusted risk outside 0 to
        1 gets a warning.

        **Under `Space.splines`**, the residuals come from a spline regression, fitted out of fold. From 250 rows in an
        arm, boosted trees fit what the splines leave. `adjust="boosting"` uses the same regression. Its predictions
        stay within a quarter of the range beyond the arm's outcomes, unless a unit's own outcome lies as far out.
        Unless you give `norm`, the interval also allows for `Estimate.allowance`, an estimate of the bias that remains.

        Examples
        --------
        >>> from ednm_dsl import Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> match = (Space.linear() @ Weights.probability()).solve(study)
        >>> found = match.estimate("re78")
        >>> round(found.value), round(found.se)
        (1752, 683)
        >>> [round(end) for end in found.interval]
        [413, 3091]
        >>> round(match.estimate("re78", scale="ratio").value, 2)
        1.38
        """
        asked, _ = estimate_options(
            level=level, norm=norm, adjust=adjust, population=population, scale=scale, seed=seed, progress=progress
        )
        return pooled(side_by_side(lambda design: design.analysis(outcome, asked, cluster).estimate, self._designs))

    def contrasts(self, outcome: OutcomeLike, **options: Any) -> pd.DataFrame:
        """Estimate the effect of each arm against the reference, in a study of three or more arms.

        Parameters
        ----------
        outcome : str, array-like or Outcome
            The outcome, as in `estimate`.
        **options
            The options of `estimate`, such as `adjust`, `cluster` and `scale`.

        Returns
        -------
        pandas.DataFrame
            One row an arm, with its `estimate`, `se`, `low`, `high` and `p_value`. These are not corrected for the
            number of comparisons. `.attrs` has Wald's joint test that no arm differs from any other, as `statistic`,
            `df` and `p_value`. It allows for the shared reference, and for any bias that the intervals allow for.

        Examples
        --------
        >>> from ednm_dsl import Space, Study, Weights, datasets
        >>> frame = datasets.lalonde().assign(arm=["a", "b", "c", "a", "b"] * 89)
        >>> study = Study(frame, "arm", ["age", "educ"], reference="a")
        >>> table = (Space.linear() @ Weights.probability()).targeting("ATE").solve(study).contrasts("re78")
        >>> list(table.index), table.attrs["df"]
        (['b', 'c'], 2)
        """
        asked, cluster = estimate_options(**options)
        found = side_by_side(lambda design: Effects.of(design.contrasts(outcome, asked, cluster)), self._designs)
        return Effects.pooled(found).table("arm", of_equality=False)

    @typechecked
    def subgroups(self, outcome: OutcomeLike, by: str, **options: Any) -> pd.DataFrame:
        """Estimate the effect within each subgroup, and test whether the effects differ.

        Each subgroup keeps its units' weights, rescaled to sum to 1 in each arm. Weights that balance the whole study
        need not balance its parts, so a warning names the subgroups that are out of balance. `Space.within` mends that.

        Parameters
        ----------
        outcome : str, array-like or Outcome
            The outcome, as in `estimate`.
        by : str
            A column with at most 100 values, which the treatment cannot have affected. Units with a gap in it are a
            subgroup of their own.
        **options
            The options of `estimate`. Any regression is fitted within each subgroup.

        Returns
        -------
        pandas.DataFrame
            One row a subgroup, with its `estimate`, `se`, `low`, `high` and `p_value`. `max_smd` is its largest
            standardised mean difference, between the arms or between an arm and the target, in the whole study's SDs.
            `.attrs` has Wald's test of equal effects, as `statistic`, `df` and `p_value`. `plot_forest` draws it.

        Raises
        ------
        DataError
            If a subgroup has fewer than two units with weight in an arm.

        Examples
        --------
        >>> from ednm_dsl import Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ"])
        >>> match = (Space.linear().within("marr") @ Weights.probability()).solve(study)
        >>> table = match.subgroups("re78", by="marr")
        >>> table.shape, bool(table.attrs["p_value"] > 0.05)
        ((2, 6), True)
        """
        asked, cluster = estimate_options(**options)
        return subgroup_table(self._designs, outcome, by, asked, cluster)

    @typechecked
    def survival(
        self,
        time: str | int,
        event: str | int | Outcome,
        *,
        cause: Hashable | None = None,
        entry: str | int | None = None,
        censoring: str | Iterable[str] | None = None,
        cluster: Column | None = None,
        level: Real = 0.95,
    ) -> Survival:
        """Estimate each arm's survival curve in the target population.

        Parameters
        ----------
        time : str or int
            The column that holds the time of the event or of censoring, as in `Outcome.risk`.
        event : str, int or Outcome
            The column that is 1 for an event and 0 for censoring, as in `Outcome.risk`.
        cause : hashable, optional
            For competing risks, the code of the event of interest. The curves then show its cumulative risk.
        entry : str or int, optional
            The column of times of delayed entry.
        censoring : str or list of str, optional
            Columns on which censoring may depend.
        cluster : str or array-like, optional
            The clusters, as in `estimate`.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        Survival
            The curves, with their `table`, `plot` and `hazard_ratio`.

        Examples
        --------
        >>> import pandas as pd
        >>> from ednm_dsl import Space, Study, Weights
        >>> frame = pd.DataFrame({"t": [1, 0] * 20, "x": 0, "days": range(40), "died": [1, 1, 0, 1, 0] * 8})
        >>> match = (Space.constant() @ Weights.probability()).solve(Study(frame, "t", "x"))
        >>> match.survival("days", "died").table(at=20)["survival"].round(2).tolist()
        [0.59, 0.68]
        """
        columns = TimeToEvent.of(time, event, cause, entry, censoring)
        return Survival(self._designs, columns, cluster, estimate_options(level=level)[0].level)

    def sensitivity(self, outcome: OutcomeLike, **options: Any) -> Sensitivity:
        """Ask how strong a confounder that was not measured would have to be, to explain the estimate away.

        Parameters
        ----------
        outcome : str, array-like or Outcome
            The outcome, as in `estimate`.
        **options
            The options of `estimate`, such as `adjust`, `cluster` and `scale`.

        Returns
        -------
        Sensitivity
            The robustness value, the bounds under a confounder of any strength, and for pairs Rosenbaum's Γ. It prints
            in plain words. A hazard ratio has only its `Estimate.evalue`.

        Examples
        --------
        >>> from ednm_dsl import Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> found = (Space.linear() @ Weights.probability()).solve(study).sensitivity("re78")
        >>> round(found.robustness, 2), round(found.odds, 1)
        (0.12, 1.5)
        """
        asked, cluster = estimate_options(**options)
        return Sensitivity(side_by_side(lambda design: design.analysis(outcome, asked, cluster), self._designs))

    @typechecked
    def report(
        self,
        path: str | os.PathLike[str],
        outcome: Unchecked[OutcomeLike | list[str | Outcome] | None] = None,
        *,
        by: str | None = None,
        labels: Mapping[Any, str | None] | None = None,
        **options: Any,
    ) -> None:
        """Write a report as one HTML file, which needs no network and prints well. This needs the extra `plot`.

        It has who was studied and dropped, Table 1, overlap and balance, the weights, the estimates and their
        sensitivity, every warning, a methods paragraph with references, and what reproduces it. It holds no
        individual's row, and no row's label.

        Parameters
        ----------
        path : str or path-like
            The file, which ends in `.html`. It is written whole or not at all.
        outcome : str, array-like, Outcome or list, optional
            The outcome, as in `estimate`, or a list of several names and `Outcome`s. A risk or a restricted mean also
            gets its curves and its hazard ratio. Without an outcome it is a report on the design, and none is read.
        by : str, optional
            A column, for the effects within its subgroups.
        labels : dict, optional
            What to call columns, by their names, as in `{"age": "Age at surgery (years)"}`. A column without a label
            keeps its name, and names that the frame lacks are ignored. The model's expression keeps the real names.
        **options
            The options of `estimate`, such as `adjust`, `cluster` and `scale`.
        """
        designs, target = self._designs, checked_path(path)
        if outcome is None and (by or options):
            raise ModelError("Subgroups and the options of an estimate need an outcome. Name one, or leave them out.")
        asked, cluster = estimate_options(**options)
        shown = Labels.of(designs[0].study._frame.columns, {} if labels is None else labels)
        with replacing(target) as draft:
            with listening() as heard:
                findings = findings_of(designs, [(each, asked) for each in _listed(outcome, designs[0])], cluster, by)
            draft.write_text(page(designs, findings, heard, shown), encoding="utf-8", errors="replace")


def _listed(outcome: Any, design: Design) -> list[Any]:
    """A list of names is several outcomes, unless it has one for each row, as a list of "yes" and "no" would."""
    if outcome is None:
        return []
    is_list = isinstance(outcome, list | tuple) and len(outcome) != len(design.study._frame)
    return list(outcome) if is_list and all(isinstance(each, str | Outcome) for each in outcome) else [outcome]
