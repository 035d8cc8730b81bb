"""Weight sets: which weights on the controls are allowed."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import reduce
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, TypeAlias

import sympy

from ednm_dsl._input.study import Study
from ednm_dsl._planning.conditions import Condition, Conditions
from ednm_dsl._planning.terms import Term, listed_terms
from ednm_dsl.compilers.symbolic.expressions import n0, n1, number
from ednm_dsl.compilers.symbolic.weight_shape import WeightShape, whole_size
from ednm_dsl.spaces.space import Space
from ednm_dsl.spaces.support.arguments import ANY_FUNCTION, typechecked
from ednm_dsl.spaces.support.arrays import Real, positive
from ednm_dsl.spaces.support.errors import ModelError, listing, warn
from ednm_dsl.spaces.support.hints import Constraint, Expression
from ednm_dsl.spaces.support.printing import AND, ATOM, call, show

if TYPE_CHECKING:
    from ednm_dsl._language.model import Model

#: A number, or an expression in `n0` and `n1`.
Size: TypeAlias = Real | Fraction | sympy.Expr
#: From an arm's weights and the study, it gives CVXPY constraints on those weights.
WeightRule: TypeAlias = Annotated[Callable[[Expression, Study], Iterable[Constraint]], ANY_FUNCTION]


@dataclass(frozen=True)
class Weights(Conditions):
    """The weights that are allowed, which decide what kind of comparison group you get.

    Weights on the controls sum to 1, and only `general` lets them be negative. Build a set with the static methods,
    and intersect sets with `A & B`. `space @ weights` is a `Model`. `@` binds more tightly than `&`, so write
    `space @ (A & B)`.

    A size or a bound is a number, or an expression in the symbols `n0` and `n1`, such as `2 * n1`. For the ATT, these
    count the controls and the treated.

    Notes
    -----
    For other estimands, the set applies to each arm that is weighted. `n1` then counts the units of the target
    population, and `n0` those of the arm that can have weight. So `subset(n1)` cannot serve the ATE, while
    `bounded(3 / n0)` can.

    Examples
    --------
    >>> from ednm_dsl import Weights, n1
    >>> Weights.subset(2 * n1) & Weights.balanced(["age", "educ"], 0.1)
    Weights.subset(2*n1) & Weights.balanced(['age', 'educ'], tolerance=0.1)
    """

    #: Builds `space @ weights`. A model needs this class, so the model's module supplies it.
    _model: ClassVar[Callable[[Space, Weights], Model]]

    @staticmethod
    def probability() -> Weights:
        """Allow any non-negative weights that sum to 1.

        They give the least bias, but can rest on few controls, so look at `Match.ess`. In a Lipschitz space they give
        matching with replacement.

        Returns
        -------
        Weights
            The weight set.
        """
        return _one(call("Weights.probability"), WeightShape())

    @staticmethod
    @typechecked
    def general(*rules: Weights) -> Weights:
        """Allow weights of any sign that sum to 1, as a regression does.

        Negative weights extrapolate: they can balance a target that lies beyond all the controls, but only as far as
        the outcome function really is in the space. With `Space.linear()` they give least squares on the controls, and
        with a penalised kernel they give kernel ridge regression.

        Parameters
        ----------
        *rules : Weights
            Further conditions, from `Weights.balanced`, `Weights.custom` or `Weights.bounded`, which here limits each
            weight's size. Pass them as arguments, because on their own these sets are non-negative, and so is their
            intersection with this one by `&`.

        Returns
        -------
        Weights
            The weight set.

        Raises
        ------
        ModelError
            If a rule is a set of whole units, or `Weights.probability()`.

        Notes
        -----
        Give a kernel a penalty, or its weights will be huge. A lone Lipschitz space gains nothing from negative
        weights, and neither does one with a caliper or neighbours. In a sum or under rules it is slow, and needs a
        penalty beyond a few hundred units. `unmatched="drop"` drops units only for strata, cells and calipers, and
        not to meet the rules.

        Examples
        --------
        >>> from ednm_dsl import Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde("cps"), "treat", ["age", "educ", "re74", "re75"])
        >>> match = (Space.linear() @ Weights.general()).solve(study)
        >>> match.status, round(match.error, 9), bool(match.weights.min() < 0)
        ('optimal', 0.0, True)
        """
        inner = tuple(each for rule in rules for each in rule._all_conditions)
        for condition in inner:
            if condition.shape.is_integer or condition.shape == WeightShape():
                raise ModelError(
                    f"{condition.text} has no negative weights, so it cannot be a rule of Weights.general. "
                    "Use Weights.balanced, Weights.bounded or Weights.custom, or use that set alone."
                )
        stated = reduce(WeightShape.__and__, (rule._shape for rule in rules), WeightShape())
        text = f"Weights.general({', '.join(map(repr, rules))})"
        return Weights((Condition(text, replace(stated, is_signed=True), inner=inner),))

    @staticmethod
    @typechecked
    def bounded(b: Size) -> Weights:
        """Allow any weights up to a cap, so that no control dominates.

        Parameters
        ----------
        b : float or expression in n0 and n1
            The largest weight. `3 / n1` lets a control stand for at most three treated units, as `reuse.max = 3` does
            in MatchIt.

        Returns
        -------
        Weights
            The weight set.

        Examples
        --------
        >>> from ednm_dsl import Space, Study, Weights, datasets, n1
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> match = (Space.lipschitz() @ Weights.bounded(2 / n1)).solve(study)
        >>> print(round(match.weights[~study.T].max() * study.n1, 6))
        2.0
        """
        bound = _expression(b)
        if bound.is_number:
            positive(float(bound), "The bound b")
        return _one(f"Weights.bounded({_shown(bound)})", WeightShape(bounds=(bound,)))

    @staticmethod
    @typechecked
    def subset(m: Size | None = None, *, at_least: Size | None = None) -> Weights:
        """Allow equal weights on a subset of the controls: a matched sample, without replacement.

        Give either `m` or `at_least`.

        Parameters
        ----------
        m : int or expression in n0 and n1, optional
            The number of controls in all. Two for each treated unit, which is `ratio = 2` in MatchIt, is `2 * n1`.
        at_least : int or expression in n0 and n1, optional
            The least number of controls, if the data are to choose the size.

        Returns
        -------
        Weights
            The weight set.

        Raises
        ------
        ModelError
            Unless exactly one size is given.

        Notes
        -----
        A size is not a ratio. A constant size of at most 10 gets a warning that says so, if the target has at least 20
        units and at least five times that size.

        A subset makes an integer program. Coarsened matching is an exception, and so is a Lipschitz space with a
        multiple of `n1`. An uneven target, as under sampling weights, does not pair off with whole units, so its pairs
        are fractions: use `Weights.bounded` there, or match without the sampling weights.

        Examples
        --------
        >>> from ednm_dsl import Space, Study, Weights, datasets, n1
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> match = (Space.lipschitz() @ Weights.subset(n1)).solve(study)
        >>> print((match.weights[~study.T] > 0).sum())
        185
        """
        if m is not None and at_least is None:
            return _one(f"Weights.subset({_size(m)})", WeightShape(subsets=(_size(m),)))
        if at_least is not None and m is None:
            return _one(f"Weights.subset(at_least={_size(at_least)})", WeightShape(at_least=(_size(at_least),)))
        raise ModelError("Give Weights.subset one size: either subset(m) or subset(at_least=m).")

    @staticmethod
    @typechecked
    def multisubset(m: Size) -> Weights:
        """Allow a sample of controls drawn with replacement, so that the weights are multiples of 1/m.

        Parameters
        ----------
        m : int or expression in n0 and n1
            The size of the sample, counting repeats.

        Returns
        -------
        Weights
            The weight set.

        Notes
        -----
        Like a subset, this usually makes an integer program.
        """
        return _one(f"Weights.multisubset({_size(m)})", WeightShape(multisubsets=(_size(m),)))

    @staticmethod
    @typechecked
    def balanced(
        columns: Term | Iterable[Term] | None = None,
        tolerance: Real | Mapping[Term, Real] = 0,
        *,
        terms: Term | Iterable[Term] | None = None,
    ) -> Weights:
        """Allow only weights under which some standardised mean differences (SMDs) are small.

        The SMDs are those of `Match.balance`. The constraint holds for certain, and costs some worst-case bias where it
        binds. Where both arms are weighted, each is kept within half the tolerance of the target, so that they are
        within the tolerance of each other.

        Parameters
        ----------
        columns : str, SymPy expression or list of those
            The terms to balance. A term is any column of the frame, or a SymPy expression in the columns. They may be
            left out if `tolerance` is a dict, which then names them.
        tolerance : float or dict, default 0
            The largest absolute SMD. A dict has one entry for each term.
        terms : str, SymPy expression or list of those, optional
            Another name for `columns`.

        Returns
        -------
        Weights
            The weight set.

        Raises
        ------
        ModelError
            If there are no terms, or a dict of tolerances does not name exactly the terms.

        Notes
        -----
        With a subset this makes an integer program. Solved with `unmatched="drop"`, that is cardinality matching.

        Examples
        --------
        >>> from ednm_dsl import Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> allowed = Weights.balanced(["age", "educ"], tolerance={"age": 0.05, "educ": 0.01})
        >>> match = (Space.constant() @ allowed).solve(study)
        >>> match.balance().loc[["age", "educ"], "smd_after"].round(3).to_dict()
        {'age': 0.05, 'educ': 0.01}
        """
        if isinstance(columns, Mapping):
            if tolerance:
                raise ModelError("Weights.balanced got a dict of tolerances, and a tolerance too. Give one of them.")
            tolerance = columns
        given = [each for each in (columns, terms) if each is not None]
        if not given and isinstance(tolerance, Mapping):
            given = [tolerance]
        names = listed_terms(given[0]) if len(given) == 1 else ()
        if not names:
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
            limit = positive(tolerance, "tolerance", or_zero=True)
            groups = ((names, limit),)
            text = call("Weights.balanced", names, tolerance=limit or None)
        return Weights((Condition(text, WeightShape(sides=(text,)), balanced=groups),))

    @staticmethod
    @typechecked
    def custom(rule: WeightRule) -> Weights:
        """Allow only weights that meet your own convex constraints.

        Parameters
        ----------
        rule : callable
            `rule(w, study)` returns CVXPY constraints on `w`, the controls' weights in the order of
            `study.X[~study.T]`. It is called once for each arm that is weighted. For the treated, it gets the study
            with its labels swapped.

        Returns
        -------
        Weights
            The weight set.

        Notes
        -----
        A rule is fastest if it is linear, which includes limits on `cp.abs` and `cp.max`. One with integer variables
        sends the whole model to CVXPY.

        Examples
        --------
        Controls over 40 get at most 1% of the weight:

        >>> from ednm_dsl import Space, Study, Weights, datasets
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> def few_over_40(w, study):
        ...     is_over_40 = (study.X[~study.T]["age"] > 40).to_numpy(float)
        ...     return [is_over_40 @ w <= 0.01]
        >>> match = (Space.constant() @ Weights.custom(few_over_40)).solve(study)
        >>> print(round(match.weights[~study.T & (study.X["age"] > 40)].sum(), 4))
        0.01
        """
        text = call("Weights.custom", rule)
        return Weights((Condition(text, WeightShape(sides=(text,)), rule=rule),))

    def __and__(self, other: object) -> Weights:
        if not isinstance(other, Weights):
            return NotImplemented
        for general, rule in ((self, other), (other, self)):
            shape = rule._shape
            if general._shape.is_signed and not (shape.is_signed or shape.is_integer or shape == WeightShape()):
                warn(
                    f"{rule!r} holds only non-negative weights, and so does its intersection with Weights.general. "
                    f"To allow negative ones, write Weights.general({rule!r})."
                )
        return Weights(self._conditions + other._conditions)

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
