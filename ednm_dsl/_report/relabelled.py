"""Copies of a result and of an estimate under the report's labels, so that whatever prints them uses those."""

from __future__ import annotations

from dataclasses import fields, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ednm_dsl._findings.findings import Comparison, Findings
from ednm_dsl._inference.effect import Estimate, Wording
from ednm_dsl._report.labels import Labels
from ednm_dsl._results.result import Result
from ednm_dsl._results.subgroups import Subgrouping
from ednm_dsl.spaces.data.scaling import is_binary
from ednm_dsl.spaces.data.thresholds import Side


class _SubgroupsInWords(Subgrouping):
    def rule(self, sides: tuple[Side, ...]) -> str:
        """For a reader, and not for `DataFrame.query`."""
        return " and ".join(dict.fromkeys(map(self._condition, sides)))

    def _condition(self, side: Side) -> str:
        name, x = self.units.names[side.column], self.units.X[:, side.column]
        # A level is a column of 0 and 1, and its name says what 1 stands for.
        is_level = self.units.sources.count(self.units.sources[side.column]) > 1 and is_binary(x)
        if is_level and ": " in name:
            return name if side.is_above else f"not ({name})"
        _, sign, value = side.in_words("x", x).split()
        text = f"{name} {sign.replace('==', '=').replace('<=', '≤')} {value}"
        return text if self.known[side.column].all() else f"{text} (where known)"


class _Relabelled(Result):
    @cached_property
    def subgrouping(self) -> Subgrouping:
        return _SubgroupsInWords(self.units)

    @property
    def dropped(self) -> pd.Index:
        """Only from the target. The rows with missing values have an account of their own."""
        return self.units.labels(np.flatnonzero(self.left_out))


def relabelled(result: Result, labels: Labels, tuned_on: str | None) -> Result:
    """The covariates' own names stay in `sources`, from which a warning's advice on the model is written."""
    units, names = result.units, labels.encoded(result.units)
    marks = {source: names[mark] for source, mark in units.gap_marks.items()}
    stated = replace(result.stated, units=replace(units, names=tuple(names.values()), gap_marks=marks))
    copy = _Relabelled(*(getattr(result, part.name) for part in fields(result)))
    return replace(copy, stated=stated, tuned_on=tuned_on)


def relabelled_estimates(found: Findings, comparison: Comparison, labels: Labels) -> list[Estimate]:
    """The estimate, and then the hazard ratio if there is one."""
    first = comparison.analyses[0]
    wording = Wording.of(first.result, labels.column(first.asked.treatment))
    outcomes = [(comparison.estimate, labels.outcome(found))]
    if comparison.hazard_ratio:
        follow_up = found.outcome._follow_up
        kind = "" if follow_up.cause is None else " (cause-specific)"
        outcomes.append((comparison.hazard_ratio, labels.event(follow_up) + kind))
    return [
        replace(estimate, outcome=outcome, _wording=replace(estimate._wording, treatment=wording.treatment))
        for estimate, outcome in outcomes
    ]
