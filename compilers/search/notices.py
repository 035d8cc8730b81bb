"""A word before a long wait: which part of a model must go through CVXPY whole, and what would be faster."""

from typing import Any

from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.sizes import entries
from ednm_dsl.compilers.engines.composed.layout import has_rule
from ednm_dsl.compilers.programs.intersection import can_be_cut_down
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.summands import leaves
from ednm_dsl.spaces.support.errors import warn

#: A program with this many coefficients takes an open solver tens of seconds or more.
_LARGE = 300_000
#: So does F & G beyond this many units, even with only the limits that get broken.
_MANY_UNITS = 3000
_FASTER = {
    ex.Split: "Either space of F & G alone is far faster, and its error also bounds that of F & G.",
    ex.ConicDual: "In a custom ball, leave out the constraints that others imply.",
    ex.LeastNorm: "If the operator takes differences over pairs, Space.lipschitz with that distance is far faster.",
}


def size_notice(instance: Instance, everything: bool = False) -> str | None:
    """`everything`: the terms that have a rule go through CVXPY too."""
    everything |= any(rule.is_integer for rule in instance.allowed.rules)
    everything |= instance.allowed.is_signed and instance.error.has(ex.Flow) and not instance.lam

    def is_quick(term: Any) -> bool:
        return has_rule(term) or (can_be_cut_down(term, instance.view) and len(instance.view) <= _MANY_UNITS)

    whole = [term for term in leaves(instance.error) if not is_quick(term)]
    if not (whole or everything):
        return None
    size = entries(instance.error, instance.view, skip=lambda term: not everything and is_quick(term))
    if size < _LARGE:
        return None
    faster = [advice for kind, advice in _FASTER.items() if any(term.has(kind) for term in whole)]
    notice = f"This model needs a CVXPY program of about {size:,.0f} coefficients, which can take minutes or more."
    if not faster:
        faster = ["Fewer units would shrink it, and so would a caliper or smaller strata."]
    return " ".join([notice, *faster])


def warn_of_size(instance: Instance, everything: bool = False) -> None:
    if notice := size_notice(instance, everything):
        warn(notice)
