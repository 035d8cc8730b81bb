"""Array helpers with no statistics in them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ednm_dsl.spaces.support.errors import ModelError

Array = NDArray[Any]
Real = float | np.floating | np.integer
Whole = int | np.integer


def row_hashes(rows: Array) -> Array:
    """A 64-bit hash of each row's values, the same on every machine."""
    hashes = np.zeros(len(rows), dtype=np.uint64)
    for start in range(0, len(rows), 16384):
        part = hashes[start : start + 16384]
        # Adding zero turns -0.0 into 0.0.
        for column in np.add(rows[start : start + 16384].T, 0.0, order="C", dtype=float).view(np.uint64):
            part ^= column
            part ^= part >> np.uint64(31)
            part *= np.uint64(0x9E3779B97F4A7C15)
            part ^= part >> np.uint64(29)
            part *= np.uint64(0xBF58476D1CE4E5B9)
    return hashes


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """The first position of each distinct row, and for every row which of those it equals."""
    hashes = row_hashes(rows)
    ordered = np.sort(hashes)
    if (ordered[1:] != ordered[:-1]).all():
        return np.arange(len(rows)), np.arange(len(rows))
    _, first, group = np.unique(hashes, return_index=True, return_inverse=True)
    if not np.array_equal(rows[first[group]], rows):
        _, first, group = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return first, group.ravel()


def members(codes: Array) -> list[Array]:
    """The positions that hold each code in use, by increasing code."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(codes) else []


def ranks(codes: Array) -> Array:
    """For each entry, how many before it hold the same code."""
    count = np.bincount(codes)
    rank = np.zeros(len(codes), dtype=np.int64)
    if count.max() > 1:
        rank[np.argsort(codes, kind="stable")] = np.arange(len(codes)) - np.repeat(np.cumsum(count) - count, count)
    return rank


def finite_floats(value: object, what: str, or_infinite: bool = False) -> Array:
    """A float copy of something a user supplied, refused unless every entry is a finite number."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError) as cause:
        raise ModelError(f"{what} must be an array of numbers: {cause}") from cause
    wrong = np.isnan(array) if or_infinite else ~np.isfinite(array)
    if wrong.any():
        where = tuple(np.argwhere(np.atleast_1d(wrong))[0].tolist())
        if or_infinite:
            raise ModelError(
                f"{what} holds NaN, first at position {where}. Give numbers, or infinity to forbid a pair."
            )
        raise ModelError(f"{what} holds NaN or infinity, first at position {where}. Give finite numbers.")
    return array


def positive(value: Real, what: str, *, or_zero: bool = False) -> float:
    if not (np.isfinite(value) and (value > 0 or (or_zero and value == 0))):
        raise ModelError(f"{what} must be finite and {'at least' if or_zero else 'above'} 0, not {value}.")
    return float(value)


@dataclass(frozen=True, eq=False)
class FrozenArray:
    """A private copy of a user's array that compares by value, so that models stay immutable."""

    values: Array

    def __post_init__(self) -> None:
        self.values.flags.writeable = False

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FrozenArray) and np.array_equal(self.values, other.values)

    def __hash__(self) -> int:
        return hash(self.values.shape)

    def __repr__(self) -> str:
        if self.values.size <= 144:
            return repr(self.values.tolist())
        return f"<{' x '.join(map(str, self.values.shape))} array>"


def conjugate(q: float) -> float:
    """The p with 1/p + 1/q = 1. The p-norm is the dual of the q-norm."""
    return np.inf if q == 1 else 1 / (1 - 1 / q)
