"""Rows for variation, limits on differences, custom balls, F & G and the entropy penalty. `speed.py` runs them."""

import statistics
import time
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
from demo import COVARIATES
from measuring import cps, measure, piqp, report, shifted
from scipy import sparse

from ednm_dsl import Kernel, Metric, Space, Study, Weights, datasets, n1

FREE, PAIRS = Weights.probability(), Weights.subset(n1)
#: Armstrong and Kolesár's (2021) metric, and the columns in which they take earnings to rise.
METRIC, RISING = Metric.manhattan([0.15, 0.6, 2.5, 2.5, 2.5, 2.5, 0.0005, 0.0005]), ["educ", "re74", "re75"]
LIPSCHITZ, MONOTONE = Space.lipschitz(METRIC), Space.lipschitz(METRIC, increasing=RISING)
KERNEL = Space.kernel(Kernel.gaussian(4))


def total_variation(f, X):
    values, codes = np.unique(X.iloc[:, 0], return_inverse=True)
    levels = cp.Variable(len(values))
    at_units = sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
    return [f == at_units @ levels, cp.norm1(cp.diff(levels)) <= 1]


def _penalised(space):
    return (space @ FREE).regularized(0.1)


#: Each with its objective from a plain program, where one was written, and its target as a share of PIQP's time.
ON_CPS = {
    "variation, lam 0.1": (_penalised(Space.variation()), 0.0251055, 0.1),
    "variation at depth 2, lam 0.1": (_penalised(Space.variation(depth=2)), 0.0351431, 0.25),
    "monotone Lipschitz": (MONOTONE @ FREE, 0.5460809, 1 / 3),
    "monotone Lipschitz & bounded": ((MONOTONE & 2 * Space.bounded()) @ FREE, 0.3776733, 1 / 3),
    "eight custom balls, lam 0.1": (
        _penalised(sum(Space.custom(total_variation).on(name) for name in COVARIATES)),
        0.0340909,
        1,
    ),
    "variation + kernel, lam 0.1": (_penalised(Space.variation() + KERNEL), None, 1),
    "monotone in educ and re75": (Space.monotone(["educ", "re75"]) @ FREE, None, 1),
    "monotone in educ and re75, lam 0.1": (_penalised(Space.monotone(["educ", "re75"])), None, 1),
}


def _against_piqp(name, ours, most, is_right):
    share = ours.seconds / piqp().seconds
    verdict = (
        f"objective {ours.objective:.7g}, bound {ours.bound:.7g}, {share:.3f} of the time (target {most:.2g}, 1.5 GB)"
    )
    report(name, ours, piqp(), verdict, is_right and share <= most and ours.gigabytes <= 1.5)


def own_cps():
    for name, (model, objective, most) in ON_CPS.items():
        ours = measure(model, cps)
        is_right = ours.status == "optimal" and (not objective or abs(ours.objective - objective) <= 1e-6)
        _against_piqp(f"{name}, CPS", ours, most, is_right)


def variation_subset():
    ours = measure(Space.variation() @ PAIRS, cps)
    _against_piqp("variation @ subset(n1), CPS", ours, 1, ours.bound > 0)


def bounded_lipschitz():
    for weights in (FREE, PAIRS):
        ours, lone = (measure(space @ weights, cps) for space in (LIPSCHITZ & 2 * Space.bounded(), LIPSCHITZ))
        ratio = ours.seconds / lone.seconds
        verdict = f"{ratio:.2f}x the lone Lipschitz solve (target 2)"
        report(f"Lipschitz & bounded @ {weights}, CPS", ours, lone, verdict, ours.status == "optimal" and ratio <= 2)


def some_of_cps(treated=185, controls=2000):
    """The warm-up asks for more treated units than there are, and gets a small study."""
    if treated > 185:
        treated, controls = 30, 200
    frame = datasets.lalonde("cps")
    rows = [frame[frame.treat == arm].sample(count, random_state=0) for arm, count in ((1, treated), (0, controls))]
    return Study(pd.concat(rows), "treat", COVARIATES)


def intersection():
    ours = measure((Space.lipschitz() & KERNEL) @ FREE, some_of_cps)
    _against_piqp("Lipschitz & kernel, 2,000 of the CPS controls", ours, 3, ours.status == "optimal")


def _entropy_balancing(columns):
    return (Space.constant() @ Weights.balanced(columns)).regularized(1, penalty="entropy")


def own_large():
    models = {"variation, lam 0.1": _penalised(Space.variation())}
    models["entropy balancing"] = _entropy_balancing([f"x{k}" for k in range(10)])
    for name, model in models.items():
        ours, tenth = (measure(model, shifted, k, 20 * k) for k in (50_000, 5000))
        ratio, memory = ours.seconds / tenth.seconds, ours.gigabytes / tenth.gigabytes
        verdict = f"{ratio:.1f}x the time and {memory:.1f}x the memory of a tenth (target 15)"
        report(
            f"{name}, 50,000 x 1,000,000", ours, tenth, verdict, ours.status == "optimal" and max(ratio, memory) <= 15
        )


def _by_calibration(X, T):
    import empirical_calibration as ec

    return ec.calibrate(X[~T], X[T], autoscale=True, objective=ec.Objective.ENTROPY)[0]


def _by_ebal(X, T):
    from ebal import ebal_bin

    # Its default keeps only the leading principal components, and so leaves some means unbalanced.
    scaled = (X - X.mean(axis=0)) / X.std(axis=0)
    return ebal_bin(print_level=-1, PCA=False).ebalance(T * 1, scaled, np.zeros(len(T)))["w"][~T]


def _median_time(solve):
    weights, times = solve(), []
    while len(times) < 15 and sum(times) < 4:
        start = time.perf_counter()
        solve()
        times.append(time.perf_counter() - start)
    return statistics.median(times), weights.sum() ** 2 / (weights @ weights)


def entropy():
    for name, study in {"CPS": cps(), "5,000 x 100,000": shifted(5000, 100_000)}.items():
        model, X, T = _entropy_balancing(list(study.X)), study.X.to_numpy(float), study.T.to_numpy()
        methods = {
            "ours": lambda model=model, study=study, T=T: model.solve(study).weights.to_numpy()[~T],
            "empirical-calibration": partial(_by_calibration, X, T),
            "ebal": partial(_by_ebal, X, T),
        }
        found = {method: _median_time(solve) for method, solve in methods.items()}
        ours, *peers = (f"{method} {seconds:.3g} s, ESS {ess:.2f}" for method, (seconds, ess) in found.items())
        ratio = found.pop("ours")[0] / min(seconds for seconds, _ in found.values())
        report(f"entropy balancing, {name}", ours, "; ".join(peers), f"{ratio:.2f}x the faster (target 1)", ratio <= 1)


ROWS = [own_cps, variation_subset, bounded_lipschitz, intersection, own_large, entropy]
