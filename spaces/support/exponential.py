"""exp in a form that compiles to vector instructions. Without AVX-512, NumPy's is several times slower."""

import math
from typing import no_type_check

import numpy as np

from ednm_dsl.spaces.support.compiling import compiled

_C = tuple(1 / math.factorial(k) for k in range(13))
_LANES, _F = 256, np.float32
#: Totals move into double precision after this many terms, or single precision would lose the small ones.
_RUN = 128


@compiled(inline="always", fastmath={"contract"})
@no_type_check
def _exp_double(x):
    """exp(x) = 2ⁿ·exp(x − n·ln 2), to two units in the last place, for x in [−708, 709]."""
    x = min(max(x, -708.0), 709.0)
    n = np.rint(x * 1.4426950408889634)
    r = x - n * 0.6931471803691238 - n * 1.9082149292705877e-10
    # The series in Estrin's order, whose terms do not wait for each other.
    r2 = r * r
    r4 = r2 * r2
    middle = _C[4] + _C[5] * r + r2 * (_C[6] + _C[7] * r)
    top = _C[8] + _C[9] * r + r2 * (_C[10] + _C[11] * r) + r4 * _C[12]
    series = 1 + (r + r2 * (_C[2] + _C[3] * r) + r4 * (middle + r4 * top))
    # Adding 2⁵² leaves a whole number in the low bits, from where it is shifted into the exponent.
    return series * np.int64(np.float64(n + (2.0**52 + 1023)).view(np.int64) << 52).view(np.float64)


@compiled(inline="always", fastmath={"contract"})
@no_type_check
def _exp_single(x):
    """The same in single precision, to about six digits, for x in [−87, 88]."""
    x = min(max(x, _F(-87)), _F(88))
    n = np.rint(x * _F(1.442695))
    r = x - n * _F(0.6931472)
    r2 = r * r
    series = _F(1) + r + r2 * (_F(_C[2]) + _F(_C[3]) * r + r2 * (_F(_C[4]) + _F(_C[5]) * r + r2 * _F(_C[6])))
    return series * np.int32(_F(n + _F(2.0**23 + 127)).view(np.int32) << np.int32(23)).view(np.float32)


@compiled(fastmath={"contract"})
@no_type_check
def _exp(x):
    if isinstance(x, np.float32):
        return _exp_single(x)
    return _exp_double(x)


@compiled(fastmath={"contract"})
@no_type_check
def exp_in_place(values):
    for k in range(len(values)):
        values[k] = _exp(values[k])


@compiled(fastmath={"contract"})
@no_type_check
def exp_product_times(left, right, weights):
    """exp(left @ right.T) @ weights, with no matrix leaving the cache. Columns must come in fours."""
    result, width = np.zeros(len(left)), left.shape[1]
    tile, exponent, total = np.zeros((width, _LANES), left.dtype), _lanes(left), _lanes(left)
    for start in range(0, len(left), _LANES):
        count = min(_LANES, len(left) - start)
        for i in range(count):
            for axis in range(width):
                tile[axis, i] = left[start + i, axis]
        for j in range(len(right)):
            for k in range(0, width, 4):
                a, b, c, d = right[j, k], right[j, k + 1], right[j, k + 2], right[j, k + 3]
                for i in range(_LANES):
                    exponent[i] += a * tile[k, i] + b * tile[k + 1, i] + c * tile[k + 2, i] + d * tile[k + 3, i]
            weight = weights[j]
            for i in range(_LANES):
                total[i] += weight * _exp(exponent[i])
                exponent[i] = 0.0
            if j % _RUN == 0 or j == len(right) - 1:
                _flush(total, result[start : start + count])
    return result


@compiled(fastmath={"contract"})
@no_type_check
def exp_product_both_ways(left, right, left_weights, right_weights):
    """E @ right_weights and left_weights @ E, for E = exp(left @ right.T), at the cost of one."""
    forward, backward, width = np.zeros(len(left)), np.zeros(len(right)), left.shape[1]
    tile, exponent, total, own = np.zeros((width, _LANES), left.dtype), _lanes(left), _lanes(left), _lanes(left)
    for start in range(0, len(left), _LANES):
        count = min(_LANES, len(left) - start)
        own.fill(0.0)
        for i in range(count):
            own[i] = left_weights[start + i]
            for axis in range(width):
                tile[axis, i] = left[start + i, axis]
        for j in range(len(right)):
            for k in range(0, width, 4):
                a, b, c, d = right[j, k], right[j, k + 1], right[j, k + 2], right[j, k + 3]
                for i in range(_LANES):
                    exponent[i] += a * tile[k, i] + b * tile[k + 1, i] + c * tile[k + 2, i] + d * tile[k + 3, i]
            weight = right_weights[j]
            for i in range(_LANES):
                exponent[i] = _exp(exponent[i])
                total[i] += weight * exponent[i]
            backward[j] += _drained(exponent, own)
            if j % _RUN == 0 or j == len(right) - 1:
                _flush(total, forward[start : start + count])
    return forward, backward


@compiled(fastmath={"contract", "reassoc"})
@no_type_check
def _drained(values, weights):
    """values·weights, leaving the values 0. Apart, because reordering sums would spoil `_exp`."""
    total = values.dtype.type(0)
    for i in range(_LANES):
        total += values[i] * weights[i]
        values[i] = 0.0
    return total


@compiled(inline="always")
@no_type_check
def _lanes(like):
    return np.zeros(_LANES, like.dtype)


@compiled()
@no_type_check
def _flush(totals, into):
    for i in range(len(into)):
        into[i] += totals[i]
    totals.fill(0.0)
