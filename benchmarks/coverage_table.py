"""How often 95% intervals cover where the options of `estimate` meet. Each design gives {row: (estimate, truth)}."""

import numpy as np
import pandas as pd
import survival_designs
from scipy.special import expit
from sklearn.linear_model import Ridge

from ednm_dsl import Space, Study, Weights, n1

MEANS = Space.linear() @ Weights.probability()
PAIRS = Space.lipschitz() @ Weights.subset(n1)


def _people(random, n):
    frame = pd.DataFrame(random.normal(size=(n, 3)), columns=["a", "b", "noise"])
    return frame.assign(t=random.random(n) < expit(frame.a / 2 - 0.3))


def independent(random):
    frame = _people(random, 600)
    study, t = Study(frame, "t", ["a", "b"]), frame.t
    att, ate = MEANS.solve(study), MEANS.targeting("ATE").solve(study)
    varying = frame.a + t * (1 + 2 * frame.b) + frame.noise
    event = random.random(600) < (0.1 + 0.015 * frame.a).clip(0.01) * np.where(t, 1.5, 1)
    return {
        "population, ATE": (ate.estimate(varying, population=True), 1),
        "population, ATT": (att.estimate(varying, population=True), 1),
        "population, ATE, linear": (ate.estimate(varying, population=True, adjust="linear"), 1),
        "risk ratio": (ate.estimate(event, scale="ratio"), 1.5),
        "risk ratio, logistic": (ate.estimate(event, scale="ratio", adjust="logistic"), 1.5),
    }


def clusters(random):
    frame = _people(random, 600).assign(site=random.integers(40, size=600))
    shared, lean, own_effect, size = random.normal(size=(4, 40))[:, frame.site]
    frame["t"] = t = random.random(600) < expit(frame.a / 2 + lean - 0.3)
    att, y = MEANS.solve(Study(frame, "t", ["a", "b"])), frame.a + t + shared + frame.noise
    ate = MEANS.targeting("ATE").solve(Study(frame, "t", ["a", "b"]))
    varying, event = y + t * own_effect / 2, random.random(600) < expit(shared / 2 - 1.2) * np.where(t, 1.3, 1)
    whole = frame.assign(t=frame.site % 2 == 0, size=size)
    by_site = MEANS.solve(Study(whole, "t", ["a", "size"]))
    return {
        "40 clusters": (att.estimate(y, cluster="site"), 1),
        "40 clusters, linear": (att.estimate(y, cluster="site", adjust="linear"), 1),
        "40 clusters, population, ATE": (ate.estimate(varying, cluster="site", population=True), 1),
        "40 clusters, risk ratio, logistic": (
            ate.estimate(event, cluster="site", scale="ratio", adjust="logistic"),
            1.3,
        ),
        "40 clusters that set the treatment": (by_site.estimate(y - t + whole.t + size, cluster="site"), 1),
    }


def clusters_as_a_covariate(random):
    """Each site has both arms, so that its dummy can be balanced."""
    frame = _people(random, 600).assign(site=np.arange(600) % 30)
    lean = random.normal(size=30)[frame.site]
    frame["t"] = t = np.where(frame.index < 60, frame.index < 30, random.random(600) < expit(frame.a / 2 + lean / 2))
    y = frame.a + t + 2 * lean + frame.noise
    varying = y + t * random.normal(size=30)[frame.site] / 2
    study = Study(frame.astype({"site": "category"}), "t", ["a", "site"])
    att, ate = MEANS.solve(study), MEANS.targeting("ATE").solve(study)
    return {
        "clusters that are a covariate": (att.estimate(y, cluster="site"), 1),
        "clusters that are a covariate, linear": (att.estimate(y, cluster="site", adjust="linear"), 1),
        "clusters that are a covariate, population": (ate.estimate(varying, cluster="site", population=True), 1),
    }


def small_sites(random):
    """Households of two, in sites of eight that are a covariate. Sites with a high risk treat most of their units."""
    site, k = np.divmod(np.arange(320), 8)
    is_high, a = site % 2 == 0, random.normal(size=320)
    frame = pd.DataFrame({"site": pd.Categorical(site), "a": a, "t": k < np.where(is_high, 6, 2)})
    y = a + 3 * is_high + frame.t + random.normal(size=160).repeat(2) / 2 + random.normal(size=320)
    event = random.random(320) < np.where(is_high, 0.7, 0.3)
    match, household = MEANS.solve(Study(frame, "t", ["a", "site"])), np.arange(320) // 2
    return {
        "small sites, own regressor, clusters": (match.estimate(y, adjust=Ridge(), cluster=site), 1),
        "small sites, own regressor, households": (match.estimate(y, adjust=Ridge(), cluster=household), 1),
        "small sites, logistic": (match.estimate(event, adjust="logistic"), 0),
    }


def pairs(random):
    frame = _people(random, 900)
    frame["t"] = t = random.random(900) < expit(frame.a / 3 - 1.8)
    match, y = PAIRS.solve(Study(frame, "t", ["a", "b"])), frame.a + t * (1 + frame.b) + frame.noise
    in_sample = 1 + frame.b[t].mean()
    return {
        "pairs as clusters": (match.estimate(y, cluster="pair"), in_sample),
        "pairs as clusters, population": (match.estimate(y, cluster="pair", population=True), 1),
        "pairs as clusters, linear, population": (
            match.estimate(y, cluster="pair", population=True, adjust="linear"),
            1,
        ),
    }


def sampling_weights(random):
    """Those with a high outcome are three times as likely to be drawn."""
    everyone = _people(random, 1500).assign(site=random.integers(50, size=1500))
    everyone["y"] = everyone.a + everyone.t * (1 + everyone.b) + everyone.noise
    everyone["event"] = random.random(1500) < np.where(everyone.t, 0.15, 0.1) * (1 + np.tanh(everyone.a) / 4)
    everyone["shared"] = random.normal(size=50)[everyone.site] / 2
    chance = np.where((everyone.y > 1) | everyone.event, 0.75, 0.25)
    frame = everyone.assign(people=1 / chance)[random.random(1500) < chance]
    study = Study(frame, "t", ["a", "b"], sampling_weights="people")
    att, ate = MEANS.solve(study), MEANS.targeting("ATE").solve(study)
    name = "sampling on the outcome"
    return {
        f"{name}, ATT, population": (att.estimate("y", population=True), 1),
        f"{name}, ATE, linear, population": (ate.estimate("y", population=True, adjust="linear"), 1),
        f"{name}, clusters, population": (ate.estimate(frame.y + frame.shared, population=True, cluster="site"), 1),
        f"{name}, risk ratio": (ate.estimate("event", scale="ratio"), 1.5),
        f"{name}, risk ratio, logistic": (ate.estimate("event", scale="ratio", adjust="logistic"), 1.5),
    }


def other_targets(random):
    frame = _people(random, 700).assign(female=random.random(700) < 0.5, site=random.integers(50, size=700))
    effect = 1 + frame.b + frame.female
    frame["y"] = frame.a + 2 * frame.female + frame.t * effect + frame.noise
    frame["gappy"] = (frame.a + frame.t * (1 + frame.a) + frame.noise).mask(random.random(700) < expit(frame.a - 1.5))
    study = Study(frame, "t", ["a", "b"])
    women = MEANS.targeting(frame.female).solve(study)
    gaps = MEANS.targeting("ATE").solve(Study(frame, "t", ["a", "b"], observed="gappy"))
    other = pd.DataFrame(random.normal(size=(400, 2)) / 2, columns=["a", "b"]).assign(site=100 + np.arange(400) // 10)
    other["b"] += random.normal(size=40).repeat(10) / 2
    elsewhere = MEANS.targeting(other).solve(study)
    return {
        "a subgroup": (women.estimate("y"), effect[frame.female].mean()),
        "a subgroup, linear, population": (women.estimate("y", adjust="linear", population=True), 2),
        "gaps in the outcome": (gaps.estimate("gappy"), 1 + frame.a.mean()),
        "gaps in the outcome, clusters, population": (gaps.estimate("gappy", cluster="site", population=True), 1),
        "another population in clusters": (elsewhere.estimate("y", cluster="site", population=True), 1.5),
    }


DESIGNS = [independent, clusters, clusters_as_a_covariate, pairs, sampling_weights, other_targets, small_sites]
DESIGNS += survival_designs.DESIGNS


def covered(design, seed):
    found = design(np.random.default_rng([DESIGNS.index(design), seed]))
    return {row: estimate.interval[0] <= truth <= estimate.interval[1] for row, (estimate, truth) in found.items()}
