"""A solved model as plain data: all that the analysis needs to know about it."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ednm_dsl._input.population import Population
from ednm_dsl._results.balance import standardised_differences
from ednm_dsl._results.subgroups import Imbalance, Subgrouping, worst_subgroups
from ednm_dsl._results.support import unsupported
from ednm_dsl.compilers.bound.arms import Task
from ednm_dsl.compilers.checking.certify import Solution
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.arrays import Array

_SOLVER_NOISE = 1e-9


@dataclass(frozen=True)
class ArmFigures:
    """How well one arm is weighted towards the target population. `Match.arms` holds one for each arm.

    Attributes
    ----------
    error : float
        The arm's worst-case bias per unit of norm. It is 0 for an arm that holds the whole target.
    objective : float
        What was minimised, √(error² + lam·‖W‖²).
    lower_bound : float
        No allowed weights on this arm have a smaller objective.
    ess : float
        The arm's effective sample size, 1/‖W‖².
    """

    error: float
    objective: float
    lower_bound: float
    ess: float


class History(NamedTuple):
    """What happened on the way to the weights."""

    warnings: tuple[str, ...] = ()
    #: How many units of the target were dropped for each reason.
    dropped: tuple[tuple[int, str], ...] = ()
    #: The options of the solve.
    options: tuple[tuple[str, object], ...] = ()


@dataclass(frozen=True, eq=False)
class Result:
    #: The target as it was stated, and which of its units were dropped.
    stated: Population
    left_out: Array
    #: For each arm that is weighted.
    tasks: tuple[Task, ...]
    solutions: tuple[Solution, ...]
    tolerance: float
    #: The model as it prints, and whose outcome it was tuned on.
    model: str
    tuned_on: str | None
    #: Whether the weights came from elsewhere.
    is_given: bool = False
    #: Whether it is one subgroup of a result, with its weights rescaled.
    is_subgroup: bool = False
    history: History = History()  # noqa: RUF009  A tuple.

    @property
    def units(self) -> Units:
        return self.stated.units

    @cached_property
    def population(self) -> Population:
        """The target that remains."""
        return replace(self.stated, masses=self.stated.masses * ~self.left_out)

    @property
    def estimand(self) -> str:
        return self.stated.name + " among those kept" * bool(self.left_out.any())

    @cached_property
    def weights(self) -> Array:
        """One a unit, summing to 1 in each arm."""
        weights = self.population.target * self.units.is_compared
        for task, solution in zip(self.tasks, self.solutions, strict=True):
            weights[self.units.arm(task.arm.code)] = 0
            weights[task.arm.pool] = solution.weights
        return np.asarray(weights)

    @property
    def has_negative_weights(self) -> bool:
        return bool(self.weights.min() < 0)

    @property
    def signed(self) -> Array:
        return np.where(self.units.treated, self.weights, -self.weights)

    @cached_property
    def arms(self) -> dict[Hashable, ArmFigures]:
        found = {self.units.key(arm): ArmFigures(0.0, 0.0, 0.0, self._ess(arm)) for arm in self.units.arms}
        for task, solved in zip(self.tasks, self.solutions, strict=True):
            found[task.arm.name] = ArmFigures(solved.error, solved.objective, solved.lower_bound, solved.ess)
        return found

    def _ess(self, arm: int) -> float:
        weights = self.weights[self.units.arm(arm)]
        return 1 / float(weights @ weights)

    @cached_property
    def total(self) -> ArmFigures:
        """The sums over the arms, and the controls' effective sample."""
        sums = (sum(getattr(each, name) for each in self.solutions) for name in ("error", "objective", "lower_bound"))
        error, objective, bound = sums
        return ArmFigures(error, objective, bound, self.arms[self.units.key(0)].ess)

    @property
    def gap(self) -> float:
        return max(task.instance.gap(self.total.objective, self.total.lower_bound) for task in self.tasks)

    @property
    def status(self) -> Literal["optimal", "feasible", "given"]:
        if self.is_given:
            return "given"
        is_proven = self.gap <= self.tolerance and all(solution.is_settled for solution in self.solutions)
        return "optimal" if is_proven else "feasible"

    @property
    def proof(self) -> Literal["checked", "solver"]:
        return "checked" if all(solution.is_checked for solution in self.solutions) else "solver"

    @property
    def solver(self) -> str:
        return " and ".join(sorted({solution.solver for solution in self.solutions}))

    @property
    def error(self) -> float:
        """The error, or 0 if it is only what a solver leaves of 0."""
        noise = _SOLVER_NOISE * sum(task.instance.gap_unit for task in self.tasks)
        return self.total.error if self.total.error > noise else 0.0

    @cached_property
    def differences(self) -> pd.DataFrame:
        """Each covariate's standardised mean difference, "before", "after" and from the "target"."""
        return standardised_differences(self.population, self.weights)

    @cached_property
    def subgrouping(self) -> Subgrouping:
        return Subgrouping(self.units)

    @cached_property
    def worst_subgroup(self) -> Imbalance | None:
        """None if no covariate varies."""
        return next(iter(worst_subgroups(self.subgrouping, self.population, self.weights, top=1, depth=2)), None)

    @cached_property
    def unsupported(self) -> dict[int, Array]:
        return unsupported(self.subgrouping, self.population)

    @cached_property
    def is_unsupported(self) -> Array:
        """For each unit, whether some weighted arm has nothing like it."""
        return np.asarray(np.any([places != "" for places in self.unsupported.values()], axis=0))

    @property
    def unsupported_share(self) -> float:
        return float(self.population.target @ self.is_unsupported)

    @property
    def largest_smds(self) -> dict[str, float]:
        """Two arms can agree with each other and both miss the target."""
        largest = self.differences.abs().max()
        return {"max_smd": float(largest["after"]), "max_smd_target": float(largest["target"])}

    @property
    def dropped(self) -> pd.Index:
        labels = self.units.all_labels
        gone = np.ones(len(labels), dtype=bool)
        gone[self.units.row] = self.left_out
        return labels[gone]
