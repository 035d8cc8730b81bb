"""From the treatment's column to each row's arm."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ednm_dsl._input.columns import levels_of, sorted_levels, treatment_flags
from ednm_dsl.spaces.support.errors import DataError, listing
from ednm_dsl.spaces.support.kinds import Indices

#: A treatment with more values than this is a dose.
_MOST_ARMS = 20


class Arms(NamedTuple):
    #: 0 for the controls or the reference.
    codes: Indices
    #: For each code, if there are three or more.
    labels: tuple[Hashable, ...]
    #: The arm whose effect the ATT is, if one was named.
    treated: int | None


def arms_of(values: pd.Series, treated: Hashable | None, reference: Hashable | None) -> Arms:
    levels = levels_of(values)[1].tolist()
    _refuse_unless_arms(values, levels, reference)
    if len(levels) > 2:
        return _several(values, treated, reference)
    if reference is not None and len(levels) == 2:
        if treated == reference:
            raise DataError(f"treated= and reference= both name {treated!r}. With two arms, give only one of them.")
        treated = levels[1 - levels.index(reference)] if treated is None else treated
    return Arms(treatment_flags(values, treated).astype(np.int8), (), 1)


def _refuse_unless_arms(values: pd.Series, levels: list[Hashable], reference: Hashable | None) -> None:
    if len(levels) > _MOST_ARMS:
        raise DataError(
            f"The treatment {values.name!r} has {len(levels):,} different values, so it is a dose, and we do not "
            f"handle those. Group it into two arms, or into at most {_MOST_ARMS} with one of them as the reference."
        )
    if reference is not None and reference not in levels:
        raise DataError(f"reference={reference!r} is not a value of {values.name!r}, which has {listing(levels)}.")
    if reference is None and len(levels) > 2:
        raise DataError(
            f"The treatment {values.name!r} has the values {listing(levels)} in {len(values)} rows. It needs exactly "
            f"two, unless these are all arms. Then name the comparator, as in reference={levels[0]!r}."
        )


def _several(values: pd.Series, treated: Hashable | None, reference: Hashable) -> Arms:
    places, levels = sorted_levels(values)
    first = levels.index(reference)
    labels = (levels[first], *levels[:first], *levels[first + 1 :])
    codes = np.where(places == first, 0, places + (places < first)).astype(np.int8)
    if treated is not None and treated not in labels:
        raise DataError(f"treated={treated!r} is not a value of {values.name!r}, which has {listing(labels)}.")
    if lone := [label for label, size in zip(labels, np.bincount(codes), strict=True) if size == 1]:
        raise DataError(
            f"The arm {listing(lone)} of {values.name!r} has only one unit, so nothing can be estimated for it. "
            "Correct its spelling, join it to another arm, or leave that row out."
        )
    return Arms(codes, labels, None if treated is None else labels.index(treated))
