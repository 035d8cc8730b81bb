"""Adjustment, and other standard errors and scales."""

import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from public_data import CATTANEO, cattaneo
from pytest import approx
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import PoissonRegressor, RidgeClassifier
from sklearn.neighbors import KNeighborsRegressor
from two_covariates import AB, EVEN, FREE, NEAREST, solved, table

from ednm_dsl import DataError, EdnmWarning, Metric, ModelError, Space, Study, Weights, n1

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")


@pytest.mark.parametrize("target", ["ATT", "ATC", "ATE", "ATO"])
def test_a_linear_adjustment_is_exact_for_a_linear_outcome(target):
    frame = table()
    match = solved(NEAREST, frame, target)
    found = match.estimate(3 * frame.a + frame.t * (1 + 2 * frame.b), adjust="linear")
    balance = match.balance()
    aim = balance.get("mean_target", balance["mean_treated_before" if target == "ATT" else "mean_control_before"])
    assert (found.value, found.means["control"], found.se) == approx((1 + 2 * aim.b, 3 * aim.a, 0), abs=1e-9)


def test_even_weights_with_a_linear_adjustment_are_least_squares_in_each_arm():
    frame = table(1, 2000)
    design, controls = sm.add_constant(frame[AB]), ~frame.t
    fit, at = sm.OLS(frame.y[controls], design[controls]).fit(cov_type="HC3"), design[frame.t].mean()
    found = solved(EVEN, frame).estimate("y", adjust="linear")
    assert found.value == approx(frame.y[frame.t].mean() - at @ fit.params)
    assert found.se == approx(
        math.sqrt(at @ fit.cov_params() @ at + frame.noise[frame.t].var() / frame.t.sum()), rel=0.01
    )


@pytest.mark.parametrize("n", [3000, 9000])
def test_boosting_follows_an_outcome_into_a_long_tail(n):
    random, t = np.random.default_rng(0), np.arange(n) < 500
    frame = pd.DataFrame({"t": t, "a": np.exp(random.normal(size=n) + t), "b": random.normal(size=n)})
    frame.loc[:9, "a"] = 2 * frame.a[~t].max()
    # Trees alone would stop at the last control, and so miss by over 0.5.
    assert solved(EVEN, frame).estimate(abs(frame.a - 2) + t, adjust="boosting").value == approx(1, abs=0.05)


def test_a_regressor_is_cloned_seeded_and_never_sees_the_unit_or_its_cluster():
    frame, forest = table(2), RandomForestRegressor(5)
    match = solved(NEAREST, frame)
    assert (
        match.estimate("y", adjust=forest)
        == match.estimate("y", adjust=forest)
        != match.estimate("y", adjust=forest, seed=1)
    )
    assert not hasattr(forest, "estimators_") and forest.random_state is None
    # In sample one neighbour would leave no residual. With twin rows, so would any fit that saw the cluster.
    twice = solved(EVEN, pd.concat([frame, frame]).reset_index(names="twin"))
    once = solved(EVEN, frame).estimate("y", adjust=KNeighborsRegressor(1))
    assert once.se > solved(EVEN, frame).estimate("y", adjust="linear").se
    assert twice.estimate("y", adjust=KNeighborsRegressor(1), cluster="twin").se == approx(once.se, rel=0.15)
    assert match.estimate(frame.y**2, adjust=PoissonRegressor()).adjust == "PoissonRegressor"


@pytest.mark.parametrize("options", [{"adjust": "boosting"}, {"population": True, "cluster": "site"}], ids=str)
def test_swapping_the_labels_turns_only_the_sign_of_any_estimate(options):
    frame = table(3, 130)
    one, other = (solved(NEAREST, frame.assign(t=t), "ATE").estimate("y", **options) for t in (frame.t, ~frame.t))
    assert (one.value, one.se) == approx((-other.value, other.se))


def test_statas_population_standard_error():
    model = (Space.lipschitz(Metric.mahalanobis(pooled=False)) @ FREE).targeting("ATE")
    found = model.solve(Study(cattaneo(), "mbsmoke_", CATTANEO)).estimate("bweight", population=True)
    assert found.se == approx(28.43006, rel=0.03)  # Its variances use two neighbours, and ours three.


def test_the_population_adds_the_variance_of_the_effects():
    frame = table(4, 6000)
    match, y = solved(Space.linear() @ FREE, frame, "ATE"), frame.noise + 3 * frame.t * frame.b
    for adjust in (None, "linear"):
        wide, narrow = (match.estimate(y, population=flag, adjust=adjust).se for flag in (True, False))
        assert wide**2 - narrow**2 == approx(9 / 6000, rel=0.15)


@given(st.integers(0, 999), st.booleans())
def test_clusters_of_one_change_no_standard_error(seed, tied):
    frame = table(seed, 60).round(0 if tied else 9)
    match = solved(NEAREST, frame, "ATE")
    assert match.estimate("y", cluster=np.arange(60)).se == approx(match.estimate("y").se)


def test_clustered_errors_are_statsmodels_where_the_covariates_say_nothing():
    frame = table(5, 4000).assign(site=np.arange(4000) % 100)
    frame = frame.assign(t=frame.site % 2, y=np.random.default_rng(0).normal(size=100)[frame.site] + frame.noise)
    theirs = sm.OLS(frame.y, sm.add_constant(frame.t)).fit(
        cov_type="cluster", cov_kwds={"groups": frame.site}, use_t=True
    )
    for adjust in (None, DummyRegressor()):
        found = solved(EVEN, frame).estimate("y", cluster="site", adjust=adjust)
        assert (found.se, found.clusters) == (approx(theirs.bse.t, rel=0.06), 100)
        assert np.diff(found.interval) / found.se == approx(
            np.diff(theirs.conf_int().loc["t"]) / theirs.bse.t, rel=1e-3
        )


@pytest.mark.parametrize(("scale", "link"), [("ratio", sm.families.links.Log), ("odds", sm.families.links.Logit)])
def test_ratios_and_odds_are_those_of_a_binomial_regression(scale, link):
    frame = table(6, 5000)
    theirs = sm.GLM(frame.event * 1, sm.add_constant(frame.t * 1), sm.families.Binomial(link())).fit()
    found = solved(EVEN, frame).estimate("event", scale=scale)
    assert (found.value, found.se) == (approx(math.exp(theirs.params.t)), approx(theirs.bse.t, rel=0.03))
    assert found.interval == approx(found.value * np.exp(np.array([-1.959964, 1.959964]) * found.se))
    assert list(found.means) == approx([frame.event[frame.t].mean(), frame.event[~frame.t].mean()])


def test_a_ratios_bias_moves_each_mean_by_its_own_arms_error():
    match = solved(NEAREST, table(7, 3000), "ATE")
    found, (e1, e0) = match.estimate("event", scale="ratio", norm=0.1), (0.1 * arm.error for arm in match.arms.values())
    (m1, m0), at_breakdown = found.means, match.estimate("event", scale="ratio", norm=found.breakdown)
    assert found.max_bias == approx(max(abs(math.log((m1 + s * e1) / (m0 - s * e0) / found.value)) for s in (1, -1)))
    assert at_breakdown.interval[0] == approx(1) and match.estimate("event", scale="ratio", norm=99).interval == (
        0,
        math.inf,
    )


def test_what_cannot_be_estimated_is_named():
    frame = table(8)
    match, tiny = solved(NEAREST, frame), solved(NEAREST, pd.concat([frame[frame.t], frame[~frame.t].head(6)]))
    for attempt, error, message in (
        (lambda: match.estimate("y", cluster=frame.site % 3), DataError, "in 3 clusters"),
        (lambda: match.estimate("y", cluster=frame.site.mask(frame.t)), DataError, "cluster is missing"),
        (lambda: match.estimate(frame.y - 9, scale="ratio"), DataError, "both means to be positive"),
        (lambda: match.estimate("y", scale="odds"), DataError, "from 0 to 1"),
        (lambda: match.estimate("y", adjust=PoissonRegressor()), ModelError, "PoissonRegressor failed"),
        (lambda: match.estimate("event", adjust=RidgeClassifier()), ModelError, "predicts classes"),
        (lambda: match.estimate("y", adjust="trees"), ModelError, "adjust must be"),
        (lambda: tiny.estimate("y", adjust="boosting"), DataError, "at least 10 controls"),
    ):
        with pytest.raises(error, match=message):
            attempt()
    with pytest.warns(EdnmWarning, match="only 8 clusters"):
        match.estimate("y", cluster=frame.site % 8)


def test_pairs_serve_as_clusters():
    frame = table(19, 3000).assign(t=np.arange(3000) < 500)
    match = solved(Space.lipschitz() @ Weights.subset(n1), frame)
    rows, found = match.data(), match.estimate("y", cluster="pair")
    paired = rows.dropna().pivot(index="pair", columns="t", values="y").diff(axis=1)[True]
    assert (found.clusters, found.se) == (500, approx(paired.sem(), rel=0.08))
    assert match.estimate("y", cluster=rows.pair) == found


def test_scikit_learn_loads_on_first_use():
    subprocess.run([sys.executable, "-c", "import sys, ednm_dsl; assert 'sklearn' not in sys.modules"], check=True)


@pytest.mark.parametrize("controls", [10, 61, 62, 63])
def test_boosting_at_the_sizes_where_it_starts_and_where_trees_do(controls):
    frame = table(16, 120).assign(t=np.arange(120) >= controls)
    found = solved(NEAREST, frame).estimate(3 * frame.a + frame.t, adjust="boosting", seed=2**40)
    assert found.value == approx(1, abs=0.01)
