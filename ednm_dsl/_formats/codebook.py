"""What a Stata or SPSS file says beside its numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

#: The label of each code of one column. The codes are numbers, or in SPSS also strings.
ValueLabels = Mapping[Any, str]
#: SPSS's user-missing codes of one column, each range from "lo" to "hi". For a single code the two are equal.
MissingRanges = Sequence[Mapping[str, Any]]


@dataclass(frozen=True, eq=False)
class Codebook:
    """The mappings are by variable."""

    data_label: str = ""
    variable_labels: Mapping[str, str] = field(default_factory=dict)
    value_labels: Mapping[str, ValueLabels] = field(default_factory=dict)
    formats: Mapping[str, str] = field(default_factory=dict)
    #: Only in Stata. For each row: 1 for the missing value .a, 2 for .b and so on, and otherwise 0.
    missing_letters: Mapping[str, pd.Series] = field(default_factory=dict)
    #: The rest is only in SPSS.
    missing_ranges: Mapping[str, MissingRanges] = field(default_factory=dict)
    measures: Mapping[str, str] = field(default_factory=dict)
    column_widths: Mapping[str, int] = field(default_factory=dict)
    notes: Sequence[str] = ()

    def renamed(self, names: Mapping[str, str]) -> Codebook:
        changes: dict[str, Any] = {
            part: {names.get(name, name): entry for name, entry in entries.items()}
            for part, entries in vars(self).items()
            if isinstance(entries, Mapping)
        }
        return replace(self, **changes)
