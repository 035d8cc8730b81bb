"""Integers that a rule brings in, however it spells them, and cones that no solver takes with integers."""

import runpy

import cvxpy as cp
import highspy
import numpy as np
import pyscipopt
import pytest
from pytest import approx
from studies import SPACES, study

from ednm_dsl import ModelError, SolverError, Space, Weights
from ednm_dsl.compilers.programs.solvers import mosek


def partly_integer(w, _):
    z = cp.Variable(8, integer=[tuple(range(7))])
    return [2 * w == z[:7], z[7] == 0.5]


def partly_boolean(w, _):
    z = cp.Variable(9, boolean=[tuple(range(7))], integer=[(7,)])
    return [2 * w == z[:7], z[7] == 3, z[8] == 2.5]


def on_a_diagonal(w, _):
    z = cp.Variable((7, 7), integer=True, diag=True)
    return [2 * w == cp.sum(z, axis=0), z <= 1]


#: Each allows the same weights as `Weights.subset(2)`, or more with the same optimum.
RULES = {
    "finite set": lambda w, _: [cp.FiniteSet(w, [0, 0.5])],
    "finite set by steps": lambda w, _: [cp.FiniteSet(w, [0, 0.5], ineq_form=True)],
    "inside an indicator": lambda w, _: [cp.transforms.indicator([cp.FiniteSet(w, [0, 0.5])]) <= 0],
    "bounded integers": lambda w, _: [2 * w == cp.Variable(7, integer=True, bounds=[0, 1])],
    "partly integer": partly_integer,
    "partly boolean": partly_boolean,
    "on a diagonal": on_a_diagonal,
}


@pytest.mark.parametrize(("space", "kind", "solver"), [("lipschitz", "MILP", "HIGHS"), ("kernel", "MIQP", "SCIP")])
@pytest.mark.parametrize("rule", RULES)
def test_integers_in_a_rule_reach_the_kind_the_solver_and_every_file(rule, space, kind, solver, tmp_path, monkeypatch):
    monkeypatch.setattr(mosek, "is_licensed", lambda: False)
    best = (SPACES[space] @ Weights.subset(2)).solve(study(0)).error
    program = (SPACES[space] @ Weights.custom(RULES[rule])).compile(study(0))
    match = program.solve()
    assert (program.kind, match.solver, match.status, match.error) == (kind, solver, "optimal", approx(best))

    expected = approx(best ** (2 if kind == "MIQP" else 1), abs=1e-5)
    program.write(tmp_path / "model.py")
    assert runpy.run_path(tmp_path / "model.py")["objective"].value == expected
    for name in ("model.mps", "model.lp"):
        program.write(tmp_path / name)
        scip = pyscipopt.Model()
        scip.hideOutput()
        scip.readProblem(str(tmp_path / name))
        scip.optimize()
        assert scip.getObjVal() == expected
        assert highspy.Highs().readModel(str(tmp_path / name)) != highspy.HighsStatus.kError


def test_a_finite_set_is_no_ball():
    with pytest.raises(ModelError, match="not convex"):
        (Space.custom(lambda f, X: [cp.FiniteSet(f, [0, 1])]) @ Weights.probability()).compile(study(0))


AWKWARD = {
    "MIECP": ("exponential", lambda w: cp.sum(cp.entr(w)) >= 0.5),
    "MIPCP": ("power", lambda w: cp.pnorm(w, 3, approx=False) <= 0.9),
    "MISDP": ("semidefinite", lambda w: cp.lambda_max(cp.diag(w)) <= 0.9),
}


@pytest.mark.parametrize("kind", AWKWARD)
def test_cones_that_no_solver_takes_with_integers_are_named(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(mosek, "is_licensed", lambda: False)
    cone, constraint = AWKWARD[kind]
    said, rule = f"integers together with {cone} cones", Weights.custom(lambda w, _: [constraint(w)])
    rounded, refused = (
        (SPACES["linear"] @ (rule & whole)).compile(study(0))
        for whole in (Weights.subset(3), Weights.custom(RULES["finite set"]))
    )
    for program in (rounded, refused):
        program.write(tmp_path / "model.py")
        for text in (" ".join(program.explain().split()), (tmp_path / "model.py").read_text()):
            assert program.kind == kind and said in text and "SCIP" not in text
    for solve in (refused.solve, lambda: rounded.solve("SCIP")):
        with pytest.raises(SolverError, match=f"{said}.*linear constraints and norms") as refusal:
            solve()
        assert "time" not in str(refusal.value) and "auto" not in str(refusal.value)
    assert np.count_nonzero(rounded.solve().weights) == 3 + 3


@pytest.mark.parametrize(
    ("space", "weights", "solver", "advice"),
    [
        (SPACES["kernel"], Weights.subset(2), "HIGHS", 'MIQP. Use solver="SCIP"'),
        (SPACES["lipschitz"], Weights.subset(2), "CLARABEL", 'MILP. Use solver="HIGHS"'),
        (SPACES["kernel"] + SPACES["linear"], Weights.probability(), "OSQP", 'SOCP. Use solver="CLARABEL"'),
    ],
)
def test_a_solver_of_the_wrong_kind_is_told_of_one_that_fits(space, weights, solver, advice):
    with pytest.raises(SolverError, match=f"{solver} failed: it cannot take this {advice}"):
        (space @ weights).solve(study(0), solver)
