"""Gurobi: used only when it is named."""

import math
import signal
from collections.abc import Mapping
from typing import Any

from ednm_dsl.compilers.programs.solvers.adapter import Adapter, Limits
from ednm_dsl.compilers.programs.solvers.interruption import Interruption

#: Gurobi's status codes.
_LOADED, _OPTIMAL, _INTERRUPTED = 1, 2, 11
_LIMITS = (7, 8, 9, 10, _INTERRUPTED, 15, 16)


class Gurobi(Adapter):
    def options(self, limits: Limits, integer: bool) -> dict[str, Any]:
        options: dict[str, Any] = {"TimeLimit": limits.seconds, "Seed": limits.seed % 2_000_000_000}
        if not integer:
            return options | {"FeasibilityTol": 1e-9, "OptimalityTol": 1e-9, "BarConvTol": 1e-10, "BarQCPConvTol": 1e-9}
        options |= {"MIPGap": limits.relative_gap, "MIPGapAbs": limits.absolute_gap}
        return options | {"IntFeasTol": 1e-8, "FeasibilityTol": 1e-8, "NodeLimit": limits.nodes or math.inf}

    def overridden(self, ours: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        """Gurobi ignores case and underscores in names. The given ones come last, so they win in any spelling."""
        if given.get("env") is not None:
            ours = {name: value for name, value in ours.items() if not _is_set_in(given["env"], name)}
        return {**ours, **given}

    def run(self, interface: Any, data: Any, verbose: bool, options: dict[str, Any], ctrl_c: Interruption) -> Any:
        import gurobipy

        if "env" not in options:  # The default environment prints its licence as it starts.
            options = options | {"env": gurobipy.Env(params={"OutputFlag": int(verbose)})}
        with ctrl_c.deferred():
            raw = super().run(interface, data, verbose, options, ctrl_c)
            if raw["model"].Status == _INTERRUPTED:  # Gurobi took the signal for itself.
                signal.raise_signal(signal.SIGINT)
        if raw["model"].Status == _LOADED:  # CVXPY swallowed the reason, such as a licence for smaller models.
            raw["model"].optimize()
        return raw

    def met_limit(self, raw: Any) -> bool:
        return raw["model"].Status in _LIMITS

    def read_bound(self, raw: Any, integer: bool) -> float:
        model = raw["model"]
        bound = float(getattr(model, "ObjBound", -math.inf))
        if integer:
            return bound if model.Status == _OPTIMAL or self.met_limit(raw) else -math.inf
        if model.Status == _OPTIMAL and getattr(model, "DualVio", math.inf) <= 1e-8 * max(1.0, abs(model.ObjVal)):
            return min(bound, float(model.ObjVal))
        return -math.inf


def _is_set_in(environment: Any, parameter: str) -> bool:
    """Whether the user's environment has a value other than Gurobi's default."""
    import gurobipy

    with gurobipy.Model(env=environment) as model:
        _, _, value, _, _, default = model.getParamInfo(parameter)
    return bool(value != default)
