"""Rubin's (1987) rules, with Barnard and Rubin's (1999) degrees of freedom."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ednm_dsl._inference.effect import Estimate
from ednm_dsl._inference.intervals import breakdown_norm, half_width, p_value, widening, with_interval
from ednm_dsl.spaces.support.arguments import Unchecked, typechecked
from ednm_dsl.spaces.support.arrays import Real, positive
from ednm_dsl.spaces.support.errors import DataError, listing, warn
from ednm_dsl.spaces.support.kinds import Floats

#: What the estimates must share.
_SHARED = ("estimand", "scale", "outcome", "level", "norm", "population", "adjust")


class Pooled(NamedTuple):
    value: Floats
    variance: Floats
    freedom: Floats


def rubin(values: Floats, variances: Floats, complete_freedom: float) -> Pooled:
    """From one row an imputation. A single row comes back as it is."""
    count = len(values)
    between = (1 + 1 / count) * values.var(axis=0, ddof=1) if count > 1 else 0 * values[0]
    total = variances.mean(axis=0) + between
    if count == 1:
        return Pooled(values[0], total, np.full(np.shape(total), complete_freedom))
    missing_share = between / np.where(total > 0, total, 1)
    with np.errstate(divide="ignore"):
        inverse = missing_share**2 / (count - 1)
        if math.isfinite(complete_freedom):
            observed = (complete_freedom + 1) / (complete_freedom + 3) * complete_freedom * (1 - missing_share)
            inverse = inverse + 1 / observed
        return Pooled(values.mean(axis=0), total, np.maximum(1 / inverse, 1))


@typechecked
def pool(estimates: Unchecked[Iterable[Estimate]], df: Real | None = None) -> Estimate:
    """Pool the estimates from multiply imputed data, by Rubin's rules.

    Match and estimate within each imputation, and then pool. `Imputations` does all of that in one call.

    Parameters
    ----------
    estimates : list of Estimate
        One for each imputation, and at least two. Ratios are pooled on the scale of their logarithms.
    df : float, optional
        The degrees of freedom that complete data would have. The default is the least `Estimate.df`.

    Returns
    -------
    Estimate
        The pooled estimate, whose `df` is that of Barnard and Rubin (1999). Its `means`, and any bias that it allows
        for, are the means over the imputations.

    Raises
    ------
    DataError
        If the estimates differ in their rows, estimand, outcome, scale or level.

    Examples
    --------
    >>> import numpy as np
    >>> from ednm_dsl import Space, Study, Weights, datasets, pool
    >>> frame, model = datasets.lalonde(), Space.linear() @ Weights.probability()
    >>> draws = [frame.assign(age=frame.age + np.arange(445) % k) for k in (2, 3, 4)]
    >>> pooled = pool([model.solve(Study(draw, "treat", ["age", "educ"])).estimate("re78") for draw in draws])
    >>> pooled.imputations, round(pooled.value, -2)
    (3, 1800.0)
    """
    found = [estimates] if isinstance(estimates, Estimate) else list(estimates)
    if len(found) < 2 or not all(isinstance(each, Estimate) for each in found):
        raise DataError("Pooling needs a list of two or more estimates from Match.estimate, one for each imputation.")
    return pooled(found, None if df is None else positive(df, "df"))


def pooled(estimates: Sequence[Estimate], complete_freedom: float | None = None) -> Estimate:
    """A single estimate comes back as it is."""
    first = estimates[0]
    if len(estimates) == 1:
        return first
    _refuse_unlike(estimates)
    centres, errors = np.array([(each._centre, each.se) for each in estimates]).T
    found = rubin(centres, errors**2, complete_freedom or min(each.df for each in estimates))
    centre, se, freedom = float(found.value), math.sqrt(found.variance), float(found.freedom)
    max_bias, allowance = (_mean([getattr(each, name) for each in estimates]) for name in ("max_bias", "allowance"))
    bias = max_bias or allowance or 0.0
    spread = se * widening(first.level, freedom) if se >= 0 else math.nan
    value, interval = with_interval(centre, half_width(spread, bias, first.level), first.scale)
    breakdown = math.nan
    if first.norm and max_bias is not None and math.isfinite(max_bias) and first.scale == "difference":
        per_norm = max_bias / first.norm
        breakdown = breakdown_norm(abs(centre), spread, lambda norm: norm * per_norm, first.level)
    means = [each.means for each in estimates if each.means is not None]
    return replace(
        first,
        value=value,
        se=se,
        interval=interval,
        max_bias=max_bias,
        breakdown=breakdown,
        means=pd.concat(means, axis=1).mean(axis=1).rename("mean") if means else None,
        p_value=p_value(abs(centre), se, bias, freedom),
        allowance=allowance,
        df=freedom,
        imputations=len(estimates),
    )


def _mean(figures: list[float | None]) -> float | None:
    known = [figure for figure in figures if figure is not None]
    return float(np.mean(known)) if known else None


def _refuse_unlike(estimates: Sequence[Estimate]) -> None:
    features = {name: [getattr(each, name) for each in estimates] for name in _SHARED}
    features["treatment"] = [each._wording.treatment for each in estimates]
    features["arms"] = [each._wording.arms for each in estimates]
    features["target"] = [each._wording.among for each in estimates]
    for name, values in features.items():
        if len(distinct := dict.fromkeys(values)) > 1:
            raise DataError(
                f"The imputations differ in their {name}, which is {listing(distinct)}, so they do not estimate one "
                "thing. Analyse each in the same way, with a model that drops no units."
            )
    if any(each.imputations for each in estimates):
        raise DataError("Some of these estimates are pooled already. Pass those of the single imputations.")
    refuse_other_rows([each._rows for each in estimates if each._rows is not None])
    if " " in estimates[0].estimand:
        warn("Units were dropped from the target. If they differ between the imputations, the estimand is a mixture.")


def refuse_other_rows(indexes: Sequence[pd.Index]) -> None:
    """The labels must be the same, or wholly different, as they are in parts of one stacked frame."""
    for number, index in enumerate(indexes[1:], start=2):
        first = indexes[0]
        shared = index.isin(first) if index.nlevels == first.nlevels else np.zeros(1, dtype=bool)
        if len(index) != len(first) or shared.any() != shared.all():
            found = f"it has {len(index):,} and the first has {len(first):,}"
            if len(index) == len(first):
                found = f"only it has the index {listing(index[~shared], 5)}"
            raise DataError(
                f"The imputations differ in their rows, from number {number} on: {found}. "
                "Each must be a whole copy of the data, with only the gaps filled in."
            )
