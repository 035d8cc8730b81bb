"""Which of a file's columns the options and the model use, and for what."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass

from ednm_dsl import DataError, Model
from ednm_dsl._cli.outcomes import Stated
from ednm_dsl._cli.targets import target_column
from ednm_dsl._formats.reading import read_table
from ednm_dsl._formats.values import Columns
from ednm_dsl._planning.binding import needs_of

#: As --cluster these are the match's own sets, unless the file has such a column.
_MADE_BY_MATCH = ("pair", "stratum", "match_pair", "match_stratum")


@dataclass(frozen=True)
class Roles:
    #: Every column in use.
    names: list[str]
    #: Those to be read as labels, and those whose codes count even if they have value labels.
    labels: list[str]
    coded: list[str]
    #: The covariates, and the other columns that the model reads.
    modelled: list[str]
    outcomes: list[Stated]
    cluster: str | None


def read_columns(options: Namespace, model: Model) -> tuple[Columns, Roles]:
    """The file's table, and what its columns are for. Some of that depends on which columns it has."""
    needs = needs_of(model.space) | model.weights._needs
    masses = _given(options.sampling_weights, target_column(options), options.adopt, options.imputation)
    readings = [Stated.readings(text) for text in dict.fromkeys(options.outcome or [])]
    # A name such as race_black may be a level of a covariate, which the file does not have.
    levels = [name for name in needs.columns if name.startswith(tuple(f"{each}_" for each in options.covariates))]
    asked = [options.treatment, *options.covariates, *needs.columns, *masses, *options.observed]
    asked += _given(options.cluster, options.by)
    columns = _read(options, asked, [*levels, *_MADE_BY_MATCH], readings)

    outcomes = [_reading_in(columns, own) for own in readings]
    of_outcomes = [name for each in outcomes for name in each.columns]
    if target_column(options) in of_outcomes:
        raise DataError(f"--target names the outcome {options.target!r}. A target must not depend on it.")
    if options.treatment in of_outcomes:
        raise DataError(f"{options.treatment!r} is the treatment. Name the outcome's column.")
    read = [name for name in needs.columns if name not in levels or columns.has(name)]
    cluster = options.cluster
    if cluster in _MADE_BY_MATCH and not columns.has(cluster):
        cluster = None
    numeric = [*options.covariates, *masses, *of_outcomes, *(name for each in outcomes for name in each.predictors)]
    names = list(dict.fromkeys([options.treatment, *numeric, *read, *_given(cluster, options.by)]))
    only_observed = [name for name in dict.fromkeys(options.observed) if name not in names]
    if unknown := [name for name in options.categorical if name not in names + only_observed]:
        raise DataError(f"--categorical names {unknown[0]!r}, which is not among the columns in use.")
    groups = [name for name in needs.strata if name not in needs.compared] + _given(cluster)
    return columns, Roles(
        names=names + only_observed,
        labels=[*options.categorical, *(name for name in groups if name in names and name not in numeric)],
        coded=[options.treatment, *masses, *of_outcomes, *only_observed],
        modelled=list(dict.fromkeys(options.covariates + read)),
        outcomes=outcomes,
        cluster=cluster,
    )


def _read(options: Namespace, asked: list[str], optional: list[str], readings: list[list[Stated]]) -> Columns:
    """The table with the `asked` columns. It may lack the `optional` ones, unless they are treatment or covariate."""
    required = [name for name in asked if name in (options.treatment, *options.covariates) or name not in optional]
    doubtful = [name for name in asked if name not in required]
    for own in readings:
        (required if len(own) == 1 else doubtful).extend(name for reading in own for name in reading.columns)
    table = read_table(options.file, list(dict.fromkeys(required)), options.encoding, options.sheet, doubtful)
    return Columns(table, options.decimal)


def _given(*names: str | None) -> list[str]:
    return [name for name in names if name]


def _reading_in(columns: Columns, readings: list[Stated]) -> Stated:
    """The first reading of --outcome whose columns exist, or else the last, whose absence is then reported."""
    return next((reading for reading in readings if all(map(columns.has, reading.columns))), readings[-1])
