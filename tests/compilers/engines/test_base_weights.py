"""Base weights in the penalty and the tie rule of every engine, against hand-written programs and repeated rows."""

import runpy

import cvxpy as cp
import numpy as np
import oracles
import pandas as pd
import pytest
from pytest import approx
from scipy.spatial.distance import cdist

from ednm_dsl import Coarsening, Kernel, Space, Study, Weights, n1
from ednm_dsl.compilers.engines.quadratic import rough_passes, spread, under_sides

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")
FREE, COVARIATES = Weights.probability(), ["a", "b"]
LINEAR, GAUSSIAN = Space.linear(np.eye(2)), Space.kernel(Kernel.gaussian(2), scale=None)
LIPSCHITZ, CELLS = Space.lipschitz("euclidean"), Space.piecewise_constant(Coarsening.bins({"a": [0], "b": [0, 1]}))


def table(seed, treated=12, controls=40, decimals=9):
    """With no decimals many rows are identical. The treated are copies of controls there, so cells have both."""
    random, t = np.random.default_rng(seed), np.arange(treated + controls) < treated
    X = (random.normal(size=(len(t), 2)) + t[:, None] / 3).round(decimals)
    X[-treated:] = X[:treated] if decimals == 0 else X[-treated:]
    return pd.DataFrame(X, columns=COVARIATES).assign(
        t=t, s=random.integers(1, 6, len(t)), y=random.normal(size=len(t))
    )


def study_of(frame):
    return Study(frame, "t", COVARIATES, sampling_weights="s")


def by_hand(frame, terms, cap, lam, width):
    """The least objective, and the minimiser of least ΣW²/b."""
    X, t, s = frame[COVARIATES].to_numpy(), frame.t.to_numpy(), frame.s.to_numpy()
    target, base = s[t] / s[t].sum(), s[~t] / s[~t].mean()
    w, flow = cp.Variable(len(base), nonneg=True), cp.Variable((len(target), len(base)), nonneg=True)
    a, constraints = cp.hstack([target, -w]), [cp.sum(w) == 1, w <= cap]
    spectrum, axes = np.linalg.eigh(np.exp(-cdist(X, X, "sqeuclidean") / 4))
    errors = {
        LINEAR: cp.norm(a @ X),
        GAUSSIAN: cp.norm(a @ (axes * np.sqrt(spectrum.clip(0)))),
        LIPSCHITZ: cp.sum(cp.multiply(cdist(X[t], X[~t]), flow)),
        CELLS: cp.norm1(a @ np.eye(6)[3 * (X[:, 0] >= 0) + (X[:, 1] >= 0) + (X[:, 1] >= 1)]),
    }
    if LIPSCHITZ in terms:
        constraints += [cp.sum(flow, axis=1) == target, cp.sum(flow, axis=0) == w]
    if width is not None:
        sd = np.sqrt(target @ (X[t, 0] - target @ X[t, 0]) ** 2 / (1 - target @ target))
        constraints.append(cp.abs(a @ X[:, 0]) <= width * sd)
    error, penalty = sum(errors[term] for term in terms), cp.sum(cp.multiply(1 / base, cp.square(w)))
    least = cp.Problem(cp.Minimize(cp.square(error) + lam * penalty if lam else error), constraints).solve("CLARABEL")
    if not lam:
        cp.Problem(cp.Minimize(penalty), [*constraints, error <= least + 1e-8]).solve("CLARABEL")
    return np.sqrt(least) if lam else least, w.value


def solved(frame, terms, cap, lam, width, solver="auto"):
    weights = Weights.bounded(cap) if width is None else Weights.bounded(cap) & Weights.balanced("a", width)
    return (sum(terms) @ weights).regularized(lam).solve(study_of(frame), solver)


SUMS = [[LINEAR], [GAUSSIAN], [LIPSCHITZ], [CELLS], [LINEAR, GAUSSIAN], [LINEAR, LIPSCHITZ]]


@pytest.mark.parametrize("terms", SUMS, ids=lambda terms: " + ".join(repr(term)[6:12] for term in terms))
@pytest.mark.parametrize(("cap", "width"), [(1, None), (0.04, None), (1, 0.01), (0.04, 0.05)])
@pytest.mark.parametrize("decimals", [0, 9])
def test_the_penalty_is_over_the_base_weights(terms, cap, width, decimals):
    frame = table(0, decimals=decimals)
    match, (least, w) = solved(frame, terms, cap, 2.0, width), by_hand(frame, terms, cap, 2.0, width)
    assert (match.status, match.objective) == ("optimal", approx(least, abs=1e-6))
    assert match.weights[~frame.t].to_numpy() == approx(w, abs=2e-4)


@pytest.mark.parametrize("terms", [[LINEAR], [CELLS], [LINEAR, CELLS]], ids=["linear", "cells", "both"])
@pytest.mark.parametrize(("cap", "width"), [(1, None), (0.06, None), (1, 0.05)])
@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
def test_so_is_the_tie_rule(terms, cap, width, solver):
    frame = table(1, decimals=0)
    match, (least, w) = solved(frame, terms, cap, 0, width, solver), by_hand(frame, terms, cap, 0, width)
    assert (match.status, match.objective) == ("optimal", approx(least, abs=1e-6))
    assert match.weights[~frame.t].to_numpy() == approx(w, abs=2e-4)


@pytest.mark.parametrize("cap", [1, 0.012])
@pytest.mark.parametrize(("name", "width"), [("rough passes", None), ("working set", 0.01)])
def test_the_engines_for_large_kernels(name, width, cap, monkeypatch):
    monkeypatch.setattr(spread, "_SAMPLE", 50)
    monkeypatch.setattr(spread, "_MOST_FREE", 10)
    monkeypatch.setattr(rough_passes, "_CHEAP_PASS", 0)
    monkeypatch.setattr(under_sides, "_suits_pivoting", lambda loop: True)
    monkeypatch.setattr("ednm_dsl.compilers.engines.composed.selection._FIRST_LANDMARKS", 2)
    frame = table(2, 30, 150, decimals=1)
    match, (least, w) = solved(frame, [GAUSSIAN], cap, 1.0, width), by_hand(frame, [GAUSSIAN], cap, 1.0, width)
    assert (match.solver, match.status, match.objective) == (name, "optimal", approx(least, abs=1e-6))
    assert match.weights[~frame.t].to_numpy() == approx(w, abs=2e-4)


@pytest.mark.parametrize("space", [LINEAR, GAUSSIAN, LIPSCHITZ, CELLS, LIPSCHITZ.within("half"), LINEAR + GAUSSIAN])
@pytest.mark.parametrize(("target", "lam"), [("ATT", 0), ("ATT", 0.5), ("ATC", 0.5), ("ATE", 0)])
@pytest.mark.parametrize("decimals", [0, 9])
def test_a_row_of_weight_k_gives_the_estimate_of_k_copies(space, target, lam, decimals):
    frame = table(3, 20, 30, decimals).assign(half=lambda rows: rows.a > 0)
    copies = frame.loc[frame.index.repeat(frame.s)].reset_index()
    # Base weights have a mean of 1, and the copies count their own number.
    mean_weight = frame.s[frame.t == (target == "ATC")].mean()
    model = (space @ FREE).targeting(target)
    weighted = model.regularized(lam).solve(study_of(frame), unmatched="drop")
    repeated = model.regularized(lam * mean_weight).solve(Study(copies, "t", COVARIATES), unmatched="drop")
    assert weighted.weights.to_numpy() == approx(repeated.weights.groupby(copies["index"]).sum().to_numpy(), abs=2e-4)
    assert weighted.estimate("y", adjust="linear").value == approx(
        repeated.estimate("y", adjust="linear").value, abs=1e-3
    )


@pytest.mark.parametrize("space", [LINEAR, LIPSCHITZ, CELLS, Space.constant()])
@pytest.mark.parametrize(
    ("weights", "sizes", "repeats"),
    [
        (Weights.subset(n1), [3], False),
        (Weights.multisubset(n1), [3], True),
        (Weights.subset(at_least=5), range(5, 9), False),
    ],
)
def test_whole_controls_against_enumeration(space, weights, sizes, repeats):
    frame = table(4, 3, 8, decimals=0).assign(s=lambda rows: rows.s.mask(rows.t, 1))
    base, model = frame.s[3:] / frame.s[3:].mean(), (space @ weights).regularized(3)
    everyone = oracles.enumerate_weights(8, sizes, repeats)
    least = min(np.sqrt(model.error(study_of(frame), w) ** 2 + 3 * w @ (w / base)) for w in everyone)
    match = model.solve(study_of(frame))
    assert (match.status, match.objective) == ("optimal", approx(least, abs=1e-6))


@pytest.mark.parametrize("space", [LIPSCHITZ, CELLS, GAUSSIAN])
def test_of_identical_controls_a_subset_takes_the_heaviest(space):
    frame = pd.DataFrame({"t": np.arange(8) < 2, "a": 0, "b": [0, 5] * 4, "s": [1, 1, 1, 2, 3, 9, 2, 1]})
    for seed in range(3):
        match = (space @ Weights.subset(n1)).solve(study_of(frame), seed=seed)
        assert np.flatnonzero(match.weights).tolist() == [0, 1, 4, 5]


def test_tied_neighbours_share_by_base_weight_up_to_their_limit():
    frame = pd.DataFrame({"t": [1, 0, 0, 0, 0], "a": [0, 1, 1, -1, 7], "b": 0, "s": [1, 1, 3, 16, 5]})
    one, two = (Space.lipschitz("euclidean", neighbours=k) @ FREE for k in (1, 2))
    assert one.solve(study_of(frame)).weights.tolist() == approx([1, 0.05, 0.15, 0.8, 0])
    assert two.solve(study_of(frame)).weights.tolist() == approx([1, 0.125, 0.375, 0.5, 0])


def test_the_derivation_the_program_and_the_script_have_the_base_weights(tmp_path):
    frame = table(5).assign(s=lambda rows: rows.s.mask(rows.index == 20, 0))
    rule = Weights.custom(lambda w, study: [w[study.n0 - 1] == 0.1])
    program = (LINEAR @ rule).regularized(2).compile(study_of(frame))
    match = program.solve()
    assert "Wⱼ²/bⱼ" in repr(program.derivation) and "base weights" in program.derivation.legend["b"]
    assert (match.weights[20], match.weights.iloc[-1]) == (0, approx(0.1))
    assert program.problem.solve("CLARABEL") == approx(match.objective**2, abs=1e-6)
    program.write(tmp_path / "program.py")
    for weights in (program.weights.value, runpy.run_path(str(tmp_path / "program.py"))["weights"]):
        assert weights == approx(match.weights[~frame.t].to_numpy(), abs=1e-4)
