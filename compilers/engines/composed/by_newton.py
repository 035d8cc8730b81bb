"""A restriction made of norms alone, laid out for `BlockDual` and started from the last round's end."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from ednm_dsl.compilers.algorithms.quadratic.block_dual import BlockDual
from ednm_dsl.compilers.algorithms.quadratic.panels import Panel
from ednm_dsl.compilers.algorithms.quadratic.simplex import cap_over_base
from ednm_dsl.compilers.algorithms.quadratic.wide import Columns, WidePanel
from ednm_dsl.compilers.bound.restriction import Answer, NormBlock, Restriction
from ednm_dsl.compilers.engines.composed.features import FeaturePart
from ednm_dsl.compilers.engines.composed.kernels import KernelPart
from ednm_dsl.compilers.engines.composed.largest import LargestPart
from ednm_dsl.compilers.engines.composed.layout import Layout
from ednm_dsl.spaces.support.arrays import members
from ednm_dsl.spaces.support.errors import SolverError
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: The sides are dense columns here, so beyond this many Clarabel is faster.
_MOST_SIDES = 500
#: It is also faster on features with few entries in many strata, each of which costs a turn of a Python loop here.
_FEW_STRATA, _FEW_ENTRIES = 20, 1e6


def suits_newton(layout: Layout) -> bool:
    # Other norms than the 2-norm make an LP, which Clarabel solves better unless its columns are many and dense.
    is_cut_down = any(isinstance(part, KernelPart | LargestPart) for part in layout.parts)
    norms = (2, 1, math.inf) if is_cut_down else (2,)
    fits = all(
        isinstance(part, KernelPart | LargestPart) or (isinstance(part, FeaturePart) and part.q in norms)
        for part in layout.parts
    )
    entries = sum(p.matrix.size if isinstance(p, FeaturePart) else math.inf for p in layout.parts)
    fits &= layout.totals <= _FEW_STRATA or entries > _FEW_ENTRIES
    return fits and not layout.instance.allowed.other_rules and len(layout.sides.low) - layout.totals <= _MOST_SIDES


class _Piece(NamedTuple):
    """A block or some sides: a matrix with a row for each of `controls`, and its columns' places in the dual."""

    controls: Indices
    matrix: Any
    columns: Indices


class NewtonMaster:
    def __init__(self, strata: Indices) -> None:
        #: Each control's stratum in the finest division. Whatever reads one stratum alone stays out of the border.
        self.strata = strata
        #: For each block and then for the sides: which columns it had, and their y and centre.
        self.memory: list[tuple[Indices, Floats]] = []
        #: The last round's controls and panels.
        self.active: Indices = np.zeros(0)
        self.panels: list[Panel] = []

    def __call__(self, restriction: Restriction, accuracy: float, drift_allowed: float) -> Answer:
        blocks = [block for block in restriction.blocks if isinstance(block, NormBlock)]
        sides = restriction.sides
        names = [np.arange(len(block.goal)) if block.kept is None else block.kept for block in blocks]
        names.append(np.arange(len(sides.low)))
        widths = list(map(len, names))
        starts = np.cumsum([0, *widths])
        state = np.zeros((2, starts[-1]))
        for start, now, (before, known) in zip(starts, names, self.memory, strict=False):
            _, here, there = np.intersect1d(now, before, assume_unique=True, return_indices=True)
            state[:, start + here] = known[:, there]
        # A 1-norm is a sum of groups of one.
        opens = np.concatenate([np.arange(len(block.goal)) < (np.inf if block.q == 1 else 1) for block in blocks])
        group = np.cumsum(opens) - 1
        is_max = np.repeat([block.q == math.inf for block in blocks], widths[:-1])[opens]
        goal = np.concatenate([*(block.factor * block.goal for block in blocks), np.zeros(len(sides.low))])
        scales = np.repeat([*(block.factor for block in blocks), 1.0], widths)
        base, penalty = restriction.base, restriction.penalty
        ridge = restriction.ridge * penalty.as_squares
        cap = cap_over_base(restriction.cap, restriction.count, base)
        panels = self._laid_out(restriction, blocks, starts, scales)
        low, high = -sides.high, -sides.low
        dual = BlockDual(panels, goal, group, is_max, low, high, base, cap, penalty, ridge, restriction.elastic, *state)
        x = dual.solve(accuracy, drift_allowed)
        if dual.has_failed:
            raise SolverError("Newton's method did not converge.")

        violation = sides.excess(x)
        # Multipliers at the elastic price are far from any that will hold once there are enough controls.
        is_stretched = ridge * abs(dual.y[len(group) :]).max() > restriction.elastic / 2
        ends = np.split(np.vstack([dual.y, dual.centre]), starts[1:-1], axis=1)
        self.memory = [] if is_stretched else list(zip(names, ends, strict=True))
        *multipliers, side_prices = np.split(ridge * scales * dual.y, starts[1:-1])
        nothing = [np.zeros(0)] * len(blocks)
        return Answer(x, multipliers, nothing, 0.0, side_prices, np.zeros(restriction.everyone), violation)

    def _laid_out(
        self, restriction: Restriction, blocks: list[NormBlock], starts: Indices, scales: Floats
    ) -> list[Panel] | tuple[WidePanel]:
        if any(isinstance(block.matrix, Columns) for block in blocks):
            everyone = np.arange(len(restriction.active))
            pieces = [*((block.controls, block.matrix) for block in blocks), (everyone, restriction.sides.matrix)]
            return (WidePanel(len(everyone), pieces, scales),)
        panels = self._panels(restriction, blocks, starts, scales)
        if np.array_equal(self.active, restriction.active) and all(block.kept is None for block in blocks):
            for panel, earlier in zip(panels, self.panels, strict=True):
                panel.inherit(earlier)
        self.active, self.panels = restriction.active, panels
        return panels

    def _panels(
        self, restriction: Restriction, blocks: list[NormBlock], starts: Indices, scales: Floats
    ) -> list[Panel]:
        _, stratum = np.unique(self.strata[restriction.active], return_inverse=True)
        # The pieces of each stratum, and under −1 those of the border.
        homes = defaultdict(list)
        for block, start in zip(blocks, starts, strict=False):
            home = _home(stratum, block.controls)
            homes[home].append(_Piece(block.controls, block.matrix, start + np.arange(len(block.goal))))
        sides = restriction.sides.matrix.tocsc()
        everyone = np.arange(len(stratum))
        places = np.array([_home(stratum, rows) for rows in np.split(sides.indices, sides.indptr[1:-1])])
        for columns in members(places):
            homes[places[columns[0]]].append(_Piece(everyone, sides[:, columns].tocsr(), starts[-2] + columns))

        panels = []
        for code, rows in enumerate(members(stratum)):
            pieces = homes[code] + homes[-1]
            columns = np.concatenate([piece.columns for piece in pieces])
            matrices = [_at_rows(piece.controls, piece.matrix, rows) for piece in pieces]
            own_width = sum(len(piece.columns) for piece in homes[code])
            panels.append(Panel(rows, matrices, columns, own_width, scales[columns]))
        return panels


def _home(stratum: Indices, controls: Indices) -> int:
    """The one stratum, of several, that holds all these controls, or else −1."""
    found = stratum[controls]
    return int(found[0]) if len(found) and stratum.any() and (found == found[0]).all() else -1


def _at_rows(controls: Indices, matrix: Any, rows: Indices) -> Floats:
    """A matrix on `controls`, as a dense one on `rows`. It is not copied if they are the same."""
    if isinstance(matrix, np.ndarray) and np.array_equal(controls, rows):
        return matrix
    dense = np.zeros((len(rows), matrix.shape[1]))
    at = np.searchsorted(controls, rows)
    held = np.append(controls, -1)[at] == rows
    dense[held] = matrix[at[held]] if isinstance(matrix, np.ndarray) else matrix[at[held]].toarray()
    return dense
