"""MOSEK: preferred for every program that goes through CVXPY, where it is licensed."""

import math
from functools import cache
from typing import Any

from ednm_dsl.compilers.programs.solvers.adapter import Adapter, Limits


@cache
def is_licensed() -> bool:
    """Whether MOSEK can solve here. Being installed is not enough, so an empty task is tried once."""
    try:
        import mosek
    except (ImportError, OSError):
        return False
    try:
        # The default environment would keep its token until the process ends.
        with mosek.Env() as environment, environment.Task() as task:
            task.putintparam(mosek.iparam.cache_license, mosek.onoffkey.off)
            task.optimize()
    except mosek.Error:
        return False
    return True


class Mosek(Adapter):
    def options(self, limits: Limits, integer: bool) -> dict[str, Any]:
        parameters: dict[str, Any] = {}
        if limits.seconds < math.inf:
            parameters["MSK_DPAR_OPTIMIZER_MAX_TIME"] = limits.seconds
        if integer:
            parameters["MSK_DPAR_MIO_TOL_REL_GAP"] = limits.relative_gap
            parameters["MSK_DPAR_MIO_TOL_ABS_GAP"] = limits.absolute_gap
            parameters["MSK_DPAR_MIO_TOL_ABS_RELAX_INT"] = 1e-8
            parameters["MSK_DPAR_MIO_TOL_FEAS"] = 1e-8
            parameters["MSK_IPAR_MIO_SEED"] = limits.seed % 2**31
            parameters["MSK_IPAR_MIO_MAX_NUM_BRANCHES"] = limits.nodes or -1
        else:
            for tolerance in ("REL_GAP", "PFEAS", "DFEAS"):
                parameters[f"MSK_DPAR_INTPNT_TOL_{tolerance}"] = 1e-10
                parameters[f"MSK_DPAR_INTPNT_CO_TOL_{tolerance}"] = 1e-10
        # An iterate that stalls or meets the limit is "unknown", and `certify` judges it. With integers there is none.
        return {"mosek_params": parameters, "accept_unknown": not integer}

    def read_bound(self, raw: Any, integer: bool) -> float:
        import mosek

        task = raw.get("task")  # CVXPY frees the task when it unpacks, so this must come first.
        if task is None:
            return -math.inf
        if integer:
            defined = task.getintinf(mosek.iinfitem.mio_obj_bound_defined)
            return float(task.getdouinf(mosek.dinfitem.mio_obj_bound)) if defined else -math.inf
        kind = mosek.soltype.itr if task.solutiondef(mosek.soltype.itr) else mosek.soltype.bas
        if task.getsolsta(kind) != mosek.solsta.optimal:
            return -math.inf
        # CVXPY hands MOSEK the dual of a continuous program, so take whichever side is lower.
        return float(min(task.getprimalobj(kind), task.getdualobj(kind)))
