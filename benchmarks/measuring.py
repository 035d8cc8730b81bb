"""The studies, and how a row is measured.

Every measurement has a fresh process, so that its peak memory is its own. It is warmed up first, so that imports and
compilation are not timed. Short ones are the median of three.
"""

import math
import resource
import statistics
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
import pandas as pd
import peers
from demo import COVARIATES

from ednm_dsl import Study, datasets


class Result(NamedTuple):
    seconds: float
    gigabytes: float
    error: float
    status: str
    bound: float
    objective: float
    #: Of `model.error` on the answer, if that was asked for.
    check_seconds: float
    #: The treated who have weight, and the controls' effective sample.
    kept: int = 0
    ess: float = math.nan

    def __str__(self):
        return f"{self.seconds:.3g} s, {self.gigabytes:.2f} GB, error {self.error:.9g} {self.status}".strip()


def shifted(treated, controls, d=10):
    X = np.random.default_rng(0).normal(size=(treated + controls, d))
    X[:treated] += 1 / math.sqrt(d)
    return Study.from_arrays(X, np.arange(len(X)) < treated)


def cps(times=1):
    """Beyond the first, each copy has its earnings moved by about 5% and its ages by a year or so."""
    frame, random = datasets.lalonde("cps"), np.random.default_rng(0)
    copies = [frame]
    for _ in range(times - 1):
        moved = {name: frame[name] * random.lognormal(0, 0.05, len(frame)) for name in ("re74", "re75")}
        copies.append(frame.assign(age=frame.age + random.integers(-1, 2, len(frame)), **moved))
    return Study(pd.concat(copies, ignore_index=True), "treat", COVARIATES)


def paper(seed):
    return Study(datasets.fictitious(300, seed=seed), "treat", ["x1", "x2"])


def _timed(solver, make_study, arguments, check, options):
    warnings.simplefilter("ignore")
    study = make_study(*arguments)
    if callable(solver):
        solver(*peers.arrays(shifted(10, 40)))
        inputs = peers.arrays(study)
    else:
        is_plain = make_study is shifted or make_study is paper
        small = (
            shifted(600, 6000, study.X.shape[1])
            if is_plain
            else make_study(*([] if make_study is cps else [1200, 1500, *arguments[2:]]))
        )
        solver.solve(small, unmatched=options.get("unmatched", "raise"), work=1 if make_study is cps else 0.01)
    times = []
    while len(times) < 3 and sum(times) < 4:
        start = time.perf_counter()
        result = solver(*inputs) if callable(solver) else solver.solve(study, **options)
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    if callable(solver):
        return Result(statistics.median(times), peak, result, "", math.nan, result, math.nan)
    checks = []
    while check and len(checks) < 3 and sum(checks) < 4:
        start = time.perf_counter()
        solver.error(study, result.weights)
        checks.append(time.perf_counter() - start)
    figures = (result.error, result.status, result.lower_bound, result.objective)
    return Result(
        statistics.median(times),
        peak,
        *figures,
        statistics.median(checks or [math.nan]),
        study.n1 - len(result.dropped),
        result.ess,
    )


def measure(solver, make_study, *arguments, check=False, **options):
    """`solver` is a model, or a peer's function of the treated and the controls."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_timed, solver, make_study, arguments, check, options).result()


def report(work, ours, peer, verdict, met):
    print(f"{work}\n  ours: {ours}\n  peer: {peer}\n  {verdict}: {'met' if met else 'MISSED'}\n", flush=True)


@cache
def piqp():
    return measure(peers.kernel_by_piqp, shifted, 1000, 4000)
