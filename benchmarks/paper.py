"""Figure 1 of Kallus (2017). Finished replicates are cached, so an interrupted run resumes."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Memory, Parallel, delayed
from paper_estimators import EFFECTS, replicate
from paper_figures import consistency_figure, rmse_figure
from tqdm import tqdm

ROOT = Path(__file__).resolve().parent.parent
THIN = {
    "fictitious": [10, 20, 30, 50, 70, 100, 150, 200, 250, 300],
    "ihdp": [10, 20, 50, 100, 150, 200, 300, 450],
}
FULL = {"fictitious": range(10, 301, 10), "ihdp": range(10, 451, 10)}
#: The paper's N(0, 0.1) may give a standard deviation or a variance, so both are reported.
NOISE = {"no noise": 0.0, "SD 0.1": 0.1, "variance 0.1": 0.1**0.5}


def simulate(grid, replicates, cache=None, jobs=-1, progress=True):
    """The RMSE of every estimator, by panel and n, at each level of noise."""
    cached = Memory(cache, verbose=0).cache(replicate)
    tasks = [(panel, n, k) for k in range(replicates) for panel, sizes in grid.items() for n in sizes]
    results = Parallel(jobs, return_as="generator")(delayed(cached)(*task) for task in tasks)
    rows = [row for rows in tqdm(results, total=len(tasks), disable=not progress) for row in rows]
    errors = pd.DataFrame(rows, columns=["panel", "n", "estimator", "bias", "noise", "optimal"])
    for name, sd in NOISE.items():
        errors[name] = (errors["bias"] + sd * errors["noise"]) ** 2
    groups = errors.groupby(["panel", "n", "estimator"], sort=False)
    return np.sqrt(groups[list(NOISE)].mean()).assign(replicates=groups.size(), proven=groups["optimal"].sum())


def at_largest_n(table, noise):
    """Estimators by panels."""
    panels = {
        panel: rows.loc[panel].loc[rows.index.get_level_values("n").max(), noise]
        for panel, rows in table.groupby("panel")
    }
    return pd.DataFrame(panels)[[panel for panel in [*EFFECTS, "ihdp"] if panel in panels]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="every n of the paper, in steps of 10")
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--out", type=Path, default=ROOT / "docs" / "paper", help="folder for figures and table")
    parser.add_argument("--cache", type=Path, default=ROOT / "build" / "paper", help="delete it to start afresh")
    options = parser.parse_args()
    table = simulate(FULL if options.full else THIN, options.replicates, options.cache)
    options.out.mkdir(parents=True, exist_ok=True)
    table.sort_index().to_csv(options.out / "rmse.csv", float_format="%.4g")
    rmse_figure(table, "SD 0.1").savefig(options.out / "figure1.png", dpi=130)
    rmse_figure(table, "no noise").savefig(options.out / "figure1-no-noise.png", dpi=130)
    consistency_figure(table).savefig(options.out / "theorem7.png", dpi=130)
    for noise in NOISE:
        print(f"\nRMSE at the largest n, {noise}\n{at_largest_n(table, noise).to_string(float_format='%.2g')}")


if __name__ == "__main__":
    main()
