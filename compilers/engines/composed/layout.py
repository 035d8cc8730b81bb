"""An instance taken apart: its classes of identical controls, its summands, and its linear constraints."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.pieces import Piece, pieces, usable_controls
from ednm_dsl.compilers.bound.view import feature_matrix, flow_distances
from ednm_dsl.compilers.bound.weight_sets import Sides
from ednm_dsl.compilers.engines.composed.features import FeaturePart
from ednm_dsl.compilers.engines.composed.flows import FlowPart
from ednm_dsl.compilers.engines.composed.kernels import KernelPart
from ednm_dsl.compilers.engines.composed.largest import LargestPart, has_many_columns
from ednm_dsl.compilers.engines.composed.one_way import OneWayPart
from ednm_dsl.compilers.engines.composed.part import Part, Scope
from ednm_dsl.compilers.engines.composed.whole import BallPart, IntersectionPart, WholePart
from ednm_dsl.compilers.programs.intersection import FEW_UNITS, can_be_cut_down
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.weight_shape import ROUNDING
from ednm_dsl.spaces.data.partition import Partition
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import InfeasibleError
from ednm_dsl.spaces.support.kinds import Indices


def has_rule(term: Any) -> bool:
    return isinstance(term, ex.Norm | ex.Flow | ex.Transport) or ex.is_two_norm(term)


class Layout:
    """The pool holds one control of each class, and none from a stratum that has no target."""

    def __init__(self, instance: Instance) -> None:
        from scipy import sparse

        self.instance = instance
        n = len(instance.view)
        divisions = instance.divisions
        usable = usable_controls(instance)
        #: The usable controls, as positions in the instance's pool; the class of each; and each class's first.
        self.members = np.flatnonzero(usable)
        _, first, group = np.unique(instance.twins[usable], return_index=True, return_inverse=True)
        self.classes = instance.classes(first, group, self.members)
        self.first = self.members[self.classes.first]
        self.group, self.count = self.classes.group, self.classes.count
        self.units = instance.pool[self.first]

        divisions = divisions or [np.zeros(n, dtype=int)]
        self.strata = max(divisions, key=np.max)[self.units]
        sides = []
        for codes in divisions:
            shares = np.bincount(codes, instance.target)
            has_target = shares > 0
            indicators = Partition(codes).indicators()[self.units][:, has_target]
            sides.append(Sides(indicators, shares[has_target], shares[has_target]))
        #: How many of the sides fix totals.
        self.totals = sum(len(side.low) for side in sides)
        sides += [
            replace(side, matrix=sparse.csr_array(side.matrix[self.first])) for side in instance.allowed.linear_sides
        ]
        low = np.concatenate([side.low for side in sides])
        high = np.concatenate([side.high for side in sides])
        self.sides = Sides(sparse.hstack([side.matrix for side in sides], format="csr"), low, high)
        room = np.bincount(self.units, self.count * instance.allowed.cap, n)
        if any(np.bincount(codes, room - instance.target).min() < -ROUNDING for codes in divisions):
            raise InfeasibleError(instance.why_infeasible())
        #: For each unit of the study, the one that stands for it.
        self.stand_in = np.arange(n)
        self.stand_in[instance.pool[self.members]] = self.units[self.group]
        place = np.full(n, -1)
        place[self.units] = np.arange(len(self.units))
        self.parts = [self._part(piece, place[piece.rows]) for piece in pieces(instance)]

    def _part(self, piece: Piece, place: Indices) -> Part:
        """`place` has, for each unit of the piece, the class that it stands for, or −1."""
        units = np.flatnonzero(place >= 0)
        units = units[np.argsort(place[units])]
        scope = Scope(piece.view, piece.target, piece.factor, piece.rows, place[units], units, piece.sign)
        term, values = piece.term, piece.view.values
        is_signed = self.instance.allowed.is_signed
        if isinstance(term, ex.Flow) and is_signed:  # Controls may send mass too, so any pair can be an arc.
            return IntersectionPart(scope, term) if len(piece.view) > FEW_UNITS else WholePart(scope, term)
        if isinstance(term, ex.Flow | ex.Transport):
            distances = flow_distances(term, piece.view)
            kind = FlowPart if distances.is_symmetric else OneWayPart
            return kind(scope, distances, self.instance.allowed.cap, self.count[scope.controls])
        if isinstance(term, ex.Norm):
            symbol, _, q = ex.norm_parts(term)
            features = values[symbol]
            if q == math.inf and has_many_columns(features):
                base = self.classes.base[scope.controls]
                return LargestPart(scope, features, piece.target.sum() * base / base.sum())
            return FeaturePart(scope, feature_matrix(features), q, is_signed)
        if ex.is_two_norm(term):
            gram = values[term.base.args[0]]
            return KernelPart(scope, gram) if gram.features is None else FeaturePart(scope, gram.features, 2)
        if can_be_cut_down(term, piece.view):
            return IntersectionPart(scope, term)
        return WholePart(scope, term) if isinstance(term, ex.Split) else BallPart(scope, term)

    def __len__(self) -> int:
        return len(self.units)

    def on_classes(self, rule: Callable[[Any], list[Any]], x: Any) -> list[Any]:
        """A user's rule on a CVXPY expression for the classes' weights. Under such a rule each has one member."""
        from ednm_dsl.compilers.programs.emit import placed

        return rule(placed(x, self.first, len(self.instance.pool)))

    def spread(self, x: Array) -> Array:
        """The weights on the instance's pool, from each class's total."""
        weights = np.zeros(len(self.instance.pool))
        weights[self.members] = self.classes.spread(x)
        return weights
