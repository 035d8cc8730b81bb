"""How strong each observed covariate would be as a hidden confounder, had it been left out.

Its two figures are the shares by which σ² grows and ν² falls without it. Both are worked out with and without it in
the same way: from the cells if there are any, and otherwise from an additive regression and its own weights.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ednm_dsl._confounding.additive_figures import AdditiveFigures
from ednm_dsl._confounding.residuals import Residuals
from ednm_dsl.spaces.support.arrays import distinct_rows
from ednm_dsl.spaces.support.kinds import Mask


def benchmarks(residuals: Residuals) -> pd.DataFrame:
    method = AdditiveFigures(residuals) if residuals.cells is None else _ByCells(residuals)
    sigma_squared, nu_squared = method.figures(np.ones(len(method.sources), dtype=bool))
    rows = {}
    for name in dict.fromkeys(residuals.units.sources):
        short_sigma, short_nu = method.figures(method.sources != name)
        rows[name] = (1 - sigma_squared / short_sigma if short_sigma else 0.0, 1 - short_nu / nu_squared)
    table = pd.DataFrame(rows.values(), pd.Index(list(rows), name="covariate"), ["outcome", "treatment"])
    return table.clip(0, 1 - 1e-9)


def as_strong(table: pd.DataFrame) -> pd.DataFrame:
    """The shares of a further confounder that explains as much as each covariate (Cinelli and Hazlett 2020).

    They are larger than the covariate's own, since less is left to explain once that is known.
    """
    treatment = (table["treatment"] / (1 - table["treatment"])).clip(upper=1 - 1e-9)
    outcome = table["outcome"] / (1 - table["outcome"]) * (1 + treatment) / (1 - treatment)
    return pd.DataFrame({"outcome": outcome.clip(upper=1), "treatment": treatment})


class _ByCells:
    def __init__(self, residuals: Residuals) -> None:
        self.residuals = residuals
        self.sources = np.array(residuals.units.sources, dtype=object)

    def figures(self, kept: Mask) -> tuple[float, float]:
        """In proportion to σ² and ν², with only these columns."""
        own = self.residuals
        X = own.units.X[:, kept] if kept.any() else np.zeros((len(own.y), 1))
        cells = distinct_rows(X)[1]
        shares = np.bincount(cells, own.target)
        sizes = [np.bincount(cells, own.base * own.units.arm(arm)) for arm in own.sample.seen]
        nu_squared = sum(shares[size > 0] ** 2 @ (1 / size[size > 0]) for size in sizes)
        return float(own.base @ (own.y - own.cell_means(cells)) ** 2), float(nu_squared)
