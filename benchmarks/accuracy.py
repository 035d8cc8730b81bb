"""How close the recommended analysis comes, and how often its intervals cover. Usage: accuracy.py [row ...]"""

import sys
from itertools import product

import coverage_table
import hidden_designs
import numpy as np
import other_methods
import pandas as pd
import survival_designs
from analysing import ACIC, acic_study, analysed, each, in_fresh_process, rms
from designs import CONFOUNDERS, SHAPES, bump, confounded, kang_schafer, simulated

#: The constants of the recommendation were chosen on seeds below this.
FIRST = 1000


def seeds(count):
    return range(FIRST, FIRST + count)


def acic():
    found = each(lambda number: analysed(*acic_study(number)), product(ACIC))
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
        found = each(_against_least_squares, product([is_poor], seeds(300)))
        ratio = rms(found.error) / rms(found["least squares"])
        print(
            f"Linear, 200 rows, {'poor' if is_poor else 'good'} overlap, 300 studies: "
            f"{ratio:.2f} of least squares' RMSE, {found.covers.mean():.0%} cover"
        )


def bumps():
    for n, count in ((1000, 200), (20_000, 6), (200_000, 2)):
        found = each(lambda n, seed: analysed(*bump(n, seed), target="ATE"), product([n], seeds(count)))
        print(
            f"Bump, {count} studies of {n:,} rows: RMSE {rms(found.error):.4f}, {found.covers.mean():.1%} cover; "
            f"the weights alone have an RMSE of {rms(found.unadjusted):.4f} and leave {rms(found.bias):.2f} SE of bias",
            flush=True,
        )


def _design(name, n, is_poor, seed):
    study = simulated(name, 20, n, is_poor, seed) if name in SHAPES else confounded(name, n, is_poor, seed)
    return {"design": name, "overlap": "poor" if is_poor else "good"} | analysed(*study)


def _designs(n, count):
    """`bias` is the root mean square of what the weights alone leave, in standard errors."""
    found = each(_design, product([*CONFOUNDERS, *SHAPES[:3]], [n], (False, True), seeds(count)))
    figures = {"error": rms, "bias": rms, "covers": "mean", "would cover": "mean", "seconds": "mean"}
    print(f"{n:,} rows, {count} studies of each design")
    print(
        pd.concat([found, found.assign(design="all")]).groupby(["overlap", "design"]).agg(figures).round(3), flush=True
    )


def designs():
    _designs(2000, 12)


def large_designs():
    _designs(40_000, 2)


def outcomes():
    """Some designs of `coverage`, and the bias that censoring leaves."""
    coverage(survival_designs.DESIGNS)
    print(each(_censoring_errors, product(range(300))).agg(["mean", "sem"]).T.round(4))


def hidden():
    print("How often the truth lies inside, in 400 studies (%)")
    for design in hidden_designs.DESIGNS:
        print((100 * each(_is_inside, product([design], seeds(400))).mean()).to_string(float_format="%.1f"), flush=True)


def _is_inside(design, seed):
    found = design(np.random.default_rng(seed))
    return {row: bounds.interval[0] <= truth <= bounds.interval[1] for row, (bounds, truth) in found.items()}


def _censoring_errors(seed):
    found = survival_designs.informative_censoring(np.random.default_rng(seed))
    return {row: estimate.value - truth for row, (estimate, truth) in found.items()}


def coverage(designs=coverage_table.DESIGNS):
    print("Coverage in 1,000 studies (%)")
    for design in designs:
        found = each(coverage_table.covered, product([design], range(1000)))
        print((100 * found.mean()).to_string(float_format="%.1f"), flush=True)


def size():
    for n in (200_000, 1_000_000):
        found = in_fresh_process(simulated, "smooth", 20, n, False, FIRST)
        print(
            f"{n:,} rows, 20 covariates: {found['seconds']:.0f} s, {found['gigabytes']:.2f} GB, "
            f"error {found['error']:.4f}, covers: {found['covers']}, bias of the weights {found['bias']:.2f} SE",
            flush=True,
        )


def peers():
    methods = {"ednm-dsl": analysed} | other_methods.METHODS
    studies = {
        "ACIC 2016": [(*acic_study(number), "ATT") for number in ACIC],
        "Bump design": [(*bump(1000, seed), "ATE") for seed in seeds(20)],
    }
    for title, cases in studies.items():
        found = {name: each(method, cases) for name, method in methods.items()}
        table = {name: [rms(own.error), own.covers.sum(), own.seconds.mean()] for name, own in found.items()}
        print(f"{title}, {len(cases)} studies")
        print(pd.DataFrame(table, ["RMSE", "cover", "seconds"]).T.round(4), flush=True)


if __name__ == "__main__":
    every = (size, acic, kang, linear, bumps, designs, large_designs, peers, coverage, outcomes, hidden)
    rows = {row.__name__: row for row in every}
    if unknown := set(sys.argv[1:]) - rows.keys():
        sys.exit(f"Unknown rows {sorted(unknown)}. Choose from {list(rows)}.")
    for name in sys.argv[1:] or rows:
        rows[name]()
