"""A user's CVXPY constraints, reduced to plain conic data that can be dualised, pickled and written."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ednm_dsl.spaces.data.rescaling import rescaled
from ednm_dsl.spaces.data.units import Units, call_users
from ednm_dsl.spaces.support.errors import ModelError, is_failure
from ednm_dsl.spaces.support.kinds import Floats, Indices
from ednm_dsl.spaces.support.silence import silenced

if TYPE_CHECKING:
    import cvxpy as cp


@dataclass(frozen=True, eq=False)
class ConicSet:
    """{x[columns] : b − Ax ∈ K}, where K is a product of cones in Clarabel's order and layout."""

    A: Any
    b: Floats
    cones: Any
    columns: Indices
    #: The user's own constraints on a variable for all units, kept for checks.
    constraints: Any = None

    def take(self, rows: Indices) -> ConicSet:
        """The projection onto these units."""
        return replace(self, columns=self.columns[rows])

    def excess(self, x: Floats, multiple: float) -> float:
        """How far `x` is from meeting the constraints of this multiple of the set, added over them all.

        Each is measured in the units of f. Cones other than second-order ones are not judged.
        """
        if self.cone_kinds - {"soc"}:
            return np.inf
        slack = multiple * self.b - self.A @ x
        sizes = self._row_sizes
        equations, linear = self.cones.zero, self.cones.zero + self.cones.nonneg
        excess = np.append(abs(slack[:equations]), np.maximum(-slack[equations:linear], 0))
        if self.cones.soc:
            starts = linear + np.cumsum([0, *self.cones.soc[:-1]])
            squares = slack**2
            squares[starts] = 0
            excess = np.append(excess, np.maximum(np.sqrt(np.add.reduceat(squares, starts)) - slack[starts], 0))
            sizes = np.append(sizes[:linear], np.maximum.reduceat(sizes, starts))
        return float(excess @ (1 / np.where(sizes > 0, sizes, 1)))

    @cached_property
    def _row_sizes(self) -> Floats:
        """How much each row changes when f changes by 1.

        A row without f is met by moving another variable, which may move f far more, as a slope in earnings does.
        """
        sizes = abs(self.A).max(axis=1).toarray().ravel()
        sizes_in_f = abs(self.A[:, np.unique(self.columns)]).max(axis=1).toarray().ravel()
        has_f = sizes_in_f > 0
        most_leverage = np.max(sizes[has_f] / sizes_in_f[has_f], initial=1)
        return np.asarray(np.where(has_f, sizes_in_f, sizes / most_leverage))

    @property
    def cone_kinds(self) -> set[str]:
        used = {"soc": self.cones.soc, "psd": self.cones.psd, "exp": self.cones.exp, "power": self.cones.p3d}
        return {kind for kind, present in used.items() if present}


def checked_constraints(result: object, what: str) -> list[cp.Constraint]:
    """What a user's function returned, as a list of affine and cone constraints."""
    import cvxpy as cp

    single = isinstance(result, cp.Expression | cp.Constraint) or not isinstance(result, Iterable)
    constraints: list[Any] = [result] if single else list(result)  # type: ignore[call-overload]
    for constraint in constraints:
        if not isinstance(constraint, cp.Constraint):
            raise ModelError(f"{what} must return CVXPY constraints, not {type(constraint).__name__}.")
        if not constraint.is_dcp():
            raise ModelError(
                f"{what} is not convex by CVXPY's rules, because of {str(constraint)[:200]}. "
                "Write it as convex <= concave, or affine == affine."
            )
    return _lowered(constraints)


def _lowered(constraints: list[cp.Constraint]) -> list[cp.Constraint]:
    """The same set, in constraints that show every cone and every integer variable."""
    import cvxpy as cp
    from cvxpy.reductions import Dcp2Cone
    from cvxpy.reductions.cone2cone.exact import ExactCone2Cone
    from cvxpy.reductions.discrete2mixedint.valinvec2mixedint import Valinvec2mixedint

    # Lowered here, away from any solver. For HiGHS and SCIP, CVXPY 1.9 infers bounds on atoms such as
    # abs(2 * (A @ x)), and those can be wrong: it would then solve another problem without a word.
    lowering = Dcp2Cone()
    lowering.cone_canon_methods = {**lowering.cone_canon_methods, cp.QuadForm: _lowered_quadratic_form}
    problem = lowering.apply(cp.Problem(cp.Minimize(0), constraints))[0]
    kinds = set(map(type, problem.constraints))
    with silenced():  # These reductions warn of their own use of CVXPY.
        if cp.FiniteSet in kinds:
            problem = Valinvec2mixedint().apply(problem)[0]
        if cp.PowConeND in kinds:  # Clarabel often panics on this cone, but not on a chain of three-dimensional ones.
            problem = ExactCone2Cone(target_cones={cp.PowConeND}).apply(problem)[0]
    return list(problem.constraints)


def _lowered_quadratic_form(form: Any, arguments: list[Any], solver_context: Any = None) -> Any:
    """CVXPY drops a matrix's small eigenvalues, and so a covariate in small units. So it gets a diagonal of ones."""
    import cvxpy as cp
    from cvxpy.reductions.dcp2cone.canonicalizers import quad_form_canon
    from scipy import sparse

    x, matrix = arguments[0], arguments[1].value
    if not sparse.issparse(matrix):
        matrix = np.atleast_2d(matrix)
    sizes = np.sqrt(abs(matrix.diagonal()))
    sizes = np.where(sizes > 0, sizes, 1)
    inverse = sparse.diags_array(1 / sizes)
    evened = [cp.multiply(sizes, cp.vec(x, order="F")), cp.Constant(inverse @ matrix @ inverse)]
    try:
        value, constraints = quad_form_canon(form, evened, solver_context)
    except ValueError:  # A diagonal entry was only rounding error, and blowing it up made the matrix indefinite.
        return quad_form_canon(form, arguments, solver_context)
    return cp.reshape(value, form.shape, order="F"), constraints


def conic_data(objective: Any, constraints: list[cp.Constraint]) -> dict[str, Any]:
    """A problem's arrays in Clarabel's layout, with the columns that are "boolean" and those that are "integer"."""
    import cvxpy as cp
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

    layout = type("Layout", (CLARABEL,), {"MIP_CAPABLE": True, "name": lambda _: "LAYOUT"})()
    with silenced():
        data = dict(cp.Problem(objective, constraints).get_problem_data(layout, ignore_dpp=True)[0])
    x = data["param_prob"].x
    return data | {"boolean": np.ravel(x.boolean_idx).astype(int), "integer": np.ravel(x.integer_idx).astype(int)}


def checked_data(x: cp.Variable, constraints: list[cp.Constraint], what: str) -> dict[str, Any]:
    """The cones and coefficients of the constraints. Whether their variables are integers is left out."""
    import cvxpy as cp

    try:
        # The last constraint is always true. It keeps the data non-empty, and x in it.
        data = conic_data(cp.Minimize(0), [*constraints, 0 * cp.sum(x) <= 1])
    except (ValueError, cp.error.ParameterError, cp.SolverError) as cause:
        raise ModelError(f"{what} cannot be put in conic form: {cause}") from cause
    if not (np.isfinite(data["b"]).all() and np.isfinite(data["A"].data).all()):
        raise ModelError(f"{what} holds NaN or infinity. Leave out the constraints that do not apply.")
    return data


def set_of(x: cp.Variable, data: dict[str, Any]) -> ConicSet:
    start = data["param_prob"].var_id_to_col[x.id]
    return ConicSet(data["A"].tocsc(), data["b"], data["dims"], start + np.arange(x.size))


def bind_ball(ball: Callable[..., Any], units: Units) -> ConicSet:
    import cvxpy as cp

    what = "The custom ball"
    f = cp.Variable(len(units), name="f")
    constraints = checked_constraints(call_users(ball, what, f, units.frame()), what)
    problem = cp.Problem(cp.Minimize(0), constraints)
    if problem.is_mixed_integer():
        raise ModelError(f"{what} is not convex: it has integer variables. State its convex hull instead.")
    data = rescaled(checked_data(f, constraints, what), f)
    body = replace(set_of(f, data), constraints=partial(_stated, ball, units))
    try:
        with silenced():  # Only feasibility matters here, not accuracy.
            problem.solve(solver=cp.CLARABEL, ignore_dpp=True)
    except BaseException as raised:
        if not is_failure(raised):
            raise
        return body.take(units.position)  # Undecided here; an empty ball makes the program unbounded.
    if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        raise ModelError(f"{what} is empty: no function satisfies all its constraints. Loosen them.")
    return body.take(units.position)


def _stated(ball: Callable[..., Any], units: Units, values: cp.Expression) -> list[cp.Constraint]:
    import cvxpy as cp

    f = cp.Variable(len(units))
    return [*checked_constraints(ball(f, units.frame()), "The custom ball"), f[units.position] == values]
