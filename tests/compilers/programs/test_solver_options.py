"""A user's option reaches the solver in place of ours, in each spelling that CVXPY takes."""

import copy

import cvxpy as cp
import pytest
from studies import SPACES, study

from ednm_dsl import Weights
from ednm_dsl.compilers.programs.solvers.adapter import Limits
from ednm_dsl.compilers.programs.solvers.call import call_solver
from ednm_dsl.compilers.programs.solvers.clarabel import Clarabel
from ednm_dsl.compilers.programs.solvers.gurobi import Gurobi
from ednm_dsl.compilers.programs.solvers.scip import Scip

LIMITS = Limits(seconds=50, relative_gap=1e-7, seed=5)


def solve(solver, options, integer=True):
    x = cp.Variable(2, integer=integer)
    return call_solver(cp.Problem(cp.Minimize(cp.sum(x)), [x >= 0.5]), solver, LIMITS, options=options)


def record(monkeypatch, owner, method, read):
    """A list that gets `read(self, result)` after each call of the method."""
    original, seen = getattr(owner, method), []

    def recording(self, *arguments):
        result = original(self, *arguments)
        seen.append(read(self, result))
        return result

    monkeypatch.setattr(owner, method, recording)
    return seen


@pytest.mark.parametrize("name", ["mip_rel_gap", "time_limit"])
@pytest.mark.parametrize("is_nested", [False, True])
def test_highs(monkeypatch, name, is_nested):
    seen = record(monkeypatch, pytest.importorskip("highspy").Highs, "run", lambda highs, _: highs.getOptions())
    options = {"highs_options": {name: 20.0}} if is_nested else {name: 20.0}
    untouched = copy.deepcopy(options)
    solve("HIGHS", options)
    assert (getattr(seen[-1], name), seen[-1].random_seed, options) == (20, 5, untouched)


def test_nested_options_reach_highs_from_a_model():
    program = (SPACES["lipschitz"] @ Weights.subset(at_least=4)).compile(study(0))
    match = program.solve("HIGHS", highs_options={"mip_rel_gap": 0.01})
    assert match.error == pytest.approx(program.solve().error, rel=0.011)


@pytest.mark.parametrize("options", [{"limits/gap": 0.01}, {"scip_params": {"limits/gap": 0.01}}], ids=str)
def test_scip(monkeypatch, options):
    seen = record(monkeypatch, Scip, "run", lambda _, raw: raw["model"].getParams())
    solve("SCIP", options)
    assert (seen[0]["limits/gap"], seen[0]["limits/time"]) == (0.01, 50)


@pytest.mark.parametrize("spelling", ["MIPGap", "mipgap", "MIP_GAP", "env"])
def test_gurobi(monkeypatch, spelling):
    gurobipy = pytest.importorskip("gurobipy")
    seen = record(monkeypatch, Gurobi, "run", lambda _, raw: (raw["model"].Params.MIPGap, raw["model"].Params.Seed))
    value = gurobipy.Env(params={"OutputFlag": 0, "MIPGap": 0.01}) if spelling == "env" else 0.01
    solve("GUROBI", {spelling: value})
    assert seen == [(0.01, 5)]


@pytest.mark.parametrize("options", [{"eps": 0.01}, {"eps_abs": 0.01}], ids=str)
def test_scs(monkeypatch, options):
    scs = pytest.importorskip("scs")
    original, seen = scs.solve, {}

    def recording(*arguments, **settings):
        seen.update(settings)
        return original(*arguments, **settings)

    monkeypatch.setattr(scs, "solve", recording)
    solve("SCS", options, integer=False)
    assert (seen["eps_abs"], seen["time_limit_secs"]) == (0.01, 50)


@pytest.mark.parametrize(("options", "is_kept"), [({}, True), ({"accept_unknown": False}, False)])
def test_clarabel_keeps_a_stalled_iterate_unless_told_not_to(monkeypatch, options, is_kept):
    record(monkeypatch, Clarabel, "run", lambda _, raw: setattr(raw, "status", "InsufficientProgress"))
    assert solve("CLARABEL", options, integer=False).has_solution == is_kept
