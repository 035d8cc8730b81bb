"""Spaces that users state, alone and composed."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import oracles
import pytest
import sympy
from pytest import approx
from scipy import sparse
from scipy.spatial.distance import cdist
from studies import SPACES, WEIGHTS, arrays, compose, control_weights, differences, monotone, study

from ednm_dsl import Ball, InfeasibleError, Kernel, ModelError, Space, Study, Weights, check_space, n1

FREE = Weights.probability()


def restatements(name, X, T):
    n, Z, D = len(X), oracles.whiten(X, T), oracles.mahalanobis(X, T)
    if name == "lipschitz":
        i, j = np.triu_indices(n, 1)
        A = (np.eye(n)[i] - np.eye(n)[j]) / D[i, j, None]
        operators = [Space.operator(lambda X, A=form: A, np.inf) for form in (A, sparse.csr_matrix(A))]
        return [*operators, Space.custom(lambda f, X: [cp.abs(f[i] - f[j]) <= D[i, j]])]
    spectrum, axes = np.linalg.eigh(np.exp(-cdist(Z, Z, "sqeuclidean") / 1.5**2))
    phi, p = {
        "piecewise": (np.column_stack([X[:, 0] < 0, X[:, 0] >= 0]) * 1.0, np.inf),
        "linear": (Z, 2),
        "kernel": (axes * np.sqrt(spectrum.clip(0)), 2),
    }[name]

    def ball(f, X):
        beta = cp.Variable(phi.shape[1])
        return [f == phi @ beta, cp.norm(beta, p) <= 1]

    return [
        Space.features(lambda X: phi, p),
        Space.features(lambda X: sparse.csr_array(phi), p),
        Space.custom(ball),
    ]


@pytest.mark.parametrize("weights", ["probability", "bounded", "subset"])
@pytest.mark.parametrize("name", SPACES)
def test_a_restated_built_in_space_gives_the_same_error(name, weights):
    X, T = arrays(0)
    data = Study.from_arrays(X, T)
    expected = (SPACES[name] @ WEIGHTS[weights]).solve(data).error
    for space in restatements(name, X, T):
        match = (space @ WEIGHTS[weights]).solve(data)
        assert (match.status, match.error) == ("optimal", approx(expected, abs=1e-6))


def test_engines_follow_the_form_and_not_the_class():
    X, T = arrays(0)
    for name in ("piecewise", "linear"):
        own, built_in = ((s @ FREE).solve(Study.from_arrays(X, T)) for s in (restatements(name, X, T)[0], SPACES[name]))
        assert own.solver == built_in.solver
        assert own.weights.tolist() == approx(built_in.weights.tolist(), abs=1e-7)


@pytest.mark.parametrize(("p", "q"), [(1, np.inf), (1.5, 3), (2, 2), (3, 1.5), (np.inf, 1)])
def test_sympy_features_in_every_norm(p, q):
    X, T = arrays(1)
    x0, x1 = sympy.symbols("x0 x1")
    space, data = Space.features([x0, x0 * x1, sympy.exp(x1), 1], p), Study.from_arrays(X, T)
    phi = np.column_stack([X[:, 0], X[:, 0] * X[:, 1], np.exp(X[:, 1])])
    assert (space @ FREE).error(data, np.ones(7)) == approx(np.linalg.norm(oracles.signed(T, 1 / 7) @ phi, q))
    assert check_space(space, data, Weights.bounded(0.2)).min() > 0


def test_a_subclass_uses_the_same_hook():
    @dataclass(frozen=True)
    class Variation(Space):
        column: str

        def unit_ball(self):
            return Ball.operator(lambda X: differences(X[self.column]), 1)

    X, T = arrays(2)
    gaps = np.cumsum(oracles.signed(T, 1 / 7)[np.argsort(X[:, 1])])
    assert (Variation("x1") @ FREE).error(Study.from_arrays(X, T), np.ones(7)) == approx(abs(gaps).max())


@pytest.mark.parametrize("sign", [1, -1])
def test_an_asymmetric_ball_is_guarded_in_both_directions(sign):
    X, T = arrays(3)
    gaps = np.cumsum(oracles.signed(T, 1 / 7)[np.argsort(X[:, 0])])
    assert (Space.custom(monotone) @ FREE).error(Study.from_arrays(sign * X, T), np.ones(7)) == approx(abs(gaps).max())


def test_an_unbounded_direction_becomes_a_constraint():
    X, T = arrays(4, 4, 25)
    data = Study.from_arrays(X, T)
    free_slope = Space.custom(lambda f, X: [cp.norm(f - cp.Variable() * X.x0.to_numpy(), 2) <= 1])
    assert control_weights((free_slope @ FREE).solve(data), data) @ X[~T, 0] == approx(X[T, 0].mean())
    assert (free_slope @ FREE).error(data, np.ones(25)) == np.inf


@pytest.mark.parametrize(
    ("ball", "kind"),
    [
        (lambda f, X: cp.abs(f) <= 1, "LP"),
        (lambda f, X: [cp.sum_squares(f) <= 1, cp.norm(f[:3]) <= 0.3], "SOCP"),
        (lambda f, X: [cp.log_sum_exp(f) <= 3, f >= -1], "ECP"),
        (lambda f, X: [cp.sigma_max(cp.reshape(f, (2, 5), order="C")) <= 1], "SDP"),
        (lambda f, X: [cp.PowCone3D(1 + f[0], 1 - f[1], 2 * f[2], 0.3), cp.abs(f) <= 1], "PCP"),
        (lambda f, X: [cp.PowConeND(1 + f[:3], 2 * f[3], np.array([0.2, 0.3, 0.5])), cp.abs(f) <= 1], "PCP"),
        (lambda f, X: [f == cp.Variable(10, bounds=[1, 2])], "LP"),
    ],
)
def test_every_cone_is_dualised(ball, kind):
    assert (Space.custom(ball) @ FREE).compile(study(5)).kind == kind
    assert check_space(Space.custom(ball), study(5)).min() > 0


def test_the_algebra_against_its_formulas():
    X, T = arrays(6, 4, 8)
    data, w = Study.from_arrays(X, T), np.random.default_rng(0).dirichlet(np.ones(8))
    a, Z, D = oracles.signed(T, w), oracles.whiten(X, T), oracles.mahalanobis(X, T)
    linear, lipschitz = Space.linear(), Space.lipschitz()

    def error(space):
        return (space @ FREE).error(data, w)

    assert error(2.5 * linear + lipschitz) == approx(2.5 * np.linalg.norm(a @ Z) + oracles.lipschitz_error(D, a))
    assert error(linear.on("x1")) == approx(abs(a @ X[:, 1]) / X[~T, 1].std(ddof=1))
    f = cp.Variable(12)
    both = [f[:, None] - f[None, :] <= D, cp.abs(f) <= 0.3]
    bounded = Space.operator(lambda X: np.eye(12), np.inf)
    assert error(lipschitz & 0.3 * bounded) == approx(cp.Problem(cp.Maximize(a @ f), both).solve("HIGHS"))


def test_within_adds_the_strata_and_needs_their_totals_to_agree():
    X, T = arrays(8, 12, 20)
    upper = X[:, 0] > 0
    frame = Study.from_arrays(X, T).X.assign(T=T, upper=upper)
    model = Space.kernel(Kernel.gaussian(1), scale=None).within("upper") @ FREE
    alone = model.space.space @ FREE
    expected = sum(s[T].mean() * alone.solve(Study.from_arrays(X[s], T[s])).error for s in (upper, ~upper))
    data = Study(frame, "T", ["x0", "x1"])
    assert [model.solve(data, solver).error for solver in ("auto", "CLARABEL")] == approx([expected] * 2)
    assert model.error(data, upper[~T] * 1.0) == np.inf


@pytest.mark.parametrize("seed", range(60))
def test_random_compositions_agree_four_ways(seed):
    space, data = compose(seed)
    weights = [*WEIGHTS.values(), Weights.balanced("x1", 3), Weights.multisubset(2 * n1)][seed % 7]
    figures = check_space(space, data, weights)
    assert np.ptp(figures) <= 1e-6 * max(1, figures.max())


def test_the_checker_catches_a_ball_that_changes():
    random = np.random.default_rng(0)
    with pytest.raises(ModelError, match="disagree"):
        check_space(Space.features(lambda X: random.normal(size=(len(X), 20))))


@pytest.mark.parametrize(
    ("space", "error", "message"),
    [
        (Space.custom(lambda f, X: [cp.norm(f) >= 1]), ModelError, "not convex"),
        (Space.custom(lambda f, X: [f == cp.Variable(10, boolean=True)]), ModelError, "not convex"),
        (Space.custom(lambda f, X: [f >= 1, f <= 0]), ModelError, "empty"),
        (Space.custom(lambda f, X: [f == 1]) & Space.custom(lambda f, X: [f == 2]), ModelError, "empty"),
        (Space.custom(lambda f, X: [f <= np.ones(3)]), ModelError, "shape"),
        (Space.custom(lambda f, X: cp.norm(f)), ModelError, "must return CVXPY constraints"),
        (Space.custom(lambda f, X: []), InfeasibleError, "infinite for all"),
        (Space.custom(lambda f, X: [f >= 0]), InfeasibleError, "infinite for all"),
        (Space.operator(lambda X: np.eye(10)[:2], 2), InfeasibleError, "infinite for all"),
        (Space.operator(lambda X: np.eye(4), 2), ModelError, r"shape \(4, 4\)"),
        (Space.features(lambda X: np.ones((4, 2))), ModelError, r"shape \(4, 2\)"),
        (Space.features(lambda X: X / 0), ModelError, "NaN or infinity"),
        (Space.features([sympy.Symbol("x00")]), ModelError, "Did you mean 'x0'"),
    ],
)
@pytest.mark.parametrize("weights", ["probability", "subset"])
def test_a_bad_ball_is_refused_with_the_cause(space, weights, error, message):
    with pytest.raises(error, match=message):
        (space @ WEIGHTS[weights]).solve(study(0))


def test_balanced_weights_bound_the_standardised_differences():
    data = study(8, 6, 14)
    for weights in (FREE, Weights.subset(n1)):
        free = (Space.lipschitz() @ weights).solve(data)
        limit = abs(free.balance().smd_after["x1"]) / 2
        match = (Space.lipschitz() @ (weights & Weights.balanced(["x1"], limit))).solve(data)
        assert match.status == "optimal" and match.error > free.error
        assert abs(match.balance().smd_after["x1"]) <= limit + 1e-7
    with pytest.raises(InfeasibleError, match="conditions of the weight set"):
        (Space.linear() @ Weights.balanced("x0")).solve(study(0, shape="apart"))


@pytest.mark.parametrize("name", SPACES)
def test_a_custom_rule_sees_the_controls_in_input_order(name):
    X, T = arrays(9)
    model = SPACES[name] @ (Weights.custom(lambda w, study: [w[0] == 0, w[study.n0 - 1] >= 0.2]) & Weights.subset(n1))
    allowed = [w for w in oracles.enumerate_weights(7, [3]) if w[0] == 0 and w[-1] >= 0.2]
    best = min(map(oracles.error_function(name, X, T), allowed))
    assert model.solve(Study.from_arrays(X, T)).error == approx(best, abs=1e-7)


@pytest.mark.parametrize(
    ("model", "kind"),
    [
        (3 * Space.linear() @ FREE, "QP"),
        (Space.kernel(Kernel.linear() + Kernel.gaussian()) @ FREE, "QP"),
        (Space.lipschitz().within("x0") @ Weights.multisubset(n1), "network flow"),
        (Space.lipschitz() @ Weights.balanced("x0", 1), "LP"),
        ((Space.lipschitz() @ FREE).regularized(1), "QP"),
        ((Space.lipschitz() + Space.features(lambda X: X, 1)) @ FREE, "LP"),
        ((Space.lipschitz() + Space.linear()) @ FREE, "SOCP"),
        ((Space.lipschitz() & Space.linear()) @ Weights.subset(n1), "MISOCP"),
        (Space.lipschitz() @ Weights.custom(lambda w, _: [cp.sum_squares(w) <= 0.5]), "SOCP"),
        (Space.lipschitz() @ Weights.custom(lambda w, _: [w <= cp.Variable(4, boolean=True)]), "MILP"),
    ],
)
def test_the_program_is_of_the_simplest_kind(model, kind):
    program = model.compile(Study.from_arrays([0, 1, 0, 1, 1, 2], [1, 1, 0, 0, 0, 0]))
    assert (program.kind, program.solve().status) == (kind, "optimal")


def test_bounds_that_cvxpy_infers_cannot_change_a_users_rule():
    def rule(w, study):
        return [cp.abs(2 * (study.X[~study.T].to_numpy().T @ w) - 5) <= 100]

    data = study(0)
    match = (Space.lipschitz() @ Weights.custom(rule)).solve(data, "HIGHS")
    assert match.error == approx((Space.lipschitz() @ FREE).solve(data).error)
    model = Space.lipschitz() @ Weights.custom(lambda w, _: [cp.abs(2 * (np.eye(7) @ w)) <= 100])
    assert model.solve(data, "HIGHS").error == approx(match.error)


@pytest.mark.parametrize("space", [Space.lipschitz(), Space.kernel(Kernel.gaussian())], ids=repr)
def test_subsets_under_side_constraints_on_real_data(nsw, space):
    match = (space @ (Weights.subset(100) & Weights.balanced(nsw.X.columns, 0.02))).solve(nsw)
    assert match.ess == approx(100) and match.balance().smd_after.abs().max() <= 0.02 + 1e-9
    assert match.error < 1.6 * match.lower_bound
    with pytest.raises(InfeasibleError, match="conditions of the weight set"):
        (space @ (Weights.subset(100) & Weights.balanced("age"))).solve(nsw)


@pytest.mark.parametrize("other", [None, Space.custom(monotone)], ids=repr)
def test_the_checker_takes_a_caliper(other):
    near = Space.lipschitz(caliper=3)
    assert check_space(near if other is None else near + other, study(0)).min() > 0
