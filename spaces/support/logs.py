"""The package's log, which has each choice of a method and each fall-back. It is silent unless a user turns it on."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from ednm_dsl.spaces.support.errors import SolverError

LOG = logging.getLogger("ednm_dsl")


def log_fall_back(step: str, failure: BaseException) -> None:
    LOG.info("%s failed, and the search goes on without it: %s", step, failure)


@contextmanager
def optional(step: str, *also: type[BaseException]) -> Iterator[None]:
    """Around a step that the search can do without. A `SolverError`, or one of `also`, ends it and is logged."""
    tolerated: tuple[type[BaseException], ...] = (SolverError, *also)
    try:
        yield
    except tolerated as failure:
        log_fall_back(step, failure)
