"""Models that invite a hang, a false "optimal" or an arbitrary answer."""

import contextlib
import itertools

import cvxpy as cp
import matplotlib.figure
import numpy as np
import oracles
import pandas as pd
import pytest
import sympy
from pytest import approx
from scipy.spatial.distance import cdist
from studies import LALONDE_COVARIATES, arrays, control_weights, line, study

from ednm_dsl import (
    Coarsening,
    EdnmWarning,
    InfeasibleError,
    Kernel,
    Space,
    Study,
    Weights,
    datasets,
    n1,
)

FREE = Weights.probability()
quiet = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")


@pytest.fixture(scope="module")
def some_nsw():
    return datasets.lalonde().sample(160, random_state=0)


def test_mean_matching_stays_spread_out_among_its_many_near_ties():
    program = (Space.linear() @ Weights.multisubset(n1)).compile(study(5, 100, 200))
    matches = [program.solve(work=0.1, seed=seed) for seed in range(5)]
    # A draw with replacement has about 60, and no multisubset more than 100. Reusing a control is penalised e¹⁰-fold.
    assert max(match.error for match in matches) < 1e-3 and np.median([match.ess for match in matches]) > 70


@pytest.mark.parametrize("solver", ["auto", "SCIP"])
@pytest.mark.parametrize("weights", [Weights.multisubset(4), Weights.subset(at_least=1)], ids=repr)
@pytest.mark.parametrize(
    "space", [Space.linear(), Space.features(lambda X: X, 1), Space.piecewise_constant(Coarsening.bins(1))], ids=repr
)
def test_of_integer_weights_that_tie_the_least_norm_is_returned(space, weights, solver):
    controls = np.array([0, 1, 2, 2, 3, 4, 9.0])
    sizes, replace = ([4], True) if "multi" in repr(weights) else (range(1, 8), False)
    tied = [
        w
        for w in oracles.enumerate_weights(7, sizes, replace)
        if abs(w @ controls - 2) < 1e-9 or "piece" in repr(space)
    ]
    match = (space @ weights).solve(line([1, 3], controls), solver)
    assert (match.status, match.error) == ("optimal", approx(0, abs=1e-9))
    assert match.ess == approx(max(1 / (w @ w) for w in tied))


@quiet
def test_a_bound_that_rounds_down_to_a_subset_is_that_subset():
    data = line([0, 1, 2, 1], [0.5, 3, 0, 2], site=list("aaab" + "aabb"))
    space = Space.kernel(Kernel.exponential()).within("site")
    model = space @ (Weights.multisubset(n1) & Weights.bounded(1.5 / n1))
    with pytest.raises(InfeasibleError, match="site='a'"):
        model.solve(data, time_limit=5)
    dropped, subset = (each.solve(data, unmatched="drop") for each in (model, space @ Weights.subset(n1)))
    assert len(dropped.dropped) == 1 and dropped.weights.equals(subset.weights)


@pytest.mark.parametrize("least", [3500, 3990, 2900, 1000])
def test_a_kernel_under_a_tight_bound(least):
    X, T = arrays(0, 200, 4000, 4)
    match = (Space.kernel(Kernel.gaussian(3)) @ Weights.bounded(1 / least)).solve(Study.from_arrays(X, T))
    Z, a = oracles.whiten(X, T), oracles.signed(T, match.weights[~T])
    f = np.exp(-cdist(Z, Z, "sqeuclidean") / 9) @ a
    # No allowed weights do better against this one function than those on its `least` highest controls.
    bound = (f[T].mean() - np.sort(f[~T])[-least:].mean()) / np.sqrt(a @ f)
    assert (match.status, match.error) == ("optimal", approx(bound, abs=1e-6))


@pytest.mark.parametrize("count", [5700, 49_000])
def test_identical_units_make_whole_pairs(count):
    data = Study.from_arrays(np.ones(2 * count), np.arange(2 * count) < count)
    for solver_weights in (Weights.subset(n1), Weights.bounded(1 / n1)):
        match = (Space.lipschitz() @ solver_weights).solve(data)
        assert len(match.pairs) == count and (match.pairs.share == 1).all()
        assert (match.data().pair.value_counts() == 2).all()


def test_a_small_summand_is_still_minimised(some_nsw):
    data = Study(some_nsw, "treat", LALONDE_COVARIATES)
    best = (Space.lipschitz() @ Weights.balanced(LALONDE_COVARIATES)).solve(data).error
    for factor in (1e-3, 1e-7):
        match = ((Space.linear() + factor * Space.lipschitz()) @ FREE).solve(data)
        assert (match.status, match.error) == ("optimal", approx(factor * best, rel=1e-5))


def test_a_small_penalty_is_still_minimised(some_nsw):
    data = Study(some_nsw, "treat", LALONDE_COVARIATES)
    least_norm = (Space.linear() @ FREE).solve(data)
    for solver in ("auto", "CLARABEL"):
        match = (Space.features(lambda X: X / X.std(), 1) @ FREE).regularized(1e-12).solve(data, solver)
        assert match.status == "feasible" or match.ess == approx(least_norm.ess, rel=1e-3)


@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
@pytest.mark.parametrize("side", [False, True])
@pytest.mark.parametrize("p", [1, 2, np.inf])
@pytest.mark.parametrize("power", [3, 4])
def test_raw_powers_of_earnings_give_the_least_norm_weights(nsw, power, p, side, solver):
    age, black, re74, re75 = sympy.symbols("age black re74 re75")
    features = [age, black, *(x**k for x in (re74, re75) for k in range(1, power + 1))]
    match = (Space.features(features, p) @ (Weights.balanced("educ") if side else FREE)).solve(nsw, solver)
    X = np.column_stack(
        [
            nsw.X.age,
            nsw.X.black,
            nsw.X.educ * side,
            *((nsw.X[["re74", "re75"]] / 2e4) ** k for k in range(1, power + 1)),
        ]
    )
    w = cp.Variable(nsw.n0, nonneg=True)
    balanced = [cp.sum(w) == 1, w @ X[~nsw.T] == X[nsw.T].mean(axis=0)]
    cp.Problem(cp.Minimize(nsw.n0 * cp.sum_squares(w)), balanced).solve("PIQP", eps_abs=1e-11)
    assert match.status == "optimal"
    assert control_weights(match, nsw) == approx(w.value, abs=1e-6)


@pytest.mark.parametrize("join", ["__and__", "__add__"])
def test_calipers_on_two_spaces_are_warned_of(join):
    data = Study(
        pd.DataFrame({"t": [1, 1, 0, 0], "age": [30, 50, 31, 51], "bmi": [20, 30, 30, 20]}), "t", ["age", "bmi"]
    )
    age, bmi = (Space.lipschitz("euclidean", caliper=width).on(name) for name, width in (("age", 2), ("bmi", 1)))
    with pytest.warns(EdnmWarning, match="caliper={"):
        (getattr(age, join)(bmi) @ FREE).solve(data)
    advised = Space.lipschitz(caliper={"age": 2, "bmi": 1})
    with pytest.raises(InfeasibleError, match="None of the 2"):
        (advised @ FREE).solve(data)


def rising(f, X):
    x = X[["educ", "re75"]].to_numpy()
    lower, higher = np.nonzero((x[:, None] <= x[None, :]).all(axis=2))
    return [f[lower] <= f[higher], f >= 0, f <= 1]


def smooth(f, X):
    slopes = cp.Variable(X.shape[1])
    return [cp.norm(f - (X / X.std()).to_numpy() @ slopes) <= 1, cp.norm1(slopes) <= 1, cp.sum(cp.abs(f)) <= 90]


def steep(X):
    i, j = np.triu_indices(len(X), 1)
    near = abs(X.age.to_numpy()[i] - X.age.to_numpy()[j]) <= 3
    return (np.eye(len(X))[i] - np.eye(len(X))[j])[near]


@quiet
@pytest.mark.parametrize(
    "space", [Space.custom(rising), Space.custom(smooth), Space.operator(steep, np.inf) & Space.linear()], ids=repr
)
def test_shuffled_rows_change_nothing_in_a_stated_space(some_nsw, space):
    frame, covariates = some_nsw.iloc[:60], ["age", "educ", "re75"]
    first, *others = (
        (space @ FREE).solve(Study(frame.sample(frac=1, random_state=seed), "treat", covariates)).weights.sort_index()
        for seed in range(3)
    )
    assert all(other.tolist() == approx(first.tolist(), abs=1e-7) for other in others)


def test_rounding_is_no_error_to_break_down(nsw):
    for model in (Space.linear() @ FREE, Space.linear() @ Weights.balanced("age")):
        match = model.solve(nsw)
        estimate = match.estimate("re78")
        assert estimate.breakdown == np.inf and "e+" not in repr(estimate) and "Error      0 " in repr(match)
        ax = match.plot("sensitivity", matplotlib.figure.Figure().subplots(), outcome="re78")
        assert ax.get_xlim() == (0, 1)


def test_a_real_imbalance_is_not_rounding_beside_a_huge_offset():
    model = Space.features(lambda X: X + 1e9) @ FREE
    assert model.error(line([0.001], [0, 5]), [1, 0]) == approx(0.001, rel=1e-3)
    assert (Space.features(lambda X: X) @ FREE).error(line([1.7e15 + 2], [1.7e15] * 2), [1, 1]) == 2


@quiet
@pytest.mark.parametrize("power", [3, 4])
def test_raw_powers_beside_a_feature_that_cannot_be_balanced(power):
    frame = datasets.lalonde().assign(z=lambda f: np.where(f.treat, 1, f.index % 2 / 2))
    z, age, re75 = sympy.symbols("z age re75")
    match = (Space.features([z, age, re75**power]) @ FREE).solve(Study(frame, "treat", ["z", "age", "re75"]))
    nearest = Study(frame[frame.z > 0], "treat", ["age", "re75"])
    expected = (Space.features([age, (re75 / 1e4) ** power]) @ FREE).solve(nearest).weights
    assert (match.status, match.error) == ("optimal", approx(0.5))
    assert match.weights[expected.index].tolist() == approx(expected.tolist(), abs=1e-5)


@quiet
def test_a_caliper_and_strata_of_another_term_drop_together():
    data = line([0, 10], [0, 10, 20], site=[0, 0, 1, 0, 0])
    model = (Space.lipschitz("euclidean", caliper=1) + Space.linear().within("site")) @ FREE
    with pytest.raises(InfeasibleError, match="Index 0"):
        model.solve(data)
    match = model.solve(data, unmatched="drop")
    assert (match.dropped.tolist(), match.error) == ([0], approx(0, abs=1e-9))


@quiet
@pytest.mark.parametrize("seed", range(12))
def test_joint_dropping_keeps_as_many_as_enumeration(seed):
    random = np.random.default_rng(seed)
    x, site = random.integers(0, 7, 9), random.integers(0, 2, 9)
    model = (Space.lipschitz("euclidean", caliper=1) + Space.linear().within("site")) @ Weights.subset(n1)
    possible = [
        size
        for size in range(1, 5)
        for kept in map(list, itertools.combinations(range(4), size))
        for taken in map(list, itertools.permutations(range(4, 9), size))
        if abs(x[kept] - x[taken]).max() <= 1 and site[kept].sum() == site[taken].sum()
    ]
    kept = 0
    with contextlib.suppress(InfeasibleError):
        kept = 4 - len(model.solve(line(x[:4], x[4:], site=site), unmatched="drop").dropped)
    assert kept == max(possible, default=0)


def test_advice_fits_the_model():
    with pytest.raises(InfeasibleError, match="Use fewer bins") as refusal:
        (Space.piecewise_constant(Coarsening.bins({"x": [5]})) @ FREE).solve(line([0], [9]))
    assert "caliper" not in str(refusal.value)
