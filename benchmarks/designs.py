"""Simulated studies with a known effect.

The recommended model's constants were chosen on these, with seeds below 1,000.
"""

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from scipy.special import expit
from scipy.stats import beta

SHAPES = ("smooth", "stepped", "interacting", "linear")


def _surface(shape, Z, random):
    """A function of the columns of Z, with unit variance."""
    terms = []
    for z, other in zip(Z.T, np.roll(Z, 1, axis=1).T, strict=True):
        cut = np.quantile(z, random.uniform(0.2, 0.8))
        forms = {
            "linear": z,
            "smooth": z / 2
            + np.sin(random.uniform(0.7, 1.8) * z + random.uniform(0, 6))
            + random.normal(0, 0.25) * z**2,
            "stepped": z / 4 + 2.0 * (z > cut),
            "interacting": z / 2 + 1.5 * (z > cut) * np.tanh(other) + z * other / 3,
        }
        terms.append(forms[shape] * random.choice([-1, 1]) * random.uniform(0.4, 1.3))
    total = np.sum(terms, axis=0)
    return (total - total.mean()) / total.std()


def simulated(shape, d, n, is_poor, seed):
    """A frame with `t`, `y` and each unit's `effect`, and its covariates' names.

    The covariates are correlated, and some are binary or skewed. Up to eight matter. The assignment follows the
    outcome's surface, another surface of the same shape, and a covariate that the outcome ignores.
    """
    random = np.random.default_rng([seed, d, n, SHAPES.index(shape), is_poor])
    X = random.normal(size=(n, d)) + 0.5 * random.normal(size=(n, 1))
    X[:, 2::4], X[:, 3::5] = X[:, 2::4] > 0.4, np.exp(X[:, 3::5] / 2)
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    active = random.permutation(d)[: min(d - 1, 8) + 1]
    f0 = _surface(shape, Z[:, active[1:]], random)
    lean = f0 + _surface(shape, Z[:, active[1:4]], random) + Z[:, active[0]] / 2
    t = random.random(n) < expit((1.5 if is_poor else 0.7) * lean / lean.std() - 0.9)
    effect = 1 + (0 if shape == "linear" else 0.3 * _surface(shape, Z[:, active[1:3]], random)) * np.ones(n)
    y = f0 + t * effect + random.choice([0.2, 0.5, 1.0]) * random.normal(size=n)
    names = [f"x{k}" for k in range(d)]
    return pd.DataFrame(X, columns=names).assign(t=t, y=y, effect=effect, f0=f0), names


def kang_schafer(n, seed):
    """Kang and Schafer (2007), with the covariates that the analyst sees. There is no effect."""
    random = np.random.default_rng(seed)
    z1, z2, z3, z4 = random.normal(size=(4, n))
    seen = {
        "x1": np.exp(z1 / 2),
        "x2": z2 / (1 + np.exp(z1)) + 10,
        "x3": (z1 * z3 / 25 + 0.6) ** 3,
        "x4": (z2 + z4 + 20) ** 2,
    }
    t, y = random.random(n) < expit(-z1 + z2 / 2 - z3 / 4 - z4 / 10), 210 + 27.4 * z1 + 13.7 * (z2 + z3 + z4)
    return pd.DataFrame(seen).assign(t=t, y=y + random.normal(size=n), effect=0.0), list(seen)


def bump(n, seed):
    """The design in the manual of R's forestBalance. A confounder acts through a bump, and there is no effect."""
    random = np.random.default_rng([seed, n])
    X = random.multivariate_normal(np.zeros(10), toeplitz(0.25 ** np.arange(10)), n, method="cholesky")
    rise = beta(2, 4).pdf
    t = random.random(n) < (1 + rise(X[:, 0])) / 4
    f0 = 2 * (X[:, 0] - 1) + 2 * rise(X[:, 0]) + X[:, 1] + 2 * rise(X[:, 4])
    names = [f"x{k}" for k in range(10)]
    return pd.DataFrame(X, columns=names).assign(t=t, y=f0 + random.normal(size=n), effect=0.0, f0=f0), names


def _jumps(X, random):
    first, second = X[:, 0] > random.uniform(-0.7, 0.7), X[:, 1] > random.uniform(0.5, 1.3)
    return 2 * first - 1.5 * second + X[:, 2] / 2, 1.2 * first - second


def _corners(X, random):
    corner = (X[:, 0] > random.uniform(-0.5, 0.5)) & (X[:, 1] < random.uniform(-0.3, 0.7))
    return 2 * corner + X[:, 2] * X[:, 3] + X[:, 0] / 2, 1.3 * corner + np.tanh(X[:, 2] * X[:, 3]) * 0.7


def _bumps(X, random):
    peak = np.exp(-(((X[:, 0] - random.uniform(-1, 1)) / 0.35) ** 2))
    hill = np.exp(-((X[:, 1] - 0.5) ** 2 + X[:, 2] ** 2))
    return 3 * peak + 2 * hill + X[:, 3] / 2, 1.5 * peak + hill


def _skewed(X, random):
    """It makes the first columns a cost that is often 0, an income and a count."""
    X[:, 0] *= X[:, 0] > -0.3
    X[:, 0], X[:, 1], X[:, 2] = np.expm1(abs(X[:, 0])), np.exp(1.2 * X[:, 1]), random.poisson(np.exp(X[:, 2] / 2))
    is_zero, logged = X[:, 0] == 0, np.log(X[:, 1])
    return 1.5 * is_zero + logged + np.sqrt(X[:, 2]), 0.8 * is_zero + 0.4 * logged + 0.4 * (X[:, 2] > 1)


def _among_many(X, random):
    bowl, step = np.minimum(X[:, 0] ** 2, 4), X[:, 1] > random.uniform(-0.5, 0.5)
    return bowl + 1.5 * step + X[:, 2:6].sum(axis=1) / 3, bowl / 3 + 0.7 * step + X[:, 2] / 3 + X[:, 7] / 3


#: How many columns each design has, and its outcome and log odds of treatment as functions of those.
CONFOUNDERS = {
    "jumps": (10, _jumps),
    "corners": (10, _corners),
    "bumps": (10, _bumps),
    "skewed": (10, _skewed),
    "60 columns": (60, _among_many),
}


def confounded(name, n, is_poor, seed):
    """A study whose treatment follows the very terms that bend its outcome. Equal means leave much of the bias."""
    random = np.random.default_rng([seed, n, list(CONFOUNDERS).index(name), is_poor])
    d, terms = CONFOUNDERS[name]
    X = (random.normal(size=(n, d)) + 0.4 * random.normal(size=(n, 1))) / np.hypot(1, 0.4)
    f0, lean = terms(X, random)
    t = random.random(n) < expit((2.2 if is_poor else 1) * (lean - lean.mean()) - 0.8)
    effect = 1 + np.tanh(X[:, 4]) / 2
    names = [f"x{k}" for k in range(d)]
    y = f0 + t * effect + random.normal(size=n)
    return pd.DataFrame(X, columns=names).assign(t=t, y=y, effect=effect, f0=f0), names
