"""F & G, where one side limits the difference of every pair of units: only the limits that get broken are stated.

With fewer limits the ball is larger, so the value is an upper bound. It is exact once the worst case breaks none
(Kelley 1960). If the other side is a kernel or features, its function has a value at every unit, so the program then
needs only the units that have weight or a limit.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from ednm_dsl.compilers.algorithms.flows.arcs import Arcs
from ednm_dsl.compilers.algorithms.flows.neighbours import nearest
from ednm_dsl.compilers.bound.view import View, feature_matrix
from ednm_dsl.compilers.programs.partial import ListedArcs, PinnedFeatures
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.summands import summands
from ednm_dsl.spaces.data.gram import Gram
from ednm_dsl.spaces.data.implicit import Implicit
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: Up to this many units, the whole program is as quick.
FEW_UNITS = 200
#: Each round lets in up to so many broken limits of each unit.
_LIMITS_EACH = 3
#: And new units up to this share of those that there are, or at least so many.
_GROWTH, _FEWEST_NEW = 0.25, 50
#: A limit is broken if it is exceeded by this share of the function's range.
_BROKEN = 2e-8


def can_be_cut_down(term: Any, view: View) -> bool:
    return isinstance(term, ex.Split) and term.has(ex.Flow) and len(view) > FEW_UNITS


class CutDown:
    """`view_on` gives the data to emit. Once that program is solved, `extended` reads it, and `widen` acts on that."""

    def __init__(self, term: Any, view: View) -> None:
        self.view = view
        everyone = np.arange(len(view))
        symbols = sorted({flow.args[0] for flow in term.atoms(ex.Flow)}, key=str)
        self.arcs = {symbol: Arcs(view.values[symbol], everyone, everyone) for symbol in symbols}
        #: The symbol of the kernel or the features, if they give the function a value at every unit.
        self.generator = _generator(term)
        #: The units that broken limits have brought in, and all those of the last program.
        self.linked: Indices = np.zeros(0, dtype=int) if self.generator is not None else everyone
        self.units = self.linked
        self.values: dict[Any, Any] = {}
        #: For each flow's symbol, the arcs whose limits the last worst case broke, and by how much.
        self.broken: list[tuple[Any, Indices, Indices, Floats]] = []

    @staticmethod
    def of(term: Any, view: View) -> CutDown:
        """The search and the check of its answer share one, so that neither finds the same limits again."""
        key = ("cut down", term)
        if key not in view.solved:
            view.solved[key] = CutDown(term, view)
        found: CutDown = view.solved[key]
        return found

    def view_on(self, needed: Indices) -> View:
        """On `units`, which hold these."""
        self.units = units = np.union1d(self.linked, needed)
        self.values = {symbol: ListedArcs(arcs, units) for symbol, arcs in self.arcs.items()}
        if self.generator is None:
            return self.view.with_values(self.values)
        data = self._generating()
        self.values[self.generator] = PinnedFeatures(
            data.take(units).factor() if isinstance(data, Gram) else data[units]
        )
        return replace(self.view, values=self.values, in_pool=self.view.in_pool[units], base=None, solved={})

    def _generating(self) -> Any:
        data = self.view.values[self.generator]
        if isinstance(data, Gram):
            return data if data.features is None else data.features
        return data if isinstance(data, Implicit) else feature_matrix(data)

    def extended(self, f: Floats) -> Floats:
        """The worst case at all units, from that at `units`."""
        self.broken = []
        flows = [(symbol, flow) for symbol in self.arcs for flow in self.values[symbol].emitted]
        if self.generator is None:
            for symbol, flow in flows:
                self._check(symbol, flow.units, *flow.function())
            return f
        ((symbol, flow),) = flows
        own = self._generated()
        self._check(symbol, np.arange(len(own)), own, flow.function()[1])
        # The caller's multipliers have a scale of their own, and the ball may hold any constant.
        known = own[self.units] - own[self.units].mean()
        scale = (known @ f) / (known @ known or 1)
        return np.asarray(scale * (own - own[self.units].mean()) + f.mean())

    def _generated(self) -> Floats:
        data, pinned = self._generating(), self.values[self.generator]
        if not isinstance(data, Gram):
            return np.asarray(data @ pinned.coefficients())
        alpha = np.linalg.lstsq(pinned.matrix.T, pinned.coefficients(), rcond=None)[0]
        return data.times(np.arange(len(self.view)), self.units, alpha)

    def _check(self, symbol: Any, units: Indices, f: Floats, slope: float) -> None:
        if slope > 0:
            self.broken.append((symbol, *_broken(self.arcs[symbol], units, f / slope)))

    @property
    def is_exact(self) -> bool:
        """Whether the last worst case lies in the whole ball."""
        return not any(len(tail) for _, tail, _, _ in self.broken)

    def widen(self) -> int:
        """Let in the broken limits, the worst first where they bring new units. Returns how many."""
        count = 0
        for symbol, tail, head, excess in self.broken:
            order = np.argsort(-excess, kind="stable")
            ends = np.column_stack([tail, head])[order].ravel()
            outside = ends[~np.isin(ends, self.units)]
            first_seen = outside[np.sort(np.unique(outside, return_index=True)[1])]
            allowed = np.append(self.units, first_seen[: max(_FEWEST_NEW, int(_GROWTH * len(self.units)))])
            fits = np.isin(tail, allowed) & np.isin(head, allowed)
            linked = np.union1d(self.linked, np.append(tail[fits], head[fits]))
            count += self.arcs[symbol].add(tail[fits], head[fits]) + len(np.setdiff1d(linked, self.units))
            self.linked = linked
        return count


def _generator(term: Any) -> Any:
    if not isinstance(term, ex.Split):
        return None
    parts = [part for _, part in summands(term.args[1]) if not isinstance(part, ex.ZeroSum)]
    others = [part for part in parts if not isinstance(part, ex.Flow)]
    if len(parts) != 2 or len(others) != 1 or _vector(parts[0]) == _vector(parts[1]):
        return None
    if isinstance(others[0], ex.Norm):
        return ex.norm_parts(others[0])[0]
    return others[0].base.args[0] if ex.is_two_norm(others[0]) else None


def _vector(leaf: Any) -> Any:
    if isinstance(leaf, ex.Norm):
        return ex.norm_parts(leaf)[1]
    return (leaf.base if isinstance(leaf, sympy.Pow) else leaf).args[1]


def _broken(arcs: Arcs, units: Indices, f: Floats) -> tuple[Indices, Indices, Floats]:
    """The pairs of these units with fᵢ − fⱼ above their cost, the worst few of each i, and by how much."""
    heads, limit = nearest(arcs.distances, units, units, _LIMITS_EACH, f - f.min())
    excess = (f - f.min())[:, None] - limit
    tail, slot = np.nonzero(excess > _BROKEN * np.ptp(f))
    return units[tail], units[heads[tail, slot]], excess[tail, slot]
