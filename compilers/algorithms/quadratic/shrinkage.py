"""The proximal map of ½(Σₖ‖zₖ‖₂)² plus a box on further entries, and its derivative.

Every group shrinks towards 0 by one common length, so small groups vanish (Kowalski 2009 calls this the elitist
lasso). An entry with a box is clipped to it, but by no more than the price of leaving it allows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask


@dataclass(frozen=True, eq=False)
class Shrunk:
    z: Floats
    #: The derivative is diag(`diagonal`) + Σₖ `radial`ₖ·uₖuₖᵀ − `shared`·uuᵀ, where u is `direction`.
    diagonal: Floats
    radial: Floats
    direction: Floats
    shared: float


def shrink_groups(v: Floats, group: Indices, step: float) -> Shrunk:
    lengths = np.sqrt(np.bincount(group, v * v))
    if len(lengths) == 1 or not lengths.any():
        return Shrunk(v / (1 + step), np.full(len(v), 1 / (1 + step)), 0 * lengths, 0 * v, 0.0)
    descending = -np.sort(-lengths)
    cuts = step * np.cumsum(descending) / (1 + step * np.arange(1, len(lengths) + 1))
    # `cuts[k]` would be the common length if the k + 1 longest groups were left.
    left = int((descending > cuts).sum())
    cut = cuts[left - 1]
    survives = lengths > cut
    safe = np.where(survives, lengths, np.inf)
    kept = np.where(survives, 1 - cut / safe, 0.0)
    return Shrunk(v * kept[group], kept[group], survives - kept, v / safe[group], step / (1 + step * left))


def clip_softly(v: Floats, low: Floats, high: Floats, most: Floats) -> tuple[Floats, Mask]:
    """`v` moved towards its box by at most `most`, and where the result follows `v`."""
    clipped = np.clip(v, low, high)
    excess = v - clipped
    left_outside = excess - np.clip(excess, -most, most)
    follows = ((low < v) & (v < high)) | (abs(excess) > most)
    return clipped + left_outside, follows
