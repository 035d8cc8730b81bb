"""Release 0.1.0 (53c42bd), pinned for good: a program written against it keeps working, with the same results.

`0.1.0.json` is what this file prints when it runs against that commit. Never regenerate it from a later one.
"""

import argparse
import contextlib
import inspect
import io
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import sympy
from pytest import approx

import ednm_dsl
from ednm_dsl import Coarsening, Kernel, Metric, Space, Study, Weights, datasets, n1
from ednm_dsl._cli.arguments import build_parser
from ednm_dsl._cli.main import main

RECORD = Path(__file__).with_name("0.1.0.json")
COVARIATES = ["age", "educ", "black", "marr", "re74", "re75"]
OPERATORS = ["__add__", "__radd__", "__mul__", "__rmul__", "__and__", "__rmatmul__"]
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


def frame():
    """NSW with its ties broken, since a tie leaves the choice of a pair open."""
    rows = datasets.lalonde().iloc[np.r_[0:185:3, 185:445:2]]
    return rows.assign(re74=rows.re74 + rows.index**2 % 997, re75=rows.re75 + rows.index**3 % 991)


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def interface():
    """Each public name, with its parameters if it is called."""
    names = {name: getattr(ednm_dsl, name) for name in ednm_dsl.__all__}
    names |= {f"datasets.{name}": getattr(datasets, name) for name in datasets.__all__}
    for owner, kind in list(names.items()):
        if inspect.isclass(kind) and not issubclass(kind, Exception):
            members = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
            public = (name for name in members if not name.startswith("_") or name in OPERATORS)
            names |= {f"{owner}.{name}": getattr(kind, name, None) for name in public}
    built = (ednm_dsl.Study, ednm_dsl.Model, ednm_dsl.Estimate)
    return {
        name: parameters(value) if inspect.isfunction(value) or any(value is kind for kind in built) else []
        for name, value in sorted(names.items())
    }


def bases():
    errors = (getattr(ednm_dsl, name) for name in ednm_dsl.__all__ if name.endswith(("Error", "Warning")))
    return {error.__name__: [base.__name__ for base in error.__mro__] for error in errors}


def flags():
    commands = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{name} {flag}": {"default": action.default, "choices": action.choices, "required": action.required}
        for name, command in commands.choices.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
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


def printed_json():
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as printed:
        frame().to_csv(path := Path(folder) / "nsw.csv", index=False)
        columns = ["--treatment", "treat", "--covariates", ",".join(COVARIATES), "--outcome", "re78", "--norm", "100"]
        main(["match", str(path), *columns, "--json", "--model", "Space.lipschitz() @ Weights.subset(n1)"])
    return json.loads(printed.getvalue())


@pytest.fixture(scope="module")
def pinned():
    return json.loads(RECORD.read_text())


def test_every_name_takes_its_arguments_and_demands_no_new_one(pinned):
    now = interface()
    for name, old in pinned["interface"].items():
        positional = [parameter for parameter in old if parameter[1] == "POSITIONAL_OR_KEYWORD"]
        assert [p[0] for p in now[name][: len(positional)]] == [p[0] for p in positional], name
        current = {p[0]: p for p in now[name]}
        for parameter, kind, default in old:
            _, kind_now, default_now = current.pop(parameter)
            assert kind_now == kind and default in (None, default_now), (name, parameter)
        assert all(default or kind.startswith("VAR") for _, kind, default in current.values()), name


def test_every_error_is_caught_as_before(pinned):
    now = bases()
    assert all(set(old) <= set(now[name]) for name, old in pinned["bases"].items())


def test_every_flag_keeps_its_default_and_its_choices(pinned):
    now = flags()
    for flag, old in pinned["flags"].items():
        assert now[flag]["default"] == old["default"], flag
        assert set(old["choices"] or ()) <= set(now[flag]["choices"] or ()), flag
    assert all(pinned["flags"].get(flag, {}).get("required") for flag in now if now[flag]["required"])


def test_the_json_keeps_its_keys_and_figures(pinned):
    now = printed_json()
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
    parts = {"interface": interface(), "bases": bases(), "flags": flags(), "json": printed_json()}
    parts["results"] = {name: results(name) for name in MODELS}
    lines = (
        f'"{part}": {{\n' + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        for part, entries in parts.items()
    )
    print("{\n" + "\n},\n".join(lines) + "\n}\n}")
