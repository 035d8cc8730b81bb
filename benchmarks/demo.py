"""LaLonde's job-training study under each of the paper's four spaces, and a report on the recommended analysis."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from ednm_dsl import EdnmWarning, Kernel, Model, Space, Study, Weights, datasets, n1

COVARIATES = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]
REPORT = Path("build/report.html")
MODELS = {
    "Lipschitz @ subset(n1)": Space.lipschitz() @ Weights.subset(n1),
    "piecewise constant @ probability": Space.piecewise_constant() @ Weights.probability(),
    "linear @ probability": Space.linear() @ Weights.probability(),
    "Gaussian @ probability, lam 0.1": (Space.kernel(Kernel.gaussian(4)) @ Weights.probability()).regularized(0.1),
}


def row(model, study):
    program = model.compile(study, unmatched="drop")
    match = program.solve()
    estimate = match.estimate("re78")
    return {
        "program": program.kind,
        "solver": match.solver,
        "status": match.status,
        "treated": study.n1 - len(match.dropped),
        "error before": f"{model.error(study, np.ones(study.n0)):.4f}",
        "after": f"{match.error:.4f}",
        "estimate (SE)": f"{estimate.value:,.0f} ({estimate.se:,.0f})",
    }


def main():
    warnings.simplefilter("ignore", EdnmWarning)  # The table shows how many treated were kept.
    for controls in ("nsw", "cps"):
        frame = datasets.lalonde(controls)
        study = Study(frame, "treat", COVARIATES)
        raw = frame.groupby("treat")["re78"].mean().diff().iloc[-1]
        print(f"\n{study.n1} trained men and {study.n0:,} {controls.upper()} controls.", end=" ")
        print(f"Raw difference in 1978 earnings: {raw:,.0f} dollars.\n")
        print(pd.DataFrame({name: row(model, study) for name, model in MODELS.items()}).T.to_string())
    print("\nNSW was randomised, so its raw difference is the benchmark for both tables.")
    print("An error is the worst-case bias per unit of that space's norm: compare it within a row.")
    REPORT.parent.mkdir(exist_ok=True)
    Model.recommended(study, "re78").solve(study).report(REPORT, "re78", adjust="boosting")
    print(f"\nA report on the recommended analysis of the CPS data is in {REPORT}.")


if __name__ == "__main__":
    main()
