"""From the options to a study and a model with its target."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from ednm_dsl import DataError, Model, ModelError, Study
from ednm_dsl._binding import needs_of
from ednm_dsl._cli.reading import read_table
from ednm_dsl._cli.table import plain_name
from ednm_dsl._cli.values import Columns, as_number, refuse_respellings
from ednm_dsl._cli.writing import SUFFIXES
from ednm_dsl._columns import as_numbers
from ednm_dsl._target import NAMED, Target


def targeted(options: Namespace, model: Model) -> Model:
    """The model with the target, if that is one of the named ones."""
    if options.target and model._target != Target():
        raise ModelError("The target is given twice. Use either --target or .targeting(...) in --model.")
    return model.targeting(options.target) if options.target and options.target.upper() in NAMED else model


def load(options: Namespace, model: Model, outcome: list[str], cluster: list[str]) -> tuple[Study, Model, Columns]:
    model, needs = targeted(options, model), needs_of(model.space) | model.weights._needs
    # A name such as race_black is a level of a covariate, which the file does not have.
    levels = [name for name in needs.columns if name.startswith(tuple(f"{each}_" for each in options.covariates))]
    read = [name for name in needs.columns if name not in levels or _is_in(options, name)]
    strata = [name for name in needs.strata if name not in needs.compared]
    other = options.target if options.target and options.target.upper() not in NAMED else None
    is_file = bool(other and Path(other).is_file())
    if options.target_weights and not is_file:
        raise DataError("--target-weights names a column of the target's file, and --target names no file.")
    if other and not is_file and Path(other).suffix.lower() in (*SUFFIXES, ".gz"):
        raise DataError(f"--target names the file {other}, which does not exist.")
    if other in outcome:
        raise DataError(f"--target names the outcome {other!r}. A target must not depend on it.")
    masses = [name for name in (options.sampling_weights, None if is_file else other) if name]
    names = list(dict.fromkeys([options.treatment, *options.covariates, *outcome, *read, *masses, *cluster]))
    if unknown := [name for name in options.categorical if name not in names]:
        raise DataError(f"--categorical names {unknown[0]!r}, which is not among the columns in use.")
    columns = Columns(read_table(options.file, names, options.encoding, options.sheet), options.decimal)
    labels = [
        *options.categorical,
        *(name for name in strata + cluster if name not in (*options.covariates, *masses, *outcome)),
    ]
    by_label = options.treated is not None and as_number(options.treated, ".") is None
    frame = columns.frame(names, labels, coded=outcome + masses + [options.treatment] * (not by_label))
    for name in set(labels) - set(options.categorical):
        refuse_respellings(list(map(str, frame[name].dropna().unique())), name)
    treated = None if options.treated is None else _treated_value(frame[options.treatment], options.treated)
    study = Study(
        frame,
        options.treatment,
        options.covariates,
        treated=treated,
        missing=options.missing,
        sampling_weights=options.sampling_weights,
    )
    if other and is_file:
        model = model.targeting(
            _other_population(options, Path(other), frame[list(dict.fromkeys(options.covariates + read))]),
            options.target_weights,
        )
    elif other:
        model = model.targeting(frame[other])
    return study, model, columns


def _is_in(options: Namespace, name: str) -> bool:
    header = read_table(
        options.file, [options.treatment, *options.covariates], options.encoding, options.sheet
    ).cells.columns
    return plain_name(name) in map(plain_name, map(str, header))


def _other_population(options: Namespace, path: Path, known: pd.DataFrame) -> pd.DataFrame:
    """The target's file, with the same labels as the study's columns, which are `known`."""
    weights = [options.target_weights] * bool(options.target_weights)
    wanted, labels = (
        list(dict.fromkeys([*known, *weights])),
        [name for name in known if as_numbers(known[name]) is None],
    )
    try:
        table = read_table(path, wanted, options.encoding, options.sheet if ".xlsx" in path.suffixes else None)
        frame = Columns(table, options.decimal).frame(wanted, labels, coded=weights)
    except DataError as cause:
        raise DataError(f"In the target's file: {cause}") from None
    for name in labels:  # One format may hold the code 1 as text, and another as a number.
        levels = {str(level).removesuffix(".0"): level for level in known[name].dropna().unique()}
        frame[name] = [levels.get(str(value).removesuffix(".0"), value) for value in frame[name]]
    return frame


def _treated_value(values: pd.Series, label: str) -> Any:
    """The value of the column that the text `label` stands for."""
    number = {"true": 1, "yes": 1, "false": 0, "no": 0}.get(plain_name(label), as_number(label, "."))
    same = (value for value in values.dropna().unique() if value == number or plain_name(value) == plain_name(label))
    return next(same, label)
