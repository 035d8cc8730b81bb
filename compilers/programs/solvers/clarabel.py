"""Clarabel: the open choice for continuous quadratic and conic programs."""

import math
from typing import Any

from ednm_dsl.compilers.programs.solvers.adapter import Adapter, Limits


class Clarabel(Adapter):
    def options(self, limits: Limits, integer: bool) -> dict[str, Any]:
        accuracy = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
        # An iterate that stalls just short of that accuracy is usually good; `certify` judges it.
        return {**accuracy, "time_limit": limits.seconds, "accept_unknown": True}

    def read_bound(self, raw: Any, integer: bool) -> float:
        converged = str(raw.status) in ("Solved", "AlmostSolved", "InsufficientProgress")
        return float(raw.obj_val_dual) if converged and raw.r_dual <= 1e-8 else -math.inf
