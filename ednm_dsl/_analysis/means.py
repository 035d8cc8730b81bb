"""Each arm's mean over the target, plain or adjusted (Hirshberg and Wager 2021), and the variance of a contrast.

With a the signed weights, V the target and mₜ a local estimate of each arm's outcome function, unit i's term is
aᵢ(yᵢ − m(xᵢ)), and for the population also Vᵢ(m₁(xᵢ) − m₀(xᵢ) − τ). Terms are summed within clusters, then squared.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ednm_dsl._analysis.regression import FEWEST, CrossFitting
from ednm_dsl._analysis.result import Result
from ednm_dsl._analysis.variance import means_nearby, residual_variances
from ednm_dsl.spaces.data.scaling import total_whitened
from ednm_dsl.spaces.support.arrays import Array

ARMS = (True, False)


@dataclass(eq=False)
class Means:
    result: Result
    y: Array
    clusters: Array | None
    #: By whether the arm is the treated one: its mean, and its regression at all units if it has one.
    values: dict[bool, float] = field(default_factory=dict)
    fits: dict[bool, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.units, self.weights, self.target = (
            self.result.units,
            self.result.weights.copy(),
            self.result.population.target,
        )
        self.seen = {arm: np.flatnonzero(self.units.arm(arm) & np.isfinite(self.y)) for arm in ARMS}
        # A common offset cancels, and would only cost digits.
        self.origin = float(self.y[np.flatnonzero(self.weights)[0]])
        self.y = self.y - self.origin
        self.values = {arm: float(self.weights[rows] @ self.y[rows]) for arm, rows in self.seen.items()}

    def adjust(self, fitting: CrossFitting) -> None:
        y, is_own = self.y, not isinstance(fitting.adjust, str)
        for arm in self.units.weighted:
            rows, who = self.seen[arm], "treated units" if arm else "controls"
            # A user's regressor may count on the outcome's own range, as a Poisson loss does.
            self.fits[arm] = fit = fitting.predictions(y + self.origin * is_own, rows, who) - self.origin * is_own
            if not is_own and fitting.adjust == "linear":
                self._balance_means(arm)
            else:
                self.values[arm] = float(self.weights[rows] @ (y - fit)[rows] + self.target @ fit)
        for arm in set(ARMS) - self.fits.keys():  # It holds the target, and is fitted only for its variances.
            rows, other = self.seen[arm], self.fits[not arm]
            if len(rows) >= FEWEST and is_own:
                self.fits[arm] = fitting.predictions(y + self.origin, rows, "") - self.origin
            elif len(rows) >= FEWEST:
                self.fits[arm] = other + fitting.predictions(y - other, rows, "", is_rough=True)
            else:
                self.fits[arm] = other + (y - other)[rows].mean()
                self.fits[arm][rows] -= (y - self.fits[arm])[rows] / (len(rows) - 1 or math.nan)

    def _balance_means(self, arm: bool) -> None:
        """Least squares on the whole arm only adds to the weights, so the variance can count its noise exactly."""
        rows, X = self.seen[arm], total_whitened(self.units)
        centred = X[rows] - X[rows].mean(axis=0)
        self.weights[rows] += np.linalg.lstsq(centred.T, self.target @ X - self.weights[rows] @ X[rows], rcond=1e-9)[0]
        self.values[arm] = float(self.weights[rows] @ self.y[rows])

    def variance(self, slopes: dict[bool, float], population: bool) -> float:
        """Of the sum over the arms of slope times mean."""
        conditional = self._variance(slopes, False)
        return max(self._variance(slopes, True), conditional) if population else conditional

    def _variance(self, slopes: dict[bool, float], population: bool) -> float:
        terms, noise, share = np.zeros(len(self.y)), 0.0, self.target * population
        points = None if self.fits else total_whitened(self.units)
        for arm, slope in slopes.items():
            rows, own = self.seen[arm], self.weights * self.units.arm(arm)
            used, asked = np.flatnonzero(own), np.flatnonzero((own != 0) | (share > 0))
            if points is None:
                fit = self.fits[arm]
            elif not (population or self.clusters is not None):
                noise -= (
                    slope**2
                    * own[used] ** 2
                    @ residual_variances(points[rows], self.y[rows], np.searchsorted(rows, used))
                )
                continue
            else:
                fit, fit_variance = np.zeros((2, len(terms)))
                fit[asked], fit_variance[asked] = means_nearby(points, self.y, rows, asked, self.clusters)
                # The neighbours' own noise is in each squared term, and is no part of the estimate's.
                noise += slope**2 * float((share - own) ** 2 @ fit_variance)
            terms[used] += slope * own[used] * (self.y - fit)[used]
            terms += slope * share * (fit - self.values[arm])
        totals = terms if self.clusters is None else np.bincount(self.clusters, terms)
        squares = float(totals @ totals)
        # Chance can make the correction too large. It is at most a quarter for independent units and their own noise.
        return max(squares - noise, squares / 2) if squares else -noise
