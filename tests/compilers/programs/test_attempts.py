"""When a solver fails, "auto" goes on to the next attempt. A named solver is never swapped."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from studies import SPACES, monotone, study

from ednm_dsl import Kernel, SolverError, Space, Weights, n1
from ednm_dsl.compilers.programs.inner import _is_proven
from ednm_dsl.compilers.programs.solvers import mosek as mosek_route
from ednm_dsl.compilers.programs.solvers.adapter import Limits
from ednm_dsl.compilers.programs.solvers.call import call_solver
from ednm_dsl.compilers.programs.solvers.clarabel import Clarabel
from ednm_dsl.compilers.programs.solvers.highs import Highs

pytestmark = pytest.mark.usefixtures("through_cvxpy")
FREE = Weights.probability()
CONIC = (SPACES["linear"] + SPACES["kernel"]) @ FREE
PROBE = mosek_route.is_licensed.__wrapped__


class PanicException(BaseException):
    """As PyO3 raises it."""


@pytest.fixture(autouse=True)
def open_solvers_only(monkeypatch):
    monkeypatch.setattr(mosek_route, "is_licensed", lambda: False)


def fail(monkeypatch, adapter, error, unless=lambda options: False):
    run = adapter.run

    def failing(self, interface, data, verbose, options, ctrl_c):
        if unless(options):
            return run(self, interface, data, verbose, options, ctrl_c)
        raise error

    monkeypatch.setattr(adapter, "run", failing)


@pytest.mark.parametrize("error", [PanicException("assertion failed"), ValueError("singular")], ids=repr)
def test_the_solve_and_its_checks_try_other_settings(monkeypatch, error):
    model = (SPACES["kernel"] & Space.custom(monotone)) @ Weights.custom(lambda w, _: [cp.norm(w) <= 0.5])
    best = model.solve(study(0)).error
    fail(monkeypatch, Clarabel, error, unless=lambda options: "equilibrate_enable" in options)
    match = model.solve(study(0))
    assert (match.status, match.error) == ("optimal", approx(best, abs=1e-6))
    with pytest.raises(SolverError, match="CLARABEL failed"):
        model.solve(study(0), "CLARABEL")


@pytest.mark.parametrize(
    ("model", "adapter", "second"),
    [
        (CONIC, Clarabel, "SCS"),
        ((SPACES["lipschitz"] + SPACES["piecewise"]) @ FREE, Highs, "CLARABEL"),
        (SPACES["lipschitz"] @ Weights.custom(lambda w, _: [cp.FiniteSet(w, [0, 0.5])]), Highs, "SCIP"),
    ],
)
def test_another_solver_takes_over(monkeypatch, model, adapter, second):
    best = model.solve(study(0)).error
    fail(monkeypatch, adapter, ValueError("singular"))
    match = model.solve(study(0))
    assert (match.solver, match.error) == (second, approx(best, abs=1e-5))


def test_auto_does_not_advise_auto(monkeypatch):
    fail(monkeypatch, Clarabel, PanicException("assertion failed"))
    fail(monkeypatch, Highs, ValueError("singular"))
    with pytest.raises(SolverError, match=r"HIGHS failed: singular\. CLARABEL failed: assertion failed") as refusal:
        ((SPACES["lipschitz"] + SPACES["piecewise"]) @ FREE).solve(study(0))
    assert "auto" not in str(refusal.value)


def test_a_panic_leaves_a_ball_undecided(monkeypatch):
    def panic(*_, **__):
        raise PanicException

    monkeypatch.setattr(cp.Problem, "solve", panic)
    assert (Space.custom(monotone) @ FREE).solve(study(0)).status == "optimal"


@pytest.mark.parametrize(("space", "seed", "controls"), [("kernel", 0, 12), ("piecewise", 2, 15)])
def test_a_geometric_mean_as_a_rule(space, seed, controls, capfd):
    exact, by_logs = (
        (SPACES[space] @ Weights.custom(rule)).solve(study(seed, 3, controls))
        for rule in (
            lambda w, _: [cp.geo_mean(w, approx=False) >= 0.05],
            lambda w, _: [cp.mean(cp.log(w)) >= np.log(0.05)],
        )
    )
    assert (exact.status, exact.error) == ("optimal", approx(by_logs.error, abs=1e-6))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("seed", [11, 12, 19, 21])
def test_bounded_penalised_intersections_on_which_clarabel_stalls(seed):
    space = Space.kernel(Kernel.exponential(5), scale=None).on("x0") & Space.linear().on("x1")
    assert (space @ Weights.bounded(1 / n1)).regularized(20).solve(study(seed, 8, 22)).status == "optimal"


def let_clarabel_answer(monkeypatch, **answer):
    raw = SimpleNamespace(status="AlmostSolved", r_dual=1e-9, solve_time=0, iterations=1, **answer)
    solver = SimpleNamespace(solve=lambda: raw, set_termination_callback=id)
    monkeypatch.setattr("clarabel.DefaultSolver", lambda *_: solver)


def test_clarabels_bound_allows_for_its_dual_residual(monkeypatch):
    """The least of 1e-9·x over |x| ≤ 1e9 is −1. A dual of 0 misses by only 1e-9, and claims 0."""
    let_clarabel_answer(monkeypatch, x=[1e9], s=[0.0, 2e9], z=[0.0, 0.0], obj_val=1.0, obj_val_dual=0.0)
    x = cp.Variable()
    assert call_solver(cp.Problem(cp.Minimize(1e-9 * x), [x <= 1e9, x >= -1e9]), "CLARABEL", Limits()).bound <= -1


def test_a_value_that_meets_its_bound_is_not_proven_if_it_misses_a_constraint(monkeypatch):
    """The least x with x ≥ 5 is not 1, although no x is below 1."""
    let_clarabel_answer(monkeypatch, x=[1.0], s=[0.0, 0.0], z=[0.5, 0.5], obj_val=1.0, obj_val_dual=1.0)
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= 1, x >= 5])
    outcome = call_solver(problem, "CLARABEL", Limits())
    assert outcome.bound == approx(problem.value) and not _is_proven(problem, outcome)


@pytest.fixture
def mosek(monkeypatch):
    """MOSEK as if licensed. Each test replaces `Task.optimize`, which alone would ask for a licence."""
    monkeypatch.setattr(mosek_route, "is_licensed", lambda: True)
    return pytest.importorskip("mosek")


@pytest.mark.parametrize("code", ["err_license_feature", "err_license_max", "err_license_server"])
@pytest.mark.parametrize("weights", [FREE, Weights.subset(2)], ids=repr)
def test_auto_falls_back_when_moseks_licence_fails(mosek, monkeypatch, code, weights):
    asked = []

    def optimize(task):
        asked.append(task)
        raise mosek.Error(getattr(mosek.rescode, code), "No token.")

    monkeypatch.setattr(mosek.Task, "optimize", optimize)
    program = (CONIC.space @ weights).compile(study(0))
    assert program.solve().status == "optimal" and asked
    with pytest.raises(SolverError, match=f"MOSEK failed.*{code}.*licence"):
        program.solve("MOSEK")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("ending", ["trm_stall", "trm_max_time"])
def test_good_weights_of_unknown_status_are_kept(mosek, monkeypatch, ending):
    def optimize(task):
        """Solves the linear task in MOSEK's place. Its duals are the weights."""
        rows, columns = task.getnumcon(), task.getnumvar()
        i, j, entries = task.getatrip()
        x, (_, lower, upper) = cp.Variable(columns), task.getvarboundslice(0, columns)
        equations = sparse.csr_array((entries, (i, j)), (rows, columns)) @ x == np.array(
            task.getconboundslice(0, rows)[1]
        )
        limits = [x >= np.maximum(lower, -1e6), x <= np.minimum(upper, 1e6)]
        cp.Problem(cp.Maximize(np.array(task.getc()) @ x), [equations, *limits]).solve("HIGHS")
        task.putxx(mosek.soltype.itr, x.value)
        task.puty(mosek.soltype.itr, equations.dual_value)
        assert task.getsolsta(mosek.soltype.itr) == mosek.solsta.unknown
        return getattr(mosek.rescode, ending)

    monkeypatch.setattr(mosek.Task, "optimize", optimize)
    program = (SPACES["lipschitz"] @ Weights.bounded(0.2)).compile(study(0))
    match = program.solve("MOSEK")
    assert (match.solver, match.error) == ("MOSEK", approx(program.solve().error))


def test_the_probe_for_a_licence_gives_its_token_back(mosek, monkeypatch):
    kept = []
    monkeypatch.setattr(mosek.Task, "optimize", lambda task: kept.append(task.getintparam(mosek.iparam.cache_license)))
    assert PROBE() and kept == [mosek.onoffkey.off]
