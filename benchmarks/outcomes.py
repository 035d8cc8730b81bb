"""Rows for survival curves at a large size. `speed.py` runs them."""

import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from measuring import report
from survival_designs import MEANS, censored_by_a_covariate

from ednm_dsl import Study


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _ours(match, **options):
    survival = match.survival("time", "event", **options)
    survival.table()
    return survival.hazard_ratio()


def _lifelines(match):
    """Its robust standard error takes a time that grows with the square of the rows, so it is left out."""
    from lifelines import CoxPHFitter, KaplanMeierFitter

    rows = match.data(kept=True, scale="count")[["time", "event", "t", "weight"]]
    for _, arm in rows.groupby("t"):
        KaplanMeierFitter().fit(arm.time, arm.event, weights=arm.weight)
    CoxPHFitter().fit(rows, "time", "event", weights_col="weight")


def _timed(work, n, options):
    """The least of three times, and the process's peak in GB."""
    warnings.simplefilter("ignore")
    frame = censored_by_a_covariate(np.random.default_rng(0), n)[0].assign(site=np.arange(n) % 1000)
    match, times = MEANS.solve(Study(frame, "t", ["a", "b"])), []
    while len(times) < 3 and sum(times) < 10:
        start = time.perf_counter()
        work(match, **options)
        times.append(time.perf_counter() - start)
    return min(times), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    ) / 1e9


def survival():
    for options in ({}, {"censoring": ["a", "b"], "cluster": "site"}):
        (seconds, gigabytes), (tenth, _) = (in_fresh_process(_timed, _ours, n, options) for n in (10**6, 10**5))
        name = f"Curves and the hazard ratio, 1,000,000 rows, {options}"
        verdict = f"{seconds / tenth:.1f}x the time of a tenth (target 15, 2 GB)"
        is_met = seconds <= 15 * tenth and gigabytes <= 2
        report(name, f"{seconds:.2f} s, {gigabytes:.2f} GB", f"{tenth:.3f} s", verdict, is_met)
    (ours, _), (theirs, _) = (in_fresh_process(_timed, work, 10**5, {}) for work in (_ours, _lifelines))
    verdict = f"{ours / theirs:.2f}x lifelines without robust standard errors (target 1)"
    report("The same, 100,000 rows", f"{ours:.3f} s", f"{theirs:.3f} s", verdict, ours < theirs)


ROWS = [survival]
