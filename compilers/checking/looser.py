"""Errors that are never below that of F & G, and far quicker to work out: those of F alone and of G alone."""

from __future__ import annotations

from typing import Any

import sympy

from ednm_dsl.compilers.bound.view import View
from ednm_dsl.compilers.symbolic import expressions as ex


def looser_errors(error: Any, view: View) -> list[Any]:
    """With each intersection replaced by its first ball, or by its second. Only those that need no solver."""
    found = (_with_side(error, side) for side in (0, 1))
    quick = [each for each in found if not each.has(ex.Split, ex.LeastNorm, ex.ConicDual)]
    # Under a metric no detour helps.
    direct = {
        flow: ex.Transport(*flow.args)
        for each in quick
        for flow in each.atoms(ex.Flow)
        if view.values[flow.args[0]].is_metric
    }
    return [each.xreplace(direct) for each in quick]


def _with_side(error: Any, side: int) -> Any:
    """The error splits the imbalance v into u and v − u. Here one of those is all of it, and the other adds nothing."""
    while split := next((term for term in sympy.preorder_traversal(error) if isinstance(term, ex.Split)), None):
        u, body = split.args
        terms = sympy.Add.make_args(body)
        rest = min((part for part in body.atoms(sympy.MatAdd) if -u in part.args), key=sympy.count_ops, default=None)
        if rest is None:  # The second ball adds nothing anyway.
            return error
        v = (rest + u).doit()
        kept = sympy.Add(*(term for term in terms if term.has(rest) == bool(side)))
        whole = kept.xreplace({rest if side else u: v})
        error = error.xreplace({split: whole.xreplace(dict.fromkeys(whole.atoms(ex.ZeroSum), sympy.S.Zero))})
    return error
