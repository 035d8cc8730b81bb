"""An instance taken apart: each summand in each stratum, and the strata as instances of their own."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.view import View, stratum_error
from ednm_dsl.compilers.bound.weight_sets import WeightSet
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.summands import BOTH, DOWN, UP, summands
from ednm_dsl.compilers.symbolic.weight_shape import ROUNDING
from ednm_dsl.spaces.support.errors import InfeasibleError
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask


@dataclass(frozen=True, eq=False)
class Piece:
    """`factor` times a term, on the whole study or in one stratum."""

    term: Any
    factor: float
    view: View
    target: Floats
    #: The view's units in the study.
    rows: Indices
    #: The direction of the bias for which it counts.
    sign: int = BOTH


def pieces(instance: Instance) -> Iterator[Piece]:
    """`total_error` makes the error of them, wherever that is finite. A stratum with none of the target has none."""
    return _split(Piece(instance.error, 1.0, instance.view, instance.target, np.arange(len(instance.view))))


def _split(whole: Piece) -> Iterator[Piece]:
    for factor, term in summands(whole.term, whole.factor):
        if isinstance(term, ex.Larger):
            for sign, side in zip((UP, DOWN), term.args, strict=True):
                yield from _split(replace(whole, term=side, factor=factor, sign=sign))
        elif isinstance(term, ex.OverStrata):
            for rows, view in whole.view.strata(term):
                if whole.target[rows].any():
                    body = stratum_error(term)
                    yield from _split(Piece(body, factor, view, whole.target[rows], whole.rows[rows], whole.sign))
        else:
            yield replace(whole, term=term, factor=factor)


def usable_controls(instance: Instance) -> Mask:
    """For the pool. Non-negative weights must be 0 in a stratum with none of the target, or the error is infinite."""
    usable = np.ones(len(instance.pool), dtype=bool)
    for codes in instance.divisions:
        usable &= np.bincount(codes, instance.target)[codes[instance.pool]] > 0
    return usable


def is_separable(instance: Instance) -> bool:
    """Whether each stratum can be solved alone. A penalty, a side constraint or a free subset size couples them."""
    allowed = instance.allowed
    is_coupled = instance.lam or allowed.has_sides or allowed.at_least or allowed.held
    return isinstance(instance.error, ex.OverStrata) and not is_coupled


class Stratum(NamedTuple):
    rows: Indices
    #: Its share of the target.
    share: float
    instance: Instance


def strata_apart(instance: Instance) -> Iterator[Stratum]:
    """For a separable instance, each stratum that has some of the target."""
    body, allowed = stratum_error(instance.error), instance.allowed
    for rows, view in instance.view.strata(instance.error):
        share = float(instance.target[rows].sum())
        if not share:
            continue
        name = instance.view.values[instance.error.args[0]].name_at(rows[0])
        pool, target = view.nouns.pool, view.nouns.target
        size = None
        cap = allowed.cap / share
        if allowed.size:
            size = round(allowed.size * share)
            if abs(size - share * allowed.size) > 1e-7:
                raise InfeasibleError(
                    f"The stratum {name} would need {share * allowed.size:.6g} of the {allowed.size} {pool}, "
                    "which is not a whole number. Use Weights.bounded, or for an even target a multiple of n1."
                )
            cap = allowed.most_copies / size if size else cap
        if not view.in_pool.any() or cap * view.in_pool.sum() < 1 - ROUNDING:
            raise InfeasibleError(f"The stratum {name} has too few {pool} for its {target}. Raise the bound.")
        own = WeightSet(cap, is_signed=True) if allowed.is_signed else WeightSet(min(cap, 1.0), size)
        yield Stratum(rows, share, Instance(body, view, instance.target[rows] / share, own))
