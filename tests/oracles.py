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
