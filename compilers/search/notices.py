"""A word before a long wait: which part of a model must go through CVXPY whole, and what would be faster."""

from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.sizes import entries
from ednm_dsl.compilers.engines.composed.layout import has_rule
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.summands import leaves
from ednm_dsl.spaces.support.errors import warn

#: A program with this many coefficients takes an open solver tens of seconds or more.
_LARGE = 300_000
_FASTER = {
    ex.Split: "Either space of F & G alone is far faster, and its error also bounds that of F & G.",
    ex.ConicDual: "In a custom ball, leave out the constraints that others imply.",
    ex.LeastNorm: "If the operator takes differences over pairs, Space.lipschitz with that distance is far faster.",
}


def size_notice(instance: Instance, everything: bool = False) -> str | None:
    """`everything`: the terms that have a rule go through CVXPY too."""
    everything |= any(rule.is_integer for rule in instance.allowed.rules)
    whole = [term for term in leaves(instance.error) if not has_rule(term)]
    if not (whole or everything):
        return None
    size = entries(instance.error, instance.view, skip=lambda term: not everything and has_rule(term))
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
