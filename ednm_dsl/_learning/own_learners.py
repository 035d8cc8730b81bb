"""A user's scikit-learn regressor or classifier as the outcome regression."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ednm_dsl.spaces.support.errors import EdnmError, ModelError
from ednm_dsl.spaces.support.kinds import Floats

_WAY_OUT = 'Check its settings, or use adjust="boosting".'


def refuse_unless_learner(estimator: Any) -> None:
    name = type(estimator).__name__
    if isinstance(estimator, type) or not (hasattr(estimator, "fit") and hasattr(estimator, "predict")):
        raise ModelError(
            'adjust must be "linear", "logistic", "boosting" or a scikit-learn regressor such as Ridge(), '
            f"not {estimator!r:.60}."
        )
    if any(hasattr(part, "fit_predict") for part in _predictors(estimator)):
        raise ModelError(f"{name} finds clusters or outliers, and does not predict the outcome. Use a regressor.")
    if is_classifier(estimator) and not hasattr(estimator, "predict_proba"):
        raise _no_probabilities(name)


def is_classifier(estimator: Any) -> bool:
    """Not by scikit-learn's tags, which miss a class that has its mixins in the old order."""
    from sklearn.base import ClassifierMixin

    return any(isinstance(part, ClassifierMixin) or hasattr(part, "predict_proba") for part in _predictors(estimator))


def _predictors(estimator: Any) -> list[Any]:
    """The estimator, and whatever a pipeline or a search leaves the predictions to."""
    from sklearn.pipeline import Pipeline

    if isinstance(estimator, Pipeline):
        return _predictors(estimator[-1])
    return _predictors(estimator.estimator) if _is_search(estimator) else [estimator]


def _is_search(estimator: Any) -> bool:
    return hasattr(estimator, "estimator") and hasattr(estimator, "refit")


def _no_probabilities(name: str) -> ModelError:
    return ModelError(
        f'{name} predicts classes, and adjust needs risks. Use a classifier with predict_proba, or adjust="logistic".'
    )


@dataclass(frozen=True, eq=False)
class OwnLearner:
    estimator: Any
    names: tuple[str, ...]
    seed: int

    def __call__(self, X: Floats, y: Floats, at: Floats, base: Floats | None) -> Floats:
        name = type(self.estimator).__name__
        try:
            found = self._predicted(X, y, at, base).reshape(len(at), 1)
        except EdnmError:
            raise
        except Exception as cause:
            raise ModelError(
                f"The regressor {name} failed on {len(X):,} rows of {X.shape[1]} columns, with {type(cause).__name__}: "
                f"{cause} It gets the columns of study.X. {_WAY_OUT}"
            ) from cause
        if not np.isfinite(found).all():
            raise ModelError(f"The regressor {name} predicted NaN or infinity. {_WAY_OUT}")
        return found

    def _predicted(self, X: Floats, y: Floats, at: Floats, base: Floats | None) -> Floats:
        import pandas as pd
        from sklearn.base import clone

        model = clone(self.estimator, safe=False)
        new = pd.DataFrame(at, columns=self.names)
        if is_classifier(model):
            if np.ptp(y) == 0:  # A rare event can be absent from a fold, and classifiers refuse a single class.
                return np.full(len(at), y[0])
            y = y.astype(int)
        _set_seeds(model, self.seed)
        model.fit(pd.DataFrame(X, columns=self.names), y, **_as_sample_weight(model, base))
        if hasattr(model, "predict_proba"):
            return np.asarray(model.predict_proba(new), dtype=float)[:, -1]
        if hasattr(model, "classes_"):
            raise _no_probabilities(type(model).__name__)
        return np.asarray(model.predict(new), dtype=float)


def _set_seeds(value: Any, seed: int) -> None:
    """Give the seed to every part whose random_state is None: steps, splitters, and the candidates of a search."""
    if getattr(value, "random_state", 0) is None and not isinstance(value, type):
        value.random_state = seed
    if isinstance(value, dict):
        value = list(value.values())
    elif hasattr(value, "get_params") and not isinstance(value, type):
        value = list(value.get_params(deep=False).values())
    if isinstance(value, list | tuple):
        for part in value:
            _set_seeds(part, seed)


def _as_sample_weight(model: Any, base: Floats | None) -> dict[str, Floats]:
    """The argument of `fit` that carries the base weights to the predictor, if that takes any."""
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import has_fit_parameter

    if isinstance(model, Pipeline):
        last_step = model.steps[-1][0]
        return {f"{last_step}__{key}": value for key, value in _as_sample_weight(model[-1], base).items()}
    if _is_search(model):
        return _as_sample_weight(model.estimator, base)
    if base is not None and has_fit_parameter(model, "sample_weight"):
        return {"sample_weight": base}
    return {}
