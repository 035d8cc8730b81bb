"""How strong a hidden confounder would have to be, by four measures."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from ednm_dsl._confounding.benchmarks import as_strong, benchmarks
from ednm_dsl._confounding.odds import MarginalModel
from ednm_dsl._confounding.omitted import OmittedVariable
from ednm_dsl._confounding.pairs import LEVEL, PairedTest
from ednm_dsl._confounding.residuals import Bound, Residuals
from ednm_dsl._confounding.wording import Figures, cautions, sentences
from ednm_dsl._inference.effect import Estimate
from ednm_dsl._inference.estimate import Analysis
from ednm_dsl._inference.intervals import half_width, widening, with_interval
from ednm_dsl._inference.pooling import pooled, rubin
from ednm_dsl._reporting import sensitivity_plots as plots
from ednm_dsl._results.digits import to_precision
from ednm_dsl.compilers.symbolic.display import paragraph
from ednm_dsl.spaces.support.arguments import Choice, typechecked
from ednm_dsl.spaces.support.arrays import Real
from ednm_dsl.spaces.support.errors import DataError, ModelError
from ednm_dsl.spaces.support.hints import Axes

#: From a side, which is 1 or −1, to each imputation's bound on that side.
_Bounding = Callable[[int], list[Bound]]
#: Beyond these, no confounder is strong enough.
_LARGEST_ODDS, _LARGEST_SHARE = 1e6, 1 - 1e-9


class Bounds(tuple[float, float]):
    """The least and the largest effect under a confounder of some strength, as a pair. `Sensitivity.bounds` gives one.

    `.interval` has the confidence limits around both, which also allow for chance. It prints as a sentence.
    """

    interval: tuple[float, float]
    _text: str

    def __repr__(self) -> str:
        return paragraph(self._text, 0, 0)


class Sensitivity:
    """How strong a confounder that was not measured would have to be, to explain an estimate away.

    `Match.sensitivity` returns one. It prints one sentence for each measure that is valid for the match. Each measure
    has a second figure, such as `odds_limit`, at which the confidence interval comes to include no effect.

    Notes
    -----
    The bounds need the outcome's residuals. If the covariates take only a few distinct values, those are from each
    cell's own mean. Otherwise they are from the estimate's cross-fitted regression, or if it has none, from an additive
    ridge regression. A poor fit tends to make the bounds wider.

    The robustness value needs the mean square of the true inverse probability weights. It takes that of the match's
    weights, or of those that balance the covariates' means and bends if that is larger. Under poor overlap both are
    too small, and the value is too large.
    """

    def __init__(self, analyses: Sequence[Analysis]) -> None:
        self._estimate = pooled([analysis.estimate for analysis in analyses])
        if not self._estimate.se >= 0:
            raise DataError("The estimate has no standard error, so nothing can be said of its sensitivity.")
        self._sign = 1 if self._estimate._centre > 0 else -1
        self._freedom = min(analysis.estimate.df for analysis in analyses)
        self._residuals = [Residuals(analysis) for analysis in analyses]
        self._omitted = [OmittedVariable(residuals) for residuals in self._residuals]

    @property
    def estimate(self) -> Estimate:
        """The estimate that assumes no hidden confounding. It has the E-values, as `Estimate.evalue`."""
        return self._estimate

    @cached_property
    def robustness(self) -> float:
        """The robustness value (Chernozhukov et al. 2022).

        A confounder that explained less than this share of what the covariates leave unexplained, in both the outcome
        and the treatment, could not bring the estimate to no effect.
        """
        return self._least(lambda share: self._by_shares(share, share), 0, _LARGEST_SHARE, for_interval=False)

    @cached_property
    def robustness_limit(self) -> float:
        """The robustness value at which the confidence interval comes to include no effect."""
        return self._least(lambda share: self._by_shares(share, share), 0, _LARGEST_SHARE, for_interval=True)

    @cached_property
    def odds(self) -> float:
        """The least odds ratio at which the bounds of the marginal sensitivity model reach no effect.

        It is infinite if they never do. Negative weights and quantiles have no such bounds, and raise `ModelError`.
        """
        return self._least(self._by_odds, 1, _LARGEST_ODDS, for_interval=False)

    @cached_property
    def odds_limit(self) -> float:
        """The least odds ratio at which the confidence interval around those bounds includes no effect."""
        return self._least(self._by_odds, 1, _LARGEST_ODDS, for_interval=True)

    @cached_property
    def gamma(self) -> float | None:
        """For 1:1 pairs, Rosenbaum's Γ: the least odds ratio within pairs at which a one-sided p-value can reach 0.05.

        The test is Wilcoxon's signed ranks by the normal approximation, or McNemar's exact test for an outcome of 0 and
        1. It uses no regression, and Γ is 1 if it finds no effect in the estimate's direction to begin with.
        With imputations, Γ is their least.
        It is None for other weights, for censored outcomes and quantiles, and for clusters that join several pairs.
        """
        if not self._tests:
            return None
        return _root(lambda gamma: LEVEL - self._p_value(gamma), 1, _LARGEST_ODDS)

    @cached_property
    def _tests(self) -> list[PairedTest]:
        tests = [test for residuals in self._residuals if (test := PairedTest.of(residuals, self._sign))]
        return tests if len(tests) == len(self._residuals) else []

    def _p_value(self, gamma: float) -> float:
        return max(test.p_value(gamma) for test in self._tests)

    @typechecked
    def bounds(self, *, outcome: Real | None = None, treatment: Real | None = None, odds: Real | None = None) -> Bounds:
        """Bound the effect under a hidden confounder of a given strength. Give either the two shares, or the odds.

        Parameters
        ----------
        outcome : float, optional
            The confounder's partial R² with the outcome: the share of the residual variance that it explains.
        treatment : float, optional
            The same for the treatment: the share of the right weights' mean square that is due to it. In a linear
            model, that is its partial R² with the treatment.
        odds : float, optional
            The most by which it changes any unit's odds of treatment, up or down, such as 1.5. This gives the sharp
            bounds of the marginal sensitivity model (Dorn and Guo 2023).

        Returns
        -------
        Bounds
            The least and the largest effect, on the estimate's scale, with their confidence limits in `.interval`.

        Raises
        ------
        ModelError
            If `odds` is asked of negative weights or of a quantile.
        """
        if odds is not None and outcome is None and treatment is None:
            if not 1 <= odds < math.inf:
                raise ModelError(f"odds must be finite and at least 1, such as 1.5, not {odds}.")
            strength = f"changed the odds of treatment by a factor of up to {odds:g}"
            return self._bounds(self._by_odds(float(odds)), strength)
        if outcome is None or treatment is None or odds is not None:
            raise ModelError("Give both outcome= and treatment=, such as 0.03 each, or else only odds=.")
        if not (0 <= outcome <= 1 and 0 <= treatment < 1):
            raise ModelError(f"outcome= and treatment= are shares from 0 to below 1, not {outcome} and {treatment}.")
        strength = f"explained {outcome:.1%} of what remains in the outcome and {treatment:.1%} in the treatment"
        return self._bounds(self._by_shares(float(outcome), float(treatment)), strength)

    def benchmarks(self) -> pd.DataFrame:
        """Say how strong each observed covariate would be as a hidden confounder, had it been left out.

        Returns
        -------
        pandas.DataFrame
            One row a covariate, the strongest first. `outcome` and `treatment` are its two shares, as in `bounds`.
            `low` and `high` bound the effect under a further confounder that explains as much. Its shares are somewhat
            larger, since less is left to explain (Cinelli and Hazlett 2020).

        Notes
        -----
        Unless the covariates form a few cells, the shares come from additive regressions with and without the
        covariate, on at most 50,000 units an arm. Covariates that can stand in for each other all look weak. A share
        is 0 if it is no more than chance would give, and `low` and `high` are then both the estimate.
        """
        return self._benchmarks.copy()

    @cached_property
    def _benchmarks(self) -> pd.DataFrame:
        table = pd.concat(map(benchmarks, self._residuals)).groupby(level=0, sort=False).mean()
        table[["low", "high"]] = [tuple(self.bounds(outcome=y, treatment=t)) for y, t in as_strong(table).to_numpy()]
        return table.iloc[np.argsort(-table["outcome"] * table["treatment"] / (1 - table["treatment"]), kind="stable")]

    @typechecked
    def plot(
        self, kind: Choice[Literal["robustness", "odds", "evalue", "gamma"]] = "robustness", ax: Axes | None = None
    ) -> Axes:
        """Plot one of the measures. This needs the extra `plot`.

        Parameters
        ----------
        kind : {"robustness", "odds", "evalue", "gamma"}, default "robustness"
            What to show.

            - `"robustness"` shows which pairs of shares could explain the effect away, beside the strongest covariates.
            - `"odds"` shows the bounds and their confidence limits against the odds ratio.
            - `"evalue"` shows which pairs of risk ratios could explain the effect away.
            - `"gamma"` shows the largest one-sided p-value against Γ.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, new ones are made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes. Save the plot with their `figure.savefig`.
        """
        estimate = self._estimate
        if kind == "robustness":
            return plots.draw_robustness(
                estimate, self.robustness, self.robustness_limit, as_strong(self._benchmarks), ax
            )
        if kind == "odds":
            grid = plots.grid_beyond(self.odds)
            found = [self.bounds(odds=odds) for odds in grid]
            return plots.draw_odds(estimate, grid, np.array([(*each, *each.interval) for each in found]), self.odds, ax)
        if kind == "evalue":
            return plots.draw_evalues(estimate, ax)
        if kind != "gamma":
            raise ModelError(f'kind must be "robustness", "odds", "evalue" or "gamma", not {kind!r}.')
        if self.gamma is None:
            raise ModelError('Γ needs independent 1:1 pairs and an uncensored outcome. Use plot("odds").')
        grid = plots.grid_beyond(self.gamma)
        return plots.draw_gamma(estimate, grid, [self._p_value(gamma) for gamma in grid], self.gamma, ax)

    def _by_shares(self, outcome: float, treatment: float) -> _Bounding:
        return lambda side: [each.bound(outcome, treatment, side) for each in self._omitted]

    def _by_odds(self, odds: float) -> _Bounding:
        return lambda side: [each.bound(odds, side) for each in self._marginal]

    @cached_property
    def _marginal(self) -> list[MarginalModel]:
        if self._why_no_odds:
            raise ModelError(f"{self._why_no_odds} Use the robustness value, or bounds(outcome=, treatment=).")
        return [MarginalModel(residuals) for residuals in self._residuals]

    @property
    def _why_no_odds(self) -> str | None:
        if any(residuals.weights.min() < 0 for residuals in self._residuals):
            return "Negative weights stand for no odds of treatment, so those odds give no bounds."
        if self._estimate._wording.kind == "quantile":
            return "The bounds by the odds of treatment hold for means and risks, and not for a quantile."
        return None

    def _end(self, bounding: _Bounding, side: int) -> tuple[float, float]:
        """The bound on one side and its confidence limit, on the scale of the standard error."""
        values, errors = np.array(bounding(side)).T
        if not np.isfinite(values).all():
            return side * math.inf, side * math.inf
        value, variance, freedom = map(float, rubin(values, errors**2, self._freedom))
        level = self._estimate.level
        return value, value + side * half_width(
            math.sqrt(variance) * widening(level, freedom), self._estimate._bias, level
        )

    def _bounds(self, bounding: _Bounding, strength: str) -> Bounds:
        estimate = self._estimate
        ends = [with_interval(end, 0, estimate.scale)[0] for side in (-1, 1) for end in self._end(bounding, side)]
        found = Bounds((ends[0], ends[2]))
        found.interval = ends[1], ends[3]
        low, lower, high, higher = (to_precision(end, estimate._uncertainty) for end in ends)
        found._text = (
            f"If a hidden confounder {strength}, the effect would lie between {low} and {high} "
            f"({100 * estimate.level:g}% CI {lower} to {higher})."
        )
        return found

    def _least(self, at: Callable[[float], _Bounding], low: float, high: float, for_interval: bool) -> float:
        """The least strength at which the nearer bound, or its limit, reaches no effect."""
        sign = self._sign
        found = _root(lambda strength: sign * self._end(at(strength), -sign)[for_interval], low, high)
        return min(found, 1.0) if high < 1 else found

    @cached_property
    def _figures(self) -> Figures:
        odds = None if self._why_no_odds else (self.odds, self.odds_limit)
        return Figures(self._estimate._evalue_if_any, (self.robustness, self.robustness_limit), odds, self.gamma)

    def _rows(self) -> list[tuple[str, str]]:
        notes = [self._why_no_odds] if self._why_no_odds else []
        return [*sentences(self._figures).items(), *(("Note", note) for note in notes + cautions(self._residuals[0]))]

    def __repr__(self) -> str:
        heading = self._estimate._heading().replace("Effect", "Hidden confounding, and the effect", 1)
        return "\n".join(
            [paragraph(heading, 0, 0), *(paragraph(f"{name:12}{text}", 2, 14) for name, text in self._rows())]
        )


def _root(margin: Callable[[float], float], low: float, high: float) -> float:
    """Where a falling function reaches 0: at `low` if it starts there, and at infinity if it is positive at `high`."""
    from scipy.optimize import brentq

    if margin(low) <= 0:
        return float(low)
    upper = min(low + 0.5, high)
    while margin(upper) > 0:
        if upper == high:
            return math.inf
        low, upper = upper, min(2 * upper, high)
    return float(brentq(lambda x: max(margin(x), -1e100), low, upper, xtol=1e-10))
