"""Every space with every weight set: the kind of program, and its optimum."""

import cvxpy as cp
import numpy as np
import oracles
import pytest
from pytest import approx
from studies import SPACES, WEIGHTS, arrays, control_weights, line, study

from ednm_dsl import Kernel, Space, Study, Weights, n0, n1

KINDS = {
    "lipschitz": ["network flow", "network flow", "network flow", "MILP", "network flow"],
    "piecewise": ["LP", "LP", "MILP", "MILP", "MILP"],
    "linear": ["QP", "QP", "MIQP", "MIQP", "MIQP"],
    "kernel": ["QP", "QP", "MIQP", "MIQP", "MIQP"],
}


def open_solver(kind):
    return {"QP": "CLARABEL", "MIQP": "SCIP"}.get(kind, "HIGHS")


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("space", SPACES)
def test_kind_and_plain_cvxpy_solve(space, weights):
    X, T = arrays(0)
    program = (SPACES[space] @ WEIGHTS[weights]).compile(Study.from_arrays(X, T))
    assert program.kind == KINDS[space][list(WEIGHTS).index(weights)]
    assert program.problem.is_mixed_integer() == program.kind.startswith("MI")
    assert program.problem.is_lp() == ("QP" not in program.kind)
    program.problem.solve(solver=open_solver(program.kind))
    match = program.solve()
    assert match.status == "optimal"
    assert program.problem.value == approx(match.error ** (2 if "QP" in program.kind else 1), abs=1e-5)
    assert oracles.error_function(space, X, T)(program.weights.value) == approx(match.error, abs=1e-4)


@pytest.mark.parametrize(
    ("weights", "candidates"),
    [
        (Weights.subset(n1), oracles.enumerate_weights(6, [3])),
        (Weights.subset(n0 - 2), oracles.enumerate_weights(6, [4])),
        (Weights.subset(at_least=4), oracles.enumerate_weights(6, [4, 5, 6])),
        (Weights.subset(at_least=2), oracles.enumerate_weights(6, [2, 3, 4, 5, 6])),
        (Weights.multisubset(n1), oracles.enumerate_weights(6, [3], replace=True)),
        (Weights.multisubset(2), oracles.enumerate_weights(6, [2], replace=True)),
        (
            Weights.multisubset(4) & Weights.bounded(0.6),
            [w for w in oracles.enumerate_weights(6, [4], True) if w.max() < 0.6],
        ),
        (Weights.multisubset(4) & Weights.subset(at_least=2), oracles.enumerate_weights(6, [2, 4])),
    ],
    ids=lambda weights: repr(weights) if isinstance(weights, Weights) else "",
)
@pytest.mark.parametrize(("seed", "shape", "lam"), [(1, "plain", 0), (2, "grid", 0), (3, "plain", 0.7)])
@pytest.mark.parametrize("space", SPACES)
def test_integer_optimum_equals_enumeration(space, seed, shape, lam, weights, candidates):
    X, T = arrays(seed, 3, 6, shape=shape)
    error, data = oracles.error_function(space, X, T), Study.from_arrays(X, T)
    best = min(np.sqrt(error(w) ** 2 + lam * w @ w) for w in candidates)
    program = (SPACES[space] @ weights).regularized(lam).compile(data)
    for solver in ("auto", open_solver(program.kind)):
        match = program.solve(solver)
        assert (match.status, match.objective) == ("optimal", approx(best, abs=1e-7))
        assert match.lower_bound <= best + 1e-7
        assert any(np.allclose(control_weights(match, data), w, atol=1e-12) for w in candidates)


@pytest.mark.parametrize("solver", ["auto", "CLARABEL", "HIGHS", "PIQP", "OSQP", "SCS"])
@pytest.mark.parametrize("space", [Space.linear(), Space.kernel(Kernel.linear()), 2 * Space.linear()], ids=repr)
def test_every_solver_returns_the_minimiser_of_least_norm(space, solver):
    X, T = arrays(5, 8, 30)
    w = cp.Variable(30, nonneg=True)
    cp.Problem(cp.Minimize(cp.sum_squares(w)), [w @ X[~T] == X[T].mean(axis=0), cp.sum(w) == 1]).solve(
        "PIQP", eps_abs=1e-12
    )
    match = (space @ Weights.probability()).solve(Study.from_arrays(X, T), solver)
    assert match.weights[~T].to_numpy() == approx(w.value, abs=1e-5)


@pytest.mark.parametrize("weights", ["probability", "bounded"])
@pytest.mark.parametrize("space", SPACES)
def test_ties_depend_neither_on_the_solver_nor_on_the_row_order(space, weights):
    X, T = arrays(6, 6, 16, shape="grid")
    model, data = SPACES[space] @ WEIGHTS[weights], Study.from_arrays(X, T)
    frame = data.X.assign(T=data.T)
    expected = model.solve(data).weights
    shuffled = Study(frame.sample(frac=1, random_state=0), "T", ["x0", "x1"])
    assert model.solve(shuffled).weights.sort_index().tolist() == expected.tolist()
    for solver in ("CLARABEL", "HIGHS"):
        assert model.solve(data, solver).weights.tolist() == approx(expected.tolist(), abs=1e-6)


@pytest.mark.parametrize("solver", ["auto", "SCIP"])
@pytest.mark.parametrize("space", [Space.lipschitz(), Space.piecewise_constant(), Space.linear()], ids=repr)
def test_the_seed_decides_between_equal_units(space, solver):
    program = (space @ Weights.subset(n1)).compile(line([1], [1, 1, 1, 7]))
    picks = [program.solve(solver, seed=seed).weights[1:].idxmax() for seed in [*range(12), 0]]
    assert set(picks) == {1, 2, 3}
    assert picks[-1] == picks[0]


def test_regularising_moves_weights_towards_even():
    data = study(7, 6, 15)
    for space in SPACES.values():
        matches = [(space @ Weights.probability()).regularized(lam).solve(data) for lam in (0, 1, 1e7)]
        assert matches[0].error <= matches[1].error + 1e-9 <= matches[2].error + 2e-9
        assert matches[1].objective == approx(np.sqrt(matches[1].error ** 2 + 1 / matches[1].ess))
        assert matches[2].ess == approx(15, rel=1e-4)
