"""The lower bound that a point of the dual proves, by weak duality.

Let F be the sum of the witness's functions, and let it lie in τ times the ball. For the signed weights a of any
weights, τ·error ≥ Fᵀa, and so also ½·error² ≥ Fᵀa − ½τ². Each constraint adds its price times its slack, which is never
positive for allowed weights. What results is linear in the weights but for the penalty, and `lowest` gives its least
value exactly. So the bound holds for any witness whatever. A good one only makes it tight.

Where the error is the larger of two directions of bias, it is at least any mixture of the two. So their functions lie
in shares of τ times their balls, and the shares add up to 1.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.pieces import Piece, pieces, usable_controls
from ednm_dsl.compilers.bound.view import flow_distances
from ednm_dsl.compilers.bound.witnesses import BallPoint, Coefficients, Combination, Dual, FlowPrices, Function
from ednm_dsl.compilers.checking.potentials import Offers, least_costs
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.summands import BOTH, share_of
from ednm_dsl.spaces.data.factored import Factored
from ednm_dsl.spaces.data.partition import Partition
from ednm_dsl.spaces.support.arrays import conjugate
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask

_ROUNDING = 1e-15
#: With no cap and no penalty, only a function that is constant on the controls proves anything of weights of any sign.
#: It counts as constant if it varies by this share of its bias, so the bound holds for all ‖W‖₁ up to about 10⁵.
_LEVEL = 1e-11
#: A custom ball's constraints may be broken by this share of a typical error, all of them together.
MOST_EXCESS = 1e-6


class FalseWitness(Exception):
    """The witness does not fit the instance."""


class _Extended(NamedTuple):
    """A function's sum under the target, its value at each unit, and its norm."""

    at_target: float
    values: Floats
    norm: float


class _Priced(NamedTuple):
    """Some constraints times their prices: at the limits, at each control, and in size before anything cancels."""

    at_limits: float
    worth: Floats
    magnitude: float


def dual_bound(instance: Instance, dual: Dual) -> float:
    parts = list(pieces(instance))
    usable = usable_controls(instance)
    _require_fit(instance, dual, parts, usable)
    is_open = np.zeros(len(instance.view), dtype=bool)
    is_open[instance.pool] = usable
    # Fᵀa is `constant` less the weighted sum of `values`, and `radius` is τ.
    constant = 0.0
    values = np.zeros(len(instance.view))
    radius = max(dual.radius, 0.0)
    # Large prices cancel, and what their rounding leaves must not pass for a bound.
    magnitude = 0.0
    # Some functions are built or checked for a given radius, so they come after those that can raise it.
    for piece, function in sorted(zip(parts, dual.functions, strict=True), key=lambda pair: _needs_radius(pair[0])):
        rate = radius * piece.factor * share_of(piece.sign, dual.share_up)
        extended = _extended(piece, function, rate, radius * instance.typical_error, is_open[piece.rows])
        if piece.sign == BOTH:
            radius = max(extended.norm / piece.factor, radius)
        elif extended.norm > rate:
            shrunk = rate / extended.norm
            extended = _Extended(shrunk * extended.at_target, shrunk * extended.values, rate)
        constant += extended.at_target
        values[piece.rows] += extended.values
        magnitude += abs(extended.at_target) + abs(extended.values[is_open[piece.rows]]).max(initial=0)
        if math.isnan(extended.norm):
            raise FalseWitness("a function's norm is not a number")
    worth = values[instance.pool]
    for priced in chain(_priced_totals(instance, dual.totals), _priced_sides(instance, dual.sides)):
        constant += priced.at_limits
        worth += priced.worth
        magnitude += priced.magnitude
    if not (math.isfinite(constant + radius + magnitude) and np.isfinite(worth[usable]).all()):
        raise FalseWitness("it is not finite")
    constant -= _ROUNDING * magnitude
    if math.isinf(instance.allowed.cap) and not instance.lam and np.ptp(worth) <= _LEVEL * abs(constant - worth.max()):
        worth = np.full(len(worth), worth.max())
    return _least_objective(instance, constant, worth[usable], radius, usable)


def _require_fit(instance: Instance, dual: Dual, parts: list[Piece], usable: Mask) -> None:
    if len(parts) != len(dual.functions):
        raise FalseWitness(f"it has {len(dual.functions)} functions for {len(parts)} terms")
    if not 0 <= dual.share_up <= 1:
        raise FalseWitness("the two directions of bias do not share the radius")
    # A flow's prices limit f only from the target to the controls, and not between two controls.
    has_flow = any(isinstance(piece.term, ex.Flow | ex.Transport) for piece in parts)
    if instance.allowed.is_signed and (has_flow or not usable.all()):
        raise FalseWitness("it takes the weights to be non-negative")


def _needs_radius(piece: Piece) -> bool:
    return piece.sign != BOTH or isinstance(piece.term, ex.Flow | ex.Transport | ex.ConicDual)


def _least_objective(instance: Instance, constant: float, worth: Floats, radius: float, usable: Mask) -> float:
    cap, lam, lowest = instance.allowed.cap, instance.lam, instance.penalty.lowest
    error = max(constant + lowest(-worth, cap), 0.0) / radius if radius else 0.0
    bound = math.hypot(error, instance.least_objective)
    if not lam:
        return bound
    half_square = constant + lowest(-worth, cap, lam / 2, None if instance.base is None else instance.base[usable])
    return max(bound, math.sqrt(max(2 * half_square - radius**2, 0.0)))


def _priced_totals(instance: Instance, prices: Floats | None) -> Iterator[_Priced]:
    if prices is None:
        return
    shares = [np.bincount(codes, instance.target) for codes in instance.divisions]
    counts = [int(np.count_nonzero(own)) for own in shares]
    _require_shape(prices, sum(counts))
    for codes, own, given in zip(instance.divisions, shares, np.split(prices, np.cumsum(counts)), strict=False):
        by_stratum = np.zeros(len(own))
        by_stratum[own > 0] = given
        yield _Priced(float(own @ by_stratum), by_stratum[codes[instance.pool]], 2 * float(abs(given).max()))


def _priced_sides(instance: Instance, prices: Floats | None) -> Iterator[_Priced]:
    if prices is None:
        return
    sides = instance.allowed.linear_sides
    counts = [len(side.low) for side in sides]
    _require_shape(prices, sum(counts))
    for side, given in zip(sides, np.split(prices, np.cumsum(counts, dtype=int)), strict=False):
        limits = np.where(given > 0, side.low, side.high)
        is_limited = np.isfinite(limits)
        used = np.where(is_limited, given, 0.0)
        products = given[is_limited] * limits[is_limited]
        magnitude = abs(products).sum() + (abs(side.matrix) @ abs(used)).max()
        yield _Priced(float(products.sum()), side.matrix @ used, float(magnitude))


def _require_shape(values: Floats, length: int) -> None:
    if np.shape(values) != (length,):
        raise FalseWitness(f"it has an array of the shape {np.shape(values)} where {length} entries are needed")


def _extended(piece: Piece, function: Function, rate: float, size: float, is_open: Mask) -> _Extended:
    """`rate` is the multiple of the term's own ball that the function is meant to lie in."""
    term, values = piece.term, piece.view.values
    if isinstance(term, ex.Flow | ex.Transport) and isinstance(function, FlowPrices):
        return _of_prices(piece, function, rate, is_open)
    if isinstance(term, ex.LeastNorm | ex.ConicDual) and isinstance(function, BallPoint):
        return _of_point(piece, function.x, rate, size)
    if isinstance(function, FlowPrices | BallPoint) or not (isinstance(term, ex.Norm) or ex.is_two_norm(term)):
        raise FalseWitness(f"{type(function).__name__} is no function for the term {ex.as_text(term)}")
    if isinstance(term, ex.Norm):
        symbol, _, q = ex.norm_parts(term)
        return _of_features(piece, function, values[symbol], q)
    gram = values[term.base.args[0]]
    if gram.features is not None:
        return _of_features(piece, function, gram.features, 2)
    if not isinstance(function, Combination):
        raise FalseWitness("a kernel has no coefficients")
    return _of_kernel(piece, function.alpha, gram)


def _of_features(piece: Piece, function: Coefficients | Combination, features: Any, q: float) -> _Extended:
    if isinstance(features, Partition):
        features = features.indicators()
    # The weights have the target's total, so a constant cancels. Taking it off first saves digits.
    is_centred = isinstance(features, np.ndarray | Factored)
    if is_centred:
        features = features - piece.target @ features / piece.target.sum()
    if isinstance(function, Combination):
        _require_shape(function.alpha, len(piece.target))
    beta = function.beta if isinstance(function, Coefficients) else function.alpha @ features
    _require_shape(beta, features.shape[1])
    values = features @ beta
    return _Extended(float(piece.target @ values), values, _dual_norm(beta, q))


def _dual_norm(vector: Floats, q: float) -> float:
    """A ball's norm is the dual of its error's."""
    scale = _scale(vector)
    return scale * float(np.linalg.norm(vector / scale, conjugate(q)))


def _scale(vector: Floats) -> float:
    """What to divide by before taking powers, which would otherwise turn a tiny norm into 0."""
    return float(abs(vector).max(initial=0)) or 1.0


def _of_kernel(piece: Piece, alpha: Floats, gram: Any) -> _Extended:
    _require_shape(alpha, len(piece.target))
    rows = np.flatnonzero(piece.view.in_pool | (piece.target > 0) | (alpha != 0))
    values = np.zeros(len(alpha))
    values[rows] = gram.at(rows, alpha)
    # Near 0 the square is mostly rounding, which must not make the function look shorter than it is.
    used = np.flatnonzero(alpha)
    scale = _scale(alpha)
    rounding = 2e-16 * (abs(alpha[used] / scale) @ np.sqrt(abs(gram.diagonal(used)))) ** 2
    square = max((alpha / scale) @ (values / scale), 0.0)
    return _Extended(float(piece.target @ values), values, scale * math.sqrt(square + rounding))


def _of_point(piece: Piece, x: Floats, rate: float, size: float) -> _Extended:
    """For an operator or a custom ball, whose data cover the whole study. `size` is the order of F's values."""
    term, data = piece.term, piece.view.values[piece.term.args[0]]
    if isinstance(term, ex.LeastNorm):
        _require_shape(x, data.matrix.shape[1])
        norm = _dual_norm(data.matrix @ x, float(term.args[2]))
        return _Extended(float(piece.target @ x[data.columns]), x[data.columns], norm)
    _require_shape(x, data.A.shape[1])
    values = float(term.args[2]) * x[data.columns]
    # A solver meets equations only up to rounding, so this much is allowed, and taken off the bound.
    excess = data.excess(x, rate)
    if not excess <= MOST_EXCESS * size:
        raise FalseWitness(f"a function lies outside its ball, by {excess:.3g}")
    return _Extended(float(piece.target @ values - 2 * excess * piece.target.sum()), values, 0.0)


def _of_prices(piece: Piece, function: FlowPrices, rate: float, is_open: Mask) -> _Extended:
    """The function that has these values at the controls, and a slope of at most `rate` from them to the target."""
    n = len(piece.target)
    sources = np.flatnonzero(piece.target)
    _require_shape(function.prices, n)
    stand_in = _checked_stand_in(piece, function.stand_in)
    count = np.bincount(stand_in[is_open], minlength=n)
    columns = np.flatnonzero(count)
    if not (len(columns) and np.isfinite(function.prices[columns]).all()):
        raise FalseWitness("a price is not finite")
    floor = float(function.prices[columns].min())
    values = np.where(is_open, function.prices[stand_in], 0.0)
    if not rate:
        return _Extended(floor * float(piece.target.sum()), values, 0.0)
    prices = np.full(n, np.inf)
    prices[columns] = (function.prices[columns] - floor) / rate
    supply = np.bincount(stand_in[sources], piece.target[sources], n)
    senders = np.flatnonzero(supply)
    least = least_costs(flow_distances(piece.term, piece.view), senders, Offers(columns, prices, count))
    return _Extended(float(supply[senders] @ (floor + rate * least)), values, 0.0)


def _checked_stand_in(piece: Piece, stand_in: Indices | None) -> Indices:
    everyone = np.arange(len(piece.target))
    if stand_in is None:
        return everyone
    _require_shape(stand_in, len(everyone))
    if stand_in.min() < 0 or stand_in.max() >= len(everyone):
        raise FalseWitness("it names a unit that does not exist")
    others = np.flatnonzero(stand_in != everyone)
    identity = piece.view.values[piece.term.args[0]].identity
    if len(others) and (identity is None or not np.array_equal(identity[others], identity[stand_in[others]])):
        raise FalseWitness("a unit stands for one that differs from it")
    return stand_in
