"""Other estimands and designs, against figures from Stata, R's packages and plain programs."""

import pytest
from public_data import CATTANEO, LALONDE_ALL, cattaneo, lalonde_614
from pytest import approx

from ednm_dsl import Caliper, Kernel, Metric, Space, Study, Weights, datasets

FREE = Weights.probability()
pytestmark = pytest.mark.filterwarnings("ignore::ednm_dsl.EdnmWarning")


@pytest.mark.parametrize(("target", "effect"), [("ATE", -240.3306), ("ATT", -232.4632), ("ATC", -242.1299)])
def test_statas_nearest_neighbours_on_cattaneos_births(target, effect):
    model = (Space.lipschitz(Metric.mahalanobis(pooled=False)) @ FREE).targeting(target)
    assert model.solve(Study(cattaneo(), "mbsmoke_", CATTANEO)).estimate("bweight").value == approx(effect, abs=5e-5)


@pytest.mark.parametrize(("target", "effect"), [("ATE", 1714.4), ("ATT", 1726.9), ("ATC", 1705.5)])
def test_imbenss_runs_on_nsw(target, effect):
    frame, columns = datasets.lalonde("nsw"), ["age", "educ", "re74", "re75"]
    model = (Space.lipschitz(Metric.euclidean(dict(1 / frame[columns].std()))) @ FREE).targeting(target)
    assert model.solve(Study(frame, "treat", columns)).estimate("re78").value == approx(effect, abs=0.05)


def test_optweights_equal_means():
    study, model = Study(lalonde_614(), "treat", LALONDE_ALL), Space.linear() @ FREE
    att, ate = model.solve(study), model.targeting("ATE").solve(study)
    assert (att.estimate("re78").value, att.ess) == approx((1204.26, 108.64), abs=0.005)
    assert (ate.estimate("re78").value, ate.arms["treated"].ess) == approx((1245.53, 50.72), abs=0.005)
    assert ate.ess == ate.arms["control"].ess == approx(343.5, abs=0.05)


@pytest.mark.parametrize(("race", "ess"), [("hispan", 30.8), ("white", 74.87)])
def test_weightits_energy_weights_for_three_arms(race, ess):
    frame, columns = lalonde_614(), ["age", "educ", "married", "nodegree", "re74"]
    model = (Space.kernel(Kernel.energy(), scale="zscore") @ FREE).regularized(5e-5)
    study = Study(frame.assign(arm=frame.race == race), "arm", columns)
    assert model.targeting(frame.race == "black").solve(study).arms["treated"].ess == approx(ess, abs=0.005)


def test_matchits_caliper_on_the_score():
    score = Study(lalonde_614(), "treat", LALONDE_ALL).propensity
    study = Study(lalonde_614().assign(score=score), "treat", LALONDE_ALL)
    match = (Space.lipschitz(caliper=Caliper.on("score", sd=0.01)) @ FREE).solve(study, unmatched="drop")
    assert (score.std(), study.n1 - len(match.dropped)) == (approx(0.290313, abs=5e-7), 134)


def test_matchits_profile_matching():
    model = Space.constant() @ (Weights.subset(at_least=1) & Weights.balanced(["age", "educ", "re74"], 0.2))
    match = model.solve(Study(lalonde_614(), "treat", LALONDE_ALL))
    assert (match.status, match.ess) == ("optimal", approx(355))
