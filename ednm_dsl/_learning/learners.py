"""The regressions behind adjust="linear", "logistic" and "boosting".

Each fits `y` on `X`, under the weights `base` if there are any, and gives columns of predictions at the rows `at`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ednm_dsl.spaces.support.kinds import Floats
from ednm_dsl.spaces.support.silence import silenced

_DEEP = {"max_depth": 3, "learning_rate": 0.1, "max_iter": 600, "min_samples_leaf": 5}
_SHALLOW = {"max_depth": 2, "learning_rate": 0.15, "max_iter": 800, "min_samples_leaf": 10, "max_features": 0.5}
_STOPPING = {"early_stopping": True, "validation_fraction": 0.12, "n_iter_no_change": 20}
#: A column gets this many knots for each fourth root of the rows. They are at most so many a column, in all, and in
#: entries of the design matrix.
_KNOTS, _MOST_EACH, _MOST_KNOTS, _MOST_ENTRIES = 1.5, 20, 500, 4e7
#: This many rows lie beyond each outermost knot.
_TAIL = 10
#: A column counts this many times its knots, so that the ridge shrinks bends before slopes.
_SLOPE = 3.0
#: The ridge's penalty stands for a prior, so this many rows choose it for any number.
_MOST_TO_CHOOSE = 5000
_BLOCK = 20_000


def least_squares(X: Floats, y: Floats, at: Floats, base: Floats | None) -> Floats:
    from sklearn.linear_model import LinearRegression

    spread = _spread(X)
    return np.asarray(LinearRegression().fit(X / spread, y, base).predict(at / spread)[:, None])


def logistic(X: Floats, y: Floats, at: Floats, base: Floats | None) -> Floats:
    """A standard normal prior on each slope, per SD, keeps the fit finite where a covariate separates the events."""
    from sklearn.linear_model import LogisticRegression

    if np.ptp(y) == 0:  # A rare event can be absent from a fold.
        return np.full((len(at), 1), y[0])
    centre, spread = X.mean(axis=0), _spread(X)
    if not np.isin(y, (0, 1)).all():
        return _quasi_logistic((X - centre) / spread, y, (at - centre) / spread, base)
    with silenced():
        fit = LogisticRegression(solver="newton-cholesky", tol=1e-8).fit((X - centre) / spread, y, base)
    return np.asarray(fit.predict_proba((at - centre) / spread)[:, 1:])


def _quasi_logistic(X: Floats, y: Floats, at: Floats, base: Floats | None) -> Floats:
    """The same equations for a risk's pseudo-values, which are not 0 and 1."""
    from scipy.optimize import minimize
    from scipy.special import expit

    weights = np.ones(len(y)) if base is None else base
    mean = np.average(y, weights=weights)
    if not 0 < mean < 1:
        return np.full((len(at), 1), np.clip(mean, 0, 1))

    def loss(beta: Floats) -> tuple[float, Floats]:
        logit, slopes = beta[0] + X @ beta[1:], beta[1:]
        misses = weights * (expit(logit) - y)
        value = weights @ (np.logaddexp(0, logit) - y * logit) + slopes @ slopes / 2
        return value / len(y), np.append(misses.sum(), misses @ X + slopes) / len(y)

    beta = minimize(loss, np.zeros(1 + X.shape[1]), jac=True, method="L-BFGS-B", tol=1e-12).x
    return np.asarray(expit(beta[0] + at @ beta[1:])[:, None])


def _spread(X: Floats) -> Floats:
    spread = X.std(axis=0)
    return np.where(spread > 0, spread, 1)


def boosted(X: Floats, y: Floats, at: Floats, base: Floats | None, seed: int, kinds: int) -> Floats:
    """A ridge regression. Unless `kinds` is 0, also broken lines, and that many kinds of boosted trees.

    The first trees fit what the broken lines leave, and the others the outcome itself.
    """
    from sklearn.ensemble import HistGradientBoostingRegressor

    spread = _spread(X)
    X, at = X / spread, at / spread
    centre, size = y.mean(), y.std() or 1.0
    y = (y - centre) / size

    def trees(goal: Floats, options: Mapping[str, float]) -> Floats:
        model = HistGradientBoostingRegressor(**options, **_STOPPING, random_state=seed)
        return np.asarray(model.fit(X, goal, base).predict(at))

    columns = [_ridge(X, y, base).predict(at)]
    if kinds >= 1:
        inside, broken = _broken_lines(X, y, at, base)
        columns += [broken, broken + trees(y - inside, _DEEP)]
    if kinds >= 2:
        columns.append(trees(y, _DEEP))
    if kinds >= 3:
        columns.append(trees(y, _SHALLOW))
    return np.asarray(centre + size * np.column_stack(columns))


def boosted_from(
    X: Floats, y: Floats, at: Floats, base: Floats | None, inside: Floats, start: Floats, seed: int
) -> Floats:
    """A fit that is `inside` at X and `start` at `at`; then the same with boosted trees for what it leaves."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    size = (y - inside).std() or 1.0
    # With the fit as a column, the trees can also mend a link that is not the identity.
    trees = HistGradientBoostingRegressor(**_DEEP, **_STOPPING, random_state=seed)
    trees.fit(np.column_stack([X, inside]), (y - inside) / size, base)
    return np.column_stack([start, start + size * trees.predict(np.column_stack([at, start]))])


def _ridge(X: Floats, y: Floats, base: Floats | None) -> Any:
    from sklearn.linear_model import Ridge, RidgeCV

    step = math.ceil(len(X) / _MOST_TO_CHOOSE)
    thinned_base = None if base is None else base[::step]
    with silenced():
        fit = RidgeCV(alphas=np.geomspace(1e-3, 1e4, 15)).fit(X[::step], y[::step], thinned_base)
        return fit if step == 1 else Ridge(fit.alpha_, solver="cholesky").fit(X, y, base)


def _broken_lines(X: Floats, y: Floats, at: Floats, base: Floats | None) -> tuple[Floats, Floats]:
    """A sum of linear splines, one a column, at X and at `at`. Trees are flat in a long tail, where these go on."""
    from scipy.special import ndtr, ndtri

    n = len(X)
    low, high = X.min(axis=0), X.max(axis=0)
    bendable = max(int(((low < X) & (high > X)).any(axis=0).sum()), 1)
    count = int(min(_KNOTS * n**0.25, _MOST_EACH, min(_MOST_KNOTS, _MOST_ENTRIES / n) / bendable))
    # Evenly spaced normal scores put more knots in the tails than evenly spaced shares would.
    levels = ndtr(ndtri(_TAIL / n) * np.linspace(1, -1, count)) if count > 1 else np.full(count, 0.5)
    knots = np.quantile(X, levels, axis=0, method="lower")
    row, column = np.nonzero((np.diff(knots, axis=0, prepend=low[None, :]) > 0) & (knots < high))

    def design(rows: Floats) -> Floats:
        return np.hstack([_SLOPE * rows, abs(rows[:, column] - knots[row, column])])

    def predicted(rows: Floats) -> Floats:
        return np.concatenate([fit.predict(design(part)) for part in np.array_split(rows, len(rows) // _BLOCK + 1)])

    fit = _ridge(design(X), y, base)
    return predicted(X), predicted(at)
