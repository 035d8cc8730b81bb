"""Confounded studies with times to an event, three arms or gaps. Each design gives {row: (estimate, truth)}."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

from ednm_dsl import Imputations, Kernel, Outcome, Space, Study, Weights

MEANS = (Space.linear() @ Weights.probability()).targeting("ATE")
SMOOTH = (Space.kernel(Kernel.polynomial(2)) @ Weights.probability()).regularized(0.01).targeting("ATE")
#: The truths are integrals over a standard normal covariate.
NODES, MASSES = np.polynomial.hermite_e.hermegauss(60)
MASSES = MASSES / MASSES.sum()
RATIO, COMPETING = 0.7, 0.3


def _people(random, n):
    frame = pd.DataFrame(random.normal(size=(n, 2)), columns=["a", "b"])
    return frame.assign(t=random.random(n) < expit(frame.a / 2 - 0.3))


def _hazard(a, t, slope=0.5):
    return 0.7 * np.exp(slope * a) * RATIO**t


def _effect(figure, slope=0.5):
    """The treated's mean of a function of the hazard, less the controls'."""
    return MASSES @ (figure(_hazard(NODES, 1, slope)) - figure(_hazard(NODES, 0, slope)))


@cache
def _marginal_ratio():
    """The root of the expected Cox score, when follow-up is uniform up to 3."""
    times = np.linspace(0, 3, 3001)
    hazards = [_hazard(NODES, t) for t in (0, 1)]
    alive = [np.exp(-np.outer(times, hazard)) * (1 - times[:, None] / 3.0001) for hazard in hazards]
    (y0, y1), (d0, d1) = (
        [own @ MASSES for own in alive],
        [own * h @ MASSES for own, h in zip(alive, hazards, strict=True)],
    )
    return brentq(lambda ratio: np.trapezoid(d1 - (d0 + d1) * ratio * y1 / (y0 + ratio * y1)), 0.1, 10)


def times_to_an_event(random, n=600):
    frame = _people(random, n)
    event, other = random.exponential(1 / _hazard(frame.a, frame.t)), random.exponential(1 / COMPETING, n)
    end = random.uniform(0, 3, n)
    frame = frame.assign(time=np.minimum(event, end), event=event < end, first=np.min([event, other, end], axis=0))
    frame = frame.assign(cause=np.argmin([end, event, other], axis=0), full=event, site=np.arange(n) % 40)
    match = SMOOTH.solve(Study(frame, "t", ["a", "b"]))
    risk, difference = Outcome.risk("time", "event", at=1), _effect(lambda h: 1 - np.exp(-h))
    survival = [MASSES @ np.exp(-_hazard(NODES, t)) for t in (1, 0)]
    medians = [brentq(lambda x, t=t: MASSES @ np.exp(-x * _hazard(NODES, t)) - 0.5, 0, 9) for t in (1, 0)]
    curves = match.survival("time", "event")
    band = curves.table(at=1).iloc[0]
    return {
        "a risk difference": (match.estimate(risk), difference),
        "a risk ratio, logistic, clusters": (
            match.estimate(risk, scale="ratio", adjust="logistic", cluster="site"),
            (1 - survival[0]) / (1 - survival[1]),
        ),
        "a restricted mean": (
            match.estimate(Outcome.restricted_mean("time", "event", until=2)),
            _effect(lambda h: (1 - np.exp(-2 * h)) / h),
        ),
        "a hazard ratio": (curves.hazard_ratio(), _marginal_ratio()),
        "a curve's band": (SimpleNamespace(interval=(band.low, band.high)), survival[0]),
        "a competing risk": (
            match.estimate(Outcome.risk("first", "cause", at=1, cause=1)),
            _effect(lambda h: h / (h + COMPETING) * (1 - np.exp(-h - COMPETING))),
        ),
        "a median": (match.estimate(Outcome.quantile("full", 0.5)), medians[0] - medians[1]),
    }


def censored_by_a_covariate(random, n):
    """Among the treated, those at high risk tend to be lost early. Also gives the true risk difference at time 1."""
    frame = _people(random, n)
    event = random.exponential(1 / _hazard(frame.a, frame.t, slope=1))
    end = np.minimum(random.exponential(np.where(frame.t, 1.5 * np.exp(-0.8 * frame.a), 3)), 2)
    frame = frame.assign(time=np.minimum(event, end), event=1 * (event < end))
    return frame, _effect(lambda h: 1 - np.exp(-h), slope=1)


def informative_censoring(random):
    frame, truth = censored_by_a_covariate(random, 2000)
    match = SMOOTH.solve(Study(frame, "t", ["a", "b"]))
    return {
        "censoring by a covariate, ignored": (match.estimate(Outcome.risk("time", "event", at=1)), truth),
        "the same, with censoring=": (match.estimate(Outcome.risk("time", "event", at=1, censoring=["a", "b"])), truth),
    }


def _keeps_the_null(table):
    """As an interval that holds 0 if the test does not reject."""
    return SimpleNamespace(interval=(0.05 - table.attrs["p_value"], 1)), 0


def three_arms(random, n=600):
    frame = _people(random, n).assign(noise=random.normal(size=n), g=random.integers(3, size=n))
    frame["arm"] = np.argmax(random.gumbel(size=(n, 3)) + np.outer(frame.a, [0, 0.4, -0.4]), axis=1)
    match = MEANS.solve(Study(frame, "arm", ["a", "b"], reference=0))
    within = (Space.linear().within("g") @ Weights.probability()).solve(Study(frame, "t", ["a", "b"]))
    return {
        "a contrast of three arms": (match.contrast(2, 1).estimate(frame.a + frame.arm + frame.noise), 1),
        "the joint test of three arms": _keeps_the_null(match.contrasts(frame.a + frame.noise)),
        "the test of equal effects": _keeps_the_null(within.subgroups(frame.a + frame.t + frame.noise, "g")),
    }


def _imputed(random, frame):
    """A draw of the covariate `a` from its Bayesian linear regression on all else."""
    X, is_seen = np.column_stack([np.ones(len(frame)), frame[["b", "t", "y"]]]).astype(float), frame.a.notna()
    slopes, squares = np.linalg.lstsq(X[is_seen], frame.a[is_seen], rcond=None)[:2]
    variance = squares[0] / random.chisquare(is_seen.sum() - 4)
    slopes = random.multivariate_normal(slopes, variance * np.linalg.inv(X[is_seen].T @ X[is_seen]))
    return frame.assign(a=frame.a.where(is_seen, random.normal(X @ slopes, variance**0.5)))


def imputations(random, n=400):
    frame = pd.DataFrame({"t": random.random(n) < 0.4, "b": random.normal(size=n)})
    frame["a"] = random.normal(0.6 * frame.t)
    frame["y"] = frame.a + frame.b + frame.t + random.normal(size=n)
    frame["a"] = frame.a.mask(random.random(n) < expit(frame.y / 2 - 1))
    studies = [Study(_imputed(random, frame), "t", ["a", "b"]) for _ in range(5)]
    return {"five imputations": (Imputations.solve(MEANS, studies).estimate("y"), 1)}


DESIGNS = [times_to_an_event, informative_censoring, three_arms, imputations]
