"""The sections on who was studied, and how well they were weighted. They read no outcome."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl._inference.design import Design
from ednm_dsl._report.anonymous import without_stratum
from ednm_dsl._report.blocks import Block, Facts, Figure, Items, Section, Table, Text, capitalised, in_words
from ednm_dsl._report.design_methods import unobserved
from ednm_dsl._report.labels import Labels, abridged
from ednm_dsl._report.left_out import account
from ednm_dsl._reporting import summary
from ednm_dsl._reporting.plots import draw, draw_labelled_balance, has_equal_pairs
from ednm_dsl._reporting.table_one import table_one
from ednm_dsl._results.digits import percent
from ednm_dsl._results.result import Result
from ednm_dsl._results.subgroups import worst_subgroups
from ednm_dsl.spaces.support.errors import ModelError

_SUBGROUPS = 5
#: The most letters of a covariate in the balance plot.
_LONGEST_TICK = 40


def design_sections(
    designs: Sequence[Design], shown: Sequence[Result], labels: Labels, outcome_columns: Sequence[str]
) -> list[Section]:
    """`shown` has the designs' results under the labels."""
    ticks = abridged(labels.encoded(designs[0].result.units), _LONGEST_TICK)
    love = partial(draw_labelled_balance, [design.result for design in designs], ticks)
    sections = [
        _who(designs[0], labels, outcome_columns),
        _table_one(shown[0], arms_in_words(designs[0], labels)),
        _balance(shown, love),
        _weights(designs[0].result),
    ]
    if len(designs) > 1:
        note = f"Unless it says otherwise, this section shows the first of the {len(designs)} imputations."
        for section in sections:
            section.blocks.insert(0, Text(note, "note"))
    return sections


def arms_in_words(design: Design, labels: Labels) -> str:
    """Which value of the treatment each of two arms has, with a space before it. Otherwise nothing."""
    values = labels.arm_values(design)
    if not values:
        return ""
    treatment = labels.column(design.study._treatment)
    return f" {treatment} is “{values[1]}” for the treated, and “{values[0]}” for the controls."


def _who(design: Design, labels: Labels, outcome_columns: Sequence[str]) -> Section:
    study, result = design.study, design.result
    units = result.units
    lead = f"The data have {len(study._frame):,} rows. The estimand is {result.stated.description} ({result.estimand})."
    if result.stated.frame is not None:
        lead += f" That population has {np.count_nonzero(result.stated.masses):,} rows of its own."
    rows = {}
    for arm, title in labels.arms(design).items():
        own = units.arm(arm)
        counts = {"Studied": own}
        if result.left_out.any():
            counts["Of those, dropped from the target"] = own & result.left_out
        counts["With weight"] = own & (result.weights != 0)
        rows[title] = {name: f"{flags.sum():,}" for name, flags in counts.items()}
        rows[title]["Effective sample"] = f"{result.arms[units.key(arm)].ess:,.1f}"
    caption = "The units of each arm. The effective sample is how many equally weighted units would be as precise."
    reasons = [account(design, outcome_columns, labels) or "No row was left out for missing values."]
    reasons += _dropped_from_target(result)
    if count := unobserved(design):
        observed = in_words(map(labels.column, study._observed))
        reasons.append(f"{_units(count, 'unit')} given no weight, for want of a value of {observed}.")
    blocks: list[Block] = [
        Text(lead + arms_in_words(design, labels)),
        Items(reasons),
        Table.of(caption, pd.DataFrame(rows).T.rename_axis(labels.column(study._treatment))),
    ]
    if base := summary.base_weights(result.stated):
        blocks.append(Text(base))
    return Section("Who was studied", blocks)


def _dropped_from_target(result: Result) -> list[str]:
    if not result.left_out.any():
        return ["No unit that was studied was dropped from the target."]
    counts: Counter[str] = Counter()
    for count, reason in result.history.dropped:
        counts[without_stratum(reason)] += count
    return [
        f"{_units(count, 'unit')} dropped from the target, because {why}."
        for why, count in counts.most_common()
        if count
    ]


def _units(count: int, noun: str) -> str:
    return f"1 {noun} was" if count == 1 else f"{count:,} {noun}s were"


def _table_one(result: Result, arms: str) -> Section:
    caption = (
        "The covariates before and after weighting. A standardised mean difference (SMD) under 0.1 usually counts as "
        "balanced. After weighting, each n is the weighted percentage of the units that have weight."
    )
    if result.units.has_several_arms:
        caption += " Each SMD is the largest between any two arms."
    table = table_one(result.population, result.weights).rename_axis("")
    return Section("Table 1", [Table.of(caption + arms, table)])


def _balance(results: Sequence[Result], love: Callable[[], Any]) -> Section:
    result = results[0]
    balance = summary.balance_in_words(result)
    caption = "Each covariate's standardised mean difference, before and after weighting."
    if len(results) > 1:
        balance = summary.imputed_facts(results)["Balance"]
        caption += " The points are means over all the imputations, and the bars their range."
    blocks: list[Block] = [
        Facts([("Balance", capitalised(balance) + "."), ("Overlap", _overlap(result))]),
        Figure.of(caption, love),
    ]
    try:
        caption = "The propensity score in each arm. Where an arm has no units, the data allow no comparison."
        blocks.append(Figure.of(caption, partial(draw, result, "overlap", None, None, None, "")))
    except ModelError:
        blocks.append(Text("The covariates separate the arms perfectly, so there is no propensity score to plot."))
    return Section("Overlap and balance", blocks + _worst_subgroups(result))


def _overlap(result: Result) -> str:
    sentences = []
    for arm, places in result.unsupported.items():
        is_alone = places != ""
        if count := is_alone.sum():
            share = percent(result.population.target[is_alone].sum())
            who = (
                f"1 unit of the target ({share}) has" if count == 1 else f"{count:,} units of the target ({share}) have"
            )
            where = summary.where_unsupported(result, arm)
            sentences.append(f"{who} no comparable {result.units.who(arm, one=True)}. Look at {where}.")
    return " ".join(sentences) or "As far as a search could tell, each unit of the target has its like in every arm."


def _worst_subgroups(result: Result) -> list[Block]:
    found = worst_subgroups(result.subgrouping, result.population, result.weights, _SUBGROUPS, depth=2)
    rows = [
        [
            each.subgroup,
            str(each.arm),
            percent(each.share),
            percent(each.target_share),
            f"{100 * each.difference:+z.1f}",
            f"{100 * each.chance:.1f}",
        ]
        for each in found
    ]
    caption = (
        "The least balanced subgroups, of all that one or two covariates define. The last column is the largest gap "
        "that a randomised trial of this size would typically show."
    )
    header = ["Subgroup", "Weighted arm", "Its share", "The target's share", "Gap (points)", "By chance"]
    return [Table(caption, header, rows)] if rows else []


def _weights(result: Result) -> Section:
    rows = []
    for arm in result.units.weighted:
        weights = np.sort(result.weights[result.units.arm(arm)])[::-1]
        used = np.count_nonzero(weights)
        shares = percent(weights[0]), percent(weights[: max(used // 10, 1)].sum())
        rows.append([result.units.title(arm), f"{used:,}", f"{(weights < 0).sum():,}", *shares])
    header = ["Arm", "With weight", "Negative", "The heaviest unit's share", "The heaviest tenth's share"]
    caption = "The weights in order, the heaviest first."
    if has_equal_pairs(result):
        caption = "The distances within the pairs, which all have the same weight."
    blocks: list[Block] = [
        Table("How evenly the weight is spread in each weighted arm.", header, rows),
        Figure.of(caption, partial(draw, result, "weights", None, None, None, "")),
        Facts(_proof(result)),
    ]
    return Section("The weights", blocks)


def _proof(result: Result) -> list[tuple[str, str]]:
    facts = [("Worst-case bias", summary.error_in_words(result))]
    if not result.is_given:
        what = "the worst-case bias itself"
        if result.tasks[0].instance.lam:
            what = "the worst-case bias combined with a penalty on uneven weights"
        role = "This is what was minimised, and what the lower bound refers to."
        facts.append(("Objective", f"{result.total.objective:.6g}, which is {what}. {role}"))
    return [*facts, ("Status", summary.status_in_words(result))]
