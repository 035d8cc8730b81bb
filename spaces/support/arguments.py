"""Type checks on the arguments of public calls.

An annotation serves the reader and the editor, and may say more than is checked here. Where a call examines an argument
itself, it can say better what is wrong, so `CheckedAs` leaves that part to the call.
"""

import inspect
import os
import reprlib
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, wraps
from types import NoneType, SimpleNamespace, UnionType
from typing import Annotated, Any, ParamSpec, TypeAlias, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np
from typeguard import (
    CollectionCheckStrategy,
    TypeCheckerCallable,
    TypeCheckError,
    TypeCheckMemo,
    check_type,
    check_type_internal,
    checker_lookup_functions,
    typeguard_ignore,
)

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")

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


@dataclass(frozen=True)
class CheckedAs:
    """Inside `Annotated`, the wider type that is checked at run time in place of the stated one."""

    hint: Any

    def check(self, value: object, _origin: object, _arguments: object, memo: TypeCheckMemo) -> None:
        check_type_internal(value, self.hint, memo)


@typeguard_ignore  # Checking its own arguments would call it again.
def _checker_for(_origin: object, _arguments: object, extras: tuple[object, ...]) -> TypeCheckerCallable | None:
    return next((extra.check for extra in extras if isinstance(extra, CheckedAs)), None)


# As a typeguard plug-in, the marker also holds under typeguard's import hook. It affects no annotation without one.
checker_lookup_functions.insert(0, _checker_for)

#: One of some strings. Any string passes, so that the call can answer a wrong one with the right ones.
Choice: TypeAlias = Annotated[T, CheckedAs(str)]
#: Anything passes. Data come in too many containers to list, so the call finds out what it was given.
Unchecked: TypeAlias = Annotated[T, CheckedAs(Any)]
#: Any function passes. One that takes the wrong arguments is reported when it is called.
ANY_FUNCTION = CheckedAs(Callable[..., Any])


def typechecked(function: Callable[P, R]) -> Callable[P, R]:
    """Check arguments with typeguard at each call. Its own decorator recompiles on import, at 2 s in all."""

    @cache
    def expectations() -> tuple[inspect.Signature, dict[str, Any]]:
        stated = {name: hint for name, hint in function.__annotations__.items() if name != "return"}
        hints = get_type_hints(SimpleNamespace(__annotations__=stated), function.__globals__, include_extras=True)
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
    kind = get_origin(hint) or hint
    parts = get_args(hint)
    if kind is Annotated:
        return _wanted(parts[-1].hint)
    if kind in (Union, UnionType):
        choices = list(dict.fromkeys(map(_wanted, parts)))
        if _IN_WORDS[float] in choices:
            choices = [choice for choice in choices if choice != _IN_WORDS[int]]
        *others, last = choices
        return f"{', '.join(others)} or {last}" if others else last
    if kind in (Mapping, Sequence, Iterable):
        container, entry = ("a dict by name", "value") if kind is Mapping else ("a list", "item")
        return container if parts[-1] is Any else f"{container} (each {entry} {_wanted(parts[-1])})"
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
