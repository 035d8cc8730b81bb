"""The recommended model: what it learns, the bias that it leaves, and its intervals."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from designs import bump, confounded, kang_schafer
from public_data import LALONDE_ALL, lalonde_614
from pytest import approx
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import multivariate_normal, norm
from two_covariates import AB, FREE, table

from ednm_dsl import Model, Space, Study
from ednm_dsl._cli.language import parse_model
from ednm_dsl._learning import evidence, spline_design

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")


def bias_in_standard_errors(match, frame):
    """The noise's SD is 1."""
    signed = match.weights * (2 * frame.t - 1)
    return abs(signed @ frame.f0) / np.linalg.norm(signed)


def test_the_variances_maximise_the_marginal_likelihood(monkeypatch):
    random, group = np.random.default_rng(0), np.repeat([0, 1, 2], 6)
    features = random.normal(size=(60, 18))
    y = 5 + features @ (random.normal(size=18) * np.array([2, 0.4, 0])[group]) + random.normal(size=60)
    contrasts = np.linalg.svd(np.ones((1, 60)))[2][1:]  # The constant is free.

    def deviance(logs):
        prior = contrasts @ (features * np.exp(logs[:3])[group]) @ features.T @ contrasts.T
        return -2 * multivariate_normal.logpdf(contrasts @ y, cov=np.exp(logs[3]) * (np.eye(59) + prior))

    monkeypatch.setattr(evidence, "_SETTLED", 1e-8)
    columns = np.column_stack([np.ones(60), features, y])
    fit = evidence.fitted([evidence.Moments(columns.T @ columns)], group, np.ones(3), np.ones(3), 500)
    ours = np.log([*np.maximum(fit.variances, 1e-12), fit.noise])
    assert deviance(ours) == approx(minimize(deviance, np.zeros(4), bounds=[(-25, 5)] * 4).fun, abs=0.02)


@pytest.mark.parametrize("name", ["jumps", "corners", "bumps", "skewed"])
def test_the_weights_alone_remove_what_equal_means_leave(name):
    frame, names = confounded(name, 2000, False, 5000)
    study = Study(frame, "t", names[:5])
    match, means = Model.recommended(study, "y").solve(study), (Space.linear() @ FREE).solve(study)
    assert match.status == "optimal"
    assert bias_in_standard_errors(match, frame) < 1 < 2 < bias_in_standard_errors(means, frame)


def test_a_large_study_is_tuned_on_all_its_rows_in_blocks(monkeypatch):
    frame, _ = bump(24_000, 5000)
    study = Study(frame, "t", ["x0", "x1", "x4"])
    monkeypatch.setattr(spline_design, "_BLOCK", 3000)
    match = Model.recommended(study, "y", target="ATE").solve(study)
    assert match.status == "optimal" and bias_in_standard_errors(match, frame) < 1
    monkeypatch.undo()
    assert Model.recommended(study, "y", target="ATE").solve(study).error == approx(match.error, rel=0.05)


def test_a_corner_is_found_where_it_is_and_nothing_is_found_in_noise():
    frame = table(1, 1500)
    corner = 3 * ((frame.a > 0.4) & (frame.b <= -0.2))
    study = Study(frame, "t", AB)
    _, (first, second) = Model.recommended(study, corner + frame.noise).space.products[0]
    assert (first, second) == (("a", "above", approx(0.4, abs=0.05)), ("b", "below", approx(-0.2, abs=0.05)))
    plain = Model.recommended(study, frame.a + frame.noise).space
    assert all(scale < 0.15 for scale, *_ in plain.products + plain.surfaces)


def test_a_jump_in_the_treatment_places_a_step_that_few_controls_show():
    random = np.random.default_rng(2)
    frame = pd.DataFrame({"a": random.uniform(size=3000), "noise": random.normal(size=3000)})
    frame["t"] = random.random(3000) < np.where(frame.a > 0.7, 0.85, 0.2)
    frame = frame[frame.t | ~frame.a.between(0.7, 0.725)]  # The outcomes alone would put it half way.
    space = Model.recommended(Study(frame, "t", ["a"]), 5 * (frame.a > 0.7) + frame.noise).space
    assert space.products[0][1][0][2] == approx(0.7, abs=0.004)


def test_it_reads_only_the_outcome_it_is_given_and_prints_as_itself():
    frame = table(13)
    study, scrambled = Study(frame, "t", AB), Study(frame.assign(y=frame.y.mask(frame.t, 0)), "t", AB)
    plain, tuned = Model.recommended(study), Model.recommended(study, "y")
    assert (plain.tuned_on, tuned.tuned_on) == (None, "y") and tuned == Model.recommended(scrambled, "y")
    assert parse_model(repr(plain)) == plain
    assert parse_model(repr(tuned)).solve(study).estimate("y") == tuned.solve(study).estimate("y")
    assert (Space.splines() @ FREE).tune(study, "y") == replace(tuned, weights=FREE)


def test_the_units_of_the_columns_and_the_order_of_the_rows_change_nothing():
    frame = table(3, 500).assign(y=lambda f: 2 * (f.a > 0.3) + f.a * f.b + f.noise / 2)
    other = frame.assign(a=1e7 + 1e3 * frame.a, b=frame.b / 1e6, y=5 - 1e4 * frame.y).sample(frac=1, random_state=0)
    weights = [
        Model.recommended(study, "y").solve(study).weights for study in (Study(f, "t", AB) for f in (frame, other))
    ]
    assert abs(weights[0] - weights[1]).sum() < 1e-3


@pytest.mark.parametrize("target", ["ATT", "ATE"])
def test_it_is_balanced_wherever_it_can_be(target):
    frame = lalonde_614()
    match = Model.recommended(study := Study(frame, "treat", LALONDE_ALL), "re78", target=target).solve(study)
    assert match.status == "optimal" and match.balance().smd_after.abs().max() < 0.1 + 1e-6
    apart = Study(frame.assign(age=frame.age + 50 * frame.treat), "treat", LALONDE_ALL)
    assert "Not balanced" in repr(Model.recommended(apart, "re78", target=target).solve(apart))


def test_kang_and_schafers_design():
    frame, names = kang_schafer(1000, 0)
    match = Model.recommended(study := Study(frame, "t", names), "y").solve(study)
    # Equal means are off by about 6 here.
    assert abs(match.estimate("y", adjust="boosting").value) < 3


def test_it_takes_any_target_and_is_not_tuned_on_a_few_outcomes():
    study = Study(frame := table(21), "t", AB)
    few = frame.y.head(20).reindex(frame.index)
    assert Model.recommended(study, few) == Model.recommended(study, 0 * frame.y) == Model.recommended(study)
    other, weights = frame[AB].head(50), np.arange(50.0)
    match = Model.recommended(study, "y", target=other, weights=weights).solve(study)
    assert list(match.balance().mean_target) == approx(np.average(other, axis=0, weights=weights))


def test_sampling_weights_that_depend_on_the_outcome_reach_the_tuning():
    everyone = table(4, 6000)
    chance = np.where(everyone.b * everyone.noise > 0, 0.9, 0.1)  # In the sample alone, b predicts the noise.
    frame = everyone.assign(people=1 / chance)[np.random.default_rng(0).random(6000) < chance]
    spaces = [Model.recommended(Study(frame, "t", AB, sampling_weights=s), "noise").space for s in (None, "people")]
    unweighted, weighted = (max([dict(each.slopes)["b"], *(scale for scale, _ in each.products)]) for each in spaces)
    assert unweighted > 0.4 and weighted < 0.15


def test_the_standard_error_counts_only_the_noise():
    frame = table(5, 1200).assign(y=lambda f: 8 * np.sin(2 * f.a) + 5 * f.b**2 + f.noise / 4)
    match = Model.recommended(study := Study(frame, "t", AB), "y").solve(study)
    true_se = np.linalg.norm(match.weights) / 4
    for options in ({}, {"adjust": "linear"}, {"adjust": "boosting"}):
        assert 0.85 * true_se < match.estimate("y", **options).se < 1.6 * true_se


def test_the_interval_allows_for_the_bias_in_an_outcome_that_was_not_tuned_on():
    frame = table(6, 2000)
    frame["t"] = np.random.default_rng(0).random(2000) < expit(1.5 * np.sign(frame.a * frame.b) - 0.5)
    match = Model.recommended(study := Study(frame, "t", AB), frame.a + frame.noise).solve(study)
    other = np.sign(frame.a * frame.b) + frame.noise
    found = match.estimate(other)
    assert found.value > 5 * found.se and found.interval[0] < 0 < found.allowance
    reach, shift = (found.interval[1] - found.value) / found.se, found.allowance / found.se
    assert norm.cdf(reach - shift) - norm.cdf(-reach - shift) == approx(0.95) and found.p_value > 0.05
    assert "It allows for" in repr(found) and match.estimate(other, norm=1).allowance is None
    low, high = match.estimate(other, adjust="boosting").interval
    assert low < 0 < high < low + 8 * found.se
    assert (Space.linear() @ FREE).solve(study).estimate(other).allowance is None


def test_the_allowance_counts_the_error_and_the_unsupported_units():
    frame = table(7, 800)
    frame.loc[frame.index[frame.t][:60], "b"] += 12
    match = (Space.splines({"a": 1}, steps=0, bends=0) @ FREE).regularized(300).solve(Study(frame, "t", AB))
    found, share = match.estimate("noise", adjust="boosting"), 60 / frame.t.sum()
    assert match.error > 0.1 and match.unsupported.share.sum() == approx(share, abs=0.02)
    assert found.allowance > 0.9 * np.hypot(match.error, share)


def test_a_power_is_not_followed_far_beyond_the_outcomes():
    frame = table(8, 800)
    frame.loc[frame.index[frame.t][:2], "a"] = 200
    y = frame.a.clip(-3, 3) ** 3 + frame.noise
    match = Model.recommended(study := Study(frame, "t", AB), y).solve(study)
    assert y.min() < match.estimate(y, adjust="boosting").means["control"] < y.max()
    y = frame.a**2 + frame.noise  # Here their own outcomes are that far out too.
    found = Model.recommended(study, y).solve(study).estimate(y, adjust="boosting")
    assert abs(found.value) < y[frame.t].mean() / 10


@pytest.mark.parametrize("treated", [3, 12, 60])
@pytest.mark.parametrize("covariates", [AB, ["rare"], ["constant"]])
def test_few_units_or_little_variation_are_no_obstacle(treated, covariates):
    frame = table(10, 120).assign(t=lambda f: f.index < treated, rare=lambda f: f.index % 30 == 0, constant=1)
    match = Model.recommended(study := Study(frame, "t", covariates), "noise").solve(study)
    found = match.estimate("noise")
    assert match.status == "optimal" and abs(found.value) < 5 * found.se


def test_a_multiplier_changes_no_interval_and_strata_are_tuned_as_splines():
    model = Model.recommended(study := Study(table(11).assign(half=lambda f: f.site % 2), "t", AB), "y")
    larger = (100 * model.space @ model.weights).regularized(1e4 * model.lam)
    assert larger.solve(study).estimate("y").interval == approx(model.solve(study).estimate("y").interval)
    assert (Space.splines().within("half") @ FREE).tune(study, "y").space == model.space.within("half")


def test_a_few_events_that_lie_together_are_no_interaction():
    study, found = Study(lalonde_614(), "treat", LALONDE_ALL), 0
    for seed in range(12):
        space = Model.recommended(study, np.random.default_rng(seed).permutation(614) < 8).space
        found += bool(space.products)
    assert found <= 1


def test_tuning_shows_a_bar_when_asked(capsys):
    Model.recommended(Study(table(9), "t", AB), "y", progress=True)
    assert "tuning |" in capsys.readouterr().err
