"""Adjustment, other standard errors and scales, tuning, the frontier, and the recommended analysis."""

import json
import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import sympy
from designs import kang_schafer, simulated
from hypothesis import given
from hypothesis import strategies as st
from public_data import CATTANEO, LALONDE_ALL, cattaneo, lalonde_614
from pytest import approx
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression, PoissonRegressor, RidgeClassifier
from sklearn.neighbors import KNeighborsRegressor

from ednm_dsl import DataError, EdnmWarning, Kernel, Metric, Model, ModelError, Space, Study, Weights, datasets, n1
from ednm_dsl._analysis import likelihood
from ednm_dsl._cli.language import parse_model
from ednm_dsl._cli.main import main
from ednm_dsl.spaces.parts.kernels import distance

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")
FREE, AB, NEAREST = Weights.probability(), ["a", "b"], Space.lipschitz() @ Weights.probability()
EVEN, GAUSSIAN = Space.constant() @ FREE, Space.kernel(Kernel.gaussian())


def table(seed=0, n=200):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.normal(size=(n, 3)), columns=[*AB, "noise"]).assign(site=random.integers(25, size=n))
    frame["t"] = frame.a / 2 + random.logistic(size=n) > 0.3
    return frame.assign(y=frame.a + frame.t + frame.noise, event=random.random(n) < 0.3 + 0.1 * frame.t)


def solved(model, frame, target="ATT"):
    return model.targeting(target).solve(Study(frame, "t", AB))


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
        (lambda: match.estimate("event", adjust=LogisticRegression()), ModelError, "predicts classes"),
        (lambda: match.estimate("event", adjust=RidgeClassifier()), ModelError, "predicts classes"),
        (lambda: match.estimate("y", adjust="trees"), ModelError, "adjust must be"),
        (lambda: tiny.estimate("y", adjust="boosting"), DataError, "at least 10 controls"),
    ):
        with pytest.raises(error, match=message):
            attempt()
    with pytest.warns(EdnmWarning, match="only 8 clusters"):
        match.estimate("y", cluster=frame.site % 8)


@pytest.mark.parametrize("kernel", [Kernel.matern(1.5, 2), Kernel.polynomial(2, 2), Kernel.linear()], ids=repr)
def test_the_likelihood_and_its_gradient(kernel):
    X, rows = table(9, 40)[[*AB, "noise"]].to_numpy(), np.arange(40)
    y, cells = np.sin(X[:, 0]) + X[:, 2] / 3, rows % 2
    parts = [likelihood.Process(kernel, X, None, 3, True), likelihood.Process(Kernel.gaussian(1), X, cells, 1)]

    def deviance(x):
        return likelihood._deviance(parts, np.exp(x[:2]), [x[2:5], x[5:]], rows, y)

    x = np.array([1, 0.5, 0.3, -0.4, 0.1, 0.2])
    C = (
        np.eye(40)
        + np.e * parts[0].matrix(rows, x[2:5])
        + np.exp(0.5 - cdist(X, X) ** 2 * np.exp(0.4)) * np.equal.outer(cells, cells)
    )
    assert deviance(x)[0] == approx(-2 * sm.GLS(y, np.ones(40), C).fit().llf + 40 * (math.log(40 / (2 * math.pi)) - 1))
    assert deviance(x)[1] == approx(approx_fprime(x, lambda x: deviance(x)[0], 1e-6), abs=2e-3)


def test_distances_by_matrix_product_keep_their_digits():
    X = np.random.default_rng(0).normal(size=(300, 20)) + 1e3
    X[1], X[3] = X[0], X[2] + 1e-9
    assert distance(X, X) == approx(cdist(X, X), rel=1e-11, abs=0)


def test_relevance_finds_the_covariates_that_matter():
    frame = table(10, 400).assign(**dict(zip("cde", np.random.default_rng(0).normal(size=(3, 400)), strict=True)))
    study = Study(frame.assign(y=np.sin(2 * frame.c) + frame.noise / 5), "t", list("abcde"))
    tuned = (GAUSSIAN @ FREE).tune(study, "y", relevance=True)
    scales = dict(tuned.space.relevance)
    assert scales.pop("c") > 5 * max(scales.values()) and min(scales.values()) > 0
    assert parse_model(repr(tuned)).solve(study).objective == tuned.solve(study).objective


def test_tuning_weighs_summands_and_sees_through_strata():
    frame = table(11, 500).assign(half=lambda f: f.site % 2)
    study = Study(
        frame.assign(y=np.sin(2 * frame.b) * (2 * frame.half - 1) + 5 * frame.half + frame.noise / 10), "t", AB
    )
    tuned = ((GAUSSIAN.on("a") + Space.linear() + GAUSSIAN.on("b")).within("half") @ FREE).tune(study, "y")
    parts = tuned.space.space
    # A long bandwidth does as a small multiplier does, so their ratio is what the data fix.
    idle, busy = parts.first.first.space, parts.second.space
    assert idle.factor / idle.space.reproducing.sigma < 0.1 / busy.reproducing.sigma and parts.first.second.factor < 0.1
    assert 0.002 < tuned.lam < 0.05 and tuned.solve(study).status == "optimal"
    with pytest.raises(ModelError, match="kernels, features or cells"):
        NEAREST.tune(study, "y")


def test_the_frontier_finds_atehonests_shortest_interval():
    frame = datasets.lalonde().assign(u74=lambda f: f.re74 == 0, u75=lambda f: f.re75 == 0)
    frame[["re74", "re75", "re78"]] /= 1000
    study = Study(frame, "treat", ["age", "educ", "black", "hisp", "marr", "re74", "re75", "u74", "u75"])
    frontier = (Space.lipschitz(Metric.manhattan([0.15, 0.6, 2.5, 2.5, 2.5, 0.5, 0.5, 0.1, 0.1])) @ FREE).frontier(
        study, "re78"
    )
    found, rows = frontier.best(1).solve(study).estimate("re78", norm=1), frontier.table
    assert (found.value, found.max_bias) == (approx(1.6228, abs=0.02), approx(1.235, abs=0.005))
    assert (np.diff(rows[["error", "ess"]], axis=0) > -1e-4).all() and rows.ess.max() > 0.95 * study.n0
    assert frontier.best(0.1).lam > frontier.best(1).lam and frontier.best(1).tuned_on == "re78"


def test_a_frontier_with_both_arms_and_no_outcome():
    frontier = (GAUSSIAN @ FREE).targeting("ATE").frontier(Study(table(12, 100), "t", AB))
    assert "estimate" not in frontier.table and frontier.best(2).tuned_on is None and "ess_treated" in repr(frontier)
    assert [line.get_label() for line in frontier.plot().lines] == ["Treated", "Controls"]


def test_the_recommended_model_reads_only_the_outcome_it_is_given_and_prints_as_itself():
    frame = table(13)
    study, scrambled = Study(frame, "t", AB), Study(frame.assign(y=frame.y.mask(frame.t, 0)), "t", AB)
    plain, tuned = Model.recommended(study), Model.recommended(study, "y")
    assert (plain.tuned_on, tuned.tuned_on) == (None, "y") and tuned == Model.recommended(scrambled, "y")
    assert parse_model(repr(plain)) == plain and parse_model(repr(tuned)).space == tuned.space
    assert Model.recommended(study, "y", target="ATE").solve(study).estimand == "ATE"


def test_the_recommended_kernel_is_linear_only_for_a_linear_outcome():
    frame = table(17, 400)
    study = Study(frame, "t", AB)
    straight, bent = (Model.recommended(study, f(frame.a) + frame.b + frame.noise / 5) for f in (np.positive, np.abs))
    assert straight.space.reproducing == Kernel.linear() != bent.space.reproducing
    assert straight.solve(study).balance().smd_after.abs().max() < 0.01


@pytest.mark.parametrize("target", ["ATT", "ATE"])
def test_the_tuned_recommendation_is_balanced_wherever_it_can_be(target):
    frame = lalonde_614()
    match = Model.recommended(study := Study(frame, "treat", LALONDE_ALL), "re78", target=target).solve(study)
    assert match.status == "optimal" and match.balance().smd_after.abs().max() < 0.1 + 1e-6
    apart = Study(frame.assign(age=frame.age + 50 * frame.treat), "treat", LALONDE_ALL)
    assert "Not balanced" in repr(Model.recommended(apart, "re78", target=target).solve(apart))


def test_a_large_study_is_recommended_finite_features():
    frame, names = simulated("smooth", 5, 30_000, False, 0)
    match = Model.recommended(study := Study(frame, "t", names), "y").solve(study)
    assert match.solver == "dual Newton" and match.balance().smd_after.abs().max() < 0.01


def test_the_recommended_analysis_on_kang_and_schafers_design():
    frame, names = kang_schafer(1000, 0)
    match = Model.recommended(study := Study(frame, "t", names), "y").solve(study)
    # Equal means are off by about 6 here.
    assert abs(match.estimate("y", adjust="boosting").value) < 3


def test_the_summary_warns_of_imbalance_with_a_model_that_mends_it():
    study = Study(lalonde_614(), "treat", LALONDE_ALL)
    match = (Space.lipschitz() @ Weights.subset(n1)).solve(study)
    text, smd = " ".join(repr(match).split()), match.balance().smd_after.abs()
    assert f"{smd.max():.3f} after ({smd.idxmax()})" in text and f"Not balanced: {(smd > 0.1).sum()} of 9" in text
    match = NEAREST.solve(study)
    advice = " ".join(repr(match).split()).split("add & ")[1].split(" to the weights")[0]
    assert "Not balanced" not in repr(
        parse_model(f"Space.lipschitz() @ (Weights.probability() & {advice})").solve(study)
    )


def test_arms_that_agree_with_each_other_but_miss_the_target_are_warned_of():
    frame = table(18, 100)
    frame = pd.concat([frame.assign(t=True), frame.assign(t=False)], ignore_index=True)
    match = solved(EVEN, frame, frame.a > 0)
    text, off = " ".join(repr(match).split()), (frame.a[frame.a > 0].mean() - frame.a.mean()) / frame.a[frame.t].std()
    assert (
        f"0.000 after; each arm within {off:.3f} of the target" in text and f"the target, the worst a {off:.2f}" in text
    )
    assert match.plot("balance").lines[-1].get_xdata().min() == approx(-off)
    assert "Not balanced" not in repr(solved(Space.constant() @ Weights.balanced(AB, 0.1), frame, frame.a > 0))


def test_pairs_serve_as_clusters():
    frame = table(19, 3000).assign(t=np.arange(3000) < 500)
    match = solved(Space.lipschitz() @ Weights.subset(n1), frame)
    rows, found = match.data(), match.estimate("y", cluster="pair")
    paired = rows.dropna().pivot(index="pair", columns="t", values="y").diff(axis=1)[True]
    assert (found.clusters, found.se) == (500, approx(paired.sem(), rel=0.08))
    assert match.estimate("y", cluster=rows.pair) == found


def test_a_frontier_remembers_the_outcome_that_shaped_the_space():
    study = Study(table(20, 100), "t", AB)
    assert Model.recommended(study, "y").frontier(study, "event").best(1).tuned_on == "y, event"


def test_the_recommendation_takes_any_target_and_is_not_tuned_on_a_few_outcomes():
    study = Study(frame := table(21), "t", AB)
    assert (
        Model.recommended(study, frame.y.head(20).reindex(frame.index))
        == Model.recommended(study, 0 * frame.y)
        == Model.recommended(study)
    )
    other, weights = frame[AB].head(50), np.arange(50.0)
    match = Model.recommended(study, "y", target=other, weights=weights).solve(study)
    assert list(match.balance().mean_target) == approx(np.average(other, axis=0, weights=weights))


def test_the_commands_advice_on_many_covariates_can_be_pasted(tmp_path, capsys):
    frame, names = simulated("linear", 13, 300, False, 0)
    frame.to_csv(tmp_path / "data.csv", index=False)
    start = [
        "match",
        str(tmp_path / "data.csv"),
        "--treatment",
        "t",
        "--covariates",
        ",".join(names),
        "--json",
        "--model",
    ]
    assert not main([*start, repr(NEAREST)])
    advice = json.loads(capsys.readouterr().out)["warnings"][0].split("add & ")[1].split(" to the weights")[0]
    assert not main([*start, f"Space.lipschitz() @ (Weights.probability() & {advice})"])
    assert json.loads(capsys.readouterr().out)["max_smd"] < 0.1 + 1e-6


def test_balance_on_further_terms_and_in_subgroups():
    frame = table(14).assign(half=lambda f: np.where(f.site < 12, "low", "high"))
    match = solved(NEAREST, frame)
    found, w = match.balance(["noise", sympy.Symbol("a") ** 2], by="half"), match.weights
    assert list(found.loc["low"].index) == [*AB, "noise", "a**2"]
    low = frame[(frame.half == "low") & ~frame.t]
    assert found.loc[("low", "a**2"), "mean_control_after"] == approx(np.average(low.a**2, weights=w[low.index]))
    assert match.balance(by="t").smd_after.isna().all()


def test_plots_of_many_columns_factors_pairs_and_overlap():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(400, 68))).add_prefix("x").assign(t=np.arange(400) < 100)
    frame = frame.assign(sex=random.choice(list("fm"), 400), ward=random.choice(list("abc"), 400))
    match = (Space.lipschitz() @ Weights.subset(n1)).solve(Study(frame, "t", frame.columns.drop("t")))
    ax = match.plot("balance")
    ax.figure.draw_without_rendering()
    labels = ax.get_yticklabels()
    boxes = [label.get_window_extent() for label in labels]
    assert (
        ax.figure.get_figheight() <= 9 and len(labels) == 72 and sum("sex" in each.get_text() for each in labels) == 1
    )
    assert min(np.diff([box.y0 for box in boxes])) > 0.8 * boxes[0].height
    bars = [bar.get_width() for bar in match.plot("distribution", covariate="ward").containers[-1]]
    assert bars == approx(list(frame.ward[frame.t].value_counts(normalize=True).sort_index()))
    assert match.plot("weights").lines[0].get_xdata()[0] == approx(match.error)
    assert [abs(step.get_data().values.sum()) for step in match.plot("overlap").patches] == approx([1] * 4)


def test_the_command_recommends_and_adjusts_by_default(tmp_path, capsys):
    (frame := table(15)).to_csv(tmp_path / "data.csv", index=False)
    start, study = (
        ["match", str(tmp_path / "data.csv"), "--treatment", "t", "--covariates", "a,b"],
        Study(frame, "t", AB),
    )
    assert not main([*start, "--outcome", "y"])
    text = capsys.readouterr().out
    assert "adjusted by boosting" in text and "Space.kernel" in text
    flags = ["--outcome", "event", "--adjust", "linear", "--cluster", "site", "--population", "--scale", "odds"]
    assert not main([*start, *flags, "--target", "ATE", "--json"])
    printed, match = json.loads(capsys.readouterr().out), Model.recommended(study, "event", target="ATE").solve(study)
    found = match.estimate("event", adjust="linear", population=True, cluster="site", scale="odds")
    assert (printed["estimate"], printed["model"]) == (approx(found.value, rel=1e-4), repr(match.model))
    assert printed["max_smd"] == approx(max(abs(row["smd_after"]) for row in printed["balance"].values()))


def test_scikit_learn_loads_on_first_use():
    subprocess.run([sys.executable, "-c", "import sys, ednm_dsl; assert 'sklearn' not in sys.modules"], check=True)


@pytest.mark.parametrize("controls", [10, 61, 62, 63])
def test_boosting_at_the_sizes_where_it_starts_and_where_trees_do(controls):
    frame = table(16, 120).assign(t=np.arange(120) >= controls)
    found = solved(NEAREST, frame).estimate(3 * frame.a + frame.t, adjust="boosting", seed=2**40)
    assert found.value == approx(1, abs=0.01)
