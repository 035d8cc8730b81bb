"""How strong each observed covariate would be as a hidden confounder, had it been left out.

Its two figures are the shares by which σ² grows and ν² falls without it. Both are worked out with and without it in
the same way: from the cells if there are any, and otherwise from an additive regression and its own weights.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ednm_dsl._confounding.additive import Ridge, thinned
from ednm_dsl._confounding.residuals import Residuals
from ednm_dsl.spaces.support.arrays import distinct_rows
from ednm_dsl.spaces.support.kinds import Mask


def benchmarks(residuals: Residuals) -> pd.DataFrame:
    method = _ByRegression(residuals) if residuals.cells is None else _ByCells(residuals)
    sigma_squared, nu_squared = method.figures(np.ones(len(method.sources), dtype=bool))
    rows = {}
    for name in dict.fromkeys(residuals.units.sources):
        short_sigma, short_nu = method.figures(method.sources != name)
        rows[name] = (1 - sigma_squared / short_sigma if short_sigma else 0.0, 1 - short_nu / nu_squared)
    table = pd.DataFrame(rows.values(), pd.Index(list(rows), name="covariate"), ["outcome", "treatment"])
    return table.clip(0, 1 - 1e-9)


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


class _ByRegression:
    def __init__(self, residuals: Residuals) -> None:
        self.residuals, self.sources = residuals, residuals.features.sources
        self.goal = residuals.features.mean(residuals.target)
        self.rows = {arm: thinned(rows) for arm, rows in residuals.sample.seen.items()}
        self.matrices = {arm: residuals.features.at(rows) for arm, rows in self.rows.items()}

    def figures(self, kept: Mask) -> tuple[float, float]:
        own = self.residuals
        squares = nu_squared = 0.0
        for arm, rows in self.rows.items():
            matrix, base = self.matrices[arm][:, kept], own.base[rows]
            total = own.base[own.sample.seen[arm]].sum()
            ridge = Ridge(matrix, own.y[rows], base)
            squares += total * np.average(ridge.residuals**2, weights=base)
            even = np.bincount(rows, base / base.sum(), len(own.y))
            if arm not in own.units.weighted:
                nu_squared += 1 / total
                continue
            # The weights of least norm that make the means equal, less what chance would add for so many features.
            centred = matrix - ridge.centre
            spectrum, axes = np.linalg.eigh((centred.T * base) @ centred / base.sum())
            is_spread = spectrum > 1e-6
            distance = ((self.goal[kept] - ridge.centre) @ axes[:, is_spread]) ** 2 @ (1 / spectrum[is_spread])
            by_chance = is_spread.sum() * np.sum((own.target - even) ** 2)
            nu_squared += (1 + max(distance - by_chance, 0)) / total
        return float(squares), float(nu_squared)
