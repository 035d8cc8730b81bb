"""What the record of every release holds: its names, errors and flags. It must run against each of them."""

import argparse
import contextlib
import inspect
import io
import json
import tempfile
from pathlib import Path

import numpy as np

import ednm_dsl
from ednm_dsl import datasets
from ednm_dsl._cli.arguments import build_parser
from ednm_dsl._cli.main import main

COVARIATES = ["age", "educ", "black", "marr", "re74", "re75"]
OPERATORS = ["__add__", "__radd__", "__mul__", "__rmul__", "__and__", "__rmatmul__"]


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


def printed_json(rows, *arguments):
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as printed:
        rows.to_csv(path := Path(folder) / "nsw.csv", index=False)
        main(["match", str(path), "--treatment", "treat", "--covariates", ",".join(COVARIATES), "--json", *arguments])
    return json.loads(printed.getvalue())


def record(release):
    return json.loads(Path(__file__).with_name(f"{release}.json").read_text())


def print_record(**parts):
    """One entry a line, so that a record can be read."""
    parts = {"interface": interface(), "bases": bases(), "flags": flags(), **parts}
    lines = (
        f'"{part}": {{\n' + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        for part, entries in parts.items()
    )
    print("{\n" + "\n},\n".join(lines) + "\n}\n}")
