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
from ednm_dsl._cli.roles import Roles, read_columns
from ednm_dsl._cli.targets import other_population, target_column, target_file, targeted
from ednm_dsl._formats.labels import as_flags, as_outcome, treated_code
from ednm_dsl._formats.values import Columns, refuse_respellings
from ednm_dsl._input.columns import is_missing, rows_named
from ednm_dsl._input.outcome import Equals, outcome_numbers
from ednm_dsl.spaces.support.errors import warn


@dataclass(frozen=True)
class Loaded:
    study: Study
    model: Model
    outcome: str | Outcome | None
    #: How many rows were dropped because they lack the outcome.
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
        outcome = _outcome(columns, frame, roles)
        study = Study(
            frame,
            options.treatment,
            options.covariates,
            treated=_treated(options, columns, frame[options.treatment]),
            missing=options.missing,
            sampling_weights=options.sampling_weights,
            observed=options.observed,
        )
        without_outcome = 0
        if options.missing == "drop" and roles.outcome is not None:
            without_outcome = _drop_rows_without(roles.outcome, study, options.observed)
    locator.warn_of_odd_rows()
    target_locator = None
    if path := target_file(options):
        clusters = [roles.cluster] if roles.cluster else []
        population, target_locator = other_population(options, path, frame, roles.modelled, clusters)
        model = model.targeting(population, options.target_weights)
    elif name := target_column(options):
        model = model.targeting(as_flags(frame[name], columns.value_labels(name)))
    return Loaded(study, model, outcome, without_outcome, columns, locator, target_locator)


def _frame(options: Namespace, columns: Columns, roles: Roles) -> pd.DataFrame:
    frame = columns.frame(roles.names, roles.labels, roles.coded)
    for name in set(roles.labels) - set(options.categorical):
        refuse_respellings(list(map(str, frame[name].dropna().unique())), name)
    if roles.outcome not in (None, options.treatment) and roles.event is None:
        frame[roles.outcome] = as_outcome(frame[roles.outcome], columns.value_labels(str(roles.outcome)))
    return frame


def _treated(options: Namespace, columns: Columns, values: pd.Series) -> Any:
    """The value that marks the treated, or None if the values themselves must tell."""
    labels = columns.value_labels(options.treatment)
    if options.treated is None:
        return treated_code(values, labels)
    return value_named(options.treated, values, labels)


def _outcome(columns: Columns, frame: pd.DataFrame, roles: Roles) -> str | Outcome | None:
    """The outcome as the library takes it. It is tried now, so that a refusal does not wait for the solve."""
    if roles.outcome is None:
        return None
    values = frame[roles.outcome]
    if roles.event is None:
        outcome_numbers(frame.index, values, f"the outcome {roles.outcome!r}")
        return roles.outcome
    outcome = Equals(roles.outcome, value_named(roles.event, values, columns.value_labels(roles.outcome)))
    outcome._values(frame)
    return outcome


def _drop_rows_without(outcome: str, study: Study, observed: list[str]) -> int:
    """Returns how many there were. A row with a gap in a column of `observed` stays, since it needs no outcome."""
    frame, kept = study._frame, study._kept
    lacking = np.zeros(len(frame), dtype=bool)
    lacking[kept] = is_missing(frame[outcome])[kept]
    for name in observed:
        lacking &= ~is_missing(frame[name])
    if lacking.any():
        warn(
            f"Left out because the outcome {outcome!r} is missing: {rows_named(frame[outcome], lacking)}. "
            f"To keep them in the target, pass --observed {shlex.quote(outcome)}."
        )
        study._use_rows(kept[~lacking[kept]])
    return int(lacking.sum())
