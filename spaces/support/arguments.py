"""Type checks on the arguments of public calls."""

import inspect
from collections.abc import Callable
from functools import cache, wraps
from types import SimpleNamespace
from typing import Any, ParamSpec, TypeVar, get_type_hints

from typeguard import CollectionCheckStrategy, TypeCheckError, check_type

P = ParamSpec("P")
R = TypeVar("R")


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
                try:
                    check_type(
                        value,
                        hints.get(name, Any),
                        collection_check_strategy=CollectionCheckStrategy.ALL_ITEMS,
                    )
                except TypeCheckError as error:
                    error.append_path_element(f'argument "{name}" of {function.__qualname__}')
                    raise
        return function(*arguments, **options)

    return checked
