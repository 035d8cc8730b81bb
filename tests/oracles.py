"""The paper's formulas in plain NumPy and SciPy. Nothing here touches the package."""

from itertools import combinations, combinations_with_replacement

import numpy as np
from scipy.optimize import linprog
from scipy.spatial.distance import cdist


def signed(T, w):
    a = T / T.sum()
    a[~T] = -np.asarray(w)
    return a


def mahalanobis(X, T):
    residuals = np.where(T[:, None], X - X[T].mean(axis=0), X - X[~T].mean(axis=0))
    return cdist(X, X, "mahalanobis", VI=np.linalg.inv(residuals.T @ residuals / (len(X) - 2)))


def whiten(X, T):
    root = np.linalg.cholesky(np.atleast_2d(np.cov(X[~T].T)))
    return np.linalg.solve(root, (X - X[~T].mean(axis=0)).T).T


def lipschitz_error(D, a):
    """The largest a·f with fᵢ − fⱼ ≤ Dᵢⱼ: the definition, with no duality."""
    i, j = np.nonzero(~np.eye(len(a), dtype=bool))
    rows = np.eye(len(a))[i] - np.eye(len(a))[j]
    return -linprog(-a, A_ub=rows, b_ub=D[i, j], bounds=[(0, 0)] + [(None, None)] * (len(a) - 1)).fun


def error_function(name, X, T):
    """The error of studies.SPACES[name], as a function of the controls' weights."""
    Z, D = whiten(X, T), mahalanobis(X, T)
    K = np.exp(-cdist(Z, Z, "sqeuclidean") / 1.5**2)
    formulas = {
        "lipschitz": lambda a: lipschitz_error(D, a),
        "piecewise": lambda a: abs(a[X[:, 0] < 0].sum()) + abs(a[X[:, 0] >= 0].sum()),
        "linear": lambda a: np.linalg.norm(a @ Z),
        "kernel": lambda a: np.sqrt(max(a @ K @ a, 0)),
    }
    return lambda w: formulas[name](signed(T, w))


def enumerate_weights(n0, sizes, replace=False):
    choose = combinations_with_replacement if replace else combinations
    return [np.bincount(pick, minlength=n0) / size for size in sizes for pick in choose(range(n0), size)]


def _cleared(features, z):
    """Without their constant and linear parts, and without those of which nothing is left."""
    line = np.column_stack([np.ones(len(z)), z])
    left = features - line @ np.linalg.lstsq(line, features, rcond=None)[0]
    return left[:, left.var(axis=0) > 1e-12]


def _steps(x, edges):
    return ((x[:, None] - edges[:-1]) / np.diff(edges)).clip(0, 1)


def spline_groups(x, count):
    """A column's slope, steps and bends as the manual defines them, in dense matrices."""
    z = (x - x.mean()) / (x.std() or 1)
    if len(np.unique(x)) < 3:
        return z[:, None], np.zeros((len(x), 0)), np.zeros((len(x), 0))
    even, below_top = np.arange(1, count + 1) / (count + 1), np.sort(z[z < z.max()])
    ranks = ((even - np.sin(2 * np.pi * even) / 8) * len(x)).astype(int)
    knots = np.unique(below_top[ranks.clip(0, len(below_top) - 1)])
    steps = _cleared(_steps(z, np.unique([z.min(), *knots, z.max()])), z)
    bends = _cleared(abs(z[:, None] - knots), z)
    return z[:, None], steps / np.sqrt(steps.var(axis=0).sum() or 1), bends / bends.std(axis=0) / bends.shape[1] ** 0.5


def spline_surface(x, other):
    """For 13 knots or more."""
    nodes = (np.quantile(each, np.arange(15) / 14, method="lower") for each in (x, other))
    steps = [_steps(each, np.unique(own)) for each, own in zip((x, other), nodes, strict=True)]
    first, second = ((each - each.mean(axis=0)) / np.sqrt(each.var(axis=0).sum()) for each in steps)
    return (first[:, :, None] * second[:, None, :]).reshape(len(x), -1)


def subgroups(X, depth=1, knots=None):
    """The indicator of each side of each threshold, and at depth 2 of each corner of two columns."""
    sides = []
    for x in X.T:
        cuts = np.unique(x)[:-1]
        if knots and len(cuts) > knots:
            cuts = np.quantile(x, np.arange(1, knots + 1) / (knots + 1), method="inverted_cdf")
        sides.append([side for cut in cuts if cut < x.max() for side in (x <= cut, x > cut)])
    corners = [one & other for own, others in combinations(sides, 2) for one in own for other in others]
    every = [np.zeros(len(X)), *(side for own in sides for side in own), *(corners if depth == 2 else [])]
    return np.column_stack(every).astype(float)
