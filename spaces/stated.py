"""Spaces whose unit ball the user states directly: features, an operator, or constraints."""

from dataclasses import dataclass
from typing import Any

from ednm_dsl.spaces.balls import Ball
from ednm_dsl.spaces.space import Space
from ednm_dsl.spaces.support.printing import call


@dataclass(frozen=True)
class Stated(Space):
    form: str
    arguments: tuple[Any, ...]

    def unit_ball(self) -> Ball:
        ball: Ball = getattr(Ball, self.form)(*self.arguments)
        return ball

    def __repr__(self) -> str:
        return call(f"Space.{self.form}", *self.arguments)
