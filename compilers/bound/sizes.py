"""The kind and the size of the program that an error lowers to, known before it is built."""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.view import View
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.rewrites import lone_flow
from ednm_dsl.spaces.data.partition import Partition
from ednm_dsl.spaces.support.resources import require_memory

#: Peak bytes for each coefficient of the program, through CVXPY and a solver's factorisation.
_BYTES_PER_ENTRY = 300


def kind_of(instance: Instance) -> str:
    cones = _cones(instance) | ({"exp"} if instance.is_entropic else set())
    integer = instance.needs_integers
    for rule in instance.allowed.rules:
        cones = cones | rule.cones
        integer = integer or rule.is_integer
    if not (cones or integer or instance.allowed.has_sides) and lone_flow(instance.objective):
        return "network flow"
    return name_of_kind(cones, integer, instance.is_squared)


def name_of_kind(cones: set[str], integer: bool, quadratic: bool) -> str:
    names = {"psd": "SDP", "exp": "ECP", "power": "PCP", "soc": "SOCP"}
    plain = "QP" if quadratic else "LP"
    kind = next((name for cone, name in names.items() if cone in cones), plain)
    return f"MI{kind}" if integer else kind


def _cones(instance: Instance) -> set[str]:
    if ex.is_two_norm(ex.split_factor(instance.error)[1]):
        return set()
    cones: set[str] = set()
    for term in sympy.preorder_traversal(instance.error):
        curved_norm = isinstance(term, ex.Norm | ex.LeastNorm) and 1 < term.args[-1] < sympy.oo
        if curved_norm or isinstance(term, ex.Quadratic):
            cones.add("soc")
        elif isinstance(term, ex.ConicDual):
            cones |= instance.view.values[term.args[0]].cone_kinds
    return cones


def entries(term: Any, view: View, skip: Callable[[Any], bool] | None = None) -> float:
    """About how many coefficients the program for this term has, without the summands to `skip`."""
    n = len(view)
    if skip and skip(term):
        return 0.0
    skip = None if isinstance(term, ex.Split) else skip
    if isinstance(term, ex.OverStrata):
        return n + sum(entries(term.args[2], part, skip) for _, part in view.strata(term))
    if isinstance(term, ex.Norm):
        value = view.values[ex.norm_parts(term)[0]]
        return n if isinstance(value, Partition) else float(value.size)
    if isinstance(term, ex.Quadratic):
        rank = view.values[term.args[0]].rank
        return float(n * (rank if rank <= n else n / 2))
    if isinstance(term, ex.Flow):
        return 3.0 * n * n
    if isinstance(term, ex.Transport):
        return 3 * _admissible_pairs(view.values[term.args[0]], view)
    if isinstance(term, ex.LeastNorm):
        return float(view.values[term.args[0]].matrix.nnz)
    if isinstance(term, ex.ConicDual):
        return float(view.values[term.args[0]].A.nnz)
    return float(sum(entries(part, view, skip) for part in term.args if isinstance(part, sympy.Expr)))


def _admissible_pairs(distances: Any, view: View) -> float:
    treated, pool = np.flatnonzero(~view.in_pool), np.flatnonzero(view.in_pool)
    pairs = float(len(treated) * len(pool))
    if not pairs or not distances.is_restricted:
        return pairs
    sample = distances.between(treated[:: len(treated) // 200 + 1], pool[:: len(pool) // 5000 + 1])
    return pairs * float(np.isfinite(sample).mean())


def is_costly_to_evaluate(instance: Instance) -> bool:
    """Whether the error of given weights is itself a large program."""
    return instance.error.has(ex.Split, ex.LeastNorm, ex.ConicDual) and entries(instance.error, instance.view) > 1e5


def require_room(term: Any, view: View) -> None:
    n0 = int(view.in_pool.sum())
    require_memory(
        _BYTES_PER_ENTRY * (entries(term, view) + 5 * len(view)),
        f"The CVXPY program for {len(view) - n0:,} {view.nouns.target} and {n0:,} {view.nouns.pool}",
        'With a named solver, try solver="auto", which seldom needs the whole program. '
        "Otherwise shrink it with a caliper or .within(...).",
    )
