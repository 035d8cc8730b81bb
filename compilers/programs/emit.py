"""Lowers a derived SymPy expression to CVXPY, term by term."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np
import sympy
from scipy import sparse

from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.sizes import require_room
from ednm_dsl.compilers.bound.view import View, feature_matrix
from ednm_dsl.compilers.bound.weight_sets import WeightSet
from ednm_dsl.compilers.programs.cones import dual_cone
from ednm_dsl.compilers.programs.partial import EmittedFlow, ListedArcs, PinnedFeatures
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.data.indicators import Indicators
from ednm_dsl.spaces.data.rescaling import common_size
from ednm_dsl.spaces.support.kinds import Floats, Indices
from ednm_dsl.spaces.support.resources import map_blocks


@dataclass(frozen=True, eq=False)
class Emitted:
    problem: cp.Problem
    #: The pool's weights, in the instance's order.
    weights: cp.Expression
    #: A multiplier that brings an objective of the expected size to about 100, or its square.
    scale: float


def emit(instance: Instance, size: float | None = None) -> Emitted:
    """`size` is the order of the errors that matter; by default, that between two single units."""
    require_room(instance.error, instance.view)
    weights, constraints = weight_constraints(instance)
    size = size or instance.typical_error
    emitter = Emitter(constraints, instance.lam, unit_for(size))
    vectors = {ex.SIGNED: signed_weights(instance, weights), ex.WEIGHTS: weights, ex.BASE: instance.base}
    objective = emitter.lower(instance.objective, instance.view, vectors)
    expected = math.hypot(size, math.sqrt(instance.lam * instance.penalty.as_squares / len(instance.pool)))
    scale = (100 / expected) ** (2 if instance.is_squared else 1)
    return Emitted(cp.Problem(cp.Minimize(objective), emitter.constraints), weights, scale)


def unit_for(size: float) -> float:
    """A power of ten near `size`, or 1 if that is near enough."""
    return 1.0 if 0.01 < size < 100 else 10.0 ** round(math.log10(size))


def signed_weights(instance: Instance, weights: cp.Expression) -> cp.Expression:
    target = cp.Constant(instance.target, name="target")
    return target - _placement(instance.pool, len(instance.view), "controls") @ weights


def weight_constraints(instance: Instance) -> tuple[cp.Expression, list[cp.Constraint]]:
    allowed = instance.allowed
    weights = cp.Variable(len(instance.pool), nonneg=not allowed.is_signed, name="W")
    constraints = [cp.sum(weights) == 1]
    free: Any = weights
    if allowed.held:
        fixed, others = np.flatnonzero(allowed.held.weights), np.flatnonzero(allowed.held.weights == 0)
        constraints.append(weights[fixed] == cp.Constant(allowed.held.weights[fixed], name="held"))
        if not len(others):
            return weights, constraints + _side_constraints(allowed, weights)
        free = weights[others]
    if allowed.is_capped:
        constraints.append(free <= allowed.cap)
    if allowed.is_capped and allowed.is_signed:
        constraints.append(free >= -allowed.cap)
    if allowed.size and instance.needs_integers:
        kind = {"boolean": True} if allowed.most_copies == 1 else {"integer": True}
        copies = cp.Variable(free.size, name="copies", **kind)
        constraints += [allowed.size * free == copies]
    if allowed.at_least:
        constraints += _equal_on_a_subset(weights, len(instance.pool), allowed.at_least)
    return weights, constraints + _side_constraints(allowed, weights)


def _equal_on_a_subset(weights: cp.Expression, n0: int, fewest: int) -> list[cp.Constraint]:
    """At least `fewest` controls are chosen and share one level of weight. The others get none."""
    chosen = cp.Variable(n0, boolean=True, name="z")
    level = cp.Variable(nonneg=True, name="t")
    # In units of 1/fewest, so that the solver's absolute tolerances are small beside a weight.
    scaled = fewest * weights
    return [
        scaled <= level,
        scaled <= chosen,
        scaled >= level - (1 - chosen),
        level <= 1,
        n0 * weights >= chosen,
        cp.sum(chosen) >= fewest,
    ]


def _side_constraints(allowed: WeightSet, weights: cp.Expression) -> list[cp.Constraint]:
    constraints = []
    for band in allowed.bands:
        differences = cp.Constant(band.matrix.T, name="standardised") @ weights
        if band.width:
            constraints += [differences <= band.width, differences >= -band.width]
        else:
            constraints.append(differences == 0)
    for rule in allowed.rules:
        constraints += rule(weights)
    return constraints


@dataclass
class Emitter:
    """A term becomes a convex expression whose least value over its new variables is the term's value."""

    constraints: list[cp.Constraint] = field(default_factory=list)
    lam: float = 0.0
    #: Solvers' tolerances are absolute, so norms and squares are taken of quantities in this unit.
    unit: float = 1.0
    #: The equation of each operator and custom ball. Its multiplier is the worst point of that ball, negated.
    ball_equations: list[cp.Constraint] = field(default_factory=list)

    def lower(self, term: Any, view: View, vectors: Mapping[Any, Any]) -> Any:
        """`vectors` has the CVXPY expression for each of the term's vector symbols."""
        if term == ex.LAM:
            return self.lam
        if term.is_number:
            return float(term)
        if isinstance(term, sympy.Add):
            return total([self.lower(part, view, vectors) for part in term.args])
        if isinstance(term, sympy.Mul):
            return self._multiple(term, view, vectors)
        if isinstance(term, sympy.Pow):
            return self._power(term.base, view, vectors)
        if isinstance(term, ex.Larger):
            return self._larger(term, view, vectors)
        if isinstance(term, ex.Split):
            name, body = term.args
            return self.lower(body, view, {**vectors, name: cp.Variable(len(view), name="u")})
        if isinstance(term, ex.OverStrata):
            return self._over_strata(term, view, _vector(term.args[3], vectors))
        return self._leaf(term, view, vectors)

    def _leaf(self, term: Any, view: View, vectors: Mapping[Any, Any]) -> Any:
        """A term with no other term inside it."""
        if isinstance(term, ex.SquaredLength | ex.SquaresOverBase):
            return squared_norm(vectors[ex.WEIGHTS], vectors[ex.BASE])
        if isinstance(term, ex.RelativeEntropy):
            return relative_entropy(vectors[ex.WEIGHTS], vectors[ex.BASE], vectors[ex.WEIGHTS].size)
        if isinstance(term, ex.ZeroSum):
            self.constraints.append(cp.sum(_vector(term.args[0], vectors)) == 0)
            return cp.Constant(0.0)
        if isinstance(term, ex.Norm):
            matrix, v, q = ex.norm_parts(term)
            return _times(self.unit, lowered_norm(self._imbalance(view.values[matrix], _vector(v, vectors)), q))

        # The others begin with a symbol for their data, and a vector.
        data = view.values[term.args[0]]
        v = _vector(term.args[1], vectors)
        if isinstance(term, ex.Quadratic):
            return self._squared(self._imbalance(data.factor(), v))
        if isinstance(term, ex.LeastNorm):
            return self._least_norm(data, v, float(term.args[2]))
        if isinstance(term, ex.ConicDual):
            return self._conic_dual(data, v if term.args[2] > 0 else -v)
        if isinstance(data, ListedArcs):
            return self._listed_flow(data, v)
        if isinstance(term, ex.Transport):
            return self._flow(data, np.flatnonzero(~view.in_pool), np.flatnonzero(view.in_pool), v)
        return self._flow(data, np.arange(len(view)), np.arange(len(view)), v)

    def _multiple(self, product: Any, view: View, vectors: Mapping[Any, Any]) -> Any:
        factor, rest = product.as_independent(ex.Term, as_Add=False)
        value = float(factor.xreplace({ex.LAM: self.lam}))
        # The multiplier is part of the error's size, so what it multiplies has a unit of its own.
        stretch = value**0.5 if _is_square(rest) else value
        inner = replace(self, unit=unit_for(self.unit / stretch))
        return value * inner.lower(rest, view, vectors)

    def _power(self, base: Any, view: View, vectors: Mapping[Any, Any]) -> Any:
        """The root of a quadratic form, or the square of anything else. A derivation has no other powers."""
        if isinstance(base, ex.Quadratic):
            gram, v = base.args
            return _times(self.unit, cp.norm(self._imbalance(view.values[gram].factor(), _vector(v, vectors)), 2))
        if ex.is_two_norm(base):
            matrix, v, _ = ex.norm_parts(base)
            return self._squared(self._imbalance(view.values[matrix], _vector(v, vectors)))
        error = cp.Variable(nonneg=True, name="worst")
        self.constraints.append(_times(1 / self.unit, self.lower(base, view, vectors)) <= error)
        return _times(self.unit**2, cp.square(error))

    def _larger(self, term: Any, view: View, vectors: Mapping[Any, Any]) -> Any:
        # Not cp.maximum: CVXPY 1.9 can infer wrong bounds for it, and cut off the optimum.
        larger = cp.Variable(name="larger")
        sides = [self.lower(side, view, vectors) <= larger for side in term.args]
        self.constraints += sides
        return larger

    def _squared(self, x: Any) -> Any:
        return _times(self.unit**2, cp.sum_squares(x))

    def _imbalance(self, features: Any, v: Any) -> Any:
        """Φᵀv, in the unit."""
        if isinstance(features, PinnedFeatures):
            imbalance = self._imbalance(features.matrix, v)
            pinned = cp.Variable(imbalance.size)
            features.pin, features.unit = imbalance == pinned, self.unit
            self.constraints.append(features.pin)
            return pinned
        if isinstance(features, Indicators):
            cells, steps, read = features.recurrence()
            below = cp.Variable(steps.shape[0], name="cumulative")
            self.constraints.append(cp.Constant(steps, name="steps") @ below == cp.Constant(cells, name="cells") @ v)
            return cp.Constant(read / self.unit, name="subgroups") @ below
        matrix = feature_matrix(features)
        sizes = column_sizes(matrix)
        if sizes.max() <= 100 * self.unit:
            return cp.Constant(matrix.T / self.unit, name="features") @ v
        # Earnings squared beside a 0/1 column: each difference gets a variable on its own scale.
        differences = cp.Variable(len(sizes), name="d")
        rescaled = cp.Constant(sparse.diags_array(1 / sizes) @ matrix.T, name="features")
        self.constraints.append(rescaled @ v == differences)
        return cp.Constant(sparse.diags_array(sizes / self.unit, format="csc"), name="sizes") @ differences

    def _over_strata(self, term: Any, view: View, v: Any) -> Any:
        strata, name, body, _ = term.args
        self.constraints.append(cp.Constant(view.values[strata].indicators().T, name="strata") @ v == 0)
        return total([self.lower(body, part, {name: v[rows]}) for rows, part in view.strata(term)])

    def _least_norm(self, operator: Any, v: Any, q: float) -> Any:
        rows, width = operator.matrix.shape
        s = cp.Variable(rows, name="s")
        size = common_size(operator.matrix.data)
        transposed = cp.Constant(operator.matrix.T / size, name="At")
        self.constraints.append(transposed @ s == placed(v, operator.columns, width))
        self.ball_equations.append(self.constraints[-1])
        return _times(1 / size, lowered_norm(s, q))

    def _conic_dual(self, body: Any, v: Any) -> Any:
        y = cp.Variable(len(body.b), name="y")
        self.constraints += dual_cone(y, body.cones)
        self.constraints.append(cp.Constant(body.A.T, name="GHt") @ y == placed(v, body.columns, body.A.shape[1]))
        self.ball_equations.append(self.constraints[-1])
        return cp.Constant(body.b, name="h") @ y

    def _flow(self, distances: Any, tails: Indices, heads: Indices, v: Any) -> Any:
        def arcs(part: slice) -> tuple[Indices, Indices, Floats]:
            block = distances.between(tails[part], heads)
            i, j = np.nonzero(np.isfinite(block) & (tails[part, None] != heads))
            return tails[part][i], heads[j], block[i, j]

        tail, head, cost = map(np.concatenate, zip(*map_blocks(arcs, len(tails), len(heads)), strict=True))
        if not len(cost):
            self.constraints.append(v == 0)
            return cp.Constant(0.0)
        flow = cp.Variable(len(cost), nonneg=True, name="S")
        arc = np.arange(len(cost))
        incidence = _incidence(tail, head, len(distances))
        self.constraints.append(cp.Constant(incidence, name="incidence") @ flow == v)
        if distances.neighbours is not None:
            shares = sparse.csr_array((1 / distances.neighbours[tail], (arc, tail)), incidence.shape[::-1])
            self.constraints.append(flow <= cp.Constant(shares, name="shares") @ v)
        return cp.Constant(cost, name="distance") @ flow

    def _listed_flow(self, arcs: ListedArcs, v: Any) -> Any:
        tail, head, costs = arcs.listed()
        # The last variable belongs to no arc, and keeps the program well formed if there is none.
        flow, cost = cp.Variable(len(costs) + 1, nonneg=True), cp.Variable()
        incidence = sparse.hstack([_incidence(tail, head, len(arcs)), sparse.csc_array((len(arcs), 1))], format="csc")
        emitted = EmittedFlow(arcs.units, incidence @ flow == v, np.append(costs, 1.0) @ flow == cost)
        arcs.emitted.append(emitted)
        self.constraints += [emitted.balance, emitted.cost]
        return cost


def _incidence(tail: Indices, head: Indices, units: int) -> Any:
    arc = np.arange(len(tail))
    entries = (np.repeat([1.0, -1.0], len(arc)), (np.concatenate([tail, head]), np.tile(arc, 2)))
    return sparse.csc_array(entries, shape=(units, len(arc)))


def _vector(v: Any, vectors: Mapping[Any, Any]) -> Any:
    """A symbol, or a sum of multiples of symbols."""
    if isinstance(v, sympy.MatAdd):
        return total([_vector(part, vectors) for part in v.args])
    if isinstance(v, sympy.MatMul):
        return float(v.args[0]) * _vector(v.args[1], vectors)
    return vectors[v]


def squared_norm(weights: Any, base: Floats | None) -> Any:
    """ΣW²/base."""
    if base is None:
        return cp.sum_squares(weights)
    return cp.sum_squares(cp.Constant(sparse.diags_array(base**-0.5, format="csc"), name="over_root_base") @ weights)


def relative_entropy(weights: Any, base: Floats | None, n: int) -> Any:
    """ΣW·log(n·W/base). Each cone holds numbers near 1."""
    if base is None:
        return -cp.sum(cp.entr(n * weights)) / n
    return cp.sum(cp.rel_entr(n * weights, cp.Constant(base, name="base"))) / n


def total(parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else cp.atoms.affine.add_expr.AddExpression(parts)


def column_sizes(matrix: Any) -> Floats:
    """The largest entry of each column in size, or 1 for a column of zeros."""
    sizes = abs(matrix).max(axis=0)
    sizes = np.ravel(sizes.toarray() if sparse.issparse(sizes) else sizes)
    return np.where(sizes > 0, sizes, 1.0)


def _times(factor: float, x: Any) -> Any:
    return x if factor == 1 else factor * x


def _is_square(term: Any) -> bool:
    return isinstance(term, ex.Quadratic) or (isinstance(term, sympy.Pow) and term.exp == 2)


def lowered_norm(x: Any, q: float) -> Any:
    if q == 1:
        return cp.norm1(x)
    if q == math.inf:
        return cp.norm_inf(x)
    return cp.pnorm(x, q, max_denom=1 << 16)


def _placement(positions: Indices, length: int, name: str) -> Any:
    entries = (np.ones(len(positions)), (positions, np.arange(len(positions))))
    return cp.Constant(sparse.csc_array(entries, shape=(length, len(positions))), name=name)


def placed(v: Any, positions: Indices, length: int) -> Any:
    """`v` at these positions of a longer vector of zeros."""
    return v if np.array_equal(positions, np.arange(length)) else _placement(positions, length, "units") @ v
