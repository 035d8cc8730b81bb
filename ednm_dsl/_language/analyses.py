"""What can be estimated from weights."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

from ednm_dsl._inference.clusters import cluster_codes
from ednm_dsl._inference.effect import Estimate
from ednm_dsl._inference.estimate import Question, estimate
from ednm_dsl._input.outcome import OutcomeLike, outcome_name
from ednm_dsl._input.study import Study
from ednm_dsl._learning.spline_regression import lone_splines
from ednm_dsl._results.result import Result
from ednm_dsl.spaces.support.arguments import Choice, Unchecked, typechecked
from ednm_dsl.spaces.support.arrays import Real, Whole
from ednm_dsl.spaces.support.hints import Column, Learner

if TYPE_CHECKING:
    from ednm_dsl._language.model import Model


class Analyses:
    """The calls that read an outcome."""

    _model: Model
    _study: Study
    _result: Result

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
            labels, name the event with `Outcome.equals`. It may be missing for units without weight; for others, see
            `observed` in `Study`.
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
            - `"logistic"` is a logistic regression for an outcome of 0 and 1, with a standard normal prior on each
              slope per SD.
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
            If an option is invalid.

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
