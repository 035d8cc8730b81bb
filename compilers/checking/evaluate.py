"""The derived error on numbers, with a function in the ball that attains it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy

from ednm_dsl.compilers.bound.plans import Plan
from ednm_dsl.compilers.bound.scales import typical_error
from ednm_dsl.compilers.bound.view import View, feature_matrix, flow_distances, stratum_error
from ednm_dsl.compilers.checking.wasserstein import LEAK, couple, one_way_potential, potential
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.data.distances import NEGATIVE_CYCLE
from ednm_dsl.spaces.data.factored import Factored
from ednm_dsl.spaces.data.implicit import Implicit
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import ModelError
from ednm_dsl.spaces.support.kinds import Floats

#: The share of a feature's spread within which no weights in floating point can be told apart.
_BALANCED = 1e-11
#: No solver's rounding makes the two directions of bias miss each other by this much.
_EMPTY = 1e-4


@dataclass(frozen=True, eq=False)
class Value:
    error: float
    #: A function in the unit ball with |a·f| equal to the error, if one was asked for.
    witness: Array | None = None
    #: The pairs, if the error holds exactly one flow.
    plan: Plan | None = None


def evaluate(term: Any, view: View, a: Floats, witness: bool = False) -> Value:
    """The error `term` at the signed weights `a`."""
    if term.is_number:
        return Value(0.0, np.zeros(len(a)))
    if isinstance(term, sympy.Add):
        return _sum([evaluate(part, view, a, witness) for part in term.args])
    if isinstance(term, sympy.Mul):
        factor, rest = ex.split_factor(term)
        value = evaluate(rest, view, a, witness)
        return Value(factor * value.error, _times(factor, value.witness), value.plan)
    if isinstance(term, ex.Larger):
        up, down = (evaluate(side, view, a, witness) for side in term.args)
        if up.error + down.error < -_EMPTY * max(abs(up.error), abs(down.error), 1):
            # Any one function has opposite biases in the two directions.
            raise ModelError(f"{NEGATIVE_CYCLE} Under &, the two spaces may instead have no function in common.")
        larger = up if up.error >= down.error else replace(down, witness=_times(-1, down.witness))
        return replace(larger, error=max(larger.error, 0.0))
    if isinstance(term, ex.OverStrata):
        return _over_strata(term, view, a, witness)
    if isinstance(term, ex.Norm):
        matrix, _, q = ex.norm_parts(term)
        features = view.values[matrix]
        return _norm(features if isinstance(features, Factored | Implicit) else feature_matrix(features), a, q, witness)
    if ex.is_two_norm(term):
        return _kernel(term, view, a, witness)
    if isinstance(term, ex.Flow | ex.Transport):
        return _flow(term, view, a, witness)
    return Value(*solve_term(term, view, a))


def solve_term(term: Any, view: View, a: Floats) -> tuple[float, Floats | None]:
    from ednm_dsl.compilers.programs.inner import minimum_at

    key = (term, a.tobytes())
    if key not in view.solved:
        view.solved[key] = minimum_at(term, view, a)
    found: tuple[float, Floats | None] = view.solved[key]
    return found


def _times(factor: float, witness: Array | None) -> Array | None:
    return None if witness is None else factor * witness


def _sum(values: list[Value]) -> Value:
    witnesses = [value.witness for value in values if value.witness is not None]
    plans = [value.plan for value in values if value.plan]
    witness = np.sum(witnesses, axis=0) if len(witnesses) == len(values) else None
    return Value(sum(value.error for value in values), witness, plans[0] if len(plans) == 1 else None)


def _imbalance(matrix: Any, a: Array) -> Array:
    """Φᵀa, with 0 for each feature that is balanced but for rounding: for earnings⁴ that is hundreds."""
    if isinstance(matrix, Factored):  # Its features are in standard units.
        return np.asarray(a @ matrix)
    if isinstance(matrix, Implicit):
        imbalance = a @ matrix
        return np.where(abs(imbalance) > _BALANCED * abs(abs(a) @ matrix), imbalance, 0.0)
    used = np.flatnonzero(a)
    rows, mass = matrix[used], abs(a[used])
    if isinstance(matrix, np.ndarray) and len(used) and abs(a.sum()) <= _BALANCED:
        rows = rows - mass @ rows / mass.sum()  # A common offset cancels, and would only cost digits.
    imbalance = a[used] @ rows
    return np.where(abs(imbalance) > _BALANCED * (mass @ abs(rows)), imbalance, 0.0)


def _norm(matrix: Any, a: Array, q: float, witness: bool) -> Value:
    imbalance = _imbalance(matrix, a)
    largest = float(abs(imbalance).max())
    if largest == 0:
        return Value(0.0, np.zeros(len(a)))
    size = abs(imbalance) / largest
    length = float(np.linalg.norm(size, q))
    if not witness:
        return Value(largest * length)
    beta = np.arange(len(size)) == size.argmax() if q == math.inf else (size / length) ** (q - 1)
    return Value(largest * length, matrix @ (np.sign(imbalance) * beta))


def _kernel(term: Any, view: View, a: Floats, witness: bool) -> Value:
    gram = view.values[term.base.args[0]]
    if gram.features is not None:
        return _norm(gram.features, a, 2, witness)
    error = math.sqrt(gram.quadratic(a))
    # At the level of rounding the direction of Ka is noise, and zero attains the error as well.
    scale = 1 / error if error > 1e-7 * typical_error(term, view) else 0.0
    everyone = np.arange(len(a))
    return Value(error, gram.times(everyone, everyone, a * scale) if witness else None)


def _flow(term: Any, view: View, a: Floats, witness: bool) -> Value:
    distances = flow_distances(term, view)
    if distances.is_restricted and (a[view.in_pool] > 0).any():
        return Value(math.inf)
    coupling = couple(distances, a)
    if not distances.is_symmetric:  # Each direction of the bias pairs the units in its own way.
        coupling = replace(coupling, plan=None)
    if not witness or math.isinf(coupling.cost):
        return Value(coupling.cost, None, coupling.plan)
    if not distances.is_restricted:
        return Value(coupling.cost, potential(distances, coupling), coupling.plan)
    if distances.obeys_triangle_inequality():
        # Where no rule binds, a function that is Lipschitz on all pairs of a stratum attains the error.
        free = replace(distances.unrestricted(), rules=distances.strata)
        unlimited = couple(free, a)
        if unlimited.cost >= coupling.cost * (1 - 1e-10):
            f = potential(free, unlimited)
            if np.isfinite(f).all():  # It is not where distances inside a group are unknown.
                return Value(coupling.cost, f, coupling.plan)
    return Value(coupling.cost, one_way_potential(distances, coupling, view.in_pool), coupling.plan)


def _over_strata(term: Any, view: View, a: Floats, witness: bool) -> Value:
    if abs(np.bincount(view.values[term.args[0]].codes, a)).max() > LEAK:
        return Value(math.inf)
    body = stratum_error(term)
    total = 0.0
    f = np.zeros(len(a))
    plans = []
    for rows, part in view.strata(term):
        # An empty stratum adds nothing, but zero need not lie in a user's ball.
        if not a[rows].any() and not (witness and body.has(ex.ConicDual, ex.Flow, ex.Transport)):
            continue
        balanced = a[rows] - a[rows].sum() * abs(a[rows]) / (abs(a[rows]).sum() or 1)
        value = evaluate(body, part, balanced, witness)
        total += value.error
        if value.witness is not None:
            f[rows] = value.witness
        if value.plan:
            plans.append((rows, 1.0, value.plan))
    return Value(total, f if witness else None, Plan.joined(plans, len(a)) if plans else None)
