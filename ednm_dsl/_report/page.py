"""Puts the report's sections in order, and writes the page."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from importlib.resources import files
from pathlib import Path

from ednm_dsl._findings.findings import Findings
from ednm_dsl._inference.design import Design
from ednm_dsl._report.anonymous import without_labels
from ednm_dsl._report.blocks import Block, Heading, Items, Section, Text, in_words
from ednm_dsl._report.design_methods import design_methods
from ednm_dsl._report.design_sections import design_sections
from ednm_dsl._report.outcome_methods import outcome_methods
from ednm_dsl._report.outcome_sections import estimates_section, headlines, sensitivity_section
from ednm_dsl._report.references import cited_in
from ednm_dsl._report.reproduction import Command, reproduction
from ednm_dsl._reporting.axes import require_matplotlib
from ednm_dsl._reporting.summary import cautions, imputed_cautions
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
    command: Command | None = None,
    reworded: Callable[[str], str] = str,
) -> str:
    """`heard` has the warnings of the findings. `reworded` puts a warning's advice in the user's terms."""
    import jinja2

    with listening() as later:
        body = design_sections(designs, command)
        for found in findings:
            body += [estimates_section(found), sensitivity_section(found)]
    warnings = [reworded(without_labels(each)) for each in _every_warning(designs, [*heard, *later])]
    sections = [
        _summary(designs, findings, len(warnings)),
        Section("Warnings", [Items(warnings) if warnings else Text("There were none.")]),
        *body,
        _methods(designs, findings),
        reproduction(designs, findings, command),
    ]
    treatment = designs[0].study._treatment
    title = f"Design report on {treatment}"
    if findings:
        title = f"The effect of {treatment} on {in_words(found.name for found in findings)}"
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    return str(template.render(title=title, sections=sections))


def _every_warning(designs: Sequence[Design], heard: Sequence[str]) -> list[str]:
    results = [design.result for design in designs]
    of_weights = imputed_cautions(results) if len(results) > 1 else cautions(results[0])
    earlier = [each for design in designs for each in (*design.study._warnings, *design.result.history.warnings)]
    return list(dict.fromkeys([*of_weights, *earlier, *heard]))


def _summary(designs: Sequence[Design], findings: Sequence[Findings], warnings: int) -> Section:
    blocks: list[Block] = [block for found in findings for block in headlines(found)]
    if not findings:
        tuned_on = designs[0].result.tuned_on
        reading = f"The model was tuned on {tuned_on}." if tuned_on else "No outcome was read in making it."
        blocks.append(Text(f"This report describes the design alone. {reading}", "lead"))
    before, after = (
        max(design.result.differences[when].abs().max() for design in designs) for when in ("before", "after")
    )
    text = f"The largest standardised mean difference was {before:.2f} before weighting, and {after:.2f} after."
    if findings:
        text += " The estimates are causal effects only if the covariates include every confounder."
    if warnings:
        text += " Please read the warning below." if warnings == 1 else f" Please read the {warnings} warnings below."
    return Section("Summary", [*blocks, Text(text)])


def _methods(designs: Sequence[Design], findings: Sequence[Findings]) -> Section:
    paragraphs = [" ".join(design_methods(designs)), *(" ".join(outcome_methods(found)) for found in findings)]
    references = cited_in(" ".join(paragraphs))
    blocks: list[Block] = [*map(Text, paragraphs)]
    return Section("Methods", [*blocks, Heading("References"), Items(references)] if references else blocks)
