"""A hundred of the models that `make soak` runs, and proof that the referee can fail them."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from random_models import COVARIATES, Allowed, Ball, Case, draw
from referee import judge
from smaller_sets import check_refusal
from soak import outcome

from ednm_dsl import Space, Study, Weights


@pytest.mark.parametrize("seed", range(100))
def test_a_random_model(seed):
    assert outcome(seed) in ("optimal", "feasible", "refused")


@pytest.mark.filterwarnings("ignore")
def test_the_referee_catches_a_wrong_error_a_wrong_optimum_and_a_wrong_refusal():
    frame = pd.DataFrame({"x0": [0, 1, 2, 3, 4, 5.0], "x1": 0, "T": np.arange(6) < 1})
    steps = Ball(Space.lipschitz("euclidean"), lambda f, t, rows, sign: [cp.abs(cp.diff(f)) <= t])
    case = Case(frame, steps, Allowed(Weights.probability()), 0, "raise")
    assert judge(case) == "optimal"
    for message, wrong in {
        "over the ball": replace(case, ball=replace(case.ball, space=2 * case.ball.space)),
        "above": replace(case, allowed=replace(case.allowed, weights=Weights.bounded(0.21))),
        "wrongly refused": replace(case, allowed=replace(case.allowed, weights=Weights.subset(99))),
    }.items():
        with pytest.raises(AssertionError, match=message):
            judge(wrong)


def test_a_refusal_of_what_a_smaller_set_serves_is_caught(monkeypatch):
    frame = pd.DataFrame({"x0": [0, 0, 9, 0, 9.0], "x1": 0, "T": np.arange(5) < 3})
    near = Ball(Space.lipschitz("euclidean", caliper=1).on("x0"), inside=None)
    any_subset = Allowed(Weights.subset(at_least=1), sizes=lambda kept, pool: range(1, pool + 1))
    case = Case(frame, near, any_subset, 0, "drop")
    check_refusal(case)
    monkeypatch.setattr("ednm_dsl._planning.tasks.is_ruled_out", lambda *arguments: False)
    with pytest.raises(AssertionError, match="is served"):
        check_refusal(case)


@pytest.mark.filterwarnings("ignore")
def test_a_nearly_singular_kernel_in_an_intersection_still_gets_an_answer():
    case = draw(4901, plain=True)
    match = case.model.solve(Study(case.frame, "T", COVARIATES), unmatched="drop")
    # The kernel's eigenvalues reach 4e-23. In 80 digits the error is 3.13397, and rounding it moves the last two.
    assert match.error == pytest.approx(3.13397, abs=1e-3)


@pytest.mark.parametrize("seed", [8832, 9388], ids=["a stratum's total", "the error under a heavy penalty"])
def test_what_a_solver_leaves_inexact_is_made_exact(seed):
    assert judge(draw(seed, plain=True)) in ("optimal", "feasible")


@pytest.mark.parametrize(
    "seed",
    [4072, 4792, 7064],
    ids=["balance in an asymmetric ball's strata", "neighbours in a subset", "in a multisubset"],
)
def test_dropping_mends_what_only_the_restrictions_together_forbid(monkeypatch, seed):
    # The faults that these seeds show were found without base weights, which would change the models.
    monkeypatch.setattr("random_models._with_base_weights", lambda random, setting: setting)
    assert judge(draw(seed, older=True)) in ("optimal", "feasible")


def test_a_search_for_a_fixed_count_ends_with_a_verdict():
    assert judge(draw(4567, older=True)) == "refused"
