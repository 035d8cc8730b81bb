"""Spaces made from other spaces."""

from dataclasses import dataclass

from ednm_dsl.spaces import balls
from ednm_dsl.spaces.parts.coarsenings import Coarsening
from ednm_dsl.spaces.space import Space, ball_of
from ednm_dsl.spaces.support.printing import AND, ATOM, PLUS, TIMES, call, operand, show


@dataclass(frozen=True)
class Multiple(Space):
    factor: float
    space: Space
    _binding = TIMES

    def unit_ball(self) -> balls.Ball:
        return balls.Dilated(self.factor, ball_of(self.space))

    def __repr__(self) -> str:
        return f"{show(self.factor)} * {operand(self.space, ATOM)}"


@dataclass(frozen=True)
class Sum(Space):
    first: Space
    second: Space
    _binding = PLUS

    def unit_ball(self) -> balls.Ball:
        return balls.Added(ball_of(self.first), ball_of(self.second))

    def __repr__(self) -> str:
        return f"{operand(self.first, PLUS)} + {operand(self.second, TIMES)}"


@dataclass(frozen=True)
class Intersection(Space):
    first: Space
    second: Space
    _binding = AND

    def unit_ball(self) -> balls.Ball:
        return balls.Intersected(ball_of(self.first), ball_of(self.second))

    def __repr__(self) -> str:
        return f"{self.first!r} & {operand(self.second, PLUS)}"


@dataclass(frozen=True)
class On(Space):
    space: Space
    columns: tuple[str, ...]

    def unit_ball(self) -> balls.Ball:
        return balls.OnColumns(ball_of(self.space), self.columns)

    def __repr__(self) -> str:
        return call(f"{operand(self.space, ATOM)}.on", *self.columns)


@dataclass(frozen=True)
class Within(Space):
    space: Space
    columns: tuple[str | Coarsening, ...]

    def unit_ball(self) -> balls.Ball:
        return balls.PerStratum(ball_of(self.space), self.columns)

    def __repr__(self) -> str:
        return call(f"{operand(self.space, ATOM)}.within", *self.columns)
