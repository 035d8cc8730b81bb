"""Unit balls: the only thing that a space tells the compiler."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any, TypeAlias

import sympy

from ednm_dsl.spaces.data.conic import ConicSet, bind_ball
from ednm_dsl.spaces.data.matrices import bind_features, bind_operator
from ednm_dsl.spaces.data.ordering import in_content_order
from ednm_dsl.spaces.data.presolve import with_equal_variables_merged
from ednm_dsl.spaces.data.units import Needs, Units
from ednm_dsl.spaces.parts.coarsenings import Coarsening
from ednm_dsl.spaces.support.arguments import CheckedAs, typechecked
from ednm_dsl.spaces.support.arrays import Real
from ednm_dsl.spaces.support.errors import ModelError
from ednm_dsl.spaces.support.hints import BallRule, FrameFunction
from ednm_dsl.spaces.support.printing import show

#: SymPy expressions in the names of columns.
Formulas: TypeAlias = Annotated[Sequence[sympy.Expr | float], CheckedAs(Sequence[Any])]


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
    #: False for a table that may tell apart units with the same covariates.
    reads_covariates: bool = True
    is_symmetric: bool = True
    #: Whether every pair of units with different covariates is at a distance of 1.
    is_discrete: bool = False


class Ball:
    """The unit ball of a space: the functions whose norm is at most 1.

    Each function is given by its values `f` at the units. You need this class only to subclass `Space`, whose
    `unit_ball` returns one. For a single use, `Space.features`, `Space.operator` and `Space.custom` take the same
    arguments, and describe them in full.
    """

    @staticmethod
    @typechecked
    def features(phi: FrameFunction | Formulas, p: Real = 2) -> Ball:
        """The functions `phi(X) @ β` with ‖β‖ₚ ≤ 1.

        Parameters
        ----------
        phi : callable or list of SymPy expressions
            A function from the frame of encoded covariates to a matrix with one row a unit, or formulas in the columns'
            names.
        p : float, default 2
            The norm on the coefficients, from 1 to `math.inf`.

        Returns
        -------
        Ball
            The ball of `Space.features(phi, p)`.
        """
        terms = phi if callable(phi) else feature_list(phi)
        meaning = f"the features {show(terms)}, one row a unit"
        return Image(Source("Φ", r"\Phi", meaning, partial(bind_features, terms)), exponent(p))

    @staticmethod
    @typechecked
    def operator(A: FrameFunction, p: Real) -> Ball:
        """The functions with ‖`A(X) @ f`‖ₚ ≤ 1.

        Parameters
        ----------
        A : callable
            A function from the frame of encoded covariates to a dense or sparse matrix with one column a unit.
        p : float
            The norm, from 1 to `math.inf`.

        Returns
        -------
        Ball
            The ball of `Space.operator(A, p)`.
        """
        meaning = f"the operator {show(A)}, one column a unit"
        return Preimage(Source("A", "A", meaning, partial(bind_operator, A)), exponent(p))

    @staticmethod
    @typechecked
    def custom(ball: BallRule) -> Ball:
        """The functions that meet some convex constraints.

        Parameters
        ----------
        ball : callable
            `ball(f, X)` returns CVXPY constraints on `f`, given the frame `X` of encoded covariates.

        Returns
        -------
        Ball
            The ball of `Space.custom(ball)`.
        """
        meaning = f"the set {show(ball)}, in conic form the f with h − Gf − Hz ∈ 𝒦 for some z"
        return ConvexSet(Source("B", "B", meaning, partial(_bind_custom, ball)))


def _bind_custom(ball: BallRule, units: Units) -> ConicSet:
    return with_equal_variables_merged(in_content_order(bind_ball(ball, units)))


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
class Limited(Ball):
    """{f : fᵢ − fⱼ ≤ Dᵢⱼ for every pair}. It need not hold −f with f."""

    differences: Differences


@dataclass(frozen=True, eq=False)
class ConvexSet(Ball):
    """Any convex set. It need not hold −f with f."""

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
