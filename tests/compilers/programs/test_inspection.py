"""Explanations and written programs."""

import subprocess
import sys
from dataclasses import replace

import cvxpy as cp
import highspy
import numpy as np
import pyscipopt
import pytest
from pytest import approx
from studies import SPACES, arrays, compose, monotone, study

from ednm_dsl import DataError, ModelError, Space, Study, Weights, n1
from ednm_dsl.compilers.programs.emit import emit

FREE = Weights.probability()


def test_the_emitter_walks_the_derived_expression():
    program = (Space.lipschitz() @ FREE).compile(study(0))
    tripled = replace(program._tasks[0].instance, error=3 * program.derivation.error)
    assert emit(tripled).problem.solve("HIGHS") == approx(3 * program.problem.solve("HIGHS"))


def test_explain_gives_the_mathematics_the_sizes_and_the_route():
    text = " ".join((Space.lipschitz() @ Weights.subset(n1)).compile(study(0)).explain().split())
    for part in (
        "network flow",
        "n1 = 3",
        "n0 = 7",
        "triangle inequality",
        "sparse flow engine, because",
        "Wⱼ ∈ {0, 1/n1}",
    ):
        assert part in text


def test_the_problem_can_be_extended_in_plain_cvxpy():
    X, T = arrays(0)
    program = (Space.linear() @ FREE).compile(Study.from_arrays(X, T))
    extended = cp.Problem(program.problem.objective, [*program.problem.constraints, program.weights[2] == 1])
    gap = X[T].mean(axis=0) - X[~T][2]
    assert extended.solve("CLARABEL") == approx(gap @ np.linalg.solve(np.cov(X[~T].T), gap))


def entropy_floor(w, study):
    return [cp.sum(cp.entr(w)) >= 1.8, cp.max(w[1::2]) <= 0.2, cp.power(w[0], 2) <= 0.01]


PROGRAMS = {
    "network flow": SPACES["lipschitz"] @ Weights.subset(n1),
    "LP": Space.custom(monotone) @ Weights.balanced("x1", 1),
    "QP": (SPACES["kernel"] @ Weights.bounded(0.3)).regularized(0.5),
    "MILP": SPACES["lipschitz"] @ Weights.subset(at_least=4),
    "MIQP": 2 * SPACES["kernel"] @ Weights.multisubset(5),
    "SOCP": (Space.features(np.sin, 3) + (SPACES["linear"] & Space.custom(lambda f, X: [cp.norm(f) <= 1]))).within(
        "site"
    )
    @ FREE,
    "MISOCP": (SPACES["linear"] + SPACES["lipschitz"]) @ Weights.subset(n1),
    "ECP": SPACES["linear"] @ Weights.custom(entropy_floor),
    "SDP": Space.custom(lambda f, X: [cp.sigma_max(cp.reshape(f[:4], (2, 2), order="C")) <= 1, cp.exp(cp.abs(f)) <= 2])
    @ FREE,
}


@pytest.mark.parametrize("kind", PROGRAMS)
def test_the_script_runs_without_this_package(kind, tmp_path):
    program = PROGRAMS[kind].compile(compose(1)[1])
    program.write(tmp_path / "model.py")
    barred = "import runpy, sys; sys.modules['ednm_dsl'] = None; runpy.run_path(sys.argv[1])"
    printed = subprocess.check_output([sys.executable, "-c", barred, tmp_path / "model.py"], text=True)
    assert program.kind == kind
    assert float(printed.split()[-1]) == approx(program.solve().objective, abs=1e-6)
    assert len((tmp_path / "model.py").read_text().splitlines()) < 110


@pytest.mark.parametrize("suffix", [".mps", ".lp"])
@pytest.mark.parametrize("kind", ["network flow", "LP", "QP", "MILP", "MIQP"])
def test_solver_files_reach_the_optimum(kind, suffix, tmp_path):
    program, path = PROGRAMS[kind].compile(compose(1)[1]), tmp_path / f"model{suffix}"
    program.write(path)
    expected = approx(program.solve().objective ** (2 if "QP" in kind else 1), abs=1e-5)
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(path))
    scip.optimize()
    assert scip.getObjVal() == expected
    if kind != "MIQP":
        highs = highspy.Highs()
        highs.silent()
        highs.readModel(str(path))
        highs.run()
        assert highs.getObjectiveValue() == expected


def test_a_refused_write_leaves_nothing_behind(tmp_path):
    program = PROGRAMS["SOCP"].compile(compose(1)[1])
    for name, error in (("a.mps", ModelError), ("a.txt", ModelError), ("absent/a.py", DataError)):
        with pytest.raises(error):
            program.write(tmp_path / name)
    assert not list(tmp_path.iterdir())
