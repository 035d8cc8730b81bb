"""Which learners `adjust="boosting"` used in an analysis. That depends on the space, and on the size of the folds."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ednm_dsl._inference.cluster_effects import ClusterEffects
from ednm_dsl._inference.estimate import Analysis
from ednm_dsl._inference.regression import _FEWEST_BEYOND_SPLINES, _FEWEST_FOR_TREES, CrossFitting
from ednm_dsl._report.blocks import in_words


def boosting_in_words(analyses: Sequence[Analysis]) -> str:
    has_splines = analyses[0].asked.splines is not None
    if has_splines:
        fewest, plain = _FEWEST_BEYOND_SPLINES, "a cross-fitted regression on the model's splines"
        with_trees = f"{plain}, with boosted trees for what those left"
    else:
        fewest, plain = _FEWEST_FOR_TREES, "a cross-fitted ridge regression"
        with_trees = "a cross-fitted mixture of a ridge regression, piecewise linear terms and boosted trees"
    sizes = [pair for analysis in analyses for pair in _smallest_folds(analysis)]
    too_few = dict.fromkeys(f"the {who}" for who, size in sizes if size < fewest)
    if not too_few:
        return with_trees
    if all(size < fewest for _, size in sizes):
        return f"{plain}, since {in_words(too_few)} were too few for boosted trees"
    return f"{with_trees}, but {in_words(too_few)} were too few for the trees"


def _smallest_folds(analysis: Analysis) -> Iterator[tuple[str, int]]:
    """Each weighted arm, and the fewest rows that one of its regressions was fitted to."""
    sample = analysis.means.sample
    effects = ClusterEffects.of(sample) or ClusterEffects.of_small_levels(sample)
    together = None if effects is None else effects.group
    fitting = CrossFitting(sample, "boosting", analysis.asked.seed, lambda: None, together)
    for arm in sample.units.weighted:
        rows = sample.seen[arm]
        fold = fitting._folds(rows)[rows]
        yield sample.units.who(arm), min(int((fold != k).sum()) for k in range(fold.max() + 1))
