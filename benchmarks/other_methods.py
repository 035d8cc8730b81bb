"""Other estimators, on the studies of `accuracy.py`. Each runs on one core."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from analysing import scored, truth_of
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.model_selection import cross_val_predict

_HERE = Path(__file__).parent
_RELEASE = "c4cfc8e"


def _arrays(frame, covariates):
    return pd.get_dummies(frame[covariates]).to_numpy(float), frame.t.to_numpy(int), frame.y.to_numpy()


def _classifier():
    return HistGradientBoostingClassifier(max_depth=3, early_stopping=True, random_state=0)


def bart(frame, covariates, target):
    """BART on the covariates, the treatment and a boosted propensity score (Hahn, Murray and Carvalho 2020)."""
    from stochtree import BARTModel

    start, (X, t, y) = time.perf_counter(), _arrays(frame, covariates)
    X = np.column_stack([X, cross_val_predict(_classifier(), X, t, method="predict_proba")[:, 1]])
    asked = X[t == 1] if target == "ATT" else X
    both = np.column_stack([np.vstack([asked, asked]), np.repeat([1, 0], len(asked))])
    model = BARTModel()
    options = {"general_params": {"random_seed": 0, "num_threads": 1}, "num_burnin": 100, "num_mcmc": 400}
    model.sample(X_train=np.column_stack([X, t]), y_train=y, X_test=both, **options)
    treated, untreated = np.split(model.y_hat_test, 2)
    draws = (treated - untreated).mean(axis=0)
    return scored(draws.mean(), *np.quantile(draws, [0.025, 0.975]), truth_of(frame, target), start)


def double_ml(frame, covariates, target):
    from doubleml import DoubleMLData, DoubleMLIRM

    start, (X, t, y) = time.perf_counter(), _arrays(frame, covariates)
    np.random.seed(0)  # It draws its folds from NumPy's global generator.
    regressor = HistGradientBoostingRegressor(max_depth=3, max_iter=600, early_stopping=True, random_state=0)
    score = "ATTE" if target == "ATT" else "ATE"
    model = DoubleMLIRM(DoubleMLData.from_arrays(X, y, t), regressor, _classifier(), score=score).fit()
    return scored(model.coef[0], *model.confint().to_numpy()[0], truth_of(frame, target), start)


def earlier_release(frame, covariates, target):
    """The recommended analysis of 0.2.0, from the repository's history.

    Its time includes the first use of each library.
    """
    archive = subprocess.run(["git", "archive", _RELEASE], cwd=_HERE.parent, capture_output=True, check=True).stdout
    code = (
        "import pickle, sys, sklearn.ensemble; from analysing import analysed; "
        "pickle.dump(analysed(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)"
    )
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        paths = {"PYTHONPATH": os.pathsep.join([folder, str(_HERE)])}
        given = pickle.dumps((frame, covariates, target))
        done = subprocess.run(
            [sys.executable, "-c", code],
            input=given,
            cwd=folder,
            env=os.environ | paths,
            capture_output=True,
            check=True,
        )
    return pickle.loads(done.stdout)


METHODS = {"ednm-dsl 0.2.0": earlier_release, "BART": bart, "DoubleML": double_ml}
