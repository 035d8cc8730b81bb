"""What the report calls each column, level and outcome.

A name is looked up here before it goes into a sentence, a table or a plot. Finished text is never searched for names.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ednm_dsl._findings.findings import Findings
from ednm_dsl._inference.design import Design
from ednm_dsl._input.columns import column
from ednm_dsl._input.outcome import Equals, Quantile, RestrictedMean, Risk, TimeToEvent, columns_of, outcome_name
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.printing import show


@dataclass(frozen=True)
class Labels:
    #: By a column's name: its variable label, and the label of each of its codes.
    columns: Mapping[str, str]
    values: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)

    @staticmethod
    def of(
        names: Iterable[object], given: Mapping[Any, str | None], values: Mapping[str, Mapping[Any, str]] | None = None
    ) -> Labels:
        """For the columns of these names. One whose label is blank keeps its name."""
        tidy = {str(name): _on_one_line(label or "") for name, label in given.items()}
        shown = _distinct({name: tidy.get(name) or name for name in map(str, names)})
        return Labels({name: label for name, label in shown.items() if label != name}, values or {})

    def column(self, name: object) -> str:
        return self.columns.get(str(name), str(name))

    def value(self, name: object, code: object) -> str:
        labels = self.values.get(str(name), {})
        if code in labels:
            return _on_one_line(labels[code])
        return show(code) if isinstance(code, float) else str(code)

    def encoded(self, units: Units) -> dict[str, str]:
        """For each encoded column. A factor's level reads "Label: level"."""
        shown = {}
        for name, source in zip(units.names, units.sources, strict=True):
            level = "" if name == source else f": {name.removeprefix(f'{source}_')}"
            shown[name] = self.column(source) + level
        return _distinct(shown)

    def arm_values(self, design: Design) -> dict[int, str]:
        """The treatment's value in each of two arms. Three or more go by their values already."""
        study, units = design.study, design.result.units
        if units.arm_labels:
            return {}
        firsts = [units.row[units.arm(arm).argmax()] for arm in units.arms]
        codes = column(study._frame, study._treatment).iloc[firsts].tolist()
        return {arm: self.value(study._treatment, code) for arm, code in zip(units.arms, codes, strict=True)}

    def arms(self, design: Design) -> dict[int, str]:
        """Each arm's title, with its value if that says more, as in "Treated (Tamoxifen)"."""
        titles = {arm: design.result.units.title(arm) for arm in design.result.units.arms}
        for arm, value in self.arm_values(design).items():
            if value.casefold() not in {"0", "1", "true", "false", "treated", "control", "controls"}:
                titles[arm] += f" ({value})"
        return titles

    def event(self, follow_up: TimeToEvent) -> str:
        name = follow_up.event_column
        if str(name) not in self.columns:
            return follow_up.name
        code = follow_up.event._value if isinstance(follow_up.event, Equals) else follow_up.cause
        return self.column(name) if code is None else self._level(name, code)

    def outcome(self, found: Findings) -> str:
        if not any(name in self.columns for name in columns_of(found.outcome)):
            return self.column(found.name)  # A series goes by its own name.
        match found.outcome:
            case Risk(follow_up, horizon):
                return f"risk of {self.event(follow_up)} by {self.column(follow_up.time)} = {show(horizon)}"
            case RestrictedMean(follow_up, horizon):
                return f"time free of {self.event(follow_up)} until {self.column(follow_up.time)} = {show(horizon)}"
            case Quantile(name, share):
                return Quantile(self.column(name), share)._name
            case Equals(name, code):
                return self._level(name, code)
        return self.column(found.outcome)

    def tuning(self, tuned_on: str | None, findings: Iterable[Findings]) -> str | None:
        """`tuned_on` ends in the quoted name of an outcome, or in those of all the outcomes."""
        outcomes = [(found, self.outcome(found)) for found in findings]
        known = {**self.columns, **{found.name: label for found, label in outcomes}}
        every = ", ".join(outcome_name(found.outcome) or "" for found, _ in outcomes)
        known[every] = ", ".join(label for _, label in outcomes)
        for name, label in known.items():
            if tuned_on and tuned_on.endswith(f" outcome {name!r}"):
                return tuned_on.removesuffix(repr(name)) + repr(label)
        return tuned_on

    def _level(self, name: object, code: object) -> str:
        return f"{self.column(name)}: {self.value(name, code)}"


def abridged(shown: Mapping[str, str], longest: int) -> dict[str, str]:
    """Labels by name, cut to fit a plot. Those that the cut would make alike give way to their names."""
    short = {name: cut(label, longest) for name, label in shown.items()}
    uses = Counter(short.values())
    return {name: label if uses[label] == 1 else cut(name, longest) for name, label in short.items()}


def cut(text: str, longest: int) -> str:
    """The middle goes, since the end has the level or the unit."""
    if len(text) <= longest:
        return text
    tail = 2 * longest // 5
    return f"{text[: longest - tail - 1]}…{text[-tail:]}"


def _distinct(shown: dict[str, str]) -> dict[str, str]:
    """A label that several names share gets each one's name as well."""
    uses = Counter(shown.values())
    longer = {name: f"{label} ({name})" for name, label in shown.items() if uses[label] > 1 and label != name}
    return _distinct(shown | longer) if longer else shown


def _on_one_line(label: str) -> str:
    """A control character would also make a plot's SVG invalid."""
    return " ".join(re.sub(r"[\x00-\x1f\ufffe\uffff]", " ", label).split())
