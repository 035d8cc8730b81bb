"""Outcome regressions, fitted out of fold: no unit's prediction has seen its own outcome, or its cluster's."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ednm_dsl._analysis.learners import boosted, least_squares
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import DataError, ModelError

FOLDS = 5
#: Cross-fitting needs this many units of an arm, and trees with early stopping this many.
FEWEST, _FEWEST_FOR_TREES = 10, 50
#: Below this many rows the trees' own threads only contend.
_THREADED = 20_000

#: From the covariates and outcomes to fit, and the covariates to predict at, to one or more columns of predictions.
_Learner = Callable[[Array, Array, Array], Array]


def checked_adjustment(adjust: Any) -> str:
    """Its name."""
    if isinstance(adjust, str) and adjust in ("linear", "boosting"):
        return adjust
    if isinstance(adjust, type) or not all(hasattr(adjust, name) for name in ("fit", "predict", "get_params")):
        raise ModelError(
            f'adjust must be "linear", "boosting" or a scikit-learn regressor such as Ridge(), not {adjust!r:.60}.'
        )
    if hasattr(adjust, "__sklearn_tags__") and adjust.__sklearn_tags__().estimator_type == "classifier":
        raise ModelError(f"{type(adjust).__name__} predicts classes, and adjust needs means. Use a regressor.")
    return type(adjust).__name__


@dataclass(frozen=True, eq=False)
class CrossFitting:
    X: Array
    names: tuple[str, ...]
    adjust: Any
    clusters: Array | None
    seed: int
    #: Called after each fold.
    tick: Callable[[], Any]

    def predictions(self, y: Array, rows: Array, who: str, is_rough: bool = False) -> Array:
        """At all units, from the outcomes of `rows`. Those get their own fold's, and the others the folds' mean."""
        if len(rows) < FEWEST:
            raise DataError(
                f"Cross-fitting needs at least {FEWEST} {who} with an outcome, and there are {len(rows)}. "
                "Leave out adjust."
            )
        groups = (
            np.arange(len(rows)) if self.clusters is None else np.unique(self.clusters[rows], return_inverse=True)[1]
        )
        fold = np.random.default_rng(self.seed).permutation(groups.max() + 1)[groups] % FOLDS
        # Every fold must fit the same learners, so the smallest sample decides.
        kinds = 0 if len(rows) - np.bincount(fold).max() < _FEWEST_FOR_TREES else 1 if is_rough else 3
        learner, total, held_out = self._learner(kinds), 0.0, []
        with _threads_for(len(rows)):
            for k in range(folds := fold.max() + 1):
                found = learner(self.X[rows[fold != k]], y[rows[fold != k]], self.X)
                total = total + found / folds
                held_out.append(found[rows[fold == k]])
                self.tick()
        columns = np.asarray(total)
        columns[rows[np.argsort(fold, kind="stable")]] = np.vstack(held_out)
        return np.asarray(columns @ _stacking(columns[rows], y[rows]))

    @property
    def _state(self) -> int:
        return self.seed % 2**32  # The most that scikit-learn takes.

    def _learner(self, kinds: int) -> _Learner:
        if isinstance(self.adjust, str):
            return least_squares if self.adjust == "linear" else lambda X, y, at: boosted(X, y, at, self._state, kinds)
        return self._users

    def _users(self, X: Array, y: Array, at: Array) -> Array:
        import pandas as pd
        from sklearn.base import clone

        name = type(self.adjust).__name__
        try:
            model = clone(self.adjust)
            unset = [key for key, value in model.get_params().items() if key.endswith("random_state") and value is None]
            model.set_params(**dict.fromkeys(unset, self._state))
            model.fit(pd.DataFrame(X, columns=self.names), y)
            found = np.asarray(model.predict(pd.DataFrame(at, columns=self.names)), dtype=float).reshape(len(at), 1)
        except Exception as cause:
            raise ModelError(
                f"The regressor {name} failed on {len(X):,} rows of {X.shape[1]} columns, with {type(cause).__name__}: "
                f'{cause} It gets the columns of study.X. Check its settings, or use adjust="boosting".'
            ) from cause
        if not np.isfinite(found).all():
            raise ModelError(
                f'The regressor {name} predicted NaN or infinity. Check its settings, or use adjust="boosting".'
            )
        return found


@contextmanager
def _threads_for(rows: int) -> Iterator[None]:
    import sklearn.ensemble  # noqa: F401  Its threads must be loaded before they can be limited.
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1 if rows < _THREADED else None):
        yield


def _stacking(columns: Array, y: Array) -> Array:
    """The mixture of the columns that predicts best (Breiman 1996)."""
    from scipy.optimize import nnls

    if columns.shape[1] == 1:
        return np.ones(1)
    # Scaled to sum to 1, this solves least squares on the simplex.
    errors = (columns - y[:, None]) / (np.linalg.norm(columns[:, 0] - y) or 1)
    shares = nnls(np.vstack([errors, np.ones(columns.shape[1])]), np.append(np.zeros(len(y)), 1))[0]
    return np.asarray(shares / shares.sum())
