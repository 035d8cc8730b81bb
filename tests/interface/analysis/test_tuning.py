"""Tuning, and the frontier."""

import math

import numpy as np
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist
from two_covariates import AB, FREE, GAUSSIAN, NEAREST, table

from ednm_dsl import Kernel, Metric, Model, ModelError, Space, Study, datasets
from ednm_dsl._cli.language import parse_model
from ednm_dsl._learning import likelihood
from ednm_dsl.spaces.parts.kernels import distance

pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")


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


def test_a_frontier_remembers_the_outcome_that_shaped_the_space():
    study = Study(table(20, 100), "t", AB)
    assert Model.recommended(study, "y").frontier(study, "event").best(1).tuned_on == "y, event"


def test_a_space_whose_features_are_never_written_out_is_refused(nsw):
    with pytest.raises(ModelError, match="tune needs kernels, features or cells"):
        (Space.variation() @ FREE).tune(nsw, "re78")
