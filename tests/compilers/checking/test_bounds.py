"""Engines that lie. A false witness, or none, never gives "optimal", and no witness gives too high a bound."""

import logging
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from ednm_dsl import Kernel, Space, Study, Weights, n1
from ednm_dsl.compilers.algorithms.flows import neighbours
from ednm_dsl.compilers.bound import witnesses as w
from ednm_dsl.compilers.bound.candidates import Candidate
from ednm_dsl.compilers.bound.pieces import pieces
from ednm_dsl.compilers.bound.plans import Plan
from ednm_dsl.compilers.checking import potentials
from ednm_dsl.compilers.checking.bounds import lower_bound
from ednm_dsl.compilers.checking.plan_cost import plan_cost
from ednm_dsl.compilers.search import first_answers, routes, solve
from ednm_dsl.spaces.data.distances import PointDistances

FREE, NEAR, GAUSSIAN = Weights.probability(), Space.lipschitz("euclidean"), Space.kernel(Kernel.gaussian())
CELLS = Space.piecewise_constant(lambda X: X.a > 0.5)
MODELS = {
    "neighbours": NEAR @ FREE,
    "three neighbours": Space.lipschitz("euclidean", neighbours=3) @ FREE,
    "pairs": NEAR @ Weights.subset(n1),
    "penalised pairs, times 3": (3 * NEAR @ Weights.subset(n1)).regularized(1),
    "penalised flow": (NEAR @ FREE).regularized(2),
    "cells": CELLS @ Weights.bounded(0.03),
    "penalised cells": (CELLS @ FREE).regularized(20),
    "whole cells": CELLS @ Weights.subset(31),
    "features": (Space.linear() @ FREE).regularized(5),
    "features in bands": (Space.splines(knots=3) @ Weights.balanced(["a"], 0.01)).regularized(30),
    "kernel": GAUSSIAN @ FREE,
    "kernel in bands": (GAUSSIAN @ Weights.balanced(["a", "b"], 0.01)).regularized(3),
    "variation": (Space.variation(depth=2) @ FREE).regularized(1),
    "a one-way flow": Space.lipschitz("euclidean", increasing=["a"]) @ FREE,
    "a custom ball": (Space.custom(lambda f, X: [cp.norm(f) <= 1, f <= X.a.abs().to_numpy()]) @ FREE).regularized(1),
    "any sign": ((GAUSSIAN + CELLS) @ Weights.general(Weights.bounded(0.06))).regularized(0.1),
    "entropy": (GAUSSIAN @ Weights.bounded(0.05)).regularized(0.01, "entropy"),
    "strata": GAUSSIAN.within("site") @ FREE,
    "a sum in strata": ((NEAR + 2 * GAUSSIAN + CELLS).within("site") @ FREE).regularized(1),
}


@pytest.fixture(scope="module")
def study():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(56, 2)).round(1), columns=["a", "b"])
    frame.loc[50:] = frame.loc[40:45].to_numpy()  # Some controls are identical.
    frame = frame.assign(t=frame.index < 12, site=frame.index % 2)
    return Study(frame.assign(a=frame.a + 0.8 * frame.t), "t", ["a", "b"])


@pytest.fixture(scope="module", params=MODELS)
def honest(request, study):
    """The program, its instance, and the solution."""
    program = MODELS[request.param].compile(study)
    match = program.solve()
    assert (match.status, match.proof) == ("optimal", "checked")
    return program, program._tasks[0].instance, match._result.solutions[0]


def corrupted(witness, random):
    """With its numbers stretched and moved, and its stated radius cut."""

    def moved(values):
        size = abs(values).max(initial=0) or 1
        return values * random.choice([1, 1, 3, 100, -1]) + random.choice([0, 1e-3, 1]) * size * random.normal(
            size=len(values)
        )

    match witness:
        case w.Dual(functions, radius, totals, sides):
            prices = (None if each is None else moved(each) for each in (totals, sides))
            share = random.choice([witness.share_up, 0, 0.3, 1.5])
            functions = [corrupted(each, random) for each in functions]
            return w.Dual(functions, radius * random.choice([0, 0.5, 1]), *prices, share)
        case w.Coefficients(values) | w.Combination(values) | w.BallPoint(values):
            return type(witness)(moved(values))
        case w.FlowPrices(prices, stand_in):
            return w.FlowPrices(moved(prices), random.permutation(stand_in) if random.random() < 0.2 else stand_in)
        case w.Rewritten(rule, inner):
            return w.Rewritten(rule, corrupted(inner, random))
        case w.ByStratum(parts):
            return w.ByStratum([corrupted(each, random) for each in parts])
    return replace(witness)


def test_the_checked_bound_is_the_optimum_that_another_solver_finds(honest):
    program, instance, solution = honest
    value = program.problem.solve("SCIP" if program.problem.is_mixed_integer() else "CLARABEL")
    assert lower_bound(instance, solution.claim.witness).value == approx(
        value**0.5 if instance.is_squared else value, rel=1e-5
    )


@given(seed=st.integers(0, 10_000))
def test_no_witness_gives_a_bound_above_the_optimum(honest, seed):
    _, instance, solution = honest
    false = corrupted(solution.claim.witness, np.random.default_rng(seed))
    assert lower_bound(instance, false).value <= solution.objective * (1 + 1e-9)


def test_an_engine_that_lies_is_never_believed(honest, study, monkeypatch):
    program, instance, solution = honest
    size, n0 = instance.allowed.size, len(instance.pool)
    poor = np.full(n0, 1 / n0)
    if instance.allowed.bands:
        poor = (Space.constant() @ program._model.weights).solve(study)._result.solutions[0].weights
    if size:  # Those of least first covariate.
        poor = (np.argsort(np.argsort(program._binding.population.units.X[instance.pool, 0])) < size) / size
    own = w.Dual([w.Combination(instance.signed(poor))], radius=1e-9)
    lies = [
        None,
        own,
        w.Dual([]),
        w.WholeCells(),
        w.ByStratum([]),
        w.Rewritten("by magic", None),
        solution.claim.witness,
    ]
    lies += [w.Dual([w.FlowPrices(np.full(len(instance.view), bad))], 1.0) for bad in (np.nan, np.inf, 1e9)]

    def solved(claim):
        monkeypatch.setattr(solve, "auto", lambda *_: iter([Candidate(poor, claim.bound, claim, "a liar")]))
        return program.solve()

    objective = solved(w.NO_CLAIM).objective
    assert objective > 1.001 * solution.objective
    for lie in lies:
        match = solved(w.Claim(objective, lie))
        assert match.status == "feasible" and match.lower_bound <= solution.objective * (1 + 1e-9)


@pytest.mark.parametrize(
    ("model", "solver"),
    [
        (NEAR @ FREE, "HIGHS"),
        (Space.features(lambda X: X, 1) @ Weights.subset(5), "auto"),
        ((NEAR & GAUSSIAN) @ FREE, "auto"),
        (GAUSSIAN @ Weights.custom(lambda weights, _: [cp.norm(weights) <= 0.17]), "auto"),
    ],
    ids=["a named solver", "branch and bound", "an intersection", "a conic rule"],
)
def test_a_bound_that_cannot_be_checked_is_marked(study, model, solver):
    match = model.solve(study, solver)
    assert match.proof == "solver" and "the solver's word" in " ".join(repr(match).split())


@given(st.integers(0, 1000), st.sampled_from([1, 2]), st.sampled_from([1, 3]), st.sampled_from([np.inf, 1.0]))
def test_the_least_costs_are_those_of_the_whole_table(seed, dimensions, k, caliper):
    random, sources, columns = np.random.default_rng(seed), np.arange(20), np.arange(20, 70)
    distances = PointDistances(
        random.normal(size=(70, dimensions)), 2, caliper=caliper, neighbours=np.full(70, k) if k > 1 else None
    )
    prices = np.append(np.full(20, np.inf), random.exponential(size=50) * (random.random(50) < 0.5))
    count = np.append(np.zeros(20, int), random.integers(1, 3, 50))
    table = np.repeat(distances.between(sources, columns) + prices[columns], count[columns], axis=1)
    expected, offers = np.sort(table, axis=1)[:, :k].mean(axis=1), potentials.Offers(columns, prices, count)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(potentials, "FEW_ROWS", 0)
        assert potentials.least_costs(distances, sources, offers) == approx(expected)
    found, cost = neighbours.nearest(distances, sources[:15], columns, 4)
    distances.searched.append(neighbours.Neighbours(sources[:15], columns, columns[found], cost))
    assert potentials.least_costs(distances, sources, offers) == approx(expected)


def test_each_choice_and_each_fall_back_is_logged(study, caplog, monkeypatch):
    monkeypatch.setattr(routes, "working_set", lambda *_: iter([]))
    with caplog.at_level(logging.INFO, "ednm_dsl"):
        assert (2 * GAUSSIAN @ FREE).solve(study).status == "optimal"
    assert [message.split(",")[0] for message in caplog.messages[:3]] == [
        "Route: a multiple of a space",
        "Route: quadratic",
        "The engine found no weights",
    ]


@pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")
@pytest.mark.parametrize("space", [NEAR & GAUSSIAN, (Space.linear() + (GAUSSIAN & NEAR)).within("site")], ids=repr)
def test_an_intersection_that_runs_out_of_time_gives_weights_and_an_upper_bound(study, space, monkeypatch):
    monkeypatch.setattr(first_answers, "is_costly_to_evaluate", lambda _: True)
    model = (space @ FREE).regularized(0.1)
    match = model.solve(study, time_limit=1e-9)
    assert match.status == "feasible" and "never smaller" in " ".join(repr(match).split())
    assert match.error >= model.error(study, match.weights) - 1e-7
    patient = model.solve(study, time_limit=600)
    assert patient.objective == approx(model.solve(study).objective) and "never smaller" not in repr(patient)


@pytest.mark.parametrize("allowed", [Weights.bounded(1 / n1), Weights.subset(n1)], ids=repr)
def test_pairs_under_balance_have_a_valid_first_answer_when_there_is_no_time(study, allowed, monkeypatch):
    monkeypatch.setattr(first_answers, "_MANY_PAIRS", 0)
    model = NEAR @ (allowed & Weights.balanced(["a", "b"], 0.1))
    best, hurried = model.solve(study), model.solve(study, time_limit=1e-9)
    assert hurried.balance().smd_after.abs().max() <= 0.1 + 1e-6
    assert 0 < hurried.lower_bound <= best.error + 1e-9 <= hurried.error + 2e-9
    assert hurried.error == approx(model.error(study, hurried.weights))
    assert model.solve(study, time_limit=600).error == approx(best.error)


def solved(model, study, **options):
    program = model.compile(study, **options)
    return program._tasks[0].instance, program.solve()._result.solutions[0]


@pytest.mark.parametrize("weights", [FREE, Weights.bounded(0.2), Weights.bounded(0.06)], ids=str)
@pytest.mark.filterwarnings("ignore:The base weights")
def test_identical_controls_with_unequal_base_weights_keep_to_each_neighbours_share(weights):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(56, 2)).round(1), columns=["a", "b"])
    frame.loc[50:] = frame.loc[40:45].to_numpy()
    treated = frame.index < 12
    frame = frame.assign(t=treated, a=frame.a + 0.8 * treated, s=np.where(treated, 1, random.integers(1, 6, 56)))
    study = Study(frame, "t", ["a", "b"], sampling_weights="s")
    model = Space.lipschitz("euclidean", neighbours=3) @ weights
    match = model.solve(study)
    assert match.error == approx(model.error(study, match.weights), rel=1e-9)


def test_a_plan_cannot_exceed_a_neighbours_share_by_repeating_an_arc(study):
    instance, _ = solved(MODELS["three neighbours"], study)
    sources, sinks = np.tile(instance.sources, 3), np.tile(instance.pool[:12], 3)
    mass = np.full(36, 1 / 36)
    a = instance.signed(np.bincount(sinks, mass, len(instance.view))[instance.pool])
    assert plan_cost(instance, a, Plan(sources, sinks, mass, np.zeros(36))) == np.inf


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("rule", [None, "only_capped", "relaxed"])
def test_a_witness_that_ignores_settled_pairs_proves_nothing(study, rule):
    model = Space.lipschitz("euclidean", caliper=0.6) @ Weights.subset(2 * n1)
    instance, solution = solved(model, study, unmatched="fewer")
    prices = np.zeros(len(instance.view))
    prices[instance.pool] = 5 * (instance.allowed.held.weights > 0)
    dual = w.Dual([w.FlowPrices(prices)], 1.0)
    assert lower_bound(instance, w.Rewritten(rule, dual) if rule else dual).value <= solution.objective


@pytest.mark.parametrize(("p", "size"), [(2, 1e-170), (101, 1e-4)])
def test_a_norm_that_would_underflow_is_not_taken_for_0(study, p, size):
    instance, solution = solved(Space.features(lambda X: X, p) @ Weights.bounded(0.03), study)
    tiny = w.Dual([w.Coefficients(np.array([size, 0]))], size / 100)
    assert 0 < lower_bound(instance, tiny).value <= solution.objective * (1 + 1e-9)


def test_prices_that_cancel_between_a_flow_and_the_strata_leave_no_bound(study):
    instance, _ = solved((NEAR + Space.linear()).within("site") @ FREE, study)
    for price in np.random.default_rng(0).uniform(1, 9, 20):
        functions = [
            w.FlowPrices(np.full(len(piece.target), price))
            if "Transport" in type(piece.term).__name__
            else w.Coefficients(np.zeros(2))
            for piece in pieces(instance)
        ]
        assert lower_bound(instance, w.Dual(functions, 1e-18, np.full(2, -price))).value == 0
