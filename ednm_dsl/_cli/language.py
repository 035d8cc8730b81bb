"""Reads `--model` and `--outcome`: the language's own expressions and nothing else, by a walk over the syntax tree."""

from __future__ import annotations

import ast
import math
import operator
import warnings
from collections.abc import Callable
from typing import Any

import sympy
from typeguard import TypeCheckError

from ednm_dsl import Caliper, Coarsening, Kernel, Metric, Model, ModelError, Outcome, Space, Weights, n0, n1
from ednm_dsl.spaces.data.units import suggestion

_MOST_CHARACTERS = 20_000
_MOST_DEPTH = 24
_LARGEST = 1e100
_BUILDERS: dict[str, tuple[type, list[str]]] = {
    "Space": (
        Space,
        [
            "lipschitz",
            "piecewise_constant",
            "linear",
            "kernel",
            "splines",
            "variation",
            "monotone",
            "bounded",
            "features",
            "constant",
        ],
    ),
    "Weights": (Weights, ["probability", "general", "bounded", "subset", "multisubset", "balanced"]),
    "Metric": (Metric, ["mahalanobis", "euclidean", "manhattan", "propensity", "precomputed"]),
    "Caliper": (Caliper, ["on", "unequal"]),
    "Kernel": (Kernel, ["gaussian", "exponential", "polynomial", "linear", "laplacian", "matern", "energy"]),
    "Coarsening": (Coarsening, ["sturges", "bins", "exact"]),
    "Outcome": (Outcome, ["equals", "risk", "restricted_mean", "quantile"]),
}
_METHODS: dict[type, list[str]] = {Space: ["on", "within"], Metric: ["floor"], Model: ["regularized", "targeting"]}
_NAMES = {"n0": n0, "n1": n1, "inf": math.inf}
_FUNCTIONS = {"floor": sympy.floor, "ceiling": sympy.ceiling, "sqrt": sympy.sqrt, "log": sympy.log}
_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.MatMult: operator.matmul,
    ast.BitAnd: operator.and_,
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Pow: operator.pow,
}
_EXAMPLE = "Space.lipschitz() @ Weights.subset(n1)"
_OUTCOME = "Outcome.risk('days', 'died', at=365)"


def parse_model(text: str) -> Model:
    model = _parsed(text, "model", _EXAMPLE)
    if not isinstance(model, Model):
        raise ModelError(f"A model is a space @ a weight set, such as {_EXAMPLE}")
    return model


def parse_outcome(text: str) -> Outcome:
    outcome = _parsed(text, "outcome", _OUTCOME)
    if not isinstance(outcome, Outcome):
        raise ModelError(f"An outcome is a column's name, or a call such as {_OUTCOME}")
    return outcome


def _parsed(text: str, what: str, example: str) -> Any:
    if len(text) > _MOST_CHARACTERS:
        raise ModelError(f"The {what} is too long: {len(text):,} characters, of at most {_MOST_CHARACTERS:,}.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(f"({text}\n)", mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError) as cause:
        reason = getattr(cause, "msg", "it is nested too deeply")
        raise ModelError(f"The {what} cannot be read: {reason}. An example: {example}") from None
    try:
        return _value(tree.body, depth=0, in_features=False)
    except (TypeError, TypeCheckError, ArithmeticError, ValueError) as cause:
        raise ModelError(f"The {what} is malformed: {' '.join(str(cause).split())}") from None


def _value(node: ast.expr, depth: int, in_features: bool) -> Any:
    """`in_features`: inside Space.features or Weights.balanced, where a bare name is a column."""
    if depth > _MOST_DEPTH:
        raise ModelError(f"The model is nested too deeply: at most {_MOST_DEPTH} levels are read.")

    def value(child: ast.expr) -> Any:
        return _value(child, depth + 1, in_features)

    match node:
        case ast.Constant(constant) if constant is None or type(constant) in (int, float, str):
            return _modest(constant)
        case ast.Name(name) if name in _NAMES or (in_features and not name.startswith("_")):
            return _NAMES.get(name, sympy.Symbol(name))
        case ast.List(items) | ast.Tuple(items):
            return [value(item) for item in items]
        case ast.Dict(keys, values) if None not in keys:
            return {value(key): value(item) for key, item in zip(keys, values, strict=True) if key}
        case ast.UnaryOp(ast.USub(), operand):
            return _apply(ast.Mult, -1, value(operand))
        case ast.BinOp(left, symbol, right) if type(symbol) in _OPERATORS:
            return _apply(type(symbol), value(left), value(right))
        case ast.Call():
            return _call(node, depth + 1, in_features)
    raise _refusal(node)


def _call(node: ast.Call, depth: int, in_features: bool) -> Any:
    """`depth` is that of the call's parts."""
    match node:
        case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
            operand = _value(argument, depth, in_features)
            if _is_formula(operand):
                return _as_number_if_constant(_FUNCTIONS[name](operand))
        case ast.Call(ast.Attribute(owner, name), arguments, keywords) if all(k.arg for k in keywords):
            function = _member(owner, name, depth, in_features)
            if isinstance(owner, ast.Name) and owner.id == "Outcome":
                return _outcome_call(function, node, depth)
            takes_columns = name in ("features", "balanced")
            options = {
                str(k.arg): _flag(k.value) if k.arg == "pooled" else _value(k.value, depth, takes_columns)
                for k in keywords
            }
            values = [_value(argument, depth, takes_columns) for argument in arguments]
            return function(*values, **options)
    raise _refusal(node)


def _outcome_call(function: Any, node: ast.Call, depth: int) -> Any:
    """A bare name is a column's, which saves a layer of quotation marks in the shell."""

    def argument(child: ast.expr) -> Any:
        match child:
            case ast.Name(name):
                return name
            case ast.List(items) | ast.Tuple(items):
                return [argument(item) for item in items]
        return _value(child, depth, in_features=False)

    return function(*map(argument, node.args), **{str(k.arg): argument(k.value) for k in node.keywords})


def _as_number_if_constant(formula: Any) -> Any:
    if formula.free_symbols:
        return formula
    return int(formula) if formula.is_Integer else float(formula)


def _refusal(node: ast.expr) -> ModelError:
    match node:
        case ast.Attribute(ast.Name(owner), name) if owner in _BUILDERS and name in _BUILDERS[owner][1]:
            return ModelError(f"{owner}.{name} must be called: write {owner}.{name}(...).")
    is_long = sum(1 for _ in ast.walk(node)) > 30
    shown = type(node).__name__ if is_long else repr(ast.unparse(node)[:60])
    return ModelError(
        f"{shown} is not part of the language. Models are built from {', '.join(list(_BUILDERS)[:-1])}, n0 and n1."
    )


def _flag(node: ast.expr) -> bool:
    if not (isinstance(node, ast.Constant) and isinstance(node.value, bool)):
        raise ModelError("pooled must be True or False.")
    return node.value


def _member(owner: ast.expr, name: str, depth: int, in_features: bool) -> Any:
    holder: Any
    if isinstance(owner, ast.Name) and owner.id in _BUILDERS:
        holder, allowed = _BUILDERS[owner.id]
    else:
        holder = _value(owner, depth, in_features)
        allowed = next((names for kind, names in _METHODS.items() if isinstance(holder, kind)), [])
    if name not in allowed:
        advice = suggestion(name, allowed) if allowed else ""
        raise ModelError(f".{name[:60]} is not part of the language that --model reads. {advice}")
    return getattr(holder, name)


def _is_formula(value: object) -> bool:
    return isinstance(value, int | float | sympy.Expr)


def _apply(symbol: type, left: Any, right: Any) -> Any:
    if not all(_is_formula(x) or isinstance(x, Space | Weights | Kernel | Caliper | Model) for x in (left, right)):
        raise ModelError("Operators in a model join spaces, weight sets, kernels, calipers and numbers, nothing else.")
    if symbol is ast.Pow and not (isinstance(right, int | float) and abs(right) <= 100):
        raise ModelError("An exponent in a model must be a number of at most 100.")
    return _modest(_OPERATORS[symbol](left, right))


def _modest(value: Any) -> Any:
    """Refuses numbers and powers so large that merely working with them would hang."""
    if isinstance(value, sympy.Expr):
        too_large = any(map(_is_huge, value.atoms(sympy.Number))) or _degree(value) > 100
    else:
        too_large = _is_formula(value) and _is_huge(value)
    if too_large:
        raise ModelError("A number or a power in the model is too large.")
    return value


def _is_huge(number: Any) -> bool:
    size = abs(number)
    denominator = getattr(number, "q", 1)
    return bool((size > _LARGEST and size != math.inf) or denominator > _LARGEST)


def _degree(expression: Any) -> float:
    if isinstance(expression, sympy.Pow):
        return _degree(expression.base) * max(1.0, abs(float(expression.exp)))
    return max(map(_degree, expression.args), default=1.0)
