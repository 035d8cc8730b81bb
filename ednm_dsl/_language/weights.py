"""Weight sets: which weights on the controls are allowed."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import sympy

from ednm_dsl._planning.conditions import Condition, Conditions
from ednm_dsl._planning.terms import Term, listed_terms
from ednm_dsl.compilers.symbolic.expressions import n0, n1, number
from ednm_dsl.compilers.symbolic.weight_shape import WeightShape, whole_size
from ednm_dsl.spaces.space import Space
from ednm_dsl.spaces.support.arguments import typechecked
from ednm_dsl.spaces.support.arrays import Real, positive
from ednm_dsl.spaces.support.errors import ModelError, listing
from ednm_dsl.spaces.support.printing import AND, ATOM, call, show

if TYPE_CHECKING:
    from ednm_dsl._language.model import Model

Size: TypeAlias = Real | Fraction | sympy.Expr


@dataclass(frozen=True)
class Weights(Conditions):
    """A set of weights on the controls. All are non-negative and sum to 1; `A & B` intersects.

    A size is a number or an expression in the symbols `n0` and `n1`, such as `2 * n1`.
    """

    #: Builds `space @ weights`. A model needs this class, so the model's module supplies it.
    _model: ClassVar[Callable[[Space, Weights], Model]]

    @staticmethod
    def probability() -> Weights:
        """Any weights."""
        return _one(call("Weights.probability"), WeightShape())

    @staticmethod
    @typechecked
    def bounded(b: Size) -> Weights:
        """No weight exceeds `b`."""
        bound = _expression(b)
        if bound.is_number:
            positive(float(bound), "The bound b")
        return _one(f"Weights.bounded({_shown(bound)})", WeightShape(bounds=(bound,)))

    @staticmethod
    @typechecked
    def subset(m: Size | None = None, *, at_least: Size | None = None) -> Weights:
        """Equal weights on exactly `m` different controls, or on `at_least` that many."""
        if m is not None and at_least is None:
            return _one(f"Weights.subset({_size(m)})", WeightShape(subsets=(_size(m),)))
        if at_least is not None and m is None:
            return _one(f"Weights.subset(at_least={_size(at_least)})", WeightShape(at_least=(_size(at_least),)))
        raise ModelError("Give Weights.subset one size: either subset(m) or subset(at_least=m).")

    @staticmethod
    @typechecked
    def multisubset(m: Size) -> Weights:
        """`m` controls drawn with replacement: weights are multiples of 1/m."""
        return _one(f"Weights.multisubset({_size(m)})", WeightShape(multisubsets=(_size(m),)))

    @staticmethod
    @typechecked
    def balanced(
        columns: Term | Iterable[Term] | None = None,
        tolerance: Real | Mapping[Term, Real] = 0,
        *,
        terms: Term | Iterable[Term] | None = None,
    ) -> Weights:
        """These terms' standardised mean differences, as in `Match.balance`, are at most `tolerance`.

        A term is any column of the frame, or a SymPy expression in the columns. `terms` is another name for `columns`.
        `tolerance` may be a dict with an entry for each term.
        """
        if isinstance(columns, Mapping):
            if tolerance:
                raise ModelError("Weights.balanced got a dict of tolerances, and a tolerance too. Give one of them.")
            tolerance = columns
        given = [each for each in (columns, terms) if each is not None] or [
            tolerance if isinstance(tolerance, Mapping) else ()
        ]
        if len(given) > 1 or not (names := listed_terms(given[0])):
            raise ModelError("Weights.balanced needs one list of terms, with at least one covariate or other column.")
        groups: tuple[tuple[tuple[Any, ...], float], ...]
        if isinstance(tolerance, Mapping):
            by_name = {str(term): positive(width, "tolerance", or_zero=True) for term, width in tolerance.items()}
            if odd := sorted(by_name.keys() ^ set(map(str, names))):
                raise ModelError(
                    f"A dict of tolerances needs one entry for each term and no other. Check {listing(odd)}."
                )
            groups = tuple(((term,), by_name[str(term)]) for term in names)
            text = call("Weights.balanced", names, tolerance=by_name)
        else:
            groups = ((names, positive(tolerance, "tolerance", or_zero=True)),)
            text = call("Weights.balanced", names, tolerance=groups[0][1] or None)
        return Weights((Condition(text, WeightShape(sides=(text,)), balanced=groups),))

    @staticmethod
    @typechecked
    def custom(rule: Callable[..., Any]) -> Weights:
        """`rule(w, study)` returns CVXPY constraints on `w`, the controls' weights in the input's order.

        When the treated are weighted, it is called for them with the study's labels exchanged.
        """
        text = call("Weights.custom", rule)
        return Weights((Condition(text, WeightShape(sides=(text,)), rule=rule),))

    def __and__(self, other: object) -> Weights:
        return Weights(self._conditions + other._conditions) if isinstance(other, Weights) else NotImplemented

    @typechecked
    def __rmatmul__(self, space: Space) -> Model:
        return Weights._model(space, self)

    def __matmul__(self, other: object) -> Model:
        raise ModelError("A model is written space @ weights, with the space first.")

    def __repr__(self) -> str:
        return " & ".join(condition.text for condition in self._conditions)

    @property
    def _binding(self) -> int:
        return AND if len(self._conditions) > 1 else ATOM


def _one(text: str, shape: WeightShape) -> Weights:
    return Weights((Condition(text, shape),))


def _expression(size: Size) -> Any:
    if not isinstance(size, sympy.Expr | Fraction):
        return number(positive(size, "A size or bound"))
    expression = sympy.sympify(size)
    if expression.is_number and not expression.is_real:
        raise ModelError(f"A size or bound must be a finite real number, not {size}.")
    known = {"n0": n0, "n1": n1}
    if unknown := sorted({str(symbol) for symbol in expression.free_symbols} - known.keys()):
        raise ModelError(f"The size {size} uses {', '.join(unknown)}. Only n0 and n1 have a value.")
    return expression.xreplace({symbol: known[str(symbol)] for symbol in expression.free_symbols})


def _size(size: Size) -> Any:
    expression = _expression(size)
    return sympy.Integer(whole_size(expression, 1, 1)) if expression.is_number else expression


def _shown(size: Any) -> str:
    return show(float(size)) if size.is_Float else str(size)
