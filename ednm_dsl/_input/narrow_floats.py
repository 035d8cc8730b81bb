"""Widens float32 and float16 to the decimals that they stand for.

The float32 nearest to 32.4 is 32.400001525…, which would lie beyond a caliper of 1 from 31.4. So each value
becomes the shortest decimal that rounds to it, which is also what NumPy prints.
"""

from __future__ import annotations

import numpy as np

from ednm_dsl.spaces.support.kinds import Floats, Indices

#: A float32 keeps any decimal of 6 digits, and 9 digits name any float32.
_DIGITS = range(6, 10)
#: A double holds these exactly, so scaling by one rounds only once.
_POWERS_OF_TEN = np.array([float(10**k) for k in range(23)])
#: This many values at a time stay in the processor's cache.
_BLOCK = 16_384


def widened(values: Floats) -> Floats:
    """A float64 copy of a vector of floats."""
    if values.dtype.itemsize >= 8:
        return values.astype(float)
    return np.concatenate([_decimals(block) for block in np.array_split(values, len(values) // _BLOCK + 1)])


def _decimals(values: Floats) -> Floats:
    wide = values.astype(float)
    pending = np.flatnonzero(np.isfinite(values) & (values != 0))
    if values.dtype == np.float32:
        # Printing takes a microsecond a value, so it is left for sizes beyond the exact powers of ten.
        exponents = np.floor(np.log10(abs(wide[pending]))).astype(int)
        ordinary = (exponents >= _DIGITS[-1] - len(_POWERS_OF_TEN)) & (exponents < len(_POWERS_OF_TEN))
        rows = pending[ordinary]
        pending = pending[~ordinary]
        wide[rows] = _shortest(wide[rows], exponents[ordinary])
    distinct, which = np.unique(values[pending], return_inverse=True)
    wide[pending] = distinct.astype(str).astype(float)[which]
    return wide


def _shortest(exact: Floats, exponents: Indices) -> Floats:
    """Each value, rounded to the fewest digits that still give the same float32."""
    shortest = exact.copy()
    rows = np.arange(len(exact))
    for digits in _DIGITS:
        x = exact[rows]
        places = digits - 1 - exponents[rows]
        up = _POWERS_OF_TEN[np.maximum(places, 0)]
        down = _POWERS_OF_TEN[np.maximum(-places, 0)]
        rounded = np.rint(x * up / down) * down / up
        same = rounded.astype(np.float32) == x
        shortest[rows[same]] = rounded[same]
        rows = rows[~same]
    return shortest
