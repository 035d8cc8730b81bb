"""One call of one solver on a CVXPY problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
from cvxpy.problems.problem_form import ProblemForm

from ednm_dsl.compilers.bound.sizes import name_of_kind
from ednm_dsl.compilers.programs.solvers.adapter import Limits
from ednm_dsl.compilers.programs.solvers.choice import adapter_for, who_takes
from ednm_dsl.compilers.programs.solvers.interruption import Interruption
from ednm_dsl.spaces.support.errors import EdnmError, SolverError, is_failure
from ednm_dsl.spaces.support.silence import silenced


@dataclass(frozen=True)
class Outcome:
    #: CVXPY's status.
    status: str
    #: A proven lower bound on the problem's objective, or −∞.
    bound: float
    met_limit: bool = False
    #: How much too low the objective may be, because the solution misses the constraints a little.
    shortfall: float = 0.0

    @property
    def has_solution(self) -> bool:
        return self.status in cp.settings.SOLUTION_PRESENT


def call_solver(
    problem: cp.Problem,
    name: str,
    limits: Limits,
    scale: float = 1.0,
    options: Mapping[str, Any] | None = None,
) -> Outcome:
    """Solve, leaving the values in the problem's variables.

    The solver sees the objective times `scale`, so that its absolute tolerances suit the problem.
    """
    adapter = adapter_for(name)
    integer = problem.is_mixed_integer()
    settings = adapter.overridden(adapter.options(limits, integer), options or {})
    verbose = settings.pop("verbose", False)
    ctrl_c = Interruption(limits.clock)
    try:
        with silenced():  # CVXPY's doubts about accuracy are settled by the certificate.
            data, chain, inverse = _compiled(problem, name, settings)
            data = _with_scaled_objective(data, scale)
            adapter.prepare(data)
            raw = adapter.run(chain.solver, data, verbose, settings, ctrl_c)
            met_limit = adapter.met_limit(raw)
            # A bound is only as good as the solver's absolute accuracy.
            bound = (adapter.read_bound(raw, integer) - 1e-9) / scale
            shortfall = adapter.read_shortfall(raw) / scale
            solution = chain.invert(raw, inverse)
            if solution.status in cp.settings.SOLUTION_PRESENT:
                solution.dual_vars = {key: _over(y, scale) for key, y in (solution.dual_vars or {}).items()}
                problem.unpack(solution)
                problem._solver_stats = cp.problems.problem.SolverStats.from_dict(solution.attr, name)
    except (EdnmError, MemoryError):
        raise
    except BaseException as cause:
        if not is_failure(cause):
            raise
        advice = "Check its licence, or use" if "licen" in str(cause).lower() else "Check its options, or use"
        raise SolverError(f'{name} failed: {str(cause).rstrip(".")}. {advice} solver="auto".') from cause
    return Outcome(solution.status, bound + _constant(data), met_limit, shortfall)


def kind_of_problem(problem: cp.Problem) -> str:
    form = ProblemForm(problem)
    names = {cp.PSD: "psd", cp.ExpCone: "exp", cp.PowCone3D: "power", cp.PowConeND: "power", cp.SOC: "soc"}
    names |= {cp.RelEntrConeQuad: "soc", cp.OpRelEntrConeQuad: "psd", cp.PowCone3DApprox: "soc"}
    cones = {names[cone] for cone in form.cones(quad_obj=True) if cone in names}
    return name_of_kind(cones, form.is_mixed_integer(), form.has_quadratic_objective())


def _compiled(problem: cp.Problem, name: str, settings: dict[str, Any]) -> Any:
    try:
        return problem.get_problem_data(name, ignore_dpp=True, solver_opts=dict(settings))
    except cp.SolverError as cause:
        if "cannot solve" not in str(cause):
            raise
        kind = kind_of_problem(problem)
        raise SolverError(f"{name} failed: it cannot take this {kind}. {who_takes(kind)}") from cause


def _with_scaled_objective(data: Mapping[str, Any], scale: float) -> dict[str, Any]:
    scaled = dict(data)
    # MOSEK is handed the dual, in which the objective is the right-hand side.
    keys = ("b",) if "dualized" in data else ("P", "q", "c")
    for key in keys:
        if data.get(key) is not None:
            scaled[key] = data[key] * scale
    return scaled


def _over(dual: Any, scale: float) -> Any:
    if dual is None:
        return None
    if isinstance(dual, list):
        return [_over(part, scale) for part in dual]
    return dual / scale


def _constant(data: Mapping[str, Any]) -> float:
    """The objective's constant term, which CVXPY keeps from the solver."""
    program = data["param_prob"]
    return float(program.apply_parameters()[1])
