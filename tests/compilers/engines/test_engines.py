"""Each engine against the CVXPY program or SciPy, on studies with ties, duplicates and degeneracy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from studies import arrays, control_weights, study

from ednm_dsl import Kernel, Metric, Space, Study, Weights, n0, n1
from ednm_dsl.compilers.checking import wasserstein
from ednm_dsl.compilers.engines.quadratic import working_set

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")
FREE = Weights.probability()
studies = st.builds(
    study,
    st.integers(0, 10_000),
    st.integers(1, 12),
    st.integers(12, 45),
    st.sampled_from([1, 2, 5]),
    st.sampled_from(["plain", "grid", "apart", "collinear"]),
)
continuous = st.sampled_from([FREE, Weights.bounded(1 / n1), Weights.bounded(0.1137), Weights.bounded(1 / n0)])


@pytest.mark.parametrize(
    ("space", "engines"),
    [
        (Space.lipschitz(), {"nearest neighbours", "sparse flow", "penalised flow"}),
        (
            Space.lipschitz(Metric.manhattan().floor(1)),
            {"nearest neighbours", "sparse flow", "penalised flow"},
        ),
        (Space.features(lambda X: np.eye(4)[np.digitize(X.x0, [-1, 0, 2])], np.inf), {"closed form"}),
        (Space.linear(), {"dual Newton"}),
        (Space.kernel(Kernel.polynomial(2)), {"dual Newton"}),
        (Space.kernel(Kernel.gaussian()), {"working set"}),
        (Space.kernel(Kernel.energy()), {"working set"}),
    ],
    ids=lambda space: repr(space) if isinstance(space, Space) else "",
)
@settings(max_examples=40)
@given(data=studies, weights=continuous, lam=st.sampled_from([0, 0, 0.01, 30]))
def test_continuous_engines_agree_with_the_program(space, engines, data, weights, lam):
    program = (space @ weights).regularized(lam).compile(data)
    match = program.solve()
    assert match.status == "optimal" and match.solver in engines and match.proof == "checked"
    program.problem.solve("CLARABEL")
    reference = max(program.problem.value, 0) if lam or program.kind == "QP" else program.problem.value**2
    assert match.objective**2 == approx(reference, rel=1e-6, abs=1e-7)
    assert match.lower_bound**2 <= reference * (1 + 1e-6) + 1e-7


@given(studies, st.sampled_from([Weights.subset(7), Weights.multisubset(50), Weights.subset(at_least=9)]))
def test_whole_units_in_cells_agree_with_the_program(data, weights):
    program = (Space.features(lambda X: np.eye(4)[np.digitize(X.x0, [-1, 0, 2])], np.inf) @ weights).compile(data)
    match = program.solve()
    assert (match.solver, match.status, match.proof) == ("closed form", "optimal", "checked")
    assert match.error == approx(program.problem.solve("HIGHS", mip_rel_gap=0), abs=1e-5)


@pytest.mark.parametrize(("d", "k"), [(1, 1), (3, 2), (9, 1)])
@pytest.mark.parametrize("shape", ["plain", "grid", "apart"])
def test_sparse_arcs_reach_the_dense_assignment(shape, d, k):
    X, T = arrays(0, 700 // k, 1700, d, shape)
    D = np.repeat(cdist(X[T], X[~T]), k, axis=0)
    match = (Space.lipschitz("euclidean") @ Weights.subset(k * n1)).solve(Study.from_arrays(X, T))
    assert (match.status, match.error) == ("optimal", approx(D[linear_sum_assignment(D)].mean(), rel=1e-9))
    pairs = match.pairs
    assert pairs.control.is_unique and len(pairs) == 700
    assert np.linalg.norm(X[pairs.treated] - X[pairs.control], axis=1).mean() == approx(match.error)


def test_the_error_of_given_weights_is_the_same_without_the_dense_matrix(monkeypatch):
    data, model = study(1, 40, 300, 3), Space.lipschitz() @ FREE
    w = np.random.default_rng(0).dirichlet(np.ones(300))
    dense = model.error(data, w)
    monkeypatch.setattr(wasserstein, "MOST_DENSE_ARCS", 0)
    assert model.error(data, w) == approx(dense, rel=1e-8)


@pytest.mark.parametrize("weights", [FREE, Weights.subset(n1)], ids=repr)
@pytest.mark.parametrize(
    "space", [Space.lipschitz(), Space.kernel(Kernel.gaussian()), Space.piecewise_constant()], ids=repr
)
def test_many_identical_rows(space, weights):
    X = np.random.default_rng(0).integers(0, 2, (60_000, 3))
    match = (space @ weights).solve(Study.from_arrays(X, np.arange(60_000) < 2000), work=0.1)
    assert match.error < (1e-6 if weights is FREE or "kernel" not in repr(space) else 2e-3)


@pytest.mark.parametrize("kernel", [Kernel.gaussian(1), Kernel.gaussian(3), Kernel.exponential(1)], ids=repr)
def test_nearly_singular_gram_matrices(kernel):
    X = np.random.default_rng(0).uniform(-1, 1, (3000, 2))
    match = (Space.kernel(kernel) @ FREE).solve(Study.from_arrays(X, np.arange(3000) < 300))
    assert (match.status, match.solver) == ("optimal", "working set")


def test_a_shortlist_reaches_the_same_optimum(monkeypatch):
    data, model = study(3, 200, 9000, 5), Space.kernel(Kernel.gaussian()) @ FREE
    expected = model.solve(data)
    monkeypatch.setattr(working_set, "_CHEAP", 50)
    match = model.solve(data)
    assert (expected.status, match.status, match.error) == ("optimal", "optimal", approx(expected.error))


@pytest.mark.parametrize(
    "weights", [Weights.subset(n1), Weights.multisubset(n1), Weights.subset(at_least=30)], ids=repr
)
def test_swap_search_is_reproducible_and_locally_optimal(weights):
    X, T = arrays(4, 25, 70)
    data, model = Study.from_arrays(X, T), Space.kernel(Kernel.gaussian(1), scale=None) @ weights
    match = model.solve(data)
    assert match.weights.equals(model.solve(data).weights)
    assert 0 < match.lower_bound < match.error
    w, K = control_weights(match, data), np.exp(-cdist(X, X, "sqeuclidean"))
    step, slope = w[w > 0].min(), K[np.ix_(~T, ~T)] @ w - K[np.ix_(~T, T)].mean(axis=1)
    change = 2 * step * (slope - slope[:, None]) + 2 * step**2 * (1 - K[np.ix_(~T, ~T)])
    assert change[np.ix_(w > 0, (w == 0) | ("multi" in repr(weights)))].min() > -1e-12


def test_lipschitz_with_awkward_sizes_on_real_data(nsw):
    for weights in (Weights.subset(100), Weights.multisubset(50), Weights.subset(at_least=200)):
        match = (Space.lipschitz() @ weights).solve(nsw)
        assert 0.7198544 - 1e-7 <= match.lower_bound <= match.error < 1.6 * match.lower_bound
