"""Nobody's word is taken for weights, their error or a bound."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from studies import study

from ednm_dsl import Kernel, SolverError, Space, Weights, n1
from ednm_dsl.compilers.bound.candidates import Candidate
from ednm_dsl.compilers.checking.certify import certify

KERNEL = Space.kernel(Kernel.gaussian(1))


@pytest.mark.parametrize(
    "rubbish",
    [
        np.zeros(7),
        np.full(7, np.nan),
        np.ones(7),
        np.array([2, -1, 0, 0, 0, 0, 0.0]),
        np.full(7, 1 / 7),
        np.ones(1),
    ],
)
def test_weights_outside_the_set_are_refused(rubbish):
    instance = (KERNEL @ Weights.subset(n1)).compile(study(0))._tasks[0].instance
    with pytest.raises(SolverError, match="not valid"):
        certify(instance, Candidate(rubbish, 0.0, 0.0, "a solver"), 1e-6)


def test_claims_of_error_bound_and_plan_are_checked():
    data = study(0)
    model = Space.lipschitz() @ Weights.probability()
    instance, honest = model.compile(data)._tasks[0].instance, model.solve(data)._result.solutions[0].as_candidate()
    even, even_error = np.full(7, 1 / 7), model.error(data, np.ones(7))
    for claim in (replace(honest, weights=even), Candidate(even, 0.0, 99.0, "a solver")):
        solution = certify(instance, claim, 1e-6)
        assert (solution.is_optimal, solution.error) == (False, approx(even_error))
