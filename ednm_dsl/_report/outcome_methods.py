"""The sentences of the methods paragraph that say how one outcome was analysed."""

from __future__ import annotations

from collections.abc import Iterator

from ednm_dsl._findings.findings import Findings
from ednm_dsl._inference.effect import Estimate
from ednm_dsl._input.outcome import Quantile, RestrictedMean, Risk, TimeToEvent
from ednm_dsl._report.blocks import in_words
from ednm_dsl._report.boosting import boosting_in_words
from ednm_dsl._report.labels import Labels

_REGRESSIONS = {
    "linear": "a linear regression",
    "logistic": "a cross-fitted logistic regression",
}


def outcome_methods(found: Findings, labels: Labels) -> Iterator[str]:
    estimate = found.comparisons[0].estimate
    yield from _of_the_figure(found, estimate, labels)
    if estimate.adjust:
        regression = _REGRESSIONS.get(estimate.adjust, f"a cross-fitted {estimate.adjust}")
        if estimate.adjust == "boosting":
            regression = boosting_in_words([analysis for each in found.comparisons for analysis in each.analyses])
        yield f"The weights were augmented by an outcome model (Hirshberg and Wager 2021). It was {regression}."
    yield from _of_the_interval(found, estimate)
    if any(each.hazard_ratio for each in found.comparisons):
        kind = "Hazard ratios" if found.outcome._follow_up.cause is None else "Cause-specific hazard ratios"
        yield f"{kind} came from a weighted Cox model, with Breslow's ties and a robust variance (Lin and Wei 1989)."
        yield "They used no outcome model, and their intervals allow for no bias."
    if found.contrasts is not None:
        yield "Each arm was compared with the reference, with no correction for multiplicity, and all by a Wald test."
    if found.by is not None:
        yield f"Effects by {labels.column(found.by)} kept each unit's weight, and were compared by a Wald test."
    if estimate.imputations:
        yield "Estimates were pooled by Rubin's rules (Rubin 1987; Barnard and Rubin 1999)."
    yield from _of_the_sensitivity(found)


def _of_the_figure(found: Findings, estimate: Estimate, labels: Labels) -> Iterator[str]:
    name = labels.outcome(found)
    outcome, contrast = found.outcome, estimate._label.lower()
    if not isinstance(outcome, Risk | RestrictedMean):
        figures = "quantiles" if isinstance(outcome, Quantile) else "means"
        yield f"For {name}, the effect was the {contrast} of the arms' weighted {figures}."
        return
    follow_up = outcome._follow_up
    curves = "Kaplan–Meier curves" if follow_up.cause is None else "cumulative incidences (Aalen and Johansen 1978)"
    figure = f"mean {name}" if isinstance(outcome, RestrictedMean) else name
    yield (
        f"The {figure} came from weighted {curves}, and the effect was the {contrast} between the arms. It was "
        "analysed through pseudo-values (Andersen and Perme 2010)."
    )
    yield from _of_the_follow_up(follow_up, labels)


def _of_the_follow_up(follow_up: TimeToEvent, labels: Labels) -> Iterator[str]:
    if follow_up.entry is not None:
        yield f"Units were at risk from their entry at {labels.column(follow_up.entry)}."
    if follow_up.censoring:
        predictors = in_words(map(labels.column, follow_up.censoring))
        yield (
            f"Censoring was allowed to depend on {predictors}, by inverse probability weights from "
            "Cox models in each arm (Robins and Finkelstein 2000)."
        )
    else:
        yield "Censoring was assumed to be independent of the event within each arm."


def _of_the_interval(found: Findings, estimate: Estimate) -> Iterator[str]:
    if estimate.clusters:
        source = f"were robust to {estimate.clusters:,} clusters"
    elif found.uses_neighbours:
        source = "came from each unit's nearest neighbours in its arm (Abadie and Imbens 2006)"
    else:
        source = "came from the residuals of a regression"
    whose = "population" if estimate.population else "sample"
    yield f"Standard errors {source}, and are for the effect in the {whose}."
    level = f"{100 * estimate.level:g}% confidence intervals"
    if estimate.norm is not None:
        yield f"The {level} allow for the worst-case bias at a norm of {estimate.norm:g} (Armstrong and Kolesár 2021)."
    elif estimate.allowance is not None:
        yield f"The {level} were widened by an estimate of the bias that the remaining imbalance leaves."
    else:
        yield f"The {level} assume that the remaining imbalance leaves no bias."


def _of_the_sensitivity(found: Findings) -> Iterator[str]:
    figures = [each.sensitivity._figures for each in found.comparisons if each.sensitivity]
    used = {
        "E-values (VanderWeele and Ding 2017)": any(each.evalue for each in figures),
        "the robustness value, with the covariates as benchmarks (Chernozhukov et al. 2022)": bool(figures),
        "the bounds of the marginal sensitivity model (Dorn and Guo 2023)": any(each.odds for each in figures),
        "Rosenbaum's Γ (Rosenbaum 2002)": any(each.gamma for each in figures),
    }
    if figures:
        yield f"Sensitivity to hidden confounding was assessed by {in_words(name for name in used if used[name])}."
