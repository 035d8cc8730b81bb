"""Type checks on the arguments of public calls."""

import inspect
import os
import reprlib
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cache, wraps
from types import NoneType, SimpleNamespace, UnionType
from typing import Any, ParamSpec, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np
from typeguard import CollectionCheckStrategy, TypeCheckError, check_type

P = ParamSpec("P")
R = TypeVar("R")

_IN_WORDS: dict[object, str] = {
    NoneType: "None",
    bool: "True or False",
    str: "a string",
    int: "a whole number",
    np.integer: "a whole number",
    float: "a number",
    np.floating: "a number",
    np.ndarray: "an array",
    os.PathLike: "a path",
    Callable: "a function",
    Hashable: "a single value",
}


def typechecked(function: Callable[P, R]) -> Callable[P, R]:
    """Check arguments with typeguard at each call. Its own decorator recompiles on import, at 2 s in all."""

    @cache
    def expectations() -> tuple[inspect.Signature, dict[str, Any]]:
        stated = {name: hint for name, hint in function.__annotations__.items() if name != "return"}
        hints = get_type_hints(SimpleNamespace(__annotations__=stated), function.__globals__)
        return inspect.signature(function), hints

    @wraps(function)
    def checked(*arguments: P.args, **options: P.kwargs) -> R:
        signature, hints = expectations()
        for name, given in signature.bind(*arguments, **options).arguments.items():
            starred = signature.parameters[name].kind is inspect.Parameter.VAR_POSITIONAL
            for value in given if starred else [given]:
                hint = hints.get(name, Any)
                try:
                    check_type(value, hint, collection_check_strategy=CollectionCheckStrategy.ALL_ITEMS)
                except TypeCheckError:
                    call = function.__qualname__.removesuffix(".__init__")
                    raise TypeCheckError(
                        f'The argument "{name}" of {call} must be {_wanted(hint)}, not {_given(value)}.'
                    ) from None
        return function(*arguments, **options)

    return checked


def _wanted(hint: Any) -> str:
    """A type hint in words."""
    kind, parts = get_origin(hint) or hint, get_args(hint)
    if kind in (Union, UnionType):
        choices = list(dict.fromkeys(map(_wanted, parts)))
        if _IN_WORDS[float] in choices:
            choices = [choice for choice in choices if choice != _IN_WORDS[int]]
        return " or ".join(filter(None, [", ".join(choices[:-1]), choices[-1]]))
    if kind in (Mapping, Sequence, Iterable):
        entries = "" if parts[-1] is Any else f" (each {'value' if kind is Mapping else 'item'} {_wanted(parts[-1])})"
        return ("a dict by name" if kind is Mapping else "a list") + entries
    if getattr(kind, "__module__", "").startswith("sympy"):
        return "a formula"
    return _IN_WORDS.get(kind) or _with_article(kind.__name__)


def _given(value: object) -> str:
    if isinstance(value, str):
        return f"the string {reprlib.repr(value)}"
    if value is None or isinstance(value, int | float | list | tuple | dict | set):
        return " ".join(reprlib.repr(value).split())
    return "a function" if inspect.isroutine(value) else _with_article(type(value).__name__)


def _with_article(noun: str) -> str:
    return f"{'an' if noun[0] in 'AEIOUaeiou' else 'a'} {noun}"
