"""The first table of a paper: who is in each arm, before and after weighting."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ednm_dsl._input.population import Population
from ednm_dsl._results.balance import moments, standardised_differences, within
from ednm_dsl._results.digits import to_precision
from ednm_dsl.spaces.data.scaling import is_binary
from ednm_dsl.spaces.support.kinds import Floats, Mask


def table_one(population: Population, weights: Floats) -> pd.DataFrame:
    """Every cell is text."""
    units = population.units
    differences = standardised_differences(population, weights)
    known = [units.known_in(name) for name in units.names]
    binary = [bool(is_binary(x[own])) for x, own in zip(units.X.T, known, strict=True)]
    columns = {"Statistic": ["n", "n", *("n (%)" if is_flag else "mean (SD)" for is_flag in binary)]}

    def described(weights: Floats) -> list[str]:
        cells = [_cell(x, weights, known[k], binary[k]) for k, x in enumerate(units.X.T)]
        return [f"{np.count_nonzero(weights):,}", f"{1 / (weights @ weights):,.1f}", *cells]

    for when in ("before", "after"):
        for arm in units.arms:
            own = units.before(arm) if when == "before" else weights * units.arm(arm)
            columns[f"{units.title(arm)} {when}"] = described(own)
        smds = ["" if np.isnan(smd) else f"{smd:z.3f}" for smd in differences[when]]
        columns[f"SMD {when}"] = ["", "", *smds]
    if len(units.weighted) > 1:
        columns["Target"] = described(population.target)
    return pd.DataFrame(columns, pd.Index(["Units", "Effective sample", *units.names], name="covariate"))


def _cell(x: Floats, weights: Floats, known: Mask, binary: bool) -> str:
    """A count is the weighted share of the units that have weight and a value."""
    mean, variance = moments(x - x[0], within(weights, known))
    if np.isnan(mean):
        return ""
    mean += x[0]
    if binary:
        return f"{mean * np.count_nonzero(weights * known):z,.0f} ({100 * mean:z.1f})"
    spread = float(x[known].std())
    if np.isnan(variance):
        return to_precision(mean, spread, 3)
    return f"{to_precision(mean, spread, 3)} ({to_precision(np.sqrt(variance), spread, 3)})"
