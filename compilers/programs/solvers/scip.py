"""SCIP: the open choice for integer programs with quadratics or cones."""

import math
from collections.abc import Mapping
from typing import Any

from ednm_dsl.compilers.programs.solvers.adapter import Adapter, Limits
from ednm_dsl.compilers.programs.solvers.interruption import Interruption


class Scip(Adapter):
    def options(self, limits: Limits, integer: bool) -> dict[str, Any]:
        parameters: dict[str, Any] = {
            "limits/time": min(limits.seconds, 1e20),
            "limits/gap": limits.relative_gap,
            "limits/absgap": limits.absolute_gap,
            "limits/totalnodes": limits.nodes or -1,
            "numerics/feastol": limits.feasibility,
            "randomization/randomseedshift": limits.seed % 2**31,
            "misc/catchctrlc": False,  # Its own handler prints, and keeps the signal from Python.
        }
        return {"scip_params": parameters}

    def overridden(self, ours: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        """CVXPY takes a parameter as a keyword or inside `scip_params`, and would apply ours after the keywords."""
        keywords = dict(given)
        verbose = keywords.pop("verbose", False)
        nested = keywords.pop("scip_params", {})
        return {"scip_params": {**ours["scip_params"], **nested, **keywords}, "verbose": verbose}

    def prepare(self, data: dict[str, Any]) -> None:
        """SCIP holds constraints to an absolute tolerance, too loose for errors near 0.01, so stretch them."""
        data["A"], data["b"] = 100 * data["A"], 100 * data["b"]

    def run(self, interface: Any, data: Any, verbose: bool, options: dict[str, Any], ctrl_c: Interruption) -> Any:
        from pyscipopt import SCIP_EVENTTYPE as Event

        def check(model: Any, _: Any) -> None:
            if ctrl_c.is_requested:
                model.interruptSolve()

        def solve(_: Any, model: Any, *rest: Any) -> Any:
            events = [Event.PRESOLVEROUND, Event.NODEFOCUSED, Event.LPEVENT, Event.ROWADDEDSEPA, Event.SOLFOUND]
            model.attachEventHandlerCallback(check, events)
            with ctrl_c.deferred():
                return interface._solve(model, *rest)

        watched = type("Watched", (type(interface),), {"_solve": solve})()
        return super().run(watched, data, verbose, options, ctrl_c)

    def met_limit(self, raw: Any) -> bool:
        return bool(raw["scip_status"].endswith(("limit", "interrupt")))

    def read_bound(self, raw: Any, integer: bool) -> float:
        status = raw["scip_status"]
        if status in ("infeasible", "unbounded", "inforunbd"):
            return -math.inf
        if status != "optimal":
            raw["status"] = "optimal_inaccurate" if "primal" in raw else "solver_error"
        return float(raw["model"].getDualbound())
