"""A unit ball, restated in SymPy with a legend that ties each symbol to its data."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from operator import methodcaller
from typing import Any

import sympy

from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces import balls
from ednm_dsl.spaces.data.costs import Capped
from ednm_dsl.spaces.data.partition import Partition
from ednm_dsl.spaces.data.units import Needs, Units
from ednm_dsl.spaces.parts.coarsenings import Coarsening
from ednm_dsl.spaces.support.errors import listing

#: The columns of each `on` above a ball, outermost first.
_Restrictions = tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class Entry:
    tex: str
    meaning: str


@dataclass
class Statement:
    """The ball as a set term, and what the rules need to know about its symbols."""

    ball: Any = None
    legend: dict[Any, Entry] = field(default_factory=dict)
    #: For each symbol: its source, and the restrictions above it.
    sources: dict[Any, tuple[balls.Source, _Restrictions]] = field(default_factory=dict)
    differences: dict[Any, balls.Differences] = field(default_factory=dict)
    #: For each symbol that is worked out from another: that one, and how.
    derived: dict[Any, tuple[Any, Callable[[Any], Any]]] = field(default_factory=dict)
    #: For each cost that is not symmetric, the symbol of its transpose.
    transposes: dict[Any, Any] = field(default_factory=dict)
    #: For each intersection that only caps a cost, the one set that it equals.
    capped: dict[Any, Any] = field(default_factory=dict)
    known_as: dict[Any, str] = field(default_factory=dict)
    needs: Needs = field(default_factory=Needs)
    _uses: Counter[str] = field(default_factory=Counter)

    @staticmethod
    def of(ball: balls.Ball) -> Statement:
        statement = Statement()
        statement.legend[ex.SIGNED] = Entry("a", "the signed weights")
        statement.ball = statement._restate(ball, (), ex.SIGNED)
        return statement

    def bind(self, units: Units) -> Iterator[tuple[Any, Any]]:
        values = {}
        for symbol, (source, restrictions) in self.sources.items():
            visible = units
            for columns in restrictions:
                visible = visible.on(columns)
            values[symbol] = source.bind(visible)
        for symbol, (origin, made) in self.derived.items():
            values[symbol] = made(values[origin])
        yield from values.items()

    def _restate(self, ball: balls.Ball, on: _Restrictions, v: Any) -> Any:
        """`v` is the vector at which this ball's support will be taken; the legend speaks of it."""
        match ball:
            case balls.WithConstants(inner):
                return ex.ShiftedSet(self._restate(inner, on, v))
            case balls.Dilated(factor, inner):
                return ex.DilatedSet(ex.number(factor), self._restate(inner, on, v))
            case balls.Added(first, second):
                return ex.AddedSet(self._restate(first, on, v), self._restate(second, on, v))
            case balls.Intersected(first, second):
                u = self._symbol("u", "u", f"the part of {ex.as_text(v)} that the first ball answers for", 1)
                both = ex.IntersectedSet(self._restate(first, on, u), self._restate(second, on, v - u), u)
                if capped := self._capped(both.args[0], both.args[1]) or self._capped(both.args[1], both.args[0]):
                    self.capped[both] = capped
                    del self.legend[u]
                return both
            case balls.OnColumns(inner, columns):
                return self._restate(inner, (*on, columns), v)
            case balls.PerStratum(inner, columns):
                strata = self._strata(columns, on)
                letter = "a" if v == ex.SIGNED else "v"
                meaning = f"the entries of {ex.as_text(v)} in stratum s; each matrix beside it is cut likewise"
                part = self._symbol(f"{letter}ₛ", f"{letter}^{{(s)}}", meaning, 1)
                return ex.StratifiedSet(strata, self._restate(inner, on, part), part)
        return self._restate_leaf(ball, on)

    def _restate_leaf(self, ball: balls.Ball, on: _Restrictions) -> Any:
        """A ball with no other ball inside it."""
        match ball:
            case balls.Image(balls.Root(gram), p):
                return ex.ImageSet(ex.SquareRoot(self._matrix(gram, on)), ex.number(p))
            case balls.Image(balls.Source() as source, p, known_as):
                symbol = self._matrix(source, on)
                self.known_as[symbol] = known_as
                return ex.ImageSet(symbol, ex.number(p))
            case balls.Preimage(balls.Differences(source) as differences, p):
                return ex.PreimageSet(self._difference_operator(self._matrix(source, on), differences), ex.number(p))
            case balls.Preimage(balls.Source() as source, p):
                return ex.PreimageSet(self._matrix(source, on), ex.number(p))
            case balls.Limited(differences):
                return self._limited(self._matrix(differences.distances, on), differences)
            case balls.ConvexSet(source):
                return ex.GivenSet(self._matrix(source, on))
        raise TypeError(f"{ball!r} is no known kind of ball")

    def _limited(self, symbol: Any, differences: balls.Differences) -> Any:
        self.differences[symbol] = differences
        if not differences.is_symmetric:
            tex = rf"{{{self.legend[symbol].tex}^\top}}"
            transpose = self._symbol(f"{symbol}ᵀ", tex, f"{symbol} with each pair swapped, which limits −f", ex.n)
            self.derived[transpose] = symbol, methodcaller("reversed")
            self.differences[transpose] = differences
            self.transposes[symbol] = transpose
        return ex.LimitedSet(symbol)

    def _capped(self, ball: Any, bound: Any) -> Any:
        """The two as one set, if the first limits differences and the second only the range. Otherwise None."""
        (factor, symbol), (span, discrete) = self._as_limits(ball), self._as_limits(bound)
        if symbol is None or discrete is None:
            return None
        stated = self.differences[symbol]
        on, bound_on = self._restrictions(symbol), self._restrictions(discrete)
        # If the range's columns are fewer, it also makes f equal at units that the cost tells apart.
        has_all_columns = on[: len(bound_on)] == bound_on and stated.reads_covariates
        if not (self.differences[discrete].is_discrete and has_all_columns) or stated.has_caliper:
            return None
        ceiling = span / factor
        capped = self._symbol("M", "M", f"the lesser of {symbol}ᵢⱼ and {ceiling:.6g}", ex.n)
        self.derived[capped] = symbol, partial(Capped.of, ceiling=ceiling)
        limited = self._limited(capped, replace(stated, is_discrete=False))
        return limited if factor == 1 else ex.DilatedSet(ex.number(factor), limited)

    def _as_limits(self, ball: Any) -> tuple[float, Any]:
        """c and D if the set is c times that of the limits D on differences. Otherwise D is None."""
        ball = self.capped.get(ball, ball)
        if isinstance(ball, ex.DilatedSet):
            factor, symbol = self._as_limits(ball.args[1])
            return factor * float(ball.args[0]), symbol
        if isinstance(ball, ex.PreimageSet) and isinstance(ball.args[0], ex.DifferenceOperator):
            return 1.0, ball.args[0].args[0]
        return 1.0, ball.args[0] if isinstance(ball, ex.LimitedSet) else None

    def _restrictions(self, symbol: Any) -> _Restrictions:
        return self._restrictions(self.derived[symbol][0]) if symbol in self.derived else self.sources[symbol][1]

    def _difference_operator(self, symbol: Any, differences: balls.Differences) -> Any:
        self.differences[symbol] = differences
        operator = ex.DifferenceOperator(symbol)
        tex = self.legend[symbol].tex
        meaning = f"the operator with one row (fᵢ − fⱼ)/{symbol}ᵢⱼ for each pair of units"
        self.legend[operator] = Entry(rf"\Delta({tex})", meaning)
        if differences.neighbours > 1:
            meaning = f"{differences.neighbours} neighbours for {symbol}; 1 for a unit of the arm being weighted"
            self.legend[f"kᵢ({symbol})"] = Entry(f"k_i({tex})", meaning)
        return operator

    def _strata(self, columns: tuple[str | Coarsening, ...], on: _Restrictions) -> Any:
        names = tuple(name for name in columns if isinstance(name, str))
        meaning = f"the strata of {listing(columns)}"
        source = balls.Source("𝒮", r"\mathcal{S}", meaning, partial(strata_of, columns), Needs(strata=names))
        # Only a coarsening reads the covariates, so `on` does not bear on named columns.
        return self._matrix(source, () if names == columns else on)

    def _matrix(self, source: balls.Source, on: _Restrictions) -> Any:
        meaning = source.meaning + (f", using only {listing(on[-1])}" if on else "")
        symbol = self._symbol(source.name, source.tex, meaning, ex.n)
        self.sources[symbol] = (source, on)
        self.needs = self.needs | source.needs
        return symbol

    def _symbol(self, name: str, tex: str, meaning: str, columns: Any) -> Any:
        self._uses[name] += 1
        use = self._uses[name]
        if use > 1:
            name += str(use).translate(ex.SUBSCRIPTS)
            tex = f"{{{tex}_{{{use}}}}}"
        symbol = sympy.MatrixSymbol(name, ex.n, columns)
        self.legend[symbol] = Entry(tex, meaning)
        return symbol


def strata_of(columns: tuple[str | Coarsening, ...], units: Units) -> Partition:
    keys = tuple((by, units.exact[by]) if isinstance(by, str) else ("cell", by._bind(units).codes) for by in columns)
    return Partition.crossing((values for _, values in keys), keys)
