"""A program cut down to a few controls, arcs and functions, as plain arrays; and what solving it gives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ednm_dsl.compilers.algorithms.quadratic.penalties import Squares
from ednm_dsl.compilers.bound.view import View
from ednm_dsl.compilers.bound.weight_sets import Sides
from ednm_dsl.spaces.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Block:
    """One summand of the error."""

    #: The controls that it reads, as ascending positions among the active ones.
    controls: Array


@dataclass(frozen=True, eq=False)
class NormBlock(Block):
    """factor·‖goal − matrixᵀx‖_q. Its multiplier is β, with one entry a column."""

    matrix: Any
    goal: Array
    q: float
    factor: float
    #: Which of the term's columns these are, if it may lose some from round to round.
    kept: Array | None = None


class Relays(NamedTuple):
    """Arcs from one source to another."""

    tail: Array
    head: Array
    cost: Array


@dataclass(frozen=True, eq=False)
class FlowBlock(Block):
    """The least cost of sending `supply` along these arcs so that each control takes x.

    Its multiplier is the value at each source, then the price at each control.
    """

    tail: Array
    head: Array
    cost: Array
    supply: Array
    #: What each arc can carry, if that is limited.
    most: Array | None
    #: Their flows follow those of the other arcs.
    relays: Relays = Relays(*np.zeros((3, 0), dtype=int))  # noqa: RUF009  A tuple.


@dataclass(frozen=True, eq=False)
class WholeBlock(Block):
    """A term as it was derived, at `target` less x.

    Its multiplier is the point of the ball for an operator or a custom ball, and otherwise a function at the view's
    units.
    """

    term: Any
    view: View
    target: Array
    #: The unit of each of `controls`.
    units: Array
    #: Whether the checker can verify its multiplier.
    is_checkable: bool


@dataclass(frozen=True, eq=False)
class Restriction:
    """Minimise ½(error² + ridge·penalty), or with no ridge the error, over weights x of at most cap·count.

    A control stands for `count` identical ones, whose total weight is x and whose total base weight is `base`.
    Any constraint may be broken, at `elastic` for each unit of excess, so that a poor choice of controls still
    yields prices that lead to better. An infinite `elastic` makes them hard.
    """

    #: The active controls, as positions among `everyone`.
    active: Array
    everyone: int
    count: Array
    base: Array
    cap: float
    blocks: list[Block]
    #: For each block, the direction of the bias for which it counts.
    signs: list[int]
    sides: Sides
    #: Users' rules that are not linear, on the weights of `everyone`.
    rules: tuple[Callable[[Any], list[Any]], ...]
    penalty: Squares
    ridge: float
    elastic: float
    #: The order of the objective's root, for solvers with absolute tolerances.
    size: float


@dataclass(frozen=True, eq=False)
class Answer:
    """Weights on the active controls. Multipliers are rates of change of the restriction's objective."""

    x: Array
    #: For each block: its multiplier, and its flows or, for a `WholeBlock`, its value.
    multipliers: list[Array]
    details: list[Array]
    #: The radius of the ball that the multipliers lie in.
    radius: float
    #: What a unit of each side's column is worth.
    side_prices: Array
    #: What the rules add to the worth of everyone's weight.
    rule_prices: Array
    #: The largest excess over any constraint.
    violation: float
    #: The share of the radius that goes to the blocks of a positive bias, where the direction matters.
    share_up: float = 0.5
    #: Whether the solver vouches for the multipliers.
    is_exact: bool = False
