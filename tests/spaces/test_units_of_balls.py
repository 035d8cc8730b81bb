"""A user's ball or rule gives the same answer in any units, and however CVXPY's atoms spell it."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

from ednm_dsl import Space, Study, Weights, datasets
from ednm_dsl.spaces.data.conic import checked_data, set_of

pytestmark = pytest.mark.filterwarnings("ignore:The least-norm minimiser")
STUDY = Study(datasets.lalonde("nsw").sample(120, random_state=0), "treat", ["age", "educ", "re75"])
CAPPED, EVEN = Weights.bounded(1 / 60), np.ones(STUDY.n0)

#: Each says that f is the features times slopes whose length is at most `size`.
SPELLINGS = {
    "norm": lambda f, phi, slopes, size: [f == phi @ slopes, cp.norm(slopes) <= size],
    "divided": lambda f, phi, slopes, size: [f == phi @ slopes, cp.norm(slopes / size) <= 1],
    "in the features": lambda f, phi, slopes, size: [f == size * phi @ slopes, cp.norm(slopes) <= 1],
    "sum_squares": lambda f, phi, slopes, size: [f == phi @ slopes, cp.sum_squares(slopes) <= size**2],
    "square": lambda f, phi, slopes, size: [f == phi @ slopes, cp.sum(cp.square(slopes)) <= size**2],
    "quad_form": lambda f, phi, slopes, size: [f == phi @ slopes, cp.quad_form(slopes, np.eye(3) / size**2) <= 1],
}


def squares(X):
    return ((X / X.std()) ** 2).to_numpy()


def spelt(spelling, size):
    return Space.custom(lambda f, X: SPELLINGS[spelling](f, squares(X), cp.Variable(3), size))


def assert_is_a_multiple(space, size, of):
    assert (space @ CAPPED).error(STUDY, EVEN) / size == approx((of @ CAPPED).error(STUDY, EVEN), rel=1e-5)
    match, least = (space @ CAPPED).solve(STUDY), size * (of @ CAPPED).solve(STUDY).error
    assert match.error / least == approx(1, rel=1e-5)
    assert match.lower_bound <= least * (1 + 1e-6)


@pytest.mark.parametrize("size", [1e-5, 1e3, 1e5, 1e8])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_custom_ball_of_any_size_equals_the_closed_form(spelling, size):
    assert_is_a_multiple(spelt(spelling, size), size, Space.features(squares))


@pytest.mark.parametrize("units", [[1e-6, 1, 1], [1e8, 1, 1e4]])
@pytest.mark.parametrize("atom", ["quad_form", "square", "budget"])
def test_each_covariate_may_have_its_own_unit(atom, units):
    units = np.array(units)

    def ball(f, X):
        slopes, shares = cp.Variable(3), cp.Variable(3)
        limits = {
            "quad_form": [cp.quad_form(slopes, np.diag(units**2)) <= 1],
            "square": [cp.square(slopes) <= 1 / units**2],
            "budget": [cp.square(slopes) <= shares, units**2 @ shares <= 1],
        }
        return [f == (squares(X) * units) @ slopes, *limits[atom]]

    assert_is_a_multiple(Space.custom(ball), 1, Space.features(squares, np.inf if atom == "square" else 2))


def test_an_offset_in_the_covariates_changes_nothing():
    def ball(f, X):
        slopes = cp.Variable(3)
        return [f == (squares(X) + 1e5) @ slopes + cp.Variable(), cp.sum_squares(slopes) <= 1]

    assert_is_a_multiple(Space.custom(ball), 1, Space.features(squares))


@pytest.mark.parametrize(("unit", "offset"), [(1e-6, 0), (1e9, 0), (10, 1.7e9)])
@pytest.mark.parametrize("atom", [cp.abs, cp.square])
def test_a_rule_on_the_weights_holds_in_any_units(atom, unit, offset):
    age, treated = STUDY.X["age"].to_numpy(), np.asarray(STUDY.T)
    x, pairs = age * unit + offset, Space.lipschitz().on("educ", "re75")

    def rule(weights, _):
        return [atom(x[~treated] @ weights - x[treated].mean()) <= atom(0.01 * unit).value]

    match = (pairs @ Weights.custom(rule)).solve(STUDY)
    expected = (pairs @ Weights.balanced("age", 0.01 / age[treated].std(ddof=1))).solve(STUDY)
    unruled = (pairs @ Weights.probability()).solve(STUDY)
    gap, free_gap = (abs(each.weights.to_numpy() @ np.where(treated, age, -age)) for each in (match, unruled))
    assert gap <= 0.0101 < free_gap
    assert match.error == approx(expected.error, rel=1e-3)


def in_every_cone(size):
    def ball(f, X):
        slopes = cp.Variable(3, bounds=[-size, size])
        share = slopes / size
        matrix = cp.bmat([[1, share[0], 0], [share[0], 1, share[1]], [0, share[1], 1]])
        return [
            f == squares(X) @ slopes,
            matrix >> 0,
            cp.sum(cp.exp(share) + cp.exp(-share)) <= 7.2,
            cp.PowCone3D(1 - share[0], 1 + share[0], 2 * share[2], 0.3),
            cp.sum(cp.huber(slopes, size / 2)) <= size**2,
        ]

    return Space.custom(ball)


def test_rescaling_keeps_every_kind_of_cone():
    assert_is_a_multiple(in_every_cone(1e5), 1e5, in_every_cone(1))


@pytest.mark.parametrize("size", [1e-9, 1e8])
def test_an_operator_or_an_intersection_grows_with_its_size(size):
    def operator(size):
        return Space.operator(lambda X: np.diff(np.eye(len(X))[np.lexsort(X.to_numpy().T)], axis=0) / size, 2)

    def scaled(X):
        return size * squares(X)

    assert_is_a_multiple(operator(size), size, operator(1))
    # The ball of the 1-norm lies inside that of the 2-norm.
    assert_is_a_multiple(Space.features(scaled) & Space.features(scaled, p=1), size, Space.features(squares, p=1))


def test_huge_coefficients_do_not_excuse_a_function_outside_the_ball():
    f, slope = cp.Variable(2), cp.Variable()
    body = set_of(f, checked_data(f, [f == np.array([1e8, 2e8]) * slope, slope <= 1, slope >= -1], "The ball"))

    def excess(values, at):
        x = np.full(3, float(at))
        x[body.columns] = values
        return body.excess(x, 1)

    assert excess([1e8, 2e8], at=1) == 0
    assert excess([1e8, 2e8 + 400], at=1) >= 400
    assert excess([1.5e8, 3e8], at=1.5) >= 1e8
