"""The sections on one outcome: its estimates, and their sensitivity to hidden confounding."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from ednm_dsl._confounding.benchmarks import as_strong
from ednm_dsl._confounding.wording import evalue_sentence
from ednm_dsl._findings.findings import Comparison, Findings
from ednm_dsl._findings.sensitivity import Sensitivity
from ednm_dsl._findings.survival import Survival
from ednm_dsl._inference.effect import Estimate
from ednm_dsl._report.blocks import Block, Facts, Figure, Heading, Section, Table, Text
from ednm_dsl._report.labels import Labels, abridged, cut
from ednm_dsl._report.relabelled import relabelled_estimates
from ednm_dsl._reporting.effect_plots import plot_forest
from ednm_dsl._reporting.effect_tables import effects_as_text, joint_test_in_words
from ednm_dsl._reporting.sensitivity_plots import draw_robustness
from ednm_dsl._results.digits import percent, to_precision

_BENCHMARKS = 8
#: The most letters on a line along a plot's axis, and in a name within a plot.
_AXIS, _NAME = 36, 30


def headlines(found: Findings, labels: Labels) -> list[Block]:
    blocks: list[Block] = []
    for each in found.comparisons:
        estimate, *hazard_ratios = relabelled_estimates(found, each, labels)
        lines = [f"{estimate._heading()}: {_figure_in_words(estimate)}."]
        # The second of an estimate's facts is the arms' risks, means or quantiles.
        kind, levels = list(estimate._facts().items())[1]
        lines.append(f"{kind}: {levels}.")
        for ratio in hazard_ratios:
            specific = "" if found.outcome._follow_up.cause is None else "cause-specific "
            lines.append(f"Over the whole follow-up: {specific}{_figure_in_words(ratio)}.")
        blocks.append(Text("\n".join(lines), "lead"))
    return blocks


def _figure_in_words(estimate: Estimate) -> str:
    return f"{estimate._label.lower()} {' '.join(estimate._figures().split())}"


def estimates_section(found: Findings, labels: Labels, arms: Mapping[int, str]) -> Section:
    blocks: list[Block] = []
    outcome = labels.outcome(found)
    if found.contrasts is not None:
        blocks.append(Table.of("Each arm against the reference.", effects_as_text(found.contrasts)))
        blocks.append(Figure.of(f"{joint_test_in_words(found.contrasts)}.", partial(_forest, found.contrasts, outcome)))
    for each in found.comparisons:
        for estimate in relabelled_estimates(found, each, labels):
            blocks += _estimate(estimate)
        if each.subgroups is not None:
            blocks += _subgroups(each.subgroups.rename_axis(labels.column(found.by)), outcome)
    if found.survival:
        blocks += _curves(found.survival, found.outcome._horizon, labels, arms)
    return Section(f"Estimates: {outcome}", blocks)


def _estimate(estimate: Estimate) -> list[Block]:
    facts = [(name, text) for name, text in estimate._facts().items() if text and name != "E-value"]
    blocks: list[Block] = [Heading(estimate._heading()), Facts(facts)]
    return blocks if math.isnan(estimate.se) else [*blocks, Text(estimate._assumptions(), "note")]


def _subgroups(table: pd.DataFrame, outcome: str) -> list[Block]:
    return [
        Heading(f"By {table.index.name}"),
        Table.of(f"The effect within each subgroup. {joint_test_in_words(table)}.", effects_as_text(table)),
        Figure.of("The same effects, with their confidence intervals.", partial(_forest, table, outcome)),
    ]


def _forest(table: pd.DataFrame, outcome: str) -> Any:
    # The plot is low, so the name beside it gets short lines. The section's title has a long outcome.
    table = table.rename_axis(_on_axis(str(table.index.name), _AXIS // 2))
    table.attrs = {**table.attrs, "outcome": outcome if len(outcome) <= _NAME else None}
    return plot_forest(table)


def _on_axis(text: str, width: int = _AXIS) -> str:
    return textwrap.fill(cut(text, 2 * width), width)


def _curves(survival: Survival, horizon: float, labels: Labels, arms: Mapping[int, str]) -> list[Block]:
    table = survival._at_round_times(also=[horizon])
    titles = {survival._units.key(arm): title for arm, title in arms.items()}
    rows = []
    for (arm, time), (share, _, low, high, at_risk, events) in zip(table.index, table.to_numpy(), strict=True):
        limits = "" if math.isnan(low) else f" ({100 * low:.1f} to {100 * high:.1f})"
        rows.append([titles[arm], f"{time:,g}", f"{100 * share:.1f}{limits}", f"{at_risk:,.0f}", f"{events:,.0f}"])
    what = "Free of the event" if "survival" in table else "Risk"
    header = [
        "Arm",
        labels.column(survival._columns.time),
        f"{what}, % ({100 * survival._level:g}% CI)",
        "At risk",
        "Events so far",
    ]
    caption = (
        f"The curves at the outcome's own time, {horizon:,g}, and at some round times. They use no outcome regression. "
        "The counts are of units that have weight."
    )
    return [
        Heading("Over time"),
        Figure.of(
            "The weighted curves, with pointwise confidence bands. They use no outcome regression.",
            partial(_plot_of_curves, survival, labels, arms),
        ),
        Table(caption, header, rows),
    ]


def _plot_of_curves(survival: Survival, labels: Labels, arms: Mapping[int, str]) -> Any:
    ax, follow_up = survival.plot(), survival._columns
    what = "Free" if follow_up.cause is None else "Risk"
    ax.set_xlabel(cut(labels.column(follow_up.time), 3 * _AXIS // 2), parse_math=False)
    ax.set_ylabel(_on_axis(f"{what} of {labels.event(follow_up)}"), parse_math=False)
    if not survival._units.arm_labels:
        for text, title in zip(ax.get_legend().get_texts(), arms.values(), strict=True):
            text.set_text(cut(title, _NAME))
    return ax


def sensitivity_section(found: Findings, labels: Labels) -> Section:
    lead = (
        "The estimates assume that every confounder was measured, which the data cannot confirm. These figures say how "
        "strong one that was not measured would have to be. Whether there is such a one is a matter for the subject."
    )
    blocks: list[Block] = [Text(lead)]
    for each in found.comparisons:
        if len(found.comparisons) > 1:
            blocks.append(Heading(relabelled_estimates(found, each, labels)[0]._heading()))
        blocks += _of_comparison(each, labels)
    return Section(f"Hidden confounding: {labels.outcome(found)}", blocks)


def _of_comparison(comparison: Comparison, labels: Labels) -> list[Block]:
    found = comparison.sensitivity
    if found is None:
        return [Text("The estimate has no standard error, so its sensitivity was not analysed.")]
    facts = found._rows()
    if comparison.hazard_ratio and (evalues := comparison.hazard_ratio._evalue_if_any):
        facts.insert(1, ("E-value of the hazard ratio", evalue_sentence(evalues)))
    caption = "A confounder above and to the right of a curve could do what its label says."
    plot = Figure.of(caption, partial(_plot_of_robustness, found, labels))
    blocks: list[Block] = [Facts(facts), plot, _benchmarks(found, labels)]
    if found._figures.odds:
        caption = "The range of the effect, if a hidden confounder changes the odds of treatment by up to this factor."
        blocks.append(Figure.of(caption, partial(found.plot, "odds")))
    return blocks


def _plot_of_robustness(found: Sensitivity, labels: Labels) -> Any:
    table = as_strong(found.benchmarks())
    table = table.rename(index=abridged({name: labels.column(name) for name in table.index}, _NAME))
    return draw_robustness(found.estimate, found.robustness, found.robustness_limit, table, None, _NAME)


def _benchmarks(found: Sensitivity, labels: Labels) -> Table:
    table, uncertainty = found.benchmarks().rename(index=labels.column), found.estimate._uncertainty
    rows = [
        [str(name), percent(outcome), percent(treatment), " to ".join(to_precision(end, uncertainty) for end in ends)]
        for name, (outcome, treatment, *ends) in table.head(_BENCHMARKS).iterrows()
    ]
    caption = (
        f"{'The strongest' if len(table) > _BENCHMARKS else 'The'} covariates, as yardsticks. Each has the shares that "
        "it explains beyond the others, and the range of the effect under a further confounder that is as strong."
    )
    if not (table["outcome"] * table["treatment"]).any():
        caption += " Here none explains more of both than chance would, so they say nothing about a hidden confounder."
    return Table(caption, ["Covariate", "Of the outcome", "Of the treatment", "Range of the effect"], rows)
