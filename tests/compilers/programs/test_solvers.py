"""Limits, bounds and refusals mean the same whoever solves, and nobody's word is taken."""

import highspy
import pytest
from pytest import approx
from studies import SPACES, WEIGHTS, study

from ednm_dsl import Kernel, ModelError, SolverError, Space, Weights, n1
from ednm_dsl.compilers.programs.solvers import mosek as mosek_route
from ednm_dsl.compilers.programs.solvers.adapter import Limits

KERNEL = Space.kernel(Kernel.gaussian(1))
licensed = pytest.mark.skipif(not mosek_route.is_licensed(), reason="needs a MOSEK licence")
unlicensed = pytest.mark.skipif(mosek_route.is_licensed(), reason="MOSEK is licensed here")


@pytest.mark.parametrize(
    ("solver", "weights", "options"),
    [
        ("SCIP", Weights.multisubset(n1), {"time_limit": 0.01}),
        ("SCIP", Weights.multisubset(n1), {"time_limit": 1}),
        ("auto", Weights.multisubset(n1), {"time_limit": 0.01}),
        ("CLARABEL", Weights.probability(), {"max_iter": 2}),
        ("SCS", Weights.probability(), {"eps_abs": 0.1, "eps_rel": 0.1}),
        ("HIGHS", Weights.probability(), {"time_limit": 1e-9}),
    ],
)
def test_a_solver_that_stops_early_is_never_optimal(solver, weights, options):
    data = study(1, 40, 110)
    try:
        match = (KERNEL @ weights).solve(data, solver, **options)
    except SolverError as refusal:
        assert solver in str(refusal) and solver != "auto"
    else:
        assert match.status == "feasible" and match.lower_bound < match.objective
        assert match.error == approx((KERNEL @ weights).error(data, match.weights))


def test_bounds_from_a_stopped_search_are_valid():
    program = (Space.lipschitz() @ Weights.subset(5)).compile(study(2, 12, 25))
    best = program.solve("HIGHS", time_limit=100)
    assert best.status == "optimal"
    for solver in ("HIGHS", "SCIP"):
        stopped = program.solve(solver, tolerance=0.3)
        assert 0 < stopped.lower_bound <= best.error + 1e-9 <= stopped.error + 2e-9


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_scale_of_a_space_changes_neither_weights_nor_status(factor):
    data = study(3, 30, 60)
    for weights, status in ((Weights.probability(), "optimal"), (Weights.subset(n1), "feasible")):
        plain, scaled = ((space @ weights).solve(data) for space in (KERNEL, factor * KERNEL))
        assert (scaled.status, scaled.error) == (status, approx(factor * plain.error))


def test_unknown_solvers_and_options_are_named():
    program = (KERNEL @ Weights.subset(n1)).compile(study(0))
    with pytest.raises(SolverError, match="Did you mean 'CLARABEL'"):
        program.solve("clarabell")
    with pytest.raises(SolverError, match="CLARABEL failed"):
        program.solve("CLARABEL")
    with pytest.raises(ModelError, match="timelimit"):
        program.solve(timelimit=3)


@unlicensed
def test_an_unlicensed_mosek_breaks_no_default_solve(through_cvxpy):
    pytest.importorskip("mosek")
    program = ((SPACES["linear"] + KERNEL) @ Weights.probability()).compile(study(0))
    assert program.solve().solver == "CLARABEL"
    with pytest.raises(SolverError, match="licence"):
        program.solve("MOSEK")


def test_a_licensed_mosek_is_preferred(monkeypatch, through_cvxpy):
    monkeypatch.setattr(mosek_route, "is_licensed", lambda: True)
    program = ((SPACES["linear"] + KERNEL) @ Weights.probability()).compile(study(0))
    assert "MOSEK through CVXPY" in " ".join(program.explain().split())


@pytest.mark.parametrize("integer", [False, True])
def test_mosek_accepts_our_parameters(integer):
    mosek = pytest.importorskip("mosek")
    parameters = mosek_route.Mosek("MOSEK").options(Limits(3.0, 10, 1e-7, 1e-8, 5), integer)["mosek_params"]
    with mosek.Task() as task:
        for name, value in parameters.items():
            task.putparam(name, str(value))
        assert task.getdouparam(mosek.dparam.optimizer_max_time) == 3.0


@pytest.mark.parametrize("weights", [Weights.bounded(0.2), Weights.subset(4), Weights.subset(at_least=5)], ids=repr)
def test_the_task_written_for_mosek_has_the_right_optimum(weights, tmp_path):
    pytest.importorskip("mosek")
    program, path = (Space.lipschitz() @ weights).compile(study(0)), tmp_path / "task.mps"
    try:
        program.solve("MOSEK", time_limit=10, save_file=str(path))
    except SolverError as refusal:
        assert "licen" in str(refusal)
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    highs.run()
    assert highs.getObjectiveValue() / program._emit(program._tasks[0]).scale == approx(program.solve().error)


@licensed
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("space", SPACES)
def test_mosek_agrees_with_the_default_route(space, weights):
    program = (SPACES[space] @ WEIGHTS[weights]).compile(study(0))
    match = program.solve("MOSEK")
    assert (match.status, match.solver, match.error) == (
        "optimal",
        "MOSEK",
        approx(program.solve().error, abs=1e-6),
    )
