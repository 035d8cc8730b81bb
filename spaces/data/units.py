"""The covariates and the treatment, as spaces and the compiler see them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import EdnmError, ModelError, listing
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask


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
    treated: Mask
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
    #: The arms that are weighted, True standing for the treated. They set the default scale.
    weighted: tuple[bool, ...] = (False,)
    #: For each covariate whose gaps were filled in, the name of the 0/1 column that marks them.
    gap_marks: Mapping[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.X)

    @property
    def n1(self) -> int:
        return int(self.treated.sum())

    @property
    def n0(self) -> int:
        return int(self.in_study.sum()) - self.n1

    @property
    def in_study(self) -> Mask:
        return np.asarray(self.row < len(self.index))

    def arm(self, treated: bool) -> Mask:
        return self.treated if treated else ~self.treated & self.in_study

    def pool(self, treated: bool) -> Mask:
        """The units of an arm that can have weight."""
        return self.arm(treated) if self.base is None else self.arm(treated) & (self.base > 0)

    @property
    def reference(self) -> Mask:
        """The units that set the default scale."""
        return self.arm(self.weighted[0]) if len(self.weighted) == 1 else self.in_study

    def before(self, treated: bool) -> Floats:
        """An arm's weights before matching."""
        weights = self.arm(treated) * (1.0 if self.sampling is None else self.sampling)
        return np.asarray(weights / weights.sum())

    def known_in(self, name: str) -> Mask:
        """The units whose value in this encoded column is their own, and was not filled in."""
        mark = self.gap_marks.get(self.sources[self.names.index(name)])
        if mark == name or mark not in self.names:
            return np.ones(len(self), dtype=bool)
        return np.asarray(self.X[:, self.names.index(mark)] == 0)

    def reordered(self, order: Indices) -> Units:
        arrays = {name: getattr(self, name) for name in ("X", "treated", "position", "row", "sampling", "base")}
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
