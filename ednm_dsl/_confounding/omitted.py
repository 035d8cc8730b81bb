"""The bias from an omitted variable (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis 2022).

It is at most σ·ν·√(r_y·r_t/(1 − r_t)). Here σ² is the mean squared residual, and ν² = n·ΣW²/b over both arms. The
confounder explains the share r_y of σ², and accounts for the share r_t of the ν² that the right weights would have.
"""

from __future__ import annotations

import math

import numpy as np

from ednm_dsl._confounding.additive_figures import AdditiveFigures
from ednm_dsl._confounding.residuals import Bound, Residuals, Shift
from ednm_dsl._inference.means import with_equal_means
from ednm_dsl._inference.sample import CONTROL, TREATED

#: Where both arms are weighted, so many divisions of the bias between them are tried for a ratio or a risk.
_DIVISIONS = 21


class OmittedVariable:
    def __init__(self, residuals: Residuals) -> None:
        self.residuals = residuals
        base, count = residuals.base, int(residuals.is_seen.sum())
        squares = residuals.values**2
        self.sigma_squared = float(base @ squares) / count
        #: Each unit's part in the relative error of σ.
        self._parts = base * (squares - self.sigma_squared) / (2 * count * (self.sigma_squared or 1))
        # Weights that leave the means apart, or the bends, are more even than those that would remove the confounding.
        candidates = (residuals.weights, with_equal_means(residuals.sample))
        seen = residuals.is_seen
        self.nu_squared = count * max(float(weights[seen] ** 2 @ (1 / base[seen])) for weights in candidates)
        if residuals.cells is None:
            additive = AdditiveFigures(residuals)
            self.nu_squared = max(self.nu_squared, additive.nu_squared(np.ones(len(additive.sources), dtype=bool)))

    def bound(self, outcome: float, treatment: float, side: int) -> Bound:
        """The upper one if `side` is 1, and the lower one if it is −1."""
        bias = math.sqrt(self.sigma_squared * self.nu_squared * outcome * treatment / (1 - treatment))
        residuals = self.residuals
        # An arm that holds the target has no bias. For a difference of means, either of two arms may have it.
        shares = [float(residuals.units.weighted[0])]
        estimate = residuals.analysis.estimate
        is_event = estimate._spread.kind == "event"
        if len(residuals.units.weighted) > 1 and (is_event or estimate.scale != "difference"):
            shares = np.linspace(0, 1, _DIVISIONS).tolist()
        contrast = residuals.analysis.contrast

        def moves(share: float) -> dict[int, float]:
            found = {TREATED: side * share * bias, CONTROL: -side * (1 - share) * bias}
            if not is_event:
                return found
            risks = contrast.levels
            return {
                arm: float(np.clip(move, min(-risks[arm], 0), max(1 - risks[arm], 0))) for arm, move in found.items()
            }

        def extent(share: float) -> float:
            treated, control = (contrast.link(contrast.levels[arm] + move) for arm, move in moves(share).items())
            return side * (treated - control)

        worst = moves(max(shares, key=extent))
        return residuals.shifted({arm: Shift(move, move * self._parts) for arm, move in worst.items()})
