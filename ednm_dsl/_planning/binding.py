"""A space and a target bound to one study: the error, and each weighted arm's view of the data."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl._input.columns import as_numbers, is_missing, levels_of, rows_named
from ednm_dsl._input.frames import LARGEST_EXACT_WHOLE
from ednm_dsl._input.population import ONE_ARM, Population
from ednm_dsl._input.study import Study
from ednm_dsl._input.target import Target, unit_column
from ednm_dsl.compilers.bound.arms import Arm
from ednm_dsl.compilers.checking.evaluate import solve_term
from ednm_dsl.compilers.symbolic.cautions import cautions
from ednm_dsl.compilers.symbolic.derivation import error_steps
from ednm_dsl.compilers.symbolic.duality import Step
from ednm_dsl.compilers.symbolic.statement import Statement
from ednm_dsl.spaces.data.scaling import unbalanceable
from ednm_dsl.spaces.data.units import Needs, Units
from ednm_dsl.spaces.space import Space, ball_of
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import DataError, InfeasibleError, SolverError, listing, warn


@dataclass(frozen=True, eq=False)
class Binding:
    study: Study
    population: Population
    statement: Statement
    #: From the ball to the error, with the rewrites that depend on the data decided.
    steps: list[Step]
    #: The data that the error's symbols stand for.
    values: dict[Any, Any]

    @cached_property
    def arms(self) -> tuple[Arm, ...]:
        units, masses = self.population.units, self.population.masses
        return tuple(Arm.of(arm, units, masses, self.error, self.values, solve_term) for arm in units.weighted)

    @property
    def error(self) -> Any:
        return self.steps[-1].expression


def needs_of(space: Space) -> Needs:
    return Statement.of(ball_of(space)).needs


def population_for(target: Target, study: Study, needs: Needs) -> tuple[Study, Population]:
    """The study less the rows that missing="drop" leaves out, and the target with the columns that a model reads."""
    study = study._complete_in(needs.columns)
    population = target.bind(study, needs.columns)
    units = replace(
        population.units,
        exact=_labels(study, population, needs.strata),
        compared={name: _compared(study, population, name) for name in needs.compared},
        table=pd.concat([study._frame, population.frame], join="inner") if needs.table else None,
    )
    return study, replace(population, units=units)


def bind(space: Space, target: Target, study: Study, also: Needs | None = None) -> Binding:
    """`also`: what the weight set reads."""
    statement = Statement.of(ball_of(space))
    for caution in cautions(statement):
        warn(caution)
    study, population = population_for(target, study, statement.needs | (also or Needs()))
    units = population.units
    if population.role == "one arm":
        warn(ONE_ARM)
    if population.name != "ATT" or units.has_several_arms or (units.base is not None and not units.base.all()):
        for caution in population.beyond_reach():
            warn(caution)
    elif hopeless := unbalanceable(units):
        warn(
            f"No weights can balance {listing(hopeless)}: constant among the controls, and different among "
            "the treated. Leave it out, or restrict the study to where the groups overlap."
        )
    values = dict(statement.bind(units))
    return Binding(study, population, statement, error_steps(statement, values), values)


def _labels(study: Study, population: Population, names: Iterable[str]) -> dict[str, Array]:
    exact = {}
    for name in names:
        values = unit_column(study, population, name)
        absent = is_missing(values)
        if absent.any() and study._missing != "indicator":
            raise DataError(
                f"The stratum {name!r} is missing in {rows_named(values, absent)}. "
                'Fill it in, leave those rows out with missing="drop", '
                'or make them a stratum of their own with missing="indicator".'
            )
        levels_of(values)  # Refuses lists and the like.
        if absent.any():
            values = values.astype(object).mask(absent, None)
        exact[name] = values.to_numpy()
    return exact


def _compared(study: Study, population: Population, name: str) -> Array:
    values = unit_column(study, population, name)
    numbers = as_numbers(values)
    absent = is_missing(values) if numbers is None else ~np.isfinite(numbers)
    if absent.any():
        raise DataError(
            f"The caliper's column {name!r} is missing (NaN) or infinite in {rows_named(values, absent)}, so no "
            'pair of theirs can be judged. Fill it in, or leave those rows out with missing="drop".'
        )
    # Labels, and whole numbers so large that floats would merge them, can only be equal or not.
    if numbers is None or (values.dtype.kind in "iu" and abs(numbers).max() > LARGEST_EXACT_WHOLE):
        return levels_of(values)[0]
    return numbers


def on_whole_arm(weights: Any, arm: Arm, units: Units) -> Any:
    """A CVXPY expression for the pool's weights, as one for all the arm's units in the input's order."""
    from ednm_dsl.compilers.programs.emit import placed

    rows = np.sort(units.row[units.arm(arm.code)])
    if len(rows) == len(arm.pool):
        return weights[np.argsort(units.row[arm.pool])]
    return placed(weights, np.searchsorted(rows, units.row[arm.pool]), len(rows))


@contextmanager
def naming(arm: Arm, binding: Binding) -> Iterator[None]:
    """Says which arm a refusal is about, where it could be either."""
    try:
        yield
    except (InfeasibleError, SolverError) as refusal:
        if len(binding.arms) > 1:
            where = f"arm {arm.name!r}" if binding.population.units.has_several_arms else f"{arm.name} arm"
            refusal.args = (f"In the {where}: {refusal}{_why_weighted(arm, binding.population)}",)
        raise


def _why_weighted(arm: Arm, population: Population) -> str:
    """Nobody expects the treated to be weighted for the ATT."""
    if population.focal != arm.code:
        return ""
    return (
        " This arm is weighted too, because some of its rows have a gap in what must be observed. "
        "Use Weights.probability(), or leave those rows out."
    )
