"""Whole controls for any program: random roundings of the relaxation, mended where they break a side constraint."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ednm_dsl.compilers.bound.candidates import Candidate, Effort
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.sizes import is_costly_to_evaluate
from ednm_dsl.compilers.checking.certify import certified
from ednm_dsl.compilers.engines.integer.rounding import rounded
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.kinds import Floats
from ednm_dsl.spaces.support.logs import optional

#: Roundings tried, and how many of them are mended if they break a side constraint.
_ROUNDINGS, _REPAIRS = 8, 3


def strata_of(instance: Instance) -> list[Array]:
    """The codes of each division into strata whose totals the weights must meet."""
    terms = (term for term in ex.outer_terms(instance.error) if isinstance(term, ex.OverStrata))
    return [instance.view.values[term.args[0]].codes for term in terms]


def _may_break_sides(instance: Instance, counts: Array) -> bool:
    allowed = instance.allowed
    return bool(allowed.other_rules) or any(side.excess(counts / counts.sum()) for side in allowed.linear_sides)


def roundings(instance: Instance, effort: Effort, relaxed: Floats, work: float) -> Iterator[Candidate]:
    random = np.random.default_rng(effort.seed)
    strata = strata_of(instance)
    for attempt in range(1 if is_costly_to_evaluate(instance) else math.ceil(_ROUNDINGS * work)):
        order = np.lexsort([random.random(len(relaxed)), *(codes[instance.pool] for codes in strata)])
        counts = rounded(relaxed, instance.allowed, random, order)
        with optional("A rounding"):  # The repair may find nothing, and a rounding may have infinite error.
            if attempt < _REPAIRS and _may_break_sides(instance, counts):
                from ednm_dsl.compilers.programs.repair import repaired

                counts = repaired(instance, counts, relaxed, strata, effort)
            yield certified(instance, counts / counts.sum(), "rounding")
