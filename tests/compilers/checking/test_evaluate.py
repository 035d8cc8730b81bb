"""The error at given weights, and a function that attains it, against figures worked out by hand."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from studies import line

from ednm_dsl import Kernel, Space
from ednm_dsl._input.target import Target
from ednm_dsl._planning.binding import bind
from ednm_dsl.compilers.checking.evaluate import evaluate
from ednm_dsl.compilers.checking.primal import distance_to_ball, largest_bias

STEPS, NEAR = Space.lipschitz("euclidean"), Space.lipschitz("euclidean", caliper=3.5)
DATA = line([0, 4], [1, 7], site=list("abba"))
#: The means differ by −2 in x, and by −17 in x².
SIGNED = [0.5, 0.5, -0.5, -0.5]


def powers(norm):
    return Space.features(lambda X: np.column_stack([X.x, X.x**2]), norm)


def between(low, high):
    """Lines whose slopes lie in this range."""

    def constraints(f, X):
        slope = cp.Variable()
        return [f == slope * X.x.to_numpy(), slope >= low, slope <= high]

    return Space.custom(constraints)


def bound(space, signed):
    """The ball, the arm, and the signed weights moved from the order of the input to that of the arm."""
    binding = bind(space, Target(), DATA)
    (arm,) = binding.arms
    return binding.statement.ball, arm, np.array(signed)[binding.population.units.position[arm.rows]]


@pytest.mark.parametrize(
    ("space", "error"),
    [
        (STEPS, 2),
        (3 * STEPS, 6),
        (NEAR, 2),
        (STEPS.within("site"), 5),
        (Space.lipschitz("euclidean", neighbours=2), 3.5),
        (powers(1), 17),
        (powers(2), 293**0.5),
        (powers(np.inf), 19),
        (STEPS + powers(1), 19),
        (STEPS & 0.25 * between(-1, 1), 0.5),
        (between(-1, 3), 6),
        (between(-3, 1), 6),
        (Space.kernel(Kernel.gaussian(0.01), scale=None), 1),
    ],
    ids=repr,
)
def test_the_error_is_attained_inside_the_ball(space, error):
    ball, arm, signed = bound(space, SIGNED)
    value = evaluate(arm.error, arm.view, signed, witness=True)
    bias = signed @ value.witness
    assert [value.error, abs(bias), largest_bias(ball, arm.view, signed)] == approx([error] * 3)
    assert distance_to_ball(ball, arm.view, value.witness, int(np.sign(bias))) == approx(0, abs=1e-6)
    assert distance_to_ball(ball, arm.view, 1.1 * value.witness, int(np.sign(bias))) > 1e-3


@pytest.mark.parametrize(
    ("space", "signed"),
    [
        (STEPS, [0.5, 0.5, -0.5, -0.49999]),
        (NEAR, [0.5, 0.5, -0.49999, -0.50001]),
        (NEAR, [0.5, 0.5, -1.5, 0.5]),
        (Space.lipschitz("euclidean", caliper=6.5), [0.5, 0.5, -1.5, 0.5]),
        (powers(2).within("site"), [0.5, 0.5, -0.49999, -0.50001]),
    ],
    ids=["totals differ", "beyond a caliper", "a negative weight", "within reach of it", "strata's totals differ"],
)
def test_the_error_is_infinite_if_any_mass_cannot_move(space, signed):
    _, arm, signed = bound(space, signed)
    assert evaluate(arm.error, arm.view, signed).error == np.inf


@pytest.mark.parametrize("offset", [0, 1e6])
def test_a_small_imbalance_is_not_taken_for_rounding(offset):
    # The treated mean is 2, which weights of 5/6 and 1/6 would meet.
    _, arm, signed = bound(Space.features(lambda X: X + offset, 2), [0.5, 0.5, -5 / 6 - 1e-9, -1 / 6 + 1e-9])
    assert evaluate(arm.error, arm.view, signed).error == approx(6e-9, rel=1e-4)
