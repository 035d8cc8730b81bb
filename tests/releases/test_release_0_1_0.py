"""Release 0.1.0 (53c42bd), pinned for good: a program written against it keeps working, with the same results.

`0.1.0.json` is what this file prints when it runs against that commit. Never regenerate it from a later one.
"""

import warnings

import pytest
import sympy
from pinning import COVARIATES, frame, print_record, printed_json, record
from pytest import approx

import ednm_dsl
from ednm_dsl import Coarsening, Kernel, Metric, Space, Study, Weights, n1

COMMAND = ["--outcome", "re78", "--norm", "100", "--model", "Space.lipschitz() @ Weights.subset(n1)"]
FREE, GAUSSIAN = Weights.probability(), Space.kernel(Kernel.gaussian(4))
AGE, EDUC = sympy.symbols("age educ")


def within_a_tenth(f, X):
    return [f >= -0.1, f <= 0.1]


#: Each has one right answer, so its results hold on any processor.
MODELS = {
    "neighbours": Space.lipschitz() @ FREE,
    "pairs": Space.lipschitz() @ Weights.subset(n1),
    "pairs in a caliper and strata": Space.lipschitz(caliper=0.8).within("marr") @ Weights.subset(n1),
    "propensity": Space.lipschitz("propensity") @ Weights.multisubset(n1),
    "penalised flow": (Space.lipschitz(Metric.manhattan({"re74": 1e-3, "re75": 1e-3})) @ FREE).regularized(100),
    "cells": Space.piecewise_constant(Coarsening.bins(3)) @ FREE,
    "means": Space.linear() @ FREE,
    "bounded features": Space.features([AGE, EDUC, AGE**2]) @ Weights.bounded(2 / n1),
    "kernel": (GAUSSIAN @ FREE).regularized(0.1),
    "energy": (Space.kernel(Kernel.energy(), scale="standardize") @ Weights.bounded(2 / n1)).regularized(0.01),
    "kernel in strata": (GAUSSIAN.within("marr") @ FREE).regularized(0.1),
    "balanced kernel": (GAUSSIAN @ Weights.balanced(["age", "educ"], 0.001)).regularized(0.1),
    "sum": ((10 * Space.linear() + Space.lipschitz()) @ FREE).regularized(10),
    "intersection": ((Space.linear().on("age") & Space.custom(within_a_tenth)) @ FREE).regularized(1),
}


def results(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ednm_dsl.EdnmWarning)
        program = MODELS[name].compile(Study(frame(), "treat", COVARIATES), unmatched="drop")
        match = program.solve()
    estimate, balance = match.estimate("re78", norm=1000), match.balance()
    return {
        "exact": {
            "kind": program.kind,
            "status": match.status,
            "dropped": match.dropped.tolist(),
            "pairs": None if match.pairs is None else list(match.pairs),
        },
        "columns": [*balance, *match.data()],
        "objective": match.objective,
        "error": match.error,
        "estimate": [estimate.value, estimate.se, *estimate.interval, match.ess],
        "smd": [*balance.smd_before, *balance.smd_after],
    }


@pytest.fixture(scope="module")
def pinned():
    return record("0.1.0")


def test_the_json_keeps_its_keys_and_figures(pinned):
    now = printed_json(frame(), *COMMAND)
    for key, old in pinned["json"].items():
        if key == "warnings":
            assert set(old) <= set(now[key])
        else:
            assert now[key] == approx(old, abs=1e-9), key


@pytest.mark.parametrize("name", MODELS)
def test_a_model_keeps_its_results(pinned, name):
    old, now = pinned["results"][name], results(name)
    assert now["exact"] == old["exact"]
    assert set(old["columns"]) <= set(now["columns"])
    assert now["objective"] == approx(old["objective"], rel=1e-6, abs=1e-6)
    # The objective is flat at its minimum, so its tolerance fixes the weights to about half the digits.
    assert now["error"] == approx(old["error"], rel=1e-4, abs=1e-6)
    assert now["estimate"] == approx(old["estimate"], rel=1e-3)
    assert now["smd"] == approx(old["smd"], abs=1e-4)


if __name__ == "__main__":
    print_record(json=printed_json(frame(), *COMMAND), results={name: results(name) for name in MODELS})
