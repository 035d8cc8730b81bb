"""An argument of the wrong type is refused in one sentence."""

import pandas as pd
import pytest
from typeguard import TypeCheckError

from ednm_dsl import Coarsening, Kernel, Metric, Space, Study, Weights

MODEL = Space.linear() @ Weights.probability()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: Space.lipschitz(caliper="2"),
            '"caliper" of Space.lipschitz must be a number, a dict by name',
        ),
        (lambda: Space.lipschitz(3), "a Metric, a string or a function, not 3."),
        (lambda: Space.kernel("gaussian"), "a Kernel or a function"),
        (lambda: Space.linear().within("a", 1), "a string or a Coarsening, not 1."),
        (lambda: Kernel.polynomial(2.5), "a whole number, not 2.5."),
        (lambda: Weights.subset("3"), "a formula"),
        (lambda: Weights.balanced(1), "a list (each item a string or a formula) or None, not 1."),
        (lambda: Coarsening.bins({"a": "3"}), "a dict by name (each value a whole number"),
        (lambda: Metric.euclidean(scale=object()), "not an object."),
        (lambda: MODEL.solve(pd.DataFrame({"x": [1, 2]})), "a Study, not a DataFrame."),
        (lambda: Study(pd.DataFrame(), ["t"], "x"), '"treatment" of Study must'),
    ],
)
def test_the_message_names_the_argument_and_what_it_takes(call, words):
    with pytest.raises(TypeCheckError) as refusal:
        call()
    assert words in str(refusal.value) and "\n" not in str(refusal.value) and "numpy" not in str(refusal.value)
