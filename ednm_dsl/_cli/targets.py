"""What `--target` names: an estimand, a column, or another population's file."""

from __future__ import annotations

import os
from argparse import Namespace
from pathlib import Path

import pandas as pd

from ednm_dsl import DataError, Model, ModelError
from ednm_dsl._cli.locating import Locator
from ednm_dsl._formats.reading import read_table
from ednm_dsl._formats.values import Columns
from ednm_dsl._formats.writing import SUFFIXES
from ednm_dsl._input.columns import as_numbers
from ednm_dsl._input.target import NAMED, Target


def targeted(options: Namespace, model: Model) -> Model:
    """The model with the target, if that is one of the named ones."""
    if options.target and model._target != Target():
        raise ModelError("The target is given twice. Use either --target or .targeting(...) in --model.")
    if options.target and options.target.upper() in NAMED:
        return model.targeting(options.target)
    return model


def target_file(options: Namespace) -> Path | None:
    if not options.target or options.target.upper() in NAMED:
        return None
    try:
        path = Path(os.fsdecode(os.fsencode(options.target)))
    except UnicodeEncodeError:  # In an ASCII locale a file's name goes by its bytes.
        path = Path(os.fsdecode(options.target.encode()))
    return path if path.is_file() else None


def target_column(options: Namespace) -> str | None:
    """The study's column of weights or flags, if --target names neither an estimand nor a file."""
    if target_file(options):
        return None
    if options.target_weights:
        raise DataError("--target-weights names a column of the target's file, and --target names no file.")
    if not options.target or options.target.upper() in NAMED:
        return None
    if Path(options.target).suffix.lower() in (*SUFFIXES, ".feather", ".zsav", ".sas7bdat", ".xpt", ".gz"):
        raise DataError(f"--target names the file {options.target}, which does not exist.")
    return str(options.target)


def other_population(
    options: Namespace, path: Path, study: pd.DataFrame, needed: list[str], optional: list[str]
) -> tuple[pd.DataFrame, Locator]:
    """The `needed` columns of the target's file and those of `optional` that it has, with the study's labels."""
    weights = [options.target_weights] if options.target_weights else []
    try:
        sheet = options.sheet if ".xlsx" in path.suffixes else None
        table = read_table(path, list(dict.fromkeys(needed + weights)), options.encoding, sheet, optional)
        columns = Columns(table, options.decimal)
        shared = list(dict.fromkeys([*needed, *filter(columns.has, optional)]))
        names = list(dict.fromkeys(shared + weights))
        labels = [name for name in shared if as_numbers(study[name]) is None]
        locator = Locator(columns, names)
        with locator.explaining():
            frame = columns.frame(names, labels, coded=weights)
    except DataError as cause:
        raise DataError(f"In the target's file: {cause}") from None
    locator.warn_of_odd_rows("In the target's file: ")
    for name in labels:  # One format may hold the code 1 as text, and another as a number.
        levels = {str(level).removesuffix(".0"): level for level in study[name].dropna().unique()}
        frame[name] = [levels.get(str(value).removesuffix(".0"), value) for value in frame[name]]
    return frame, locator
