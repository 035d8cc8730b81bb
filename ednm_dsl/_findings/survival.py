"""Weighted survival curves, and the hazard ratio."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl._inference.curves import ArmCurve, curve_table, fitted_curves, hazard_ratio
from ednm_dsl._inference.design import Design
from ednm_dsl._inference.effect import Estimate
from ednm_dsl._inference.pooling import pooled
from ednm_dsl._input.outcome import TimeToEvent
from ednm_dsl._reporting.effect_plots import draw_curves
from ednm_dsl._survival.limits import refuse_beyond
from ednm_dsl.spaces.support.arguments import Unchecked, typechecked
from ednm_dsl.spaces.support.arrays import Real, positive
from ednm_dsl.spaces.support.hints import Axes, Column
from ednm_dsl.spaces.support.kinds import Floats

#: A plot has at most this many steps in each curve, and about this many times on its axis.
_MOST_STEPS, _TICKS = 400, 6


class Survival:
    """Each arm's weighted survival curve, in the target population. `Match.survival` returns one.

    The curves are Kaplan and Meier's. With a `cause` they are Aalen and Johansen's, and show the cumulative risk of
    that cause. It prints as a table at a few round times.

    Notes
    -----
    The standard errors are the robust ones of R's survival package, which take the weights as fixed. They give no
    credit for the balance, so they are somewhat cautious. For the effect at one time, pass `Outcome.risk` to
    `Match.estimate`, which does give that credit and can also adjust for the covariates.
    """

    def __init__(self, designs: Sequence[Design], columns: TimeToEvent, cluster: Any, level: float) -> None:
        self._designs, self._columns, self._cluster, self._level = designs, columns, cluster, level
        self._units = designs[0].result.units
        self._fits = [fitted_curves(design, columns, cluster) for design in designs]

    def _curves(self, arm: int) -> list[ArmCurve]:
        """One an imputation."""
        return [curves[arm] for curves in self._fits]

    def _end(self, arm: int) -> float:
        return min(curve.end for curve in self._curves(arm))

    def _steps(self, arm: int) -> Floats:
        steps = np.unique(np.concatenate([curve.steps for curve in self._curves(arm)]))
        return np.asarray(steps[steps <= self._end(arm)])

    @typechecked
    def table(self, at: Unchecked[Real | Iterable[Real]] | None = None) -> pd.DataFrame:
        """Give each arm's curve as a table.

        Parameters
        ----------
        at : float or list of float, optional
            The times. By default, they are all those at which an arm's curve moves.

        Returns
        -------
        pandas.DataFrame
            One row for each arm and time. `survival` is the share that is still free of the event. With a `cause`, that
            column is `risk`, the share that has had it. `se`, `low` and `high` are its standard error and pointwise
            confidence limits, which are NaN before the first event. `at_risk` counts the units with weight that are at
            risk at that time, and `events` those that have had the event by then.

        Raises
        ------
        DataError
            If a time is beyond an arm's follow-up.
        """
        wanted = list(at) if isinstance(at, Iterable) else [0.0 if at is None else at]
        tables = {}
        for arm in self._units.arms:
            if at is None:
                times = self._steps(arm)
            else:
                times = np.array([positive(time, "at", or_zero=True) for time in wanted])
                refuse_beyond(self._end(arm), float(times.max(initial=0)), self._units.who(arm))
            tables[self._units.key(arm)] = self._table(arm, times)
        table = pd.concat(tables, names=["arm"])
        table.attrs = {"estimand": self._designs[0].result.estimand, "level": self._level}
        return table

    def _table(self, arm: int, times: Floats) -> pd.DataFrame:
        table = curve_table(self._curves(arm), times, self._level)
        if self._columns.cause is not None:
            return table
        table = table.assign(risk=1 - table["risk"], low=1 - table["high"], high=1 - table["low"])
        return table.rename(columns={"risk": "survival"})

    @typechecked
    def hazard_ratio(self, cluster: Column | None = None) -> Estimate:
        """Estimate the hazard ratio of the treated against the controls, from a weighted Cox model.

        A hazard ratio depends on the length of follow-up, and on how much weight each arm has in all. Here each arm's
        weights sum to 1. Risks depend on neither, so report those first.

        Parameters
        ----------
        cluster : str or array-like, optional
            The clusters, as in `Match.estimate`. The default is those of the curves.

        Returns
        -------
        Estimate
            The marginal hazard ratio, with Breslow's method for ties and a robust standard error. With a `cause`, it
            is the cause-specific one.

        Raises
        ------
        DataError
            If an arm has no event.
        ModelError
            If there are three or more arms. Choose two with `Match.contrast`.
        """
        cluster = self._cluster if cluster is None else cluster
        name = self._columns.name if self._columns.cause is None else f"{self._columns.name} (cause-specific)"
        pairs = zip(self._designs, self._fits, strict=True)
        return pooled([hazard_ratio(design, curves, name, cluster, self._level) for design, curves in pairs])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the curves, with pointwise confidence bands and the numbers at risk. This needs the extra `plot`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, new ones are made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes. Save the plot with their `figure.savefig`.
        """
        arms = self._units.arms
        last = {arm: min(curve.last_exit for curve in self._curves(arm)) for arm in arms}
        ticks = _round_times(max(last.values()))
        curves, counts = {}, {}
        for arm in arms:
            steps = self._steps(arm)
            if len(steps) > _MOST_STEPS:
                steps = np.linspace(0, last[arm], _MOST_STEPS)
            curves[arm] = self._table(arm, np.unique(np.concatenate([[0], steps, [last[arm]]])))
            counts[arm] = self._table(arm, ticks)["at_risk"]
        return draw_curves(self._designs[0].result, self._columns, curves, pd.DataFrame(counts), ax)

    def _at_round_times(self, also: Sequence[float] = ()) -> pd.DataFrame:
        end = min(curve.last_exit for curves in self._fits for curve in curves.values())
        return self.table(np.union1d(_round_times(end)[1:], also))

    def __repr__(self) -> str:
        what = "Survival free of" if self._columns.cause is None else "Risk of"
        heading = (
            f"{what} {self._columns.name}, with {100 * self._level:g}% limits ({self._designs[0].result.estimand})"
        )
        if self._units.is_contrast:
            heading += f"; the treated are {self._units.title(1)}, and the controls {self._units.title(0)}"
        return f"{heading}\n{self._at_round_times().round(3).to_string()}"


def _round_times(end: float) -> Floats:
    """From 0 up to the end, at a round distance."""
    if not end:
        return np.zeros(1)
    power = 10.0 ** np.floor(np.log10(end / _TICKS))
    step = next(factor * power for factor in (1, 2, 5, 10) if end / (factor * power) <= _TICKS)
    times = np.array([float(f"{k * step:.6g}") for k in range(_TICKS + 1)])
    return np.asarray(times[times <= end])
