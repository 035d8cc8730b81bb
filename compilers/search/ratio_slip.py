"""A size that was probably meant for each unit: `Weights.subset(2)` is two controls in all, where `2 * n1` is 2:1."""

from __future__ import annotations

from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.view import View
from ednm_dsl.compilers.symbolic.weight_shape import WeightShape

#: A larger size is hardly meant as a ratio.
_LARGEST_RATIO = 10
#: A size is tiny beside a target that has this many times as many units, and at least this many.
_TIMES_LARGER, _SMALLEST_TARGET = 5, 20


def ratio_slip(instance: Instance) -> str | None:
    """A sentence that suggests the ratio, if the number of controls looks like one and is tiny beside the target."""
    allowed = instance.allowed
    if not allowed.size:
        return None
    return _sentence(allowed.size, allowed.most_copies == 1, instance.view, len(instance.sources))


def stated_ratio_slip(shape: WeightShape, view: View, n1: int) -> str | None:
    """The same before anyone is dropped, since such a size may be the cause of that, or of a refusal."""
    sizes = shape.subsets + shape.multisubsets
    if len(sizes) != 1 or not sizes[0].is_number:
        return None
    return _sentence(int(sizes[0]), bool(shape.subsets), view, n1)


def _sentence(size: int, is_subset: bool, view: View, n1: int) -> str | None:
    if size > _LARGEST_RATIO or n1 < max(_TIMES_LARGER * size, _SMALLEST_TARGET):
        return None
    nouns = view.nouns
    chosen = f"1 {nouns.one}" if size == 1 else f"{size} {nouns.pool}"
    ratio = "n1" if size == 1 else f"{size} * n1"
    if not is_subset:
        advice = f"Weights.multisubset({ratio})"
    elif size * n1 <= view.in_pool.sum():
        advice = f"Weights.subset({ratio})"
    else:
        advice = f"Weights.multisubset({ratio}); there are too few {nouns.pool} for Weights.subset({ratio})"
    return f"The weights choose only {chosen} in all, for {n1:,} {nouns.target}. For {chosen} each, write {advice}."
