"""The base of every space, and the calls that build the built-in ones."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ednm_dsl.spaces.balls import Ball, exponent, feature_list
from ednm_dsl.spaces.parts.calipers import Caliper, by_column, checked_width
from ednm_dsl.spaces.parts.coarsenings import Coarsening, as_coarsening
from ednm_dsl.spaces.parts.kernels import Kernel, as_kernel
from ednm_dsl.spaces.parts.metrics import Metric, as_metric
from ednm_dsl.spaces.support.arguments import typechecked
from ednm_dsl.spaces.support.arrays import Real, Whole, positive
from ednm_dsl.spaces.support.errors import ModelError


# The built-in spaces subclass Space, so each is imported inside the call that builds it.
class Space(ABC):
    """A normed space of functions that is assumed to hold E[Y(0) | X].

    Build one with a static method and the operators, or subclass and define `unit_ball`.
    `space @ weights` is a model.
    """

    # Makes NumPy scalars defer to __rmul__.
    __array_ufunc__ = None

    @abstractmethod
    def unit_ball(self) -> Ball:
        """The functions of norm at most 1. The compiler derives everything else from it."""

    @staticmethod
    @typechecked
    def lipschitz(
        metric: Metric | str | Callable[..., Any] = "mahalanobis",
        *,
        caliper: Real | Mapping[str, Real] | Caliper | None = None,
        neighbours: Whole = 1,
    ) -> Space:
        """Lipschitz functions: nearest-neighbour matching (Theorem 2).

        Every pair meets `caliper`: a limit on its distance, a dict of widths by column, or a `Caliper`.
        With `neighbours=k`, no control takes more than 1/k of a treated unit.
        """
        from ednm_dsl.spaces.lipschitz import Lipschitz

        rule = by_column(caliper) if isinstance(caliper, Mapping) else caliper
        limit = rule if rule is None or isinstance(rule, Caliper) else checked_width(rule)
        return Lipschitz(as_metric(metric), limit, int(positive(neighbours, "neighbours")))

    @staticmethod
    def constant() -> Space:
        """Only constants. The error is 0, so the weights are as even as allowed, and among subsets the largest wins."""
        from ednm_dsl.spaces.constant import Constant

        return Constant()

    @staticmethod
    @typechecked
    def piecewise_constant(coarsening: Coarsening | Callable[..., Any] | None = None) -> Space:
        """Functions constant on cells: coarsened exact matching (Theorem 4). Default: Sturges' bins."""
        from ednm_dsl.spaces.piecewise_constant import PiecewiseConstant

        return PiecewiseConstant(as_coarsening(coarsening))

    @staticmethod
    def linear(V: object = None) -> Space:
        """Linear functions: mean matching (Theorem 5). Default `V`: the controls' inverse covariance."""
        from ednm_dsl.spaces.linear import Linear, checked_matrix

        return Linear(None if V is None else checked_matrix(V))

    @staticmethod
    @typechecked
    def kernel(
        kernel: Kernel | Callable[..., Any],
        *,
        scale: str | None = "whiten",
        relevance: Mapping[str, Real] | None = None,
    ) -> Space:
        """The kernel's Hilbert space (Theorem 6). `scale` is "whiten", "standardize", "zscore" or None.

        `relevance` then multiplies the covariates that it names.
        """
        from ednm_dsl.spaces.rkhs import Rkhs

        factors = tuple(
            (name, positive(factor, "Each relevance", or_zero=True)) for name, factor in (relevance or {}).items()
        )
        return Rkhs(as_kernel(kernel), scale, factors or None)

    @staticmethod
    @typechecked
    def splines(
        slopes: Real | Mapping[str, Real] = 1.0,
        *,
        steps: Real | Mapping[str, Real] = 0.25,
        bends: Real | Mapping[str, Real] = 0.25,
        products: Sequence[Sequence[Any]] = (),
        surfaces: Sequence[Sequence[Any]] = (),
        knots: Whole | None = None,
    ) -> Space:
        """Sums of a slope, steps and bends in each covariate, and of products of covariates.

        `Model.tune` finds the scales and the products from an outcome. Each scale is the SD that you expect of that
        part of the outcome, over the SD of the noise.

        Parameters
        ----------
        slopes, steps, bends : float or dict
            The scale of each column's linear part, of its rises from knot to knot, and of its changes of slope.
            A dict gives scales by name, and the columns that it leaves out get 0.
        products : list of tuples
            Each is a scale and then its factors. A factor is a column's name, for its z-score, or a tuple
            ``(name, kind, t)``. The kinds "above" and "below" are 1 where x > t and where x ≤ t. The kinds "excess"
            and "shortfall" are max(x − t, 0) and max(t − x, 0).
        surfaces : list of tuples
            Each is a scale and the names of two columns, which may then interact in any way.
        knots : int, optional
            How many of each column's quantiles are knots. The default is 3.5 times the fourth root of the number
            of rows, and at most 600 over all columns.

        Returns
        -------
        Space
        """
        from ednm_dsl.spaces.splines import Splines, checked_product, checked_scales, checked_surface

        return Splines(
            checked_scales(slopes, "slopes"),
            checked_scales(steps, "steps"),
            checked_scales(bends, "bends"),
            tuple(map(checked_product, products)),
            tuple(map(checked_surface, surfaces)),
            None if knots is None else int(positive(knots, "knots")),
        )

    @staticmethod
    @typechecked
    def features(phi: Callable[..., Any] | Sequence[Any], p: Real = 2) -> Space:
        """f = phi(X) @ β with norm ‖β‖_p. `phi` is a function, or SymPy expressions in the columns' names."""
        from ednm_dsl.spaces.stated import Stated

        return Stated("features", (phi if callable(phi) else feature_list(phi), exponent(p)))

    @staticmethod
    @typechecked
    def operator(A: Callable[..., Any], p: Real) -> Space:
        """Functions with norm ‖A(X) @ f‖_p, where `A(X)` is dense or sparse with one column a unit."""
        from ednm_dsl.spaces.stated import Stated

        return Stated("operator", (A, exponent(p)))

    @staticmethod
    @typechecked
    def custom(ball: Callable[..., Any]) -> Space:
        """The unit ball is the set of `f` that satisfy the CVXPY constraints `ball(f, X)`."""
        from ednm_dsl.spaces.stated import Stated

        return Stated("custom", (ball,))

    @typechecked
    def on(self, *columns: str) -> Space:
        """The same space, over these covariates only."""
        from ednm_dsl.spaces.algebra import On

        return On(self, _some(columns, "on"))

    @typechecked
    def within(self, *columns: str | Coarsening) -> Space:
        """A separate function in each stratum of these columns, or cell of a coarsening: exact matching on them."""
        from ednm_dsl.spaces.algebra import Within

        return Within(self, _some(columns, "within"))

    @typechecked
    def __mul__(self, factor: Real) -> Space:
        from ednm_dsl.spaces.algebra import Multiple

        return Multiple(positive(factor, "A space's multiplier"), self)

    __rmul__ = __mul__

    def __add__(self, other: object) -> Space:
        from ednm_dsl.spaces.algebra import Sum

        return Sum(self, other) if isinstance(other, Space) else NotImplemented

    def __radd__(self, other: object) -> Space:
        """Lets `sum(spaces)` work."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __and__(self, other: object) -> Space:
        from ednm_dsl.spaces.algebra import Intersection

        return Intersection(self, other) if isinstance(other, Space) else NotImplemented

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def ball_of(space: Space) -> Ball:
    ball: object = space.unit_ball()
    if not isinstance(ball, Ball) or type(ball) is Ball:
        raise ModelError(
            f"{type(space).__name__}.unit_ball returned {type(ball).__name__}. Return Ball.features(...), "
            "Ball.operator(...), Ball.custom(...) or another space's unit_ball()."
        )
    return ball


def _some(columns: tuple[Any, ...], method: str) -> tuple[Any, ...]:
    if not columns:
        raise ModelError(f'{method}() needs at least one column, as in .{method}("age").')
    return columns
