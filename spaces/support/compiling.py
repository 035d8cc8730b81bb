"""The one way in which functions are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """Numba's cache on disk, whose failures cost only time: a full disk, a quota, or a folder that has gone."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except OSError:
            return None

    def save_overload(self, signature: Any, compilation: Any) -> None:
        try:
            super().save_overload(signature, compilation)
        except OSError:
            # The index is written first. It may now name a file that still has the code of an earlier release.
            with suppress(OSError):
                self.flush()


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba's `njit`, releasing the GIL, and cached on disk wherever that is possible."""

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = njit(nogil=True, **options)(function)
        with suppress(RuntimeError):  # Numba found no folder, as in a read-only install with no home.
            dispatcher._cache = _OptionalCache(function)  # What `cache=True` does, with our class.
        return dispatcher

    return decorate
