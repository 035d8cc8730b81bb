"""The recommended analysis of one study whose truth is known, and how many such are run."""

import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import ndtr

from ednm_dsl import Model, Study

#: The studies of ACIC 2016 that causallib ships.
ACIC = range(1, 11)


def acic_study(number):
    """With the outcome in units of its SD."""
    folder = Path(find_spec("causallib").submodule_search_locations[0]) / "datasets/data/acic_challenge_2016"
    X, rest = pd.read_csv(folder / "x.csv"), pd.read_csv(folder / f"zymu_{number}.csv")
    y = np.where(rest.z, rest.y1, rest.y0)
    unit = y.std(ddof=1)
    return X.assign(t=rest.z == 1, y=y / unit, effect=(rest.mu1 - rest.mu0) / unit, f0=rest.mu0 / unit), list(X)


def _quietly(function, *arguments):
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments)


def each(function, cases):
    """One case a core."""
    return pd.DataFrame(Parallel(-1)(delayed(_quietly)(function, *case) for case in cases))


def rms(errors):
    return float(np.sqrt(np.mean(errors**2)))


def truth_of(frame, target):
    return frame.effect[frame.t].mean() if target == "ATT" else frame.effect.mean()


def scored(value, low, high, truth, start):
    seconds = time.perf_counter() - start
    return {"error": value - truth, "covers": low <= truth <= high, "length": high - low, "seconds": seconds}


def analysed(frame, covariates, target="ATT"):
    start, study, truth = time.perf_counter(), Study(frame, "t", covariates), truth_of(frame, target)
    match = Model.recommended(study, "y", target=target).solve(study)
    found = match.estimate("y", adjust="boosting")
    figures = scored(found.value, *found.interval, truth, start)
    signed = match.weights * (2 * frame.t - 1)
    figures["unadjusted"] = signed @ frame.y - truth
    if "f0" not in frame:
        return figures
    # With the noise known, one study shows the bias, and how often the same interval would cover under other noise.
    noise = frame.y - frame.f0 - frame.t * frame.effect
    se, left = noise.std() * np.linalg.norm(signed), figures["error"] - signed @ noise
    would_cover = ndtr((figures["length"] / 2 - left) / se) - ndtr((-figures["length"] / 2 - left) / se)
    return figures | {"bias": (figures["unadjusted"] - signed @ noise) / se, "would cover": would_cover}


def _with_peak(design, *arguments):
    analysed(*design("linear", 10, 200, False, 0))  # Imports and compilation are not timed.
    found = _quietly(analysed, *design(*arguments))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return found | {"gigabytes": peak / 1e9}


def in_fresh_process(design, *arguments):
    """So that the peak memory, which includes the data, is the study's own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_peak, design, *arguments).result()
