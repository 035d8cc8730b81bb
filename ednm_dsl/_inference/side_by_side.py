"""The same work on each imputation, through joblib."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

from ednm_dsl.spaces.support.errors import SUBJECT, EdnmError
from ednm_dsl.spaces.support.heard import listening, pass_on
from ednm_dsl.spaces.support.resources import cores

S = TypeVar("S")
T = TypeVar("T")


def side_by_side(work: Callable[[S], T], imputations: Sequence[S]) -> list[T]:
    """On threads by default, so that warnings reach the user and no data are copied."""
    if len(imputations) == 1:
        return [work(imputations[0])]
    from joblib import Parallel, delayed

    subject = SUBJECT.get()

    def numbered(number: int, imputation: S) -> tuple[T, list[str]]:
        try:
            return _heard(work, imputation, subject)
        except EdnmError as refusal:
            refusal.args = (f"In imputation {number}: {refusal}",)
            raise

    jobs = (delayed(numbered)(number, each) for number, each in enumerate(imputations, start=1))
    found = Parallel(min(cores(), len(imputations)), prefer="threads")(jobs)
    pass_on(message for _, heard in found for message in heard)
    return [result for result, _ in found]


def _heard(work: Callable[[S], T], imputation: S, subject: str) -> tuple[T, list[str]]:
    """The result and its warnings. Another thread knows nothing of the caller's subject or listeners."""
    token = SUBJECT.set(subject)
    try:
        with listening(alone=True) as heard:
            return work(imputation), heard
    finally:
        SUBJECT.reset(token)
