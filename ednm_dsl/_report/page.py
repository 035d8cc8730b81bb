"""Puts the report's sections in order, and writes the page."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from importlib.resources import files
from pathlib import Path

from ednm_dsl._findings.findings import Findings
from ednm_dsl._inference.design import Design
from ednm_dsl._report import left_out
from ednm_dsl._report.anonymous import without_labels, without_places
from ednm_dsl._report.blocks import Block, Heading, Items, Section, Text, in_words
from ednm_dsl._report.design_methods import design_methods
from ednm_dsl._report.design_sections import arms_in_words, design_sections
from ednm_dsl._report.labels import Labels
from ednm_dsl._report.outcome_methods import outcome_methods
from ednm_dsl._report.outcome_sections import estimates_section, headlines, sensitivity_section
from ednm_dsl._report.references import cited_in
from ednm_dsl._report.relabelled import relabelled
from ednm_dsl._report.reproduction import Command, reproduction
from ednm_dsl._reporting.axes import require_matplotlib
from ednm_dsl._reporting.summary import cautions, imputed_cautions
from ednm_dsl._results.result import Result
from ednm_dsl.spaces.support.errors import DataError
from ednm_dsl.spaces.support.heard import listening

SUFFIXES = (".html", ".htm")


def checked_path(path: str | os.PathLike[str]) -> Path:
    """Refuses now what would otherwise fail after the analysis."""
    if Path(path).suffix.lower() not in SUFFIXES:
        raise DataError(f"A report cannot be written as {Path(path).name!r}. End the name in .html.")
    require_matplotlib()
    return Path(path)


def page(
    designs: Sequence[Design],
    findings: Sequence[Findings],
    heard: Sequence[str],
    labels: Labels,
    command: Command | None = None,
    reworded: Callable[[str], str] = str,
) -> str:
    """`heard` has the warnings of the findings. `reworded` puts a warning's advice in the user's terms."""
    import jinja2

    shown = [relabelled(each.result, labels, labels.tuning(each.result.tuned_on, findings)) for each in designs]
    outcome_columns = command.outcome_columns if command else ()
    with listening() as later:
        body = design_sections(designs, shown, labels, outcome_columns)
        for found in findings:
            body += [estimates_section(found, labels, labels.arms(designs[0])), sensitivity_section(found, labels)]
    warnings = left_out.warnings(designs, outcome_columns, labels)
    warnings += map(reworded, _other_warnings(designs, shown, [*heard, *later]))
    sections = [
        _summary(designs[0], shown, findings, labels, len(warnings)),
        _warnings(warnings, labels),
        *body,
        _methods(designs, findings, labels, shown[0].tuned_on),
        reproduction(designs, findings, command, labels),
    ]
    treatment = labels.column(designs[0].study._treatment)
    title = f"Design report on {treatment}"
    if findings:
        title = f"The effect of {treatment} on {in_words(map(labels.outcome, findings))}"
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    return str(template.render(title=title, sections=sections))


def _other_warnings(designs: Sequence[Design], shown: Sequence[Result], heard: Sequence[str]) -> list[str]:
    """All but those on rows that were left out."""
    of_weights = imputed_cautions(shown) if len(shown) > 1 else cautions(shown[0])
    earlier = [each for design in designs for each in (*design.study._warnings, *design.result.history.warnings)]
    others = [each for each in dict.fromkeys([*earlier, *heard]) if not each.startswith(left_out.PARTS)]
    return [*map(without_places, of_weights), *(without_labels(each) for each in others if each not in of_weights)]


def _warnings(warnings: Sequence[str], labels: Labels) -> Section:
    blocks: list[Block] = [Items(warnings) if warnings else Text("There were none.")]
    # A warning's advice has to be typed, so it keeps a column's name.
    text = " ".join(warnings)
    if key := [f"{name!r} is {label}" for name, label in labels.columns.items() if repr(name) in text]:
        blocks.append(Text(f"In the data, {in_words(key)}.", "note"))
    return Section("Warnings", blocks)


def _summary(
    design: Design, shown: Sequence[Result], findings: Sequence[Findings], labels: Labels, warnings: int
) -> Section:
    blocks: list[Block] = [block for found in findings for block in headlines(found, labels)]
    if not findings:
        tuned_on = shown[0].tuned_on
        reading = f"The model was tuned on {tuned_on}." if tuned_on else "No outcome was read in making it."
        blocks.append(Text(f"This report describes the design alone. {reading}", "lead"))
    before, after = (max(result.differences[when].abs().max() for result in shown) for when in ("before", "after"))
    text = arms_in_words(design, labels)
    text += f" The largest standardised mean difference was {before:.2f} before weighting, and {after:.2f} after."
    if findings:
        text += " The estimates are causal effects only if the covariates include every confounder."
    if warnings:
        text += " Please read the warning below." if warnings == 1 else f" Please read the {warnings} warnings below."
    return Section("Summary", [*blocks, Text(text.lstrip())])


def _methods(designs: Sequence[Design], findings: Sequence[Findings], labels: Labels, tuned_on: str | None) -> Section:
    paragraphs = [" ".join(design_methods(designs, labels, tuned_on))]
    paragraphs += [" ".join(outcome_methods(found, labels)) for found in findings]
    references = cited_in(" ".join(paragraphs))
    blocks: list[Block] = [*map(Text, paragraphs)]
    return Section("Methods", [*blocks, Heading("References"), Items(references)] if references else blocks)
