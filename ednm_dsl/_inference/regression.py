"""Outcome regressions, fitted out of fold: no unit's prediction has seen its own outcome, or its cluster's."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ednm_dsl._inference.sample import Sample
from ednm_dsl._learning.learners import boosted, boosted_from, least_squares, logistic
from ednm_dsl._learning.own_learners import OwnLearner, is_classifier, refuse_unless_learner
from ednm_dsl._learning.spline_regression import SplineRegression
from ednm_dsl.spaces.support.errors import DataError
from ednm_dsl.spaces.support.kinds import Floats, Indices
from ednm_dsl.spaces.support.resources import cores, one_blas_thread

FOLDS = 5
#: Cross-fitting needs this many units of an arm, and trees with early stopping this many.
FEWEST, _FEWEST_FOR_TREES = 10, 50
#: With fewer rows than this, trees find only noise in what splines leave.
_FEWEST_BEYOND_SPLINES = 200
#: From this many rows the folds run side by side. Below it, threads would only wait for the interpreter.
_THREADED = 20_000

#: From the covariates and outcomes to fit, the covariates to predict at, and any base weights, to one or more columns
#: of predictions.
_Learner = Callable[[Floats, Floats, Floats, Floats | None], Floats]


def checked_adjustment(adjust: Any, sample: Sample, is_risk: bool) -> str:
    """Its name. `is_risk`: the outcomes are a risk's pseudo-values."""
    if isinstance(adjust, str) and adjust in ("linear", "logistic", "boosting"):
        name = adjust
        needs_events = adjust == "logistic" and not is_risk
    else:
        refuse_unless_learner(adjust)
        name = type(adjust).__name__
        needs_events = is_classifier(adjust)
    known = sample.y[np.isfinite(sample.y)]
    if needs_events and not np.isin(known, (0, 1)).all():
        if is_risk:
            raise DataError(f'{name} needs to know every event, and some are censored. Use adjust="logistic".')
        raise DataError(
            f"Adjusting by {name} needs an outcome of 0 and 1, and this runs from {known.min():g} to {known.max():g}. "
            'Name the event with Outcome.equals(column, value), or use adjust="boosting".'
        )
    for arm in sample.units.weighted:
        size = len(sample.seen[arm])
        if size < FEWEST:
            raise DataError(
                f"Cross-fitting needs at least {FEWEST} {sample.units.who(arm)} with an outcome, and "
                f"there are {size}. Leave out adjust."
            )
    return str(name)


class Predictions(NamedTuple):
    #: Out of fold, so that the residuals show the noise.
    held_out: Floats
    #: What the estimate subtracts.
    augmenting: Floats

    def plus(self, offset: Floats | float) -> Predictions:
        return Predictions(self.held_out + offset, self.augmenting + offset)


@dataclass(frozen=True, eq=False)
class CrossFitting:
    sample: Sample
    adjust: Any
    seed: int
    #: Called after each fold.
    tick: Callable[[], Any]
    #: Units that share a code above 0 here stay in one fold, whatever their clusters.
    together: Indices | None = None
    #: If given, "boosting" starts from this regression.
    splines: SplineRegression | None = None

    @property
    def is_linear(self) -> bool:
        return isinstance(self.adjust, str) and self.adjust == "linear"

    @property
    def needs_own_range(self) -> bool:
        return not isinstance(self.adjust, str) or self.adjust == "logistic"

    def predictions(self, y: Floats, rows: Indices, is_rough: bool = False) -> Predictions:
        """At all units, from the outcomes of `rows`.

        Those, and all others of their clusters, get the fit that left out their fold. The rest get the folds' mean.
        """
        fold = self._folds(rows)
        training = [rows[fold[rows] != k] for k in range(fold.max() + 1)]
        smallest = min(map(len, training))  # Every fold must fit the same learners, so this decides.
        if self.splines is None:
            learners = [self._learner(_kinds_of_trees(smallest, is_rough))] * len(training)
        else:
            has_trees = smallest >= _FEWEST_BEYOND_SPLINES
            starts = self.splines.without_each_fold(y, rows, fold, is_fresh=is_rough)
            learners = [self._from_start(start, own, has_trees) for start, own in zip(starts, training, strict=True)]
        total: Floats | float = 0.0
        held_out = []
        for k, found in enumerate(self._fitted(learners, training, y, is_large=len(rows) >= _THREADED)):
            total = total + found / len(training)
            held_out.append(found[fold == k])
            self.tick()
        columns = np.asarray(total)
        from_all_folds = columns[:, 0].copy()
        for k, found in enumerate(held_out):
            columns[fold == k] = found
        fit = columns @ _stacking(columns[rows], y[rows], self.sample.base_at(rows))
        if self.splines is None:
            return Predictions(fit, fit)
        # The weights balance the splines over all units, and not fold by fold. Holding those out would only add noise.
        return Predictions(fit, fit + from_all_folds - columns[:, 0])

    def _fitted(self, learners: list[_Learner], training: list[Indices], y: Floats, is_large: bool) -> Iterator[Floats]:
        """Each fold's predictions at all units, in order."""
        from joblib import Parallel, delayed

        is_built_in = isinstance(self.adjust, str)
        if is_built_in or not is_large:  # On many rows, a user's own regressor knows best how to use the cores.
            learners = [partial(_on_one_thread, learner) for learner in learners]
        X, base = self.sample.units.X, self.sample.base

        def fitted(learner: _Learner, own: Indices) -> Floats:
            return learner(X[own], y[own], X, None if base is None else base[own])

        jobs = map(delayed(fitted), learners, training)
        workers = cores() if is_large and is_built_in else None
        found: Iterator[Floats] = Parallel(workers, prefer="threads", return_as="generator")(jobs)
        return found

    def _folds(self, rows: Indices) -> Indices:
        """Each unit's fold, or −1 if its cluster has none of these rows."""
        clusters = self.sample.cluster_codes
        if self.together is not None:
            clusters = np.where(self.together > 0, clusters.max() + self.together, clusters)
        present = np.unique(clusters[rows])
        fold = np.full(clusters.max() + 1, -1)
        fold[present] = np.random.default_rng(self.seed).permutation(len(present)) % FOLDS
        return np.asarray(fold[clusters])

    def _from_start(self, start: Floats, own: Indices, has_trees: bool) -> _Learner:
        if has_trees:
            return partial(boosted_from, inside=start[own], start=start, seed=self.seed % 2**32)
        return lambda *_: start[:, None]

    def _learner(self, kinds: int) -> _Learner:
        state = self.seed % 2**32  # The most that scikit-learn takes.
        if not isinstance(self.adjust, str):
            return OwnLearner(self.adjust, self.sample.units.names, state)
        if self.adjust == "boosting":
            return partial(boosted, seed=state, kinds=kinds)
        return least_squares if self.is_linear else logistic


def _kinds_of_trees(rows: int, is_rough: bool) -> int:
    if rows < _FEWEST_FOR_TREES:
        return 0
    return 1 if is_rough else 3


@cache
def _openmp_pools() -> Any:
    import sklearn.ensemble  # noqa: F401  Its threads must be loaded before they can be limited.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="openmp")


def _on_one_thread(learner: _Learner, *arguments: Any) -> Floats:
    """OpenMP's threads spin on a busy machine, and hang in a forked child. Its limit holds for this thread alone."""
    with _openmp_pools().limit(limits=1), one_blas_thread():
        return learner(*arguments)


def _stacking(columns: Floats, y: Floats, base: Floats) -> Floats:
    """The mixture of the columns that predicts best (Breiman 1996)."""
    from scipy.optimize import nnls

    if columns.shape[1] == 1:
        return np.ones(1)
    # Scaled to sum to 1, this solves least squares on the simplex.
    errors = (columns - y[:, None]) * np.sqrt(base)[:, None]
    errors /= np.linalg.norm(errors[:, 0]) or 1
    shares = nnls(np.vstack([errors, np.ones(columns.shape[1])]), np.append(np.zeros(len(y)), 1))[0]
    return np.asarray(shares / shares.sum())
