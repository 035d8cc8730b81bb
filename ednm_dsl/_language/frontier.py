"""The trade between the worst-case error and the effective sample, along the penalty."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ednm_dsl._inference.estimate import sample_of
from ednm_dsl._inference.intervals import half_width
from ednm_dsl._inference.means import Means
from ednm_dsl._inference.pseudo_values import kind_of, pseudo_values
from ednm_dsl._inference.standard_errors import variance_of
from ednm_dsl._inference.variance import unit_variances
from ednm_dsl._input.outcome import OutcomeLike
from ednm_dsl._input.study import Study
from ednm_dsl._language.match import Match
from ednm_dsl._reporting.plots import draw_frontier
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.checking.evaluate import evaluate
from ednm_dsl.spaces.support.arguments import Choice, typechecked
from ednm_dsl.spaces.support.arrays import Array, Real, positive
from ednm_dsl.spaces.support.errors import EdnmWarning, ModelError
from ednm_dsl.spaces.support.hints import Axes

if TYPE_CHECKING:
    from ednm_dsl._language.model import Model

#: lam falls by this factor, from where the weights are nearly even.
_STEP = math.sqrt(10)
#: The grid has at least and at most so many points.
_FEWEST, _MOST = 7, 15
#: It stops once the effective sample moves by less than this share.
_STILL = 0.01
#: The best lam is found to within this, on the scale of its logarithm.
_ACCURACY = 0.05


class Frontier:
    """The trade-off between the worst-case bias and the effective sample size. `Model.frontier` returns one.

    It holds the model's solutions for up to 15 values of the penalty `lam`, from almost none to one that makes the
    weights nearly even. It prints as its table.
    """

    def __init__(
        self,
        model: Model,
        study: Study,
        outcome: OutcomeLike | None,
        unmatched: Choice[Literal["raise", "drop", "fewer"]],
        options: dict[str, Any],
    ) -> None:
        self._model = model
        self._outcome = outcome
        self._options = options
        self._program = model._compile_within(study, unmatched, options.get("time_limit"))
        self._matches: dict[float, Match] = {}
        self._grid = self._solve_grid()
        # The largest penalty spreads the weight over the most units.
        widest = self._at(self._grid[-1])._result
        self._variances: Array = np.ones(len(widest.units))
        if outcome is not None:
            self._y = pseudo_values(study, outcome, widest.units, widest.weights, model._columns)
            self._variances = unit_variances(widest.units, self._y)

    def _solve_grid(self) -> list[float]:
        """Solve for ever smaller penalties, until the effective samples stop moving. Returns them in rising order."""
        tasks = self._program._tasks
        top = max(_evening_penalty(task.instance, self._model.penalty) for task in tasks)
        grid: list[float] = []
        previous: list[float] = []
        for step in range(_MOST):
            lam = _rounded(top * _STEP ** (2 - step))
            grid.append(lam)
            sizes = [self._at(lam).arms[task.arm.name].ess for task in tasks]
            if len(grid) >= _FEWEST and np.allclose(previous, sizes, rtol=_STILL):
                break
            previous = sizes
        return grid[::-1]

    def _at(self, lam: float) -> Match:
        if lam not in self._matches:
            self._matches[lam] = self._program._regularized(lam).solve(**self._options)
        return self._matches[lam]

    @property
    def table(self) -> pd.DataFrame:
        """A frame with one row for each penalty, from the smallest to the largest.

        | Column | Meaning |
        |---|---|
        | `lam` | The penalty |
        | `error` | The worst-case bias per unit of norm |
        | `ess`, `ess_treated` | The effective sample sizes of the controls and of the treated |
        | `max_smd` | The largest absolute standardised mean difference between the arms |
        | `max_smd_target` | If both arms are weighted, the largest between an arm and the target |
        | `estimate`, `se` | With an outcome, the estimate without regression, and its standard error |
        | `status` | `"optimal"` or `"feasible"` |

        With three or more arms, `ess` is the reference's, each other arm has a column such as `ess_aide`, and there
        are no estimates.
        """
        rows = []
        for lam in self._grid:
            match = self._at(lam)
            units = match._result.units
            row = {"lam": lam, "error": match.error, "ess": match.ess}
            row |= {f"ess_{units.key(arm)}": match.arms[units.key(arm)].ess for arm in units.arms if arm}
            row |= match._result.largest_smds
            if self._outcome is not None and not units.has_several_arms:
                row |= self._estimate(match)
            rows.append(row | {"status": match.status})
        table = pd.DataFrame(rows)
        if len(self._program._tasks) == 1:
            table = table.drop(columns="max_smd_target")
        return self._at(self._grid[0])._named(table)

    def _estimate(self, match: Match) -> dict[str, float]:
        if kind_of(self._outcome) != "mean":  # Its pseudo-values change with the weights.
            found = match.estimate(self._outcome)
            return {"estimate": found.value, "se": found.se}
        used = match._result.weights != 0
        return {"estimate": float(match._result.signed[used] @ self._y[used]), "se": self._se(match, self._y)}

    def _se(self, match: Match, y: Array) -> float:
        sample = sample_of(match._result, y)
        if sample.base is not None:
            return variance_of(Means.plain(sample), {1: 1.0, 0: -1.0}, population=False).se
        used = sample.weights != 0  # From the neighbours, which are found once for all lam.
        return math.sqrt(sample.weights[used] ** 2 @ self._variances[used])

    @typechecked
    def best(self, norm: Real, *, level: Real = 0.95) -> Model:
        """Find the penalty that gives the shortest bias-aware confidence interval.

        It searches between the table's penalties, and takes all units to have the outcome's mean residual variance. To
        estimate that variance it reads both arms' outcomes, which the model's `tuned_on` records.

        Parameters
        ----------
        norm : float
            Your bound on the norm of the outcome function, as in `Match.estimate`. If the frontier has no outcome, it
            counts residual standard deviations.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        Model
            The model with that penalty, ready to solve.

        Examples
        --------
        The larger the outcome function may be, the smaller the best penalty:

        >>> from ednm_dsl import Space, Study, Weights, datasets
        >>> study = Study(datasets.fictitious(100), "treat", ["x1", "x2"])
        >>> frontier = (Space.linear() @ Weights.probability()).frontier(study)
        >>> frontier.best(norm=2).lam < frontier.best(norm=0.5).lam
        True
        """
        from scipy.optimize import minimize_scalar

        bound = positive(norm, "norm", or_zero=True)
        variance = float(np.nanmean(self._variances))
        if not 0 < level < 1:
            raise ModelError(f"level must lie between 0 and 1, such as 0.95, not {level}.")

        def length(lam: float) -> float:
            result = self._at(lam)._result
            se = math.sqrt(variance * float(result.weights @ result.weights))
            return half_width(se, bound * result.error, float(level))

        on_grid = self._grid[int(np.argmin([length(lam) for lam in self._grid]))]
        # Beyond either end the curve is nearly flat, but one more step is allowed.
        ends = math.log(on_grid / _STEP), math.log(on_grid * _STEP)
        with warnings.catch_warnings(action="ignore", category=EdnmWarning):
            found = minimize_scalar(lambda x: length(_rounded(math.exp(x))), bounds=ends, options={"xatol": _ACCURACY})
        model = self._model.regularized(min(on_grid, _rounded(math.exp(found.x)), key=length), self._model.penalty)
        if self._outcome is None:
            return model
        read = model._having_read(self._outcome, self._program._binding.population.units.arms)
        # The space may still owe its shape to another outcome.
        outcomes = [name for name in (model.tuned_on, read.tuned_on) if name]
        return replace(read, tuned_on=", ".join(dict.fromkeys(outcomes)))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the worst-case bias against the effective sample size. This needs the extra `plot`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, new ones are made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes. Save the plot with their `figure.savefig`.
        """
        return draw_frontier(self.table, self._program._binding.population.units, ax)

    def __repr__(self) -> str:
        table = self.table.to_string(index=False, float_format="{:.4g}".format)
        return f"Frontier of {self._model.regularized(0)!r}\n{table}"


def _evening_penalty(instance: Instance, penalty: str) -> float:
    """The `lam` at which ΣW² of even weights costs as much as their squared error, or the entropy is as stiff."""
    size = len(instance.pool)
    even = np.full(size, 1 / size) if instance.base is None else instance.base / size
    error = evaluate(instance.error, instance.view, instance.signed(even)).error
    if not 0 < error < math.inf:
        error = instance.typical_error
    return 2 * error**2 if penalty == "entropy" else size * error**2


def _rounded(lam: float) -> float:
    """To three digits, so that a model prints short."""
    return float(f"{lam:.3g}")
