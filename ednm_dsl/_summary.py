"""A match at a glance, in a terminal and in Jupyter."""

from __future__ import annotations

from html import escape
from typing import TYPE_CHECKING

import numpy as np

from ednm_dsl.compilers.symbolic.display import paragraph
from ednm_dsl.spaces.support.errors import listing

if TYPE_CHECKING:
    from ednm_dsl._match import Match


def _facts(match: Match) -> dict[str, str]:
    study, used = match._study, np.count_nonzero(match._solution.weights)
    facts = {
        "Model": repr(match.model),
        "Treated": f"{len(match._instance.sources):,} of {study.n1:,}",
        "Controls": f"{used:,} of {study.n0:,} have weight; effective sample {match.ess:,.1f}",
        "Error": f"{match.error:.6g} (worst-case bias per unit of norm)",
    }
    if match.model.lam:
        facts["Objective"] = f"{match.objective:.6g}"
    facts["Status"] = f"{match.status}: lower bound {match.lower_bound:.6g}, gap {match.gap:.1e}, by {match.solver}"
    return facts


def cautions(match: Match) -> list[str]:
    study, kept, notes = match._study, len(match._instance.sources), []
    if match.ess < max(kept / 4, 10):
        notes.append(
            f"The effective sample is small: {match.ess:.1f} controls for {kept:,} treated, so the estimate is "
            "noisy. regularized(lam), tune or Weights.bounded spread the weight."
        )
    if len(dropped := match.dropped):
        estimand = f" The estimand changed to the effect on the {kept:,} treated who remain." * (kept < study.n1)
        notes.append(f"{len(dropped):,} units were dropped: {listing(dropped, 5)}.{estimand}")
    if match.status != "optimal":
        notes.append(
            "Optimality is not proven. The weights and their error are valid, but better ones may exist, down "
            f"to an objective of {match.lower_bound:.6g}. A time_limit buys more search."
        )
    if match.model.tuned_on:
        notes.append(f"The model was tuned on the controls' outcome {match.model.tuned_on!r}; report that.")
    return notes


def summary_text(match: Match) -> str:
    lines = [paragraph(f"{name:11}{value}", 0, 11) for name, value in _facts(match).items()]
    return "\n".join(lines + [paragraph(f"{'Warning':11}{note}", 0, 11) for note in cautions(match)])


def summary_html(match: Match) -> str:
    rows = [*_facts(match).items(), *(("Warning", note) for note in cautions(match))]
    cells = "".join(
        f'<tr><th style="text-align:left">{name}</th><td style="text-align:left">{escape(value)}</td></tr>'
        for name, value in rows
    )
    # The classes keep MathJax from reading a dollar sign in a name as mathematics.
    return f'<table class="tex2jax_ignore mathjax_ignore">{cells}</table>'
