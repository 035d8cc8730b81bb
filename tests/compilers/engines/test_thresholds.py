"""Mid-size studies on both sides of each size at which an engine changes its method, each against a plain check."""

import numpy as np
import oracles
import pytest
from pytest import approx
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from studies import arrays

from ednm_dsl import Kernel, Space, Study, Weights, n1
from ednm_dsl.compilers.algorithms.flows import assignment, neighbours
from ednm_dsl.compilers.engines.integer import relax_and_search, swaps
from ednm_dsl.compilers.engines.quadratic import working_set

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")
FREE, EUCLIDEAN, GAUSSIAN = (
    Weights.probability(),
    Space.lipschitz("euclidean"),
    Space.kernel(Kernel.gaussian(2), scale=None),
)


def around(threshold):
    return [int(threshold) - 1, int(threshold), int(threshold) + 1]


def solved(model, X, T, **options):
    match = model.solve(Study.from_arrays(X, T), **options)
    return match, match.weights[~T].to_numpy()


def assert_kernel_optimum(match, K, T, w, cap, lam):
    """The tangent at the answer, over the capped simplex, leaves no room below it."""
    a = oracles.signed(T, w)
    objective, slope = np.sqrt(a @ K @ a + lam * w @ w), lam * w - (K @ a)[~T]
    best = np.diff(np.minimum(cap * np.arange(len(w) + 1), 1)) @ np.sort(slope)
    assert (match.status, match.objective) == ("optimal", approx(objective, abs=1e-8))
    assert (slope @ w - best) / objective < 2e-5


@pytest.mark.parametrize(
    ("treated", "controls", "d"),
    [
        *((1000, size, 3) for size in around(neighbours._SMALL / 1000)),
        *((size, 2100, 3) for size in around(neighbours._TREE_QUERIES)),
        *((600, 1800, d) for d in around(neighbours._TREE_DIMENSIONS)),
    ],
)
@pytest.mark.parametrize("shape", ["plain", "grid"])
def test_nearest_neighbours(treated, controls, d, shape):
    X, T = arrays(0, treated, controls, d, shape)
    D = cdist(X[T], X[~T])
    tied = D.min(axis=1, keepdims=True) + 1e-12 >= D
    assert solved(EUCLIDEAN @ FREE, X, T)[1] == approx((tied / tied.sum(axis=1, keepdims=True)).mean(axis=0))


@pytest.mark.parametrize("treated", around(assignment._PIECE))
@pytest.mark.parametrize(("d", "shape"), [(1, "apart"), (2, "apart"), (2, "plain")])
@pytest.mark.parametrize("few_scans", [0, np.inf])
def test_pairs_whether_or_not_they_count_as_crowded(treated, d, shape, few_scans, monkeypatch):
    monkeypatch.setattr(assignment, "_FEW_SCANS", few_scans)
    X, T = arrays(1, treated, 800, d, shape)
    D = cdist(X[T], X[~T])
    match, _ = solved(EUCLIDEAN @ Weights.subset(n1), X, T)
    assert (match.status, match.error) == ("optimal", approx(D[linear_sum_assignment(D)].mean()))


@pytest.mark.parametrize(
    "controls", [*around(working_set._FIRST), *around(working_set._CHEAP), *around(working_set._ROUGH_POOL)]
)
@pytest.mark.parametrize(("spread", "lam"), [(0, 0), (0, 3), (0.5, 0), (0.95, 0), (0.5, 0.1)])
@pytest.mark.parametrize("d", [2, 6])
def test_kernels(controls, spread, lam, d):
    X, T = arrays(2, 80, controls, d, "apart" if d == 2 else "plain")
    cap = 1 / (spread * controls) if spread else 1.0
    match, w = solved((GAUSSIAN @ Weights.bounded(cap)).regularized(lam), X, T)
    assert_kernel_optimum(match, np.exp(-cdist(X, X, "sqeuclidean") / 4), T, w, cap, lam)


@pytest.mark.parametrize("controls", [119, 120, 121])
def test_a_polynomial_with_more_or_fewer_features_than_units(controls):
    X, T = arrays(3, 6, controls, 4)  # Degree 5 in 4 dimensions has 126 features.
    match, w = solved((Space.kernel(Kernel.polynomial(5, 2), scale=None) @ FREE).regularized(0.1), X, T)
    assert_kernel_optimum(match, (1 + X @ X.T / 20) ** 5, T, w, 1.0, 0.1)


@pytest.mark.parametrize("controls", [*around(relax_and_search._PROVABLE_CONTROLS), *around(swaps._FEWEST_MOVABLE)])
def test_two_controls_against_enumeration(controls):
    X, T = arrays(4, 2, controls)
    K = np.exp(-cdist(X, X, "sqeuclidean") / 4)
    own = 0.25 - K[np.ix_(~T, T)].mean(axis=1)
    squares = K[np.ix_(T, T)].mean() + own[:, None] + own + K[np.ix_(~T, ~T)] / 2
    best = np.sqrt(squares[np.triu_indices(controls, 1)].min())
    match, _ = solved(GAUSSIAN @ Weights.subset(2), X, T, work=1 if controls < 100 else 0.1)
    assert match.lower_bound - 1e-7 <= best <= match.error + 1e-9
    assert match.status == "feasible" or match.error == approx(best, abs=1e-6)
    assert match.status == "optimal" or controls > relax_and_search._PROVABLE_CONTROLS
