"""Nobody's word is taken for weights, their error or a bound."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from studies import line, study

from ednm_dsl import Kernel, SolverError, Space, Study, Weights, n1
from ednm_dsl.compilers.bound.candidates import Candidate
from ednm_dsl.compilers.bound.plans import Plan
from ednm_dsl.compilers.bound.witnesses import NO_CLAIM, Claim
from ednm_dsl.compilers.checking.certify import certify

KERNEL = Space.kernel(Kernel.gaussian(1))
STEPS, FREE = Space.lipschitz("euclidean"), Weights.probability()
#: One treated unit. Under STEPS the error is the weighted mean of the distances 1, 2, 3 and 4.
LADDER = line([0], [1, 2, 3, 4])
HALVES = [0.5, 0.5]


def certified(model, data, weights, bound=0.0, plan=None, tolerance=1e-6, is_settled=True):
    """The verdict on a solver that claims an objective of 0. Weights and plan follow the order of the input."""
    program = model.compile(data)
    (task,) = program._tasks
    place = program._binding.population.units.position[task.arm.rows]
    row_at, weights = np.argsort(place), np.array(weights, dtype=float)
    in_input_order = np.argsort(place[task.instance.pool])
    if len(weights) == len(in_input_order):
        weights = weights[np.argsort(in_input_order)]
    if plan:
        stand_in = None if plan.stand_in is None else row_at[plan.stand_in[place]]
        plan = replace(plan, source=row_at[plan.source], sink=row_at[plan.sink], stand_in=stand_in)
    solution = certify(
        task.instance, Candidate(weights, 0.0, Claim.of_solver(bound), "a solver", plan, is_settled), tolerance
    )
    return replace(solution, weights=solution.weights[in_input_order])


def plan_of(*arcs, stand_in=None):
    """From arcs (source, sink, mass), with the treated numbered first. It claims that every distance is 0."""
    source, sink, mass = map(np.array, zip(*arcs, strict=True))
    return Plan(source, sink, mass.astype(float), np.zeros(len(arcs)), stand_in and np.array(stand_in))


@pytest.mark.parametrize(
    "rubbish",
    [
        np.zeros(7),
        np.full(7, np.nan),
        np.ones(7),
        np.array([2, -1, 0, 0, 0, 0, 0.0]),
        np.full(7, 1 / 7),
        np.ones(1),
    ],
)
def test_weights_outside_the_set_are_refused(rubbish):
    instance = (KERNEL @ Weights.subset(n1)).compile(study(0))._tasks[0].instance
    with pytest.raises(SolverError, match="not valid"):
        certify(instance, Candidate(rubbish, 0.0, NO_CLAIM, "a solver"), 1e-6)


def test_claims_of_error_bound_and_plan_are_checked():
    data = study(0)
    model = Space.lipschitz() @ Weights.probability()
    instance, honest = model.compile(data)._tasks[0].instance, model.solve(data)._result.solutions[0].as_candidate()
    even, even_error = np.full(7, 1 / 7), model.error(data, np.ones(7))
    for claim in (replace(honest, weights=even), Candidate(even, 0.0, Claim.of_solver(99.0), "a solver")):
        solution = certify(instance, claim, 1e-6)
        assert (solution.is_optimal, solution.error) == (False, approx(even_error))


@pytest.mark.parametrize(
    ("allowed", "weights", "cause"),
    [
        (FREE, [0.5, 0.5, 0], "one finite number a control"),
        (FREE, [0.5, 0.5, 0, np.nan], "one finite number a control"),
        (FREE, [0.5, 0.5, 0, 1e-4], "sum to 1.0001"),
        (FREE, [0.5001, 0.5, 0, -1e-4], "negative"),
        (Weights.bounded(0.4), [0.4001, 0.3999, 0.2, 0], "above the bound"),
        (Weights.multisubset(2), [0.4999, 0.5001, 0, 0], "whole numbers"),
        (Weights.subset(2), [1, 0, 0, 0], "above the bound"),
        (Weights.subset(at_least=2), [0.3, 0.3, 0.4, 0], "whole numbers"),
        (Weights.subset(at_least=2) & Weights.multisubset(4), [1 / 3, 1 / 3, 1 / 3, 0], "subset of 3"),
    ],
    ids=str,
)
def test_more_than_noise_outside_the_set_is_refused_with_its_cause(allowed, weights, cause):
    with pytest.raises(SolverError, match=cause):
        certified(STEPS @ allowed, LADDER, weights)


@pytest.mark.parametrize("allowed", [Weights.bounded(0.5), Weights.subset(2), Weights.subset(at_least=2)], ids=repr)
def test_noise_is_removed_before_the_error_is_measured(allowed):
    solution = certified(STEPS @ allowed, LADDER, [0.5 + 3e-7, 0.5 + 1e-8, 1e-9, -3e-7])
    assert solution.weights == approx([0.5, 0.5, 0, 0], abs=1e-15)
    assert solution.error == approx(1.5, abs=1e-14)


def test_a_total_that_is_off_by_noise_is_made_exact():
    weights = certified(STEPS @ Weights.bounded(0.4), LADDER, [0.4, 0.3, 0.3 - 5e-7, 0]).weights
    assert (weights.sum(), weights[0], weights[3]) == (approx(1, abs=1e-15), 0.4, 0)


def test_dust_is_kept_where_it_balances_a_huge_feature():
    model = Space.features(lambda X: X, 1) @ FREE
    dust = 2.0**-30  # Without it the error would be 1.
    solution = certified(model, line([1], [0, 0, 1 / dust]), [0.5, 0.5 - dust, dust])
    assert (solution.weights[2], solution.error) == (dust, approx(0))


@pytest.mark.parametrize(
    ("side", "outwards"),
    [
        (Weights.balanced("x"), 1),
        (Weights.balanced("x"), -1),
        (Weights.custom(lambda w, _: [w[0] <= 0.5]), 1),
        (Weights.custom(lambda w, _: [w[0] >= 0.5]), -1),
        (Weights.custom(lambda w, _: [cp.norm(w - np.array([0.4, 0.6])) <= 0.02**0.5]), 1),
    ],
    ids=["mean too low", "mean too high", "linear limit", "linear floor", "conic rule"],
)
def test_a_side_constraint_may_be_broken_only_by_noise(side, outwards):
    model, data, step = STEPS @ side, line([1], [0, 2]), outwards * np.array([1, -1])
    assert certified(model, data, 0.5 + 1e-8 * step).error == approx(1)
    with pytest.raises(SolverError, match="side constraint"):
        certified(model, data, 0.5 + 1e-5 * step)


def test_each_of_several_side_constraints_is_checked():
    model = STEPS @ (Weights.balanced("x", 5) & Weights.custom(lambda w, _: [w[0] <= 0.5]))
    with pytest.raises(SolverError, match=r"side constraint by 0\.1"):
        certified(model, line([1], [0, 2]), [0.6, 0.4])


@pytest.mark.parametrize("tolerance", [1e-9, 1e-6, 1e-2])
@pytest.mark.parametrize(("share", "status"), [(0.9, "optimal"), (1.1, "feasible")])
def test_optimal_means_a_gap_within_the_tolerance(tolerance, share, status):
    gap = share * tolerance
    solution = certified(STEPS @ FREE, LADDER, [0, 1, 0, 0], bound=2 * (1 - gap), tolerance=tolerance)
    assert (solution.status, solution.error, solution.lower_bound) == (status, 2, 2 * (1 - gap))
    assert solution.gap == approx(gap, rel=1e-3)


@pytest.mark.parametrize("bound", [2.0001, np.inf, np.nan, -np.inf, -1.0])
def test_a_bound_that_is_refuted_or_empty_proves_nothing(bound):
    solution = certified(STEPS @ FREE, LADDER, [0, 1, 0, 0], bound)
    assert (solution.status, solution.lower_bound, solution.gap) == ("feasible", 0, 1)


def test_a_bound_above_the_objective_by_rounding_is_cut_down_to_it():
    solution = certified(STEPS @ FREE, LADDER, [1, 0, 0, 0], bound=1 + 1e-9)
    assert (solution.status, solution.lower_bound) == ("optimal", 1)


def test_an_unsettled_tie_rule_is_not_optimal():
    solution = certified(STEPS @ FREE, LADDER, [1, 0, 0, 0], bound=1.0, is_settled=False)
    assert (solution.status, solution.gap, solution.as_candidate().is_settled) == ("feasible", 0, False)


def test_the_penalty_divides_by_the_base_weights():
    frame = pd.DataFrame({"x": 0, "t": [1, 0, 0], "s": [1, 1, 3]})
    model, data = (Space.constant() @ FREE).regularized(4), Study(frame, "t", ["x"], sampling_weights="s")
    # The base weights are 0.5 and 1.5 once their mean is 1, and weights in proportion to them have the least penalty.
    even, proportional = certified(model, data, HALVES), certified(model, data, [0.25, 0.75])
    assert (even.status, even.objective) == ("feasible", approx((4 * (0.25 / 0.5 + 0.25 / 1.5)) ** 0.5))
    assert (proportional.status, proportional.objective) == ("optimal", approx(2**0.5))
    assert even.lower_bound == approx(2**0.5)


def test_a_unit_with_no_base_weight_is_outside_the_pool():
    frame = pd.DataFrame({"x": [2, 2, 1, 5], "t": [1, 0, 0, 0], "s": [1, 0, 1, 1]})
    data = Study(frame, "t", ["x"], sampling_weights="s")
    assert certified(STEPS @ FREE, data, HALVES).error == approx(2)
    with pytest.raises(SolverError, match="one finite number a control"):
        certified(STEPS @ FREE, data, [1, 0, 0])


@pytest.mark.parametrize(
    "space",
    [Space.lipschitz("euclidean", caliper=2), STEPS.within("site"), Space.linear().within("site")],
    ids=repr,
)
def test_an_infinite_error_is_refused(space):
    with pytest.raises(SolverError, match="infinite"):
        certified(space @ FREE, line([0, 9], [1, 8], site=list("abab")), [0.5001, 0.4999])


def test_a_stratums_total_is_made_exact():
    model, data = Space.linear().within("site") @ FREE, line([0, 9], [1, 8], site=list("abab"))
    assert certified(model, data, [0.5 + 5e-7, 0.5 - 5e-7]).weights == approx(HALVES, abs=1e-15)


#: Each treated unit has a control at a distance of 1, and the other at 9 or 11.
TWO_PAIRS = line([0, 10], [1, 11], site=list("abba"))
STRAIGHT, CROSSED = plan_of((0, 2, 0.5), (1, 3, 0.5)), plan_of((0, 3, 0.5), (1, 2, 0.5))


@pytest.mark.parametrize(
    ("space", "error"),
    [(STEPS, 1), (3 * STEPS, 3), (3 * STEPS + Space.features(lambda X: 2 * X, 1), 5)],
    ids=["alone", "a multiple", "in a sum"],
)
def test_a_plan_that_meets_the_bound_gives_the_error(space, error):
    solution = certified(space @ FREE, TWO_PAIRS, HALVES, error, STRAIGHT)
    assert (solution.status, solution.error) == ("optimal", approx(error))
    assert solution.plan.mass is STRAIGHT.mass


@pytest.mark.parametrize("bound", [0.0, 1.0, 99.0, np.inf])
def test_a_dearer_plan_does_not_give_the_error(bound):
    assert certified(STEPS @ FREE, TWO_PAIRS, HALVES, bound, CROSSED).error == approx(1)


@pytest.mark.parametrize(("lam", "tolerance"), [(0, 0.1), (1e6, 1e-6)], ids=["a loose tolerance", "a heavy penalty"])
def test_a_slightly_dearer_plan_does_not_hide_behind(lam, tolerance):
    plan = plan_of((0, 2, 0.4999), (1, 3, 0.4999), (0, 3, 0.0001), (1, 2, 0.0001))
    model, least = (STEPS @ FREE).regularized(lam), (1 + lam / 2) ** 0.5
    assert certified(model, TWO_PAIRS, HALVES, least, plan, tolerance).error == approx(1)


@pytest.mark.parametrize(
    ("space", "data", "plan", "cost", "error"),
    [
        (STEPS, TWO_PAIRS, plan_of((0, 2, 0.5), (1, 3, 0.4999)), 0.9999, 1),
        (STEPS, TWO_PAIRS, plan_of((0, 2, 0.52), (1, 3, 0.52), (0, 3, -0.02), (1, 2, -0.02)), 0.64, 1),
        (STEPS.within("site"), TWO_PAIRS, STRAIGHT, 1, 10),
        (STEPS.within("site") + Space.features(lambda X: X, 1), TWO_PAIRS, STRAIGHT, 2, 11),
        (STEPS, line([0], [1, 3]), plan_of((0, 1, 1), stand_in=[0, 1, 1]), 1, 2),
        (Space.lipschitz("euclidean", neighbours=2), TWO_PAIRS, STRAIGHT, 1, 5.5),
    ],
    ids=[
        "mass left behind",
        "negative mass",
        "across strata",
        "across strata in a sum",
        "false twins",
        "one neighbour",
    ],
)
def test_a_cheaper_plan_that_breaks_a_rule_is_set_aside(space, data, plan, cost, error):
    solution = certified(space @ Weights.subset(2), data, HALVES, cost, plan)
    assert (solution.status, solution.error) == ("feasible", approx(error))


def test_a_plan_cannot_get_round_a_caliper_by_way_of_another_control():
    model, relay = Space.lipschitz("euclidean", caliper=1.5) @ FREE, plan_of((0, 1, 1), (1, 2, 1))
    with pytest.raises(SolverError, match="infinite"):
        certified(model, line([0], [1, 2]), [0, 1], 2.0, relay)
