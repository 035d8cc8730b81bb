"""A program as files that stand on their own: a script with its arrays, or an MPS or LP file."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ednm_dsl.compilers.programs.emit import Emitted
from ednm_dsl.compilers.programs.script import ScriptPrinter
from ednm_dsl.compilers.programs.solvers.choice import mosek_takes, obstacle, open_solver
from ednm_dsl.spaces.data.conic import conic_data
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import ModelError, SolverError

_SCRIPT = """\
{comment}
{imports}
data = np.load(Path(__file__).with_name({arrays!r}))
{data}

{variables}
constraints = [
{constraints}
]
objective = {objective}

# The multiplier only suits the objective's size to the solver's tolerances.
problem = cp.Problem(cp.Minimize({scale:.3g} * objective), constraints)
{solve}
weights = {weights}.value  # One for each unit that is weighted, in the order of the data.
print("status:", problem.status)
print({result})
"""
_IMPORTS = """\
from pathlib import Path

import cvxpy as cp
import numpy as np
from scipy import sparse
"""
_OPTIONS = {
    "CLARABEL": ", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10",
    "HIGHS": ", mip_rel_gap=1e-7",
    "SCIP": ', scip_params={"numerics/feastol": 1e-9}',
}


def script(
    problem: cp.Problem,
    arms: Sequence[Emitted],
    is_squared: bool,
    weights: cp.Expression,
    kind: str,
    title: str,
    arrays: str,
) -> tuple[str, dict[str, Array]]:
    """The script's text, and the arrays that it reads from the file named `arrays` beside it."""
    printer = ScriptPrinter()
    constraints = "\n".join(f"    {printer.code(constraint)}," for constraint in problem.constraints)
    objective = printer.code(problem.objective.expr)
    weights_code = printer.atom(weights)
    parts = ["objective"] if len(arms) == 1 else [printer.atom(arm.problem.objective.expr) for arm in arms]
    imports = _IMPORTS
    if "import_module(" in constraints + objective:
        imports = "from importlib import import_module\n" + imports
    # Escaped, so that no name can end the comment or declare an encoding.
    heading = f"A {kind} for the matching model {title}".encode("ascii", "backslashreplace").decode()
    comment = textwrap.fill(heading, 100, initial_indent="# ", subsequent_indent="# ", break_long_words=False)
    text = _SCRIPT.format(
        comment="# Written by ednm-dsl. The last line printed is the minimised objective.\n#\n" + comment,
        imports=imports,
        arrays=arrays,
        data="\n".join(printer.data_lines),
        variables="\n".join(printer.variable_lines),
        constraints=constraints,
        objective=objective,
        scale=min(arm.scale for arm in arms),
        solve=_solve_lines(kind),
        weights=weights_code,
        result=" + ".join(f"max({part}.value, 0) ** 0.5" for part in parts) if is_squared else "objective.value",
    )
    return text, printer.arrays


def _solve_lines(kind: str) -> str:
    if solver := open_solver(kind):
        return f"problem.solve(solver={solver!r}{_OPTIONS[solver]})"
    remark = f"# Through CVXPY, {obstacle(kind)}.\n"
    return remark + ("problem.solve(solver='MOSEK')" if mosek_takes(kind) else "problem.solve()")


def write_solver_file(problem: cp.Problem, kind: str, path: Path) -> None:
    """MPS or LP, by the path's suffix. The objective is the problem's own: the squared one for a QP."""
    import highspy

    if kind.removeprefix("MI") not in ("LP", "QP", "network flow"):
        raise ModelError(f"An MPS or LP file cannot hold the cones of this {kind}. Write a .py script instead.")
    solver = highspy.Highs()
    solver.silent()
    solver.passModel(_highs_model(problem))
    # As bytes, since HiGHS refuses a name that the locale could not decode.
    if solver.writeModel(os.fsencode(path)) == highspy.HighsStatus.kError:
        raise SolverError("HiGHS could not write the program. Check that the folder can be written to.")


def _highs_model(problem: cp.Problem) -> Any:
    import highspy

    data = conic_data(problem.objective, problem.constraints)
    program = data["param_prob"]
    A = sparse.csc_array(data["A"])
    rows, columns = A.shape

    lower, upper = np.full(columns, -np.inf), np.full(columns, np.inf)
    integrality = np.full(columns, highspy.HighsVarType.kContinuous)
    whole = np.concatenate([data["boolean"], data["integer"]])
    integrality[whole] = highspy.HighsVarType.kInteger
    lower[data["boolean"]], upper[data["boolean"]] = 0, 1

    model = highspy.HighsModel()
    lp = model.lp_
    lp.num_row_, lp.num_col_ = rows, columns
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = data["c"], lower, upper
    lp.offset_ = float(program.apply_parameters()[1])
    is_equation = np.arange(rows) < data["dims"].zero
    lp.row_lower_ = np.where(is_equation, data["b"], -np.inf)
    lp.row_upper_ = data["b"]
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
    lp.col_names_ = _column_names(program.variables)
    if len(whole):
        lp.integrality_ = integrality.tolist()
    if data.get("P") is not None and data["P"].nnz:
        triangle = sparse.tril(data["P"], format="csc")
        hessian = model.hessian_
        hessian.dim_ = columns
        hessian.start_, hessian.index_, hessian.value_ = triangle.indptr, triangle.indices, triangle.data
    return model


def _column_names(variables: Any) -> list[str]:
    names = []
    for number, variable in enumerate(variables):
        stem = variable.name() if variable.name() in ("W", "S", "copies", "z") else "x"
        names += [f"{stem}_{number}_{k}" for k in range(variable.size)]
    return names
