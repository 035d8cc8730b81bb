"""Fits names and labels to an SPSS or Stata file. Whatever has to change is warned of."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

import pandas as pd

from ednm_dsl._formats.codebook import Codebook, ValueLabels
from ednm_dsl._formats.fitting import for_spss, for_stata
from ednm_dsl._formats.labels import labelled
from ednm_dsl._formats.table import Table
from ednm_dsl.spaces.support.errors import listing, warn

_SPSS_RESERVED = {"all", "and", "by", "eq", "ge", "gt", "le", "lt", "ne", "not", "or", "to", "with"}
#: SPSS counts bytes, and Stata characters.
_SPSS_NAME, _SPSS_DATA_LABEL, _SPSS_VARIABLE_LABEL, _SPSS_VALUE_LABEL, _SPSS_NOTE = 64, 64, 256, 120, 80
_STATA_LABEL = 80
_STATA_CODES = range(-2_147_483_647, 2_147_483_621)


def to_stata(rows: pd.DataFrame, table: Table) -> tuple[pd.DataFrame, Codebook]:
    """For a table from any other format."""
    kept = {name: labels for name, labels in table.labels.items() if all(map(_is_stata_code, labels))}
    if lost := [name for name in table.labels if name not in kept]:
        warn(f"Written as labels in place of codes, since Stata labels only whole numbers: {listing(lost)}.")
        rows = rows.assign(**{name: _as_labels(rows[name], table.labels[name]) for name in lost})
    value_labels = {name: {int(code): label for code, label in labels.items()} for name, labels in kept.items()}
    shortener = _Shortener(lambda text, room: text[:room])
    codebook = Codebook(
        shortener.cut(table.data_label, _STATA_LABEL),
        shortener.cut_all(table.variable_labels, _STATA_LABEL),
        value_labels,
    )
    shortener.report("Stata")
    return for_stata(rows), codebook


def _is_stata_code(code: float | str) -> bool:
    return not isinstance(code, str) and code % 1 == 0 and int(code) in _STATA_CODES


def _as_labels(codes: pd.Series, labels: ValueLabels) -> pd.Series:
    return labelled(codes, labels).astype(object).map(str, na_action="ignore")


def to_spss(rows: pd.DataFrame, table: Table) -> tuple[pd.DataFrame, Codebook]:
    if table.spss_file:
        rows, codebook = table.spss_file
    else:
        # Beyond its codes Stata has the labels of .a to .z, which would label nothing here.
        labels = {name: {c: own[c] for c in own if _is_stata_code(c)} for name, own in table.labels.items()}
        rows, codebook = for_spss(rows), Codebook(table.data_label, table.variable_labels, labels)
    names = _spss_names(list(rows))
    shortener = _Shortener(_first_bytes)
    codebook = replace(
        codebook,
        data_label=shortener.cut(codebook.data_label, _SPSS_DATA_LABEL),
        variable_labels=shortener.cut_all(codebook.variable_labels, _SPSS_VARIABLE_LABEL),
        value_labels={name: shortener.cut_all(own, _SPSS_VALUE_LABEL) for name, own in codebook.value_labels.items()},
        notes=[shortener.cut(line, _SPSS_NOTE) for line in codebook.notes],
    )
    shortener.report("SPSS")
    return rows.rename(columns=names), codebook.renamed(names)


def free_in_spss(wanted: str, names: Iterable[str]) -> str:
    """A name for one of the match's columns. To SPSS, `weight` and `WEIGHT` are the same."""
    taken = {name.casefold(): name for name in names}
    name = wanted
    while name in taken:
        name = f"match_{name}"
    if name != wanted:
        warn(f"The data already have a column {taken[wanted]!r}, so the match's is called {name!r}.")
    return name


def _spss_names(names: list[str]) -> dict[str, str]:
    """New names for those that SPSS refuses. No new name displaces one that is fine."""
    owners = {name.casefold(): name for name in reversed(names) if _spss_name(name) == name}
    changed = {}
    for name in names:
        if owners.get(name.casefold()) == name:
            continue
        new = stem = _spss_name(name)
        number = 1
        while new.casefold() in owners:
            number += 1
            new = f"{_first_bytes(stem, _SPSS_NAME - len(str(number)) - 1)}_{number}"
        owners[new.casefold()] = name
        changed[name] = new
    if changed:
        pairs = ", ".join(f"{name!r} as {new!r}" for name, new in changed.items())
        warn(f"Written under other names, since these cannot be given to an SPSS variable: {pairs}.")
    return changed


def _spss_name(name: str) -> str:
    # Beyond ASCII, whatever may continue an identifier is allowed, such as the vowel signs of Hindi.
    allowed = "".join(c if c in ".@#$" or f"a{c}".isidentifier() else "_" for c in name.strip())
    if not allowed[:1].isalpha() or allowed.casefold() in _SPSS_RESERVED:
        allowed = f"v_{allowed.lstrip('_')}"
    return _first_bytes(allowed, _SPSS_NAME)


def _first_bytes(text: str, room: int) -> str:
    return text.encode()[:room].decode(errors="ignore")


class _Shortener:
    """Cuts labels to the room that a format has, and remembers which it cut."""

    def __init__(self, start_of: Callable[[str, int], str]) -> None:
        self._start_of = start_of
        self._too_long: list[str] = []

    def cut(self, label: str, room: int) -> str:
        start = self._start_of(label, room)
        if start != label:
            self._too_long.append(f"{label[:30]}…")
        return start

    def cut_all(self, labels: ValueLabels, room: int) -> ValueLabels:
        return {key: self.cut(label, room) for key, label in labels.items()}

    def report(self, kind: str) -> None:
        if self._too_long:
            warn(f"Cut short, since {kind} has no room for the whole label: {listing(self._too_long)}.")
