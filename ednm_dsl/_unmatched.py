"""Units of the target that cannot be matched: refuse with the cause, or drop them and say what changed."""

from __future__ import annotations

import numpy as np

from ednm_dsl._analysis.balance import standardising_spread
from ednm_dsl._analysis.population import Population
from ednm_dsl._binding import Binding
from ednm_dsl.compilers.search.dropping import shortfalls
from ednm_dsl.compilers.symbolic.weight_shape import WeightShape
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import InfeasibleError, listing, warn

_MOST_CAUSES = 5


def left_out(binding: Binding, shape: WeightShape, dropping: bool) -> Array:
    """Which units leave the target. One that either arm cannot serve leaves it for both."""
    population, arms = binding.population, binding.arms
    units, masses, causes, remedies = population.units, population.masses.copy(), [], set()
    pending = list(arms)
    while pending and masses.any():
        arm = pending.pop(0)
        # With both arms weighted, too small an arm is refused. Cutting the target down to it would undo the estimand.
        search = shortfalls(
            binding.error, arm.view, arm.on_rows(masses), shape, units.X[arm.rows], dropping and len(arms) == 1
        )
        for shortfall in search:
            masses[gone := arm.rows[shortfall.units]] = 0
            causes.append((gone, shortfall.reason))
            remedies.update(shortfall.remedy.split(", or "))
            pending = [other for other in arms if other is not arm]
    out = (population.masses > 0) & (masses == 0)
    if not causes:
        return np.asarray(out)
    everyone, lost, target = np.count_nonzero(population.masses), int(out.sum()), arms[0].view.nouns.target
    detail = "; ".join(f"{listing(units.labels(gone))}: {reason}" for gone, reason in causes[:_MOST_CAUSES])
    detail += f"; and {len(causes) - _MOST_CAUSES} more causes" * (len(causes) > _MOST_CAUSES)
    loosen = ", or ".join(sorted(remedies, reverse=True))
    loosen = loosen[0].upper() + loosen[1:]
    if lost == everyone:
        raise InfeasibleError(f"None of the {everyone} {target} can be matched. Index {detail}. {loosen}.")
    if not dropping:
        raise InfeasibleError(
            f"{lost} of the {everyone} {target} cannot be matched. Index {detail}. {loosen}; "
            'or pass unmatched="drop", which changes the estimand.'
        )
    warn(
        f"{lost} of the {everyone} {target} were dropped, so the estimand changed: it is now the effect "
        f"on the {everyone - lost} that remain. `match.dropped` lists the others. {_change(population, out)}"
    )
    return np.asarray(out)


def _change(population: Population, out: Array) -> str:
    units, before = population.units, population.target
    after = before * ~out / before[~out].sum()
    shift = (after - before) @ (units.X - units.X[0]) / standardising_spread(units.X, population)
    k, treated = int(np.argmax(abs(shift))), int((out & units.treated).sum())
    is_mixed = len(units.weighted) > 1 and population.frame is None
    who = f"They are {treated} treated and {out.sum() - treated} controls, and held" if is_mixed else "They held"
    return (
        f"{who} {before[out].sum():.1%} of the target's weight. "
        f"Its mean moved most in {units.names[k]!r}, by {shift[k]:+.3f} SD."
    )
