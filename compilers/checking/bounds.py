"""The only source of lower bounds. Each is worked out from an engine's witness, or marked as a solver's word."""

from __future__ import annotations

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.pieces import is_separable, strata_apart
from ednm_dsl.compilers.bound.witnesses import ByStratum, Dual, Rewritten, SolversWord, WholeCells, Witness
from ednm_dsl.compilers.checking.duals import FalseWitness, dual_bound
from ednm_dsl.compilers.checking.rewrites import AWARE_OF_HELD, RULES
from ednm_dsl.compilers.checking.whole_cells import cell_codes, least_by_size
from ednm_dsl.spaces.support.logs import LOG


class Bound(NamedTuple):
    value: float
    #: False if any part of it is a solver's word.
    is_checked: bool = True


#: One witness serves every proposal of the tie rule, and checking it can cost a pass over all pairs of units.
_KNOWN: WeakKeyDictionary[Witness, tuple[Instance, Bound]] = WeakKeyDictionary()


def lower_bound(instance: Instance, witness: Witness | None) -> Bound:
    """No allowed weights have a smaller objective. It is 0 if the witness is false, or there is none."""
    if witness is None:
        return Bound(0.0)
    if witness in _KNOWN and _KNOWN[witness][0] is instance:
        return _KNOWN[witness][1]
    try:
        found = _worked_out(instance, witness)
    except FalseWitness as cause:
        LOG.info("An engine's witness proves nothing, because %s.", cause)
        found = Bound(0.0)
    if not 0 <= found.value < math.inf:
        found = Bound(0.0)
    _KNOWN[witness] = instance, found
    return found


def _worked_out(instance: Instance, witness: Witness) -> Bound:
    if isinstance(witness, SolversWord):
        return Bound(witness.bound, is_checked=False)
    if instance.allowed.held and not (isinstance(witness, Rewritten) and witness.rule in AWARE_OF_HELD):
        raise FalseWitness("it takes no account of the settled pairs, whose weights can exceed the cap")
    match witness:
        case Dual():
            return Bound(dual_bound(instance, witness))
        case Rewritten(rule, inner) if rule in RULES and (simpler := RULES[rule](instance)):
            found = lower_bound(simpler.instance, inner) if simpler.instance else Bound(0.0)
            return Bound(simpler.convert(found.value), found.is_checked)
        case ByStratum() if is_separable(instance):
            return _over_strata(instance, witness)
        case WholeCells() if (
            instance.allowed.is_integer and not instance.is_entropic and (codes := cell_codes(instance)) is not None
        ):
            return Bound(min(objective for _, objective in least_by_size(instance, codes)))
    raise FalseWitness(f"{type(witness).__name__} does not apply to this model")


def _over_strata(instance: Instance, witness: ByStratum) -> Bound:
    strata = list(strata_apart(instance))
    if len(strata) != len(witness.witnesses):
        raise FalseWitness(f"it has {len(witness.witnesses)} parts for {len(strata)} strata")
    bounds = [lower_bound(each.instance, own) for each, own in zip(strata, witness.witnesses, strict=True)]
    total = sum(each.share * bound.value for each, bound in zip(strata, bounds, strict=True))
    return Bound(total, all(bound.is_checked for bound in bounds))
