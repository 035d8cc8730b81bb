"""Memory and cores: refuse what cannot fit, and spread blocks of work over threads."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from ednm_dsl.spaces.support.cgroups import room_in_cgroups
from ednm_dsl.spaces.support.errors import SolverError

T = TypeVar("T")
_BLAS_OWNER = threading.RLock()


def available_memory() -> float:
    """Free bytes, within the limit of a container or a cluster's job where there is one."""
    import psutil

    return min(float(psutil.virtual_memory().available), room_in_cgroups(psutil.Process().memory_info().rss))


def require_memory(size: float, what: str, way_out: str) -> None:
    if size > 1e7 and size > (free := available_memory()):
        raise SolverError(f"{what} needs about {size / 1e9:,.1f} GB, and {free / 1e9:.1f} GB is free. {way_out}")


@cache
def cores() -> int:
    import joblib

    return int(joblib.cpu_count())


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  SciPy loads a BLAS of its own, which the controller must see.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context for work on small matrices, or on our own threads, where BLAS threads only contend."""
    # One thread at a time sets the limit: a second would take the first's 1 for the number to put back.
    if not _BLAS_OWNER.acquire(blocking=False):
        yield
        return
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _BLAS_OWNER.release()


def map_blocks(work: Callable[[slice], T], rows: int, width: int, entries: int = 1 << 18) -> list[T]:
    """`work` on consecutive blocks of rows, each of about `entries` entries so that it stays in cache."""
    step = max(8, entries // max(width, 1))
    blocks = [slice(start, start + step) for start in range(0, max(rows, 1), step)]
    if len(blocks) < 4 or cores() == 1:
        return [work(block) for block in blocks]
    with one_blas_thread(), ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(work, blocks))
