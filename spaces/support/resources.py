"""Memory and cores: refuse what cannot fit, and spread blocks of work over threads."""

import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import chain
from typing import Any, TypeVar

from ednm_dsl.spaces.support.cgroups import room_in_cgroups
from ednm_dsl.spaces.support.errors import SolverError

T = TypeVar("T")
#: Each thread that works on a sum holds a block's data, so more would cost more memory than they save time.
_MOST_SUMMING = 8
#: One limit for each thread that is inside `one_blas_thread`, the latest last.
_BLAS_LIMITS: list[ExitStack] = []
_BLAS_LOCK = threading.Lock()
_THIS_THREAD = threading.local()

if hasattr(os, "register_at_fork"):  # A child that inherited the lock from another thread would wait for ever.
    os.register_at_fork(
        before=_BLAS_LOCK.acquire, after_in_parent=_BLAS_LOCK.release, after_in_child=_BLAS_LOCK.release
    )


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
def _blas_pools() -> Any:
    import scipy.linalg  # noqa: F401  SciPy loads a BLAS of its own, which the controller must see.
    from threadpoolctl import ThreadpoolController

    # A limit puts back every library that its controller knows, and OpenMP's number belongs to one thread.
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context for work on small matrices, or on our own threads, where BLAS threads only contend.

    The number of BLAS threads belongs to the whole process, and each limit puts back the number that it found. So a
    thread that leaves undoes the latest limit, whoever set it. The last to leave then undoes the first.
    """
    if getattr(_THIS_THREAD, "is_limited", False):
        yield
        return
    pools, limit = _blas_pools(), ExitStack()
    with _BLAS_LOCK:
        limit.enter_context(pools.limit(limits=1))
        _BLAS_LIMITS.append(limit)
    try:
        _THIS_THREAD.is_limited = True
        yield
    finally:
        _THIS_THREAD.is_limited = False
        with _BLAS_LOCK:
            _BLAS_LIMITS.pop().close()


def map_blocks(work: Callable[[slice], T], rows: int, width: int, entries: int = 1 << 18) -> list[T]:
    """`work` on consecutive blocks of rows, each of about `entries` entries so that it stays in cache."""
    step = max(8, entries // max(width, 1))
    blocks = [slice(start, start + step) for start in range(0, max(rows, 1), step)]
    if len(blocks) < 4 or cores() == 1:
        return [work(block) for block in blocks]
    with one_blas_thread(), ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(work, blocks))


def summed_blocks(work: Callable[[slice], Any], rows: int, most: int) -> Any:
    """The sum of `work` over even blocks of at most so many rows. Few of its results are in memory at once."""
    step = max(math.ceil(rows / max(math.ceil(rows / most), 1)), 1)
    blocks = [slice(start, start + step) for start in range(0, max(rows, 1), step)]
    if len(blocks) == 1 or cores() == 1:
        return sum(map(work, blocks))
    workers = min(cores(), _MOST_SUMMING)
    with one_blas_thread(), ThreadPoolExecutor(workers) as pool:
        waves = (pool.map(work, blocks[start : start + workers]) for start in range(0, len(blocks), workers))
        return sum(chain.from_iterable(waves))
