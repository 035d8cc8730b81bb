"""The covariates and the treatment, as spaces and the compiler see them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import EdnmError, ModelError, listing
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask

#: By their codes, in a study of two arms.
ARM_NAMES = {1: "treated", 0: "control"}


@dataclass(frozen=True)
class Needs:
    """What a model reads of the frame beside the covariates."""

    strata: tuple[str, ...] = ()
    #: The columns of rules on pairs, and of terms to balance.
    compared: tuple[str, ...] = ()
    balanced: tuple[str, ...] = ()
    table: bool = False

    def __or__(self, other: Needs) -> Needs:
        return Needs(
            strata=self.strata + other.strata,
            compared=self.compared + other.compared,
            balanced=self.balanced + other.balanced,
            table=self.table or other.table,
        )

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self.strata + self.compared + self.balanced))


@dataclass(frozen=True, eq=False)
class Units:
    """Rows stand in an order set by their content, so that no result depends on the input's order."""

    X: Floats
    #: Each unit's arm: 0 for the controls, 1 for the treated, higher for further arms, and −1 outside the study.
    codes: Indices
    #: Each unit's place among the rows in use, in the input's order.
    position: Indices
    #: The name of each encoded column, and the covariate that it came from.
    names: tuple[str, ...]
    sources: tuple[str, ...]
    #: The whole input's index, and each unit's row in it. Rows left out for missing values count too.
    index: pd.Index
    row: Indices
    #: Each unit's value in the columns that the model matches exactly on.
    exact: Mapping[str, Array] = field(default_factory=dict)
    #: The same for rules on pairs: floats, or whole codes for labels. And the frame itself, if a rule reads that.
    compared: Mapping[str, Array] = field(default_factory=dict)
    table: pd.DataFrame | None = None
    #: Each unit's sampling weight, if there are any.
    sampling: Floats | None = None
    #: Each unit's base weight, if there are any: how many people it stands for when its arm is weighted.
    base: Floats | None = None
    #: The labels of a target population from outside the study. Its rows come last, and are in neither arm.
    outside: pd.Index = field(default_factory=lambda: pd.RangeIndex(0))
    #: The arms that are weighted. They set the default scale.
    weighted: tuple[int, ...] = (0,)
    #: In a study of three or more arms, the label for each code. And whether only the first two are being compared.
    arm_labels: tuple[Hashable, ...] = ()
    is_contrast: bool = False
    #: For each covariate whose gaps were filled in, the name of the 0/1 column that marks them.
    gap_marks: Mapping[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.X)

    @cached_property
    def treated(self) -> Mask:
        return self.arm(1)

    @property
    def n1(self) -> int:
        return int(self.treated.sum())

    @property
    def n0(self) -> int:
        return int(self.arm(0).sum())

    @property
    def in_study(self) -> Mask:
        return self.codes >= 0

    @property
    def study_size(self) -> int:
        return int(self.in_study.sum())

    @property
    def every_arm(self) -> tuple[int, ...]:
        """The study's arms: the treated and the controls, or else the reference and then the others."""
        return tuple(range(len(self.arm_labels))) or (1, 0)

    @property
    def arms(self) -> tuple[int, ...]:
        """Those that are being compared."""
        return (1, 0) if self.is_contrast else self.every_arm

    @property
    def has_several_arms(self) -> bool:
        return len(self.arms) > 2

    @property
    def holder(self) -> int | None:
        """The arm that holds the whole target and so is not weighted, if there is one."""
        return next((arm for arm in self.arms if arm not in self.weighted), None)

    @property
    def is_compared(self) -> Mask:
        """Which units are in one of `arms`."""
        return self.in_study & (self.codes < len(self.arms))

    def key(self, arm: int) -> Hashable:
        """What an arm goes by in results."""
        return self.arm_labels[arm] if self.has_several_arms else ARM_NAMES[arm]

    def title(self, arm: int) -> str:
        """The same in a table's heading or a plot's legend."""
        if self.arm_labels:
            return str(self.arm_labels[arm])
        return "Treated" if arm else "Controls"

    def who(self, arm: int, one: bool = False) -> str:
        """What messages call an arm's units, or one of them."""
        if self.arm_labels:
            return f"unit{'' if one else 's'} of the arm {self.arm_labels[arm]!r}"
        return ("treated unit" if arm else "control") + ("" if one else "s")

    def arm(self, arm: int) -> Mask:
        return np.asarray(self.codes == arm)

    def pool(self, arm: int) -> Mask:
        """The units of an arm that can have weight."""
        return self.arm(arm) if self.base is None else self.arm(arm) & (self.base > 0)

    @property
    def in_pool(self) -> Mask:
        """The same for all the arms that are being compared."""
        return self.is_compared if self.base is None else self.is_compared & (self.base > 0)

    @property
    def reference(self) -> Mask:
        """The units that set the default scale."""
        return self.arm(self.weighted[0]) if len(self.weighted) == 1 else self.in_study

    def before(self, arm: int) -> Floats:
        """An arm's weights before matching."""
        weights = self.arm(arm) * (1.0 if self.sampling is None else self.sampling)
        return np.asarray(weights / weights.sum())

    def known_in(self, name: str) -> Mask:
        """The units whose value in this encoded column is their own, and was not filled in."""
        mark = self.gap_marks.get(self.sources[self.names.index(name)])
        if mark == name or mark not in self.names:
            return np.ones(len(self), dtype=bool)
        return np.asarray(self.X[:, self.names.index(mark)] == 0)

    def reordered(self, order: Indices) -> Units:
        arrays = {name: getattr(self, name) for name in ("X", "codes", "position", "row", "sampling", "base")}
        return replace(self, **{name: values[order] for name, values in arrays.items() if values is not None})

    def columns(self, wanted: Iterable[str]) -> list[int]:
        """The encoded columns that these names stand for; a factor's name stands for all its levels."""
        found: list[int] = []
        for name in wanted:
            hits = [k for k, pair in enumerate(zip(self.names, self.sources, strict=True)) if name in pair]
            if not hits:
                known = list(dict.fromkeys(self.sources + self.names))
                raise ModelError(f"{name!r} is not among the covariates here. {suggestion(name, known)}")
            found += hits
        return sorted(set(found))

    def on(self, wanted: Iterable[str]) -> Units:
        kept = self.columns(wanted)
        names = tuple(self.names[k] for k in kept)
        sources = tuple(self.sources[k] for k in kept)
        return replace(self, X=self.X[:, kept], names=names, sources=sources)

    def to_input_order(self, values: Array) -> Array:
        reordered = np.empty_like(values)
        reordered[self.position] = values
        return reordered

    def labels(self, units: Indices) -> pd.Index:
        return self.all_labels[np.sort(self.row[units])]

    @property
    def study_labels(self) -> pd.Index:
        """Those of the rows in use, in the input's order."""
        return self.index if self.study_size == len(self.index) else self.labels(np.flatnonzero(self.in_study))

    @property
    def all_labels(self) -> pd.Index:
        """What `row` counts in."""
        return self.index.append(self.outside) if len(self.outside) else self.index

    def series(self, values: Array, name: str, fill: float = 0.0) -> pd.Series:
        """One value a unit of the study, on the input's index."""
        spread = np.full(len(self.index) + len(self.outside), fill)
        spread[self.row] = values
        return pd.Series(spread[: len(self.index)], self.index, name=name)

    def frame(self) -> pd.DataFrame:
        """The `X` that a user's function receives: a fresh copy, in the input's row order."""
        return pd.DataFrame(self.to_input_order(self.X), columns=list(self.names), copy=False)


def suggestion(name: str, known: Sequence[str]) -> str:
    folded = {other.strip().casefold(): other for other in known}
    close = get_close_matches(name.strip().casefold(), folded, n=1)
    return f"Did you mean {folded[close[0]]!r}?" if close else f"The choices are {listing(known, 20)}."


def call_users(function: Callable[..., Any], what: str, *arguments: object) -> Any:
    """Run a user's function, so that a fault in it reads as a fault of the model."""
    try:
        return function(*arguments)
    except (EdnmError, MemoryError):
        raise
    except Exception as cause:
        shapes = ", ".join(str(value.shape) for value in arguments if hasattr(value, "shape"))
        raise ModelError(
            f"{what} raised {type(cause).__name__}: {cause}. Its arguments had the shapes {shapes}; "
            "check that it fits those shapes and the covariates' names."
        ) from cause
