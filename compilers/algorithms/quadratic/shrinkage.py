"""The proximal map of ½(Σₖ‖zₖ‖)² plus a box on further entries, and its derivative.

Each norm is the 2-norm or the ∞-norm of a group of entries. Every group gives up one common amount, so small groups
vanish (Kowalski 2009 calls this the elitist lasso). A 2-norm gives it up in length. An ∞-norm is clipped until that
much is cut off in all. An entry with a box is clipped to it, but by no more than the price of leaving it allows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask

_MOST_STEPS = 100


@dataclass(frozen=True, eq=False)
class Shrunk:
    z: Floats
    #: The derivative is diag(`diagonal`) + Σₖ `radial`ₖ·uₖuₖᵀ − `shared`·uuᵀ, where u is `direction`.
    diagonal: Floats
    radial: Floats
    direction: Floats
    shared: float


def group_norms(z: Floats, group: Indices, is_max: Mask) -> Floats:
    """`group` is ascending, and `is_max` says for each group whether it has the ∞-norm."""
    lengths = np.sqrt(np.bincount(group, z * z))
    if not is_max.any():
        return lengths
    return np.where(is_max, np.maximum.reduceat(abs(z), np.searchsorted(group, np.arange(len(is_max)))), lengths)


def shrink_groups(v: Floats, group: Indices, is_max: Mask, step: float) -> Shrunk:
    lengths = np.sqrt(np.bincount(group, v * v))
    if not lengths.any() or (len(lengths) == 1 and not is_max.any()):
        return Shrunk(v / (1 + step), np.full(len(v), 1 / (1 + step)), 0 * lengths, 0 * v, 0.0)
    if is_max.any():
        return _with_largest_entries(v, group, is_max, step)
    descending = -np.sort(-lengths)
    cuts = step * np.cumsum(descending) / (1 + step * np.arange(1, len(lengths) + 1))
    # `cuts[k]` would be the common length if the k + 1 longest groups were left.
    left = int((descending > cuts).sum())
    cut = cuts[left - 1]
    survives = lengths > cut
    safe = np.where(survives, lengths, np.inf)
    kept = np.where(survives, 1 - cut / safe, 0.0)
    return Shrunk(v * kept[group], kept[group], survives - kept, v / safe[group], step / (1 + step * left))


class _Clipping:
    """The level at which a vector must be clipped for a given amount to be cut off."""

    def __init__(self, v: Floats) -> None:
        descending = -np.sort(-abs(v))
        self.totals = np.cumsum(descending)
        self.amounts = self.totals - np.arange(1, len(v) + 1) * descending

    def at(self, amount: float) -> tuple[float, int]:
        """The level, and how many entries are clipped."""
        count = max(int(np.searchsorted(self.amounts, amount, side="right")), 1)
        return max(float(self.totals[count - 1] - amount) / count, 0.0), count


def _with_largest_entries(v: Floats, group: Indices, is_max: Mask, step: float) -> Shrunk:
    starts = np.searchsorted(group, np.arange(len(is_max) + 1))
    clippings = {k: _Clipping(v[starts[k] : starts[k + 1]]) for k in np.flatnonzero(is_max)}
    lengths = np.sqrt(np.bincount(group, v * v))
    counts = np.ones(len(lengths))
    # The common amount is step times the sum of the norms that it leaves. That sum is convex and piecewise linear, so
    # Newton's method reaches it from below in finitely many steps.
    cut = 0.0
    for _ in range(_MOST_STEPS):
        norms = np.maximum(lengths - cut, 0)
        for k, clipping in clippings.items():
            norms[k], counts[k] = clipping.at(cut)
        survives = norms > 0
        steepness = 1 + step * (survives / counts).sum()
        rise = (step * norms.sum() - cut) / steepness
        if rise <= 1e-16 * cut:
            break
        cut += rise

    safe = np.where(survives, lengths, np.inf)
    kept = norms / safe
    level = norms[group]
    in_max = is_max[group]
    is_clipped = abs(v) >= level
    z = np.where(in_max, np.clip(v, -level, level), v * kept[group])
    diagonal = np.where(in_max, ~is_clipped, kept[group])
    direction = np.where(in_max, np.sign(v) * is_clipped * (survives / counts)[group], v / safe[group])
    return Shrunk(z, diagonal, np.where(is_max, survives * counts, survives - kept), direction, step / steepness)


def clip_softly(v: Floats, low: Floats, high: Floats, most: Floats) -> tuple[Floats, Mask]:
    """`v` moved towards its box by at most `most`, and where the result follows `v`."""
    clipped = np.clip(v, low, high)
    excess = v - clipped
    left_outside = excess - np.clip(excess, -most, most)
    follows = ((low < v) & (v < high)) | (abs(excess) > most)
    return clipped + left_outside, follows
