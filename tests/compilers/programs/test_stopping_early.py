"""A time limit or Ctrl-C in the middle of a solver's run gives valid weights."""

import signal

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from studies import SPACES, arrays, study

from ednm_dsl import SolverError, Space, Study, Weights, n1
from ednm_dsl.compilers.programs import outer
from ednm_dsl.compilers.programs.solvers import mosek
from ednm_dsl.compilers.programs.solvers.interruption import Interruption

pytestmark = pytest.mark.usefixtures("through_cvxpy")
KERNEL, LIPSCHITZ, FREE = SPACES["kernel"], SPACES["lipschitz"], Weights.probability()
SIDES = Weights.bounded(0.1) & Weights.balanced("x0", 0.01) & Weights.custom(lambda w, _: [cp.norm(w) <= 0.2])
CONTINUOUS = {
    "plain": (KERNEL + LIPSCHITZ) @ FREE,
    "linear": (LIPSCHITZ + SPACES["piecewise"]) @ Weights.bounded(0.1),
    "sides": (KERNEL + LIPSCHITZ) @ SIDES,
    "tied strata": (KERNEL.within("site") + LIPSCHITZ) @ SIDES,
    "free strata": (KERNEL + LIPSCHITZ).within("site") @ FREE,
    "caliper": (KERNEL + Space.lipschitz("euclidean", caliper=1.2)) @ FREE,
    "intersection": (KERNEL & LIPSCHITZ) @ FREE,
    "whole flow": LIPSCHITZ @ Weights.subset(n1),
}


def sites():
    X, T = arrays(0, 20, 60)
    return Study(Study.from_arrays(X, T).X.assign(T=T, site=np.arange(80) % 3), "T", ["x0", "x1"])


@pytest.fixture(autouse=True)
def open_solvers_only(monkeypatch):
    monkeypatch.setattr(mosek, "is_licensed", lambda: False)


@pytest.fixture
def no_time(monkeypatch):
    """The clock has run out, and so has Clarabel's own on any processor."""
    limits = outer.Limits
    monkeypatch.setattr(outer, "Limits", lambda **given: limits(**given | {"seconds": 1e-12}))
    return {"time_limit": 1e-12}


@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_time_limit_gives_valid_weights(name, solver, no_time):
    model, data = CONTINUOUS[name], sites()
    match = model.solve(data, solver, **no_time)
    weights = match.weights[~data.T]
    assert match.status == "feasible" or name == "whole flow"
    assert weights.sum() == approx(1) and weights.min() >= 0
    assert match.error == approx(model.error(data, match.weights)) and np.isfinite(match.error)
    if name in ("sides", "tied strata"):
        assert weights.max() <= 0.1 + 1e-9 and np.linalg.norm(weights) <= 0.2 + 1e-6
    if name == "whole flow":
        assert set(weights) == {0, 1 / 20}


@pytest.mark.parametrize("limit", [None, 1e6])
def test_rubbish_with_time_to_spare_is_refused(limit):
    with pytest.raises(SolverError, match="not valid"):
        CONTINUOUS["plain"].solve(sites(), "CLARABEL", time_limit=limit, max_iter=0)


@pytest.fixture
def press_ctrl_c(monkeypatch):
    """Sends a real signal from inside the solver, when `ready(number of checks so far)`. Gives the later checks."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    is_requested, checks, later = Interruption.is_requested.fget, [], []

    def arrange(ready):
        def check(self):
            checks.append(None)
            if later or ready(len(checks)):
                later.append(None)
                if len(later) == 1:
                    signal.raise_signal(signal.SIGINT)
            return is_requested(self)

        monkeypatch.setattr(Interruption, "is_requested", property(check))
        return later

    yield arrange
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


HARD_MILP = Space.features(lambda X: np.sin(3 * X), np.inf) @ Weights.subset(20)


@pytest.mark.parametrize(
    ("solver", "model", "data", "checks"),
    [
        ("SCIP", KERNEL @ Weights.multisubset(n1), study(1, 30, 60, 4), 1000),
        ("auto", KERNEL @ Weights.subset(n1), study(1, 30, 90, 6), 100),
        ("HIGHS", HARD_MILP, study(1, 40, 150, 20), 22),
        ("HIGHS", CONTINUOUS["linear"], sites(), 1),
        ("CLARABEL", CONTINUOUS["sides"], sites(), 3),
        ("auto", CONTINUOUS["sides"], sites(), 3),
        ("auto", CONTINUOUS["free strata"], sites(), 3),
    ],
)
def test_ctrl_c_stops_a_solver_quietly_with_its_best_weights(solver, model, data, checks, press_ctrl_c, capfd):
    program = model.compile(data)
    later = press_ctrl_c(lambda count: count == checks)
    try:
        match = program.solve(solver, time_limit=600)
    except KeyboardInterrupt:
        pytest.fail("No weights came back.")
    assert match.status == "feasible" and 0 < len(later) < 500
    assert match.error == approx(model.error(data, match.weights))
    assert capfd.readouterr() == ("", "")


def test_ctrl_c_before_any_weights_is_raised(press_ctrl_c):
    program = (KERNEL @ (Weights.subset(n1) & Weights.balanced("x0", 1e-5))).compile(study(1, 30, 60))
    press_ctrl_c(lambda count: True)
    with pytest.raises(KeyboardInterrupt):
        program.solve("SCIP")
