"""From the options to a study, its outcome, and a model with its target."""

from __future__ import annotations

import shlex
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl import DataError, Model, Outcome, Study
from ednm_dsl._cli.locating import Locator
from ednm_dsl._cli.naming import value_named
from ednm_dsl._cli.outcomes import Stated, resolved
from ednm_dsl._cli.roles import Roles, read_columns
from ednm_dsl._cli.stacked import imputations_in
from ednm_dsl._cli.targets import other_population, target_column, target_file, targeted
from ednm_dsl._formats.labels import as_flags, has_labelled_value, labelled, treated_code
from ednm_dsl._formats.values import Columns, refuse_respellings
from ednm_dsl._input.columns import is_missing, rows_named
from ednm_dsl.spaces.support.errors import warn


@dataclass(frozen=True)
class Loaded:
    #: One for each imputation.
    studies: list[Study]
    model: Model
    #: The outcomes as the user wrote them, and as the library takes them.
    stated: list[Stated]
    outcomes: list[str | Outcome]
    #: How many rows were dropped because they lack an outcome.
    without_outcome: int
    columns: Columns
    locator: Locator
    target_locator: Locator | None

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Adds a workbook's addresses to the library's refusals."""
        try:
            yield
        except DataError as refusal:
            is_about_target = "target's" in str(refusal)
            locator = self.target_locator if self.target_locator and is_about_target else self.locator
            raise DataError(locator.with_addresses(str(refusal))) from refusal


def load(options: Namespace, model: Model) -> Loaded:
    model = targeted(options, model)
    columns, roles = read_columns(options, model)
    locator = Locator(columns, roles.names)
    with locator.explaining():
        frame = _frame(options, columns, roles)
        outcomes = resolved(roles.outcomes, columns, frame)
        arms = _arms(options, columns, frame)
        parts = imputations_in(frame, options.imputation, columns) if options.imputation else [frame]
        settings = {name: getattr(options, name) for name in ("missing", "sampling_weights", "observed")}
        studies = [Study(part, options.treatment, options.covariates, **arms, **settings) for part in parts]
        without_outcome = 0
        if options.missing == "drop":
            names = list(dict.fromkeys(name for each in roles.outcomes for name in each.columns))
            without_outcome = max(_drop_rows_without(names, study, options.observed) for study in studies)
    locator.warn_of_odd_rows()
    target_locator = None
    if path := target_file(options):
        optional = [name for name in (roles.cluster, options.by) if name]
        population, target_locator = other_population(options, path, frame, roles.modelled, optional)
        model = model.targeting(population, options.target_weights)
    elif name := target_column(options):
        model = model.targeting(as_flags(frame[name], columns.value_labels(name)))
    return Loaded(studies, model, roles.outcomes, outcomes, without_outcome, columns, locator, target_locator)


def _frame(options: Namespace, columns: Columns, roles: Roles) -> pd.DataFrame:
    frame = columns.frame(roles.names, roles.labels, roles.coded)
    for name in set(roles.labels) - set(options.categorical):
        refuse_respellings(list(map(str, frame[name].dropna().unique())), name)
    return frame


def _arms(options: Namespace, columns: Columns, frame: pd.DataFrame) -> dict[str, Any]:
    """The values that mark the treated and the reference. Three or more labelled arms go by their labels."""
    values, labels = frame[options.treatment], columns.value_labels(options.treatment)
    given = {name: text for name in ("treated", "reference") if (text := getattr(options, name)) is not None}
    if not given:
        return {"treated": treated_code(values, labels)}
    named = {name: value_named(text, values, labels) for name, text in given.items()}
    if values.nunique() <= 2:
        return named
    if has_labelled_value(values, labels):
        frame[options.treatment] = arms = labelled(values, labels)
        return {name: arms[values == code].iloc[0] for name, code in named.items()}
    if values.dtype.kind == "f" and (values.dropna() % 1 == 0).all():  # So that the arm 2 is not called 2.0.
        frame[options.treatment] = values.astype("Int64")
    return named


def _drop_rows_without(names: list[str], study: Study, observed: list[str]) -> int:
    """Returns how many there were. A row with a gap in a column of `observed` stays, since it needs no outcome."""
    frame, kept = study._frame, study._kept
    is_open = np.isin(np.arange(len(frame)), kept)
    for name in observed:
        is_open &= ~is_missing(frame[name])
    lacking = np.zeros(len(frame), dtype=bool)
    for name in names:
        own = is_missing(frame[name]) & is_open & ~lacking
        if own.any():
            warn(
                f"Left out because the outcome {name!r} is missing: {rows_named(frame[name], own)}. "
                f"To keep them in the target, pass --observed {shlex.quote(name)}."
            )
        lacking |= own
    if lacking.any():
        study._use_rows(kept[~lacking[kept]])
    return int(lacking.sum())
