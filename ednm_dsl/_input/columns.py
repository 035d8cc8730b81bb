"""One column of a user's frame, turned into numbers or refused with the reason."""

from __future__ import annotations

import re
from collections.abc import Hashable
from datetime import date, time, timedelta
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from ednm_dsl._input.frames import plain_series
from ednm_dsl._input.identifiers import FEWEST_TO_JUDGE, looks_like_identifier
from ednm_dsl._input.narrow_floats import widened
from ednm_dsl.spaces.data.units import suggestion
from ednm_dsl.spaces.support.errors import DataError, listing, warn
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask

_MOST_LEVELS = 1000
_SECONDS_A_DAY = 86_400
YES_OR_NO = ({"no": 0, "n": 0, "yes": 1, "y": 1}, {"false": 0, "f": 0, "true": 1, "t": 1})
_ZERO_OR_ONE = ({"0": 0, "1": 1}, *YES_OR_NO)
_NO_DOUBT = (*_ZERO_OR_ONE, {"control": 0, "treated": 1})


def column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    if isinstance(name, str) and frame.columns.inferred_type == "string" and frame.columns.is_unique and name in frame:
        # A search through thousands of names, for each of them, would take a minute.
        return plain_series(frame[name])
    hits = [k for k, other in enumerate(frame.columns) if other == name or str(other) == name]
    if not hits:
        raise DataError(f"There is no column {name!r}. {suggestion(str(name), list(map(str, frame.columns)))}")
    if len(hits) > 1:
        raise DataError(f"{len(hits)} columns are called {name!r}. Rename or drop all but one.")
    return plain_series(frame.iloc[:, hits[0]])


def rows_named(values: pd.Series, mask: Mask) -> str:
    noun = "rows" if mask.sum() > 1 else "row"
    return f"{noun} {listing(values.index[mask])}"


def is_missing(values: pd.Series) -> Mask:
    absent: Mask = values.isna().to_numpy()
    if values.dtype.kind == "f":  # Arrow and nullable floats tell NaN from null.
        absent = absent | np.isnan(values.to_numpy(float, na_value=np.nan))
    return absent


def treatment_flags(values: pd.Series, treated: Hashable | None) -> Mask:
    codes, found = levels_of(values)
    levels = list(found.tolist())
    if len(levels) != 2:
        noun = "values" if len(levels) > 1 else "value"
        described = f"the {noun} {listing(levels)}" if levels else "no values"
        raise DataError(
            f"The treatment {values.name!r} has {described} in {len(values)} rows. "
            "It needs exactly two: both treated units and controls."
        )
    if treated is not None:
        if treated not in levels:
            raise DataError(f"treated={treated!r} is not a value of {values.name!r}, which has {listing(levels)}.")
        return np.asarray(codes == levels.index(treated))
    if set(levels) == {0, 1}:
        return np.asarray(codes == levels.index(1))
    words = [str(level).strip().casefold() for level in levels]
    for meaning in _NO_DOUBT:
        flags = [meaning.get(word) for word in words]
        if set(flags) == {0, 1}:
            return np.asarray(codes == flags.index(1))
    raise DataError(
        f"The treatment {values.name!r} has the values {listing(levels)}. Say which marks the treated, "
        f"as in treated={levels[1]!r} or treated={levels[0]!r}."
    )


def as_numbers(values: pd.Series) -> Floats | None:
    """Floats, with NaN where missing, or None if the column holds labels. Dates, times and durations count days."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return None
    kind = values.dtype.kind
    if isinstance(values.dtype, pd.PeriodDtype):
        return as_numbers(values.dt.to_timestamp())
    if kind == "c":
        raise DataError(f"The column {values.name!r} is complex. Use its real and imaginary parts.")
    if kind == "f":
        return widened(values.to_numpy(getattr(values.dtype, "numpy_dtype", values.dtype), na_value=np.nan))
    if kind in "biu":
        return np.array(values.to_numpy(float, na_value=np.nan))
    if kind == "m":
        return np.asarray(values.dt.total_seconds().to_numpy(float, na_value=np.nan) / _SECONDS_A_DAY)
    if kind == "M":
        return _days(values)
    if kind != "O" or isinstance(values.dtype, pd.StringDtype):
        return None
    return _objects_as_numbers(values.astype(object))


def _objects_as_numbers(objects: pd.Series) -> Floats | None:
    types = set(map(type, objects.dropna()))
    if all(issubclass(t, Real | Decimal | np.bool_) for t in types):
        if types & {np.float16, np.float32}:  # Printed, they are the decimals that they stand for.
            objects = pd.Series([str(x) if isinstance(x, np.floating) else x for x in objects], dtype=object)
        return np.array(objects.where(objects.notna(), np.nan).to_numpy(float))
    if any(all(issubclass(t, family) for t in types) for family in (date, time | timedelta)):
        return _days(objects)
    return None


def _days(values: pd.Series) -> Floats:
    """Through seconds, because a count of nanoseconds ends in the year 2262."""
    codes, distinct = pd.factorize(values)
    seconds = np.array([*map(_seconds, distinct), np.nan])  # A gap has the code -1, and so gets the NaN.
    return np.asarray(seconds[codes] / _SECONDS_A_DAY)


def _seconds(moment: date | time | timedelta) -> float:
    """Since 1970 for a date, and since midnight for a time of day."""
    if isinstance(moment, time):
        return 3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6
    if isinstance(moment, timedelta):
        return moment.total_seconds()
    return float(pd.Timestamp(moment).timestamp())


def as_zero_or_one(values: pd.Series) -> Floats | None:
    """For labels such as yes and no: 1 and 0, with NaN where missing. None for any other labels."""
    codes, levels = levels_of(values)
    words = [str(level).strip().casefold().removesuffix(".0") for level in levels]
    for meaning in _ZERO_OR_ONE:
        if set(words) <= meaning.keys():
            numbers = np.array([*(meaning[word] for word in words), np.nan])
            return np.asarray(numbers[codes])
    return None


def encode(values: pd.Series) -> list[tuple[str, Floats]]:
    """The float columns that stand for a covariate. What is missing gets the median and an indicator."""
    name = str(values.name)
    absent = is_missing(values)
    if absent.all():
        raise DataError(f"The covariate {name!r} has no values at all. Leave it out.")
    indicator = [(f"{name}_missing", absent.astype(float))] if absent.any() else []
    numbers = as_numbers(values)
    if numbers is None:
        return _indicators(values, name) + indicator
    if np.isinf(numbers).any():
        raise DataError(
            f"The covariate {name!r} is infinite in {rows_named(values, np.isinf(numbers))}. "
            "Correct those values, or set them to NaN and choose missing=."
        )
    is_time = isinstance(values[~absent].iloc[0], date | time | timedelta | pd.Period)
    if not is_time and looks_like_identifier(name, numbers[~absent]):
        _warn_of_identifier(name)
    if absent.any():
        numbers[absent] = np.median(numbers[~absent])
    return [(name, numbers), *indicator]


def _warn_of_identifier(name: str) -> None:
    warn(f"The covariate {name!r} looks like an identifier, which says nothing about a unit. Leave it out if it is.")


def levels_of(values: pd.Series) -> tuple[Indices, pd.Index]:
    """Each row's code, and the distinct values."""
    try:
        codes, levels = pd.factorize(values)
    except (TypeError, NotImplementedError) as cause:
        raise DataError(f"The column {values.name!r} holds lists or the like. Give one value a row.") from cause
    return codes, levels


def sorted_levels(values: pd.Series) -> tuple[Indices, list[Hashable]]:
    """The same in the order of the categories, or else of the values. A gap has the code −1."""
    codes, levels = levels_of(values)
    try:
        order = levels.argsort()
    except TypeError:  # Numbers among text.
        order = levels.astype(str).argsort()
    return np.append(np.argsort(order), -1)[codes], levels[order].tolist()


def _indicators(values: pd.Series, name: str) -> list[tuple[str, Floats]]:
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    codes, levels = levels_of(values)
    labels = [str(level) for level in levels]
    if not declared:
        _refuse_spoilt_numbers(values, codes, labels)
    _check_count_of_levels(name, len(labels), int((codes >= 0).sum()), declared)
    order = np.argsort(values.cat.categories.get_indexer(levels) if declared else labels)
    return [(f"{name}_{labels[k]}", (codes == k).astype(float)) for k in order]


def _check_count_of_levels(name: str, levels: int, rows: int, declared: bool) -> None:
    found = f"The covariate {name!r} has {levels:,} different labels in {rows:,} rows"
    most_are_single = levels > rows / 2
    if most_are_single and levels > (_MOST_LEVELS if declared else FEWEST_TO_JUDGE):
        raise DataError(f"{found}, as an ID or free text has. Leave it out, or group its levels.")
    if levels > _MOST_LEVELS:
        raise DataError(f"{found}. Leave it out, group its levels, or match exactly with .within({name!r}).")
    if levels == rows:  # Then no treated unit shares its label with a control.
        _warn_of_identifier(name)


def _refuse_spoilt_numbers(values: pd.Series, codes: Indices, labels: list[str]) -> None:
    """Numbers that became text, through a stray word or a unit, must not pass as the levels of a factor."""
    number = re.compile(r"\s*[-+−]?[$€£]?\s*(\d[\d.,' \xa0]*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£]?\s*")
    numeric = np.array([bool(number.fullmatch(label)) for label in labels])
    is_present = codes >= 0
    stray = is_present & ~numeric[codes]
    way_out = "Convert the column to numbers, or to the category type if these are labels."
    if stray.any() and numeric.any() and (stray.sum() <= is_present.sum() / 2 or numeric.sum() > 5):
        words = listing(np.array(labels)[~numeric])
        raise DataError(
            f"The covariate {values.name!r} holds numbers, but also {words} in {rows_named(values, stray)}. {way_out}"
        )
    if numeric.all() and len(labels) > 10:
        if len(labels) == is_present.sum():
            way_out += " If it is an ID, leave it out."
        raise DataError(f"The covariate {values.name!r} holds numbers as text, such as {labels[0]!r}. {way_out}")


def encode_like(values: pd.Series, known: pd.Series, fill: bool) -> list[Floats]:
    """A target's column in the float columns that `encode` gives for the study's, `known`.

    Where the study has no gap there is no indicator. A gap in the target is then refused, unless `fill`.
    """
    name = str(known.name)
    absent = is_missing(values)
    indicator = [absent.astype(float)] if is_missing(known).any() else []
    needs_filling = absent.any() and not indicator
    if needs_filling:
        gaps = f"The target's {name!r} is missing (NaN) in {rows_named(values, absent)}, and in no row of the study"
        if not fill:
            raise DataError(f'{gaps}. Fill it in, or use missing="drop" or missing="indicator".')
        filling = "most common level" if as_numbers(known) is None else "median"
        warn(f"{gaps}, so no indicator of the gaps can be balanced. They were filled in with the study's {filling}.")
    own = as_numbers(known)
    if own is not None:
        numbers = np.full(len(values), np.nan) if absent.all() else as_numbers(values)
        if numbers is None or np.isinf(numbers).any():
            raise DataError(f"The target's {name!r} needs finite numbers, as in the study. Convert or correct it.")
        return [np.where(absent, np.nanmedian(own), numbers), *indicator]
    encoded = [flags for _, flags in _indicators(known, name)]
    levels = pd.Index([known.iloc[flags.argmax()] for flags in encoded], dtype=object)
    codes = levels.get_indexer(values.astype(object))
    if needs_filling:
        codes[absent] = np.argmax([flags.sum() for flags in encoded])
    new = (codes < 0) & ~absent
    if new.any():
        raise DataError(
            f"The target's {name!r} has the level {listing(values[new].unique())}, which the study lacks, so no "
            f"weights can stand for {rows_named(values, new)}. Recode it as one of {listing(levels)}, or remove them."
        )
    return [*((codes == k).astype(float) for k in range(len(levels))), *indicator]
