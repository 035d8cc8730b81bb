"""What the command prints for a person to read."""

from __future__ import annotations

import pandas as pd

from ednm_dsl import Imputations, Match
from ednm_dsl._cli.advice import in_options
from ednm_dsl._findings.findings import Findings
from ednm_dsl._reporting.effect_tables import effects_as_text, joint_test_in_words
from ednm_dsl._reporting.summary import EVERY_COVARIATE, cautions, imputed_cautions


def matches_of(design: Match | Imputations) -> list[Match]:
    return design.matches if isinstance(design, Imputations) else [design]


def design_cautions(design: Match | Imputations) -> list[str]:
    results = [match._result for match in matches_of(design)]
    notes = imputed_cautions(results) if len(results) > 1 else cautions(results[0])
    return [in_the_commands_terms(design, note) for note in notes]


def in_the_commands_terms(design: Match | Imputations, text: str) -> str:
    covariates = list(dict.fromkeys(matches_of(design)[0]._result.units.sources))
    return in_options(text).replace(EVERY_COVARIATE, repr(covariates))


def as_text(design: Match | Imputations, findings: list[Findings], without_outcome: int, sensitivity: bool) -> str:
    table = design.balance().filter(regex=r"^(smd|ks)_(before|after)$|^smd_.*_target_after$|^smd_(min|max)_after$")
    table = table.round(3) + 0.0  # Adding zero turns -0.0 into 0.0.
    parts = [in_the_commands_terms(design, repr(design)), table.rename_axis(None).to_string()]
    if without_outcome:
        parts.append(f"Rows dropped before the solve because their outcome is missing: {without_outcome:,}")
    for found in findings:
        parts += _of_outcome(found, sensitivity)
    return "\n\n".join(parts)


def _of_outcome(found: Findings, sensitivity: bool) -> list[str]:
    parts = []
    for each in found.comparisons:
        parts += [repr(estimate) for estimate in (each.estimate, each.hazard_ratio) if estimate]
        if sensitivity and each.sensitivity:
            parts.append(repr(each.sensitivity))
        if each.subgroups is not None:
            parts.append(_of_subgroups(each.subgroups))
    if found.contrasts is not None:
        parts.append(joint_test_in_words(found.contrasts))
    if found.survival:
        parts.append(repr(found.survival))
    return parts


def _of_subgroups(table: pd.DataFrame) -> str:
    return f"{effects_as_text(table).to_string()}\n{joint_test_in_words(table)}"
