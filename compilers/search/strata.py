"""Strata that nothing ties together, solved one by one through joblib."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ednm_dsl.compilers.bound.candidates import Candidate, Effort, Method, run
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.plans import Plan
from ednm_dsl.compilers.bound.view import stratum_error
from ednm_dsl.compilers.bound.weight_sets import WeightSet
from ednm_dsl.compilers.checking.certify import certify
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.weight_shape import ROUNDING
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import InfeasibleError


def is_separable(instance: Instance) -> bool:
    """A penalty, a side constraint or a free subset size couples the strata."""
    allowed = instance.allowed
    return isinstance(instance.error, ex.OverStrata) and not (instance.lam or allowed.has_sides or allowed.at_least)


def _parts(instance: Instance) -> Iterator[tuple[Array, float, Instance]]:
    """Each stratum with treated units: its rows, its share of the target, and its own problem."""
    body, allowed = stratum_error(instance.error), instance.allowed
    for rows, view in instance.view.strata(instance.error):
        if not (share := float(instance.target[rows].sum())):
            continue
        name = instance.view.values[instance.error.args[0]].name_at(rows[0])
        pool, target = view.nouns.pool, view.nouns.target
        size = round(allowed.size * share) if allowed.size else None
        if size is not None and abs(size - share * (allowed.size or 0)) > 1e-7:
            raise InfeasibleError(
                f"The stratum {name} would need {share * (allowed.size or 0):.6g} of the {allowed.size} {pool}, "
                "which is not a whole number. Use Weights.bounded, or for an even target a multiple of n1."
            )
        cap = allowed.most_copies / size if size else allowed.cap / share
        if cap * view.in_pool.sum() < 1 - ROUNDING:
            raise InfeasibleError(f"The stratum {name} has too few {pool} for its {target}. Raise the bound.")
        yield rows, share, Instance(body, view, instance.target[rows] / share, WeightSet(min(cap, 1.0), size))


def _solve_one(method: Method, part: Instance, effort: Effort, fraction: float) -> Candidate:
    own = effort.share(fraction)
    candidate = run(method(part, own), own.clock)
    return certify(part, candidate, effort.tolerance).as_candidate()


def by_strata(instance: Instance, effort: Effort, method: Method) -> Iterator[Candidate]:
    from joblib import Parallel, delayed, effective_n_jobs

    parts = list(_parts(instance))
    # Only an integer search would use up any time it is given, so only that is rationed.
    workers = effective_n_jobs(None) if parts[0][2].needs_integers else len(parts)
    inner = replace(effort, tolerance=effort.tolerance / 2)

    def solve_all(effort: Effort, **options: str) -> list[Candidate]:
        jobs = (
            delayed(_solve_one)(method, part, effort, min(1.0, workers / (len(parts) - k)))
            for k, (_, _, part) in enumerate(parts)
        )
        return list(Parallel(**options)(jobs))

    try:
        results = solve_all(inner)
    except KeyboardInterrupt:  # The workers' progress is lost, so take each stratum's first valid weights.
        effort.clock.interrupted = True
        results = solve_all(inner, backend="sequential")

    weights, plans = np.zeros(len(instance.view)), []
    for (rows, share, part), result in zip(parts, results, strict=True):
        weights[rows[part.pool]] = share * result.weights
        if result.plan:
            plans.append((rows, share, result.plan))
    shares = np.array([share for _, share, _ in parts])
    yield Candidate(
        weights[instance.pool],
        float(shares @ [result.objective for result in results]),
        float(shares @ [result.bound for result in results]),
        ", ".join(sorted({result.solver for result in results})) + " by stratum",
        Plan.joined(plans, len(weights)) if len(plans) == len(parts) else None,
    )
