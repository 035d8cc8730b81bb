"""From the multipliers of a restriction to a bound on the whole program, and to what each control is worth.

The parts' extensions and the sides' prices are a point of the dual, whose bound `checking.duals` explains and works
out afresh. F & G, or a user's rule that is not linear, has multipliers that only the solver vouches for.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ednm_dsl.compilers.bound.restriction import Answer, Restriction
from ednm_dsl.compilers.bound.witnesses import NO_CLAIM, Claim, Dual, Function
from ednm_dsl.compilers.engines.composed.flows import FlowPart
from ednm_dsl.compilers.engines.composed.layout import Layout
from ednm_dsl.compilers.engines.composed.whole import BallPart, IntersectionPart
from ednm_dsl.compilers.symbolic.summands import BOTH, share_of
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.kinds import Floats

#: If a custom ball's rounding would cost the checked bound more than this share, the solver's own bound is better.
_NEGLIGIBLE = 3e-7


@dataclass(frozen=True, eq=False)
class Prices:
    claim: Claim
    #: The bound for the restriction's own ridge.
    ridge_bound: float
    #: What a unit of weight on each class would gain: 0 or less where there is none, at the optimum.
    worth: Array
    radius: float
    lam: float
    #: The bound with the weights' total priced too, on the scale of `worth`.
    lagrangian: float
    #: The same as `worth`, with the least that the flows could charge for each idle class.
    gain: Array

    def scaled(self, objective: float) -> float:
        return (objective**2 + self.radius**2) / 2 if self.lam else self.radius * objective

    def unscaled(self, value: float) -> float:
        return math.sqrt(max(2 * value - self.radius**2, 0)) if self.lam else max(value, 0) / self.radius


def price(layout: Layout, restriction: Restriction, answer: Answer, x: Floats) -> Prices:
    sides, y = layout.sides, answer.side_prices
    # A price on a limit that does not exist is only the solver's noise.
    y = np.where(np.isinf(np.where(y > 0, sides.low, sides.high)), 0.0, y)
    constant = float(y[y > 0] @ sides.low[y > 0] + y[y < 0] @ sides.high[y < 0] + answer.rule_prices @ x)
    worth = sides.matrix @ y + answer.rule_prices
    radius = answer.radius
    flows, functions = {}, []
    for part, multiplier in zip(layout.parts, answer.multipliers, strict=True):
        extension = part.extended(multiplier)
        constant += extension.at_target
        if part.scope.sign == BOTH:
            radius = max(radius, extension.radius)
        worth[part.scope.controls] += extension.at_controls
        functions.append(extension.witness)
        if isinstance(part, FlowPart):
            flows[part] = extension.at_controls
    gain = worth
    if flows:
        radius = max(radius, 1e-9 * restriction.size)
        radii = {flow: radius * share_of(flow.scope.sign, answer.share_up) for flow in flows}
        at_target, gain = _price_flows(layout, restriction, flows, worth, x, radii)
        constant += at_target

    def bound(ridge: float, less: float = 0.0) -> float:
        lowest = restriction.penalty.lowest
        least = constant - less + lowest(-worth[layout.group], restriction.cap, ridge / 2, layout.classes.member_base)
        if ridge:
            return math.sqrt(max(2 * least - radius**2, 0))
        if radius:
            return max(least, 0) / radius
        # With no function at all, a positive value says that the constraints cannot be met.
        return math.inf if least > 1e-9 * restriction.elastic else 0.0

    lam = layout.instance.lam
    own = bound(lam)
    lagrangian = -math.inf if layout.instance.is_dense else constant + _least_with_total_priced(layout, worth)
    ridge_bound = own if restriction.ridge == lam else bound(restriction.ridge)
    excess = _excess(layout, radius, answer.share_up)
    checked = bound(lam, excess) if excess else own
    if not all(part.cut.is_exact for part in layout.parts if isinstance(part, IntersectionPart)):
        claim = NO_CLAIM
    elif answer.is_exact and layout.instance.gap(own, checked) > _NEGLIGIBLE:
        claim = Claim.of_solver(own)
    else:
        claim = _claim(layout, checked, functions, radius, y, answer.share_up)
    return Prices(claim, ridge_bound, worth, radius, lam, lagrangian, gain)


def _least_with_total_priced(layout: Layout, worth: Floats) -> float:
    lam, base = layout.instance.lam, layout.classes.base
    most = layout.instance.allowed.cap * layout.count
    best = np.clip(base * worth / lam, 0, most) if lam else most * (worth > 0)
    return float(best @ (lam * best / (2 * base) - worth))


def _excess(layout: Layout, radius: float, share_up: float) -> float:
    """What the checker will take off for the custom balls' rounding."""
    balls = (part for part in layout.parts if isinstance(part, BallPart))
    return sum(part.excess(radius * share_of(part.scope.sign, share_up)) for part in balls)


def _claim(
    layout: Layout, bound: float, functions: list[Function | None], radius: float, prices: Array, share_up: float
) -> Claim:
    known = []
    for part, function in zip(layout.parts, functions, strict=True):
        own = part.witness(layout.stand_in) if isinstance(part, FlowPart) else function
        if own is None or layout.instance.allowed.other_rules:
            return Claim.of_solver(bound)
        known.append(own)
    # With no strata the only total is the weights' own, whose price is a constant.
    totals = prices[: layout.totals] if layout.instance.divisions else None
    return Claim(bound, Dual(known, radius, totals, prices[layout.totals :], share_up))


def _price_flows(
    layout: Layout,
    restriction: Restriction,
    flows: dict[FlowPart, Floats],
    worth: Floats,
    x: Floats,
    radii: dict[FlowPart, float],
) -> tuple[float, Floats]:
    """Raise each control's prices until nothing more is to be gained from it, in place, and extend them to the target.

    The higher the prices, the higher the bound, and the fewer arcs look cheap. Returns the target's mean, and what
    each control would gain.
    """
    is_idle = np.ones(len(layout), dtype=bool)
    is_idle[restriction.active] = False
    sharers = np.bincount(np.concatenate([flow.scope.controls for flow in flows]), minlength=len(layout))
    if sharers.max() > 1:
        # Several flows share a control's worth, so each starts from the least price that it could bear.
        for flow, prices in flows.items():
            idle = np.flatnonzero(is_idle[flow.scope.controls])
            least = flow.least_prices(idle, radii[flow])[0] if len(idle) else np.zeros(0)
            prices[idle] = np.maximum(least, -restriction.elastic)
            worth[flow.scope.controls[idle]] += prices[idle]
    room = restriction.ridge * x / layout.classes.base - worth
    room = np.where(is_idle, room, np.maximum(room, 0))
    if layout.instance.is_entropic:  # Any gain would move some weight.
        room = np.zeros(len(room))
    worth += room
    at_target = sum(
        flow.priced(prices + (room / sharers)[flow.scope.controls], radii[flow]) for flow, prices in flows.items()
    )
    return at_target, -room
