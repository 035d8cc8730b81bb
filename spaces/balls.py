"""Unit balls: the only thing that a space tells the compiler."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import sympy

from ednm_dsl.spaces.data.conic import ConicSet, bind_ball
from ednm_dsl.spaces.data.matrices import bind_features, bind_operator
from ednm_dsl.spaces.data.ordering import in_content_order
from ednm_dsl.spaces.data.units import Needs, Units
from ednm_dsl.spaces.parts.coarsenings import Coarsening
from ednm_dsl.spaces.support.arguments import typechecked
from ednm_dsl.spaces.support.arrays import Real
from ednm_dsl.spaces.support.errors import ModelError
from ednm_dsl.spaces.support.printing import show


@dataclass(frozen=True, eq=False)
class Source:
    """A named piece of data in a ball. It stays a symbol until `bind` meets a study."""

    name: str
    tex: str
    meaning: str
    bind: Callable[[Units], Any]
    needs: Needs = field(default_factory=Needs)


@dataclass(frozen=True, eq=False)
class Root:
    """K^½, for a source that binds to a Gram matrix."""

    gram: Source


@dataclass(frozen=True, eq=False)
class Differences:
    """The operator with a row (eᵢ − eⱼ)/Dᵢⱼ for each pair, for a source that binds to distances."""

    distances: Source
    is_metric: bool
    has_caliper: bool
    #: With k above 1, a function need only stay below the mean of its k lowest limits.
    neighbours: int = 1


class Ball:
    """A set of functions, each given by its values `f` at the units. `Space.unit_ball` returns one."""

    @staticmethod
    @typechecked
    def features(phi: Callable[..., Any] | Sequence[Any], p: Real = 2) -> Ball:
        """{phi(X) @ β : ‖β‖_p ≤ 1}."""
        terms = phi if callable(phi) else feature_list(phi)
        meaning = f"the features {show(terms)}, one row a unit"
        return Image(Source("Φ", r"\Phi", meaning, partial(bind_features, terms)), exponent(p))

    @staticmethod
    @typechecked
    def operator(A: Callable[..., Any], p: Real) -> Ball:
        """{f : ‖A(X) @ f‖_p ≤ 1}."""
        meaning = f"the operator {show(A)}, one column a unit"
        return Preimage(Source("A", "A", meaning, partial(bind_operator, A)), exponent(p))

    @staticmethod
    @typechecked
    def custom(ball: Callable[..., Any]) -> Ball:
        """{f : the CVXPY constraints ball(f, X) hold}."""
        meaning = f"the set {show(ball)}, in conic form the f with h − Gf − Hz ∈ 𝒦 for some z"
        return ConvexSet(Source("B", "B", meaning, partial(_bind_custom, ball)))


def _bind_custom(ball: Callable[..., Any], units: Units) -> ConicSet:
    return in_content_order(bind_ball(ball, units))


def exponent(p: Real) -> float:
    if not p >= 1:
        raise ModelError(f"p must be at least 1, not {p}: below that the ball is not convex.")
    return float(p)


def feature_list(phi: Sequence[Any]) -> tuple[Any, ...]:
    terms = tuple(sympy.sympify(t) if isinstance(t, int | float) else t for t in phi)
    if not terms or not all(isinstance(term, sympy.Basic) for term in terms):
        raise ModelError(
            "Features must be a function of X or a non-empty list of SymPy expressions, "
            'such as [sympy.Symbol("age") ** 2].'
        )
    return terms


@dataclass(frozen=True, eq=False)
class Image(Ball):
    """{Φβ : ‖β‖_p ≤ 1}."""

    matrix: Source | Root
    p: float
    known_as: str = ""


@dataclass(frozen=True, eq=False)
class Preimage(Ball):
    """{f : ‖Af‖_p ≤ 1}."""

    matrix: Source | Differences
    p: float


@dataclass(frozen=True, eq=False)
class ConvexSet(Ball):
    """Any convex set; the only kind that need not be symmetric."""

    body: Source


@dataclass(frozen=True, eq=False)
class WithConstants(Ball):
    """A function from the ball plus any constant."""

    ball: Ball


@dataclass(frozen=True, eq=False)
class Dilated(Ball):
    factor: float
    ball: Ball


@dataclass(frozen=True, eq=False)
class Added(Ball):
    """A function from each ball, added."""

    first: Ball
    second: Ball


@dataclass(frozen=True, eq=False)
class Intersected(Ball):
    first: Ball
    second: Ball


@dataclass(frozen=True, eq=False)
class OnColumns(Ball):
    """The ball, bound to some covariates only."""

    ball: Ball
    columns: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class PerStratum(Ball):
    """In each stratum, its own function from the ball plus its own constant."""

    ball: Ball
    columns: tuple[str | Coarsening, ...]
