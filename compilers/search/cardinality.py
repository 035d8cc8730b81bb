"""Cardinality matching: the fewest units that must leave the target for `Weights.balanced` to be possible."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ednm_dsl.compilers.bound.arms import Arm
from ednm_dsl.compilers.bound.candidates import Effort
from ednm_dsl.compilers.bound.flows import flows_in
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.weight_sets import Band
from ednm_dsl.compilers.engines.composed.layout import has_rule
from ednm_dsl.compilers.engines.composed.loop import restrict_and_price
from ednm_dsl.compilers.search.admissible import listed, restrictions
from ednm_dsl.compilers.search.fewer import owners
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.summands import leaves
from ednm_dsl.compilers.symbolic.weight_shape import ROUNDING, WeightShape
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import InfeasibleError, SolverError

if TYPE_CHECKING:
    from ednm_dsl.compilers.programs.joint import Pool

#: Each unit is offered its nearest admissible pairs: at least this many, and as many as keep all within this number.
_FEWEST_PAIRS, _MOST_PAIRS = 10, 50_000
_FEW_PAIRS = 1000
#: Up to this many units, whole controls are checked even where continuous weights would do.
CHECKED_WHOLE = 700
#: In a larger pool the loop finds valid weights sooner than an LP does.
_LP_POOL = 20_000
#: An uneven target's mean supply moves as units go, and each control's capacity with it.
_MOST_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Cardinality:
    kept: Array
    #: No more than this many can be kept.
    most: int
    #: For each arm, allowed weights for those kept, if the program had them in whole controls.
    weights: list[Array | None]


def is_surely_possible(instance: Instance) -> bool:
    """By an LP on the weights alone, or by the relaxation's first valid weights. Both cost less than the MILP."""
    flows, divisions = restrictions(instance.error, instance.view)
    has_rules, allowed, sources = all(map(has_rule, leaves(instance.error))), instance.allowed, instance.sources
    if len(instance.pool) <= _LP_POOL or not has_rules:
        from ednm_dsl.compilers.programs.joint import Pool, serving

        strata = [(codes[sources], codes[instance.pool]) for codes in divisions]
        bands = [(band.others[sources], band.matrix, band.width) for band in allowed.bands]
        pool = Pool(len(instance.pool), allowed.cap * len(sources), strata=strata, bands=bands)
        if -serving(instance.target[sources] * len(sources), [pool])[0].relaxed().fun < len(sources) - 1e-6:
            return False
        if not (flows and has_rules):
            return not flows
    relaxed = replace(instance, allowed=replace(instance.allowed.relaxed(), rules=()))
    try:
        return next(restrict_and_price(relaxed, Effort()), None) is not None
    except (InfeasibleError, SolverError):
        return False


def needs_whole_check(instance: Instance) -> bool:
    return bool(instance.allowed.size) and len(instance.view) <= CHECKED_WHOLE


def offered_pools(arms: Sequence[Arm], bands: Sequence[Sequence[Band]], masses: Array) -> tuple[list[Pool], bool]:
    """Each arm's pool with no limit on its units yet, and whether every admissible pair is among those offered."""
    from ednm_dsl.compilers.programs.joint import Pool

    n1, pools, is_complete = int(np.count_nonzero(masses)), [], True
    offered = max(_FEWEST_PAIRS, _MOST_PAIRS // n1)
    for arm, own in zip(arms, bands, strict=True):
        sources, pool = np.flatnonzero(arm.on_rows(masses)), np.flatnonzero(arm.view.in_pool)
        flows, divisions = restrictions(arm.error, arm.view)
        pairs = [listed(distances, sources, pool, offered) for distances in flows]
        is_complete &= offered >= len(pool) or all(np.bincount(tail, minlength=1).max() < offered for tail, *_ in pairs)
        if not flows and n1 * len(pool) <= _FEW_PAIRS:  # They restrict nothing, but choose between equally few.
            pairs = [listed(distances, sources, pool) for _, distances in flows_in(arm.error, arm.view)][:1]
        strata = [(codes[sources], codes[pool]) for codes in divisions]
        means = [(band.others[sources], band.matrix, band.width) for band in own]
        pools.append(Pool(len(pool), flows=pairs, strata=strata, bands=means))
    return pools, is_complete


def most_with_own_controls(arms: Sequence[Arm], bands: Sequence[Sequence[Band]], masses: Array, k: int) -> Cardinality:
    """For an even target. Under one caliper and nothing else a flow does it, and sees every admissible pair."""
    arm = arms[0]
    flows, divisions = restrictions(arm.error, arm.view)
    if len(arms) > 1 or bands[0] or divisions or len(flows) != 1 or flows[0].neighbours is not None or k > 1:
        return most_balanced(arms, bands, masses, WeightShape(subsets=(k * ex.n1,)))
    sources, pool = np.flatnonzero(arm.on_rows(masses)), np.flatnonzero(arm.view.in_pool)
    owner = owners(flows[0], sources, np.ones(len(sources)), pool)[pool]
    is_taken = owner >= 0
    kept = np.isin(np.arange(len(masses)), arm.rows[owner[is_taken]])
    return Cardinality(kept, int(is_taken.sum()), [is_taken / is_taken.sum()])


def most_balanced(
    arms: Sequence[Arm], bands: Sequence[Sequence[Band]], masses: Array, shape: WeightShape
) -> Cardinality:
    """`masses` and the result's `kept` have one entry a unit."""
    from ednm_dsl.compilers.programs.counting import SMALL
    from ednm_dsl.compilers.programs.joint import serving

    units = np.flatnonzero(masses)
    n1, is_even, kept = len(units), np.ptp(masses[units]) == 0, np.ones(len(units), dtype=bool)
    unlimited, is_complete = offered_pools(arms, bands, masses)
    pools = []
    for pool in unlimited:
        capacity, share, grain = shape.per_unit(pool.size, n1)
        pools.append(replace(pool, capacity=capacity, share=share, grain=grain if is_even else 0.0))
    for _ in range(_MOST_ROUNDS):
        mean = masses[units][kept].mean()
        program, loads = serving(np.ones(n1) if is_even else masses[units] / mean, pools, with_costs=n1 <= SMALL)
        x, most = program.solved()
        if not (kept := x[:n1] > 0.5).any() or masses[units][kept].mean() >= mean * (1 - ROUNDING):
            break
    weights = [
        x[at] / x[at].sum() if pool.grain and kept.any() else None for at, pool in zip(loads, pools, strict=True)
    ]
    return Cardinality(np.isin(np.arange(len(masses)), units[kept]), most if is_complete else n1, weights)
