"""Whether the covariates determine a target, as they do `age < 25` and do not a column that they know nothing of.

It is a question of prediction, and the two mistakes are not alike. A wrong no only narrows the pool, while a wrong
yes lets people from outside a subgroup stand for it. So a yes needs a fit that is all but exact, and beyond chance.
"""

from __future__ import annotations

import math

import numpy as np

from ednm_dsl.spaces.support.arrays import distinct_rows
from ednm_dsl.spaces.support.kinds import Floats, Indices
from ednm_dsl.spaces.support.silence import silenced

#: Larger studies are judged on about this many rows.
_MOST_ROWS = 20_000
_MOST_LEAVES = 64
#: A smooth tilt counts as determined if a fit leaves no more than this share of its variance, out of fold.
_UNEXPLAINED = 0.01
_FOLDS, _FEWEST_FOR_FOLDS = 5, 20
#: Up to this many columns, the fit of a smooth tilt has their squares and products too.
_MOST_SQUARED = 20


def is_determined(tilt: Floats, X: Floats) -> bool:
    """Whether `tilt`, one number a row, is a function of the rows of `X`."""
    first, twin = distinct_rows(X)
    if not np.allclose(tilt, tilt[first][twin], rtol=1e-9, atol=0):
        return False
    rows = _sample(tilt)
    tilt, X = tilt[rows], X[rows]
    X = X - X.mean(axis=0)
    spread = X.std(axis=0)
    X = X / np.where(spread > 0, spread, 1)
    levels = np.unique(tilt, return_inverse=True)[1]
    with silenced():
        if _is_small_tree(levels, X):
            return True
        return _is_half_space(levels, X) if levels.max() == 1 else _is_smooth(tilt, X)


def _sample(tilt: Floats) -> Indices:
    """Evenly spaced rows, taken from inside and outside the target apart so that a rare subgroup is seen."""
    parts = (np.flatnonzero(tilt > 0), np.flatnonzero(tilt == 0))
    return np.concatenate([rows[:: 2 * len(rows) // _MOST_ROWS + 1] for rows in parts])


def _log_arrangements(levels: Indices) -> float:
    """The logarithm of the number of ways to deal these levels to the rows. Far fewer rules cannot fit by chance."""
    return math.lgamma(len(levels) + 1) - sum(math.lgamma(count + 1) for count in np.bincount(levels).tolist())


def _is_small_tree(levels: Indices, X: Floats) -> bool:
    from sklearn.tree import DecisionTreeClassifier

    if levels.max() >= _MOST_LEAVES:
        return False
    # Ranks keep every threshold, which the tree's single precision might not.
    ranks = np.column_stack([np.unique(x, return_inverse=True)[1] for x in X.T])
    tree = DecisionTreeClassifier(max_leaf_nodes=_MOST_LEAVES, random_state=0).fit(ranks, levels)
    if not np.array_equal(tree.predict(ranks), levels):
        return False
    splits = tree.get_n_leaves() - 1
    thresholds = int(ranks.max(axis=0).sum())
    return bool(splits <= 1 or splits * math.log(2 * thresholds) <= _log_arrangements(levels))


def _is_half_space(levels: Indices, X: Floats) -> bool:
    """Such as a propensity score above some value. Of n rows, planes cut off about (e·n/d)ᵈ sets (Cover 1965)."""
    from sklearn.linear_model import LogisticRegression

    n, d = len(X), X.shape[1] + 1
    if n <= d or d * math.log(math.e * n / d) > _log_arrangements(levels):
        return False
    plane = LogisticRegression(C=1e8, tol=1e-10, max_iter=500).fit(X, levels)
    return bool(np.array_equal(plane.predict(X), levels))


def _is_smooth(tilt: Floats, X: Floats) -> bool:
    from sklearn.linear_model import LinearRegression
    from sklearn.model_selection import KFold, cross_val_predict
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import PolynomialFeatures
    from sklearn.tree import DecisionTreeRegressor

    if len(tilt) < _FEWEST_FOR_FOLDS:
        return False
    forms = [tilt, np.log(tilt)] if tilt.all() else [tilt]
    learners = [LinearRegression(), DecisionTreeRegressor(random_state=0)]
    if X.shape[1] <= _MOST_SQUARED:
        learners.append(make_pipeline(PolynomialFeatures(2), LinearRegression()))
    folds = KFold(_FOLDS, shuffle=True, random_state=0)
    return any(
        np.mean((form - cross_val_predict(learner, X, form, cv=folds)) ** 2) <= _UNEXPLAINED * form.var()
        for learner in learners
        for form in forms
    )
