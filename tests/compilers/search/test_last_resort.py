"""Dropping where the quick rules fail: whole controls, custom rules, both arms; and what a refusal may claim."""

from itertools import combinations, combinations_with_replacement

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import sympy
from pytest import approx
from studies import line

from ednm_dsl import EdnmWarning, InfeasibleError, Space, Study, Weights, n1
from ednm_dsl.compilers.programs.fixed_count import Attempt

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")
ANY, NEAR = Space.lipschitz("euclidean"), Space.lipschitz("euclidean", caliper=1)
BALANCED = Weights.balanced(["x"], 0.1)
WHOLE = [Weights.subset(at_least=1), Weights.multisubset(2), Weights.subset(2)]


@pytest.mark.parametrize("weights", WHOLE, ids=repr)
@pytest.mark.parametrize(
    "model",
    [
        lambda weights: Space.lipschitz() @ (weights & BALANCED),
        lambda weights: NEAR @ (weights & BALANCED),
        lambda weights: NEAR @ weights,
        lambda weights: ANY.within("x") @ weights,
    ],
    ids=["balance", "both", "caliper", "strata"],
)
def test_one_unit_goes_where_whole_controls_cannot_make_thirds(model, weights):
    study = line([0, 0, 9], [0, 9])
    match = model(weights).solve(study, unmatched="drop")
    assert (len(match.dropped), match.error) == (1, approx(0, abs=1e-9))
    with pytest.raises(InfeasibleError):
        model(weights).solve(study)


def draws(pool, sizes, repeats):
    choose = combinations_with_replacement if repeats else combinations
    return [np.bincount(chosen, minlength=pool) / size for size in sizes for chosen in choose(range(pool), size)]


#: Each set, and all its weights on five controls when so many are kept.
LISTED = {
    Weights.subset(at_least=2): lambda kept: draws(5, range(2, 6), False),
    Weights.subset(3): lambda kept: draws(5, [3], False),
    Weights.multisubset(4): lambda kept: draws(5, [4], True),
    Weights.multisubset(4) & Weights.subset(at_least=2): lambda kept: draws(5, [2, 4], False),
    Weights.multisubset(sympy.ceiling(n1 / 2) + 1): lambda kept: draws(5, [-(-kept // 2) + 1], True),
}


@pytest.mark.parametrize("weights", LISTED, ids=repr)
@pytest.mark.parametrize("seed", range(8))
def test_only_what_enumeration_cannot_serve_is_refused(weights, seed):
    random = np.random.default_rng(seed)
    site = random.integers(0, 3, 10)
    masses = random.integers(1, 4, 5) if seed % 2 else np.ones(5)
    study = line(random.normal(size=5), random.normal(size=5), site=site)
    model = (ANY.within("site") @ weights).targeting(np.append(masses, np.zeros(5)))

    def is_served(kept):
        shares = np.bincount(site[kept], masses[kept], 3) / masses[kept].sum()
        return any(np.allclose(np.bincount(site[5:], w, 3), shares) for w in LISTED[weights](len(kept)))

    possible = [kept for size in range(1, 6) for kept in combinations(range(5), size) if is_served(list(kept))]
    if not possible:
        with pytest.raises(InfeasibleError, match="None of the 5 treated can be matched"):
            model.solve(study, unmatched="drop")
        return
    match = model.solve(study, unmatched="drop")
    kept = tuple(np.flatnonzero(match.weights[:5]))
    assert kept in possible
    assert len(kept) == len(possible[-1])


def test_a_large_study_is_cut_to_a_size_that_divides_among_its_strata():
    random = np.random.default_rng(0)
    site = np.repeat([0, 1, 0, 1], [23, 38, 400, 400])
    study = line(random.normal(size=61), random.normal(size=800), site=site)
    match = (ANY.within("site") @ Weights.subset(30)).solve(study, unmatched="drop")
    # 61 is prime, and each of 30 controls can stand for two of 22 + 38.
    assert len(match.dropped) == 1 and match.dropped[0] < 23


def test_a_large_subset_of_any_size_keeps_at_least_as_many_as_pairs_do():
    study = line([0] * 401 + [9] * 200, [0] * 300 + [9] * 200)
    program = (NEAR @ Weights.subset(at_least=1)).compile(study, unmatched="drop")
    assert 500 <= np.count_nonzero(program.solve().weights[:601]) < 601


def test_a_unit_goes_whose_only_control_a_custom_rule_bars():
    weights = Weights.custom(lambda w, study: [w[0] <= 0.2])
    match = (NEAR @ weights).solve(line([0, 9], [0, 9]), unmatched="drop")
    assert match.weights.tolist() == approx([0, 1, 0, 1])


def test_a_constant_bound_does_not_drop_everyone_in_turn():
    # Each control must have half the weight, so as many must stay at 0 as at 9.
    model, study = NEAR @ Weights.bounded(0.5), line([0, 0, 0, 9], [0, 9])
    match = model.solve(study, unmatched="drop")
    assert len(match.dropped) == 2 and match.weights[3] == 0.5
    with pytest.raises(InfeasibleError, match="2 of the 4 treated cannot be matched"):
        model.solve(study)


def test_an_ate_under_two_calipers_keeps_the_units_that_both_arms_can_serve():
    frame = pd.DataFrame({"a": [2, 4, 1, 2, 0, 5, 0, 4], "b": [1, 0, 1, 4, 4, 5, 5, 2], "t": [1] * 4 + [0] * 4})
    model = ((NEAR.on("a") + NEAR.on("b")) @ Weights.probability()).targeting("ATE")
    match = model.solve(Study(frame, "t", ["a", "b"]), unmatched="drop")
    kept = frame.drop(match.dropped)
    assert len(kept) == 2
    # On a line, the sorted order is the transport with the shortest longest step.
    for _, arm in frame[match.weights > 1e-9].groupby("t"):
        assert match.weights[arm.index].tolist() == approx([0.5, 0.5])
        assert (abs(np.sort(arm[["a", "b"]], axis=0) - np.sort(kept[["a", "b"]], axis=0)) <= 1).all()


def test_a_tiny_size_in_a_large_study_is_served():
    match = (NEAR @ Weights.multisubset(2)).solve(line([0, 0, 9] * 40, [0] * 10 + [9] * 700), unmatched="drop")
    assert len(match.dropped) == 40 and match.error == 0


def test_a_search_that_has_no_proof_says_that_it_failed(monkeypatch):
    monkeypatch.setattr("ednm_dsl.compilers.programs.fixed_count.keeping", lambda *arguments: Attempt(None, []))
    model, study = NEAR @ Weights.multisubset(2), line([0, 0, 9], [0, 9])
    with pytest.raises(InfeasibleError, match="search for units to drop failed") as refusal:
        model.solve(study, unmatched="drop")
    assert "can be matched" not in str(refusal.value)


def test_a_search_that_stops_short_says_how_many_more_might_stay(monkeypatch):
    monkeypatch.setattr("ednm_dsl.compilers.programs.fixed_count.keeping", lambda *arguments: Attempt(None, []))
    with pytest.warns(EdnmWarning, match="up to 1 more might have been kept"):
        (NEAR @ Weights.subset(at_least=1)).compile(line([0, 0, 9], [0, 9]), unmatched="drop")


def test_a_refusal_after_dropping_does_not_pass_for_a_proof():
    # Any slope is allowed, so x must be balanced exactly. That takes dropping the unit at 9, which the search misses.
    any_slope = Space.custom(lambda f, X: [f == cp.Variable() * X.x.to_numpy()])
    model, study = any_slope @ Weights.probability(), line([1, 9], [0, 2])
    with pytest.raises(InfeasibleError, match="search for units to drop failed"):
        model.solve(study, unmatched="drop")
    with pytest.raises(InfeasibleError) as refusal:
        model.solve(study)
    assert "search" not in str(refusal.value)
