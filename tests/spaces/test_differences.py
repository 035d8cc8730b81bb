"""Variation, and limits on differences, against plain linear programs, theorems and published figures."""

import warnings

import cvxpy as cp
import numpy as np
import oracles
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import linprog
from scipy.sparse.linalg import aslinearoperator
from scipy.stats import ks_2samp
from studies import LALONDE_COVARIATES, WEIGHTS, arrays, line

from ednm_dsl import EdnmWarning, Kernel, Metric, ModelError, Space, Study, Weights, check_space, datasets, n1
from ednm_dsl.compilers.engines.composed import layout, selection
from ednm_dsl.compilers.programs import intersection
from ednm_dsl.spaces.data.costs import FunctionCosts

FREE = Weights.probability()


def lopsided(left, right):
    gap = left[:, :1] - right[:, 0]
    return np.maximum(2 * gap, -0.5 * gap)


def gaps(X):
    return X[:, None] - X


def rising(X):
    return np.maximum(gaps(X)[..., 0], 0) + abs(gaps(X)[..., 1])


#: Each space, and its limit on f(x) − f(x′).
LIMITS = {
    "differences": (Space.differences(lopsided), lambda X: lopsided(X, X)),
    "with shortcuts": (Space.differences(lambda A, B: lopsided(A, B) ** 2), lambda X: lopsided(X, X) ** 2),
    "monotone": (Space.monotone("x0", "x1"), lambda X: (gaps(X) * [1, -1] > 0).any(axis=2) * 1.0),
    "monotone Lipschitz": (Space.lipschitz(Metric.manhattan(), increasing=["x0"]), rising),
    "bounded": (Space.bounded(), lambda X: gaps(X).any(axis=2) * 1.0),
    "bounded Lipschitz": (
        Space.lipschitz("euclidean") & 0.8 * Space.bounded(),
        lambda X: np.minimum(np.linalg.norm(gaps(X), axis=2), 0.8),
    ),
    "all three": (
        Space.lipschitz(Metric.manhattan(), increasing=["x0"]) & Space.bounded(),
        lambda X: np.minimum(rising(X), 1),
    ),
}
SPACES = {name: space for name, (space, _) in LIMITS.items()} | {
    "variation": Space.variation(),
    "corners": Space.variation(depth=2, knots=3),
}


def largest_bias(cost, a):
    i, j = np.nonzero(~np.eye(len(a), dtype=bool))
    rows = np.eye(len(a))[i] - np.eye(len(a))[j]
    return max(-linprog(sign * a, rows, cost[i, j], bounds=(-1e3, 1e3)).fun for sign in (1, -1))


@pytest.mark.parametrize("name", LIMITS)
@settings(max_examples=5, deadline=None)
@given(seed=st.integers(0, 1000), shape=st.sampled_from(["plain", "grid", "apart"]), low=st.sampled_from([0, -0.3]))
def test_the_error_of_any_weights_is_the_largest_bias_under_the_limits(name, seed, shape, low):
    X, T = arrays(seed, shape=shape)
    w = np.random.default_rng(seed).uniform(low, 1, 7) + np.eye(7)[0] * 2
    space, cost = LIMITS[name]
    with warnings.catch_warnings(action="ignore", category=EdnmWarning):
        found = (space @ FREE).error(Study.from_arrays(X, T), w)
    assert found == approx(largest_bias(cost(X), oracles.signed(T, w / w.sum())), abs=1e-7)


@pytest.mark.parametrize("name", SPACES)
def test_each_passes_check_space(name):
    assert check_space(SPACES[name], Study.from_arrays(*arrays(1))).min() > 0


@pytest.mark.parametrize("weights", ["probability", "bounded", "subset", "multisubset"])
@pytest.mark.parametrize("name", ["monotone Lipschitz", "all three", "corners"])
def test_the_engines_agree_with_a_solver_on_the_whole_program(name, weights):
    study, model = Study.from_arrays(*arrays(2)), SPACES[name] @ WEIGHTS[weights]
    ours, whole = model.solve(study), model.solve(study, "HIGHS")
    assert (ours.status, ours.error) == ("optimal", approx(whole.error, abs=1e-6))


@pytest.mark.parametrize("space", [Space.variation(), Space.monotone("x0"), Space.monotone(decreasing="x0")])
def test_in_one_column_the_error_is_the_kolmogorov_smirnov_distance(space):
    X, T = arrays(3, 20, 30, d=1, shape="grid")
    found = (space @ FREE).error(Study.from_arrays(X, T), np.ones(30))
    assert found == approx(ks_2samp(X[T, 0], X[~T, 0]).statistic)


@pytest.mark.parametrize(("depth", "knots"), [(1, None), (1, 4), (2, 3)])
def test_variation_is_its_indicators_written_out(depth, knots):
    X, T = arrays(4, 40, 90, d=3)
    study, steps = Study.from_arrays(X, T), oracles.subgroups(X, depth, knots)
    w = cp.Variable(90, nonneg=True)
    error = cp.norm_inf(steps[T].mean(axis=0) - w @ steps[~T])
    least = cp.Problem(cp.Minimize(cp.square(error) + 0.1 * cp.sum_squares(w)), [cp.sum(w) == 1]).solve("CLARABEL")
    forms = (lambda X: steps, lambda X: aslinearoperator(steps))
    for space in (Space.variation(depth, knots), *(Space.features(form, 1) for form in forms)):
        match = (space @ FREE).regularized(0.1).solve(study)
        assert (match.status, match.proof, match.objective) == ("optimal", "checked", approx(least**0.5, abs=1e-6))


def test_the_summary_names_the_subgroup_that_sets_the_error():
    match = (Space.variation() @ FREE).solve(line([1, 2, 3, 9], [1, 2, 3, 4]))
    assert match.error == approx(0.25)
    assert "least balanced subgroup is x > 4, by 25 points" in " ".join(repr(match).split())


@pytest.mark.parametrize(
    ("space", "lam", "objective"),
    [
        (Space.variation(), 0.1, 0.0251055),
        (Space.variation(knots=31), 0.1, 0.0244275),
        (Space.lipschitz(Metric.manhattan([0.15, 0.6, *[2.5] * 4, 5e-4, 5e-4])) & 2 * Space.bounded(), 0, 0.6941561),
    ],
)
def test_objectives_on_the_cps_data(space, lam, objective):
    match = (space @ FREE).regularized(lam).solve(Study(datasets.lalonde("cps"), "treat", LALONDE_COVARIATES))
    assert (match.status, match.proof, match.objective) == ("optimal", "checked", approx(objective, abs=1e-6))


def total_variation(f, X):
    return [cp.norm1(cp.diff(f[np.argsort(X.iloc[:, 0].to_numpy())])) <= 1]


def falling(f, X):
    return [cp.diff(f[np.argsort(X.iloc[:, 0].to_numpy())]) <= 0, f >= 0, f <= 1]


@pytest.mark.parametrize("lam", [0, 0.1])
@pytest.mark.parametrize("space", [Space.custom(total_variation) + Space.custom(falling).on("x1"), SPACES["all three"]])
def test_cutting_down_the_controls_keeps_the_optimum_and_a_checked_bound(monkeypatch, space, lam):
    monkeypatch.setattr(selection, "_FEWEST_SPARE", 10)
    study, model = Study.from_arrays(*arrays(5, 8, 70)), (space @ FREE).regularized(lam)
    ours = model.solve(study)
    assert (ours.status, ours.proof, ours.solver) == ("optimal", "checked", "restrict and price")
    assert ours.objective == approx(model.solve(study, "CLARABEL").objective, abs=1e-6)


NEAR = Space.lipschitz("euclidean")


@pytest.mark.parametrize(
    "model",
    [
        (0.3 * NEAR & Space.kernel(Kernel.gaussian(2))) @ FREE,
        ((NEAR & Space.custom(total_variation)) @ FREE).regularized(0.1),
        ((NEAR & Space.monotone("x0")) @ FREE).regularized(0.1),
        ((NEAR + Space.linear()) @ Weights.general()).regularized(0.1),
    ],
    ids=["kernel", "custom", "monotone", "any sign"],
)
def test_adding_broken_limits_ends_at_the_whole_programs_optimum(monkeypatch, model):
    study = Study.from_arrays(*arrays(6, 8, 30))
    whole = model.solve(study, "CLARABEL")
    for module in (intersection, layout):
        monkeypatch.setattr(module, "FEW_UNITS", 10)
    ours = model.solve(study)
    assert (ours.status, ours.solver) == ("optimal", "restrict and price")
    assert ours.objective == approx(whole.objective, abs=1e-6)


@pytest.mark.filterwarnings("ignore")
def test_a_subset_under_a_one_way_cost_is_valid_and_has_a_bound():
    study = Study.from_arrays(*arrays(7, 40, 400))
    match = (SPACES["monotone Lipschitz"] @ Weights.subset(n1)).solve(study)
    relaxed = (SPACES["monotone Lipschitz"] @ Weights.bounded(1 / n1)).solve(study)
    assert np.count_nonzero(match.weights) == 80
    assert relaxed.error - 1e-6 <= match.lower_bound <= match.error


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda A, B: lopsided(A, B) - 0.5 * (A[:, :1] != B[:, 0]), "around a cycle"),
        (lambda A, B: np.full((len(A), len(B)), np.nan), "NaN"),
        (lambda A, B: np.ones(len(A)), "shape"),
    ],
)
def test_a_bad_cost_is_refused(cost, message):
    with pytest.raises(ModelError, match=message):
        (Space.differences(cost) @ FREE).solve(Study.from_arrays(*arrays(0)))


def test_bad_directions_are_refused():
    for build in (Space.monotone, lambda **ways: Space.lipschitz("euclidean", **ways)):
        with pytest.raises(ModelError, match="both increasing and decreasing"):
            build(increasing=["x"], decreasing=["x"])
    with pytest.raises(ModelError, match="keeps the columns apart"):
        Space.lipschitz(increasing=["x"])
    frame = pd.DataFrame({"g": list("abcabc"), "t": [1, 1, 1, 0, 0, 0]})
    with pytest.raises(ModelError, match="is a factor"):
        (Space.monotone("g") @ FREE).solve(Study(frame, "t", ["g"]))


def test_one_unit_outside_the_sample_that_shortens_every_path_is_found():
    def through_the_hub(left, right):
        return np.where(left[:, 1:] + right[:, 1] > 0, 0, abs(left[:, :1] - right[:, 0]))

    X = np.column_stack([np.arange(3000.0), np.arange(3000) == 1])
    assert not FunctionCosts.checked(through_the_hub, X).obeys_triangle_inequality()
    assert FunctionCosts.checked(through_the_hub, X[2:]).obeys_triangle_inequality()
