"""Rows for survival curves and the report. `speed.py` runs them."""

import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from designs import simulated
from measuring import report
from survival_designs import MEANS, censored_by_a_covariate

from ednm_dsl import Model, Outcome, Study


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


def _analysis_and_report(make_study):
    """The seconds that the analysis takes without the report and with it, and the report's bytes."""
    warnings.simplefilter("ignore")
    seconds = []
    for path in (None, None, Path(tempfile.mkdtemp()) / "report.html"):  # The first warms up.
        study, outcome = make_study()
        start = time.perf_counter()
        match = Model.recommended(study, outcome).solve(study)
        if path:
            match.report(path, outcome, adjust="boosting")
        else:
            repr(match), match.balance(), match.estimate(outcome, adjust="boosting")
        seconds.append(time.perf_counter() - start)
    return *seconds[1:], path.stat().st_size


def _wide_study():
    """As large and as wide as the data on right heart catheterisation."""
    frame, names = simulated("smooth", 65, 5735, False, 0)
    return Study(frame, "t", names), "y"


def _report_size(n):
    warnings.simplefilter("ignore")
    frame, path = censored_by_a_covariate(np.random.default_rng(0), n)[0], Path(tempfile.mkdtemp()) / "report.html"
    MEANS.solve(Study(frame, "t", ["a", "b"])).report(path, Outcome.risk("time", "event", at=1))
    return path.stat().st_size


def html_report():
    without, with_it, size = in_fresh_process(_analysis_and_report, _wide_study)
    verdict = f"{with_it / without:.2f}x the analysis, benchmarks included, and {size / 1e6:.2f} MB (target 2, 2 MB)"
    report(
        "The report, 5,735 x 65", f"{with_it:.1f} s", f"{without:.1f} s", verdict, with_it <= 2 * without and size < 2e6
    )
    large, small = (in_fresh_process(_report_size, n) for n in (10**6, 5735))
    verdict = f"{large / small:.2f}x the size at 5,735 rows (target 1)"
    report("A report on survival, 1,000,000 rows", f"{large:,} bytes", f"{small:,} bytes", verdict, large <= small)


ROWS = [survival, html_report]
