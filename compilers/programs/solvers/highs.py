"""HiGHS: the open choice for linear programs, with or without integers."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ednm_dsl.compilers.programs.solvers.adapter import Adapter, Limits
from ednm_dsl.compilers.programs.solvers.interruption import Interruption


class Highs(Adapter):
    def options(self, limits: Limits, integer: bool) -> dict[str, Any]:
        options: dict[str, Any] = {"time_limit": limits.seconds, "random_seed": limits.seed % 2**31}
        if not integer:
            return options | {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
        options |= {"mip_rel_gap": limits.relative_gap, "mip_abs_gap": limits.absolute_gap}
        options |= {"mip_feasibility_tolerance": 1e-8}
        if limits.nodes:
            options["mip_max_nodes"] = limits.nodes
        return options

    def overridden(self, ours: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        """CVXPY takes an option as a keyword or inside `highs_options`, and refuses one that comes both ways."""
        keywords = dict(given)
        nested = keywords.pop("highs_options", {})
        return {**ours, **keywords, **nested}

    def run(self, interface: Any, data: Any, verbose: bool, options: dict[str, Any], ctrl_c: Interruption) -> Any:
        # CVXPY has no hook between loading the model and running it, so its own run gets no time.
        cache: dict[str, Any] = {}
        interface.solve_via_data(data, False, False, options | {"time_limit": 0.0}, cache)
        highs = cache[self.name][0]
        highs.clearSolver()
        highs.setOptionValue("time_limit", float(options["time_limit"]))
        highs.setOptionValue("log_to_console", options.get("log_to_console", verbose))
        for callback in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt):
            callback.subscribe(lambda event: event.interrupt(ctrl_c.is_requested))
        with ctrl_c.deferred():
            highs.run()
        return {
            "solution": highs.getSolution(),
            "info": highs.getInfo(),
            "model_status": highs.getModelStatus().name,
            "run_time": highs.getRunTime(),
            # CVXPY wants a certificate of infeasibility, which can cost another solve and which nothing reads.
            "dual_ray": (None, False, np.zeros(highs.getNumRow())),
        }

    def met_limit(self, raw: Any) -> bool:
        return raw["model_status"] in ("kTimeLimit", "kIterationLimit", "kSolutionLimit", "kInterrupt")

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
