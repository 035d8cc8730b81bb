"""Penalised kernels that spread the weight over tens of thousands: steer in single precision, prove in double.

A pass of all controls against those with weight is what costs. Nyström features of a sample (Williams and Seeger
2001) stand in for the Hessian, so that few passes are needed, and each is taken roughly, at under half the price. Once
the rough slope says that the gap has closed, one exact pass gives the true slope, and the search goes on from that
if it must. On the benchmark's two sizes this is over twice as fast as the restrict and price loop.

The bound is the objective's tangent at the weights (Frank and Wolfe 1956), and only ever from an exact pass.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ednm_dsl.compilers.algorithms.quadratic.low_rank import LowRank
from ednm_dsl.compilers.algorithms.quadratic.simplex import cap_over_base, rebalanced
from ednm_dsl.compilers.bound.candidates import Candidate, Effort
from ednm_dsl.compilers.bound.twins import Classes
from ednm_dsl.compilers.bound.witnesses import NO_CLAIM
from ednm_dsl.compilers.engines.composed.loop import restrict_and_price
from ednm_dsl.compilers.engines.quadratic.form import QuadraticForm
from ednm_dsl.spaces.data.gram import Gram
from ednm_dsl.spaces.support.arrays import Array, distinct_rows
from ednm_dsl.spaces.support.kinds import Floats, Indices
from ednm_dsl.spaces.support.logs import optional
from ednm_dsl.spaces.support.resources import map_blocks, one_blas_thread, require_memory

_NAME = "rough passes"
#: Where a pass has fewer kernel values than this, the loop is as fast, and goes on to more digits.
_CHEAP_PASS = 1e8
#: The square of the number of landmarks, for each control that gets weight; and the most entries of their features.
_LANDMARKS_SQUARED, _MOST_ENTRIES = 25, 3e8
#: A landmark whose new part is below this share of the kernel's size would be lost in single precision.
_DISTINCT = 1e-6
#: After this many rough passes, or exact ones, the penalty is too small for these features and the loop takes over.
_MOST_ROUGH, _MOST_EXACT = 40, 3
#: The share of the tolerance that the rough gap must reach.
_AIM = 0.5
#: A step is solved to this share of the gap, in units of the accuracy that the last one needs.
_LOOSE = 0.1
#: A weight below this share of an even one is rounding.
_DUST = 1e-6


def rough_passes(form: QuadraticForm, spread: float, effort: Effort) -> Iterator[Candidate]:
    """`spread` is about how many controls will get weight."""
    instance = form.instance
    passes = _passes(form, spread, effort)
    with optional("Steering in single precision", np.linalg.LinAlgError):
        while spread * len(instance.pool) > _CHEAP_PASS:
            with one_blas_thread():  # The large products run on threads of our own.
                found = next(passes, None)
            if found is None:
                break
            yield found
            if instance.gap(found.objective, found.bound) <= effort.tolerance:
                return
    yield from restrict_and_price(instance, effort)


def _passes(form: QuadraticForm, spread: float, effort: Effort) -> Iterator[Candidate]:
    instance, gram = form.instance, form.gram
    classes = instance.classes(*distinct_rows(gram.points[instance.pool]))
    units = instance.pool[classes.first]
    group, cap = classes.group, instance.allowed.cap
    model = _nystrom(form, units, classes, spread)
    accuracy = 0.02 * effort.tolerance * instance.gap_unit * math.sqrt(instance.lam / spread)

    def stepped(x: Array, slope: Array, accuracy: float) -> Array:
        x = model.step(x, slope, accuracy)
        return rebalanced(x * (x > _DUST * classes.base / len(group)), cap * classes.count)

    def candidate(x: Array, squared_error: float, slope: Array) -> Candidate:
        return form.candidate(classes.spread(x), max(squared_error, 0), slope[group], _NAME)

    def whole_pass(x: Floats, dtype: type) -> tuple[float, Floats]:
        signed = instance.signed(classes.spread(x))
        product = np.zeros(len(gram))
        rows = np.union1d(instance.sources, instance.pool)
        product[rows] = gram.applied(rows, signed[rows], dtype)
        return float(signed @ product), -product[units]

    x = stepped(np.zeros(len(units)), np.zeros(len(units)), 1000 * accuracy)
    squared_error, slope = whole_pass(x, np.float32)
    found = candidate(x, squared_error, slope)
    yield replace(found, claim=NO_CLAIM)
    exact_passes = 0
    earlier_gap = 0.0
    for _ in range(_MOST_ROUGH):
        gap = instance.gap(found.objective, found.bound)
        step = stepped(x, slope, accuracy * max(1, _LOOSE * gap / effort.tolerance)) - x
        # If the gap falls by the same factor again, these are the weights to prove.
        is_exact = gap * gap <= _AIM * effort.tolerance * max(earlier_gap, gap)
        if is_exact:
            squared_error, after = whole_pass(x + step, float)
        else:
            after = slope + gram.applied(units, step, np.float32)
            squared_error += float(step @ (slope + after))
        found = candidate(x + step, squared_error, after)
        yield found if is_exact else replace(found, claim=NO_CLAIM)
        exact_passes += is_exact
        if exact_passes == _MOST_EXACT:
            return
        if not is_exact:  # Or the rough passes' rounding would pass for curvature.
            model.learn(step, after - slope)
        x = x + step
        slope = after
        earlier_gap = gap


def _nystrom(form: QuadraticForm, units: Indices, classes: Classes, spread: float) -> LowRank:
    """The features are centred at the target's mean, so that ‖Ψᵀx‖ is the error as far as they can see it."""
    from scipy.linalg.lapack import dpstrf, dtrtri

    instance, gram = form.instance, form.gram
    wanted = int(min(math.sqrt(_LANDMARKS_SQUARED * spread), _MOST_ENTRIES / len(units)))
    # The weight will lie where the target does. The landmarks move no result beyond the tolerance.
    near = np.union1d(instance.sources, units[:: len(units) // wanted + 1])
    landmarks = np.random.default_rng(0).permutation(near)[:wanted]
    block = gram.block(landmarks, landmarks)
    lower, pivots, rank, _ = dpstrf(block, lower=1, tol=_DISTINCT * block.diagonal().max())
    landmarks = landmarks[pivots[:rank] - 1]  # LAPACK counts from 1.
    turn = dtrtri(np.tril(lower[:rank, :rank]), lower=1)[0].T  # It makes the landmarks' functions orthonormal.
    width = 1 + rank + _MOST_ROUGH
    what = f"{rank:,} kernel features of {len(units):,} controls"
    require_memory(5.0 * len(units) * width, what, "Split the study with .within(...).")
    centre = gram.times(landmarks, instance.sources, instance.target[instance.sources])
    columns = np.zeros((len(units), width), np.float32)
    columns[:, 0] = 1
    _fill(columns[:, 1 : 1 + rank], gram, units, landmarks, centre.astype(np.float32), turn.astype(np.float32))
    cap = cap_over_base(instance.allowed.cap, classes.count, classes.base)
    return LowRank(columns, 1 + rank, classes.base, cap, instance.lam)


def _fill(features: Array, gram: Gram, units: Array, landmarks: Array, centre: Array, turn: Array) -> None:
    half = len(turn) // 2

    def fill(rows: slice) -> None:
        block = gram.block(units[rows], landmarks, np.float32) - centre
        features[rows, :half] = block[:, :half] @ turn[:half, :half]  # The rest of those columns of `turn` is 0.
        features[rows, half:] = block @ turn[:, half:]

    map_blocks(fill, len(units), len(landmarks), 1 << 19)
