"""Memory and cores: refuse what cannot fit, and spread blocks of work over threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from ednm_dsl.spaces.support.errors import SolverError

T = TypeVar("T")


def available_memory() -> float:
    """Free bytes, within the container's limit where there is one."""
    import psutil

    free = float(psutil.virtual_memory().available)
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            free = min(free, int(Path(limit).read_text()) - psutil.Process().memory_info().rss)
    return free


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


def one_blas_thread() -> Any:
    """A context for work on small matrices, or on our own threads, where BLAS threads only contend."""
    return _thread_pools().limit(limits=1, user_api="blas")


def map_blocks(work: Callable[[slice], T], rows: int, width: int, entries: int = 1 << 18) -> list[T]:
    """`work` on consecutive blocks of rows, each of about `entries` entries so that it stays in cache."""
    step = max(8, entries // max(width, 1))
    blocks = [slice(start, start + step) for start in range(0, max(rows, 1), step)]
    if len(blocks) < 4 or cores() == 1:
        return [work(block) for block in blocks]
    with one_blas_thread(), ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(work, blocks))
