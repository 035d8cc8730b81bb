"""Several estimates from one match, their covariance, and Wald's test on all of them."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ednm_dsl._inference.effect import Estimate
from ednm_dsl._inference.estimate import Analysis
from ednm_dsl._inference.pooling import pooled
from ednm_dsl.spaces.support.errors import DataError, listing
from ednm_dsl.spaces.support.kinds import Floats


@dataclass(frozen=True, eq=False)
class Effects:
    estimates: dict[Hashable, Estimate]
    #: On the scale of the standard errors.
    covariance: Floats

    @staticmethod
    def of(analyses: Mapping[Hashable, Analysis]) -> Effects:
        parts = np.array([each.parts for each in analyses.values()])
        products = parts @ parts.T
        sizes = np.sqrt(np.diag(products))
        scales = np.array([each.estimate.se for each in analyses.values()]) / np.where(sizes > 0, sizes, 1)
        return Effects({name: each.estimate for name, each in analyses.items()}, products * np.outer(scales, scales))

    @staticmethod
    def pooled(imputations: Sequence[Effects]) -> Effects:
        names = list(imputations[0].estimates)
        if len(imputations) == 1:
            return imputations[0]
        for each in imputations:
            if list(each.estimates) != names:
                raise DataError(
                    f"One imputation has the groups {listing(names)}, and another {listing(each.estimates)}. "
                    "Join the rare ones to others."
                )
        centres = np.array([each._centres for each in imputations])
        between = (1 + 1 / len(imputations)) * np.atleast_2d(np.cov(centres, rowvar=False))
        estimates = {name: pooled([each.estimates[name] for each in imputations]) for name in names}
        return Effects(estimates, np.mean([each.covariance for each in imputations], axis=0) + between)

    @property
    def _centres(self) -> Floats:
        return np.array([each._centre for each in self.estimates.values()])

    def table(self, name: str, of_equality: bool) -> pd.DataFrame:
        """With the test that all the effects are equal, or else that all are nil."""
        rows = [(each.value, each.se, *each.interval, each.p_value) for each in self.estimates.values()]
        index = pd.Index(list(self.estimates), name=name, tupleize_cols=False)
        table = pd.DataFrame(rows, index, ["estimate", "se", "low", "high", "p_value"])
        first = next(iter(self.estimates.values()))
        identity = np.eye(len(rows))
        table.attrs = {
            **{name: getattr(first, name) for name in ("estimand", "outcome", "scale", "level")},
            "test": "equal effects" if of_equality else "no effect of any arm",
            "allows_for_bias": any(estimate._bias for estimate in self.estimates.values()),
            **self._test(identity[1:] - identity[0] if of_equality else identity),
        }
        return table

    def _test(self, combinations: Floats) -> dict[str, float]:
        """That these combinations of the effects are 0. It allows for the biases that the intervals allow for."""
        from scipy import stats

        count = len(combinations)
        covariance = combinations @ self.covariance @ combinations.T
        biases = np.array([each._bias for each in self.estimates.values()])
        if not (count and np.isfinite(covariance).all() and np.linalg.matrix_rank(covariance) == count):
            return {"statistic": math.nan, "df": count, "p_value": math.nan}
        form = combinations.T @ np.linalg.solve(covariance, combinations)
        statistic = float(self._centres @ form @ self._centres)
        if not np.isfinite(biases).all():
            return {"statistic": statistic, "df": count, "p_value": 1.0}
        # No biases within their limits can shift the statistic by more.
        shift = float(biases @ abs(form) @ biases)
        freedom = min(each.df for each in self.estimates.values())
        if math.isinf(freedom):
            p = stats.ncx2.sf(statistic, count, shift) if shift else stats.chi2.sf(statistic, count)
        else:  # Hotelling's form, as Tipton and Pustejovsky (2015) use it.
            left = max(freedom - count + 1, 1)
            ratio = statistic * left / (count * (left + count - 1))
            p = stats.ncf.sf(ratio, count, left, shift) if shift else stats.f.sf(ratio, count, left)
        return {"statistic": statistic, "df": count, "p_value": float(p)}
