"""Tables of several effects, in the words and digits of a paper."""

from __future__ import annotations

import math

import pandas as pd

from ednm_dsl._inference.effect import SCALES
from ednm_dsl._results.digits import p_text, with_limits


def effects_as_text(table: pd.DataFrame) -> pd.DataFrame:
    """From what `Match.contrasts` or `Match.subgroups` gives."""
    scale = table.attrs["scale"]
    figures = table[["estimate", "low", "high", "se"]].to_numpy()
    heading = f"{SCALES[scale]} ({100 * table.attrs['level']:g}% CI)"
    shown = {heading: [with_limits(value, low, high, se, scale != "difference") for value, low, high, se in figures]}
    shown["p"] = [p_text(p).removeprefix("p ").removeprefix("= ") for p in table["p_value"]]
    if "max_smd" in table:
        shown["Largest |SMD|"] = [f"{smd:.2f}" for smd in table["max_smd"]]
    return pd.DataFrame(shown, table.index)


def joint_test_in_words(table: pd.DataFrame) -> str:
    facts = table.attrs
    if math.isnan(facts["p_value"]):
        return f"There is no test of {facts['test']}."
    details = f"Wald statistic {facts['statistic']:.2f} on {facts['df']} df"
    if facts["allows_for_bias"]:
        details += ", allowing for bias"
    return f"Test of {facts['test']}: {p_text(facts['p_value'])} ({details})"
