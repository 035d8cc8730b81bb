"""The order in which every automatic solve tries solvers and their settings."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from ednm_dsl.compilers.programs.solvers.choice import default_solver, open_solver, who_takes
from ednm_dsl.spaces.support.errors import EdnmError, LimitError, SolverError
from ednm_dsl.spaces.support.logs import log_fall_back

T = TypeVar("T")


@dataclass(frozen=True)
class Attempt:
    solver: str
    #: Laid over the adapter's options. None of them loosens a tolerance.
    options: Mapping[str, Any] = field(default_factory=dict)
    #: A further multiplier of the objective.
    rescale: float = 1.0
    #: Whether it gives a bound. If not, it is of use only while there is no answer at all.
    proves: bool = True


#: Clarabel stalls where a program has little interior. Each of these mends programs that the others do not.
_CONIC = (
    Attempt("CLARABEL"),
    Attempt("CLARABEL", rescale=0.01),
    Attempt("CLARABEL", {"static_regularization_constant": 1e-6, "iterative_refinement_max_iter": 50}),
    Attempt("CLARABEL", {"equilibrate_enable": False, "max_step_fraction": 0.8}, rescale=0.01),
    Attempt("SCS", {"max_iters": 20_000}, rescale=0.01, proves=False),
)


def attempts_for(kind: str, prefer_open: bool = False) -> list[Attempt]:
    """MOSEK if it is licensed, then the open solvers. With `prefer_open`, MOSEK only where they cannot serve."""
    attempts = _open_attempts(kind)
    if not (prefer_open and attempts) and default_solver(kind) == "MOSEK":
        attempts.insert(0, Attempt("MOSEK"))
    if not attempts:
        raise SolverError(f"No solver here can take this {kind}. {who_takes(kind)}")
    return attempts


def proving_attempts(kind: str) -> list[Attempt]:
    """Only those that give a bound, and by open solvers where they can serve."""
    return [attempt for attempt in attempts_for(kind, prefer_open=True) if attempt.proves]


def _open_attempts(kind: str) -> list[Attempt]:
    match open_solver(kind):
        case "CLARABEL":
            return list(_CONIC)
        case "HIGHS":
            return [Attempt("HIGHS"), Attempt("SCIP" if kind == "MILP" else "CLARABEL")]
        case "SCIP":
            return [Attempt("SCIP")]
    return []


def successes(attempts: Sequence[Attempt], run: Callable[[Attempt], T]) -> Iterator[T]:
    """The results of the attempts that raise no `SolverError`, each made only when asked for.

    Raises if there is none. A limit, or a finding about the model such as infeasibility, ends the attempts.
    """
    failures: list[SolverError] = []
    has_result = False
    for attempt in attempts:
        if has_result and not attempt.proves:
            continue
        try:
            result = run(attempt)
        except EdnmError as error:
            if isinstance(error, SolverError) and not isinstance(error, LimitError):
                failures.append(error)
            elif not has_result:
                raise
            log_fall_back(f"An attempt with {attempt.solver}", error)
            if isinstance(error, LimitError):
                return
        else:
            has_result = True
            yield result
    if not has_result:
        raise _all_failed(attempts, failures) from failures[0]


def _all_failed(attempts: Sequence[Attempt], failures: list[SolverError]) -> SolverError:
    # A failure's first sentence is its cause. The rest is advice for someone who named that solver.
    causes = dict.fromkeys(str(failure).split(". ")[0].rstrip(".") for failure in failures)
    advice = "Centre the features and bring them to similar scales, or loosen the weight set."
    if all(attempt.solver == "MOSEK" for attempt in attempts):
        advice = "No open solver takes this kind of program, so check MOSEK's licence, or use continuous weights."
    return SolverError(f"{'. '.join(causes)}. {advice}")
