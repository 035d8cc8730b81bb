"""A constant size that was meant as a ratio."""

import re
import warnings

import numpy as np
import pytest
from studies import line

from ednm_dsl import EdnmWarning, InfeasibleError, Space, Weights, n1
from ednm_dsl.compilers.search.ratio_slip import ratio_slip

STUDY = line(np.linspace(0, 1, 339), np.linspace(0, 1, 700))


@pytest.mark.parametrize(
    ("weights", "advice"),
    [
        (Weights.subset(2), "2 controls in all, for 339 treated. For 2 controls each, write Weights.subset(2 * n1)."),
        (Weights.subset(1), "For 1 control each, write Weights.subset(n1)."),
        (Weights.multisubset(4), "write Weights.multisubset(4 * n1)."),
        (Weights.subset(3), "write Weights.multisubset(3 * n1); there are too few controls for Weights.subset(3 * n1)"),
    ],
    ids=repr,
)
def test_a_tiny_size_is_taken_for_a_ratio(weights, advice):
    with pytest.warns(EdnmWarning, match=re.escape(advice)):
        program = (Space.lipschitz() @ weights).compile(STUDY)
    assert advice in ratio_slip(program._tasks[0].instance)


@pytest.mark.parametrize(
    ("weights", "study"),
    [
        (Weights.subset(2 * n1), STUDY),
        (Weights.subset(at_least=2), STUDY),
        (Weights.subset(100), STUDY),
        (Weights.subset(2), line([0, 1, 2], [0, 1, 2, 3])),
    ],
)
def test_other_sizes_are_taken_at_their_word(weights, study):
    with warnings.catch_warnings():
        warnings.simplefilter("error", EdnmWarning)
        program = (Space.lipschitz() @ weights).compile(study)
    assert ratio_slip(program._tasks[0].instance) is None


def test_the_warning_comes_before_the_refusal_that_the_size_causes():
    model = Space.lipschitz("euclidean", caliper=0.1) @ Weights.subset(2)
    with pytest.warns(EdnmWarning, match=r"2 \* n1"), pytest.raises(InfeasibleError):
        model.compile(line(np.arange(20), np.append(0, np.arange(40) + 100)))
