"""Sampling weights, subgroups and gaps in the outcome, as the base weights of each arm."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from ednm_dsl import Coarsening, DataError, EdnmWarning, InfeasibleError, Space, Study, Weights, n1

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")

FREE = Weights.probability()
LINEAR, NEAREST = Space.linear() @ FREE, Space.lipschitz() @ FREE
CELLS = Space.piecewise_constant(lambda X: X["x"]) @ FREE


def words(match):
    return " ".join(repr(match).split())


def test_a_subgroup_is_served_by_its_own_members():
    frame = pd.DataFrame(
        {"t": [1, 1, 0, 0] * 2, "age": [30, 40] * 4, "female": [1] * 4 + [0] * 4, "y": [10, 10, 0, 0, 0, 0, 0, 0]}
    )
    match = NEAREST.targeting(frame.female == 1).solve(Study(frame, "t", "age"))
    assert match.estimate("y").value == approx(10)
    assert not match.weights[frame.female == 0].any()
    assert "do not determine the target" in words(match)


@pytest.mark.parametrize(
    ("target", "is_determined"),
    [
        (lambda f: f.age < 25, True),
        (lambda f: (f.age < 30) & (f.income > 0), True),
        (lambda f: f.age / 10 + f.income > 3, True),
        (lambda f: np.exp(f.income / 2), True),
        (lambda f: f.female, False),
        (lambda f: (f.age < 25) & f.female, False),
        (lambda f: f.income + f.noise > 0, False),
        (lambda f: np.exp(f.noise / 2), False),
    ],
)
def test_only_a_target_that_the_covariates_determine_borrows_from_outside(target, is_determined):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(400, 2)), columns=["income", "noise"])
    frame = frame.assign(age=random.uniform(18, 50, 400), female=random.random(400) < 0.5, t=random.random(400) < 0.4)
    match = LINEAR.targeting(target(frame)).solve(Study(frame, "t", ["age", "income"]))
    assert ("The covariates determine the target" in words(match)) == is_determined
    if (is_outside := target(frame) == 0).any():
        assert match.weights[is_outside].any() == is_determined


def test_a_subgroup_of_one_arm_is_warned_of():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"x": random.normal(size=200), "t": np.arange(200) < 80, "female": random.random(200) < 0.5})
    with pytest.warns(EdnmWarning, match="part of one arm"):
        LINEAR.targeting(frame.t & frame.female).solve(Study(frame, "t", "x"))


@pytest.mark.parametrize("target", ["ATT", "ATC", "ATE"])
@pytest.mark.parametrize("model", [CELLS, LINEAR, NEAREST], ids=["cells", "linear", "nearest"])
def test_sampling_weights_reach_the_weighted_arm(model, target):
    frame = pd.DataFrame({"t": [1] * 4 + [0] * 4, "x": [0, 0, 1, 1] * 2, "y": [1, 11, 2, 12, 0, 10, 1, 11]})
    match = model.targeting(target).solve(Study(frame, "t", "x", sampling_weights=[9, 1] * 4))
    assert match.estimate("y").value == approx(1)
    assert list(match.weights) == approx([0.45, 0.05] * 4)


def test_a_sampling_weight_of_zero_leaves_the_pool():
    frame = pd.DataFrame({"t": [1, 1, 0, 0, 0], "x": [1, 3, 1, 3, 2], "y": [3, 5, 1, 3, None]})
    assert LINEAR.solve(Study(frame, "t", "x", sampling_weights=[1, 1, 1, 1, 0])).estimate("y").value == approx(2)


def with_gaps():
    """The effect is 1 + 4x, and the outcome is often missing where x is 1."""
    x, t = np.arange(80) % 2, np.arange(80) < 40
    frame = pd.DataFrame({"x": x, "t": t, "y": 3.0 * x + t * (1 + 4 * x)})
    return frame.assign(y=frame.y.mask((x == 1) & (np.arange(80) % 8 > 1)))


@pytest.mark.parametrize("target", ["ATT", "ATC", "ATE"])
@pytest.mark.parametrize("adjust", [None, "linear"])
def test_rows_with_a_gap_stay_in_the_target_and_get_no_weight(target, adjust):
    frame = with_gaps()
    match = LINEAR.targeting(target).solve(Study(frame, "t", "x", observed="y"))
    assert match.estimate("y", adjust=adjust).value == approx(3)
    assert not match.weights[frame.y.isna()].any() and match.estimand == target and not len(match.dropped)
    assert "stay in the target" in words(match)


def test_the_refusal_of_a_gap_names_the_way_to_keep_it():
    with pytest.raises(DataError, match="observed='y'"):
        LINEAR.solve(Study(with_gaps(), "t", "x")).estimate("y")
    with pytest.raises(DataError, match="Every control has a gap"):
        Study(with_gaps().assign(y=lambda f: f.y.where(f.t)), "t", "x", observed="y")


def test_pairs_say_that_base_weights_only_break_ties():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"x": random.normal(size=60), "t": np.arange(60) < 15})
    study = Study(frame, "t", "x", sampling_weights=np.where(frame.t, 1, random.uniform(1, 3, 60)))
    with pytest.warns(EdnmWarning, match="only to break ties"):
        (Space.lipschitz() @ Weights.subset(n1)).solve(study)
    assert "break ties" not in words((Space.piecewise_constant(Coarsening.bins(2)) @ FREE).solve(study))


def test_pairs_that_gaps_rule_out_say_why():
    with pytest.raises(InfeasibleError, match="weighted too, because some of its rows have a gap"):
        (Space.lipschitz() @ Weights.subset(n1)).solve(Study(with_gaps(), "t", "x", observed="y"))


def test_a_flag_in_place_of_a_column_with_gaps_is_warned_of():
    with pytest.warns(EdnmWarning, match="'seen' has no gaps"):
        Study(with_gaps().assign(seen=lambda f: f.y.notna()), "t", "x", observed="seen")
