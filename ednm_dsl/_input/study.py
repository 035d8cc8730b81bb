"""A study: the user's data, and the arrays that the compiler gets from it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sized
from copy import copy
from dataclasses import replace
from typing import Literal, cast

import numpy as np
import pandas as pd

from ednm_dsl._input.aligning import checked_masses, numbers_for
from ednm_dsl._input.arms import arms_of
from ednm_dsl._input.columns import column, encode, is_missing, rows_named
from ednm_dsl._input.frames import own_copy
from ednm_dsl.spaces.data.propensity import log_propensities, propensity_logit
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.arguments import Choice, typechecked
from ednm_dsl.spaces.support.arrays import Array, row_hashes
from ednm_dsl.spaces.support.errors import DataError, listing, warn
from ednm_dsl.spaces.support.heard import listening
from ednm_dsl.spaces.support.hints import Column, Frame, Matrix, PerRow

#: A study is warned of if it has more than this many columns,
_FEW_COLUMNS = 100
#: and fewer than this many rows for each of them.
_FEWEST_ROWS_A_COLUMN = 4


class Study:
    """The data: units with a treatment and covariates.

    Parameters
    ----------
    frame : pandas.DataFrame or polars.DataFrame
        One row for each unit. It is copied. Columns other than the covariates affect the weights only if a model names
        them.
    treatment : str or int
        The name of the treatment's column. Its values are 0/1, boolean, yes/no, Y/N, T/F or treated/control. For
        other values, see `treated` and `reference`.
    covariates : str or list of str
        The names of the columns to balance.
    treated : hashable, optional
        The value that marks the treated, for a treatment with any other two values. With three or more arms, it names
        the arm that is the target population of the ATT.
    reference : hashable, optional
        The value that marks the comparator. With it, the treatment may have three or more arms, up to 20. Each is then
        weighted towards one target population, and `Match.contrasts` compares them.
    missing : {"raise", "drop", "indicator"}, default "raise"
        What to do about missing values. `"drop"` leaves out the rows that lack a covariate, the treatment or a column
        that the model names. `"indicator"` fills in a covariate's median, and adds a 0/1 column such as `age_missing`.
    sampling_weights : str or array-like, optional
        How many people each row stands for, as a column's name or one number a row. They multiply both the target
        population and each arm's base weights.
    observed : str or list of str, optional
        Columns, such as the outcome, that a row must have in order to get weight. A row that lacks one stays in the
        target population, and the rest of its arm is weighted to stand for it. That assumes that, given the covariates
        and the arm, whether a value is missing has nothing to do with the value.

    Raises
    ------
    DataError
        If a column is absent or cannot be encoded, a value is missing under `missing="raise"`, or the treatment has
        more than two values and no `reference`.

    Notes
    -----
    **Encoding.** Text and categorical covariates become one 0/1 column for each level, with names such as `race_black`.
    Dates, times of day and durations count days. A float32 is read as the decimal that it prints as. Text that is
    mostly numbers, or that has a different label in nearly every row, is refused: make it categorical if it really is a
    factor.

    **Base weights.** Each arm starts from base weights b. They are all 1, unless `sampling_weights`, `observed` or a
    subgroup in `Model.targeting` changes them. A row with a base weight of 0 gets no weight. Among the others, the
    penalty and the rule for ties use ΣW²/b in place of ΣW², with b scaled to a mean of 1. So exact cells give MatchIt's
    weights, and a row with a sampling weight of 3 counts as three copies of it would. There are limits:

    - Pairs, subsets and kernels without a penalty can use base weights only to break ties, and a warning says so. If
      the sampling depends on the outcome, use `Space.linear()`, cells or a penalised kernel, with
      `Weights.probability()`.
    - Default scales, such as whitening and a kernel's bandwidth, ignore them, and so does the ATO's propensity score. A
      bound on the weights holds for each row.
    - To compare with copied rows under a penalty, also multiply `lam` by the mean sampling weight.
    - With `observed`, an arm that has gaps is weighted too, so `Weights.subset(n1)` cannot serve it. Use
      `Weights.probability()`, or leave those rows out.

    Examples
    --------
    >>> from ednm_dsl import Study, datasets
    >>> Study(datasets.lalonde(), treatment="treat", covariates=["age", "educ", "re74"])
    <Study of 185 treated and 260 controls on 'age', 'educ', 're74'>
    """

    @typechecked
    def __init__(
        self,
        frame: Frame,
        treatment: str | int,
        covariates: str | Iterable[Hashable],
        *,
        treated: Hashable | None = None,
        reference: Hashable | None = None,
        missing: Choice[Literal["raise", "drop", "indicator"]] = "raise",
        sampling_weights: Column | None = None,
        observed: str | int | Iterable[Hashable] | None = None,
    ) -> None:
        if missing not in ("raise", "drop", "indicator"):
            raise DataError(f'missing must be "raise", "drop" or "indicator", not {missing!r}.')
        self._frame = own_copy(frame)
        self._missing = missing
        self._treatment = treatment
        self._covariates = list(dict.fromkeys([covariates] if isinstance(covariates, str) else covariates))
        if not self._covariates:
            raise DataError("There are no covariates. Name at least one column to match on.")
        if treatment in self._covariates:
            raise DataError(f"The treatment {treatment!r} is among the covariates. Leave it out of them.")
        self._treated, self._reference = treated, reference
        self._sampling: Array | None = None
        if sampling_weights is not None:
            self._sampling = numbers_for(self._frame, sampling_weights, "the sampling weights")
        if isinstance(observed, str | int):
            observed = [observed]
        self._observed = [] if observed is None else list(observed)
        #: As far as they can be written down.
        self._options: dict[str, object] = {"treatment": treatment, "covariates": self._covariates, "treated": treated}
        self._options |= {"reference": reference, "missing": missing, "observed": self._observed or None}
        if isinstance(sampling_weights, str | int):
            self._options["sampling_weights"] = sampling_weights
        with listening() as self._warnings:
            self._use_rows(_complete_rows(self._columns(), missing))
            _warn_if_wide(self._units)

    def _columns(self) -> list[pd.Series]:
        return [column(self._frame, name) for name in (self._treatment, *self._covariates)]

    def _use_rows(self, kept: Array) -> None:
        self._kept = kept
        columns = self._columns()
        if len(kept) < len(self._frame):
            columns = [values.iloc[kept] for values in columns]
        codes, labels, self._treated_arm = arms_of(columns[0], self._treated, self._reference)
        encoded = [(str(values.name), *pair) for values in columns[1:] for pair in encode(values)]
        X = np.column_stack([numbers for _, _, numbers in encoded])
        order = content_order(X, columns[0].index, codes == 0)
        names = _distinct_names(encoded)
        sources = tuple(source for source, _, _ in encoded)
        self._units = Units(
            X[order], codes[order], order, names, sources, self._frame.index, self._kept[order], arm_labels=labels
        )
        self._units.X.flags.writeable = False
        # A covariate's last column is the one that marks its gaps.
        last_columns = dict(zip(sources, names, strict=True))
        gappy = [str(values.name) for values in columns[1:] if is_missing(values).any()]
        self._units = replace(self._units, gap_marks={source: last_columns[source] for source in gappy})
        if self._sampling is not None:
            sampling = checked_masses(self._sampling[kept], self._frame.index[kept], "The sampling weights")[order]
            if not np.bincount(codes[order], sampling).all():
                raise DataError("The sampling weights are 0 throughout one arm. Some unit of each needs a weight.")
            self._units = replace(self._units, sampling=sampling, base=sampling)
        self._leave_unobserved_out_of_pools()

    def _leave_unobserved_out_of_pools(self) -> None:
        units = self._units
        has_gap = np.zeros(len(self._frame), dtype=bool)
        for name in self._observed:
            values = column(self._frame, name)
            has_gap |= is_missing(values)
            if not is_missing(values).any() and values.nunique() == 2:
                warn(
                    f"The column {name!r} has no gaps, so every row counts as observed in it. If it is a flag, "
                    "name the outcome itself as observed, and make that missing where it was not seen."
                )
        if not has_gap[units.row].any():
            return
        base = 1.0 if units.base is None else units.base
        self._units = replace(units, base=np.where(has_gap[units.row], 0.0, base))
        for arm in units.arms:
            if not self._units.pool(arm).any():
                raise DataError(
                    f"Every {units.who(arm, one=True)} has a gap in {listing(self._observed)}, so none can have "
                    "weight. Fill some in, or name other columns in observed=."
                )

    @staticmethod
    def from_arrays(X: Matrix, T: PerRow) -> Study:
        """Make a study from a matrix of covariates and a vector of treatments.

        Parameters
        ----------
        X : array-like or DataFrame
            The covariates, of the shape (n, d) or (n,). An array's columns are named `x0`, `x1` and so on. A frame
            keeps its own names.
        T : array-like
            The n treatment indicators.

        Returns
        -------
        Study
            The study of all the columns of `X`.

        Raises
        ------
        DataError
            If the shapes do not agree, or `X` and `T` are pandas objects with different indexes.

        Examples
        --------
        >>> from ednm_dsl import Study
        >>> Study.from_arrays([[30, 12], [41, 9], [35, 16]], [1, 0, 0])
        <Study of 1 treated and 2 controls on 'x0', 'x1'>
        """
        if np.ndim(X) not in (1, 2) or np.ndim(T) not in (1, 2) or np.size(T) != len(cast(Sized, X)):
            raise DataError(f"X has the shape {np.shape(X)} and T {np.shape(T)}. They need (n, d) or (n,), and (n,).")
        if hasattr(X, "columns"):
            frame = own_copy(X)
        else:
            frame = pd.DataFrame(X).infer_objects()
            frame.columns = [f"x{k}" for k in range(frame.shape[1])]
        if isinstance(T, pd.Series) and isinstance(X, pd.DataFrame | pd.Series) and not T.index.equals(X.index):
            raise DataError("X and T have different indexes. Align them, or pass T.to_numpy().")
        covariates = list(frame.columns)
        treatment = "T"
        while treatment in covariates:
            treatment += "_"
        frame[treatment] = np.ravel(T)
        return Study(frame, treatment, covariates)

    @property
    def n1(self) -> int:
        """The number of treated units. With three or more arms, it counts all but the reference."""
        return len(self._units) - self.n0

    @property
    def n0(self) -> int:
        """The number of controls, or of units in the reference arm."""
        return self._units.n0

    @property
    def X(self) -> pd.DataFrame:
        """The encoded covariates, in the input's order and with its index. A factor has a column for each level."""
        return self._units.frame().set_axis(self._frame.index[self._kept])

    @property
    def T(self) -> pd.Series:
        """Whether each unit is treated; `study.X[~study.T]` lines up with the controls' weights.

        With three or more arms, it is each unit's label.
        """
        units = self._units
        codes = units.to_input_order(units.codes)
        arms = pd.Categorical.from_codes(codes, list(units.arm_labels)) if units.arm_labels else codes == 1
        return pd.Series(arms, self._frame.index[self._kept], name=self._treatment)

    @property
    def propensity(self) -> pd.Series | pd.DataFrame:
        """The propensity score: each unit's probability of treatment, from a logistic regression on the covariates.

        For a caliper on the probability, which is MatchIt's default, put it in a column and name that in `Caliper.on`.
        With three or more arms, it is a frame with each arm's probability, from a multinomial regression.
        """
        from scipy.special import expit

        if labels := self._units.arm_labels:
            scores = self._units.to_input_order(np.exp(log_propensities(self._units)))
            return pd.DataFrame(scores, self._frame.index[self._kept], list(labels))
        scores = self._units.to_input_order(expit(propensity_logit(self._units)[:, 0]))
        return pd.Series(scores, self._frame.index[self._kept], name="propensity")

    def __repr__(self) -> str:
        units = self._units
        sizes = f"{self.n1:,} treated and {self.n0:,} controls"
        if units.arm_labels:
            sizes = ", ".join(f"{units.arm(arm).sum():,} {units.key(arm)!r}" for arm in units.arms)
        return f"<Study of {sizes} on {listing(self._covariates, 12)}>"

    def _complete_in(self, strata: Iterable[str]) -> Study:
        """With missing="drop", the study without the rows that lack one of these columns."""
        if self._missing != "drop":
            return self
        columns = [column(self._frame, name).iloc[self._kept] for name in strata if not self._is_encoded(name)]
        if not columns:
            return self
        complete = _complete_rows(columns, "drop")
        if len(complete) == len(self._kept):
            return self
        narrowed = copy(self)
        narrowed._use_rows(self._kept[complete])
        return narrowed

    def _is_encoded(self, name: str) -> bool:
        """Whether this names a level's or an indicator's column, which the frame does not have."""
        return name in self._units.names and name not in self._units.sources

    def _seen_from(self, arm: int) -> Study:
        """The same rows, with this arm as the controls and all others as the treated."""
        seen = copy(self)
        seen._units = replace(self._units, codes=(self._units.codes != arm).astype(np.int8), arm_labels=())
        return seen


def _warn_if_wide(units: Units) -> None:
    rows, columns = units.X.shape
    if columns > max(_FEW_COLUMNS, rows / _FEWEST_ROWS_A_COLUMN):
        warn(
            f"The covariates make {columns:,} columns for {rows:,} rows. No weights can balance so many closely, and "
            "the work may take many minutes. Keep those that may confound, or summarise them in a few scores."
        )


def _complete_rows(columns: list[pd.Series], missing: str) -> Array:
    """The rows in use. Unless rows are dropped, `columns` starts with the treatment, which takes no indicator."""
    incomplete = np.zeros(len(columns[0]), dtype=bool)
    required = columns[:1] if missing == "indicator" else columns
    for values in required:
        absent = is_missing(values)
        if absent.any() and missing != "drop":
            other = "" if values is columns[0] else ' or missing="indicator"'
            raise DataError(
                f"The column {values.name!r} is missing (NaN) in {rows_named(values, absent)}. "
                f'Fill it in, or use missing="drop"{other}.'
            )
        incomplete |= absent
    if incomplete.any():
        warn(f"Left out for missing values: {rows_named(columns[0], incomplete)}.")
    return np.flatnonzero(~incomplete)


def content_order(X: Array, index: pd.Index, *groups: Array) -> Array:
    """Identical rows are told apart by their labels, so shuffling a frame changes nothing at all."""
    return np.lexsort((np.asarray(pd.util.hash_pandas_object(index, categorize=False)), row_hashes(X), *groups))


def _distinct_names(encoded: list[tuple[str, str, Array]]) -> tuple[str, ...]:
    """The columns' names, with a level's name lengthened where it would pass for another column."""
    taken = {source for source, _, _ in encoded}
    names = []
    for source, name, _ in encoded:
        is_level = name != source
        while is_level and name in taken:
            name += "_"
        taken.add(name)
        names.append(name)
    return tuple(names)
