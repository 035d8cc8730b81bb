"""The parts of CVXPY that we use and that it does not promise. Run these before raising the ceiling on its version."""

import inspect
import pkgutil
import tomllib
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from packaging.requirements import Requirement

SOLVERS = "reductions.solvers.conic_solvers"
#: Each with the parameters that we pass.
INTERNALS = {
    "atoms.affine.add_expr:AddExpression": [],
    "problems.problem:Problem.get_problem_data": ["solver", "ignore_dpp", "solver_opts"],
    "problems.problem:Problem.unpack": ["solution"],
    "problems.problem:SolverStats.from_dict": ["attr", "solver_name"],
    "problems.problem_form:ProblemForm.cones": ["quad_obj"],
    "problems.problem_form:ProblemForm.has_quadratic_objective": [],
    "problems.problem_form:ProblemForm.is_mixed_integer": [],
    "reductions:Dcp2Cone.apply": ["problem"],
    "reductions.cone2cone.exact:ExactCone2Cone": ["target_cones"],
    "reductions.dcp2cone.canonicalizers:quad_form_canon": ["expr", "args", "solver_context"],
    "reductions.discrete2mixedint.valinvec2mixedint:Valinvec2mixedint.apply": ["problem"],
    "reductions.solvers.solver:Solver.solve_via_data": ["data", "warm_start", "verbose", "solver_opts", "solver_cache"],
    "reductions.solvers.solving_chain:SolvingChain.invert": ["solution", "inverse_data"],
    f"{SOLVERS}.clarabel_conif:CLARABEL.parse_solver_opts": ["verbose", "opts"],
    f"{SOLVERS}.clarabel_conif:dims_to_solver_cones": [],
    f"{SOLVERS}.mosek_conif:MOSEK._build_dualized_task": ["task", "data"],
    f"{SOLVERS}.mosek_conif:MOSEK._build_slack_task": ["task", "data"],
    f"{SOLVERS}.mosek_conif:MOSEK.handle_options": ["task", "verbose", "solver_opts"],
    f"{SOLVERS}.mosek_conif:MOSEK.tolerance_params": [],
    f"{SOLVERS}.scip_conif:SCIP._solve": ["model"],
}


def test_the_internals_that_we_use_are_there():
    for name, parameters in INTERNALS.items():
        assert set(parameters) <= set(inspect.signature(pkgutil.resolve_name(f"cvxpy.{name}")).parameters), name
    assert cp.OPTIMAL in cp.settings.SOLUTION_PRESENT and cp.settings.INFEASIBLE_OR_UNBOUNDED in cp.settings.INF_OR_UNB

    x = cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum(x) + 3), [x >= 1])
    data = problem.get_problem_data(cp.CLARABEL)[0]
    program = data["param_prob"]
    assert program.apply_parameters()[1] == 3 and len(program.var_id_to_col) == len(program.variables) == 1
    assert not program.x.boolean_idx and not program.x.integer_idx and {"A", "b", "c"} <= set(data)
    assert {"zero", "nonneg", "soc", "psd", "exp", "p3d", "pnd"} <= set(vars(data["dims"]))
    assert "_solver_stats" in vars(problem)
    with pytest.raises(cp.SolverError, match="cannot solve"):
        cp.Problem(cp.Minimize(cp.norm(x))).get_problem_data(cp.HIGHS)

    # The raw results that the adapters read and mend.
    for solver, keys in {"HIGHS": {"info", "model_status"}, "SCIP": {"model", "primal", "scip_status"}}.items():
        (data, chain, _), cache = problem.get_problem_data(solver), {}
        assert keys <= set(chain.solver.solve_via_data(data, False, False, {}, cache))
        assert solver != "HIGHS" or type(cache[solver][0]).__name__ == "Highs"

    # What a script is printed from.
    nodes = [x + x, -x, np.eye(2) @ x, x / 2, 2 * x, x[:1], x[[0]], cp.sum_squares(x), x == 0, x <= 0]
    names = "AddExpression NegExpression MulExpression DivExpression multiply index special_index quad_over_lin"
    assert [type(node).__name__ for node in nodes] == [*names.split(), "Equality", "Inequality"]
    assert x[:1]._orig_key == slice(1) and cp.Constant(1, name="one")._name == "one"
    assert (cone := cp.SOC(x[0], x)).get_data()[-1] == cone.id


def test_no_later_minor_version_is_allowed():
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    allowed = next(needed for needed in map(Requirement, project["dependencies"]) if needed.name == "cvxpy").specifier
    major, minor = map(int, cp.__version__.split(".")[:2])
    assert cp.__version__ in allowed and f"{major}.{minor + 1}" not in allowed
