"""Studies with a hidden confounder of known strength, which does all or most of the harm that it can."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from ednm_dsl import Model, Space, Study, Weights

ODDS, NAMES = 1.5, ["a", "b", "c"]


def _analyses(frame, target):
    study = Study(frame, "t", NAMES)
    means = (Space.linear() @ Weights.probability()).targeting(target).solve(study)
    recommended = Model.recommended(study, "y", target=target).solve(study)
    return {"equal means": means.sensitivity("y"), "recommended": recommended.sensitivity("y", adjust="boosting")}


def _rows(title, bounds):
    """The true effect is 1."""
    rows = {f"{title}, {name}: limits": (each, 1) for name, each in bounds.items()}
    return rows | {
        f"{title}, {name}: bounds alone": (SimpleNamespace(interval=each), 1) for name, each in bounds.items()
    }


def by_odds(random, n=800):
    """The odds are 1.5 times as high where the noise is above its 60% quantile, and 1.5 times as low elsewhere."""
    frame = pd.DataFrame(random.normal(size=(n, 3)), columns=NAMES)
    frame["t"] = t = random.random(n) < expit(frame.a / 2 - 0.3)
    level = ODDS / (1 + ODDS)
    # The controls' noise is normal. The treated have it tilted by exactly those odds.
    is_high = random.random(n) < np.where(t, level, 1 - level)
    noise = ndtri(np.where(is_high, random.uniform(level, 1, n), random.uniform(0, level, n)))
    frame["y"] = frame.a + frame.b + t + noise * np.exp(frame.c / 4)
    return _rows("odds of 1.5, ATT", {name: each.bounds(odds=ODDS) for name, each in _analyses(frame, "ATT").items()})


def _shares():
    """The confounder's two shares, by integration: the outcome is a + b + t + u/2 + noise, and u is −1 or 1."""
    a, masses = np.polynomial.hermite_e.hermegauss(60)
    scores = expit(a / 2 - 0.3 + 0.4 * np.array([[-1], [1]]))
    short = scores.mean(axis=0)
    treatment = 1 - (masses @ (1 / (short * (1 - short)))) / (masses @ (1 / (scores * (1 - scores))).mean(axis=0))
    # What is left of the variance of u, given a and the treatment.
    left = sum(2 * own[0] * own[1] / own.sum(axis=0) for own in (scores, 1 - scores)) @ masses / masses.sum()
    return {"outcome": left / 4 / (left / 4 + 1), "treatment": treatment}


def by_shares(random, n=800):
    frame, u = pd.DataFrame(random.normal(size=(n, 3)), columns=NAMES), random.choice([-1, 1], n)
    frame["t"] = random.random(n) < expit(frame.a / 2 - 0.3 + 0.4 * u)
    frame["y"] = frame.a + frame.b + frame.t + u / 2 + random.normal(size=n)
    return _rows("two shares, ATE", {name: each.bounds(**_shares()) for name, each in _analyses(frame, "ATE").items()})


DESIGNS = [by_odds, by_shares]
