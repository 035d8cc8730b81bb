"""The restrict and price loop, against independent figures and the whole CVXPY program."""

import cvxpy as cp
import numpy as np
import oracles
import pandas as pd
import pytest
from pytest import approx
from random_models import draw
from scipy.spatial.distance import cdist
from studies import LALONDE_COVARIATES as ALL
from studies import arrays, monotone, study

from ednm_dsl import EdnmWarning, InfeasibleError, Kernel, SolverError, Space, Study, Weights, datasets, n1
from ednm_dsl.compilers.algorithms.quadratic import block_dual
from ednm_dsl.compilers.engines.composed import loop
from ednm_dsl.compilers.engines.quadratic import rough_passes, spread, working_set
from ednm_dsl.compilers.search import notices, routes

FREE, LINEAR, LIPSCHITZ, G = Weights.probability(), Space.linear(), Space.lipschitz(), Space.kernel(Kernel.gaussian(4))
ADDITIVE = sum(Space.kernel(Kernel.gaussian()).on(name) for name in ALL)


@pytest.fixture
def alone(monkeypatch):
    """No falling back on the whole program."""
    monkeypatch.setattr(routes, "_whole", lambda *_: pytest.fail("The loop gave up."))


def sited(seed, treated, controls, d=3, shape="plain", sites=3):
    X, T = arrays(seed, treated, controls, d, shape)
    frame = Study.from_arrays(X, T).X
    return Study(frame.assign(T=T, site=np.arange(len(T)) % sites, half=np.arange(len(T)) // 7 % 2), "T", list(frame))


@pytest.mark.parametrize(
    ("model", "objective"),
    [
        ((10 * LINEAR + LIPSCHITZ) @ FREE, approx(0.3194114, abs=1e-7)),
        (LIPSCHITZ @ (Weights.subset(n1) & Weights.balanced(ALL, 0.05)), approx(0.4319519, abs=1e-7)),
        (LIPSCHITZ @ (Weights.bounded(1 / n1) & Weights.balanced(ALL, 0.05)), approx(0.4317477, abs=1e-7)),
        ((G @ Weights.balanced(ALL)).regularized(0.1), approx(0.023564, abs=1e-6)),
        (((LINEAR + G) @ FREE).regularized(0.1), approx(0.023564, abs=1e-6)),
        ((ADDITIVE @ FREE).regularized(0.1), approx(0.023696, abs=1e-6)),
    ],
    ids=["linear + flow", "balanced pairs", "their relaxation", "balanced kernel", "linear + kernel", "additive"],
)
def test_the_figures_of_plain_programs_on_the_cps_data(cps, alone, model, objective):
    program = model.compile(cps)
    match = program.solve()
    assert (match.status, match.objective) == ("optimal", objective)
    assert match.error == approx(model.error(cps, match.weights), abs=1e-8)
    assert "restrict and price" in " ".join(program.explain().split())


def for_the_loop(seed):
    case = draw(seed, times=6)
    space, has_sides = repr(case.ball.space), bool(case.allowed.rows)
    return (
        not case.allowed.sizes and "&" not in space and ("+" in space or has_sides or ("within" in space and case.lam))
    )


@pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")
@pytest.mark.parametrize("seed", list(filter(for_the_loop, range(500, 720))))
def test_larger_random_models_agree_with_the_whole_program(seed):
    case = draw(seed, times=6)
    try:
        program = case.model.compile(case.study, unmatched="drop")
    except InfeasibleError:
        pytest.skip("Refused before there is a program.")
    try:
        whole = program.solve("CLARABEL")
    except InfeasibleError:
        with pytest.raises(InfeasibleError):
            program.solve()
        return
    except SolverError:
        pytest.skip("The whole program is too hard for its solver.")
    match = program.solve()
    assert match.status == "optimal"
    assert whole.lower_bound - 1e-7 <= match.objective <= whole.objective + 1e-6 * max(1, whole.objective)


@pytest.mark.parametrize(
    "model",
    [
        (LINEAR + Space.lipschitz("manhattan")) @ FREE,
        (Space.lipschitz("manhattan") + Space.lipschitz().on("x0")) @ Weights.bounded(1 / n1),
        Space.lipschitz("manhattan").within("site") @ Weights.balanced("x0", 0.05),
        (LINEAR.on("x0") + LINEAR.on("x1")).within("site") @ Weights.bounded(0.03),
        (LINEAR.within("site") + Space.features(np.abs).within("half")) @ FREE,
        Space.features(np.abs, 1) @ Weights.balanced(["x0", "x1"], 0.02),
        (Space.kernel(Kernel.laplacian()).on("x0") + Space.kernel(Kernel.laplacian()).on("x1")) @ FREE,
        (Space.kernel(Kernel.laplacian()).on("x0") + Space.lipschitz().on("x1")) @ FREE,
    ],
    ids=repr,
)
def test_among_many_minimisers_the_least_norm_is_returned(alone, model):
    program = model.compile(sited(1, 25, 150, shape="grid"))
    match, whole = program.solve(), program.solve("CLARABEL")
    assert match.status == "optimal" and match.solver.startswith("restrict and price")
    assert match.weights.tolist() == approx(whole.weights.tolist(), abs=1e-4)


RULES = {
    "a share": (lambda w, s: [w @ (s.X.x0[~s.T] > 0).to_numpy() == 0.8], True),
    "absolute values": (lambda w, s: [cp.abs(w @ s.X[~s.T].to_numpy() - 0.9) <= 0.05], True),
    "the largest": (lambda w, s: [cp.max(w[::2]) <= 0.004, w[1] >= 0.05], True),
    "a sum of them": (lambda w, s: [cp.norm1(w - 1 / s.n0) <= 0.7], False),
    "a cone": (lambda w, s: [cp.sum_squares(w) <= 0.01], False),
}


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("space", [LIPSCHITZ, G, 3 * LINEAR + LIPSCHITZ], ids=repr)
def test_custom_rules(space, name):
    rule, is_linear = RULES[name]
    program = (space @ Weights.custom(rule)).regularized(0.01).compile(study(2, 15, 160, 3))
    assert (program._tasks[0].instance.allowed.other_rules == []) == is_linear
    match = program.solve()
    assert (match.status, match.objective) == ("optimal", approx(program.solve("CLARABEL").objective, abs=1e-6))


@pytest.mark.parametrize(
    "model",
    [
        (G.within("site") @ FREE).regularized(0.1),
        ((G + LINEAR).within("site") @ Weights.balanced("x0", 0.01)).regularized(0.1),
        (LIPSCHITZ.within("site") @ Weights.bounded(1 / n1)).regularized(5),
        ((G + Space.piecewise_constant(lambda X: X.x0 > 0)) @ FREE).regularized(0.01),
        ((Space.custom(monotone) + LIPSCHITZ) @ FREE).regularized(0.1),
        (2 * G + 0.1 * Space.lipschitz(caliper=3)) @ Weights.bounded(0.02),
    ],
    ids=repr,
)
def test_strata_cells_and_terms_with_no_rule(alone, model):
    program = model.compile(sited(3, 40, 240))
    match = program.solve()
    assert (match.status, match.objective) == ("optimal", approx(program.solve("CLARABEL").objective, abs=1e-6))


@pytest.mark.parametrize("newton_fails", [False, True])
@pytest.mark.parametrize(("space", "sites"), [(G, 30), (LINEAR, 19), (LINEAR, 21)], ids=repr)
def test_many_strata_tied_by_a_penalty(alone, monkeypatch, space, sites, newton_fails):
    if newton_fails:
        monkeypatch.setattr(block_dual, "_MOST_STEPS", 1)
    program = (space.within("site") @ FREE).regularized(0.1).compile(sited(5, 70, 500, sites=sites))
    match = program.solve()
    assert (match.status, match.objective) == ("optimal", approx(program.solve("CLARABEL").objective, abs=1e-6))


@pytest.mark.parametrize("space", [LIPSCHITZ, G, LINEAR + G], ids=repr)
def test_impossible_balance_is_proven_impossible(alone, space):
    with pytest.raises(InfeasibleError, match="conditions of the weight set"):
        (space @ Weights.balanced(["x0", "x1"], 0.1)).solve(study(0, 30, 900, shape="apart"))


@pytest.mark.parametrize("costly", [0, np.inf])
@pytest.mark.parametrize(("module", "threshold"), [(spread, "_MOST_FREE"), (working_set, "_LARGEST")])
@pytest.mark.parametrize("cap", [1, 0.0015])
def test_widely_spread_kernel_weights(alone, monkeypatch, module, threshold, costly, cap):
    X, T = arrays(2, 100, 1600, 6)
    monkeypatch.setattr(module, threshold, 300)
    monkeypatch.setattr(loop, "_CHEAP_PASS", costly)
    match = (
        (Space.kernel(Kernel.gaussian(3), scale=None) @ Weights.bounded(cap))
        .regularized(2)
        .solve(Study.from_arrays(X, T))
    )
    K, w = np.exp(-cdist(X, X, "sqeuclidean") / 9), cp.Variable(1600, bounds=[0, cap])
    squared = cp.quad_form(w, cp.psd_wrap(K[np.ix_(~T, ~T)] + 2 * np.eye(1600))) - 2 * K[np.ix_(T, ~T)].mean(axis=0) @ w
    best = cp.Problem(cp.Minimize(1e3 * squared), [cp.sum(w) == 1]).solve("PIQP", backend="dense") / 1e3
    best, a = np.sqrt(best + K[np.ix_(T, T)].mean()), oracles.signed(T, match.weights[~T])
    assert (match.status, match.solver, match.error) == ("optimal", "restrict and price", approx(np.sqrt(a @ K @ a)))
    assert match.lower_bound - 1e-8 <= best <= match.objective + 1e-8 <= best + 1.1e-6


@pytest.mark.parametrize(
    ("kernel", "cap", "lam", "solver"),
    [
        (Kernel.gaussian(3), 1, 2, "rough passes"),
        (Kernel.gaussian(3), 0.0015, 2, "rough passes"),
        (Kernel.laplacian(3), 1, 2, "rough passes"),
        (Kernel.gaussian(3), 1, 2, "restrict and price"),
    ],
)
def test_rough_passes_end_in_an_exact_proof(alone, monkeypatch, kernel, cap, lam, solver):
    X, T = arrays(2, 100, 1600, 6)
    X[np.flatnonzero(~T)[:200]] = X[np.flatnonzero(~T)[200:400]]
    model, twins = (Space.kernel(kernel, scale=None) @ Weights.bounded(cap)).regularized(lam), Study.from_arrays(X, T)
    best = model.solve(twins)
    monkeypatch.setattr(spread, "_MOST_FREE", 300)
    monkeypatch.setattr(rough_passes, "_CHEAP_PASS", 0)
    monkeypatch.setattr(rough_passes, "_MOST_ROUGH", 40 if solver == "rough passes" else 1)
    match, r = model.solve(twins), cdist(X, X) / 3
    K, a = np.exp(-(r**2) if "gaussian" in repr(kernel) else -r), oracles.signed(T, match.weights[~T])
    assert (best.solver, match.solver, match.status) == ("working set", solver, "optimal")
    assert match.error == approx(np.sqrt(a @ K @ a), rel=1e-9)
    assert match.lower_bound - 1e-9 <= best.objective <= match.objective + 1e-9 <= best.objective + 1.1e-6
    assert np.array_equal(a[~T][:200], a[~T][200:400])


@pytest.mark.parametrize("space", [10 * LINEAR + LIPSCHITZ, LINEAR + G], ids=repr)
def test_a_time_limit_gives_the_first_valid_weights(alone, space, capsys):
    data, model = study(4, 100, 3000, 5), (space @ Weights.balanced("x0", 0.01)).regularized(0.01)
    match = model.solve(data, time_limit=1e-6, progress=True)
    assert match.status == "feasible" and "gap" in capsys.readouterr().err
    assert abs(match.balance().smd_after["x0"]) <= 0.01 + 1e-8 and match.lower_bound <= model.solve(data).objective


def test_a_large_whole_program_is_announced_before_the_wait(monkeypatch):
    data = study(0, 10, 30)
    monkeypatch.setattr(notices, "_LARGE", 100)
    assert "Wait" not in ((LINEAR + LIPSCHITZ) @ FREE).compile(data).explain()
    for space, advice in ((LINEAR & LIPSCHITZ, "Either space"), (Space.custom(monotone) + LIPSCHITZ, "others imply")):
        program = (space @ FREE).compile(data)
        assert advice in " ".join(program.explain().split())
        with pytest.warns(EdnmWarning, match=f"coefficients.*{advice}"):
            program.solve()


def test_a_stalled_restriction_is_solved_again_with_elastic_terms(alone):
    frame, random = datasets.lalonde("cps"), np.random.default_rng(0)
    copies = [frame]
    for _ in range(9):
        moved = {name: frame[name] * random.lognormal(0, 0.05, len(frame)) for name in ("re74", "re75")}
        copies.append(frame.assign(age=frame.age + random.integers(-1, 2, len(frame)), **moved))
    tenfold = Study(pd.concat(copies, ignore_index=True), "treat", ALL)
    assert ((10 * LINEAR + LIPSCHITZ) @ FREE).solve(tenfold).status == "optimal"
