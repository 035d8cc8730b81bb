"""HiGHS: the open choice for linear programs, with or without integers."""

import math
from typing import Any

from ednm_dsl.compilers.programs.solvers.adapter import Adapter, Limits


class Highs(Adapter):
    def options(self, limits: Limits, integer: bool) -> dict[str, Any]:
        options: dict[str, Any] = {"time_limit": limits.seconds, "random_seed": limits.seed % 2**31}
        if not integer:
            return options | {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
        options |= {"mip_rel_gap": limits.relative_gap, "mip_abs_gap": limits.absolute_gap}
        options |= {"mip_feasibility_tolerance": 1e-8}
        return options | ({"mip_max_nodes": limits.nodes} if limits.nodes else {})

    def read_bound(self, raw: Any, integer: bool) -> float:
        info, status = raw["info"], raw["model_status"]
        if status not in ("kOptimal", "kInfeasible", "kUnbounded", "kUnboundedOrInfeasible"):
            # At a limit CVXPY would pass on a vector of zeros as a solution, or drop a real one.
            raw["model_status"] = "kTimeLimit" if info.primal_solution_status == 2 else "kSolveError"
        if integer:
            return float(info.mip_dual_bound)
        is_linear = not info.qp_iteration_count > 0
        proven = status == "kOptimal" and is_linear and info.max_dual_infeasibility <= 1e-8
        return float(info.objective_function_value) if proven else -math.inf
