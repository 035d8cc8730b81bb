"""The sections on one outcome: its estimates, and their sensitivity to hidden confounding."""

from __future__ import annotations

import math
from functools import partial

import pandas as pd

from ednm_dsl._confounding.wording import evalue_sentence
from ednm_dsl._findings.findings import Comparison, Findings
from ednm_dsl._findings.sensitivity import Sensitivity
from ednm_dsl._findings.survival import Survival
from ednm_dsl._inference.effect import Estimate
from ednm_dsl._report.blocks import Block, Facts, Figure, Heading, Section, Table, Text
from ednm_dsl._reporting.effect_plots import plot_forest
from ednm_dsl._reporting.effect_tables import effects_as_text, joint_test_in_words
from ednm_dsl._results.digits import percent, to_precision

_BENCHMARKS = 8


def headlines(found: Findings) -> list[Block]:
    return [
        Text(f"{each.estimate._heading()}: {_figure_in_words(each.estimate)}.", "lead") for each in found.comparisons
    ]


def _figure_in_words(estimate: Estimate) -> str:
    return f"{estimate._label.lower()} {' '.join(estimate._figures().split())}"


def estimates_section(found: Findings) -> Section:
    blocks: list[Block] = []
    if found.contrasts is not None:
        blocks.append(Table.of("Each arm against the reference.", effects_as_text(found.contrasts)))
        blocks.append(Figure.of(f"{joint_test_in_words(found.contrasts)}.", partial(plot_forest, found.contrasts)))
    for each in found.comparisons:
        for estimate in (each.estimate, each.hazard_ratio):
            blocks += _estimate(estimate) if estimate else []
        blocks += _subgroups(each.subgroups) if each.subgroups is not None else []
    if found.survival:
        blocks += _curves(found.survival)
    return Section(f"Estimates: {found.name}", blocks)


def _estimate(estimate: Estimate) -> list[Block]:
    facts = [(name, text) for name, text in estimate._facts().items() if text and name != "E-value"]
    blocks: list[Block] = [Heading(estimate._heading()), Facts(facts)]
    return blocks if math.isnan(estimate.se) else [*blocks, Text(estimate._assumptions(), "note")]


def _subgroups(table: pd.DataFrame) -> list[Block]:
    return [
        Heading(f"By {table.index.name}"),
        Table.of(f"The effect within each subgroup. {joint_test_in_words(table)}.", effects_as_text(table)),
        Figure.of("The same effects, with their confidence intervals.", partial(plot_forest, table)),
    ]


def _curves(survival: Survival) -> list[Block]:
    table = survival._at_round_times()
    titles = {survival._units.key(arm): survival._units.title(arm) for arm in survival._units.arms}
    rows = []
    for (arm, time), (share, _, low, high, at_risk, events) in zip(table.index, table.to_numpy(), strict=True):
        limits = "" if math.isnan(low) else f" ({100 * low:.1f} to {100 * high:.1f})"
        rows.append([titles[arm], f"{time:,g}", f"{100 * share:.1f}{limits}", f"{at_risk:,.0f}", f"{events:,.0f}"])
    what = "Free of the event" if "survival" in table else "Risk"
    header = ["Arm", "Time", f"{what}, % ({100 * survival._level:g}% CI)", "At risk", "Events so far"]
    return [
        Heading("Over time"),
        Figure.of(
            "The weighted curves, with pointwise confidence bands. They use no outcome regression.", survival.plot
        ),
        Table("The curves at some round times. The counts are of units that have weight.", header, rows),
    ]


def sensitivity_section(found: Findings) -> Section:
    lead = (
        "The estimates assume that every confounder was measured, which the data cannot confirm. These figures say how "
        "strong one that was not measured would have to be. Whether there is such a one is a matter for the subject."
    )
    blocks: list[Block] = [Text(lead)]
    for each in found.comparisons:
        if len(found.comparisons) > 1:
            blocks.append(Heading(each.estimate._heading()))
        blocks += _of_comparison(each)
    return Section(f"Hidden confounding: {found.name}", blocks)


def _of_comparison(comparison: Comparison) -> list[Block]:
    found = comparison.sensitivity
    if found is None:
        return [Text("The estimate has no standard error, so its sensitivity was not analysed.")]
    facts = found._rows()
    if comparison.hazard_ratio and (evalues := comparison.hazard_ratio._evalue_if_any):
        facts.insert(1, ("E-value of the hazard ratio", evalue_sentence(evalues)))
    caption = "A confounder above and to the right of a curve could do what its label says."
    blocks: list[Block] = [Facts(facts), Figure.of(caption, found.plot), _benchmarks(found)]
    if found._figures.odds:
        caption = "The range of the effect, if a hidden confounder changes the odds of treatment by up to this factor."
        blocks.append(Figure.of(caption, partial(found.plot, "odds")))
    return blocks


def _benchmarks(found: Sensitivity) -> Table:
    table, uncertainty = found.benchmarks(), found.estimate._uncertainty
    rows = [
        [str(name), percent(outcome), percent(treatment), " to ".join(to_precision(end, uncertainty) for end in ends)]
        for name, (outcome, treatment, *ends) in table.head(_BENCHMARKS).iterrows()
    ]
    caption = (
        f"{'The strongest' if len(table) > _BENCHMARKS else 'The'} covariates, as yardsticks. Each has the shares that "
        "it explains beyond the others, and the range of the effect under a further confounder that is as strong."
    )
    return Table(caption, ["Covariate", "Of the outcome", "Of the treatment", "Range of the effect"], rows)
