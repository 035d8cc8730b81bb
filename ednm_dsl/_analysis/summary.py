"""A match at a glance, in a terminal and in Jupyter."""

from __future__ import annotations

from html import escape

import numpy as np

from ednm_dsl._analysis.result import Result
from ednm_dsl.compilers.symbolic.display import paragraph
from ednm_dsl.spaces.support.errors import listing


def _facts(result: Result) -> dict[str, str]:
    solution = result.solution
    units, used = result.units, np.count_nonzero(solution.weights)
    facts = {
        "Model": result.model,
        "Treated": f"{len(result.instance.sources):,} of {units.n1:,}",
        "Controls": f"{used:,} of {units.n0:,} have weight; effective sample {result.ess:,.1f}",
        "Error": f"{result.error:.6g} (worst-case bias per unit of norm)",
    }
    if result.instance.lam:
        facts["Objective"] = f"{solution.objective:.6g}"
    facts["Status"] = (
        f"{solution.status}: lower bound {solution.lower_bound:.6g}, gap {solution.gap:.1e}, by {solution.solver}"
    )
    return facts


def cautions(result: Result) -> list[str]:
    units, solution, kept, notes = result.units, result.solution, len(result.instance.sources), []
    if result.ess < max(kept / 4, 10):
        notes.append(
            f"The effective sample is small: {result.ess:.1f} controls for {kept:,} treated, so the estimate is "
            "noisy. regularized(lam), tune or Weights.bounded spread the weight."
        )
    if len(dropped := result.dropped):
        estimand = f" The estimand changed to the effect on the {kept:,} treated who remain." * (kept < units.n1)
        notes.append(f"{len(dropped):,} units were dropped: {listing(dropped, 5)}.{estimand}")
    if not solution.is_optimal:
        notes.append(
            "Optimality is not proven. The weights and their error are valid, but better ones may exist, down "
            f"to an objective of {solution.lower_bound:.6g}. A time_limit buys more search."
        )
    if result.tuned_on:
        notes.append(f"The model was tuned on the controls' outcome {result.tuned_on!r}; report that.")
    return notes


def summary_text(result: Result) -> str:
    lines = [paragraph(f"{name:11}{value}", 0, 11) for name, value in _facts(result).items()]
    return "\n".join(lines + [paragraph(f"{'Warning':11}{note}", 0, 11) for note in cautions(result)])


def summary_html(result: Result) -> str:
    rows = [*_facts(result).items(), *(("Warning", note) for note in cautions(result))]
    cells = "".join(
        f'<tr><th style="text-align:left">{name}</th><td style="text-align:left">{escape(value)}</td></tr>'
        for name, value in rows
    )
    # The classes keep MathJax from reading a dollar sign in a name as mathematics.
    return f'<table class="tex2jax_ignore mathjax_ignore">{cells}</table>'
