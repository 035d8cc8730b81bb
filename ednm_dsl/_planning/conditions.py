"""The conditions of a weight set, and their numbers for one arm."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

from ednm_dsl._input.population import Population
from ednm_dsl._input.study import Study
from ednm_dsl._planning.binding import on_whole_arm
from ednm_dsl._planning.terms import Term, columns_in, on_terms
from ednm_dsl._results.balance import standardising_spread
from ednm_dsl.compilers.bound.arms import Arm
from ednm_dsl.compilers.bound.weight_sets import Band, WeightSet
from ednm_dsl.compilers.symbolic.weight_shape import WeightShape
from ednm_dsl.spaces.data.conic import checked_constraints
from ednm_dsl.spaces.data.units import Needs, Units, call_users


@dataclass(frozen=True)
class Condition:
    text: str
    shape: WeightShape
    #: For `balanced`: each group of terms, and its tolerance. For `custom`: the rule.
    balanced: tuple[tuple[tuple[Any, ...], float], ...] = ()
    rule: Callable[..., Any] | None = None
    #: For `general`: the conditions inside it.
    inner: tuple[Condition, ...] = ()


@dataclass(frozen=True)
class Conditions:
    """What `Weights` is, without the calls that build it. Weights must meet all of them."""

    _conditions: tuple[Condition, ...]

    @property
    def _shape(self) -> WeightShape:
        return reduce(WeightShape.__and__, (condition.shape for condition in self._conditions))

    @property
    def _all_conditions(self) -> list[Condition]:
        return [each for outer in self._conditions for each in (outer, *outer.inner)]

    @property
    def _terms(self) -> list[Term]:
        return [term for each in self._all_conditions for terms, _ in each.balanced for term in terms]

    @property
    def _needs(self) -> Needs:
        return Needs(balanced=columns_in(self._terms))

    def _with_sides(self, allowed: WeightSet, study: Study, population: Population, arm: Arm) -> WeightSet:
        """The side constraints in numbers for one arm, and for the target that remains."""
        units = population.units
        bands, rules = [], []
        for condition in self._all_conditions:
            for terms, width in condition.balanced:
                X = on_terms(study, population, terms).X
                spread = standardising_spread(X, population)
                X = X - X[0]
                X = (X[arm.rows] - population.target @ X) / spread
                # Weighted arms get half the tolerance each, so that it holds between any two of them too.
                bands.append(Band(X[arm.view.in_pool], width / min(len(units.weighted), 2), X[~arm.view.in_pool]))
            if condition.rule:
                from ednm_dsl.compilers.programs.rules import examined

                seen = study._seen_from(arm.code)
                rules.append(examined(partial(_apply_rule, condition.rule, seen, arm, units), len(arm.pool)))
        return replace(allowed, bands=tuple(bands), rules=tuple(rules))


def _apply_rule(rule: Callable[..., Any], study: Study, arm: Arm, units: Units, weights: Any) -> list[Any]:
    what = "The custom weight rule"
    constraints = call_users(rule, what, on_whole_arm(weights, arm, units), study)
    return checked_constraints(constraints, what)
