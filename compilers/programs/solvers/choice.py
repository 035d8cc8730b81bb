"""Which solver takes which kind of program."""

from ednm_dsl.compilers.programs.solvers import mosek
from ednm_dsl.compilers.programs.solvers.adapter import Adapter
from ednm_dsl.compilers.programs.solvers.clarabel import Clarabel
from ednm_dsl.compilers.programs.solvers.gurobi import Gurobi
from ednm_dsl.compilers.programs.solvers.highs import Highs
from ednm_dsl.compilers.programs.solvers.scip import Scip

_ADAPTERS = {"CLARABEL": Clarabel, "HIGHS": Highs, "SCIP": Scip, "MOSEK": mosek.Mosek, "GUROBI": Gurobi}
#: Through CVXPY no open solver takes these cones together with integers.
_AWKWARD_CONES = {"MIECP": "exponential", "MIPCP": "power", "MISDP": "semidefinite"}


def adapter_for(name: str) -> Adapter:
    return _ADAPTERS.get(name, Adapter)(name)


def mosek_takes(kind: str) -> bool:
    return kind != "MISDP"


def default_solver(kind: str) -> str | None:
    return "MOSEK" if mosek_takes(kind) and mosek.is_licensed() else open_solver(kind)


def open_solver(kind: str) -> str | None:
    if kind in _AWKWARD_CONES:
        return None
    if kind in ("LP", "network flow", "MILP"):
        return "HIGHS"
    return "SCIP" if kind.startswith("MI") else "CLARABEL"


def obstacle(kind: str) -> str:
    """Why `open_solver` has none for this kind, as a clause."""
    who = "only a licensed MOSEK" if mosek_takes(kind) else "no solver"
    return f"{who} takes integers together with {_AWKWARD_CONES[kind]} cones"


def who_takes(kind: str) -> str:
    """Advice for someone whose solver does not."""
    if solver := open_solver(kind):
        return f'Use solver="{solver}", which can, or solver="auto".'
    return (
        f"Through CVXPY, {obstacle(kind)}. State the rule or the ball with linear constraints and norms, "
        "or use continuous weights with no integer rule."
    )
