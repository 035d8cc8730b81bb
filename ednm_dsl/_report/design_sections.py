"""The sections on who was studied, and how well they were weighted. They read no outcome."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from ednm_dsl._inference.design import Design
from ednm_dsl._input.columns import column, is_missing
from ednm_dsl._report.anonymous import without_labels, without_stratum
from ednm_dsl._report.blocks import Block, Facts, Figure, Items, Section, Table, Text, capitalised, in_words
from ednm_dsl._report.design_methods import unobserved
from ednm_dsl._report.reproduction import Command
from ednm_dsl._reporting.plots import draw, draw_imputed_balance
from ednm_dsl._reporting.summary import facts_of, imputed_facts
from ednm_dsl._reporting.table_one import table_one
from ednm_dsl._results.digits import percent
from ednm_dsl._results.result import Result
from ednm_dsl._results.subgroups import worst_subgroups
from ednm_dsl.spaces.support.errors import ModelError
from ednm_dsl.spaces.support.printing import show

_SUBGROUPS = 5


def design_sections(designs: Sequence[Design], command: Command | None) -> list[Section]:
    sections = [_who(designs[0], command), _table_one(designs[0].result), _balance(designs), _weights(designs)]
    if len(designs) > 1:
        note = f"Unless it says otherwise, this section shows the first of the {len(designs)} imputations."
        for section in sections:
            section.blocks.insert(0, Text(note, "note"))
    return sections


def _who(design: Design, command: Command | None) -> Section:
    study, result = design.study, design.result
    units = result.units
    lead = f"The data have {len(study._frame):,} rows. The estimand is {result.stated.description} ({result.estimand})."
    if not units.arm_labels:
        values = column(study._frame, study._treatment).iloc[[units.row[units.arm(arm).argmax()] for arm in units.arms]]
        labels = command.arm_labels if command else {}
        treated, controls = (labels.get(value, show(value).strip("'")) for value in values.tolist())
        lead += f" The treated have the value {treated} of {study._treatment}, and the controls {controls}."
    if result.stated.frame is not None:
        lead += f" That population has {np.count_nonzero(result.stated.masses):,} rows of its own."
    rows = {}
    for arm in units.arms:
        own = units.arm(arm)
        counts = {
            "Studied": own,
            "Dropped from the target": own & result.left_out,
            "With weight": own & (result.weights != 0),
        }
        rows[units.title(arm)] = {name: f"{flags.sum():,}" for name, flags in counts.items()}
        rows[units.title(arm)]["Effective sample"] = f"{result.arms[units.key(arm)].ess:,.1f}"
    caption = "The units of each arm. The effective sample is how many equally weighted units would be as precise."
    blocks: list[Block] = [Text(lead), Table.of(caption, pd.DataFrame(rows).T.rename_axis(str(study._treatment)))]
    reasons = _left_out_for_gaps(design, command.outcome_columns if command else ()) + _dropped_from_target(result)
    if count := unobserved(design):
        reasons.append(f"{_units(count, 'unit')} given no weight, for want of a value of {in_words(study._observed)}.")
    blocks.append(Items(reasons) if reasons else Text("No row was left out, and no unit was dropped from the target."))
    if base := facts_of(result).get("Base"):
        blocks.append(Text(base))
    return Section("Who was studied", blocks)


def _left_out_for_gaps(design: Design, outcome_columns: Sequence[str]) -> list[str]:
    study = design.study
    is_out = ~np.isin(np.arange(len(study._frame)), study._kept)
    if not is_out.any():
        return []
    names = dict.fromkeys([study._treatment, *study._covariates, *design.named, *outcome_columns])
    gaps = {
        name: (is_missing(column(study._frame, name)) & is_out).sum()
        for name in names
        if not study._is_encoded(str(name))
    }
    where = [f"{name} ({count:,})" for name, count in gaps.items() if count]
    return [
        f"{_units(is_out.sum(), 'row')} left out for missing values" + (f", in {in_words(where)}." if where else ".")
    ]


def _dropped_from_target(result: Result) -> list[str]:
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


def _table_one(result: Result) -> Section:
    caption = (
        "The covariates before and after weighting. A standardised mean difference (SMD) under 0.1 usually counts as "
        "balanced. After weighting, each n is the weighted percentage of the units that have weight."
    )
    if result.units.has_several_arms:
        caption += " Each SMD is the largest between any two arms."
    return Section("Table 1", [Table.of(caption, table_one(result.population, result.weights).rename_axis(""))])


def _balance(designs: Sequence[Design]) -> Section:
    results = [design.result for design in designs]
    result = results[0]
    facts = facts_of(result)
    caption = "Each covariate's standardised mean difference, before and after weighting."
    love = partial(draw, result, "balance", None, None, None, "")
    if len(results) > 1:
        facts |= imputed_facts(results)
        caption += " The points are means over all the imputations, and the bars their range."
        love = partial(draw_imputed_balance, results, None)
    overlap = facts.get("Overlap", "As far as a search could tell, each unit of the target has its like in every arm.")
    blocks: list[Block] = [
        Facts([("Balance", capitalised(facts["Balance"]) + "."), ("Overlap", without_labels(overlap))]),
        Figure.of(caption, love),
    ]
    try:
        caption = "The propensity score in each arm. Where an arm has no units, the data allow no comparison."
        blocks.append(Figure.of(caption, partial(draw, result, "overlap", None, None, None, "")))
    except ModelError:
        blocks.append(Text("The covariates separate the arms perfectly, so there is no propensity score to plot."))
    return Section("Overlap and balance", blocks + _worst_subgroups(result))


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


def _weights(designs: Sequence[Design]) -> Section:
    result = designs[0].result
    facts = facts_of(result)
    rows = []
    for arm in result.units.weighted:
        weights = np.sort(result.weights[result.units.arm(arm)])[::-1]
        used = np.count_nonzero(weights)
        shares = percent(weights[0]), percent(weights[: max(used // 10, 1)].sum())
        rows.append([result.units.title(arm), f"{used:,}", f"{(weights < 0).sum():,}", *shares])
    header = ["Arm", "With weight", "Negative", "The heaviest unit's share", "The heaviest tenth's share"]
    blocks: list[Block] = [
        Table("How evenly the weight is spread in each weighted arm.", header, rows),
        Figure.of(
            "The weights in order, or for equally weighted pairs their distances.",
            partial(draw, result, "weights", None, None, None, ""),
        ),
        Facts([("Worst-case bias", facts["Error"]), ("Status", facts["Status"])]),
    ]
    return Section("The weights", blocks)
