"""The indicators of all subgroups that one or two thresholds cut, as a matrix that is never formed.

Its columns come in groups: one for each covariate, laid out as `Cuts.sums` is, and one for each pair of covariates,
laid out as `Cuts.corner_sums` is. So a product with it is a histogram and a cumulative sum for each group.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ednm_dsl.spaces.data.implicit import Binding, Implicit
from ednm_dsl.spaces.data.thresholds import Cuts, Side
from ednm_dsl.spaces.support.arrays import Array, members
from ednm_dsl.spaces.support.kinds import Floats, Indices


class Recurrence(NamedTuple):
    """Φᵀv = `read` @ c, for the c with `steps` @ c = `cells` @ v. All three matrices are sparse."""

    cells: Any
    steps: Any
    read: Any


@dataclass(frozen=True, eq=False)
class Indicators(Implicit):
    #: Each covariate's name and thresholds.
    names: tuple[str, ...]
    cuts: tuple[Cuts, ...]
    #: The one or two covariates of each group.
    groups: tuple[tuple[int, ...], ...]

    def _layout(self, group: tuple[int, ...]) -> tuple[int, ...]:
        """A side for each of its covariates, and then a threshold for each."""
        return (2,) * len(group) + tuple(len(self.cuts[k].thresholds) for k in group)

    @cached_property
    def _starts(self) -> Indices:
        return np.cumsum([0, *(math.prod(self._layout(group)) for group in self.groups)])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cuts[0].bins), int(self._starts[-1])

    @property
    def size(self) -> int:
        return self.shape[0] * len(self.groups) + 3 * self.shape[1]

    @property
    def identity(self) -> Array:
        return np.column_stack([cuts.bins for cuts in self.cuts])

    def largest_entry(self) -> float:
        return 1.0

    def __getitem__(self, rows: Indices) -> Indicators:
        return replace(self, cuts=tuple(replace(cuts, bins=cuts.bins[rows]) for cuts in self.cuts))

    def __rmatmul__(self, weights: Floats) -> Floats:
        sums = []
        for first, *second in self.groups:
            cuts = self.cuts[first]
            sums.append(cuts.corner_sums(self.cuts[second[0]], weights) if second else cuts.sums(weights))
        return np.concatenate(sums, axis=None)

    def __matmul__(self, beta: Floats) -> Floats:
        values = np.zeros(self.shape[0])
        for group, own in zip(self.groups, np.split(beta, self._starts[1:-1]), strict=True):
            if own.any():
                table = own.reshape(self._layout(group))
                for axis in range(-len(group), 0):
                    table = _at_bins(table, axis)
                values += table[tuple(self.cuts[k].bins for k in group)]
        return values

    def sides(self, column: int) -> tuple[Side, ...]:
        """The subgroup that this column indicates."""
        ((_, group, place),) = self._located(np.array([column]))
        pairs = zip(group, place[: len(group), 0], place[len(group) :, 0], strict=True)
        return tuple(Side(k, self.cuts[k].thresholds[cut], bool(is_above)) for k, is_above, cut in pairs)

    def _located(self, chosen: Indices) -> Iterator[tuple[Indices, tuple[int, ...], Indices]]:
        """For each group: which of the chosen columns are in it, the group, and their places in its layout."""
        number = np.searchsorted(self._starts, chosen, side="right") - 1
        for own in members(number):
            k = number[own[0]]
            group = self.groups[k]
            yield own, group, np.array(np.unravel_index(chosen[own] - self._starts[k], self._layout(group)))

    def columns(self, chosen: Indices) -> Floats:
        found = np.ones((len(chosen), self.shape[0]), dtype=bool)
        for own, group, place in self._located(chosen):
            for k, is_above, cut in zip(group, place[: len(group)], place[len(group) :], strict=True):
                found[own] &= (self.cuts[k].bins > cut[:, None]) == is_above[:, None].astype(bool)
        return found.T.astype(float, order="C")

    @property
    def is_nested(self) -> bool:
        return all(len(group) == 1 for group in self.groups)

    def binding(self, target: Floats, pool: Indices) -> Binding:
        """One side of each threshold, since the other's imbalance is its negative.

        Across bins that lack the target, or that lack the pool, the imbalance moves one way. So only the ends count.
        """
        if not self.is_nested:
            return super().binding(target, pool)
        cuts, places = list(self.cuts), []
        for (k,), start in zip(self.groups, self._starts, strict=False):
            kept = np.arange(len(cuts[k].thresholds))
            for rows in (np.flatnonzero(target), pool):
                is_held = np.bincount(cuts[k].bins[rows], minlength=len(kept) + 1) > 0
                is_end = is_held[:-1] | is_held[1:]
                kept = kept[is_end]
                cuts[k] = Cuts(cuts[k].thresholds[is_end], np.append(0, np.cumsum(is_end))[cuts[k].bins])
            places.append(start + kept)
        narrower = replace(self, cuts=tuple(cuts))
        columns = [start + np.arange(len(own)) for start, own in zip(narrower._starts, places, strict=False)]
        return Binding(narrower, np.concatenate(columns), np.concatenate(places))

    def recurrence(self) -> Recurrence:
        """Each c is the mass at or below a bin, or a pair of bins. Its differences are the histogram."""
        from scipy import sparse

        n = self.shape[0]
        cells, steps, read = [], [], []
        for group in self.groups:
            counts = [len(self.cuts[k].thresholds) + 1 for k in group]
            cell = np.ravel_multi_index([self.cuts[k].bins for k in group], counts)
            cells.append(sparse.csr_array((np.ones(n), (cell, np.arange(n))), (math.prod(counts), n)))
            differences = [sparse.eye_array(count) - sparse.eye_array(count, k=-1) for count in counts]
            sides = [_reading(count) for count in counts]
            if len(group) == 1:
                steps.append(differences[0])
                read.append(sparse.vstack(sides[0]))
            else:
                steps.append(sparse.kron(*differences))
                read.append(sparse.vstack([sparse.kron(one, other) for one in sides[0] for other in sides[1]]))
        return Recurrence(sparse.vstack(cells, "csr"), sparse.block_diag(steps, "csr"), sparse.block_diag(read, "csr"))

    def approximate_inverse(self, chosen: Indices, mass: Floats, diagonal: Floats) -> Callable[[Floats], Floats]:
        """Exact within each covariate, for centred columns. It takes different covariates to be independent."""
        solves = []
        for own, group, place in self._located(chosen):
            if len(group) == 1:
                order = np.argsort(place[1], kind="stable")
                is_above, cut = place[:, order]
                solves.append(
                    (own[order], _chain_inverse(self.cuts[group[0]], cut, is_above, mass, diagonal[own[order]]))
                )

        def solved(right: Floats) -> Floats:
            found: Floats = right / (mass.sum() + diagonal)
            for own, solve in solves:
                found[own] = solve(right[own])
            return found

        return solved


def _at_bins(table: Floats, axis: int) -> Floats:
    """From coefficients for both sides, which are the first axis, and thresholds along `axis`, to values at bins."""
    below, above = np.moveaxis(table, axis, -1)
    values = np.zeros((*below.shape[:-1], below.shape[-1] + 1))
    values[..., 1:] = np.cumsum(above - below, axis=-1)
    values += below.sum(axis=-1, keepdims=True)
    return np.moveaxis(values, -1, axis)


def _reading(bins: int) -> list[Any]:
    """From the cumulative mass to that at or below each threshold, and to that above it."""
    from scipy import sparse

    below = sparse.eye_array(bins - 1, bins, format="csr")
    total = sparse.csr_array((np.ones(bins - 1), (np.arange(bins - 1), np.full(bins - 1, bins - 1))), below.shape)
    return [below, total - below]


def _chain_inverse(
    cuts: Cuts, cut: Indices, is_above: Indices, mass: Floats, diagonal: Floats
) -> Callable[[Floats], Floats]:
    """Nested indicators have the covariance of a Brownian bridge, whose inverse T is tridiagonal.

    So (T⁻¹ + D)⁻¹ = T(1 + DT)⁻¹ takes one banded solve.
    """
    from scipy.linalg import solve_banded

    below = np.cumsum(np.bincount(cuts.bins, mass, len(cuts.thresholds) + 1))
    between = np.diff(below[cut], prepend=0, append=below[-1])
    # An interval with no mass would make T infinite.
    heaviest = mass.max(initial=0) or 1
    links = 1 / np.where(between > 0, np.maximum(between, 1e-6 * heaviest), 0.1 * heaviest)
    bands = np.zeros((3, len(cut)))
    bands[0, 1:] = -diagonal[:-1] * links[1:-1]
    bands[1] = 1 + diagonal * (links[:-1] + links[1:])
    bands[2, :-1] = -diagonal[1:] * links[1:-1]
    sign = 1 - 2 * is_above

    def solved(right: Floats) -> Floats:
        inner = solve_banded((1, 1), bands, sign * right, check_finite=False)
        return np.asarray(-sign * np.diff(links * np.diff(inner, prepend=0, append=0)))

    return solved
