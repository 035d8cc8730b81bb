"""The data that an error's symbols stand for, on the whole study or on a part of it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import sympy

from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.data.factored import Factored
from ednm_dsl.spaces.data.implicit import Implicit
from ednm_dsl.spaces.data.partition import Partition
from ednm_dsl.spaces.support.arrays import Array, members


class Nouns(NamedTuple):
    """What messages call one unit of the pool, several, and the units of the target."""

    one: str = "control"
    pool: str = "controls"
    target: str = "treated"


@dataclass(frozen=True, eq=False)
class View:
    """The value of each symbol on some units, and which of those units are in the pool."""

    values: Mapping[Any, Any]
    in_pool: Array
    #: The value and the worst case of a term with no closed form. It takes a solver, so whoever binds supplies it.
    solve_term: Callable[[Any, View, Array], tuple[float, Array | None]]
    nouns: Nouns = Nouns()  # noqa: RUF009  A tuple.
    #: Each unit's base weight, on any scale, if those in the pool differ.
    base: Array | None = None
    #: Errors that took a program of their own to compute, by term and weights.
    solved: dict[Any, Any] = field(default_factory=dict)
    #: For a flow's symbol, the pairs of units that were candidates when it was settled whom to drop.
    starts: dict[Any, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.in_pool)

    def with_values(self, changed: Mapping[Any, Any]) -> View:
        return replace(self, values={**self.values, **changed}, solved={})

    def strata(self, term: Any) -> Iterator[tuple[Array, View]]:
        """The rows and the view of each stratum of an `OverStrata` term."""
        used = term.args[2].atoms(sympy.MatrixSymbol) & self.values.keys()
        for rows in members(self.values[term.args[0]].codes):
            values = {symbol: taken(self.values[symbol], rows) for symbol in used}
            base = None if self.base is None else self.base[rows]
            yield rows, View(values, self.in_pool[rows], self.solve_term, self.nouns, base)


def taken(value: Any, rows: Array) -> Any:
    return value[rows] if hasattr(value, "shape") else value.take(rows)


def stratum_error(term: Any) -> Any:
    """The body of an `OverStrata` term, as an error in its own right."""
    return term.args[2].xreplace({term.args[1]: ex.SIGNED})


def feature_matrix(value: Any) -> Any:
    """A dense or sparse matrix, from any value that stands for features."""
    if isinstance(value, Factored):
        return value.toarray()
    if isinstance(value, Implicit):
        return value.tocsr()
    return value.indicators() if isinstance(value, Partition) else value


def flow_distances(term: Any, view: View) -> Any:
    """The cost of sending mass between two units: over the full flow, that of the shortest path."""
    distances = view.values[term.args[0]]
    return distances.shortest_paths if isinstance(term, ex.Flow) else distances
