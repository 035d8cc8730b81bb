"""Which solver takes which kind of program."""

from ednm_dsl.compilers.programs.solvers import mosek
from ednm_dsl.compilers.programs.solvers.adapter import Adapter
from ednm_dsl.compilers.programs.solvers.clarabel import Clarabel
from ednm_dsl.compilers.programs.solvers.highs import Highs
from ednm_dsl.compilers.programs.solvers.scip import Scip

_ADAPTERS = {"CLARABEL": Clarabel, "HIGHS": Highs, "SCIP": Scip, "MOSEK": mosek.Mosek}


def adapter_for(name: str) -> Adapter:
    return _ADAPTERS.get(name, Adapter)(name)


def default_solver(kind: str) -> str:
    return "MOSEK" if mosek.is_licensed() else open_solver(kind)


def open_solver(kind: str) -> str:
    if kind in ("LP", "network flow", "MILP"):
        return "HIGHS"
    return "SCIP" if kind.startswith("MI") else "CLARABEL"
