"""From the multipliers of a restriction to a bound on the whole program, and to what each control is worth.

The parts' extensions and the sides' prices are a point of the dual, whose bound `checking.duals` explains and works
out afresh. A term with no rule, or a user's rule that is not linear, has multipliers that only the solver vouches for.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ednm_dsl.compilers.algorithms.quadratic.simplex import lowest
from ednm_dsl.compilers.bound.restriction import Answer, Restriction
from ednm_dsl.compilers.bound.witnesses import Claim, Dual, Function
from ednm_dsl.compilers.engines.composed.flows import FlowPart
from ednm_dsl.compilers.engines.composed.layout import Layout
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.kinds import Floats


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
        radius = max(radius, extension.radius)
        worth[part.scope.controls] += extension.at_controls
        functions.append(extension.witness)
        if isinstance(part, FlowPart):
            flows[part] = extension.at_controls
    if flows:
        radius = max(radius, 1e-9 * restriction.size)
        constant += _price_flows(layout, restriction, flows, worth, x, radius)

    def bound(ridge: float) -> float:
        least = constant + lowest(-worth[layout.group], restriction.cap, ridge / 2, layout.classes.member_base)
        if ridge:
            return math.sqrt(max(2 * least - radius**2, 0))
        if radius:
            return max(least, 0) / radius
        # With no function at all, a positive value says that the constraints cannot be met.
        return math.inf if least > 1e-9 * restriction.elastic else 0.0

    lam = layout.instance.lam
    own = bound(lam)
    base = layout.classes.base
    most = restriction.cap * layout.count
    best = np.clip(base * worth / lam, 0, most) if lam else most * (worth > 0)
    lagrangian = constant + float(best @ (lam * best / (2 * base) - worth))
    ridge_bound = own if restriction.ridge == lam else bound(restriction.ridge)
    return Prices(_claim(layout, own, functions, radius, y), ridge_bound, worth, radius, lam, lagrangian)


def _claim(layout: Layout, bound: float, functions: list[Function | None], radius: float, prices: Array) -> Claim:
    known = []
    for part, function in zip(layout.parts, functions, strict=True):
        own = part.witness(layout.stand_in) if isinstance(part, FlowPart) else function
        if own is None or layout.instance.allowed.other_rules:
            return Claim.of_solver(bound)
        known.append(own)
    # With no strata the only total is the weights' own, whose price is a constant.
    totals = prices[: layout.totals] if layout.instance.divisions else None
    return Claim(bound, Dual(known, radius, totals, prices[layout.totals :]))


def _price_flows(
    layout: Layout, restriction: Restriction, flows: dict[FlowPart, Floats], worth: Floats, x: Floats, radius: float
) -> float:
    """Raise each control's prices until nothing more is to be gained from it, in place, and extend them to the target.

    The higher the prices, the higher the bound, and the fewer arcs look cheap.
    """
    is_idle = np.ones(len(layout), dtype=bool)
    is_idle[restriction.active] = False
    sharers = np.bincount(np.concatenate([flow.scope.controls for flow in flows]), minlength=len(layout))
    if sharers.max() > 1:
        # Several flows share a control's worth, so each starts from the least price that it could bear.
        for flow, prices in flows.items():
            idle = np.flatnonzero(is_idle[flow.scope.controls])
            least = flow.least_prices(idle, radius)[0] if len(idle) else np.zeros(0)
            prices[idle] = np.maximum(least, -restriction.elastic)
            worth[flow.scope.controls[idle]] += prices[idle]
    room = restriction.ridge * x / layout.classes.base - worth
    room = np.where(is_idle, room, np.maximum(room, 0))
    worth += room
    return sum(flow.priced(prices + (room / sharers)[flow.scope.controls], radius) for flow, prices in flows.items())
