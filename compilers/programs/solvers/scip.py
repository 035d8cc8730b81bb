"""SCIP: the open choice for integer programs with quadratics or cones."""

import math
from typing import Any

from ednm_dsl.compilers.programs.solvers.adapter import Adapter, Limits


class Scip(Adapter):
    def options(self, limits: Limits, integer: bool) -> dict[str, Any]:
        parameters: dict[str, Any] = {
            "limits/time": min(limits.seconds, 1e20),
            "limits/gap": limits.relative_gap,
            "limits/absgap": limits.absolute_gap,
            "limits/totalnodes": limits.nodes or -1,
            "numerics/feastol": limits.feasibility,
            "randomization/randomseedshift": limits.seed % 2**31,
        }
        return {"scip_params": parameters}

    def prepare(self, data: dict[str, Any]) -> None:
        """SCIP holds constraints to an absolute tolerance, too loose for errors near 0.01, so stretch them."""
        data["A"], data["b"] = 100 * data["A"], 100 * data["b"]

    def read_bound(self, raw: Any, integer: bool) -> float:
        status = raw["scip_status"]
        if status in ("infeasible", "unbounded", "inforunbd"):
            return -math.inf
        if status != "optimal":
            raw["status"] = "optimal_inaccurate" if "primal" in raw else "solver_error"
        return float(raw["model"].getDualbound())
