"""Weights of any sign, and the entropy penalty."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import oracles
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from public_data import LALONDE_ALL, lalonde_614
from pytest import approx
from scipy.spatial.distance import cdist
from studies import arrays, control_weights, line

from ednm_dsl import EdnmWarning, InfeasibleError, Kernel, ModelError, Space, Study, Weights, n1
from ednm_dsl.compilers.algorithms.quadratic.penalties import Entropy, SignedSquares
from ednm_dsl.compilers.bound.witnesses import Coefficients, Dual
from ednm_dsl.compilers.checking.bounds import lower_bound
from ednm_dsl.compilers.engines.quadratic import least_squares

FREE, GENERAL = Weights.probability(), Weights.general()
KERNEL = Space.kernel(Kernel.gaussian(2), scale=None)


def entropy_balancing(columns, lam=1):
    return (Space.constant() @ Weights.balanced(columns)).regularized(lam, penalty="entropy")


@pytest.fixture(scope="module")
def lalonde():
    return Study(lalonde_614(), "treat", LALONDE_ALL)


@pytest.mark.parametrize("lam", [1e-3, 1, 50])
def test_entropy_balancing_on_lalonde(lalonde, lam):
    match = entropy_balancing(LALONDE_ALL, lam).solve(lalonde)
    assert (match.status, match.proof) == ("optimal", "checked")
    assert (match.estimate("re78").value, match.ess) == approx((1273.262, 98.458), abs=1e-3)


def test_least_squares_on_lalonde_and_all_that_follows_from_it(lalonde):
    match = (Space.linear() @ GENERAL).solve(lalonde)
    found = match.estimate("re78")
    assert (found.value, match.ess, (match.weights < 0).sum()) == approx((1647.583, 114.635, 117), abs=1e-3)
    assert "117 controls have negative weights" in repr(match)
    assert "extrapolates" in repr(found)
    assert match.estimate("re78", cluster=np.arange(614) // 2).clusters == 307
    assert match.estimate("re78", adjust="linear").value == approx(found.value)
    assert match.balance()["smd_after"].abs().max() < 1e-9
    assert match.table().loc["Units", "Controls after"] == "429"
    assert min(patch.get_data().values.min() for patch in match.plot("weights").patches) < 0
    assert len(match.plot("distribution", covariate="age").lines) > 0


@pytest.mark.parametrize("most", [1500, 0], ids=["one solve", "the loop"])
def test_a_kernel_gives_kernel_ridge_regression(monkeypatch, most):
    monkeypatch.setattr(least_squares, "_MOST_CONTROLS", most)
    X, T = arrays(0, 15, 60)
    K = np.exp(-cdist(X, X, "sqeuclidean") / 4)
    system = np.block([[K[~T][:, ~T] + 0.01 * np.eye(60), np.ones((60, 1))], [np.ones(60), 0]])
    expected = np.linalg.solve(system, np.append(K[~T][:, T].mean(axis=1), 1))[:-1]
    study = Study.from_arrays(X, T)
    match = (KERNEL @ GENERAL).regularized(0.01).solve(study)
    assert (match.status, match.proof) == ("optimal", "checked")
    assert control_weights(match, study) == approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        Space.linear() @ GENERAL,
        (Space.features(np.sin) @ Weights.general(Weights.balanced(["x0"]))).regularized(1),
        ((KERNEL + Space.variation()) @ GENERAL).regularized(0.1),
        entropy_balancing(["x0", "x1"]),
        (KERNEL @ FREE).regularized(0.01, "entropy"),
    ],
    ids=["least squares", "features", "a sum", "entropy balancing", "kernel and entropy"],
)
def test_a_row_of_weight_k_gives_the_estimate_of_k_copies(model):
    X, T = arrays(1, 12, 40)
    k = np.random.default_rng(1).integers(1, 4, 52)
    frame = pd.DataFrame(X.round(), columns=["x0", "x1"]).assign(t=T, k=k, y=np.sin(np.arange(52)))
    copies = frame.loc[frame.index.repeat(k)].reset_index()
    # The squares count each row's base weight over their mean.
    lam = model.lam if model.penalty == "entropy" else model.lam * k[~T].mean()
    weighted = model.solve(Study(frame, "t", ["x0", "x1"], sampling_weights="k"))
    expanded = model.regularized(lam, model.penalty).solve(Study(copies, "t", ["x0", "x1"]))
    assert weighted.weights @ (frame.y * ~T) == approx(expanded.weights @ (copies.y * ~copies.t), abs=1e-5)


@pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")
def test_negative_weights_reach_a_target_beyond_all_controls():
    study = line([5, 7], [0, 1, 2])
    assert control_weights((Space.linear() @ GENERAL).solve(study), study) == approx([-13 / 6, 1 / 3, 17 / 6])
    capped = (Space.linear([[1]]) @ Weights.general(Weights.bounded(2))).solve(study)
    assert (capped.status, capped.error) == ("optimal", approx(1))
    assert control_weights(capped, study) == approx([-2, 1, 2], abs=1e-6)
    with pytest.raises(InfeasibleError):
        entropy_balancing(["x"]).solve(study)


def test_a_control_can_be_a_source_of_mass():
    study = line([3], [0, 1])
    near = Space.lipschitz("euclidean")
    match = (near @ Weights.general(Weights.balanced(["x"]))).solve(study)
    # W = (−2, 3): the treated unit sends 1 over a distance of 2, and the first control 2 over 1.
    assert (match.status, match.error, match.pairs) == ("optimal", approx(4), None)
    lone = (near @ GENERAL).compile(study)
    assert "no negative weights" in [step.rule for step in lone.derivation.steps]
    assert lone.solve().error == approx(2)


def test_an_imbalance_that_no_weights_can_mend_is_proven():
    X, T = arrays(2)
    X[~T, 1] = 2 * X[~T, 0]
    study = Study.from_arrays(X, T)
    program = (Space.linear(np.eye(2)) @ GENERAL).compile(study)
    match = program.solve()
    assert (match.status, match.proof) == ("optimal", "checked")
    assert match.error == approx(abs(X[T].mean(axis=0) @ [2, -1]) / 5**0.5)
    # A function that varies on the controls proves nothing, since large weights would overturn it.
    instance = program._tasks[0].instance
    assert all(lower_bound(instance, Dual([Coefficients(beta)])).value == 0 for beta in np.r_[np.eye(2), -np.eye(2)])


@settings(max_examples=30, deadline=None)
@given(st.integers(0, 10_000), st.sampled_from([0.15, 0.4, 1.0]), st.sampled_from([0, 1e-2, 3]), st.booleans())
def test_the_least_of_a_penalised_linear_function(seed, cap, lam, is_signed):
    random = np.random.default_rng(seed)
    linear, base, w = random.normal(size=9), random.uniform(0.2, 2, 9), cp.Variable(9)
    base /= base.mean()
    penalty = cp.sum_squares(w / base**0.5) if is_signed else cp.sum(cp.rel_entr(w, base / 9))
    limits = [cp.sum(w) == 1, w <= cap, w >= -cap * is_signed]
    # CVXPY's own value is infinite if the solver leaves a weight at −1e-12, so the solver's is taken.
    problem = cp.Problem(cp.Minimize(linear @ w + (lam * penalty if lam else 0)), limits)
    problem.solve("CLARABEL")
    expected = problem.solution.opt_val
    assert (SignedSquares if is_signed else Entropy)(9).lowest(linear, cap, lam, base) == approx(expected, abs=1e-6)


def test_the_entropy_stays_through_printing_tuning_the_frontier_and_a_script(tmp_path):
    X, T = arrays(3, 15, 40)
    study, model = Study.from_arrays(X, T), (Space.linear() @ FREE).regularized(0.1, penalty="entropy")
    assert eval(repr(model)) == model != model.regularized(0.1)
    assert model.tune(study, X[:, 0] + np.sin(np.arange(55))).penalty == "entropy"
    frontier = model.frontier(study)
    first = frontier.table.iloc[0]
    assert model.regularized(first.lam, "entropy").solve(study).ess == approx(first.ess)
    assert frontier.best(1).penalty == "entropy"
    program = model.compile(study)
    program.write(tmp_path / "entropy.py")
    printed = subprocess.run([sys.executable, tmp_path / "entropy.py"], capture_output=True, text=True, check=True)
    assert (program.kind, float(printed.stdout.split()[-1])) == ("ECP", approx(program.solve().objective, abs=1e-5))


def test_all_subsets_of_a_size_have_the_same_entropy():
    X, T = arrays(4)
    study, pairs = Study.from_arrays(X, T), Space.lipschitz() @ Weights.subset(n1)
    match = pairs.regularized(2, "entropy").solve(study)
    cost = oracles.mahalanobis(X, T)
    assert match.error == approx(pairs.solve(study).error) and match.error <= cost.max()
    assert (match.status, match.objective) == ("optimal", approx((match.error**2 + 2 * np.log(7 / 3)) ** 0.5))


def test_what_does_not_go_together_is_refused():
    with pytest.raises(ModelError, match="no entropy"):
        (KERNEL @ GENERAL).regularized(1, "entropy")
    with pytest.raises(ModelError, match="whole units"):
        (KERNEL @ Weights.multisubset(n1)).regularized(1, "entropy").solve(Study.from_arrays(*arrays(0)))
    with pytest.raises(ModelError, match="penalty must be"):
        (KERNEL @ FREE).regularized(1, "kl")
    for rule in (Weights.subset(n1), FREE):
        with pytest.raises(ModelError, match="has no negative weights"):
            Weights.general(rule)
    with pytest.warns(EdnmWarning, match=r"write Weights.general\(Weights.bounded"):
        both = GENERAL & Weights.bounded(0.9)
    assert (Space.linear() @ both).solve(line([5, 7], [0, 1, 2])).weights.min() >= 0
