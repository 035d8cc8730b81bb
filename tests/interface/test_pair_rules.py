"""Calipers, forbidden pairs, neighbours and variable ratios, against worked cases, SciPy and enumeration."""

import json
import re
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from studies import line

from ednm_dsl import (
    Caliper,
    Coarsening,
    DataError,
    EdnmWarning,
    InfeasibleError,
    Kernel,
    Metric,
    ModelError,
    Space,
    Study,
    Weights,
    check_space,
    n1,
)
from ednm_dsl._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")
FREE, PAIRS, EUCLID, X01 = Weights.probability(), Weights.subset(n1), Space.lipschitz("euclidean"), ["x0", "x1"]


def near(**options):
    return Space.lipschitz("euclidean", **options)


def table(seed, treated, controls, tied=False):
    random = np.random.default_rng(seed)
    t = random.permutation(treated + controls) < treated
    X = random.normal(size=(len(t), 2)) + 0.7 * t[:, None]
    columns = {
        "age": random.integers(40, 60, len(t)),
        "ward": random.integers(3, size=len(t)),
        "day": random.random(len(t)),
    }
    return pd.DataFrame(X.round() if tied else X, columns=X01).assign(
        t=t, **columns, site=random.integers(60, size=len(t))
    )


def apart(frame, column):
    return np.subtract.outer(frame[column][frame.t].to_numpy(), frame[column][~frame.t].to_numpy())


def distances(frame, columns=X01):
    return cdist(frame[columns][frame.t], frame[columns][~frame.t])


#: Each caliper, with the pairs that it allows.
RULES = [
    (Caliper.on("age", 2), lambda f: abs(apart(f, "age")) <= 2),
    (Caliper.on("x0", sd=0.2), lambda f: abs(apart(f, "x0")) <= 0.2 * f.x0.std()),
    (Caliper.unequal("ward"), lambda f: apart(f, "ward") != 0),
    (Caliper.on("site", 0), lambda f: apart(f, "site") == 0),
    (Caliper.custom(lambda treated, controls: treated.day < controls.day), lambda f: apart(f, "day") < 0),
    (Caliper.on(Metric.manhattan(), 1.01), lambda f: abs(apart(f, "x0")) + abs(apart(f, "x1")) <= 1.01),
]


def assignment(D, allowed):
    """The most pairs, and their least mean distance."""
    cost = np.where(allowed, D, 1e6)[linear_sum_assignment(np.where(allowed, D, 1e6))]
    return (cost < 1e6).sum(), cost[cost < 1e6].mean()


@given(
    st.integers(0, 999),
    st.lists(st.sampled_from(RULES), min_size=1, max_size=2),
    st.sampled_from([(40, 60), (700, 1600)]),
    st.booleans(),
)
def test_random_rules_against_scipys_assignment(seed, rules, sizes, tied):
    frame, caliper = table(seed, *sizes, tied), rules[0][0] & rules[-1][0]
    allowed = np.all([allows(frame) for _, allows in rules], axis=0)
    if allowed.any():
        match = (near(caliper=caliper) @ PAIRS).solve(Study(frame, "t", X01), unmatched="drop")
        kept, cost = assignment(distances(frame), allowed)
        assert (match.status, len(match.pairs), match.error) == ("optimal", kept, approx(cost, abs=1e-9))
        assert allowed[frame.t.cumsum()[match.pairs.treated] - 1, (~frame.t).cumsum()[match.pairs.control] - 1].all()


@given(
    st.integers(0, 999),
    st.sampled_from([(400, 700), (700, 400)]),
    st.sampled_from([0.01, 0.2, 1]),
    st.sampled_from([None, "ward", "site"]),
    st.booleans(),
)
def test_a_caliper_on_a_line_against_scipys_assignment(seed, sizes, width, strata, rounded):
    frame = table(seed, *sizes).round({"x0": 2 if rounded else 15})
    space, allowed = near(caliper=width), abs(apart(frame, "x0")) <= width + 1e-12
    if strata:
        space, allowed = near(caliper={"x0": width}).within(strata), allowed & (apart(frame, strata) == 0)
    match = (space @ PAIRS).solve(study := Study(frame, "t", "x0"), unmatched="drop")
    kept, cost = assignment(distances(frame, ["x0"]), allowed)
    assert (match.status, match.solver, len(match.pairs), match.error) == ("optimal", "sparse flow", kept, approx(cost))
    assert (space @ PAIRS).error(study, match.weights) == approx(cost)


@pytest.mark.parametrize("bound", [0.5, 0.7, 1.5])
@pytest.mark.parametrize("columns", [["x0"], X01])
def test_whole_units_kept_on_a_line_are_as_many_as_the_program_keeps(monkeypatch, bound, columns):
    study, model = Study(table(3, 60, 70), "t", columns), near(caliper={"x0": 0.2}) @ Weights.bounded(bound / n1)
    by_program = model.solve(study, unmatched="drop")
    for module in ("search.crowding", "algorithms.flows.assignment"):
        monkeypatch.setattr(f"ednm_dsl.compilers.{module}.FEW_ROWS", 0)
    on_line = model.solve(study, unmatched="drop")
    assert (on_line.status, len(on_line.dropped)) == ("optimal", len(by_program.dropped))
    monkeypatch.setattr("ednm_dsl.compilers.algorithms.flows.line_reach.line_of", lambda *_, **__: None)
    assert len(model.solve(study, unmatched="drop").dropped) == len(by_program.dropped) > 0
    monkeypatch.setattr("ednm_dsl.compilers.search.crowding._MOST_PAIRS", 0)
    with pytest.warns(EdnmWarning) as said:
        by_flows = model.solve(study, unmatched="drop")
    doubt = sum(int(found) for each in said for found in re.findall(r"up to (\d+) more", str(each.message)))
    assert len(by_flows.dropped) - doubt <= len(by_program.dropped) <= len(by_flows.dropped)


def test_many_strata_in_one_flow_are_each_strata_alone():
    frame = table(4, 300, 500)
    match = (EUCLID.within("site") @ PAIRS).solve(Study(frame, "t", X01), unmatched="drop")
    assert (len(match.pairs), match.error) == approx(assignment(distances(frame), apart(frame, "site") == 0))
    assert (match.data().groupby("stratum").site.nunique() == 1).all()
    f, used = match.worst_case, match.weights > 0
    assert (match.weights * f * np.where(frame.t, 1, -1))[used].sum() == approx(match.error)


def test_two_neighbours_take_half_each():
    match = (near(neighbours=2) @ FREE).solve(line([0, 0.1], [1, 2, 9, 10]))
    assert list(match.weights[2:]) == approx([0.5, 0.5, 0, 0]) and match.error == approx(1.45)


def test_neighbours_that_tie_for_the_last_place_share_what_is_left():
    match = (near(neighbours=3) @ FREE).solve(line([0], [1, 2, 2, -2, 5]))
    assert list(match.weights[1:]) == approx([1 / 3, 2 / 9, 2 / 9, 2 / 9, 0])


def test_a_unit_of_the_weighted_arm_is_its_own_only_neighbour():
    frame = table(5, 30, 40)
    match, D = (near(neighbours=4) @ FREE).targeting("ATE").solve(Study(frame, "t", X01)), distances(frame)
    for arm, table_ in ((~frame.t, D), (frame.t, D.T)):
        uses = np.bincount(np.argsort(table_, axis=1)[:, :4].ravel(), minlength=arm.sum())
        assert match.weights[arm].to_numpy() == approx((1 + uses / 4) / 70)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("lam", [0, 3])
@pytest.mark.parametrize("weights", [FREE, Weights.bounded(0.8 / n1), Weights.balanced("day", 0.001)], ids=repr)
@pytest.mark.parametrize("extra", [0, 2 * Space.linear()], ids=repr)
def test_neighbours_and_rules_reach_the_cvxpy_program(weights, extra, lam, tied):
    space = extra + near(caliper=Caliper.on("age", 9) & Caliper.unequal("ward"), neighbours=3)
    program = (space @ weights).regularized(lam).compile(study := Study(table(6, 25, 90, tied), "t", X01))
    match = program.solve()
    assert match.status == "optimal" and match.pairs.share.max() <= 1 / 3 + 1e-6
    assert match.objective == approx(program.problem.solve("CLARABEL") ** (0.5 if lam else 1), abs=2e-6)
    assert (space @ weights).error(study, match.weights) == approx(match.error, abs=1e-6)


def test_the_derivation_shows_each_rule_and_agrees_with_the_ball():
    space = near(caliper=Caliper.on("x0", 9) & Caliper.unequal("x1"), neighbours=2)
    text = " ".join(repr((space @ FREE).derive()).split())
    assert all(part in text for part in ("Caliper.on('x0', 9) & Caliper.unequal('x1')", "aᵢ/kᵢ", "2 neighbours"))
    assert np.ptp(check_space(space).to_numpy()) < 1e-6 and eval(repr(space)) == space


def test_an_infinite_distance_forbids_the_pair():
    model = Space.lipschitz(Metric.precomputed([[np.inf, 2, 9], [3, np.inf, 9]])) @ PAIRS
    assert model.solve(line([0, 1], [2, 3, 4])).error == approx(2.5)
    square = abs(np.subtract.outer(*[np.arange(3.0)] * 2))
    square[0, 1] = square[1, 0] = np.inf
    assert (Space.lipschitz(Metric.precomputed(square)) @ FREE).solve(line([0], [1, 2])).error == approx(2)


def test_those_who_cannot_have_three_controls_have_two():
    study = line([0, 10, 20], [-0.5, 0.5, 9.5, 10.5, 19.5, 20.5, 50, 60, 70])
    match = (near(caliper=1) @ Weights.subset(3 * n1)).solve(study, unmatched="fewer")
    assert not len(match.dropped) and list(match.weights[3:]) == approx([1 / 6] * 6 + [0] * 3)
    assert (match.status, match.error, list(match.pairs.share)) == ("optimal", approx(0.5), [0.5] * 6)


def test_fewer_neighbours_drop_only_those_with_none():
    model, study = near(caliper=1, neighbours=2) @ FREE, line([0, 10, 20], [0.2, 0.4, 0.6, 10.5])
    assert list(model.solve(study, unmatched="fewer").weights) == approx([0.5, 0.5, 0, 0.25, 0.25, 0, 0.5])
    assert list(model.solve(study, unmatched="drop").dropped) == [1, 2]


@given(
    st.integers(0, 999), st.sampled_from([2, 3]), st.sampled_from([(12, 20), (400, 700)]), st.booleans(), st.booleans()
)
def test_fewer_keeps_the_most_treated_and_then_the_most_controls(seed, k, sizes, tied, on_line):
    frame, columns = table(seed, *sizes, tied), X01[: 2 - on_line]
    allowed, D = abs(apart(frame, "x0")) <= 0.4, distances(frame, columns)
    match = (near(caliper={"x0": 0.4}) @ Weights.subset(k * n1)).solve(Study(frame, "t", columns), unmatched="fewer")
    pairs, kept = match.pairs, (match.weights > 0)[frame.t].to_numpy()
    count = pairs.groupby("treated").control.transform("size")
    assert kept.sum() == assignment(D, allowed)[0] and pairs.control.is_unique and count.max() <= k
    assert len(pairs) == assignment(np.tile(D, (k, 1)), np.tile(allowed, (k, 1)))[0]
    assert match.weights[pairs.control].to_numpy() == approx(1 / count / kept.sum()) and match.status == "optimal"
    places = pairs.groupby("treated").size().to_numpy()
    best = assignment(np.repeat(D[kept] / places[:, None], places, 0), np.repeat(allowed[kept], places, 0))[1]
    assert match.error == approx(best * places.sum() / kept.sum())


@pytest.mark.parametrize(
    "rule", [FREE, Weights.balanced("day", 0.1), Weights.custom(lambda w, _: [sum(w[:35]) <= 0.45])], ids=repr
)
@pytest.mark.parametrize("extra", [0, 3 * Space.linear(), Space.kernel(Kernel.gaussian())], ids=repr)
def test_fewer_composes_with_sums_and_side_constraints(extra, rule):
    model = ((extra + near(caliper={"x0": 0.3}).within("ward")) @ (Weights.subset(2 * n1) & rule)).regularized(0.1)
    program = model.compile(Study(table(1, 10, 90), "t", X01), unmatched="fewer")
    match = program.solve()
    assert set(match.pairs.share.round(6)) == {0.5, 1} and match.status == "optimal"
    assert match.objective == approx(program.problem.solve("SCIP") ** 0.5, abs=1e-4)


def test_only_the_unit_that_spoils_the_balance_goes():
    model, study = EUCLID @ (PAIRS & Weights.balanced("x", 0.1)), line([1, 2, 3, 20], [1, 2, 3, 4, 5])
    match = model.solve(study, unmatched="drop")
    assert (list(match.dropped), match.error, match.status) == ([3], approx(0), "optimal")
    with pytest.raises(InfeasibleError):
        model.solve(study)


@pytest.mark.parametrize("seed", range(6))
def test_cardinality_matching_keeps_as_many_as_enumeration(seed):
    frame = table(seed, 6, 8)
    Z = frame[X01].to_numpy() / frame[X01][frame.t].std().to_numpy()
    means = [
        [np.array([np.mean(c, 0) for c in combinations(Z[arm], m)]) for arm in (frame.t, ~frame.t)] for m in range(1, 7)
    ]
    most = max(m for m, both in enumerate(means, 1) if cdist(*both, "chebyshev").min() <= 0.2)
    match = (EUCLID @ (PAIRS & Weights.balanced(X01, 0.2))).solve(Study(frame, "t", X01), unmatched="drop")
    assert len(match.pairs) == most and match.balance().smd_after.abs().max() <= 0.2 + 1e-6


def test_a_large_cardinality_match_meets_its_relaxation_and_its_tolerance():
    study = Study(table(8, 500, 600), "t", X01)
    match = (Space.constant() @ (PAIRS & Weights.balanced(X01, 0.05))).solve(study, unmatched="drop")
    loose = (Space.constant() @ (Weights.bounded(1 / n1) & Weights.balanced(X01, 0.05))).solve(study, unmatched="drop")
    assert 0 < len(loose.dropped) <= len(match.dropped) <= len(loose.dropped) + 1
    assert match.balance().smd_after.abs().max() <= 0.05 + 1e-6


def test_pairs_within_the_cells_of_a_coarsening():
    study = Study(pd.DataFrame({"cell": list("aab" + "abbb"), "t": [1] * 3 + [0] * 4}), "t", "cell")
    match = (EUCLID.within(Coarsening.exact()) @ PAIRS).solve(study, unmatched="drop")
    assert (len(match.pairs), match.error, len(match.dropped)) == (2, 0, 1)


@pytest.mark.parametrize(("seed", "strata"), list(product(range(3), [False, True])))
def test_among_subsets_the_largest_wins(seed, strata):
    frame = table(seed, 4, 12).assign(x0=lambda f: f.x0 - 0.4 * f.t, half=lambda f: f.groupby("t").cumcount() % 2)
    z, half = (
        ((frame.x0 - frame.x0[frame.t].mean()) / frame.x0[frame.t].std())[~frame.t].to_numpy(),
        frame.half[~frame.t].to_numpy(),
    )
    subsets = (list(c) for m in range(1, 13) for c in combinations(range(12), m))
    most = max(len(c) for c in subsets if abs(z[c].mean()) <= 0.1 and (not strata or half[c].mean() == 0.5))
    space = Space.constant().within("half") if strata else Space.constant()
    for solver in ("auto", "SCIP"):
        match = (space @ (Weights.subset(at_least=1) & Weights.balanced("x0", 0.1))).solve(
            Study(frame, "t", X01), solver
        )
        assert (match.ess, match.error, match.status) == (approx(most), 0, "optimal")


def test_a_subset_that_is_not_proven_largest_is_not_optimal(monkeypatch):
    monkeypatch.setattr("ednm_dsl.compilers.programs.counting.Counting._count", lambda self, bound: int(bound) + 2)
    with pytest.warns(EdnmWarning, match="not proven to be the largest"):
        match = (Space.constant() @ (Weights.subset(at_least=1) & Weights.balanced(X01, 0.1))).solve(
            Study(table(9, 30, 90), "t", X01)
        )
    assert match.status == "feasible"


def test_constants_with_balance_give_the_least_variance_weights():
    study = Study(table(10, 30, 200), "t", X01)
    stable, means = (Space.constant() @ Weights.balanced(X01)).solve(study), (Space.linear() @ FREE).solve(study)
    assert stable.weights.to_numpy() == approx(means.weights.to_numpy(), abs=1e-6)
    assert (Space.constant() @ FREE).solve(study).ess == approx(200)


def test_any_column_or_formula_can_be_balanced_each_to_its_own_tolerance():
    frame, square = (
        table(11, 40, 200).assign(ward=lambda f: f.ward.map(dict(enumerate("abc")))),
        sympy.Symbol("x0") ** 2,
    )
    weights = Weights.balanced(terms=["day", "ward", square], tolerance={"day": 0, "ward": 0, square: 0.1})
    w = (Space.constant() @ weights).solve(Study(frame, "t", X01)).weights * np.where(frame.t, 1, -1)
    assert [w @ frame.day, w @ (frame.ward == "b")] == approx([0, 0], abs=1e-7)
    assert w @ frame.x0**2 == approx(0.1 * (frame.x0**2)[frame.t].std(), abs=1e-6)
    with pytest.raises(ModelError, match="one entry for each term"):
        Weights.balanced(["day", "age"], {"day": 0.1})


@pytest.mark.parametrize(
    ("caliper", "message"),
    [
        (Caliper.on("x", 9) & Caliper.on("age", 1), r"0: no control passes Caliper.on\('age', 1\)"),
        (Caliper.on("x", 1.5) & Caliper.on("age", 5), "0: no control can pass all of .*'x'.* and .*'age'.* at once"),
        (Caliper.on("x", 1.5), r"too few controls pass Caliper.on\('x', 1.5\)"),
    ],
)
def test_a_refusal_names_the_rule_that_binds(caliper, message):
    with pytest.raises(InfeasibleError, match=message):
        (near(caliper=caliper) @ PAIRS).solve(line([0, 0.1], [1, 2], age=[30, 40, 40, 35]))


def test_mistakes_in_rules_are_named():
    study = line([0, 1], [2, 3], age=[1, np.nan, 2, 3], ward=list("abab"))
    for caliper, error, message in (
        ({"age": 1}, DataError, "'age' is missing .* row 1"),
        ({"aeg": 1}, DataError, "no column 'aeg'"),
        ({"ward": 1}, ModelError, "holds labels"),
        (Caliper.on(Metric.propensity(), sd=0.2), ModelError, "separate treated from controls"),
        (Caliper.custom(lambda treated, controls: True), ModelError, "needs .* flags"),
    ):
        with pytest.raises(error, match=message):
            (near(caliper=caliper) @ PAIRS).solve(study)
    with pytest.raises(ModelError, match="either a width"):
        Caliper.on("age")
    with pytest.raises(ModelError, match='"fewer" needs'):
        (Space.linear() @ PAIRS).solve(study, unmatched="fewer")
    complete = Study(study._frame, "t", "x", missing="drop")
    assert list((near(caliper={"age": 1}) @ PAIRS).solve(complete).dropped) == [1]


def test_the_command_line_takes_the_rules(tmp_path, capsys):
    (frame := table(12, 30, 120)).to_csv(tmp_path / "data.csv", index=False)
    space = 'Space.lipschitz(caliper=Caliper.on(Metric.propensity(), sd=0.3) & Caliper.on("age", 4), neighbours=2)'
    text = f'{space} @ Weights.balanced(["day", x0**2], {{"day": 0.1, x0**2: 0.3}})'
    columns = ["--treatment", "t", "--covariates", "x0,x1", "--unmatched", "fewer", "--json"]
    assert not main(["match", str(tmp_path / "data.csv"), "--model", text, *columns])
    match = eval(text, globals() | {"x0": sympy.Symbol("x0")}).solve(Study(frame, "t", X01), unmatched="fewer")
    assert json.loads(capsys.readouterr().out)["error"] == approx(match.error)


def test_cardinality_matching_may_keep_other_units_than_capacity_alone_would():
    frame = pd.DataFrame({"t": [1] * 3 + [0] * 5, "x": [-0.69, 0.28, 0.8, 1.82, -2.75, 0.8, 0.87, 0.98]})
    study = Study(frame.assign(z=[0.1, 0.4, -1.1, -0.6, 0.5, 0.8, -1.8, -0.2]), "t", "x")
    match = (EUCLID @ (Weights.subset(2 * n1) & Weights.balanced({"z": 0.05}))).solve(study, unmatched="drop")
    assert (list(match.dropped), match.error) == ([1], approx(1.205))


def test_slips_that_would_change_the_model_do_not_pass():
    with pytest.raises(ModelError, match="with &"):
        near(caliper=Caliper.on("a", 1) and Caliper.on("b", 1))
    match = (Space.constant() @ Weights.balanced("day")).solve(Study(table(13, 20, 60), "t", X01))
    with pytest.warns(EdnmWarning, match="'day' is named in the model"):
        match.estimate("day")
