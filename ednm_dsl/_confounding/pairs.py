"""Rosenbaum's (2002) bounds for matched pairs, in which one unit's odds of treatment may be Γ times the other's."""

from __future__ import annotations

import math

import numpy as np

from ednm_dsl._confounding.residuals import Residuals
from ednm_dsl._results.matched_data import sets_across_arms
from ednm_dsl.spaces.support.kinds import Floats

#: The one-sided level at which Γ is read.
LEVEL = 0.05


class PairedTest:
    """Of no effect, against positive differences. Pairs that tie say nothing."""

    def __init__(self, differences: Floats, is_binary: bool) -> None:
        from scipy.stats import rankdata

        differences = differences[differences != 0]
        self.is_binary = is_binary
        # Differences that are equal but for rounding tie.
        sizes = np.round(abs(differences) / abs(differences).max(initial=1e-300), 12)
        self.scores = np.ones(len(differences)) if is_binary else rankdata(sizes)
        self.statistic = self.scores[differences > 0].sum()

    @staticmethod
    def of(residuals: Residuals, direction: int) -> PairedTest | None:
        """None unless the match is of independent pairs with equal weights, whose outcomes are all known."""
        analysis = residuals.analysis
        used = np.flatnonzero(residuals.weights)
        y, weights, sets = residuals.y[used], residuals.weights[used], sets_across_arms(analysis.result)
        is_binary = bool(np.isin(y, (0, 1)).all())
        if sets is None or np.ptp(weights) > 1e-9 * weights.max() or not (is_binary or analysis.asked.kind == "mean"):
            return None
        pair, sign = np.unique(sets[used], return_inverse=True)[1], 2.0 * residuals.units.treated[used] - 1
        clusters = residuals.sample.cluster_codes[used]
        is_independent = len(np.unique(np.column_stack([clusters, pair]), axis=0)) == len(np.unique(clusters))
        if not is_independent or (np.bincount(pair) != 2).any() or np.bincount(pair, sign).any():
            return None
        return PairedTest(np.bincount(pair, direction * sign * y), is_binary)

    def p_value(self, gamma: float) -> float:
        """The largest that a hidden bias of this size allows: McNemar's exact one, or that of the signed ranks."""
        from scipy.special import bdtrc, ndtr

        if not len(self.scores):
            return 1.0
        chance = gamma / (1 + gamma)
        if self.is_binary:
            return float(bdtrc(round(self.statistic) - 1, len(self.scores), chance))
        spread = math.sqrt(chance * (1 - chance) * self.scores @ self.scores)
        return float(ndtr((chance * self.scores.sum() - self.statistic) / spread))
