"""The estimators of Section 3 of Kallus (2017), and one replicate of each of its two studies."""

import math
import warnings
from itertools import count

import numpy as np

from ednm_dsl import (
    Coarsening,
    EdnmWarning,
    InfeasibleError,
    Kernel,
    ModelError,
    Space,
    Study,
    Weights,
    datasets,
    n1,
)

EFFECTS = ["l1", "quadratic", "cubic", "sinusoidal"]
#: The share of the default integer search. There are thousands of integer programs to solve.
WORK = 0.1


def models(study, sigma, scale, cem):
    # Where the treated outnumber the controls, one-to-one matching reuses each as little as it can.
    pairs = Weights.multisubset(n1) & Weights.bounded(math.ceil(study.n1 / study.n0) / n1)
    free, copies = Weights.probability(), Weights.multisubset(n1)
    quadratic, exponential, gaussian = (
        Space.kernel(kernel, scale=scale)
        for kernel in (Kernel.polynomial(2, sigma), Kernel.exponential(sigma), Kernel.gaussian(sigma))
    )
    return {
        "No matching": Space.piecewise_constant(Coarsening.bins(1)) @ free,
        "One-to-one": Space.lipschitz("mahalanobis") @ pairs,
        "CEM": cem @ free,
        "Mahal. means": Space.linear() @ copies,
        "PSM": Space.lipschitz("propensity") @ pairs,
        "Quad kernel weight": quadratic @ free,
        "Exp kernel weight": exponential @ free,
        "Gauss kernel weight": gaussian @ free,
        "Exp kernel match": exponential @ copies,
        "Gauss kernel match": gaussian @ copies,
        "Linear weight": Space.linear() @ free,  # Not in the paper's figure; it illustrates Theorem 7.
    }


def finest_boxes(study):
    """Even bins of width 2^(1−b), for the largest b that leaves no box with treated units only."""
    best, bins = None, 1
    while True:
        cuts = np.linspace(-1, 1, bins + 1)[1:-1]
        space = Space.piecewise_constant(Coarsening.bins({"x1": cuts, "x2": cuts}))
        try:
            (space @ Weights.probability()).compile(study)
        except InfeasibleError:
            return best
        best, bins = space, 2 * bins


def three_halved_columns(study, seed):
    columns = list(np.random.default_rng([seed, 1]).choice(study.X.columns, 3, replace=False))
    return Space.piecewise_constant(lambda X: X[columns] > X[columns].mean())


def draw(panel, n, index):
    """The frames of one replicate, by panel. A sample without a treated unit and two controls is redrawn."""
    for attempt in count():
        seed = int(np.random.SeedSequence([n, index, attempt]).generate_state(1)[0])
        if panel == "ihdp":
            frames = {"ihdp": datasets.ihdp(n, seed, noise=1)}
        else:
            frames = {effect: datasets.fictitious(n, effect, seed, noise=1) for effect in EFFECTS}
        if 1 <= next(iter(frames.values()))["treat"].sum() <= n - 2:
            break
    return frames, seed


def replicate(panel, n, index):
    """Rows of each estimator's bias, and of its error from noise of SD 1. One solve serves all outcomes."""
    frames, seed = draw(panel, n, index)
    first = next(iter(frames.values()))
    study, rows = Study(first, "treat", first.columns.drop(["treat", "y", "f0"])), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EdnmWarning)  # Tiny samples have constant columns, and CEM drops units.
        settings = (
            (2.5, None, three_halved_columns(study, seed)) if panel == "ihdp" else (1, "whiten", finest_boxes(study))
        )
        for name, model in models(study, *settings).items():
            try:
                match = model.solve(study, unmatched="drop", work=WORK)
            except (InfeasibleError, ModelError):  # No matched cell, perfect separation, or an overflow.
                continue
            signed = match.weights * (2 * first["treat"] - 1)
            for effect, frame in frames.items():
                bias, noise = signed @ frame["f0"], signed @ (frame["y"] - frame["f0"] - frame["treat"])
                rows.append((effect, n, name, bias, noise, match.status == "optimal"))
    return rows
