"""Estimates and intervals where two options meet. Each right answer is worked out by hand, or by statsmodels."""

import math
import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from scipy import stats
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.cluster import KMeans
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor
from threadpoolctl import threadpool_info
from two_covariates import EVEN, NEAREST, solved, table

from ednm_dsl import DataError, EdnmWarning, ModelError, Space, Study, Weights, n1

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")

LINEAR = Space.linear() @ Weights.probability()
PAIRS = Space.lipschitz() @ Weights.subset(n1)


def sites(count=20, noise=0.0, seed=0):
    """Half the sites treat more of their units, and have higher outcomes. The effect is 2."""
    site, k = np.divmod(np.arange(8 * count), 8)
    is_high = site < count / 2
    t = k < np.where(is_high, 6, 2)
    y = 10 * is_high + 2 * t + noise * np.random.default_rng(seed).normal(size=len(t))
    return pd.DataFrame({"site": pd.Categorical(site), "t": t, "y": y})


@pytest.mark.parametrize("adjust", [None, "linear", "boosting", Ridge()], ids=str)
@pytest.mark.parametrize("target", ["ATT", "ATE"])
def test_clusters_that_are_a_covariate_keep_the_estimate(adjust, target):
    match = LINEAR.targeting(target).solve(Study(sites(), "t", "site"))
    assert match.estimate("y", adjust=adjust, cluster="site").value == approx(2, abs=1e-6)


@pytest.mark.parametrize("cluster", [None, np.arange(160) // 2, np.arange(160) % 23], ids=["none", "nested", "crossed"])
@pytest.mark.parametrize("adjust", [LinearRegression(), DecisionTreeRegressor()], ids=str)
def test_so_do_small_levels_of_a_factor_under_any_clusters_and_seed(adjust, cluster):
    match = LINEAR.solve(Study(sites(), "t", "site"))
    assert [match.estimate("y", adjust=adjust, cluster=cluster, seed=seed).value for seed in (1, 2)] == approx([2, 2])


def test_small_levels_leave_the_standard_error_of_the_noise():
    match = LINEAR.solve(Study(sites(120, noise=1), "t", "site"))
    for cluster in (None, np.arange(960) // 2):
        found = match.estimate("y", adjust=Ridge(), cluster=cluster)
        assert found.se == approx(np.linalg.norm(match.weights), rel=0.15)


def test_a_ratio_of_codes_is_warned_of():
    frame = table()
    with pytest.warns(EdnmWarning, match="ratio of mean codes"):
        solved(NEAREST, frame).estimate(2 - frame.event, scale="ratio")


@pytest.mark.parametrize("adjust", [None, "linear"])
def test_their_standard_error_is_that_of_least_squares_with_their_dummies(adjust):
    noise_free = LINEAR.solve(Study(sites(), "t", "site"))
    assert noise_free.estimate("y", adjust=adjust, cluster="site").se == approx(0, abs=1e-8)
    frame = sites(200, noise=1)
    # The treatment varies alike in every site, so least squares estimates the ATE.
    found = LINEAR.targeting("ATE").solve(Study(frame, "t", "site")).estimate("y", adjust=adjust, cluster="site")
    theirs = smf.ols("y ~ t + site", frame).fit(cov_type="cluster", cov_kwds={"groups": frame.site.cat.codes})
    assert found.value == approx(theirs.params["t[T.True]"])
    assert found.se == approx(theirs.bse["t[T.True]"], rel=0.1)


def test_pairs_in_the_population_have_the_paired_t_tests_error():
    x, noise = np.random.default_rng(0).normal(size=(2, 3000))
    differences = 0.8 * x - 0.7 * noise
    frame = pd.DataFrame({"x": np.tile(x, 2), "t": np.repeat([1, 0], 3000), "y": np.append(differences + noise, noise)})
    found = PAIRS.solve(Study(frame, "t", "x")).estimate("y", population=True, cluster="pair")
    assert found.se == approx(stats.sem(differences), rel=0.02)


def test_a_covariate_that_is_constant_in_each_cluster_adds_no_variance():
    random, site = np.random.default_rng(0), np.arange(6000) // 10
    frame = pd.DataFrame({"x": random.normal(size=600)[site], "t": site % 2, "y": random.normal(size=6000)})
    found = LINEAR.solve(Study(frame, "t", "x")).estimate("y", cluster=site)
    assert found.se == approx(math.sqrt(2 / 3000), rel=0.08)


def test_the_clusters_of_another_population_count():
    x, t = np.linspace(-1.2, 1.2, 400), np.arange(400) % 2
    noise = 0.1 * np.random.default_rng(0).normal(size=400)
    study = Study(pd.DataFrame({"x": x, "t": t, "y": 3 * x * t + noise, "site": np.arange(400) % 37}), "t", "x")
    means = np.linspace(-1, 1, 20)
    other = pd.DataFrame({"x": means.repeat(50), "site": 100 + np.arange(20).repeat(50)})
    found = LINEAR.targeting(other).solve(study).estimate("y", cluster="site", population=True)
    assert found.se == approx(stats.sem(3 * means), rel=0.03)
    with pytest.warns(EdnmWarning, match="counts as independent"):
        LINEAR.targeting(other[["x"]]).solve(study).estimate("y", cluster="site", population=True)


@pytest.mark.parametrize("options", [{}, {"adjust": "linear"}, {"adjust": "logistic"}, {"cluster": "site"}], ids=str)
def test_no_events_give_no_certainty(options):
    frame = table()
    with pytest.warns(EdnmWarning, match="nothing shows how much it varies"):
        found = solved(NEAREST, frame).estimate(np.zeros(len(frame)), **options)
    assert found.value == 0 and np.isnan([found.se, *found.interval, found.p_value]).all()
    assert "-0" not in repr(found)


def test_no_events_in_one_arm_are_warned_of():
    frame = table()
    with pytest.warns(EdnmWarning, match="interval is too short"):
        solved(NEAREST, frame).estimate(frame.event & frame.t)


def test_rounding_is_never_an_estimate():
    frame = table()
    assert solved(NEAREST, frame).estimate(0.1 + 0.7 * frame.a, adjust="linear").value == 0


def solved_on(model, frame):
    return model.solve(Study(frame, "t", "x"))


def test_a_risk_outside_zero_to_one_is_warned_of_and_a_logistic_fit_mends_it():
    x, t = np.append(np.linspace(-3, -2, 40), np.linspace(-1, 3, 200)), np.arange(240) < 40
    frame = pd.DataFrame({"x": x, "t": t, "y": (np.arange(240) % 10 < 2.5 * x) | (np.arange(240) == 0)})
    match = solved_on(PAIRS, frame)
    with pytest.warns(EdnmWarning, match='outside 0 to 1. Use adjust="logistic"'):
        assert match.estimate("y", adjust="linear").means["control"] < 0
    logistic = match.estimate("y", adjust="logistic")
    assert logistic.means["control"] > match.estimate("y", adjust="linear").means["control"]
    assert abs(logistic.means["control"]) < 0.1


class OldOrder(BaseEstimator, ClassifierMixin):
    """scikit-learn's tags do not call this a classifier."""

    def fit(self, X, y):
        self.inner_ = LogisticRegression().fit(X, y)
        return self

    def predict(self, X):
        return self.inner_.predict(X)

    def predict_proba(self, X):
        return self.inner_.predict_proba(X)


class Bare:
    def fit(self, X, y):
        self.mean = np.mean(y)

    def predict(self, X):
        return np.full(len(X), self.mean)


def test_classifiers_give_risks_and_clusterers_are_refused():
    random = np.random.default_rng(0)
    x = random.normal(size=6000)
    t = random.random(6000) < 1 / (1 + np.exp(-x))
    risk = 1 / (1 + np.exp(2 - x))
    frame = pd.DataFrame({"x": x, "t": t, "y": random.random(6000) < risk})
    match = solved_on(EVEN, frame)
    found = [match.estimate("y", adjust=each) for each in ("logistic", LogisticRegression(), OldOrder())]
    # Augmenting even weights: the fit's mean among the treated, and the controls' mean residual.
    assert [each.means["control"] for each in found] == approx([risk[t].mean()] * 3, abs=0.02)
    assert found[1].value == approx(found[2].value)
    for clusterer in (KMeans(8), make_pipeline(StandardScaler(), KMeans(8))):
        with pytest.raises(ModelError, match="finds clusters"):
            match.estimate("y", adjust=clusterer)
    with pytest.raises(DataError, match="needs an outcome of 0 and 1"):
        match.estimate(x, adjust="logistic")


def test_a_regressor_needs_only_fit_and_predict():
    match = solved(NEAREST, table())
    assert match.estimate("y", adjust=Bare()).value == approx(match.estimate("y", adjust=DummyRegressor()).value)


def test_one_seed_fixes_the_folds_inside_a_search():
    match = solved(NEAREST, table())
    search = GridSearchCV(Ridge(), {"alpha": [0.1, 3, 10]}, cv=KFold(2, shuffle=True))
    assert len({match.estimate("y", adjust=search).value for _ in range(2)}) == 1
    assert search.cv.random_state is None


def boosted_value(_=None):
    return solved(NEAREST, table(0, 150)).estimate("y", adjust="boosting").value


def test_boosting_on_two_threads_agrees_and_leaves_the_thread_pools_alone():
    alone, pools = boosted_value(), threadpool_info()
    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(boosted_value, range(2))) == [alone, alone]
    assert threadpool_info() == pools


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="There is no fork here.")
def test_boosting_works_again_in_a_forked_child():
    in_parent = boosted_value()
    with multiprocessing.get_context("fork").Pool(1) as child:
        assert child.apply_async(boosted_value).get(timeout=300) == in_parent


@pytest.mark.parametrize("options", [{}, {"cluster": "site"}, {"norm": 0.5}, {"norm": 0.5, "cluster": "site"}], ids=str)
@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_the_p_value_is_where_the_interval_reaches_no_effect(options, scale):
    frame = table(2)
    match, y = solved(NEAREST, frame), 6 + frame.noise + 0.4 * frame.t
    found = match.estimate(y.rename("score"), scale=scale, **options)
    reached = match.estimate(y, scale=scale, level=1 - found.p_value, **options)
    assert reached.interval[0] == approx(float(scale == "ratio"), abs=1e-7)
    assert found.outcome == "score" and match.estimate(y.to_numpy()).outcome is None


def test_there_are_no_pairs_where_controls_are_shared_and_an_own_column_does_not_win_silently():
    frame = table(1).assign(t=np.arange(len(table(1))) % 4 == 0)
    with pytest.raises(DataError, match="no pairs"):
        solved(NEAREST, frame).estimate("y", cluster="pair")
    plain, clashing = solved(PAIRS, frame), solved(PAIRS, frame.assign(pair=frame.site))
    with pytest.warns(EdnmWarning, match="match_pair"):
        assert clashing.estimate("y", cluster="pair") == plain.estimate("y", cluster="site")
    assert clashing.estimate("y", cluster="match_pair") == plain.estimate("y", cluster="pair")
