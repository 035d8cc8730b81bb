"""How close the recommended analysis comes, and how often its intervals cover. Usage: accuracy.py [row ...]"""

import resource
import sys
import time
import warnings
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import coverage_table
import numpy as np
import pandas as pd
from designs import SHAPES, kang_schafer, simulated
from joblib import Parallel, delayed

from ednm_dsl import Model, Study


def _quietly(function, *arguments):
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments)


def each(function, cases):
    """One case a core."""
    return pd.DataFrame(Parallel(-1)(delayed(_quietly)(function, *case) for case in cases))


def rms(errors):
    return float(np.sqrt(np.mean(errors**2)))


def analysed(frame, covariates, unit=1.0, progress=None):
    """The recommended analysis against the treated units' mean effect."""
    start, study, truth = time.perf_counter(), Study(frame, "t", covariates), frame.effect[frame.t].mean()
    match = Model.recommended(study, "y").solve(study, progress=progress)
    found = match.estimate("y", adjust="boosting", progress=progress)
    seconds, (low, high), weights = time.perf_counter() - start, found.interval, match.weights * (2 * frame.t - 1)
    errors = {"error": (found.value - truth) / unit, "unadjusted": (weights @ frame.y - truth) / unit}
    return errors | {"covers": low <= truth <= high, "length": (high - low) / unit, "seconds": seconds}


def _acic(number):
    folder = Path(find_spec("causallib").submodule_search_locations[0]) / "datasets/data/acic_challenge_2016"
    X, rest = pd.read_csv(folder / "x.csv"), pd.read_csv(folder / f"zymu_{number}.csv")
    frame = X.assign(t=rest.z == 1, y=np.where(rest.z, rest.y1, rest.y0), effect=rest.mu1 - rest.mu0)
    return analysed(frame, list(X), frame.y.std())


def acic():
    found = each(_acic, product(range(1, 11)))
    print(
        f"ACIC 2016: RMSE {rms(found.error):.4f}, {found.covers.sum()} of 10 cover, "
        f"mean length {found.length.mean():.4f}, "
        f"at most {found.seconds.max():.0f} s a study on one core; unadjusted, RMSE {rms(found.unadjusted):.4f}"
    )


def kang():
    found = each(lambda seed: analysed(*kang_schafer(1000, seed)), product(range(60)))
    print(
        f"Kang and Schafer, 60 studies: RMSE {rms(found.error):.2f}, "
        f"{found.covers.mean():.0%} cover; unadjusted {rms(found.unadjusted):.2f}"
    )


def _against_least_squares(is_poor, seed):
    frame, names = simulated("linear", 10, 200, is_poor, seed)
    slope = np.linalg.lstsq(np.column_stack([frame.t, np.ones(200), frame[names]]), frame.y, rcond=None)[0][0]
    return analysed(frame, names) | {"least squares": slope - 1}


def linear():
    for is_poor in (False, True):
        found = each(_against_least_squares, product([is_poor], range(1000, 1300)))
        ratio = rms(found.error) / rms(found["least squares"])
        print(
            f"Linear, 200 rows, {'poor' if is_poor else 'good'} overlap, 300 studies: "
            f"{ratio:.2f} of least squares' RMSE, {found.covers.mean():.0%} cover"
        )


def coverage():
    print("Coverage in 1,000 studies (%)")
    for design in coverage_table.DESIGNS:
        found = each(coverage_table.covered, product([design], range(1000)))
        print((100 * found.mean()).to_string(float_format="%.1f"), flush=True)


def hard():
    def one(shape, is_poor, seed):
        return {"shape": shape, "poor": is_poor} | analysed(*simulated(shape, 20, 1000, is_poor, seed))

    found = each(one, product(SHAPES[:3], (False, True), range(1000, 1020)))
    print("Designs with 1,000 rows and 20 covariates, 20 studies each")
    print(found.groupby(["poor", "shape"]).agg({"error": rms, "unadjusted": rms, "covers": "sum"}).round(3))


def large():
    found = analysed(*simulated("smooth", 20, 200_000, False, 1000), progress=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(
        f"200,000 rows, 20 covariates: {found['seconds']:.0f} s, {peak:.2f} GB, "
        f"error {found['error']:.4f}, covers: {found['covers']}"
    )


if __name__ == "__main__":
    rows = {row.__name__: row for row in (large, acic, kang, linear, coverage, hard)}
    if unknown := set(sys.argv[1:]) - rows.keys():
        sys.exit(f"Unknown rows {sorted(unknown)}. Choose from {list(rows)}.")
    for name in sys.argv[1:] or rows:
        rows[name]()
