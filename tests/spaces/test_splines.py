"""`Space.splines` against dense features that are built from its definition, and against CVXPY."""

import cvxpy as cp
import numpy as np
import oracles
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import sparse

from ednm_dsl import InfeasibleError, ModelError, Space, Study, Weights, check_space, n1
from ednm_dsl._cli.language import parse_model
from ednm_dsl.spaces.data.factored import Factored

NAMES, FREE = ["a", "cost", "count", "flag"], Weights.probability()
SPACE = Space.splines(
    {"a": 2, "flag": 0.5, "cost": 1},
    steps=0.3,
    bends={"cost": 0.7},
    products=[(0.4, "a", ("count", "above", 1)), (0.6, ("cost", "shortfall", 2), ("a", "below", 0.1), "flag")],
    surfaces=[(0.8, "a", "count")],
    knots=15,
)


def people(seed, n=150):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": random.normal(size=n), "count": random.poisson(1.5, n), "flag": random.random(n) < 0.4})
    frame["cost"] = random.lognormal(size=n) * (random.random(n) < 0.6)
    return frame.assign(t=frame.a + random.logistic(size=n) > 0.8, people=random.uniform(0.3, 3, n))


def dense_features(frame):
    a, cost, count, flag = frame[NAMES].to_numpy(float).T
    groups = [oracles.spline_groups(x, 15) for x in (a, cost, count, flag)]
    products = [(a - a.mean()) * (count > 1), (2 - cost).clip(0) * (a <= 0.1) * (flag - flag.mean())]
    return np.column_stack(
        [
            *(scale * groups[k][0] for k, scale in ((0, 2), (1, 1), (3, 0.5))),
            *(0.3 * steps for _, steps, _ in groups),
            0.7 * groups[1][2],
            *(scale * each / each.std() for scale, each in zip((0.4, 0.6), products, strict=True)),
            0.8 * oracles.spline_surface(a, count),
        ]
    )


@given(st.integers(0, 1000))
def test_the_error_is_the_length_of_the_features_imbalance(seed):
    frame = people(seed)
    w = np.random.default_rng(seed).dirichlet(np.ones((~frame.t).sum()))
    features = dense_features(frame)
    expected = np.linalg.norm(features[frame.t].mean(axis=0) - w @ features[~frame.t])
    assert (SPACE @ FREE).error(Study(frame, "t", NAMES), w) == approx(expected)


@pytest.mark.parametrize("lam", [0.01, 50])
@pytest.mark.parametrize(("width", "cap"), [(None, 1), (0.02, 1), (0, 0.04)])
@pytest.mark.parametrize("sampling", [None, "people"])
def test_the_optimum_is_cvxpys(lam, width, cap, sampling):
    frame = people(1)
    allowed = Weights.bounded(cap) if width is None else Weights.bounded(cap) & Weights.balanced(NAMES, width)
    match = (SPACE @ allowed).regularized(lam).solve(Study(frame, "t", NAMES, sampling_weights=sampling))

    t, s = frame.t.to_numpy(), frame.people.to_numpy() if sampling else np.ones(len(frame))
    features, X, target = dense_features(frame), frame[NAMES].to_numpy(float), s[t] / s[t].sum()
    w, table = cp.Variable((~t).sum(), nonneg=True), match.balance()
    spread = ((table.mean_treated_before - table.mean_control_before) / table.smd_before).to_numpy()
    rules = [cp.sum(w) == 1, w <= cap] + (
        [] if width is None else [cp.abs(target @ X[t] - w @ X[~t]) <= width * spread]
    )
    penalty = cp.sum_squares(cp.multiply(w, np.sqrt(s[~t].mean() / s[~t])))
    least = cp.Problem(cp.Minimize(cp.sum_squares(target @ features[t] - w @ features[~t]) + lam * penalty), rules)
    assert match.objective == approx(least.solve("CLARABEL") ** 0.5, rel=1e-6)
    assert (match.status, match.solver) == ("optimal", "dual Newton")


def test_limits_on_all_the_levels_of_a_factor_and_limits_that_cannot_be_met():
    frame = people(2, 300).assign(level=lambda f: pd.cut(f.a, [-9, -0.5, 0.3, 1, 9]).astype(str))
    model = (Space.splines({"cost": 1}, steps=0, bends=0) @ Weights.balanced(["level"], 0.05)).regularized(1)
    study = Study(frame, "t", ["cost", "level"])
    match = model.solve(study)
    assert match.solver == "dual Newton" and match.objective == approx(model.solve(study, "CLARABEL").objective)
    assert match.balance().smd_after.iloc[1:].abs().max() == approx(0.05)
    with pytest.raises(InfeasibleError, match="No weights meet"):
        (SPACE @ Weights.balanced(["t2"], 0.1)).regularized(1).solve(
            Study(frame.assign(t2=frame.t + frame.a / 99), "t", NAMES)
        )


@pytest.mark.parametrize("weights", [FREE, Weights.bounded(1 / n1), Weights.balanced(["x0"], 5)], ids=repr)
@pytest.mark.parametrize("space", [Space.splines(), Space.splines(knots=2).on("x1") + Space.lipschitz()], ids=repr)
def test_it_passes_the_checks_of_any_space(space, weights):
    figures = check_space(space, weights=weights)
    assert figures.min() == approx(figures.max(), rel=1e-5) and figures.min() > 0


def test_it_prints_as_the_expression_that_builds_it():
    assert parse_model(repr(SPACE @ FREE)).space == SPACE and repr(Space.splines()) == "Space.splines()"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"products": [("a", 1)]}, "a scale and then its factors"),
        ({"products": [(1, ("a", ">", 0))]}, "'above', 'below'"),
        ({"products": [(1, ("a", "above", np.nan))]}, "finite number"),
        ({"products": [(1, "level")]}, "Name one of 'level_x'"),
        ({"surfaces": [(1, "a", "a")]}, "two columns"),
        ({"steps": {"b": 1}}, "not among the covariates"),
        ({"bends": -1}, "at least 0"),
    ],
)
def test_a_malformed_space_is_refused(options, message):
    study = Study(people(3).assign(level=["x", "y", "z"] * 50), "t", ["a", "level"])
    with pytest.raises(ModelError, match=message):
        (Space.splines(**options) @ FREE).solve(study)


@given(st.integers(0, 1000), st.sampled_from([5, 200]))
def test_a_factored_matrix_acts_as_the_dense_one(seed, count):
    random = np.random.default_rng(seed)
    basis = np.column_stack([np.ones(40), random.normal(size=(40, 6)) * (random.random((40, 6)) < 0.4)])
    mixing, rows = random.normal(size=(7, 130)) * (random.random((7, 130)) < 0.5), random.integers(40, size=count)
    offsets, sizes, more = random.normal(size=130), random.uniform(1, 2, 130), random.normal(size=(count, 2))
    whole = Factored.of(sparse.csr_array(basis), sparse.csr_array(mixing))
    factored = ((whole[rows] - offsets) / sizes).with_ones().beside(more)
    dense = np.column_stack([np.ones(count), ((basis @ mixing)[rows] - offsets) / sizes, more])
    mass, beta = random.normal(size=count), random.normal(size=133)
    assert np.allclose(factored.toarray(), dense) and np.allclose(factored.products(mass), dense.T * mass @ dense)
    assert np.allclose(factored @ beta, dense @ beta) and np.allclose(mass @ factored, mass @ dense)
