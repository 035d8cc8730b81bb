"""The effect on the target, with an interval that can allow for the remaining bias."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl._analysis.intervals import breakdown_norm, half_width, widening
from ednm_dsl._analysis.means import ARMS, Means
from ednm_dsl._analysis.regression import FOLDS, CrossFitting, checked_adjustment
from ednm_dsl._analysis.result import Result
from ednm_dsl.compilers.bound.arms import ARM_NAMES
from ednm_dsl.compilers.search.progress import counting
from ednm_dsl.spaces.support.arrays import Array, positive
from ednm_dsl.spaces.support.errors import DataError, ModelError, warn

_SCALES = {"difference": "Estimate", "ratio": "Ratio", "odds": "Odds ratio"}
#: Fewer clusters than the first are refused, and than the second warned of.
_FEWEST_CLUSTERS, _FEW_CLUSTERS = 5, 20


@dataclass(frozen=True, repr=False)
class Estimate:
    """What `Match.estimate` returns. A figure that cannot be estimated is NaN.

    For a ratio or odds, `se` and `max_bias` are those of its logarithm.
    """

    value: float
    se: float
    #: Allows for `max_bias` if a norm was given; otherwise it takes the bias to be nil.
    interval: tuple[float, float]
    #: norm · error, or None without a norm.
    max_bias: float | None
    #: The least norm at which the interval holds no effect.
    breakdown: float
    level: float
    norm: float | None
    #: As `Match.estimand`.
    estimand: str = "ATT"
    scale: str = "difference"
    #: The mean outcome of the target under "treated" and under "control".
    means: pd.Series | None = field(default=None, compare=False)
    #: The regression's name, if there was one.
    adjust: str | None = None
    population: bool = False
    #: How many clusters have weight, if any were given.
    clusters: int | None = None

    def __repr__(self) -> str:
        head, null = f"{_SCALES[self.scale]} {self.value:.6g}", int(self.scale != "difference")
        if math.isnan(self.se):
            return f"{head}; its standard error cannot be estimated from a group of one"
        bias = "assumes no bias" if self.norm is None else f"allows a bias of {self.max_bias:.4g} (norm {self.norm:g})"
        breakdown = f"Breakdown norm {self.breakdown:.4g}: the least at which the interval holds {null}"
        if math.isinf(self.breakdown):
            breakdown = f"The error is 0, so no norm makes the interval hold {null}: it rests on the space alone"
        notes = [f"estimand {self.estimand}" + " in the population" * self.population]
        notes += [f"adjusted by {self.adjust}"] * bool(self.adjust) + [f"{self.clusters} clusters"] * bool(
            self.clusters
        )
        return (
            f"{head} (SE {'of its log ' * null}{self.se:.4g}), {', '.join(notes)}\n"
            f"{100 * self.level:g}% interval {self.interval[0]:.6g} to {self.interval[1]:.6g}, which {bias}\n"
            f"{breakdown}"
        )


@dataclass(frozen=True, eq=False)
class Question:
    """The options of `Match.estimate`."""

    level: float = 0.95
    norm: float | None = None
    scale: str = "difference"
    adjust: Any = None
    population: bool = False
    #: Each unit's code.
    clusters: Array | None = None
    seed: int = 0
    progress: bool | None = None

    def __post_init__(self) -> None:
        if not 0 < self.level < 1:
            raise ModelError(f"level must lie between 0 and 1, such as 0.95, not {self.level}.")
        if self.scale not in _SCALES:
            raise ModelError(f'scale must be "difference", "ratio" or "odds", not {self.scale!r}.')
        positive(self.norm or 0, "norm", or_zero=True), positive(self.seed, "seed", or_zero=True)


def estimate(result: Result, y: Array, asked: Question) -> Estimate:
    name = None if asked.adjust is None else checked_adjustment(asked.adjust)
    count, freedom = (None, math.inf) if asked.clusters is None else _cluster_sizes(result, asked.clusters)
    means, units = Means(result, y, asked.clusters), result.units
    if name:
        with counting("adjusting", 2 * FOLDS, asked.progress) as tick:
            means.adjust(CrossFitting(units.X, units.names, asked.adjust, asked.clusters, asked.seed, tick))
    levels = {arm: means.origin + means.values[arm] for arm in ARMS}
    link, slopes = _link(asked.scale, levels, y[result.weights > 0])
    is_log = asked.scale != "difference"
    value = link(levels[True]) - link(levels[False]) if is_log else means.values[True] - means.values[False]
    if math.isnan(se := math.sqrt(means.variance(slopes, asked.population))):
        warn("The standard error cannot be estimated: a group has only one unit with an outcome.")

    def bias_at(norm: float) -> float:
        if not (is_log and result.error):
            return norm * result.error
        # Each mean may be off by norm times its own arm's error, in whichever directions move the contrast most.
        reach = {arm: norm * result.arms[ARM_NAMES[arm]].error for arm in ARMS}
        return max(
            abs(link(levels[True] + sign * reach[True]) - link(levels[False] - sign * reach[False]) - value)
            for sign in (1, -1)
        )

    spread, max_bias = se * widening(asked.level, freedom), None if asked.norm is None else bias_at(asked.norm)
    ends = value + np.array([0, -1, 1]) * min(half_width(spread, max_bias or 0.0, asked.level), 1e300)
    with np.errstate(over="ignore"):
        low, high = (np.exp(ends) if is_log else ends)[1:].tolist()
    breakdown = breakdown_norm(abs(value), spread, bias_at, asked.level)
    both = pd.Series({ARM_NAMES[arm]: levels[arm] for arm in ARMS}, name="mean")
    figures = math.exp(value) if is_log else value, se, (low, high), max_bias, breakdown, asked.level, asked.norm
    return Estimate(*figures, result.estimand, asked.scale, both, name, asked.population, count)


def _link(scale: str, means: dict[bool, float], y: Array) -> tuple[Callable[[float], float], dict[bool, float]]:
    """The function of a mean whose difference is estimated, and that difference's slope in each arm's mean."""
    if scale == "difference":
        return float, {True: 1.0, False: -1.0}
    is_odds, found = scale == "odds", f"{means[True]:.4g} for the treated and {means[False]:.4g} for the controls"
    if is_odds and (y.min() < 0 or y.max() > 1):
        raise DataError(
            f'Odds need an outcome from 0 to 1, and this runs from {y.min():g} to {y.max():g}. Use scale="ratio".'
        )
    if not all(1e-12 * abs(y).max() < mean < (1 - 1e-12 if is_odds else math.inf) for mean in means.values()):
        needs = "between 0 and 1" if is_odds else "positive"
        raise DataError(
            f'scale="{scale}" needs both means to be {needs}, and they are {found}. Use scale="difference".'
        )

    def link(mean: float) -> float:
        if mean <= 0 or (is_odds and mean >= 1):
            return math.copysign(math.inf, mean or -1)
        return math.log(mean / (1 - mean) if is_odds else mean)

    return link, {arm: (1 if arm else -1) / (mean * (1 - mean * is_odds)) for arm, mean in means.items()}


def _cluster_sizes(result: Result, clusters: Array) -> tuple[int, float]:
    """How many have weight, and Satterthwaite's degrees of freedom if the variance is in proportion to Σ weight²."""
    shares = np.bincount(clusters, result.weights**2)
    count, by_arm = (
        int(np.count_nonzero(shares)),
        [len(np.unique(clusters[result.units.arm(arm) & (result.weights > 0)])) for arm in ARMS],
    )
    if count < _FEWEST_CLUSTERS or min(by_arm) < 2:
        raise DataError(
            f"The weights fall in {count} clusters, {by_arm[0]} with treated units and {by_arm[1]} with controls. A "
            f"clustered standard error needs {_FEWEST_CLUSTERS}, and two in each arm. "
            "Use finer clusters, or match .within them."
        )
    if count < _FEW_CLUSTERS:
        warn(f"The weights fall in only {count} clusters, so the standard error is itself uncertain.")
    return count, max(float(shares.sum() ** 2 / (shares @ shares)) - 1, 1.0)
