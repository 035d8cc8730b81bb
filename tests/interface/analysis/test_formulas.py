"""Estimates, variances and degrees of freedom against their formulas, worked out here from the weights alone."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from two_covariates import AB, EVEN, FREE, NEAREST, solved, table

from ednm_dsl import Space, Study
from ednm_dsl._inference import independent

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")


class Square:
    """Predicts a², whatever it is shown."""

    def fit(self, X, y):
        pass

    def predict(self, X):
        return X["a"] ** 2


class WeightedMean:
    def fit(self, X, y, sample_weight=None):
        self.slope = np.average(y, weights=sample_weight)

    def predict(self, X):
        return self.slope * X["a"]


def critical_value(found):
    return (found.interval[1] - found.value) / found.se


@pytest.mark.parametrize("target", ["ATT", "ATE"])
def test_an_augmented_estimate_weights_the_residuals_and_averages_the_fit_over_the_target(target):
    frame = table(0, 80)
    match, fit, t = solved(NEAREST, frame, target), frame.a**2, frame.t
    terms, aim = match.weights * (frame.y - fit), fit[t].mean() if target == "ATT" else fit.mean()
    found = match.estimate("y", adjust=Square())
    assert list(found.means) == approx([terms[t].sum() + aim, terms[~t].sum() + aim])
    assert found.se**2 == approx(terms @ terms)


@pytest.mark.parametrize("target", ["ATT", "ATE"])
def test_a_linear_adjustment_weights_the_residuals_of_least_squares(target):
    frame = table(1, 80)
    match, y, design = solved(NEAREST, frame, target), frame.y + frame.a**2, frame[AB].assign(one=1)
    fit = design @ np.linalg.lstsq(design[~frame.t], y[~frame.t])[0]
    aim = fit[frame.t].mean() if target == "ATT" else fit.mean()
    assert match.estimate(y, adjust="linear").means["control"] == approx(
        (match.weights * (y - fit))[~frame.t].sum() + aim
    )


@pytest.mark.parametrize("adjust", ["logistic", "boosting", WeightedMean()], ids=["logistic", "boosting", "own"])
def test_a_fit_follows_the_sampling_weights(adjust):
    """Nearly all the weight is on the controls whose risk rises with a. Among the others it falls."""
    random, t = np.random.default_rng(0), np.arange(100) < 40
    a, is_heavy = random.uniform(size=100) + t / 2, np.arange(100) % 2 == 0
    frame = pd.DataFrame({"t": t, "a": a, "y": np.where(is_heavy, a > 0.3, a < 0.1), "s": np.where(is_heavy, 1, 1e-4)})
    match = EVEN.solve(Study(frame, "t", "a", sampling_weights="s"))
    assert match.estimate("y", adjust=adjust).means["control"] > match.estimate("y").means["control"] + 0.2


def test_the_degrees_of_freedom_are_satterthwaites():
    frame = table(2, 300).assign(site=np.minimum(np.arange(300) // 5, 11), s=np.arange(300) % 3 + 1.0)
    match = solved(NEAREST, frame)
    sampled = EVEN.solve(Study(frame.head(30), "t", AB, sampling_weights="s"))
    for found, parts in (
        (match.estimate("y", cluster="site"), (match.weights**2).groupby(frame.site).sum()),
        (sampled.estimate("y"), sampled.weights**2),
    ):
        freedom = max(parts.sum() ** 2 / (parts @ parts) - 1, 1)
        assert critical_value(found) == approx(stats.t.ppf(0.975, freedom))
        assert found.p_value == approx(2 * stats.t.sf(abs(found.value) / found.se, freedom))
    assert critical_value(match.estimate("y")) == approx(stats.norm.ppf(0.975))


def test_a_target_of_few_clusters_has_their_degrees_of_freedom():
    frame = table(3, 400).assign(site=np.arange(400) % 100)
    other = pd.DataFrame({"a": np.linspace(-1, 1, 6).repeat(10), "b": 0.0, "site": 200 + np.arange(6).repeat(10)})
    match = solved(Space.linear() @ FREE, frame, other)
    found = match.estimate(5 * frame.a * frame.t, cluster="site", population=True)
    assert critical_value(found) == approx(stats.t.ppf(0.975, 5), rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"cluster": "site"}], ids=str)
def test_the_population_is_never_known_better_than_the_sample(options):
    for seed in range(8):
        match = solved(NEAREST, table(seed, 60), "ATE")
        assert match.estimate("y", population=True, **options).se >= match.estimate("y", **options).se


def test_the_populations_variance_of_pure_noise_is_the_samples():
    """The neighbours' own noise must be taken out of the squared terms, or this is a sixth too large."""
    frame = table(5, 4000)
    match = solved(EVEN, frame, "ATE")
    assert match.estimate("noise", population=True).se ** 2 == approx(match.weights @ match.weights, rel=0.08)


def test_a_fit_that_explains_every_cluster_does_not_claim_certainty():
    """Each arm has as many clusters as least squares has coefficients, so in sample it leaves nothing of them."""
    random, site = np.random.default_rng(0), np.arange(60) // 10
    frame = pd.DataFrame(random.normal(size=(6, 3))[site], columns=[*AB, "y"]).assign(t=site % 2)
    assert solved(EVEN, frame).estimate("y", cluster=site).se > 0.1


def test_a_clustered_variance_does_not_count_a_curved_signal_as_noise():
    frame = table(6, 1500).assign(site=np.arange(1500) % 300)
    match, y = solved(NEAREST, frame), 2 * abs(frame.a) + frame.noise / 5
    of_noise, of_both = np.linalg.norm(match.weights) * np.array([1 / 5, y.std()])
    assert 0.8 * of_noise < match.estimate(y, cluster="site").se < of_both / 2.5


def test_too_many_covariates_for_least_squares_leave_the_plain_clustered_variance():
    random = np.random.default_rng(0)
    study = Study.from_arrays(random.normal(size=(120, 54)), np.arange(120) % 2)
    found = EVEN.solve(study).estimate(random.normal(size=120), cluster=np.arange(120) // 3)
    assert found.se == approx(np.sqrt(2 / 60), rel=0.35)


def test_few_clusters_give_an_unbiased_variance():
    """With k clusters an arm and nothing to fit, it is the two-sample variance of their means."""
    site = np.arange(80) // 10
    means = np.random.default_rng(0).normal(size=8)
    frame = pd.DataFrame({"x": 1.0, "t": site % 2, "y": means[site]})
    found = EVEN.solve(Study(frame, "t", "x")).estimate("y", cluster=site)
    assert found.se**2 == approx((means[::2].var(ddof=1) + means[1::2].var(ddof=1)) / 4)


def test_chance_in_the_neighbours_noise_takes_at_most_half_the_populations_variance(monkeypatch):
    frame = table(7, 300)
    match, y = solved(NEAREST, frame), 5 * frame.a * frame.t
    usual, nearby = match.estimate(y, population=True), independent.means_nearby
    monkeypatch.setattr(independent, "means_nearby", lambda *given: (nearby(*given)[0], np.full(len(given[3]), 1e9)))
    assert match.estimate(y, population=True).se ** 2 == approx(usual.se**2 / 2, rel=0.05)


class Memory:
    """Predicts the outcome of any row that it has seen, and otherwise 0."""

    def fit(self, X, y):
        self.seen = dict(zip(X["a"], y, strict=True))

    def predict(self, X):
        return [self.seen.get(a, 0.0) for a in X["a"]]


def test_no_unit_gets_a_fit_that_has_seen_it():
    frame = table(8, 80)
    match = solved(NEAREST, frame, "ATE")
    terms = match.weights * frame.y
    assert match.estimate("y", adjust=Memory()).se ** 2 == approx(terms @ terms)
