"""The object that `--json` prints."""

from __future__ import annotations

import json
import math
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl import Estimate, Imputations, Match, Sensitivity
from ednm_dsl._cli.text import design_cautions, matches_of
from ednm_dsl._findings.findings import Comparison, Findings
from ednm_dsl._results.subgroups import as_table

_FIGURES = ("se", "interval", "p_value", "level", "max_bias", "allowance", "breakdown", "df")
_WORDS = ("outcome", "scale", "adjust")
_OF_THE_SOLVE = ("error", "objective", "lower_bound", "gap", "status", "proof", "solver", "ess")


def as_json(design: Match | Imputations, findings: list[Findings], without_outcome: int, sensitivity: bool) -> str:
    """The first outcome's figures stand at the top. With imputations, so do the first imputation's own."""
    outcomes = [_of_outcome(found, sensitivity) for found in findings]
    matches = list(map(_of_match, matches_of(design)))
    record = {
        **(outcomes[0] if outcomes else _of_estimate(None)),
        **matches[0],
        **{name: max(each[name] for each in matches) for name in ("max_smd", "max_smd_target")},
        "n_missing_outcome": without_outcome,
        "balance": json.loads(design.balance().to_json(orient="index", double_precision=15)),
        "warnings": design_cautions(design),
        "outcomes": outcomes,
        "imputations": matches if len(matches) > 1 else None,
    }
    return json.dumps(_plain(record), allow_nan=False)


def _of_match(match: Match) -> dict[str, Any]:
    result = match._result
    worst = result.worst_subgroup
    return {
        **{name: getattr(match, name) for name in _OF_THE_SOLVE},
        "n_treated": match._study.n1 - int((result.left_out & (result.units.codes > 0)).sum()),
        "n_control": match._study.n0,
        "n_dropped": len(match.dropped),
        **result.largest_smds,
        "worst_subgroup": worst and as_table([worst]).to_dict("records")[0],
        "unsupported": {"n": int(result.is_unsupported.sum()), "share": result.unsupported_share},
        "estimand": match.estimand,
        "arms": {name: asdict(figures) for name, figures in match.arms.items()},
        "model": repr(match.model),
    }


def _of_outcome(found: Findings, sensitivity: bool) -> dict[str, Any]:
    comparisons = [_of_comparison(each, sensitivity) for each in found.comparisons]
    curves = found.at_horizon
    survival = {"survival": None if curves is None else curves.reset_index().to_dict("records")}
    if found.contrasts is None:
        return comparisons[0] | survival
    contrasts = [{"arm": each.arm, **own} for each, own in zip(found.comparisons, comparisons, strict=True)]
    shared = {name: contrasts[0][name] for name in ("level", *_WORDS)}
    return _of_estimate(None) | shared | survival | {"contrasts": contrasts, "joint_test": _test(found.contrasts)}


def _of_comparison(found: Comparison, sensitivity: bool) -> dict[str, Any]:
    record = _of_estimate(found.estimate)
    record["hazard_ratio"] = found.hazard_ratio and _of_estimate(found.hazard_ratio)
    if sensitivity:
        record["sensitivity"] = found.sensitivity and _of_sensitivity(found.sensitivity)
    if (table := found.subgroups) is not None:
        rows = table.rename_axis("level").reset_index().to_dict("records")
        record["subgroups"] = {"by": table.index.name, "levels": rows, "test": _test(table)}
    return record


def _of_sensitivity(found: Sensitivity) -> dict[str, Any]:
    odds, odds_limit = found._figures.odds or (None, None)
    record = {name: getattr(found, name) for name in ("robustness", "robustness_limit", "gamma")}
    return record | {"odds": odds, "odds_limit": odds_limit, "benchmarks": found.benchmarks().to_dict("index")}


def _of_estimate(estimate: Estimate | None) -> dict[str, Any]:
    if estimate is None:
        return dict.fromkeys(("estimate", *_FIGURES, *_WORDS, "means", "evalue"))
    record = {"estimate": estimate.value, **{name: getattr(estimate, name) for name in _FIGURES + _WORDS}}
    if math.isnan(estimate.se):
        record["interval"] = None
    record["evalue"] = estimate._evalue_if_any
    return record | {"means": None if estimate.means is None else estimate.means.to_dict()}


def _test(table: pd.DataFrame) -> dict[str, Any]:
    return {name: table.attrs[name] for name in ("statistic", "df", "p_value")}


def _plain(value: Any) -> Any:
    """JSON has no infinity and no NaN, so they become null. A label of any other type becomes text."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | str | None) else str(value)
