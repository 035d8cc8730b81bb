"""σ² and ν² by an additive regression, with any of the covariates left out."""

from __future__ import annotations

import numpy as np

from ednm_dsl._confounding.additive import Ridge, thinned
from ednm_dsl._confounding.residuals import Residuals
from ednm_dsl.spaces.support.kinds import Mask

#: A direction with less variance than this, in the study's SDs, is one in which the arm does not vary.
_FLAT = 1e-6


class AdditiveFigures:
    """In its methods, `kept` says which features are used."""

    def __init__(self, residuals: Residuals) -> None:
        self.residuals, self.sources = residuals, residuals.features.sources
        self.goal = residuals.features.mean(residuals.target)
        self.rows = {arm: thinned(rows) for arm, rows in residuals.sample.seen.items()}
        self.matrices = {arm: residuals.features.at(rows) for arm, rows in self.rows.items()}
        self.totals = {arm: float(residuals.base[rows].sum()) for arm, rows in residuals.sample.seen.items()}

    def figures(self, kept: Mask) -> tuple[float, float]:
        """In proportion to σ² and ν²."""
        squares = 0.0
        for arm, rows in self.rows.items():
            base = self.residuals.base[rows]
            ridge = Ridge(self.matrices[arm][:, kept], self.residuals.y[rows], base)
            squares += self.totals[arm] * float(np.average(ridge.residuals**2, weights=base))
        return squares, self.nu_squared(kept)

    def nu_squared(self, kept: Mask) -> float:
        """That of the evenest weights that make the features' means equal. The right weights are no more even."""
        weighted = self.residuals.units.weighted
        sizes = [(1 + (self._distance(arm, kept) if arm in weighted else 0)) / self.totals[arm] for arm in self.rows]
        return sum(self.totals.values()) * sum(sizes)

    def _distance(self, arm: int, kept: Mask) -> float:
        """Mahalanobis's, squared, from the arm to the target, less what chance would give for so many features."""
        own, rows = self.residuals, self.rows[arm]
        shares, matrix = own.base[rows] / own.base[rows].sum(), self.matrices[arm][:, kept]
        centre = shares @ matrix
        spectrum, axes = np.linalg.eigh(((matrix - centre).T * shares) @ (matrix - centre))
        is_spread = spectrum > _FLAT
        distance = ((self.goal[kept] - centre) @ axes[:, is_spread]) ** 2 @ (1 / spectrum[is_spread])
        by_chance = is_spread.sum() * np.sum((own.target - np.bincount(rows, shares, len(own.y))) ** 2)
        # With nearly as many features as units, the inverse covariance is itself too large.
        return max(float(distance * max(1 - is_spread.sum() * (shares @ shares), 0) - by_chance), 0.0)
