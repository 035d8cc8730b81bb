"""MOSEK's options, limits and Ctrl-C. The task is real, but a mock stands in for `optimize`, which needs a licence."""

import signal

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from studies import SPACES, study

from ednm_dsl import SolverError, Weights
from ednm_dsl.compilers.programs.solvers import mosek as mosek_route
from ednm_dsl.compilers.programs.solvers.adapter import Limits
from ednm_dsl.compilers.programs.solvers.call import call_solver
from ednm_dsl.compilers.programs.solvers.highs import Highs
from ednm_dsl.compilers.programs.solvers.scip import Scip

mosek = pytest.importorskip("mosek")
pytestmark = pytest.mark.usefixtures("through_cvxpy")

CONTINUOUS = SPACES["lipschitz"] @ Weights.bounded(0.2)
#: Nothing but branch and bound finds weights for a rule with integers of its own.
INTEGER = SPACES["lipschitz"] @ Weights.custom(lambda w, _: [cp.FiniteSet(w, [0, 0.5])])


@pytest.fixture(autouse=True)
def as_if_licensed(monkeypatch):
    monkeypatch.setattr(mosek_route, "is_licensed", lambda: True)


def solve_least_sum(options, integer):
    x = cp.Variable(2, integer=integer)
    return call_solver(cp.Problem(cp.Minimize(cp.sum(x)), [x >= 0.5]), "MOSEK", Limits(seconds=50), options=options)


def put_incumbent(task):
    """Solve a linear integer task with SciPy, and leave the answer in it as feasible but not proven."""
    rows, columns = task.getnumcon(), task.getnumvar()
    i, j, entries = task.getatrip()
    matrix = sparse.csr_array((entries, (i, j)), (rows, columns))
    found = milp(
        task.getc(),
        constraints=LinearConstraint(matrix, *task.getconboundslice(0, rows)[1:]),
        bounds=Bounds(*task.getvarboundslice(0, columns)[1:]),
        integrality=[task.getvartype(k) == mosek.variabletype.type_int for k in range(columns)],
    )
    task.putxx(mosek.soltype.itg, found.x)
    task.getsolsta = lambda _: mosek.solsta.prim_feas


def put_rough_iterate(task):
    """CVXPY hands MOSEK the dual of a continuous program, so the weights are among the task's multipliers."""
    task.putxx(mosek.soltype.itr, np.zeros(task.getnumvar()))
    task.puty(mosek.soltype.itr, np.ones(task.getnumcon()))


def put_nothing(task):
    pass


def put_unknown_integers(task):
    task.putxx(mosek.soltype.itg, np.zeros(task.getnumvar()))


@pytest.mark.parametrize(
    ("integer", "name"), [(True, "MSK_DPAR_MIO_TOL_REL_GAP"), (False, "MSK_DPAR_INTPNT_CO_TOL_REL_GAP")]
)
@pytest.mark.parametrize("spelling", ["eps", "name", "text", "enum", "name over eps"])
def test_the_users_tolerance_wins(monkeypatch, integer, name, spelling):
    enum = getattr(mosek.dparam, name.removeprefix("MSK_DPAR_").lower())
    options = {
        "eps": {"eps": 1e-4},
        "name": {"mosek_params": {name: 1e-4}},
        "text": {"mosek_params": {name: "1e-4"}},
        "enum": {"mosek_params": {enum: 1e-4}},
        "name over eps": {"eps": 1e-5, "mosek_params": {name: 1e-4}},
    }[spelling]
    seen = []

    def optimize(task):
        seen.append((task.getdouparam(enum), task.getdouparam(mosek.dparam.optimizer_max_time)))
        return mosek.rescode.trm_max_time

    monkeypatch.setattr(mosek.Task, "optimize", optimize)
    solve_least_sum(options, integer)
    assert seen == [(1e-4, 50)]


@pytest.mark.parametrize(("options", "bound"), [({}, 1), ({"eps": 1e-4}, -np.inf)])
def test_an_optimum_under_loose_tolerances_is_no_bound(monkeypatch, options, bound):
    def optimize(task):
        put_rough_iterate(task)
        task.getsolsta = lambda _: mosek.solsta.optimal
        task.getprimalobj = task.getdualobj = lambda _: 1.0
        return mosek.rescode.ok

    monkeypatch.setattr(mosek.Task, "optimize", optimize)
    assert solve_least_sum(options, integer=False).bound == approx(bound)


def end_with(monkeypatch, ending, put):
    def optimize(task):
        put(task)
        return getattr(mosek.rescode, ending)

    monkeypatch.setattr(mosek.Task, "optimize", optimize)


def forbid_other_searches(monkeypatch):
    """The open solvers may still check weights, which takes no integers."""
    for adapter in (Highs, Scip):

        def options(self, limits, integer, original=adapter.options):
            assert not (integer and limits.nodes), f"{self.name} started."
            return original(self, limits, integer)

        monkeypatch.setattr(adapter, "options", options)


@pytest.mark.parametrize("put", [put_nothing, put_unknown_integers])
@pytest.mark.parametrize("ending", ["trm_mio_num_branches", "trm_mio_num_relaxs", "trm_max_time"])
def test_a_limit_without_weights_ends_the_attempts(monkeypatch, ending, put):
    end_with(monkeypatch, ending, put)
    forbid_other_searches(monkeypatch)
    with pytest.raises(SolverError, match="time_limit"):
        INTEGER.solve(study(0))
    with pytest.raises(SolverError, match="MOSEK stopped at its limit"):
        INTEGER.solve(study(0), "MOSEK")


def test_a_failure_without_weights_does_not(monkeypatch):
    end_with(monkeypatch, "trm_numerical_problem", put_nothing)
    assert INTEGER.solve(study(0)).solver == "HIGHS"


def test_the_best_weights_at_the_node_limit_are_kept(monkeypatch):
    best = INTEGER.solve(study(0), "HIGHS").error
    end_with(monkeypatch, "trm_mio_num_branches", put_incumbent)
    forbid_other_searches(monkeypatch)
    match = INTEGER.solve(study(0))
    assert (match.solver, match.status, match.error) == ("MOSEK", "feasible", approx(best))


@pytest.fixture
def press_ctrl_c(monkeypatch):
    """Sends a real signal between two calls of the callback. Gives the callback's answers."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(mosek.Task, "set_Progress", lambda task, callback: setattr(task, "callback", callback))
    answers = []

    def arrange(put):
        def optimize(task):
            put(task)
            answers.append(task.callback(mosek.callbackcode.begin_optimizer))
            signal.raise_signal(signal.SIGINT)
            answers.append(task.callback(mosek.callbackcode.im_mio))
            return mosek.rescode.trm_user_callback

        monkeypatch.setattr(mosek.Task, "optimize", optimize)
        return answers

    yield arrange
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parametrize(
    ("model", "solver", "put"),
    [
        (INTEGER, "auto", put_incumbent),
        (INTEGER, "MOSEK", put_incumbent),
        (CONTINUOUS, "MOSEK", put_rough_iterate),
        (CONTINUOUS, "MOSEK", put_nothing),
    ],
)
def test_ctrl_c_stops_mosek_and_gives_valid_weights(press_ctrl_c, model, solver, put):
    answers = press_ctrl_c(put)
    try:
        match = model.solve(study(0), solver)
    except KeyboardInterrupt:
        pytest.fail("No weights came back.")
    assert (answers, match.status) == ([0, 1], "feasible")
    assert match.error == approx(model.error(study(0), match.weights))


def test_ctrl_c_before_any_whole_weights_is_raised(press_ctrl_c):
    press_ctrl_c(put_nothing)
    with pytest.raises(KeyboardInterrupt):
        INTEGER.solve(study(0), "MOSEK")
