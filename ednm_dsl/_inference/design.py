"""One set of weights with its study, ready for any outcome."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl._inference.clusters import cluster_codes
from ednm_dsl._inference.estimate import Analysis, Question, analysed
from ednm_dsl._inference.joint import Effects
from ednm_dsl._inference.pseudo_values import kind_of, pseudo_values
from ednm_dsl._inference.side_by_side import side_by_side
from ednm_dsl._input.columns import sorted_levels
from ednm_dsl._input.outcome import outcome_name
from ednm_dsl._input.study import Study
from ednm_dsl._input.target import unit_column
from ednm_dsl._learning.spline_regression import lone_splines
from ednm_dsl._results.balance import BALANCED, standardised_differences
from ednm_dsl._results.contrast import comparisons
from ednm_dsl._results.part import part_of
from ednm_dsl._results.result import Result
from ednm_dsl.spaces.space import Space
from ednm_dsl.spaces.support.errors import DataError, ModelError, listing, warn
from ednm_dsl.spaces.support.kinds import Indices, Mask

MOST_SUBGROUPS = 100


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
        y = pseudo_values(self.study, outcome, part.units, part.weights, self.named)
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
        return analysed(part, y, asked)

    def comparisons(self) -> dict[Hashable, Design]:
        """Each arm against the reference."""
        return {label: replace(self, result=part) for label, part in comparisons(self.result).items()}

    def contrasts(self, outcome: Any, asked: Question, cluster: Any) -> dict[Hashable, Analysis]:
        if not self.result.units.has_several_arms:
            return {self.result.units.key(1): self.analysis(outcome, asked, cluster)}
        analyses = {}
        for label, part in comparisons(self.result).items():
            with _naming(f"For the arm {label!r}"):
                analyses[label] = self._of_part(part, outcome, asked, cluster)
        return analyses

    def subgroups(self, outcome: Any, by: str, asked: Question, cluster: Any) -> tuple[Effects, list[float]]:
        """The effects, and the largest standardised mean difference within each subgroup."""
        self.refuse_several_arms("An effect by subgroup")
        result = self.result
        analyses, imbalances = {}, []
        for level, inside in self._subgroups(by).items():
            with _naming(f"In the subgroup {by}={level!r}"):
                part = part_of(result, inside, needs_error=bool(asked.norm))
                analyses[level] = self._of_part(part, outcome, asked, cluster)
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
        every = {level: codes == code for code, level in [*enumerate(levels), (-1, np.nan)]}
        found = {level: inside for level, inside in every.items() if self.result.population.masses[inside].any()}
        if idle := [
            level for level, inside in every.items() if level not in found and self.result.weights[inside].any()
        ]:
            warn(f"No unit of the target has the value {listing(idle)} of {by!r}, so no effect is given for it.")
        return found


def subgroup_table(designs: Sequence[Design], outcome: Any, by: str, asked: Question, cluster: Any) -> pd.DataFrame:
    """Pooled over the designs, which are one for each imputation."""
    found = side_by_side(lambda design: design.subgroups(outcome, by, asked, cluster), designs)
    table = Effects.pooled([effects for effects, _ in found]).table(by, of_equality=True)
    table["max_smd"] = np.mean([imbalances for _, imbalances in found], axis=0)
    worst = table["max_smd"][table["max_smd"] > BALANCED * (1 + 1e-4)].sort_values(ascending=False)
    if len(worst):
        warn(
            f"The subgroups {listing(worst.index)} of {by!r} are not balanced, with an |SMD| of up to "
            f"{worst.iloc[0]:.2f}, so their effects may be confounded. Weights that balance the whole study need not "
            f"balance its parts. Match within them, as in space.within({by!r})."
        )
    return table


@contextmanager
def _naming(where: str) -> Iterator[None]:
    try:
        yield
    except DataError as refusal:
        raise DataError(f"{where}: {refusal}") from None
