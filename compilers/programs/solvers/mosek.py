"""MOSEK: preferred for every program that goes through CVXPY, where it is licensed."""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any

from ednm_dsl.compilers.programs.solvers.adapter import Adapter, Limits
from ednm_dsl.compilers.programs.solvers.interruption import Interruption

#: The ways in which a run ends for want of time or work, by their names in `mosek.rescode`.
_LIMITS = (
    "trm_max_time",
    "trm_max_iterations",
    "trm_mio_num_branches",
    "trm_mio_num_relaxs",
    "trm_num_max_num_int_solutions",
    "trm_user_callback",
)
#: An objective is a bound only if it is feasible to this, as with the other solvers.
_FEASIBLE = 1e-8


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

    def overridden(self, ours: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        """CVXPY's `eps` sets only the tolerances that `mosek_params` leaves out, so ours make way for it."""
        from cvxpy.reductions.solvers.conic_solvers.mosek_conif import MOSEK

        parameters = ours["mosek_params"]
        if "eps" in given:
            parameters = {name: value for name, value in parameters.items() if name not in MOSEK.tolerance_params()}
        return {**ours, **given, "mosek_params": {**parameters, **given.get("mosek_params", {})}}

    def run(self, interface: Any, data: Any, verbose: bool, options: dict[str, Any], ctrl_c: Interruption) -> Any:
        """As CVXPY does it, with a callback, and keeping the reason why the run ended."""
        import mosek
        from cvxpy.reductions.solution import failure_solution

        if not len(data["c"]) and not data.get("c_bar_data"):  # The task would be empty, and CVXPY answers itself.
            return super().run(interface, data, verbose, options, ctrl_c)
        task = mosek.Task()
        options = interface.handle_options(task, verbose, options)
        if "dualized" in data:
            interface._build_dualized_task(task, data)
        else:
            interface._build_slack_task(task, data)
        if options["save_file"]:
            task.writedata(options["save_file"])
        task.set_Progress(lambda _: int(ctrl_c.is_requested))
        with ctrl_c.deferred():
            ending = task.optimize()
        if verbose:
            task.solutionsummary(mosek.streamtype.msg)
        if not any(task.solutiondef(kind) for kind in mosek.soltype.values):
            # It stopped before its first iterate. CVXPY would ask for one all the same, which MOSEK calls an error.
            return {"sol": failure_solution("solver_error"), "ending": ending}
        return {"task": task, "solver_options": options, "ending": ending}

    def met_limit(self, raw: Any) -> bool:
        import mosek

        return raw.get("ending") in [getattr(mosek.rescode, name) for name in _LIMITS]

    def read_bound(self, raw: Any, integer: bool) -> float:
        import mosek

        task = raw.get("task")  # CVXPY frees the task when it unpacks, so this must come first.
        if task is None:
            return -math.inf
        if integer:
            defined = task.getintinf(mosek.iinfitem.mio_obj_bound_defined)
            return float(task.getdouinf(mosek.dinfitem.mio_obj_bound)) if defined else -math.inf
        kind = mosek.soltype.itr if task.solutiondef(mosek.soltype.itr) else mosek.soltype.bas
        if task.getsolsta(kind) != mosek.solsta.optimal or not _is_strict(task):
            return -math.inf
        # CVXPY hands MOSEK the dual of a continuous program, so take whichever side is lower.
        return float(min(task.getprimalobj(kind), task.getdualobj(kind)))


def _is_strict(task: Any) -> bool:
    """Whether "optimal" still means feasible, after the user's tolerances."""
    import mosek

    names = ("intpnt_tol_pfeas", "intpnt_tol_dfeas", "intpnt_co_tol_pfeas", "intpnt_co_tol_dfeas")
    return all(task.getdouparam(getattr(mosek.dparam, name)) <= _FEASIBLE for name in names)
