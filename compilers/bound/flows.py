"""The flows of an error, with what restricts them as one idea: which arcs are admissible, and their capacity."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ednm_dsl.compilers.bound.view import View
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.rewrites import lone_flow
from ednm_dsl.compilers.symbolic.weight_shape import ROUNDING
from ednm_dsl.spaces.data.costs import Capped
from ednm_dsl.spaces.data.distances import Distances
from ednm_dsl.spaces.data.pair_rules import Window
from ednm_dsl.spaces.data.partition import Partition
from ednm_dsl.spaces.support.arrays import Array

#: From this many strata one flow is faster than a solve for each. Under a caliper it also is from this many units,
#: because the flow that settles whom to drop is then its start.
_MANY_STRATA, _MANY_UNITS = 50, 5000


def flows_in(error: Any, view: View, around: tuple[Partition, ...] = ()) -> Iterator[tuple[Any, Distances]]:
    """The symbol of each flow from the target to the pool, and its distances with the strata around it as a rule."""
    for term in ex.outer_terms(error):
        if isinstance(term, ex.OverStrata):
            yield from flows_in(term.args[2], view, (*around, view.values[term.args[0]]))
        elif isinstance(term, ex.Transport):
            distances = view.values[term.args[0]]
            if around:
                strata = Partition.crossing((each.codes for each in around), sum((each.keys for each in around), ()))
                rule = Window("the strata", strata.codes.astype(float), 0.0, strata)
                distances = replace(distances, rules=(rule, *distances.rules))
            yield term.args[0], distances


def with_strata_merged(error: Any, view: View) -> tuple[Any, View]:
    """The same error, with a flow in each of many strata as one flow whose pairs stay in their stratum."""
    for term in list(ex.outer_terms(error)):
        lone = lone_flow(term) if isinstance(term, ex.OverStrata) else None
        if not lone:
            continue
        factor, flow = lone
        if not (isinstance(flow, ex.Transport) and view.values[flow.args[0]].is_symmetric):
            continue
        if isinstance(view.values[flow.args[0]], Capped):  # Its searches know nothing of strata.
            continue
        symbol, keyed = next(flows_in(term, view))
        own = view.values[flow.args[0]]
        is_large = own.is_restricted and len(view) > _MANY_UNITS
        if is_large or own.rules or own.neighbours is not None or keyed.strata[0].values.max() >= _MANY_STRATA:
            error = error.xreplace({term: ex.number(factor) * flow.func(symbol, ex.SIGNED)})
            view = view.with_values({symbol: keyed})
    return error, view


def without_idle_shares(distances: Distances, target: Array, cap: float) -> Distances:
    """Where no unit can take more than 1/k of any other anyway, that limit goes."""
    if distances.neighbours is None or ((target > 0) & (cap * distances.neighbours > target * (1 + ROUNDING))).any():
        return distances
    return replace(distances, neighbours=None)


def has_whole_arcs(error: Any, view: View, supplies: Array) -> bool:
    """Whether these supplies, and the most that any arc can carry of them, are whole numbers."""
    limits = (view.values[term.args[0]].neighbours for term in error.atoms(ex.SharedTransport))
    amounts = np.array([supplies, *(supplies / k for k in limits if k is not None)])
    return bool(np.allclose(amounts, np.round(amounts), rtol=1e-12, atol=0))
