"""Rows for calipers, strata and largest samples. Every time includes the dropping. `speed.py` runs them."""

import math
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from demo import COVARIATES
from measuring import cps, measure, piqp, report
from scipy.optimize import linear_sum_assignment, linprog
from scipy.spatial.distance import cdist

from ednm_dsl import Caliper, Metric, Space, Study, Weights, n1

PAIRS, ON_SCORE = Weights.subset(n1), Caliper.on(Metric.propensity(), sd=0.2)
BY_SCORE = Space.lipschitz("propensity", caliper=ON_SCORE) @ PAIRS
_BARRED = 1e6


def logistic(treated, controls, d=1, slope=1.0):
    """Normal arms that are `slope` apart have a logit with that slope."""
    X = np.random.default_rng(0).normal(size=(treated + controls, d))
    X[:treated] += slope / math.sqrt(d)
    return Study.from_arrays(X, np.arange(len(X)) < treated)


def registry_frame(treated, controls):
    random, t = np.random.default_rng(0), np.arange(treated + controls) < treated
    age = (random.normal(50, 15, len(t)) + 8 * t).clip(18, 99).round()
    return pd.DataFrame(
        {"t": t, "age": age, "sex": random.random(len(t)) < 0.5 + 0.1 * t, "bmi": random.normal(26, 4, len(t))}
    )


def registry(treated, controls, covariates=("age",)):
    return Study(registry_frame(treated, controls), "t", covariates)


def small_strata(strata, rows):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(rows, 2)), columns=["x0", "x1"])
    return Study(frame.assign(t=random.random(rows) < 0.3, site=random.integers(strata, size=rows)), "t", ["x0", "x1"])


def _assigned(cost):
    found = cost[linear_sum_assignment(cost)]
    return found[found < _BARRED]


def _dense(study, points, width=math.inf):
    """SciPy's seconds, and its mean distance."""
    start, T = time.perf_counter(), study.T.to_numpy()
    cost = cdist(points[T], points[~T])
    error = _assigned(np.where(cost <= width, cost, _BARRED)).mean()
    return time.perf_counter() - start, error


def _against(name, ours, seconds, error, most):
    ratio = ours.seconds / seconds
    met = ours.status == "optimal" and ratio <= most and math.isclose(ours.error, error, rel_tol=1e-6)
    report(name, ours, f"SciPy, {seconds:.3g} s, error {error:.9g}", f"{ratio:.3g} of the time (target {most})", met)


def _matchit(study):
    if not shutil.which("Rscript"):
        return "R is not installed"
    call = 'matchit(T ~ x0, d, link = "linear.logit", caliper = 0.2)'
    code = (
        f'd <- read.csv("study.csv"); library(MatchIt); s <- system.time(m <- {call}); cat(s[3], sum(m$weights * d$T))'
    )
    with tempfile.TemporaryDirectory() as folder:
        study.X.assign(T=study.T * 1).to_csv(Path(folder) / "study.csv", index=False)
        try:
            done = subprocess.run(["Rscript", "-e", code], cwd=folder, capture_output=True, text=True, timeout=60)
        except subprocess.TimeoutExpired:
            return "MatchIt had no answer in 60 s"
    return (
        "MatchIt is not installed"
        if done.returncode
        else "MatchIt's greedy match, {} s, {} pairs".format(*done.stdout.split())
    )


def score_caliper():
    study = logistic(3000, 5000)
    logit = np.log(study.propensity / (1 - study.propensity)).to_numpy()[:, None]
    ours = measure(BY_SCORE, logistic, 3000, 5000, unmatched="drop")
    _against("score caliper, 3,000 x 5,000", ours, *_dense(study, logit, 0.2 * logit.std(ddof=1)), 1)
    print(f"  {ours.kept} pairs; {_matchit(study)}\n")
    for sizes in ((100_000, 900_000), (600_000, 400_000)):
        ours = measure(BY_SCORE, logistic, *sizes, unmatched="drop")
        met = ours.status == "optimal" and ours.seconds <= 60 and ours.gigabytes <= 2
        peer = _matchit(logistic(*sizes)) if sizes[0] < sizes[1] else "none"
        report("score caliper, {:,} x {:,}".format(*sizes), ours, peer, f"{ours.kept:,} pairs (target 60 s, 2 GB)", met)


def mahalanobis_in_caliper():
    models = (Space.lipschitz(caliper=caliper) @ PAIRS for caliper in (ON_SCORE, None))
    ours, free = (measure(model, logistic, 10_000, 100_000, 10, unmatched="drop") for model in models)
    ratio = ours.seconds / free.seconds
    verdict = f"{ratio:.1f}x the match with no caliper (target 5)"
    report(
        "Mahalanobis within a score caliper, 10,000 x 100,000",
        ours,
        free,
        verdict,
        ours.status == "optimal" and ratio <= 5,
    )


def one_to_three():
    model = Space.lipschitz(caliper={"age": 3}).within("sex") @ Weights.subset(3 * n1)
    for covariates in (("age",), ("age", "bmi")):
        frame, start = registry_frame(4000, 56_000), time.perf_counter()
        Study(frame, "t", covariates)
        building, name = time.perf_counter() - start, f"1:3 on {' and '.join(covariates)}, exact on sex, age within 3"
        ours = measure(model, registry, 4000, 56_000, covariates, unmatched="drop")
        met = ours.status == "optimal" and ours.seconds <= max(10 * building, 1)
        report(f"{name}, 4,000 x 56,000", ours, f"building the study, {building:.3g} s", "target 10x, or 1 s", met)
    ours = measure(model, registry, 400_000, 5_600_000, unmatched="drop")
    report(
        "1:3 on age, 400,000 x 5,600,000", ours, "none", "target 6 GB", ours.status == "optimal" and ours.gigabytes <= 6
    )


def many_strata():
    ours = measure(
        Space.lipschitz("euclidean", caliper=1).within("site") @ PAIRS, small_strata, 5000, 40_000, unmatched="drop"
    )
    frame, start, found = small_strata(5000, 40_000)._frame, time.perf_counter(), []
    X, T = frame[["x0", "x1"]].to_numpy(), frame.t.to_numpy()
    for rows in frame.groupby("site").indices.values():
        cost = cdist(X[rows[T[rows]]], X[rows[~T[rows]]])
        found.append(_assigned(np.where(cost <= 1, cost, _BARRED)))
    _against("5,000 strata on 40,000 rows", ours, time.perf_counter() - start, np.concatenate(found).mean(), 5)


def poor_overlap():
    for d, slope in ((2, 1), (3, 2)):
        ours, study = (
            measure(Space.lipschitz("euclidean") @ PAIRS, logistic, 5000, 5000, d, slope),
            logistic(5000, 5000, d, slope),
        )
        _against(f"5,000 x 5,000, {slope} SD apart in {d} dimensions", ours, *_dense(study, study.X.to_numpy()), 1)


def largest_subset():
    ours = measure(Space.constant() @ (Weights.subset(at_least=1) & Weights.balanced(COVARIATES, 0.1)), cps)
    X, T = cps().X.to_numpy(), cps().T.to_numpy()
    spread = np.where((X**2 == X).all(axis=0), X[T].std(axis=0), X[T].std(axis=0, ddof=1))
    Z = ((X[~T] - X[T].mean(axis=0)) / spread).T
    bound = -linprog(-np.ones(Z.shape[1]), np.vstack([Z, -Z]) - 0.1, np.zeros(2 * len(Z)), bounds=(0, 1)).fun
    share = ours.seconds / piqp().seconds
    verdict = f"{ours.ess:.0f} controls against the LP's {bound:.2f} (target 1%), {share:.2f} of the time (target 1)"
    report("the largest balanced subset, CPS", ours, piqp(), verdict, ours.ess >= 0.99 * bound and share <= 1)


ROWS = [score_caliper, mahalanobis_in_caliper, one_to_three, many_strata, poor_overlap, largest_subset]
