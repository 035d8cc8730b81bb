"""Whole controls for sums and under side constraints, with no branch and bound on the whole program."""

import numpy as np
import pytest
from pytest import approx
from random_models import draw
from referee import Referee
from studies import LALONDE_COVARIATES as ALL
from studies import study

from ednm_dsl import InfeasibleError, Kernel, SolverError, Space, Weights, n1
from ednm_dsl.compilers.engines.integer import reduced_costs, relax_and_search

LINEAR, LIPSCHITZ, G = Space.linear(), Space.lipschitz(), Space.kernel(Kernel.gaussian(4))
PAIRS = Weights.subset(n1)


@pytest.fixture
def priced(monkeypatch):
    monkeypatch.setattr(relax_and_search, "_may_finish", lambda *_, **__: False)


def fixed_sizes():
    cases = ((seed, draw(seed, plain=True)) for seed in range(260))
    plain = (
        (seed, case) for seed, case in cases if case.allowed.sizes and "at_least" not in repr(case.allowed.weights)
    )
    return [seed for seed, case in plain if case.allowed.rows or "+" in repr(case.ball.space)]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", fixed_sizes())
def test_bounds_from_reduced_costs_against_enumeration(priced, monkeypatch, seed):
    # So few that most programs are cut short, and their bound rests on the reduced costs of what was left out.
    monkeypatch.setattr(reduced_costs, "_MOST_LINEAR", 7)
    monkeypatch.setattr(reduced_costs, "_MOST_CURVED", 4)
    case = draw(seed, plain=True)
    T = case.frame["T"].to_numpy()
    referee = Referee(case, ~T, T)
    try:
        match = case.model.solve(case.study, unmatched=case.unmatched)
    except InfeasibleError:
        assert np.isinf(referee.optimum(T))
    else:
        best = referee.optimum(T & (match.weights.to_numpy() > 0))
        assert match.lower_bound - 1e-5 * max(1, best) <= best <= match.objective + 1e-5 * max(1, best)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "model",
    [
        LIPSCHITZ @ (PAIRS & Weights.balanced(["x0", "x1"], 0.03)),
        LIPSCHITZ @ (Weights.multisubset(2 * n1) & Weights.balanced(["x0", "x1"], 0.01)),
        (LIPSCHITZ + Space.features(lambda X: X, np.inf)) @ PAIRS,
        LIPSCHITZ @ (Weights.subset(7) & Weights.balanced(["x0", "x1"], 0.05)),
    ],
    ids=repr,
)
def test_reduced_costs_prove_what_branch_and_bound_on_everything_does(priced, model, seed):
    program = model.compile(study(seed, 12, 70))
    match = program.solve()
    assert (match.status, match.error) == ("optimal", approx(program.solve("HIGHS", time_limit=100).error, abs=1e-6))


@pytest.mark.parametrize("space", [LIPSCHITZ, G, Space.piecewise_constant(lambda X: X.age > 25)], ids=repr)
def test_a_slack_constraint_changes_nothing(nsw, space):
    free, bound = ((space @ weights).solve(nsw, work=0.2) for weights in (PAIRS, PAIRS & Weights.balanced(ALL, 1)))
    assert bound.weights.equals(free.weights) and bound.status == free.status


@pytest.mark.parametrize(
    "model",
    [
        G @ (PAIRS & Weights.balanced(ALL, 0.01)),
        (10 * LINEAR + LIPSCHITZ) @ PAIRS,
        (LINEAR + G) @ (PAIRS & Weights.balanced(["black", "marr"])),
        LIPSCHITZ @ (Weights.subset(300) & Weights.balanced(ALL, 0.05)),
        (G.within("marr") @ Weights.multisubset(n1)).regularized(0.1),
    ],
    ids=["kernel", "linear + flow", "fine balance", "an awkward size", "strata"],
)
def test_local_search_on_the_cps_data_is_valid_and_near_its_bound(cps, model):
    match = model.solve(cps, work=0.3)
    assert match.error == approx(model.error(cps, match.weights))
    assert match.objective < 1.6 * match.lower_bound


def test_a_balanced_subset_of_any_size_with_nearly_equal_means(cps):
    match = (LINEAR @ (Weights.subset(at_least=n1) & Weights.balanced(ALL, 0.1))).solve(cps)
    assert match.error < 1e-3 and match.ess >= 185 - 1e-9 and match.balance().smd_after.abs().max() <= 0.1


def test_exact_balance_that_no_search_reaches_is_refused_with_a_way_out(cps):
    with pytest.raises(SolverError, match=r"raise the tolerance of Weights\.balanced"):
        (LIPSCHITZ @ (PAIRS & Weights.balanced(ALL))).solve(cps, work=0.1)
