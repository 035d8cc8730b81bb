"""What it takes to get the same report again."""

from __future__ import annotations

import hashlib
import platform
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version

import numpy as np
import pandas as pd

from ednm_dsl._findings.findings import Findings
from ednm_dsl._inference.design import Design
from ednm_dsl._input.columns import column
from ednm_dsl._input.outcome import Outcome, columns_of
from ednm_dsl._report.blocks import Block, Facts, Section, Table, Text
from ednm_dsl._report.labels import Labels
from ednm_dsl.spaces.support.kinds import Floats

_PACKAGES = ("ednm-dsl", "numpy", "scipy", "pandas", "scikit-learn", "cvxpy", "clarabel", "highspy")


@dataclass(frozen=True)
class Command:
    """What the `ednm` command knows of its own run."""

    line: str
    #: The SHA-256 of each file that it read, by name.
    files: dict[str, str]
    #: The columns whose gaps may have cost rows, beside the model's.
    outcome_columns: Sequence[str]


def reproduction(
    designs: Sequence[Design], findings: Sequence[Findings], command: Command | None, labels: Labels
) -> Section:
    first = designs[0].result
    blocks: list[Block] = []
    if command:
        blocks += [Text("The command was:"), Text(command.line, "code")]
    is_shared = len({design.result.model for design in designs}) == 1
    whose = "The model was:" if is_shared else "Each imputation had its own tuned model. The first was:"
    if first.is_given:
        whose = "The weights were adopted from elsewhere. The model under which they were judged was:"
    blocks += [Text(whose), Text(first.model, "code")]
    options = dict(first.history.options)
    facts = [] if command else [("Study", _as_arguments(designs[0].study._options))]
    facts += [("Seed", str(options.pop("seed")))] if options else []
    facts += [("Solved with", _as_arguments(options))] if options else []
    facts += [(f"Estimate of {found.name}", _options_of(found)) for found in findings]
    versions = ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
    facts.append(("Versions", f"{versions}, Python {platform.python_version()}"))
    if command:
        facts += [(f"SHA-256 of {name}", checksum) for name, checksum in command.files.items()]
    else:
        facts += _checksum(designs, findings)
    blocks.append(Facts(facts))
    if key := [[labels.columns[name], name] for name in _used(designs, findings) if name in labels.columns]:
        blocks.append(Table("The name in the data of each column that has a label.", ["Label", "Name"], key))
    return Section("To reproduce this", blocks)


def _as_arguments(options: dict[str, object]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in options.items() if value is not None)


def _options_of(found: Findings) -> str:
    options = {name: getattr(found.asked, name) for name in ("adjust", "scale", "level", "norm", "population", "seed")}
    if isinstance(found.cluster, str | int):
        options["cluster"] = found.cluster
    start = f"{found.outcome!r}, " if isinstance(found.outcome, Outcome) else ""
    return start + _as_arguments(options)


def _used(designs: Sequence[Design], findings: Sequence[Findings]) -> list[str]:
    study = designs[0].study
    names = [study._treatment, *study._covariates, *designs[0].named]
    for found in findings:
        names += [*columns_of(found.outcome), found.cluster, found.by]
        names += found.survival._columns.censoring if found.survival else ()
    known = set(map(str, study._frame.columns))
    return list(dict.fromkeys(str(name) for name in names if isinstance(name, str | int) and str(name) in known))


def _checksum(designs: Sequence[Design], findings: Sequence[Findings]) -> list[tuple[str, str]]:
    """Of the columns in use alone, so that a design report reads no outcome."""
    used = _used(designs, findings)
    digest = hashlib.sha256()
    for design in designs:
        for name in used:
            digest.update(
                pd.util.hash_pandas_object(column(design.study._frame, name), index=False).to_numpy().tobytes()
            )
        for numbers in _other_inputs(design).values():
            digest.update(np.ascontiguousarray(numbers).tobytes())
    method = f"The SHA-256 of pandas' hash_pandas_object, without the index, of each of {', '.join(used)}"
    method += "".join(f", and then of {name}" for name in _other_inputs(designs[0])) + "."
    return [("Checksum of the data", digest.hexdigest()), ("How it is computed", method)]


def _other_inputs(design: Design) -> dict[str, Floats]:
    """Those that need not be columns of the frame."""
    result = design.result
    units, stated = result.units, result.stated
    inputs = {
        "the sampling weights": units.sampling,
        "the target's weights": stated.masses if stated.name in ("custom", "external") else None,
        "the target's covariates": None if stated.frame is None else units.X[~units.in_study],
        "the adopted weights": result.weights if result.is_given else None,
    }
    return {name: numbers for name, numbers in inputs.items() if numbers is not None}
