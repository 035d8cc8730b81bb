"""What is in the restriction: the active controls, and each part's arcs or functions. And what comes in next."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ednm_dsl.compilers.algorithms.quadratic.wide import written_out
from ednm_dsl.compilers.bound.candidates import Candidate
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.plans import Plan
from ednm_dsl.compilers.bound.restriction import NormBlock, Restriction
from ednm_dsl.compilers.bound.witnesses import Claim
from ednm_dsl.compilers.engines.composed.flows import FlowPart
from ednm_dsl.compilers.engines.composed.kernels import KernelPart
from ednm_dsl.compilers.engines.composed.largest import LargestPart
from ednm_dsl.compilers.engines.composed.layout import Layout
from ednm_dsl.compilers.engines.composed.one_way import OneWayPart
from ednm_dsl.compilers.engines.composed.pricing import Prices
from ednm_dsl.compilers.engines.composed.whole import IntersectionPart, WholePart
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.summands import leaves, total_error
from ednm_dsl.spaces.support.arrays import Array, distinct_rows, ranks
from ednm_dsl.spaces.support.kinds import Floats, Indices

NAME = "restrict and price"
#: A weight below this share of an even one, or where ties are shunned of the largest, is a solver's rounding.
_DUST = 1e-7
#: Controls kept active beside those with weight: this share of them, and at least this many.
_SPARE_SHARE, _FEWEST_SPARE = 0.5, 500
_FEWEST_IN_STRATUM = 10
#: A kernel starts with this many landmarks, or fewer where their features would have more than this many entries.
_FIRST_LANDMARKS, _FIRST_ENTRIES = 64, 2e7
#: With r² this many times the support, r landmarks cost about as much as the exact passes that they save.
_LANDMARKS_A_PASS = 20


class Selection(Layout):
    def __init__(self, instance: Instance) -> None:
        super().__init__(instance)
        self.flows = [part for part in self.parts if isinstance(part, FlowPart)]
        self.kernels = [part for part in self.parts if isinstance(part, KernelPart)]
        self.largest = [part for part in self.parts if isinstance(part, LargestPart)]
        self.intersections = [part.cut for part in self.parts if isinstance(part, IntersectionPart)]
        self.flow_terms = sum(isinstance(term, ex.Flow | ex.Transport) for term in leaves(instance.error))
        #: Each class's total weight, and the classes in the restriction.
        self.x, self.active = np.zeros(len(self)), np.arange(len(self))
        # The landmarks move no result beyond the tolerance, so they do not follow the user's seed.
        self.random = np.random.default_rng(0)
        first = int(min(_FIRST_LANDMARKS, 1 + _FIRST_ENTRIES / len(self)))
        for kernel in self.kernels:
            kernel.widen(self.random.permutation(len(kernel.scope.units))[:first])
        #: Whether so many arcs or controls can tie that they are not all let in.
        self.shuns_ties = any(isinstance(flow, OneWayPart) for flow in self.flows)
        self.shuns_ties |= bool(self.intersections)
        # Each control of a kernel inside & adds a dense row to the solver's factor.
        is_dense = any(cut.generator is not None for cut in self.intersections)
        self.spare = _FEWEST_SPARE // 5 if is_dense else _FEWEST_SPARE
        if self.flows:
            self._follow_arcs()
        elif (
            not instance.is_dense
            and any(isinstance(part, WholePart) for part in self.parts)
            and len(self) > 2 * self.spare
        ):
            self.shuns_ties = True
            self.active = self._first_controls()

    def _first_controls(self) -> Indices:
        """Some at random, and enough in each stratum to hold its weight."""
        order = self.random.permutation(len(self))
        share = max(self.spare, 2 / self.instance.allowed.cap) / len(self)
        strata = self.strata[order]
        return np.sort(order[ranks(strata) < np.maximum(share * np.bincount(strata), _FEWEST_IN_STRATUM)[strata]])

    def restriction(self, ridge: float, size: float, elastic: float = math.inf) -> Restriction:
        allowed = self.instance.allowed
        place = np.full(len(self), -1)
        place[self.active] = np.arange(len(self.active))
        blocks = []
        for part in self.parts:
            chosen = np.flatnonzero(place[part.scope.controls] >= 0)
            blocks.append(part.restricted(chosen, place[part.scope.controls[chosen]]))
        sides = replace(self.sides, matrix=self.sides.matrix[self.active])
        rules = tuple(partial(self.on_classes, rule) for rule in allowed.other_rules)
        count, base = self.count[self.active], self.classes.base[self.active]
        signs = [part.scope.sign for part in self.parts]
        cap, penalty = allowed.cap, self.instance.penalty
        return Restriction(
            self.active, len(self), count, base, cap, blocks, signs, sides, rules, penalty, ridge, elastic, size
        )

    def rows_at(self, controls: Indices) -> tuple[Any, list[NormBlock]]:
        """Makes these controls the active ones, and gives each one's features and sides as a sparse row."""
        from scipy import sparse

        self.active = controls
        restriction = self.restriction(0.0, 1.0)
        blocks = [block for block in restriction.blocks if isinstance(block, NormBlock)]
        pieces = []
        for block in blocks:
            entries = block.factor * sparse.coo_array(written_out(block.matrix))
            at = (block.controls[entries.row], entries.col)
            pieces.append(sparse.csr_array((entries.data, at), (len(controls), len(block.goal))))
        return sparse.hstack([*pieces, restriction.sides.matrix], format="csr").sorted_indices(), blocks

    def take(self, x: Array, details: list[Array], multipliers: Sequence[Array | None], is_valid: bool) -> None:
        """Adopt a restriction's weights and flows, without their dust."""
        self.x = np.zeros(len(self))
        self.x[self.active] = x
        for part, flow, multiplier in zip(self.parts, details, multipliers, strict=True):
            if isinstance(part, FlowPart):
                self.x[part.scope.controls] = part.cleaned(flow, multiplier)
        if is_valid and all(isinstance(flow, OneWayPart) for flow in self.flows):
            if not self.instance.is_dense:
                self.x *= self.x > _DUST * (self.x.max() if self.shuns_ties else 1 / len(self))
            self.x = self.instance.penalty.rebalanced(self.x, self.instance.allowed.cap * self.count)

    def candidate(self, details: list[Array], claim: Claim) -> tuple[float, Candidate]:
        """The error of the adopted weights, and they as a candidate."""
        by_sign: dict[int, float] = defaultdict(float)
        for part, detail in zip(self.parts, details, strict=True):
            by_sign[part.scope.sign] += part.error(self.x[part.scope.controls], detail)
        error = max(total_error(by_sign), 0.0)
        weights = self.spread(self.x)
        return error, Candidate(weights, self.instance.penalised(error, weights), claim, NAME, self._plan())

    def _plan(self) -> Plan | None:
        if self.flow_terms != 1 or not self.flows:
            return None
        pieces = [(flow.scope.rows, 1.0, flow.plan()) for flow in self.flows]
        return replace(Plan.joined(pieces, len(self.stand_in)), stand_in=self.stand_in)

    def widen(self, prices: Prices, tie: float, double: bool, prune: bool) -> tuple[int, int]:
        """Let in what is worth more than −`tie`; `double` the landmarks; `prune` the idle arcs.

        Returns how many arcs or controls were new, and how many functions.
        """
        worth = prices.worth
        columns, functions = 0, self.widen_functions(prune)
        cap = self.instance.allowed.cap * self.count
        for kernel in self.kernels:
            x, most = abs(self.x)[kernel.scope.controls], cap[kernel.scope.controls]
            free = kernel.without_landmarks(np.flatnonzero((x > _DUST / len(self)) & (x < most * (1 - _DUST))))
            worthwhile = 0 if self.flows else int(math.sqrt(_LANDMARKS_A_PASS * np.count_nonzero(x))) - kernel.rank
            fewest = kernel.rank if double else 0
            functions += kernel.widen(self.random.permutation(free)[: max(fewest, worthwhile)])
        if self.flows:
            columns = sum(flow.widen(prune) for flow in self.flows)
            if self.instance.is_dense:
                columns += sum(flow.offer_to_controls() for flow in self.flows)
            entering = self._entering(prices.gain) if self.shuns_ties else np.zeros(0, dtype=int)
            columns += len(entering)
            self._follow_arcs(entering)
        elif self._may_leave_out_controls:
            used = np.count_nonzero(self.x)
            kept = np.lexsort((-worth, self.x == 0))[: int(used + max(_SPARE_SHARE * used, self.spare))]
            columns = int((worth[np.setdiff1d(kept, self.active, assume_unique=True)] > -tie).sum())
            if 2 * len(kept) < len(self.active):
                self.active = np.sort(kept)
            elif columns:
                self.active = np.union1d(self.active, kept)
        return columns, functions

    @property
    def _may_leave_out_controls(self) -> bool:
        """A few features are cheap enough to keep for all controls."""
        return not self.instance.is_dense and (self.is_partial or len(self.active) < len(self))

    def _entering(self, gain: Floats) -> Indices:
        """The idle controls that would gain most. Where costs tie, the sources would all ask for the same few."""
        idle = np.setdiff1d(np.flatnonzero(gain > 1e-9 * abs(gain).max()), self.active, assume_unique=True)
        return idle[np.argsort(-gain[idle], kind="stable")[: max(_FEWEST_SPARE, len(self.active) // 2)]]

    def widen_functions(self, prune: bool = False) -> int:
        """Let in the columns whose limits the weights break, and the limits that F & G's worst case breaks."""
        columns = sum(part.widen(self.x[part.scope.controls], prune) for part in self.largest)
        return columns + sum(cut.widen() for cut in self.intersections)

    @property
    def is_partial(self) -> bool:
        """Whether the restriction leaves out some functions, and so may understate the error of its own weights."""
        return bool(self.kernels or self.largest)

    def has_routed_to(self, x: Array) -> bool:
        """Let in the arcs that these weights need. Says whether any were new."""
        new = sum(flow.route_to(np.maximum(x[flow.scope.controls], 0)) for flow in self.flows)
        self._follow_arcs()
        return bool(new)

    def narrow(self) -> None:
        """Keep only the arcs in use, and their controls, and make each kernel exact on those."""
        for flow in self.flows:
            flow.replace_arcs(flow.in_use.tail, flow.in_use.head)
        if self.flows or self.is_partial:
            self.active = np.flatnonzero(self.x)
        for kernel in self.kernels:
            kernel.widen(kernel.without_landmarks(np.flatnonzero(self.x[kernel.scope.controls])))

    def is_separated(self) -> bool:
        """Whether kernels tell all the controls apart, which makes the minimiser unique."""
        covered = np.zeros(len(self), dtype=bool)
        for kernel in self.kernels:
            points = kernel.gram.points[kernel.scope.units]
            covered[kernel.scope.controls] |= len(distinct_rows(points)[0]) == len(points)
        return bool(covered.all())

    def _follow_arcs(self, also: Indices | None = None) -> None:
        """The active controls are those that some flow reaches. Each gets an arc in every other flow too."""
        reached = np.full(len(self), self.instance.is_dense)
        if also is not None:
            reached[also] = True
        for flow in self.flows:
            reached[flow.scope.controls[flow.arcs.head]] = True
        if self.flow_terms > 1 or self.instance.is_dense:
            for flow in self.flows:
                flow.reach(np.setdiff1d(np.flatnonzero(reached[flow.scope.controls]), flow.arcs.head))
        self.active = np.flatnonzero(reached)
