"""Random studies crossed with every option of `estimate`, and what must hold of each. Usage: COUNT [FIRST]."""

import io
import sys
import traceback
import warnings
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from pytest import approx
from sklearn.linear_model import LinearRegression

from ednm_dsl import EdnmWarning, Kernel, Outcome, Space, Study, Weights, n1, pool

FREE, COVARIATES = Weights.probability(), ["dose", "grade", "group"]
CELLS = Space.piecewise_constant(lambda X: X["dose"] + 10 * X["grade"] + 100 * X["group_b"])
#: Each model, and the kind of outcome function that it balances exactly where every cell has both arms.
MODELS = {
    "linear": (Space.linear() @ FREE, "linear"),
    "cells": (CELLS @ FREE, "any"),
    "nearest": (Space.lipschitz() @ FREE, "any"),
    "kernel": ((Space.kernel(Kernel.gaussian()) @ FREE).regularized(0.1), None),
    "means within groups": (Space.linear().within("group") @ FREE, "linear"),
    "splines": ((Space.splines() @ Weights.balanced(COVARIATES, 0.1)).regularized(0.25), None),
    "pairs": (Space.lipschitz() @ Weights.subset(n1), None),
}
TARGETS = ["ATT", "ATC", "ATE", "ATO", "determined", "undetermined", "tilt", "external"]
BASES = ["none", "none", "sampling", "observed", "both"]
ADJUSTMENTS = {
    "none": None,
    "linear": "linear",
    "logistic": "logistic",
    "boosting": "boosting",
    "own": LinearRegression(),
}
SWAPPED = {"ATT": "ATC", "ATC": "ATT"}
EFFECT = 0.25


@dataclass(frozen=True)
class Case:
    seed: int
    model: str
    target: str
    base: str
    adjust: str
    cluster: str | None
    population: bool
    scale: str


def drawn(seed):
    random = np.random.default_rng([17, seed])

    def one(choices):
        return list(choices)[random.integers(len(choices))]

    model = one(MODELS)
    # Boosting is slow, so it comes up less often.
    adjust = one(["none", "none", "linear", "linear", "logistic", "own", "own", "boosting"])
    target, base = ("ATT", "none") if model == "pairs" else (one(TARGETS), one(BASES))
    cluster = one([None, "site", "pair" if model == "pairs" else "site"])
    return Case(seed, model, target, base, adjust, cluster, one([False, True]), one(["difference", "ratio", "odds"]))


def frame_for(case):
    """Twelve cells. The first rows give each cell a unit of each arm, in the subgroup and with an outcome."""
    random, n = np.random.default_rng([18, case.seed]), 260
    cell = np.append(np.arange(24) // 2, random.integers(12, size=n - 24))
    is_anchor = np.arange(n) < 24
    frame = pd.DataFrame({"dose": cell % 3, "grade": cell // 3 % 2, "group": np.array(["a", "b"])[cell // 6]})
    frame["t"] = np.where(is_anchor, np.arange(n) % 2 == 0, random.random(n) < 0.2 + 0.1 * frame.dose)
    frame["female"] = is_anchor | (random.random(n) < 0.6)
    frame["site"] = random.integers(30, size=n)
    frame["weight_"] = np.where(is_anchor, 1, random.choice([0, 0.5, 1, 2, 4], n, p=[0.05, 0.2, 0.4, 0.25, 0.1]))
    frame["tilt"] = random.uniform(0.5, 2, n)
    frame["seen"] = np.where(is_anchor | (random.random(n) < 0.9 - 0.1 * frame.dose), 1, np.nan)
    frame["linear"] = 0.2 + 0.1 * frame.dose + 0.05 * frame.grade + 0.1 * (frame.group == "b")
    frame["any"] = random.uniform(0.1, 0.6, 12)[cell]
    risk = frame["any"] + EFFECT * frame.t
    frame["y"] = (random.random(n) < risk) * 1.0
    frame["time"] = np.ceil(random.exponential(8 - 6 * risk))
    frame["cause"] = random.choice(3, n, p=[0.25, 0.55, 0.2])
    return frame.iloc[random.permutation(n)].reset_index(drop=True)


def solved(case, frame, **arms):
    targets = {
        "determined": frame.dose > 0,
        "undetermined": frame.female,
        "tilt": frame.tilt,
        "external": frame.loc[frame.tilt > 1.4, [*COVARIATES, "site"]],
    }
    study = Study(
        frame,
        "t",
        COVARIATES,
        sampling_weights="weight_" if case.base in ("sampling", "both") else None,
        observed="seen" if case.base in ("observed", "both") else None,
        **arms,
    )
    return MODELS[case.model][0].targeting(targets.get(case.target, case.target)).solve(study)


def estimated(case, match, y):
    options = {"cluster": case.cluster, "population": case.population, "scale": case.scale}
    return match.estimate(y, adjust=ADJUSTMENTS[case.adjust], **options)


def for_any_outcome(case):
    return replace(case, scale="difference", adjust="linear" if case.adjust == "logistic" else case.adjust)


def check_the_figures(case, frame, match, found):
    low, high = found.interval
    null = float(case.scale != "difference")
    assert found.se > 0 and low < found.value < high
    assert (found.p_value < 0.05) == (not low <= null <= high)
    treated, control = found.means
    odds = treated / (1 - treated) / (control / (1 - control))
    assert found.value == approx(
        {"difference": treated - control, "ratio": treated / control, "odds": odds}[case.scale]
    )
    if case.adjust == "none":
        assert list(found.means) == approx([match.weights[arm] @ frame.y[arm] for arm in (frame.t, ~frame.t)])


def check_without_noise(case, frame, match, _):
    if shape := MODELS[case.model][1]:
        plain = for_any_outcome(case)
        # Out of fold, twins get different fits. So only a regression that is exact leaves the balance exact.
        shape = shape if plain.adjust in ("none", "linear") else "linear"
        found = estimated(plain, match, frame[shape] + EFFECT * frame.t)
        assert found.value == approx(EFFECT, abs=2e-3 if case.adjust == "boosting" else 1e-6)


def check_options_of_the_variance(case, frame, match, found):
    bare = estimated(replace(case, cluster=None, population=False), match, "y")
    if case.adjust in ("none", "linear") or case.cluster is None:
        assert found.value == approx(bare.value, abs=1e-12)
    else:  # The folds differ.
        distance = found.value - bare.value if case.scale == "difference" else np.log(found.value / bare.value)
        assert abs(distance) < bare.se
    assert bare.se / 2.5 < found.se < 2.5 * bare.se
    if case.population:
        assert found.se >= estimated(replace(case, population=False), match, "y").se * (1 - 1e-12)


def check_units_of_the_outcome(case, frame, match, _):
    plain, y = for_any_outcome(case), frame.y + frame.tilt
    one, other = estimated(plain, match, y), estimated(plain, match, 1e6 - 250 * y)
    # A tree may break a tie between two splits either way.
    has_trees = case.adjust == "boosting" or case.model == "splines"
    allowed = 0.1 * one.se if has_trees else 1e-6
    assert (other.value / -250, other.se / 250) == approx((one.value, one.se), abs=allowed)
    if not has_trees:
        ratios = [estimated(replace(plain, scale="ratio"), match, each) for each in (y, 250 * y)]
        assert (ratios[0].value, ratios[0].se) == approx((ratios[1].value, ratios[1].se))


def check_swapped_arms(case, frame, _, found):
    swapped = replace(case, target=SWAPPED.get(case.target, case.target))
    other = estimated(swapped, solved(swapped, frame.assign(t=~frame.t)), "y")
    turned = -other.value if case.scale == "difference" else 1 / other.value
    assert (turned, other.se) == approx((found.value, found.se), rel=1e-5, abs=1e-6)


def through_a_file(case, frame):
    file, kind = io.BytesIO(), ["csv", "parquet", "stata", "arrow types"][case.seed % 4]
    if kind == "arrow types":
        return frame.convert_dtypes(dtype_backend="pyarrow")
    getattr(frame, f"to_{kind}")(file)
    return getattr(pd, f"read_{kind}")(io.BytesIO(file.getvalue()))


def check_another_format(case, frame, _, found):
    other = estimated(case, solved(case, through_a_file(case, frame)), "y")
    assert (other.value, other.se) == approx((found.value, found.se), rel=1e-6, abs=1e-9)


def check_unused_outcomes(case, frame, match, found):
    """Nobody who cannot have weight has a say in a fit or a variance."""
    is_out = frame.weight_.eq(0) & (case.base in ("sampling", "both"))
    is_out |= frame.seen.isna() & (case.base in ("observed", "both"))
    is_out |= ~frame.female & (case.target == "undetermined")
    if is_out.any():
        assert not match.weights[is_out].any()
        assert estimated(case, match, frame.y.mask(is_out, 1 - frame.y)) == found


def check_an_uncensored_risk(case, frame, match, found):
    """It is the binary outcome itself."""
    other = estimated(case, solved(case, frame.assign(day=2 - frame.y, seen_=1)), Outcome.risk("day", "seen_", at=1))
    assert (other.value, other.se) == approx((found.value, found.se), rel=1e-6, abs=1e-9)


def check_a_censored_outcome(case, frame, match, _):
    columns = {"cause": 1, "censoring": [None, "dose"][case.seed % 2]}
    found = estimated(case, match, Outcome.risk("time", "cause", at=3, **columns))
    table = match.survival("time", "cause", cluster=case.cluster, **columns).table(at=3)
    assert found.interval[0] < found.value < found.interval[1]
    assert list(found.means) == approx(list(table.risk), abs=1e-9 if case.adjust == "none" else 3 * table.se.max())
    if case.scale == "difference":
        assert 0.5 < found.se / np.linalg.norm(table.se) < 2


def check_a_quantile(case, frame, match, _):
    found = estimated(replace(case, adjust="none", scale="difference"), match, Outcome.quantile("tilt", 0.4))
    for arm, quantile in zip((frame.t, ~frame.t), found.means, strict=True):
        weights = match.weights[arm]
        assert (
            weights @ (frame.tilt[arm] < quantile - 1e-9)
            < 0.4 + 1e-9
            < weights @ (frame.tilt[arm] < quantile + 1e-9) + 2e-9
        )


def check_one_subgroup_and_copied_imputations(case, frame, match, found):
    """Neither changes the estimate."""
    assert (pool([found] * 2).value, pool([found] * 2).se) == approx((found.value, found.se))
    options = {"cluster": case.cluster, "population": case.population, "scale": case.scale}
    if case.target != "external":
        table = solved(case, frame.assign(all=1)).subgroups("y", "all", adjust=ADJUSTMENTS[case.adjust], **options)
        assert (table.estimate[1], table.se[1]) == approx((found.value, found.se), rel=1e-6, abs=1e-9)


def check_the_sensitivity(case, frame, match, found):
    options = {"cluster": case.cluster, "population": case.population, "scale": case.scale}
    hidden = match.sensitivity("y", adjust=ADJUSTMENTS[case.adjust], **options)
    for weak, strong in (
        ({"odds": 1.1}, {"odds": 1.3}),
        ({"outcome": 0.01, "treatment": 0.01}, {"outcome": 0.04, "treatment": 0.02}),
    ):
        inner, outer = hidden.bounds(**weak), hidden.bounds(**strong)
        assert outer.interval[0] <= outer[0] < inner[0] < found.value < inner[1] < outer[1] <= outer.interval[1]
    assert hidden.benchmarks().notna().all(axis=None) and hidden.robustness_limit <= hidden.robustness


def check_a_third_arm(case, frame, match, _):
    """A copy of the controls gets the controls' mean."""
    if case.model != "pairs" and case.target != "ATC":
        copied = pd.concat([frame.assign(t=1 * frame.t), frame[~frame.t].assign(t=2)], ignore_index=True)
        three = solved(case, copied, reference=0, treated=1)
        plain = replace(case, adjust="linear" if case.adjust != "none" else "none", scale="difference")
        assert estimated(plain, three.contrast(2, 0), "y").value == approx(0, abs=1e-4)
        assert estimated(case, three.contrast(1, 2), "y").se > 0


CHECKS = [value for name, value in list(globals().items()) if name.startswith("check_")]


def judge(seed):
    case = drawn(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", EdnmWarning)
        frame = frame_for(case)
        match = solved(case, frame)
        found = estimated(case, match, "y")
        for check in CHECKS:
            check(case, frame, match, found)


def verdict(seed):
    try:
        judge(seed)
    except Exception:
        print(drawn(seed), traceback.format_exc(-2), sep="\n", flush=True)
        return "fault"
    return "right"


if __name__ == "__main__":
    count, first = int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0
    verdicts = Counter(Parallel(-1)(map(delayed(verdict), range(first, first + count))))
    print(dict(verdicts))
    sys.exit(verdicts["fault"] > 0)
