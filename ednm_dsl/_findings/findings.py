"""All that is reported about one outcome: by the command, in its JSON and in the report."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from ednm_dsl._findings.sensitivity import Sensitivity
from ednm_dsl._findings.survival import Survival
from ednm_dsl._inference.design import Design, subgroup_table
from ednm_dsl._inference.effect import Estimate
from ednm_dsl._inference.estimate import Analysis, Question
from ednm_dsl._inference.joint import Effects
from ednm_dsl._inference.side_by_side import side_by_side
from ednm_dsl._input.outcome import RestrictedMean, Risk, outcome_name
from ednm_dsl.spaces.support.errors import DataError, about, warn


@dataclass(frozen=True, eq=False)
class Comparison:
    """One arm against the reference."""

    arm: Hashable
    estimate: Estimate
    hazard_ratio: Estimate | None
    subgroups: pd.DataFrame | None
    #: One for each imputation.
    analyses: list[Analysis]

    @cached_property
    def sensitivity(self) -> Sensitivity | None:
        return Sensitivity(self.analyses) if self.estimate.se >= 0 else None


@dataclass(frozen=True, eq=False)
class Findings:
    outcome: Any
    asked: Question
    cluster: Any
    by: str | None
    comparisons: list[Comparison]
    #: As `Match.contrasts` gives it, if there are three or more arms.
    contrasts: pd.DataFrame | None
    survival: Survival | None

    @property
    def name(self) -> str:
        return self.comparisons[0].estimate.outcome or "the outcome"

    @property
    def uses_neighbours(self) -> bool:
        """Whether the standard error is Abadie and Imbens's."""
        means = self.comparisons[0].analyses[0].means
        return not means.fits and means.sample.clusters is None and means.sample.base is None

    @property
    def at_horizon(self) -> pd.DataFrame | None:
        """The curves' table, at the outcome's own time."""
        return self.survival and self.survival.table(self.outcome._horizon)

    @staticmethod
    def of(designs: Sequence[Design], outcome: Any, asked: Question, cluster: Any, by: str | None) -> Findings:
        """There is one design for each imputation."""
        analyses = side_by_side(lambda design: design.contrasts(outcome, asked, cluster), designs)
        effects = Effects.pooled([Effects.of(each) for each in analyses])
        survival = None
        if isinstance(outcome, Risk | RestrictedMean):
            survival = Survival(designs, outcome._follow_up, cluster, asked.level)
        pairs = [design.comparisons() for design in designs]
        is_several = designs[0].result.units.has_several_arms
        comparisons = []
        for arm, estimate in effects.estimates.items():
            own = [each[arm] for each in pairs]
            curves = Survival(own, outcome._follow_up, cluster, asked.level) if survival and is_several else survival
            subgroups = None if by is None else subgroup_table(own, outcome, by, asked, cluster)
            comparisons.append(
                Comparison(
                    arm,
                    estimate,
                    _hazard_ratio(curves) if curves else None,
                    subgroups,
                    [each[arm] for each in analyses],
                )
            )
        contrasts = effects.table("arm", of_equality=False) if is_several else None
        return Findings(outcome, asked, cluster, by, comparisons, contrasts, survival)


def findings_of(
    designs: Sequence[Design], outcomes: Sequence[tuple[Any, Question]], cluster: Any, by: str | None
) -> list[Findings]:
    """Where there are several outcomes, warnings and refusals say which they are about."""
    findings = []
    for outcome, asked in outcomes:
        with about(f"For {asked.outcome or outcome_name(outcome)}" if len(outcomes) > 1 else ""):
            findings.append(Findings.of(designs, outcome, asked, cluster, by))
    return findings


def _hazard_ratio(survival: Survival) -> Estimate | None:
    """It was not asked for by name, so the rest stands without it."""
    try:
        return survival.hazard_ratio()
    except DataError as refusal:
        warn(f"There is no hazard ratio. {refusal}")
        return None
