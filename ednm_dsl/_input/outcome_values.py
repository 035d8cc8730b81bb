"""An outcome's column, as one number for each unit."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ednm_dsl._input.columns import column
from ednm_dsl._input.outcome import Equals, outcome_name, outcome_numbers
from ednm_dsl._input.study import Study
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.errors import DataError, listing, warn
from ednm_dsl.spaces.support.kinds import Floats, Mask


def outcome_values(study: Study, outcome: Any, units: Units, needed: Mask, named: Iterable[str] = ()) -> Floats:
    """It is refused if it is not a number for a unit that is `needed`. `named` has the columns that the model reads."""
    name = outcome_name(outcome)
    what = "the outcome" if name is None else f"the outcome {name!r}"
    source = outcome._column if isinstance(outcome, Equals) else outcome
    if not isinstance(source, str | int):
        return at_units(outcome_numbers(study._frame.index, outcome, what), what, "its column", units, needed)
    check_role(study, source, named)
    values = outcome._values(study._frame) if isinstance(outcome, Equals) else column(study._frame, source)
    return at_units(outcome_numbers(study._frame.index, values, what), what, str(source), units, needed)


def check_role(study: Study, name: str | int, named: Iterable[str]) -> None:
    if name == study._treatment:
        raise DataError(f"{name!r} is the treatment. Name the outcome's column.")
    if name in study._covariates or str(name) in named:
        role = "among the covariates" if name in study._covariates else "named in the model"
        warn(
            f"The outcome {name!r} is {role}, so the weights were chosen to balance it "
            "and this is no effect estimate. Leave it out."
        )


def at_units(by_row: Floats, what: str, source: str, units: Units, needed: Mask) -> Floats:
    """From one number a row of the frame. `source` is the column that they came from."""
    y = np.append(by_row, np.full(len(units.outside), np.nan))[units.row]
    absent = np.flatnonzero(needed & ~np.isfinite(y))
    if absent.size:
        way_out = "Correct those values."
        if np.isnan(y[absent]).any():
            way_out = f"Leave those rows out of the frame, or keep them in the target with observed={source!r}."
        raise DataError(
            f"{what[0].upper()}{what[1:]} is missing (NaN) or infinite at the index "
            f"{listing(units.labels(absent))}, which the weights use. {way_out}"
        )
    # A unit that cannot have weight has no say in fits and variances either.
    return np.where(units.in_pool, y, np.nan)
