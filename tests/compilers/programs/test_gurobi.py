"""Gurobi, under the size-limited licence that comes with gurobipy."""

import subprocess
import sys

import numpy as np
import pytest
from pytest import approx
from studies import SPACES, WEIGHTS, study

from ednm_dsl import SolverError, Space, Weights
from ednm_dsl.compilers.search import solve

gurobipy = pytest.importorskip("gurobipy")
try:
    gurobipy.Env(params={"OutputFlag": 0}).dispose()
except gurobipy.GurobiError:
    pytest.skip("gurobipy's licence has lapsed", allow_module_level=True)


@pytest.mark.parametrize("weights", ["bounded", "subset", "at_least"])
@pytest.mark.parametrize(
    "space", [SPACES["lipschitz"], SPACES["linear"], SPACES["kernel"] + SPACES["lipschitz"]], ids=repr
)
def test_gurobi_proves_the_optimum_by_itself(space, weights, monkeypatch):
    program = (space @ WEIGHTS[weights]).compile(study(1, 4, 12))
    best = program.solve().error
    monkeypatch.setattr(solve, "run", lambda *_: pytest.fail("The bound had to be found another way."))
    match = program.solve("GUROBI")
    assert (match.status, match.solver, match.error) == ("optimal", "GUROBI", approx(best, abs=1e-6))


def test_gurobi_gets_the_limits_and_keeps_its_bound_at_one():
    program = (Space.features(lambda X: np.sin(3 * X), np.inf) @ Weights.subset(20)).compile(study(1, 40, 150, 60))
    match = program.solve("GUROBI", seed=7, tolerance=4e-3, work=0.01)
    model = program.problem.solver_stats.extra_stats
    assert (model.Status, model.Params.Seed, model.Params.MIPGap) == (gurobipy.GRB.NODE_LIMIT, 7, 1e-3)
    assert match.status == "feasible" and 0 < match.lower_bound < match.objective
    program.solve("GUROBI", time_limit=1000, tolerance=4)
    assert 0 < program.problem.solver_stats.extra_stats.Params.TimeLimit <= 1000


def test_gurobis_own_refusal_is_passed_on(monkeypatch):
    class TooLarge(gurobipy.Model):
        def optimize(self):
            raise gurobipy.GurobiError(10010, "Model too large for size-limited license")

    monkeypatch.setattr(gurobipy, "Model", TooLarge)
    with pytest.raises(SolverError, match=r"too large.*licence"):
        (SPACES["lipschitz"] @ Weights.probability()).solve(study(0), "GUROBI")


def test_gurobi_prints_nothing():
    code = """
import numpy as np, ednm_dsl as e
study = e.Study.from_arrays(np.random.default_rng(0).normal(size=(12, 2)), np.arange(12) < 4)
(e.Space.linear() @ e.Weights.subset(3)).solve(study, "GUROBI")
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
