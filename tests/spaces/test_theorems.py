"""The paper's theorems, each against a computation that shares nothing with the package."""

import numpy as np
import oracles
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import RBF, Matern
from sklearn.linear_model import LogisticRegression
from studies import SPACES, arrays, control_weights

from ednm_dsl import Coarsening, Kernel, Metric, Space, Study, Weights, n1

seeds = st.integers(0, 10_000)
FREE = Weights.probability()


def random_weights(seed, T):
    return np.random.default_rng(seed).dirichlet(np.ones((~T).sum()))


@pytest.mark.parametrize("name", SPACES)
@given(seed=seeds)
def test_theorem_1_splits_the_estimation_error_and_the_worst_case_attains_it(name, seed):
    X, T = arrays(seed, 5, 9)
    match = (SPACES[name] @ Weights.bounded(0.15)).solve(Study.from_arrays(X, T))
    noise, effect = np.random.default_rng(seed).normal(size=(2, len(T)))
    f0, a = match.worst_case.to_numpy(), np.where(T, 1, -1) * match.weights.to_numpy()
    miss = match.estimate(f0 + noise + T * effect).value - effect[T].mean()
    assert miss - a @ noise == approx(match.error, abs=1e-8)


@given(seeds)
def test_theorem_2_with_replacement_is_nearest_neighbour_matching(seed):
    X, T = arrays(seed, 6, 11)
    D = oracles.mahalanobis(X, T)[np.ix_(T, ~T)]
    study = Study.from_arrays(X, T)
    for weights in (FREE, Weights.multisubset(n1)):
        match = (Space.lipschitz() @ weights).solve(study)
        assert match.error == approx(D.min(axis=1).mean())
        assert control_weights(match, study) == approx(np.bincount(D.argmin(axis=1), minlength=11) / 6)


@given(seeds)
def test_theorem_2_without_replacement_is_optimal_pair_matching(seed):
    X, T = arrays(seed, 6, 9)
    D = oracles.mahalanobis(X, T)[np.ix_(T, ~T)]
    rows, columns = linear_sum_assignment(D)
    for weights in (Weights.bounded(1 / n1), Weights.subset(n1)):
        match = (Space.lipschitz() @ weights).solve(Study.from_arrays(X, T))
        assert match.error == approx(D[rows, columns].mean())
        assert match.pairs.control.tolist() == np.flatnonzero(~T)[columns].tolist()
        assert match.pairs.distance.tolist() == approx(D[rows, columns])
        assert match.pairs.share.tolist() == [1] * 6


@given(seeds)
def test_corollary_3_is_theorem_2_under_the_floored_metric(seed):
    X, T = arrays(seed, 4, 7, shape="grid")
    D, w = cdist(X, X), random_weights(seed, T)
    D = np.where(D > 0, np.maximum(D, 1.5), 0)
    model, study = (
        Space.lipschitz(Metric.euclidean().floor(1.5)) @ Weights.subset(n1),
        Study.from_arrays(X, T),
    )
    assert model.error(study, w) == approx(oracles.lipschitz_error(D, oracles.signed(T, w)))
    between = D[np.ix_(T, ~T)]
    assert model.solve(study).error == approx(between[linear_sum_assignment(between)].mean())


def test_the_floor_is_no_caliper():
    study = Study.from_arrays([[0, 0], [-1, 0], [0, 0], [0, 1]], [1, 1, 0, 0])
    floored = (Space.lipschitz(Metric.euclidean().floor(1)) @ Weights.subset(n1)).solve(study)
    limited = (Space.lipschitz("euclidean", caliper=1) @ Weights.subset(n1)).solve(study)
    assert floored.pairs.distance.max() == approx(2**0.5)
    assert limited.pairs.distance.tolist() == [1, 1]


@given(seeds)
def test_theorem_4_gives_the_usual_cem_weights(seed):
    X, T = arrays(seed, 8, 20)
    upper = X[:, 0] >= 0
    expected = np.where(upper, upper[T].mean() / upper[~T].sum(), (~upper)[T].mean() / (~upper)[~T].sum())
    for coarsening in (Coarsening.bins({"x0": [0], "x1": 1}), lambda X: X.x0 >= 0):
        match = (Space.piecewise_constant(coarsening) @ FREE).solve(Study.from_arrays(X, T))
        assert match.weights[~T].tolist() == approx(expected[~T])


@given(seeds)
def test_theorem_5_gives_the_distance_between_means(seed):
    X, T = arrays(seed, 5, 9, d=3)
    root, w = np.random.default_rng(seed).normal(size=(3, 2)), random_weights(seed, T)
    V, gap, study = root @ root.T, oracles.signed(T, w) @ X, Study.from_arrays(X, T)
    assert (Space.linear(V) @ FREE).error(study, w) == approx(np.sqrt(gap @ V @ gap))
    assert (Space.kernel(lambda x, y: x @ V @ y.T, scale=None) @ FREE).error(study, w) == approx(np.sqrt(gap @ V @ gap))
    assert (Space.linear() @ FREE).error(study, w) == approx(np.sqrt(gap @ np.linalg.solve(np.cov(X[~T].T), gap)))


@pytest.mark.parametrize("name", SPACES)
@given(seed=seeds)
def test_the_error_of_any_weights_is_the_papers(name, seed):
    X, T = arrays(seed, 4, 8)
    w, expected = random_weights(seed, T), oracles.error_function(name, X, T)
    assert (SPACES[name] @ FREE).error(Study.from_arrays(X, T), w) == approx(expected(w))


@pytest.mark.parametrize(
    ("kernel", "gram"),
    [
        (Kernel.gaussian(2), RBF(2 / 2**0.5)),
        (Kernel.gaussian(), RBF(3**0.5)),
        (Kernel.exponential(2), lambda Z: np.exp(Z @ Z.T / 4)),
        (Kernel.polynomial(3, 2), lambda Z: (1 + Z @ Z.T / 12) ** 3),
        (Kernel.polynomial(9, 2), lambda Z: (1 + Z @ Z.T / 36) ** 9),
        (Kernel.linear(), lambda Z: Z @ Z.T),
        (Kernel.laplacian(2), Matern(2, nu=0.5)),
        (Kernel.matern(1.5, 2), Matern(2, nu=1.5)),
        (Kernel.matern(2.5, 2), Matern(2, nu=2.5)),
        (Kernel.matern(3.2, 2), Matern(2, nu=3.2)),
        (Kernel.energy(), lambda Z: -cdist(Z, Z)),
        (Kernel.linear() + 3 * Kernel.polynomial(2, 1), lambda Z: Z @ Z.T + 3 * (1 + Z @ Z.T / 2) ** 2),
        (Kernel.linear() * Kernel.linear(), lambda Z: (Z @ Z.T) ** 2),
        (Kernel.linear() * Kernel.gaussian(2) + RBF(1), lambda Z: Z @ Z.T * RBF(2**0.5)(Z) + RBF(1)(Z)),
        (RBF(0.7), RBF(0.7)),
    ],
    ids=lambda kernel: repr(kernel) if isinstance(kernel, Kernel) else "",
)
def test_theorem_6_for_every_kernel(kernel, gram):
    X, T = arrays(1, 6, 14, d=3)
    K, w = gram(oracles.whiten(X, T)), random_weights(1, T)
    squared = K[np.ix_(T, T)].mean() + w @ K[np.ix_(~T, ~T)] @ w - 2 * K[np.ix_(T, ~T)].mean(axis=0) @ w
    model, study = Space.kernel(kernel) @ FREE, Study.from_arrays(X, T)
    assert model.error(study, w) == approx(np.sqrt(squared))
    assert model.solve(study).error == approx(model.solve(study, "CLARABEL").error, abs=1e-6)


def test_standardising_leaves_binary_columns_alone():
    X, T = arrays(2, 6, 14)
    Z = np.column_stack([(X[:, 0] - X[~T, 0].mean()) / X[~T, 0].std(ddof=1), X[:, 1] > 0])
    a, study = (
        oracles.signed(T, random_weights(2, T)),
        Study.from_arrays(np.column_stack([X[:, 0], X[:, 1] > 0]), T),
    )
    model = Space.kernel(Kernel.exponential(2), scale="standardize") @ FREE
    assert model.error(study, -a[~T]) == approx(np.sqrt(a @ np.exp(Z @ Z.T / 4) @ a))


def test_every_metric():
    X, T = arrays(3, 9, 14)
    logit = LogisticRegression(C=np.inf, tol=1e-12).fit(X, T).decision_function(X)[:, None]
    chebyshev, w = cdist(X, X, "chebyshev"), random_weights(3, T)
    for metric, D in [
        ("euclidean", cdist(X, X)),
        (Metric.euclidean([2, 0.5]), cdist(X * [2, 0.5], X * [2, 0.5])),
        (Metric.manhattan({"x1": 3}), cdist(X * [1, 3], X * [1, 3], "cityblock")),
        ("propensity", cdist(logit, logit)),
        (Metric.precomputed(pd.DataFrame(chebyshev)), chebyshev),
        (Metric.precomputed(chebyshev[np.ix_(T, ~T)]), chebyshev),
        (lambda x, y: cdist(x, y, "chebyshev"), chebyshev),
    ]:
        model, study = Space.lipschitz(metric) @ FREE, Study.from_arrays(X, T)
        assert model.error(study, w) == approx(oracles.lipschitz_error(D, oracles.signed(T, w)))
        assert model.solve(study).error == approx(D[np.ix_(T, ~T)].min(axis=1).mean())


@pytest.mark.parametrize("solver", ["auto", "HIGHS"])
def test_a_distance_that_is_no_metric_keeps_the_full_flow(solver):
    X, T = arrays(4, 3, 6)
    D = cdist(X, X, "sqeuclidean")
    program = (Space.lipschitz(Metric.precomputed(D)) @ Weights.subset(n1)).compile(Study.from_arrays(X, T))
    best = min(oracles.lipschitz_error(D, oracles.signed(T, w)) for w in oracles.enumerate_weights(6, [3]))
    assert "triangle inequality fails" in [step.rule for step in program.derivation.steps]
    assert program.solve(solver).error == approx(best)
