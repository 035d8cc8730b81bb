"""Cardinality matching: the fewest units that must leave the target for `Weights.balanced` to be possible."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ednm_dsl.compilers.bound.arms import Arm
from ednm_dsl.compilers.bound.candidates import Effort
from ednm_dsl.compilers.bound.flows import flows_in
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.weight_sets import Band
from ednm_dsl.compilers.engines.composed.layout import has_rule
from ednm_dsl.compilers.engines.composed.loop import restrict_and_price
from ednm_dsl.compilers.programs.pools import Pool
from ednm_dsl.compilers.search.admissible import listed, restrictions
from ednm_dsl.compilers.search.fewer import owners
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.summands import leaves
from ednm_dsl.compilers.symbolic.weight_shape import ROUNDING, WeightShape
from ednm_dsl.spaces.support.errors import InfeasibleError
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask
from ednm_dsl.spaces.support.logs import optional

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
    kept: Mask
    #: No more than this many can be kept.
    most: int
    #: For each arm, allowed weights for those kept, if the program had them in whole controls.
    weights: list[Floats | None]


def is_surely_possible(instance: Instance) -> bool:
    """By an LP on the weights alone, or by the relaxation's first valid weights. Both cost less than the MILP."""
    flows, divisions = restrictions(instance.error, instance.view)
    suits_loop = all(map(has_rule, leaves(instance.error)))
    if len(instance.pool) <= _LP_POOL or not suits_loop:
        if not _is_possible_without_pairs(instance, divisions):
            return False
        if not flows:
            return True
        if not suits_loop:
            return False
    relaxed = replace(instance, allowed=replace(instance.allowed.relaxed(), rules=()))
    with optional("The quick check that nobody must be dropped", InfeasibleError):
        return next(restrict_and_price(relaxed, Effort()), None) is not None
    return False


def _is_possible_without_pairs(instance: Instance, divisions: Sequence[Indices]) -> bool:
    """Whether continuous weights can meet the cap, the strata and the bands for the whole target."""
    from ednm_dsl.compilers.programs.joint import serving

    allowed, sources = instance.allowed, instance.sources
    n1 = len(sources)
    pool = Pool.under(sources, instance.pool, divisions=divisions, bands=allowed.bands, capacity=allowed.cap * n1)
    program, _ = serving(instance.target[sources] * n1, [pool])
    served = -program.relaxed().fun
    return bool(served >= n1 - 1e-6)


def needs_whole_check(instance: Instance) -> bool:
    return bool(instance.allowed.size) and len(instance.view) <= CHECKED_WHOLE


def offered_pools(arms: Sequence[Arm], bands: Sequence[Sequence[Band]], masses: Floats) -> tuple[list[Pool], bool]:
    """Each arm's pool with no limit on its units yet, and whether every admissible pair is among those offered."""
    n1 = int(np.count_nonzero(masses))
    offered = max(_FEWEST_PAIRS, _MOST_PAIRS // n1)
    pools = []
    is_complete = True
    for arm, own in zip(arms, bands, strict=True):
        sources, pool = np.flatnonzero(arm.on_rows(masses)), np.flatnonzero(arm.view.in_pool)
        flows, divisions = restrictions(arm.error, arm.view)
        pairs = [listed(distances, sources, pool, offered) for distances in flows]
        if offered < len(pool) and any(np.bincount(each.tail, minlength=1).max() >= offered for each in pairs):
            is_complete = False
        if not flows and n1 * len(pool) <= _FEW_PAIRS:  # They restrict nothing, but choose between equally few.
            pairs = [listed(distances, sources, pool) for _, distances in flows_in(arm.error, arm.view)][:1]
        pools.append(Pool.under(sources, pool, flows=pairs, divisions=divisions, bands=own))
    return pools, is_complete


def most_with_own_controls(arms: Sequence[Arm], bands: Sequence[Sequence[Band]], masses: Floats, k: int) -> Cardinality:
    """For an even target. Under one caliper and nothing else a flow does it, and sees every admissible pair."""
    arm = arms[0]
    flows, divisions = restrictions(arm.error, arm.view)
    is_one_flow = len(arms) == 1 and len(flows) == 1 and not bands[0] and not divisions
    if not is_one_flow or flows[0].neighbours is not None or k > 1:
        return most_balanced(arms, bands, masses, WeightShape(subsets=(k * ex.n1,)))
    sources, pool = np.flatnonzero(arm.on_rows(masses)), np.flatnonzero(arm.view.in_pool)
    owner = owners(flows[0], sources, np.ones(len(sources)), pool)[pool]
    is_taken = owner >= 0
    kept = np.isin(np.arange(len(masses)), arm.rows[owner[is_taken]])
    return Cardinality(kept, int(is_taken.sum()), [is_taken / is_taken.sum()])


def most_balanced(
    arms: Sequence[Arm], bands: Sequence[Sequence[Band]], masses: Floats, shape: WeightShape
) -> Cardinality:
    """`masses` and the result's `kept` have one entry a unit."""
    from ednm_dsl.compilers.programs.counting import SMALL
    from ednm_dsl.compilers.programs.joint import serving

    units = np.flatnonzero(masses)
    mass = masses[units]
    n1 = len(units)
    is_even = np.ptp(mass) == 0
    unlimited, is_complete = offered_pools(arms, bands, masses)
    pools = []
    for pool in unlimited:
        limits = shape.per_unit(pool.size, n1)
        grain = limits.grain if is_even else 0.0
        pools.append(replace(pool, capacity=limits.capacity, share=limits.share, grain=grain))

    kept = np.ones(n1, dtype=bool)
    for _ in range(_MOST_ROUNDS):
        mean = mass[kept].mean()
        supply = np.ones(n1) if is_even else mass / mean
        program, loads = serving(supply, pools, with_costs=n1 <= SMALL)
        x, most = program.solved()
        kept = x[:n1] > 0.5
        if not kept.any() or mass[kept].mean() >= mean * (1 - ROUNDING):
            break
    weights = [
        x[at] / x[at].sum() if pool.grain and kept.any() else None for at, pool in zip(loads, pools, strict=True)
    ]
    return Cardinality(np.isin(np.arange(len(masses)), units[kept]), most if is_complete else n1, weights)
