"""Weights from elsewhere as a match."""

import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.stats import ks_2samp
from studies import arrays

from ednm_dsl import DataError, EdnmWarning, Kernel, ModelError, Space, Study, Weights, n1

FREE = Weights.probability()
MODEL = Space.variation() @ FREE


@pytest.fixture
def frame():
    X, T = arrays(0, 30, 60)
    return pd.DataFrame(X, columns=["a", "b"]).assign(
        t=T, y=X[:, 0] + T + np.sin(np.arange(90)), site=np.arange(90) % 2
    )


@pytest.mark.parametrize("target", ["ATT", "ATC", "ATE"])
@pytest.mark.parametrize("weights", [FREE, Weights.general()])
def test_a_matchs_own_weights_give_its_results_again(frame, target, weights):
    study = Study(frame, "t", ["a", "b"])
    model = (Space.kernel(Kernel.gaussian()) @ weights).regularized(0.05).targeting(target)
    solved = model.solve(study)
    given = model.adopt(study, (7 * solved.weights).sample(frac=1, random_state=0))
    assert (given.status, given.lower_bound, given.estimand) == ("given", 0, target)
    assert (given.error, given.objective) == approx((solved.error, solved.objective))
    for options in ({}, {"adjust": "linear", "population": True}, {"norm": 1}):
        assert given.estimate("y", **options).interval == approx(solved.estimate("y", **options).interval)
    assert given.table().equals(solved.table())
    assert "nothing was optimised" in repr(given) and "not proven" not in repr(given)


def test_even_weights_by_a_columns_name(frame):
    match = MODEL.adopt(Study(frame.assign(w=1), "t", ["a", "b"]), "w")
    treated, controls = frame[frame.t], frame[~frame.t]
    assert match.error == approx(max(ks_2samp(treated[name], controls[name]).statistic for name in "ab"))
    assert match.estimate("y").value == approx(treated.y.mean() - controls.y.mean())


def test_a_treated_unit_without_weight_was_dropped(frame):
    study = Study(frame, "t", ["a", "b"])
    model = Space.lipschitz(caliper=0.2) @ Weights.subset(n1)
    with pytest.warns(match="dropped"):
        solved = model.solve(study, unmatched="drop")
    given = model.adopt(study, solved.weights > 0)
    assert (given.estimand, list(given.dropped)) == ("ATT among those kept", list(solved.dropped))
    assert given.error == approx(solved.error)


def test_an_infinite_error_leaves_the_estimate_and_no_bound(frame):
    match = (Space.linear().within("site") @ FREE).adopt(Study(frame, "t", ["a", "b"]), 1.0 + frame.site * ~frame.t)
    assert math.isinf(match.error) and "inf" in repr(match)
    assert match.estimate("y").breakdown == 0 < match.estimate("y").se
    assert match.estimate("y", norm=1).interval[1] > 1e100
    with pytest.raises(ModelError, match="infinite"):
        _ = match.worst_case


def test_weights_that_do_not_fit_are_refused(frame):
    study = Study(frame, "t", ["a", "b"])
    with pytest.raises(DataError, match="another estimand"):
        MODEL.adopt(study, np.exp(frame.a))
    with pytest.raises(DataError, match="NaN"):
        MODEL.adopt(study, frame.a.where(frame.index > 0))
    with pytest.raises(DataError, match="positive sum"):
        MODEL.adopt(study, frame.t)
    gappy = Study(frame.assign(y=frame.y.where(frame.index > 5)), "t", ["a", "b"], observed="y")
    with pytest.raises(DataError, match="base weight of 0"):
        MODEL.adopt(gappy, np.ones(90))


def test_weights_that_lack_the_sampling_weights_are_warned_of():
    frame = pd.DataFrame({"x": [1, 2, 0, 1, 3], "t": [1, 1, 0, 0, 0], "s": [1, 3, 1, 2, 1]})
    with pytest.warns(EdnmWarning, match="multiply all the weights"):
        (Space.linear() @ Weights.probability()).adopt(Study(frame, "t", "x", sampling_weights="s"), np.ones(5))


def test_an_infinite_bias_gives_an_infinite_interval_and_no_plot():
    frame = pd.DataFrame({"x": range(8), "g": [0, 1] * 4, "t": [1] * 4 + [0] * 4, "y": [3, 1, 4, 1, 5, 9, 2, 6]})
    match = (Space.linear().within("g") @ Weights.probability()).adopt(Study(frame, "t", "x"), [2, 1, 1, 1])
    assert match.estimate("y", norm=1).interval == (-np.inf, np.inf)
    assert "rounded in a file" in " ".join(repr(match).split())
    with pytest.raises(ModelError, match="infinite"):
        match.plot("sensitivity", outcome="y")
