"""Calipers, cells and strata that leave treated units without a control."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import linear_sum_assignment
from studies import line

from ednm_dsl import Coarsening, EdnmWarning, InfeasibleError, Kernel, Space, Weights, n1

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")
NEAR = Space.lipschitz("euclidean", caliper=1)


def test_a_unit_beyond_the_caliper_is_named_or_dropped():
    model, data = NEAR @ Weights.probability(), line([0, 10], [0.1, 0.2])
    with pytest.raises(InfeasibleError, match="Index 1: no control lies within the caliper"):
        model.solve(data)
    with pytest.warns(EdnmWarning, match="estimand changed"):
        match = model.solve(data, unmatched="drop")
    assert (match.weights.tolist(), match.dropped.tolist()) == ([1, 0, 1, 0], [1])
    assert match.pairs.to_dict("records") == [{"treated": 0, "control": 2, "distance": approx(0.1), "share": 1}]
    assert model.error(data, match.weights) == approx(0.1)
    assert model.error(data, [1, 0]) == np.inf


def test_units_that_compete_for_one_control():
    model, data = NEAR @ Weights.subset(n1), line([0, 0.1], [0, 5])
    with pytest.raises(InfeasibleError, match="too few controls"):
        model.solve(data)
    assert model.solve(data, unmatched="drop").weights.tolist() == [1, 0, 1, 0]


def test_the_caliper_is_inclusive_despite_rounding():
    match = (Space.lipschitz("euclidean", caliper=0.1) @ Weights.subset(n1)).solve(line([0.8], [0.7, 3]))
    assert match.error == approx(0.1)


@pytest.mark.parametrize("unmatched", ["raise", "drop"])
def test_nothing_left_to_match(unmatched):
    model = Space.piecewise_constant(Coarsening.bins({"x": [5]})) @ Weights.probability()
    with pytest.raises(InfeasibleError, match="None of the 1 treated"):
        model.solve(line([0], [9]), unmatched=unmatched)


@pytest.mark.parametrize("space", [NEAR, Space.lipschitz(), Space.kernel(Kernel.gaussian())], ids=repr)
def test_a_stratum_short_of_controls_is_named(space):
    data = line([0, 0.2, 0.1], [0.1, 0.3, 0.2, 0.0, 0.4, 0.5], site=list("aab") + list("aaabbb"))
    model = space.within("site") @ Weights.subset(2 * n1)
    with pytest.raises(InfeasibleError, match="site='a'"):
        model.solve(data)
    match = model.solve(data, unmatched="drop")
    assert len(match.dropped) == 1
    assert match.weights[3:6].sum() == match.weights[6:].sum() == 0.5


@given(seed=st.integers(0, 10_000), k=st.sampled_from([1, 2, 3]))
def test_dropping_keeps_as_many_as_enumeration_and_every_pair_obeys_every_rule(seed, k):
    random = np.random.default_rng(seed)
    x, site = random.integers(0, 9, 18) / 2, random.integers(0, 2, 18)
    apart = abs(x[:6, None] - x[6:])
    cost = np.where((apart <= 1) & (site[:6, None] == site[6:]), apart, 1e6)

    def total(kept):
        copies = np.repeat(cost[list(kept)], k, axis=0)
        return copies[linear_sum_assignment(copies)].sum() if len(copies) <= 12 else 1e6

    possible = [kept for size in range(1, 7) for kept in combinations(range(6), size) if total(kept) < 1e6]
    model, data = NEAR.within("site") @ Weights.subset(k * n1), line(x[:6], x[6:], site=site)
    if not possible:
        with pytest.raises(InfeasibleError):
            model.solve(data, unmatched="drop")
        return
    match = model.solve(data, unmatched="drop")
    kept, pairs = np.flatnonzero(match.weights[:6]), match.pairs
    assert len(kept) == len(possible[-1])
    assert match.error == approx(total(kept) / (k * len(kept)))
    assert pairs.control.is_unique and (pairs.groupby("treated").size() == k).all()
    assert (cost[pairs.treated, pairs.control - 6] == pairs.distance).all()


def test_the_unit_that_is_hardest_to_serve_is_the_one_dropped():
    model = Space.lipschitz("euclidean") @ Weights.subset(2 * n1)
    assert model.solve(line([6, 4, 3, 5], [0, 5, 1, 4, 4, 5]), unmatched="drop").dropped.tolist() == [0]
