"""Whose average effect: the target as a model states it, and in numbers for one study."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl._input.aligning import aligned, checked_masses, numbers_for
from ednm_dsl._input.columns import column, encode_like, is_missing, rows_named
from ednm_dsl._input.frames import own_copy
from ednm_dsl._input.population import ESTIMANDS, Population, TiltRole
from ednm_dsl._input.predictable import is_determined
from ednm_dsl._input.study import Study, content_order
from ednm_dsl.spaces.data.propensity import overlap_weights
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.errors import DataError, ModelError, listing, warn
from ednm_dsl.spaces.support.kinds import Floats, Indices

NAMED = ("ATT", "ATC", "ATE", "ATO")
_WEIGHTED = {"ATT": (0,), "ATC": (1,)}


@dataclass(frozen=True, eq=False)
class Target:
    """One of `ESTIMANDS`. A tilt has `masses`, and another population has a `frame` too."""

    name: str = "ATT"
    masses: pd.Series | None = None
    #: Whether the masses go by their labels rather than their order.
    is_labelled: bool = False
    frame: pd.DataFrame | None = None

    @staticmethod
    def of(target: Any, weights: Any) -> Target:
        if hasattr(target, "columns"):
            frame = own_copy(target)
            if not len(frame):
                raise DataError("The target has no rows. Give at least one.")
            given = np.ones(len(frame)) if weights is None else numbers_for(frame, weights, "the target's weights")
            masses = checked_masses(given, frame.index, "The target's weights")
            return Target("external", pd.Series(masses), frame=frame)
        if weights is not None:
            raise ModelError("weights= goes with a frame. For the study's own rows, pass the weights as the target.")
        if isinstance(target, str) and target.upper() in NAMED:
            return Target(target.upper())
        if isinstance(target, str | Mapping) or not hasattr(target, "__len__"):
            raise ModelError(
                f'A target is "ATT", "ATC", "ATE", "ATO", one number or flag a row, or a frame, not {target!r:.40}. '
                "For a column, pass the column itself."
            )
        is_labelled = isinstance(target, pd.Series)
        index = target.index if is_labelled else pd.RangeIndex(len(target))
        given = pd.Series(target) if isinstance(target, list | tuple) else target
        masses = aligned(index, given, "the target", yes_or_no=True)
        return Target("custom", pd.Series(masses, index), is_labelled)

    @property
    def weighted(self) -> tuple[int, ...]:
        """The arms to be weighted, as far as that is known without a study."""
        return _WEIGHTED.get(self.name, (1, 0))

    @property
    def description(self) -> str:
        return ESTIMANDS[self.name]

    def bind(self, study: Study, needed: Iterable[str] = ()) -> Population:
        """`needed` names the columns that the model reads beside the covariates."""
        if self.frame is not None:
            return self._outside(study, needed)
        units = study._units
        focal, tilt = self._tilt(study)
        name = self._name(study, focal)
        role: TiltRole | None = None
        if name == "custom":
            role = _role_of(tilt, units)
        if role == "base":
            units = replace(units, base=tilt if units.base is None else tilt * units.base)
        masses = tilt if units.sampling is None else tilt * units.sampling
        _refuse_if_empty(units, masses)
        weighted = tuple(arm for arm in units.arms if masses[~units.pool(arm)].any())
        order = _order(units, weighted)
        if order is not None:
            units = replace(units.reordered(order), weighted=weighted)
            masses = masses[order]
        if name == "ATO":
            masses = masses * overlap_weights(units)
        return Population(name, units, masses, role=role, focal=focal)

    def _tilt(self, study: Study) -> tuple[int | None, Floats]:
        """The arm that is the target, if one is, and each unit's mass."""
        units = study._units
        if self.masses is None:
            if self.name == "ATT" and study._treated_arm is None:
                raise ModelError(
                    f"The study has the arms {listing(units.arm_labels)}, so the ATT could be the effect on any of "
                    f'them. Name one, as in treated={units.arm_labels[1]!r}, or use the target "ATE".'
                )
            focal = {"ATT": study._treated_arm, "ATC": 0}.get(self.name)
            return focal, np.ones(len(units)) if focal is None else units.arm(focal).astype(float)
        given = aligned(units.index, self.masses if self.is_labelled else self.masses.to_numpy(), "the target")
        tilt = checked_masses(given[study._kept], units.index[study._kept], "The target's weights")[units.position]
        return next((arm for arm in units.arms if np.array_equal(tilt, units.arm(arm))), None), tilt

    def _name(self, study: Study, focal: int | None) -> str:
        """Masses that only pick out one arm get that arm's estimand."""
        if self.masses is None or focal is None:
            return self.name
        return "ATT" if focal or study._treated_arm == 0 else "ATC"

    def _outside(self, study: Study, needed: Iterable[str]) -> Population:
        assert self.frame is not None and self.masses is not None
        columns = [target_column(self.frame, name) for name in study._covariates]
        others = [target_column(self.frame, name) for name in needed if not study._is_encoded(name)]
        kept = _rows_kept(columns + others, drop_missing=study._missing == "drop")
        if study._units.sampling is not None and np.ptp(self.masses) == 0:
            warn(
                "The study's sampling weights do not apply to another population, only to the study's arms. "
                "Give it its own with weights=, or for a subgroup of the study pass one flag a row."
            )
        encoded = []
        for values, known in zip(columns, study._columns()[1:], strict=True):
            encoded += encode_like(values.iloc[kept], known.iloc[study._kept], fill=study._missing == "indicator")
        X = np.column_stack(encoded)
        masses = checked_masses(self.masses.to_numpy()[kept], self.frame.index[kept], "The target's weights")
        own = study._units.reordered(content_order(study._units.X, study._units.index[study._units.row]))
        order = content_order(X, self.frame.index[kept])
        units = replace(
            own,
            X=np.vstack([own.X, X[order]]),
            codes=np.pad(own.codes, (0, len(X)), constant_values=-1),
            position=np.append(own.position, len(own) + order),
            row=np.append(own.row, len(own.index) + kept[order]),
            sampling=None if own.sampling is None else np.pad(own.sampling, (0, len(X))),
            base=None if own.base is None else np.pad(own.base, (0, len(X))),
            outside=self.frame.index,
            weighted=own.arms,
        )
        return Population(self.name, units, np.pad(masses[order], (len(own), 0)), self.frame)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Target) or (self.name, self.is_labelled) != (other.name, other.is_labelled):
            return False
        pairs = ((self.masses, other.masses), (self.frame, other.frame))
        return all(mine is theirs or (mine is not None and mine.equals(theirs)) for mine, theirs in pairs)

    def __hash__(self) -> int:
        return hash(self.name)

    def __repr__(self) -> str:
        if self.masses is None:
            return repr(self.name)
        noun = "weights" if self.frame is None else "rows of another population"
        return f"<{len(self.masses):,} {noun}>"


def target_column(frame: pd.DataFrame, name: Any) -> pd.Series:
    try:
        return column(frame, name)
    except DataError as cause:
        raise DataError(f"The target needs every column that the model uses. {cause}") from None


def unit_column(study: Study, population: Population, name: str) -> pd.Series:
    """Any column of the frame, or an encoded covariate, with one entry a unit."""
    units = population.units
    if study._is_encoded(name):
        return pd.Series(units.X[:, units.names.index(name)], units.all_labels[units.row], name=name)
    values = column(study._frame, name)
    if population.frame is not None:
        values = pd.concat([values, target_column(population.frame, name).rename(values.name)])
    return values.iloc[units.row]


def _rows_kept(columns: list[pd.Series], drop_missing: bool) -> Indices:
    """Of another population."""
    if not drop_missing:
        return np.arange(len(columns[0]))
    absent = np.any([is_missing(values) for values in columns], axis=0)
    if absent.all():
        raise DataError("Every row of the target has a missing value. Fill them in, or use fewer columns.")
    if absent.any():
        warn(f"Left out of the target for missing values: its {rows_named(columns[0], absent)}.")
    return np.flatnonzero(~absent)


def _refuse_if_empty(units: Units, masses: Floats) -> None:
    if not masses.any():
        raise DataError("The target and the sampling weights have no row in common. Widen the target.")
    for arm in units.arms:
        if not units.pool(arm).any():
            raise DataError(
                f"No {units.who(arm, one=True)} in the target can have weight: each has a sampling "
                "weight of 0, or a gap in what must be observed. Widen the target."
            )


def _role_of(tilt: Floats, units: Units) -> TiltRole:
    arms = [arm for arm in map(units.arm, units.arms) if tilt[arm].any()]
    if len(arms) == 1:
        return "determined" if is_determined(tilt[arms[0]], units.X[arms[0]]) else "one arm"
    # In an order that does not depend on which arm is called treated, nor does the answer.
    order = content_order(units.X, units.index[units.row])
    in_arms = pd.factorize(units.codes[order])[0][:, None] == np.arange(len(units.arms) - 1)
    return "determined" if is_determined(tilt[order], np.column_stack([units.X[order], in_arms])) else "base"


def _order(units: Units, weighted: tuple[int, ...]) -> Indices | None:
    """An order of the units that does not depend on which arm is called treated; None if theirs is one."""
    if weighted == (0,):
        return None
    if weighted == (1,):
        return np.argsort(units.treated, kind="stable")
    return content_order(units.X, units.index[units.row])
