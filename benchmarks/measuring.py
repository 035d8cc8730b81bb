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
import peers
from demo import COVARIATES

from ednm_dsl import Study, datasets


class Result(NamedTuple):
    seconds: float
    gigabytes: float
    error: float
    status: str
    bound: float

    def __str__(self):
        return f"{self.seconds:.3g} s, {self.gigabytes:.2f} GB, error {self.error:.9g} {self.status}".strip()


def shifted(treated, controls, d=10):
    X = np.random.default_rng(0).normal(size=(treated + controls, d))
    X[:treated] += 1 / math.sqrt(d)
    return Study.from_arrays(X, np.arange(len(X)) < treated)


def cps():
    return Study(datasets.lalonde("cps"), "treat", COVARIATES)


def paper(seed):
    return Study(datasets.fictitious(300, seed=seed), "treat", ["x1", "x2"])


def _timed(solver, make_study, arguments, options):
    warnings.simplefilter("ignore")
    study = make_study(*arguments)
    if callable(solver):
        solver(*peers.arrays(shifted(10, 40)))
        inputs = peers.arrays(study)
    else:
        solver.solve(shifted(600, 3000, study.X.shape[1]), work=0.01)
    times = []
    while len(times) < 3 and sum(times) < 4:
        start = time.perf_counter()
        result = solver(*inputs) if callable(solver) else solver.solve(study, **options)
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    figures = (result, "", math.nan) if callable(solver) else (result.error, result.status, result.lower_bound)
    return Result(statistics.median(times), peak, *figures)


def measure(solver, make_study, *arguments, **options):
    """`solver` is a model, or a peer's function of the treated and the controls."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_timed, solver, make_study, arguments, options).result()


def report(work, ours, peer, verdict, met):
    print(f"{work}\n  ours: {ours}\n  peer: {peer}\n  {verdict}: {'met' if met else 'MISSED'}\n", flush=True)


@cache
def piqp():
    return measure(peers.kernel_by_piqp, shifted, 1000, 4000)
