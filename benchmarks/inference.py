"""Seeded simulations: how often the intervals cover, and what tuning gains."""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from ednm_dsl import Kernel, Space, Study, Weights, datasets

FREE, TRUE_EFFECT = Weights.probability(), 1.0
#: Each space, a bound on the norm, and a function with exactly that norm.
CASES = {
    "Lipschitz": (Space.lipschitz("euclidean") @ FREE, 2.0, lambda X: 2 * np.hypot(X.x1, X.x2)),
    "kernel": (
        (Space.kernel(Kernel.gaussian(0.5), scale=None) @ FREE).regularized(10),
        2.0,
        lambda X: 2 * np.exp(-(X.x1**2 + X.x2**2) / 0.25),
    ),
}


def covered(seed, n=300):
    """Whether each interval holds the true effect in one study, with noise of SD 0.5."""
    frame = datasets.fictitious(n, seed=seed, noise=0.5)
    study, rest = Study(frame, "treat", ["x1", "x2"]), frame.y - frame.f0

    def holds(match, f0, norm=None):
        low, high = match.estimate(f0 + rest, norm=norm).interval
        return low <= TRUE_EFFECT <= high

    hits = {"plain, no bias (linear)": holds((Space.linear() @ FREE).solve(study), (frame.x1 - frame.x2) / 2)}
    for name, (model, norm, function) in CASES.items():
        match = model.solve(study)
        for kind, f0 in (("fixed f0", function(frame)), ("worst-case f0", norm * match.worst_case)):
            hits[f"bias-aware, {name}, {kind}"] = holds(match, f0, norm)
            hits[f"plain, {name}, {kind}"] = holds(match, f0)
    return hits | covered_for_the_ate(frame, study)


def covered_for_the_ate(frame, study):
    def holds(match, f1, f0, norm=None):
        low, high = match.estimate(np.where(frame.treat, f1, f0) + frame.y - frame.f0, norm=norm).interval
        return low <= TRUE_EFFECT + (f1 - f0).mean() <= high

    means = (Space.linear() @ FREE).targeting("ATE").solve(study)
    hits = {"ATE: plain, no bias (linear)": holds(means, frame.x1 / 2, (frame.x1 - frame.x2) / 2)}
    for name, (model, norm, _) in CASES.items():
        match = model.targeting("ATE").solve(study)
        worst = norm * match.worst_case
        hits[f"ATE: bias-aware, {name}, worst case"] = holds(match, worst.treated, worst.control, norm)
        hits[f"ATE: plain, {name}, worst case"] = holds(match, worst.treated, worst.control)
    return hits


def tuning_errors(seed, noise, n=300):
    frame = datasets.fictitious(n, "cubic", seed, noise=noise)
    study, model = Study(frame, "treat", ["x1", "x2"]), Space.kernel(Kernel.gaussian()) @ FREE
    models = {"untuned": model, "tuned": model.tune(study, "y")}
    return {name: each.solve(study).estimate("y").value - TRUE_EFFECT for name, each in models.items()}


def main():
    with Parallel(-1) as parallel:
        hits = pd.DataFrame(parallel(delayed(covered)(seed) for seed in range(1000)))
        print(
            "Coverage of 95% intervals in 1,000 studies (%)",
            (100 * hits.mean()).to_string(float_format="%.1f"),
            sep="\n",
        )
        rmse = {
            noise: (pd.DataFrame(parallel(delayed(tuning_errors)(seed, noise) for seed in range(200))) ** 2).mean()
            ** 0.5
            for noise in (0.1, 2.0)
        }
        print(
            "\nRMSE of Gaussian kernel weights in 200 studies, by noise SD",
            pd.DataFrame(rmse).round(4),
            sep="\n",
        )


if __name__ == "__main__":
    main()
