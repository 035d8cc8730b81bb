"""The direct maximum over a ball, against figures worked out by hand."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from studies import line

from ednm_dsl import Space, Weights
from ednm_dsl._input.target import Target
from ednm_dsl._planning.binding import bind
from ednm_dsl.compilers.checking.primal import largest_bias
from ednm_dsl.compilers.programs.inner import objective_at

#: One treated unit midway between two controls.
MIDWAY = line([1], [0, 2])


def any_slope(norm):
    """A line of any slope, plus a function of norm up to 1. The error is finite only if x is balanced."""
    return Space.custom(lambda f, X: [cp.norm(f - cp.Variable() * X.x.to_numpy(), norm) <= 1])


@pytest.mark.parametrize(("norm", "error"), [(2, 1.5**0.5), (np.inf, 2)])
@pytest.mark.parametrize("miss", [0, 1e-15, 1e-10, -1e-9, 1e-8, -5e-8, 1e-5, -1e-3])
def test_an_unbounded_direction_need_be_balanced_only_to_a_solvers_accuracy(norm, error, miss):
    space, weights = any_slope(norm), np.array([0.5 + miss, 0.5 - miss])
    instance = (space @ Weights.probability()).compile(MIDWAY)._tasks[0].instance
    binding = bind(space, Target(), MIDWAY)
    expected = approx(error, abs=1e-6) if abs(miss) < 1e-7 else np.inf
    assert largest_bias(binding.statement.ball, binding.arms[0].view, instance.signed(weights)) == expected
    assert objective_at(instance, weights) == expected


def test_each_stratum_has_a_free_level_of_its_own():
    space, data = Space.features(lambda X: X).within("site"), line([0, 0], [0, 0], site=list("abab"))
    binding = bind(space, Target(), data)
    ball, view = binding.statement.ball, binding.arms[0].view
    assert largest_bias(ball, view, np.array([0.5, 0.5, -0.5, -0.5])) == approx(0, abs=1e-7)
    assert largest_bias(ball, view, np.array([0.5, 0.5, -0.6, -0.4])) == np.inf
