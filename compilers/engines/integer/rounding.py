"""From relaxed weights to whole controls."""

import numpy as np

from ednm_dsl.compilers.bound.weight_sets import WeightSet
from ednm_dsl.spaces.support.kinds import Floats, Indices


def rounded(weights: Floats, allowed: WeightSet, random: np.random.Generator, order: Indices | None = None) -> Indices:
    """Counts that sum to the size, each rounded up with the chance of its remainder (systematic sampling).

    Totals over any run of `order` are rounded too, so whole totals in strata are kept.
    """
    assert allowed.size
    wanted = weights * allowed.size
    if wanted.max() > allowed.most_copies + 1e-6:
        wanted = _capped(wanted, allowed.most_copies)
    counts = np.minimum(np.floor(wanted + 1e-6), allowed.most_copies).astype(np.int64)
    missing = allowed.size - counts.sum()
    if missing:
        order = random.permutation(len(counts)) if order is None else order
        # The remainders are laid end to end, and evenly spaced marks pick those that are rounded up.
        remainders = np.where(counts < allowed.most_copies, np.maximum(wanted - counts, 0), 0.0)
        reach = np.cumsum(remainders[order])
        marks = (np.arange(missing) + random.uniform(0.01, 0.99)) * (reach[-1] / missing)
        counts[order[np.searchsorted(reach, marks)]] += 1
    return np.asarray(counts)


def _capped(wanted: Floats, most: int) -> Floats:
    """The same total, with what exceeds `most` shared among the others in proportion to their room."""
    kept = np.minimum(wanted, most)
    return np.asarray(kept + (wanted - kept).sum() * (most - kept) / (most - kept).sum())
