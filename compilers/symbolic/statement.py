"""A unit ball, restated in SymPy with a legend that ties each symbol to its data."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import sympy

from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces import balls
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
        for symbol, (source, restrictions) in self.sources.items():
            visible = units
            for columns in restrictions:
                visible = visible.on(columns)
            yield symbol, source.bind(visible)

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
                return ex.IntersectedSet(self._restate(first, on, u), self._restate(second, on, v - u), u)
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
            case balls.ConvexSet(source):
                return ex.GivenSet(self._matrix(source, on))
        raise TypeError(f"{ball!r} is no known kind of ball")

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
