"""The trade between the worst-case error and the effective sample, along the penalty."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ednm_dsl._inference.estimate import sample_of
from ednm_dsl._inference.intervals import half_width
from ednm_dsl._inference.means import Means
from ednm_dsl._inference.standard_errors import variance_of
from ednm_dsl._inference.variance import unit_variances
from ednm_dsl._input.study import Study
from ednm_dsl._language.match import Match
from ednm_dsl._reporting.plots import draw_frontier
from ednm_dsl.compilers.checking.evaluate import evaluate
from ednm_dsl.spaces.support.arguments import typechecked
from ednm_dsl.spaces.support.arrays import Array, Real, positive
from ednm_dsl.spaces.support.errors import EdnmWarning, ModelError

if TYPE_CHECKING:
    from ednm_dsl._language.model import Model

#: lam falls by this factor, from where the weights are nearly even, for at least and at most so many points.
_STEP, _FEWEST, _MOST = math.sqrt(10), 7, 15
#: It stops once the effective sample moves by less than this share.
_STILL = 0.01
#: The best lam is found to within this, on the scale of its logarithm.
_ACCURACY = 0.05


class Frontier:
    """What `Model.frontier` returns."""

    def __init__(self, model: Model, study: Study, outcome: Any, unmatched: str, options: dict[str, Any]) -> None:
        self._model, self._outcome, self._options = model, outcome, options
        self._program = program = model.compile(study, unmatched=unmatched)
        self._matches: dict[float, Match] = {}
        top = 0.0
        for task in program._tasks:
            instance, n0 = task.instance, len(task.instance.pool)
            unmatched_weights = np.full(n0, 1 / n0) if instance.base is None else instance.base / n0
            error = evaluate(instance.error, instance.view, instance.signed(unmatched_weights)).error
            top = max(top, n0 * (error if 0 < error < math.inf else instance.typical_error) ** 2)
        self._grid: list[float] = []
        while len(self._grid) < _MOST:
            self._grid.append(float(f"{top * _STEP ** (2 - len(self._grid)):.3g}"))
            sizes = [self._at(lam).arms[task.arm.name].ess for lam in self._grid[-2:] for task in program._tasks]
            if len(self._grid) >= _FEWEST and np.allclose(
                sizes[: len(sizes) // 2], sizes[len(sizes) // 2 :], rtol=_STILL
            ):
                break
        self._grid.reverse()
        result = self._at(self._grid[0])._result
        self._y = (
            None
            if outcome is None
            else study._outcome(outcome, result.units, self._at(self._grid[-1])._result.weights > 0, model._columns)
        )
        self._variances = np.ones(len(result.units)) if self._y is None else unit_variances(result.units, self._y)

    def _at(self, lam: float) -> Match:
        if lam not in self._matches:
            self._matches[lam] = self._program._regularized(lam).solve(**self._options)
        return self._matches[lam]

    @property
    def table(self) -> pd.DataFrame:
        """For each `lam`: the error, the effective samples, the largest SMD and, with an outcome, the estimate."""
        rows = []
        for lam in self._grid:
            match = self._at(lam)
            row = {"lam": lam, "error": match.error, "ess": match.ess, "ess_treated": match.arms["treated"].ess}
            row |= match._result.largest_smds
            if self._y is not None:
                weights, used = match._result.signed, match._result.weights > 0
                row |= {"estimate": float(weights[used] @ self._y[used]), "se": self._se(match, self._y)}
            rows.append(row | {"status": match.status})
        table, is_one_arm = pd.DataFrame(rows), len(self._program._tasks) == 1
        return self._at(self._grid[0])._named(table.drop(columns=["max_smd_target"] * is_one_arm))

    def _se(self, match: Match, y: Array) -> float:
        sample = sample_of(match._result, y)
        if sample.base is not None:
            return variance_of(Means.plain(sample), {True: 1.0, False: -1.0}, population=False).se
        used = sample.weights > 0  # From the neighbours, which are found once for all lam.
        return math.sqrt(sample.weights[used] ** 2 @ self._variances[used])

    @typechecked
    def best(self, norm: Real, *, level: Real = 0.95) -> Model:
        """The model with the shortest bias-aware interval, if all units have the outcome's mean residual variance.

        Without an outcome, `norm` counts residual standard deviations.
        """
        from scipy.optimize import minimize_scalar

        bound, variance = positive(norm, "norm", or_zero=True), float(np.nanmean(self._variances))
        if not 0 < level < 1:
            raise ModelError(f"level must lie between 0 and 1, such as 0.95, not {level}.")

        def length(lam: float) -> float:
            weights = (result := self._at(lam)._result).weights
            return half_width(math.sqrt(variance * float(weights @ weights)), bound * result.error, float(level))

        k = int(np.argmin([length(lam) for lam in self._grid]))
        # Beyond either end the curve is nearly flat, but one more step is allowed.
        ends = math.log(self._grid[k] / _STEP), math.log(self._grid[k] * _STEP)
        with warnings.catch_warnings(action="ignore", category=EdnmWarning):
            found = minimize_scalar(
                lambda x: length(float(f"{math.exp(x):.3g}")), bounds=ends, options={"xatol": _ACCURACY}
            )
        model = self._model.regularized(min(self._grid[k], float(f"{math.exp(found.x):.3g}"), key=length))
        if self._outcome is None:
            return model
        read = model._having_read(self._outcome, (True, False))
        # The space may still owe its shape to another outcome.
        return replace(read, tuned_on=", ".join(dict.fromkeys(filter(None, [model.tuned_on, read.tuned_on]))))

    def plot(self, ax: Any = None) -> Any:
        """The error against the effective sample, on Matplotlib axes, which are returned."""
        return draw_frontier(self.table, self._program._binding.population.units.weighted, ax)

    def __repr__(self) -> str:
        table = self.table.to_string(index=False, float_format="{:.4g}".format)
        return f"Frontier of {self._model.regularized(0)!r}\n{table}"
