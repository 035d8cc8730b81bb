"""One set of weights with its study, ready for any outcome."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl._inference.clusters import cluster_codes
from ednm_dsl._inference.estimate import Analysis, Question, analysed
from ednm_dsl._inference.joint import Effects
from ednm_dsl._inference.pseudo_values import kind_of, pseudo_values
from ednm_dsl._inference.side_by_side import side_by_side
from ednm_dsl._input.columns import sorted_levels
from ednm_dsl._input.outcome import columns_of, outcome_name
from ednm_dsl._input.study import Study
from ednm_dsl._input.target import unit_column
from ednm_dsl._learning.spline_regression import lone_splines
from ednm_dsl._results.balance import BALANCED, standardised_differences
from ednm_dsl._results.contrast import comparisons
from ednm_dsl._results.part import part_of
from ednm_dsl._results.result import Result
from ednm_dsl.compilers.symbolic.statement import Statement
from ednm_dsl.spaces.space import Space, ball_of
from ednm_dsl.spaces.support.errors import DataError, ModelError, about, listing, warn
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask

MOST_SUBGROUPS = 100
#: An adjusted quantile is worked out afresh at most so often, until it moves by less than this share of its SE.
_MOST_STEPS, _SETTLED = 6, 0.5


@dataclass(frozen=True, eq=False)
class Design:
    """In its methods, `asked` has the options as the user gave them, and `cluster` names the clusters."""

    study: Study
    result: Result
    space: Space
    #: The columns that the model reads beside the covariates.
    named: tuple[str, ...]

    def refuse_several_arms(self, call: str) -> None:
        labels = self.result.units.arm_labels
        if self.result.units.has_several_arms:
            raise ModelError(
                f"{call} compares two arms, and this match has {listing(labels, 20)}. Choose two, as in "
                f"match.contrast({labels[1]!r}, {labels[0]!r}), or use match.contrasts for each against the reference."
            )

    def clusters(self, cluster: Any, population: bool = False) -> Indices | None:
        return None if cluster is None else cluster_codes(cluster, self.study._frame, self.result, population)

    def analysis(self, outcome: Any, asked: Question, cluster: Any) -> Analysis:
        self.refuse_several_arms("An estimate")
        return self._of_part(self.result, outcome, asked, cluster)

    def _of_part(self, part: Result, outcome: Any, asked: Question, cluster: Any) -> Analysis:
        values = partial(pseudo_values, self.study, outcome, part.units, part.weights, self.named)
        y = values()
        splines, multiplier = lone_splines(self.space)
        asked = replace(
            asked,
            clusters=self.clusters(cluster, asked.population),
            outcome=asked.outcome or outcome_name(outcome),
            kind=kind_of(outcome),
            treatment=str(self.study._treatment),
            splines=splines,
            multiplier=multiplier,
        )
        analysis = analysed(part, y, asked)
        if asked.kind == "quantile" and asked.adjust is not None:
            return _with_quantiles_settled(analysis, y, values)
        return analysis

    def comparisons(self) -> dict[Hashable, Design]:
        """Each arm against the reference."""
        return {label: replace(self, result=part) for label, part in comparisons(self.result).items()}

    def contrasts(self, outcome: Any, asked: Question, cluster: Any) -> dict[Hashable, Analysis]:
        if not self.result.units.has_several_arms:
            return {self.result.units.key(1): self.analysis(outcome, asked, cluster)}
        analyses = {}
        for label, part in comparisons(self.result).items():
            with about(f"For the arm {label!r}"):
                analyses[label] = self._of_part(part, outcome, asked, cluster)
        return analyses

    def subgroups(self, outcome: Any, by: str, asked: Question, cluster: Any) -> tuple[Effects, list[float]]:
        """The effects, and the largest standardised mean difference within each subgroup."""
        self.refuse_several_arms("An effect by subgroup")
        if by in columns_of(outcome):
            raise DataError(
                f"{by!r} is the outcome. A subgroup must be defined by what was known before the treatment."
            )
        result = self.result
        analyses, imbalances = {}, []
        for level, inside in self._subgroups(by).items():
            with about(f"In the subgroup {by}={level!r}"):
                part = part_of(result, inside, needs_error=bool(asked.norm))
                analyses[level] = self._of_part(part, outcome, asked, cluster)
                if asked.norm and np.isinf(part.error):
                    warn("No norm bounds the bias, since a caliper or strata tie its units to others. Match within it.")
            differences = standardised_differences(result.population, result.weights, inside)
            imbalances.append(float(differences[["after", "target"]].abs().max(axis=None)))
        return Effects.of(analyses), imbalances

    def _subgroups(self, by: str) -> dict[Hashable, Mask]:
        """Those that hold some of the target. Units with a gap in the column are one."""
        if by == self.study._treatment:
            raise DataError(f"{by!r} is the treatment, so none of its subgroups has both arms. Name another column.")
        codes, levels = sorted_levels(unit_column(self.study, self.result.population, by))
        if len(levels) > MOST_SUBGROUPS:
            raise DataError(f"{by!r} has {len(levels):,} values. Group them into at most {MOST_SUBGROUPS} subgroups.")
        every = {level: codes == code for code, level in [*enumerate(levels), (-1, None)]}
        found = {level: inside for level, inside in every.items() if self.result.population.masses[inside].any()}
        if idle := [
            level for level, inside in every.items() if level not in found and self.result.weights[inside].any()
        ]:
            warn(f"No unit of the target has the value {listing(idle)} of {by!r}, so no effect is given for it.")
        return found


def _with_quantiles_settled(analysis: Analysis, y: Floats, values: Callable[[dict[int, float]], Floats]) -> Analysis:
    """A regression moves a quantile by one step of Newton's method, which falls short if the step is long."""
    result = analysis.result
    around = {
        arm: float(result.weights @ np.where(result.units.arm(arm), np.nan_to_num(y), 0))
        for arm in result.units.weighted
    }
    for _ in range(_MOST_STEPS):
        levels, slopes = analysis.contrast.levels, analysis.contrast.slopes
        if not sum(abs(slopes[arm] * (levels[arm] - around[arm])) for arm in around) > _SETTLED * analysis.estimate.se:
            return analysis
        around = {arm: levels[arm] for arm in around}
        analysis = analysed(result, values(around), analysis.asked)
    warn(
        "The adjusted quantile did not settle, so it is only rough. Choose weights that balance the covariates better."
    )
    return analysis


def subgroup_table(designs: Sequence[Design], outcome: Any, by: str, asked: Question, cluster: Any) -> pd.DataFrame:
    """Pooled over the designs, which are one for each imputation."""
    found = side_by_side(lambda design: design.subgroups(outcome, by, asked, cluster), designs)
    table = Effects.pooled([effects for effects, _ in found]).table(by, of_equality=True)
    table["max_smd"] = np.mean([imbalances for _, imbalances in found], axis=0)
    worst = table["max_smd"][table["max_smd"] > BALANCED * (1 + 1e-4)].sort_values(ascending=False)
    if len(worst):
        advice = f"Balance overall is not balance in each part. Match within them, as in space.within({by!r})."
        if by in Statement.of(ball_of(designs[0].space)).needs.strata:
            advice = "Use a smaller penalty, or weights that are less limited."
        warn(
            f"The subgroups {listing(worst.index)} of {by!r} are not balanced, with an |SMD| of up to "
            f"{worst.iloc[0]:.2f}, so their effects may be confounded. {advice}"
        )
    return table
