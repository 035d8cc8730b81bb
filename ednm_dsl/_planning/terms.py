"""Terms to balance or to report: covariates, any other column of the frame, or SymPy expressions in those."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import sympy

from ednm_dsl._input.columns import encode, is_missing, rows_named
from ednm_dsl._input.population import Population
from ednm_dsl._input.study import Study
from ednm_dsl._input.target import unit_column
from ednm_dsl.spaces.data.matrices import bind_features
from ednm_dsl.spaces.data.units import Units, suggestion
from ednm_dsl.spaces.support.errors import DataError, ModelError

Term: TypeAlias = str | sympy.Basic


def listed_terms(terms: Any) -> tuple[Any, ...]:
    listed = tuple(dict.fromkeys([terms] if isinstance(terms, str | sympy.Basic) else terms))
    if wrong := [term for term in listed if not isinstance(term, str | sympy.Basic)]:
        raise ModelError(f"A term is a column's name or a SymPy expression, not {wrong[0]!r}.")
    return listed


def columns_in(terms: Iterable[Any]) -> tuple[str, ...]:
    names = []
    for term in terms:
        if isinstance(term, str):
            names.append(term)
        else:
            names += sorted(map(str, term.free_symbols))
    return tuple(names)


def on_terms(study: Study, population: Population, terms: Iterable[Any]) -> Units:
    """The same units with these terms as their columns: first the covariates among them, in the study's order."""
    units = population.units
    terms = list(terms)
    further = [name for name in columns_in(terms) if name not in units.names + units.sources]
    wider = _with_columns(study, population, further)
    named = wider.on(term for term in terms if isinstance(term, str))
    formulas = [term for term in terms if not isinstance(term, str)]
    if not formulas:
        return named
    labels = tuple(map(str, formulas))
    X = np.column_stack([named.X, bind_features(formulas, wider)])
    return replace(named, X=X, names=named.names + labels, sources=named.sources + labels)


def _with_columns(study: Study, population: Population, names: list[str]) -> Units:
    units = population.units
    for name in dict.fromkeys(names):
        known = list(map(str, study._frame.columns))
        if name not in known:
            advice = suggestion(name, [*known, *units.names])
            if any(sign in name for sign in "*^/("):
                advice += " A formula must be a SymPy expression, not text."
            raise ModelError(f"{name!r} is not a column of the frame. {advice}")
        values = unit_column(study, population, name)
        absent = is_missing(values)
        if absent.any() and study._missing != "indicator":
            raise DataError(
                f"The column {name!r} is missing (NaN) in {rows_named(values, absent)}. "
                'Fill it in, or use missing="indicator".'
            )
        labels, numbers = zip(*encode(values), strict=True)
        X = np.column_stack([units.X, *numbers])
        units = replace(units, X=X, names=units.names + labels, sources=units.sources + (name,) * len(labels))
        if absent.any():
            units = replace(units, gap_marks={**units.gap_marks, name: labels[-1]})
    return units
