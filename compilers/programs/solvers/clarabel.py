"""Clarabel: the open choice for continuous quadratic and conic programs."""

import math
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

from ednm_dsl.compilers.programs.solvers.adapter import Adapter, Limits
from ednm_dsl.compilers.programs.solvers.interruption import Interruption


class Clarabel(Adapter):
    def options(self, limits: Limits, integer: bool) -> dict[str, Any]:
        accuracy = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
        # An iterate that stalls just short of that accuracy is usually good; `certify` judges it.
        return {**accuracy, "time_limit": limits.seconds, "accept_unknown": True}

    def overridden(self, ours: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        options = {**ours, **given}
        if not options["accept_unknown"]:  # CVXPY looks only for the key, whatever its value.
            del options["accept_unknown"]
        return options

    def run(self, interface: Any, data: Any, verbose: bool, options: dict[str, Any], ctrl_c: Interruption) -> Any:
        """As CVXPY does it, with a callback after each iteration."""
        import clarabel
        from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

        P = data.get("P", sparse.csc_array((len(data["c"]),) * 2))
        cones = dims_to_solver_cones(data["dims"])
        settings = interface.parse_solver_opts(verbose, options)
        solver = clarabel.DefaultSolver(sparse.triu(P, format="csc"), data["c"], data["A"], data["b"], cones, settings)
        solver.set_termination_callback(lambda _: ctrl_c.is_requested)
        with ctrl_c.deferred():
            raw = solver.solve()
        x, z = np.array(raw.x), np.array(raw.z)
        with np.errstate(all="ignore"):
            # The dual objective bounds the optimum only up to the dual's residual times the minimiser. Clarabel
            # measures that residual against the iterate's size, so it can look small where it matters.
            doubt = abs(P @ x + data["A"].T @ z + data["c"]) @ abs(x)
            # Likewise, the objective is low by up to the constraints' residuals times their multipliers.
            shortfall = abs(data["A"] @ x + np.array(raw.s) - data["b"]) @ abs(z)
        return SimpleNamespace(
            # CVXPY would drop an interrupted iterate.
            status="MaxTime" if str(raw.status) == "CallbackTerminated" else str(raw.status),
            bound=raw.obj_val_dual - float(doubt),
            shortfall=float(shortfall),
            **{field: getattr(raw, field) for field in ("x", "z", "r_dual", "obj_val", "solve_time", "iterations")},
        )

    def met_limit(self, raw: Any) -> bool:
        return bool(raw.status == "MaxTime")

    def read_bound(self, raw: Any, integer: bool) -> float:
        converged = raw.status in ("Solved", "AlmostSolved", "InsufficientProgress")
        return float(raw.bound) if converged and raw.r_dual <= 1e-8 and math.isfinite(raw.bound) else -math.inf

    def read_shortfall(self, raw: Any) -> float:
        return float(raw.shortfall)
