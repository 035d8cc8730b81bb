"""One plain sentence for each measure of sensitivity, and what limits them."""

from __future__ import annotations

import math
from typing import NamedTuple

from ednm_dsl._confounding.residuals import LARGE_CELL, Residuals
from ednm_dsl._inference.evalues import EValues

_ALREADY = "The interval includes no effect as it is."


class Figures(NamedTuple):
    """Each pair has the figure for the estimate, and that for the interval. None where a measure is not valid."""

    evalue: EValues | None
    robustness: tuple[float, float]
    odds: tuple[float, float] | None
    gamma: float | None


def sentences(figures: Figures) -> dict[str, str]:
    found = {}
    if figures.evalue:
        found["E-value"] = evalue_sentence(figures.evalue)
    share, limit = figures.robustness
    found["Robustness"] = (
        f"A confounder that explained {_percent(share)} of what the covariates leave unexplained, in both the outcome "
        f"and the treatment, could explain the estimate away, and a weaker one could not. "
        + _for_the_interval(_percent(limit), limit > 0)
    )
    if figures.odds:
        found["Odds"] = _odds_sentence(*figures.odds)
    if figures.gamma == 1:
        found["Γ"] = "The paired test finds no effect in this direction at a one-sided 5%, even without hidden bias."
    elif figures.gamma:
        found["Γ"] = (
            f"The paired test stays significant at a one-sided 5% unless, within pairs, one unit's odds of treatment "
            f"could be {figures.gamma:.2f} times the other's."
        )
    return found


def evalue_sentence(found: EValues) -> str:
    text = (
        f"A confounder with a risk ratio of {found.estimate:.2f} with both the treatment and the outcome, beyond the "
        f"covariates, could explain the estimate away, and a weaker one could not. "
        + _for_the_interval(f"{found.limit:.2f}", found.limit > 1)
    )
    return f"{text.removesuffix('.')} ({found.approximation})." if found.approximation else text


def _odds_sentence(odds: float, limit: float) -> str:
    text = f"To explain the estimate away, a confounder would have to change the odds of treatment {odds:.2f}-fold."
    if math.isinf(odds):
        text = "No change in the odds of treatment, however large, brings the bounds to no effect."
    return text if math.isinf(limit) else f"{text} {_for_the_interval(f'{limit:.2f}', limit > 1)}"


def _for_the_interval(figure: str, is_needed: bool) -> str:
    return f"At {figure}, the interval would include no effect." if is_needed else _ALREADY


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.01 else f"{share:.1%}"


def cautions(residuals: Residuals) -> list[str]:
    analysis = residuals.analysis
    result, kind = analysis.result, analysis.asked.kind
    notes = []
    if result.tasks[0].instance.lam and not result.is_given and residuals.cells is None:
        notes.append(
            "Penalised weights are more even than the true inverse probabilities, which overstates the robustness "
            "value. It is corrected for the imbalance in the covariates' means and bends, but for no other."
        )
    if residuals.cells is not None and residuals.cell_size(residuals.cells) < LARGE_CELL:
        notes.append("The cells are small, so their residuals understate the noise, and the bounds are too narrow.")
    if kind in ("risk", "restricted mean"):
        notes.append(
            "The share of the outcome refers to its pseudo-values, whose variance includes that from censoring."
        )
    if kind == "quantile":
        notes.append("For a quantile, the robustness value holds only to first order.")
    if result.stated.frame is not None:
        notes.append("For another population the whole of each weight may be off, so the odds also cover selection.")
    return notes
