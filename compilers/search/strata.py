"""Strata that nothing ties together, solved one by one through joblib."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ednm_dsl.compilers.bound.candidates import Candidate, Effort, Method, run
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.pieces import strata_apart
from ednm_dsl.compilers.bound.plans import Plan
from ednm_dsl.compilers.bound.witnesses import ByStratum, Claim
from ednm_dsl.compilers.checking.certify import certify


def _solve_one(method: Method, part: Instance, effort: Effort, fraction: float) -> Candidate:
    own = effort.share(fraction)
    candidate = run(method(part, own), own.clock)
    return certify(part, candidate, effort.tolerance).as_candidate()


def by_strata(instance: Instance, effort: Effort, method: Method) -> Iterator[Candidate]:
    from joblib import Parallel, delayed, effective_n_jobs

    parts = list(strata_apart(instance))
    # Only an integer search would use up any time it is given, so only that is rationed.
    workers = effective_n_jobs(None) if parts[0].instance.needs_integers else len(parts)
    inner = replace(effort, tolerance=effort.tolerance / 2)

    def solve_all(effort: Effort, **options: str) -> list[Candidate]:
        jobs = (
            delayed(_solve_one)(method, part.instance, effort, min(1.0, workers / (len(parts) - done)))
            for done, part in enumerate(parts)
        )
        return list(Parallel(**options)(jobs))

    try:
        results = solve_all(inner)
    except KeyboardInterrupt:  # The workers' progress is lost, so take each stratum's first valid weights.
        effort.clock.interrupted = True
        results = solve_all(inner, backend="sequential")

    weights = np.zeros(len(instance.view))
    plans = []
    for (rows, share, part), result in zip(parts, results, strict=True):
        weights[rows[part.pool]] = share * result.weights
        if result.plan:
            plans.append((rows, share, result.plan))
    shares = np.array([part.share for part in parts])
    bound = float(shares @ [result.bound for result in results])
    yield Candidate(
        weights[instance.pool],
        float(shares @ [result.objective for result in results]),
        Claim(bound, ByStratum([result.claim.witness for result in results])),
        ", ".join(sorted({result.solver for result in results})) + " by stratum",
        Plan.joined(plans, len(weights)) if len(plans) == len(parts) else None,
        is_error_exact=all(result.is_error_exact for result in results),
    )
