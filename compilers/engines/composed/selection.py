"""What is in the restriction: the active controls, and each part's arcs or functions. And what comes in next."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ednm_dsl.compilers.algorithms.quadratic.simplex import rebalanced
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
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.summands import leaves
from ednm_dsl.spaces.support.arrays import Array, distinct_rows
from ednm_dsl.spaces.support.kinds import Floats, Indices

NAME = "restrict and price"
#: A weight below this share of an even one is a solver's rounding.
_DUST = 1e-7
#: Controls kept active beside those with weight: this share of them, and at least this many.
_SPARE_SHARE, _FEWEST_SPARE = 0.5, 500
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
        self.flow_terms = sum(isinstance(term, ex.Flow | ex.Transport) for term in leaves(instance.error))
        #: Each class's total weight, and the classes in the restriction.
        self.x, self.active = np.zeros(len(self)), np.arange(len(self))
        # The landmarks move no result beyond the tolerance, so they do not follow the user's seed.
        self.random = np.random.default_rng(0)
        first = int(min(_FIRST_LANDMARKS, 1 + _FIRST_ENTRIES / len(self)))
        for kernel in self.kernels:
            kernel.widen(self.random.permutation(len(kernel.scope.units))[:first])
        if self.flows:
            self._follow_arcs()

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
        return Restriction(self.active, len(self), count, base, allowed.cap, blocks, sides, rules, ridge, elastic, size)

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
        if is_valid and not self.flows:
            self.x = rebalanced(self.x * (self.x > _DUST / len(self)), self.instance.allowed.cap * self.count)
        for part, flow, multiplier in zip(self.parts, details, multipliers, strict=True):
            if isinstance(part, FlowPart):
                self.x[part.scope.controls] = part.cleaned(flow, multiplier)

    def candidate(self, details: list[Array], claim: Claim) -> tuple[float, Candidate]:
        """The error of the adopted weights, and they as a candidate."""
        parts = zip(self.parts, details, strict=True)
        error = sum(part.error(self.x[part.scope.controls], detail) for part, detail in parts)
        weights = self.spread(self.x)
        return error, Candidate(weights, self.instance.penalised(error, weights), claim, NAME, self._plan())

    def _plan(self) -> Plan | None:
        if self.flow_terms != 1:
            return None
        pieces = [(flow.scope.rows, 1.0, flow.plan()) for flow in self.flows]
        return replace(Plan.joined(pieces, len(self.stand_in)), stand_in=self.stand_in)

    def widen(self, worth: Floats, tie: float, double: bool, prune: bool) -> tuple[int, int]:
        """Let in what is worth more than −`tie`; `double` the landmarks; `prune` the idle arcs.

        Returns how many arcs or controls were new, and how many functions.
        """
        columns, functions = 0, self.widen_functions(prune)
        cap = self.instance.allowed.cap * self.count
        for kernel in self.kernels:
            x, most = self.x[kernel.scope.controls], cap[kernel.scope.controls]
            free = kernel.without_landmarks(np.flatnonzero((x > _DUST / len(self)) & (x < most * (1 - _DUST))))
            worthwhile = 0 if self.flows else int(math.sqrt(_LANDMARKS_A_PASS * np.count_nonzero(x))) - kernel.rank
            fewest = kernel.rank if double else 0
            functions += kernel.widen(self.random.permutation(free)[: max(fewest, worthwhile)])
        if self.flows:
            columns = sum(flow.widen(prune) for flow in self.flows)
            self._follow_arcs()
        elif self.kernels or self.largest:  # A few features are cheap enough to keep for all controls.
            used = np.count_nonzero(self.x)
            kept = np.lexsort((-worth, self.x == 0))[: int(used + max(_SPARE_SHARE * used, _FEWEST_SPARE))]
            columns = int((worth[np.setdiff1d(kept, self.active, assume_unique=True)] > -tie).sum())
            if 2 * len(kept) < len(self.active):
                self.active = np.sort(kept)
            elif columns:
                self.active = np.union1d(self.active, kept)
        return columns, functions

    def widen_functions(self, prune: bool = False) -> int:
        """Let in the columns whose limits the weights break. Returns how many."""
        return sum(part.widen(self.x[part.scope.controls], prune) for part in self.largest)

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

    def _follow_arcs(self) -> None:
        """The active controls are those that some flow reaches. Each gets an arc in every other flow too."""
        reached = np.zeros(len(self), dtype=bool)
        for flow in self.flows:
            reached[flow.scope.controls[flow.arcs.head]] = True
        if self.flow_terms > 1:
            for flow in self.flows:
                flow.reach(np.setdiff1d(np.flatnonzero(reached[flow.scope.controls]), flow.arcs.head))
        self.active = np.flatnonzero(reached)
