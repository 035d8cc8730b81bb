"""The target in numbers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.errors import listing
from ednm_dsl.spaces.support.kinds import Floats

ESTIMANDS = {
    "ATT": "the effect on the treated",
    "ATC": "the effect on the controls",
    "ATE": "the effect on all units",
    "ATO": "the effect on the overlap population",
    "custom": "the effect on the given target",
    "external": "the effect on another population",
}
#: By chance about 2/n of a target lies beyond n units like it. A warning needs this many times 1/n, and this share.
_BEYOND_CHANCE, _NOTABLE = 10, 0.05

#: A custom target is "determined" by the covariates, or else multiplies the "base" weights. It cannot do that if it
#: lies in "one arm", since the other would have nobody left.
TiltRole = Literal["determined", "base", "one arm"]
ONE_ARM = (
    "The target is a part of one arm that the covariates do not determine, so the other arm serves it with all its "
    "units, from inside the subgroup or not. Add what defines the subgroup to the covariates, or study its rows alone."
)


@dataclass(frozen=True, eq=False)
class Population:
    #: One of `ESTIMANDS`.
    name: str
    units: Units
    #: Each unit's weight in the target, on any scale.
    masses: Floats
    #: The rows of `units.outside`.
    frame: pd.DataFrame | None = None
    role: TiltRole | None = None
    #: For the ATT and the ATC, the arm that is the target.
    focal: int | None = None

    @cached_property
    def target(self) -> Floats:
        return np.asarray(self.masses / self.masses.sum())

    @property
    def description(self) -> str:
        text = f"the effect on the {self.focal_name}" if self.focal_name else ESTIMANDS[self.name]
        if self.units.sampling is not None and self.frame is None:
            return f"{text}, under the sampling weights"
        return text

    @property
    def focal_name(self) -> str | None:
        """Among three or more arms, "the treated" would not say which."""
        return self.units.who(self.focal) if self.focal is not None and self.units.arm_labels else None

    def beyond_reach(self) -> Iterator[str]:
        """For each weighted arm, the columns in which the target lies outside its range."""
        units = self.units
        held = self.masses > 0
        X, shares = units.X[held], self.target[held]
        for code in units.weighted:
            arm = units.X[units.pool(code)]
            low, high = arm.min(axis=0), arm.max(axis=0)
            mean = X[0] + shares @ (X - X[0])
            outside = shares @ ((low > X) | (high < X))
            is_notable = (outside > max(_NOTABLE, _BEYOND_CHANCE / len(arm))) | (mean < low) | (mean > high)
            if self.frame is not None:  # Even one row far from the whole study is more likely a slip than chance.
                study = units.X[units.in_study]
                overhang = np.maximum(study.min(axis=0) - X.min(axis=0), X.max(axis=0) - study.max(axis=0))
                is_notable |= overhang > study.std(axis=0)
            is_notable &= outside > 0
            if is_notable.any():
                found = (f"{listing([units.names[k]])} ({outside[k]:.1%} of it)" for k in np.flatnonzero(is_notable))
                yield (
                    f"The target lies outside the range of the {units.who(code).removesuffix(' units')} in "
                    f"{', '.join(found)}. No weights reach there, so that part rests on the space alone. "
                    "Narrow the target to where the arms overlap."
                )
