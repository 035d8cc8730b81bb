"""Simulated studies with a known effect. The recommended model's constants were chosen on `simulated` alone."""

import numpy as np
import pandas as pd
from scipy.special import expit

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
