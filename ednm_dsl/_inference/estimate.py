"""The effect on the target, with an interval that can allow for the remaining bias."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl._inference.allowance import bias_allowance
from ednm_dsl._inference.effect import Estimate, Wording
from ednm_dsl._inference.evalues import RARE, Spread
from ednm_dsl._inference.intervals import breakdown_norm, half_width, p_value, widening, with_interval
from ednm_dsl._inference.means import Means
from ednm_dsl._inference.pseudo_values import Kind
from ednm_dsl._inference.regression import FEWEST, FOLDS, CrossFitting, checked_adjustment
from ednm_dsl._inference.sample import ARMS, CONTROL, TREATED, Sample
from ednm_dsl._inference.standard_errors import counted_clusters, degrees_of_freedom, variance_of
from ednm_dsl._learning.spline_regression import SplineRegression
from ednm_dsl._results.result import Result
from ednm_dsl.compilers.search.progress import counting
from ednm_dsl.spaces.data.units import ARM_NAMES
from ednm_dsl.spaces.splines import Splines
from ednm_dsl.spaces.support.arrays import positive
from ednm_dsl.spaces.support.errors import DataError, ModelError, listing, warn
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: A figure below this share of the outcomes' size is only rounding.
_ROUNDING = 1e-13
#: An outcome with 1 and 2 as the least of at most this many values may be coded answers.
_FEW_CODES = 4


@dataclass(frozen=True, eq=False)
class Question:
    """The options of `Match.estimate`."""

    level: float = 0.95
    norm: float | None = None
    scale: str = "difference"
    adjust: Any = None
    population: bool = False
    #: Each unit's code.
    clusters: Indices | None = None
    seed: int = 0
    progress: bool | None = None
    outcome: str | None = None
    kind: Kind = "mean"
    treatment: str = "the treatment"
    #: The model's space, if that is a multiple of splines.
    splines: Splines | None = None
    multiplier: float = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.level < 1:
            raise ModelError(f"level must lie between 0 and 1, such as 0.95, not {self.level}.")
        if self.scale not in ("difference", "ratio", "odds"):
            raise ModelError(f'scale must be "difference", "ratio" or "odds", not {self.scale!r}.')
        if self.scale == "odds" and self.kind in ("restricted mean", "quantile"):
            raise ModelError(f'A {self.kind} has no odds. Use scale="ratio".')
        positive(self.norm or 0, "norm", or_zero=True)
        positive(self.seed, "seed", or_zero=True)


@dataclass(frozen=True, eq=False)
class Analysis:
    """An estimate, and what it was worked out from."""

    estimate: Estimate
    result: Result
    asked: Question
    means: Means
    contrast: Contrast
    #: Each unit's or cluster's part in the error.
    parts: Floats


def analysed(result: Result, y: Floats, asked: Question) -> Analysis:
    sample = sample_of(result, y, asked.clusters)
    name = None if asked.adjust is None else checked_adjustment(asked.adjust, sample, asked.kind == "risk")
    count = None if asked.clusters is None else counted_clusters(sample, asked.clusters, asked.population)
    means, boosted = _means(sample, asked)
    contrast = Contrast.of(means, asked.scale, asked.kind)
    variance = variance_of(means, contrast.slopes, asked.population)
    se = _believable(_without_rounding(variance.se, contrast.size), sample, contrast.levels, name, asked.kind)
    freedom = degrees_of_freedom(sample, asked.clusters, variance)

    def bias_at(norm: float) -> float:
        if not norm:
            return 0.0
        if asked.scale == "difference" or not result.error:
            return norm * result.error
        return contrast.largest_move({arm: norm * result.arms[ARM_NAMES[arm]].error for arm in ARMS})

    spread = se * widening(asked.level, freedom)
    max_bias = None if asked.norm is None else bias_at(asked.norm)
    allowance = None
    if asked.norm is None and boosted is not None:
        allowance = bias_allowance(result, means, boosted, contrast.slopes, se, asked.multiplier)
        allowance = _without_rounding(allowance, contrast.size)
    bias = max_bias or allowance or 0.0
    value, interval = with_interval(contrast.value, half_width(spread, bias, asked.level), asked.scale)
    found = Estimate(
        value=value,
        se=se,
        interval=interval,
        max_bias=max_bias,
        breakdown=0.0
        if math.isinf(result.error)
        else breakdown_norm(abs(contrast.value), spread, bias_at, asked.level),
        level=asked.level,
        norm=asked.norm,
        estimand=result.estimand,
        scale=asked.scale,
        means=pd.Series({ARM_NAMES[arm]: contrast.levels[arm] for arm in ARMS}, name="mean"),
        adjust=name,
        population=asked.population,
        clusters=count,
        p_value=p_value(abs(contrast.value), se, bias, freedom),
        outcome=asked.outcome,
        allowance=allowance,
        df=freedom,
        _wording=Wording.of(result, asked.treatment, asked.kind),
        _spread=_spread(sample, contrast.levels, asked.kind),
        _rows=result.units.study_labels,
    )
    return Analysis(found, result, asked, means, contrast, variance.parts)


def _spread(sample: Sample, levels: dict[int, float], kind: Kind) -> Spread:
    if kind in ("quantile", "restricted mean"):
        return Spread("quantile" if kind == "quantile" else "time")
    known = sample.y[np.isfinite(sample.y)]
    if kind == "risk" or np.isin(known, (0, 1)).all():
        return Spread("event", is_rare=max(levels.values()) < RARE)
    variances = []
    for rows in sample.seen.values():
        weights = abs(sample.weights[rows])
        deviations = sample.y[rows] - np.average(sample.y[rows], weights=weights)
        variances.append(np.average(deviations**2, weights=weights))
    return Spread("signed" if known.min() < 0 else "amount", math.sqrt(np.mean(variances)))


def _means(sample: Sample, asked: Question) -> tuple[Means, Means | None]:
    """The means that were asked for. Under splines also the boosted ones, against which their bias is judged."""
    plain = Means.plain(sample)

    def adjusted(adjust: Any, splines: SplineRegression | None = None) -> Means:
        with counting("fitting the outcome", 2 * FOLDS, asked.progress) as tick:
            return plain.adjusted(CrossFitting(sample, adjust, asked.seed, tick, splines=splines))

    if asked.splines is None or min(len(sample.seen[arm]) for arm in sample.units.weighted) < FEWEST:
        means = plain if asked.adjust is None else adjusted(asked.adjust)
        return means, None
    boosted = adjusted("boosting", SplineRegression(asked.splines, sample.units))
    if isinstance(asked.adjust, str) and asked.adjust == "boosting":
        return boosted, boosted
    means = plain if asked.adjust is None else adjusted(asked.adjust)
    if not means.augmenting:
        # Neighbours and straight lines would count as noise the curves that these weights have balanced.
        means = replace(means, fits=boosted.fits)
    return means, boosted


def sample_of(result: Result, y: Floats, clusters: Indices | None = None) -> Sample:
    is_grouped = clusters is not None and np.bincount(clusters).max() > 1
    return Sample(result.units, y, result.weights, result.population.target, clusters if is_grouped else None)


@dataclass(frozen=True)
class Contrast:
    """The difference between the arms' means, after a link such as the logarithm."""

    value: float
    levels: dict[int, float]
    link: Callable[[float], float]
    #: The value's slope in each arm's mean.
    slopes: dict[int, float]
    #: The order of the terms that were added up to give it.
    size: float

    @staticmethod
    def of(means: Means, scale: str, kind: Kind) -> Contrast:
        used = means.sample.y[means.sample.weights != 0]
        values = means.values
        largest = float(abs(used).max())
        levels = {arm: _without_rounding(means.origin + values[arm], largest) for arm in ARMS}
        # The pseudo-values of a risk stray beyond 0 and 1, though the outcome does not.
        link, slopes = _link(scale, levels, np.array([0.0, 1.0]) if kind == "risk" else means.origin + used)
        value = (
            values[TREATED] - values[CONTROL]
            if scale == "difference"
            else link(levels[TREATED]) - link(levels[CONTROL])
        )
        size = largest * max(map(abs, slopes.values()))
        return Contrast(_without_rounding(value, size), levels, link, slopes, size)

    def largest_move(self, reach: dict[int, float]) -> float:
        """If each mean is off by its reach, in whichever directions move the contrast most."""
        treated, control = self.levels[TREATED], self.levels[CONTROL]
        return max(
            abs(self.link(treated + sign * reach[TREATED]) - self.link(control - sign * reach[CONTROL]) - self.value)
            for sign in (1, -1)
        )


def _without_rounding(value: float, size: float) -> float:
    return 0.0 if abs(value) <= _ROUNDING * size else value


def _believable(se: float, sample: Sample, levels: dict[int, float], adjust: str | None, kind: Kind) -> float:
    """The standard error, or NaN if it is 0 for want of events. Warns of what else the figures cannot bear."""
    if math.isnan(se):
        warn("The standard error cannot be estimated: a group has only one unit with an outcome.")
        return se
    used = {arm: sample.y[sample.own_weights(arm) != 0] for arm in ARMS}
    is_binary = kind == "risk" or bool(np.isin(sample.y[np.isfinite(sample.y)], (0, 1)).all())
    constant = [arm for arm in ARMS if np.ptp(used[arm]) == 0]
    if constant and kind == "quantile":
        warn(
            f"So many of the {sample.units.who(constant[0])} have the very value of their quantile that it has no "
            "standard error, and no interval. Choose another quantile, or the risk of exceeding a fixed value."
        )
        return math.nan
    if len(constant) == 2 and (is_binary or used[TREATED][0] == used[CONTROL][0]):
        warn(
            f"The outcome is {used[TREATED][0]:g} for all the treated and {used[CONTROL][0]:g} for all the controls "
            "who have weight, so nothing shows how much it varies. No standard error can be estimated, and no interval."
        )
        return math.nan
    if (is_binary or kind == "restricted mean") and constant:
        arm = constant[0]
        warn(
            f"The outcome is {used[arm][0]:g} for every {ARM_NAMES[arm]} unit that has weight, so the standard error "
            "leaves out that arm's uncertainty, and the interval is too short."
        )
    for arm in ARMS:
        if is_binary and not -_ROUNDING <= levels[arm] <= 1 + _ROUNDING:
            _warn_of_risk(arm, levels[arm], adjust)
    return se


def _warn_of_risk(arm: int, risk: float, adjust: str | None) -> None:
    if adjust is None:
        warn(f"Negative weights put the {ARM_NAMES[arm]} arm's risk at {risk:.3g}. Use Weights.probability().")
        return
    way_out = "Leave out adjust" if adjust == "logistic" else 'Use adjust="logistic"'
    warn(
        f"The {ARM_NAMES[arm]} arm's adjusted risk is {risk:.3g}, outside 0 to 1. "
        f"{way_out}, or choose weights that balance the covariates better."
    )


def _link(scale: str, means: dict[int, float], y: Floats) -> tuple[Callable[[float], float], dict[int, float]]:
    """The function of a mean whose difference is estimated, and that difference's slope in each arm's mean."""
    if scale != "difference":
        _check_scale(scale, means, y)
    links: dict[str, Callable[[float], float]] = {"difference": float, "ratio": _log, "odds": _log_odds}
    return links[scale], slopes_at(scale, means)


def slopes_at(scale: str, means: dict[int, float]) -> dict[int, float]:
    def slope(mean: float) -> float:
        if scale == "difference":
            return 1.0
        return 1 / (mean * (1 - mean)) if scale == "odds" else 1 / mean

    return {TREATED: slope(means[TREATED]), CONTROL: -slope(means[CONTROL])}


def _log(mean: float) -> float:
    return -math.inf if mean <= 0 else math.log(mean)


def _log_odds(mean: float) -> float:
    if mean <= 0:
        return -math.inf
    if mean >= 1:
        return math.inf
    return math.log(mean / (1 - mean))


def _check_scale(scale: str, means: dict[int, float], y: Floats) -> None:
    """Refuses a ratio or odds that the outcome or its means do not have."""
    is_odds = scale == "odds"
    if is_odds and (y.min() < 0 or y.max() > 1):
        raise DataError(
            f'Odds need an outcome from 0 to 1, and this runs from {y.min():g} to {y.max():g}. Use scale="ratio".'
        )
    codes = np.unique(y.round(9))
    if len(codes) <= _FEW_CODES and {1, 2} <= set(codes) and codes[0] == 1:
        warn(
            f"The outcome has only the values {listing(codes)}, so this is a ratio of mean codes. If they stand for "
            "answers such as yes and no, name the event with Outcome.equals(column, value)."
        )
    lowest = 1e-12 * abs(y).max()
    highest = 1 - 1e-12 if is_odds else math.inf
    for arm, mean in means.items():
        if mean == 0 and set(codes) <= {0, 1}:
            raise DataError(
                f'No {ARM_NAMES[arm]} unit with weight has the event, and scale="{scale}" needs both means to be '
                'positive. Use scale="difference".'
            )
    if not all(lowest < mean < highest for mean in means.values()):
        found = f"{means[TREATED]:.4g} for the treated and {means[CONTROL]:.4g} for the controls"
        needs = "between 0 and 1" if is_odds else "positive"
        is_overshot = y.min() >= 0 and y.max() <= 1 and not all(0 <= mean <= 1 for mean in means.values())
        way_out = 'adjust="logistic"' if is_overshot else 'scale="difference"'
        raise DataError(f'scale="{scale}" needs both means to be {needs}, and they are {found}. Use {way_out}.')
