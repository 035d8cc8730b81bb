"""The sentences of the methods paragraph that say how the weights were found."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator, Sequence

import numpy as np

from ednm_dsl._inference.design import Design
from ednm_dsl._input.columns import column, is_missing
from ednm_dsl._report.blocks import in_words
from ednm_dsl._report.labels import Labels
from ednm_dsl._reporting.summary import base_only_in_ties
from ednm_dsl._results.result import Result
from ednm_dsl.compilers.symbolic.statement import Statement
from ednm_dsl.spaces.algebra import Multiple, On, Within
from ednm_dsl.spaces.lipschitz import Lipschitz
from ednm_dsl.spaces.space import ball_of

_SPACES = {
    "lipschitz": "change at a limited rate with the distance between units",
    "piecewise_constant": "are constant within cells of the covariates",
    "linear": "are linear in the covariates",
    "kernel": "lie in the space of a kernel",
    "splines": "are splines of the covariates",
    "variation": "are sums of steps at thresholds of the covariates",
    "monotone": "are monotone in some covariates",
    "bounded": "have a limited range",
    "differences": "differ between units by at most a stated cost",
    "features": "are linear in stated features of the covariates",
    "constant": "are constant",
}
_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")
#: The list of terms in a model's expression.
_BALANCED = re.compile(rf"Weights\.balanced\(\[((?:{_QUOTED.pattern}|[^\]'\"])*)\]")
#: Beyond so many covariates, the paragraph refers to the table.
_LISTED = 15
#: A model of more characters stands only at the end of the report.
_SHORT_MODEL = 250
_METRICS = {
    "mahalanobis": "the Mahalanobis distance",
    "euclidean": "the Euclidean distance",
    "manhattan": "the Manhattan distance",
    "propensity": "the logit of a propensity score from a logistic regression",
}


def design_methods(designs: Sequence[Design], labels: Labels, tuned_on: str | None) -> Iterator[str]:
    design = designs[0]
    yield from _of_the_study(design, labels)
    if design.result.is_given:
        yield "The weights were estimated elsewhere, and were taken as given."
    else:
        yield from _of_the_weights(design, labels)
        yield f"The model was tuned on {tuned_on}." if tuned_on else "No outcome was used to tune the model here."
        yield _of_the_proof([each.result for each in designs])
    if dropped := int(design.result.left_out.sum()):
        how_many = f"{dropped:,} of the target's units" + (" in the first imputation" if len(designs) > 1 else "")
        yield f"We dropped {how_many}, which had no match, so the effect is for those that remain."
    yield "Balance was judged by standardised mean differences, and by the shares of subgroups."
    if len(designs) > 1:
        yield f"All of this was done within each of {len(designs)} imputations of the data."


def _of_the_study(design: Design, labels: Labels) -> Iterator[str]:
    study, result = design.study, design.result
    units, stated = result.units, result.stated
    arms = in_words(f"{units.arm(arm).sum():,} {units.who(arm)}" for arm in units.arms)
    yield f"We compared {arms}, as defined by {labels.column(study._treatment)}."
    yield f"The estimand was {stated.description} ({stated.name})."
    if stated.name == "ATO":
        source = "Li and Li 2019" if units.arm_labels else "Li et al. 2018"
        yield f"That population was defined by overlap weights from a logistic regression ({source})."
    names = list(map(labels.column, study._covariates))
    yield (
        f"The covariates were {in_words(names)}."
        if len(names) <= _LISTED
        else f"The {len(names)} covariates are in Table 1."
    )
    if left_out := len(study._frame) - len(study._kept):
        yield f"Rows with missing values were left out ({left_out:,} of {len(study._frame):,})."
    if units.gap_marks:
        gappy = in_words(map(labels.column, units.gap_marks))
        yield f"Missing values of {gappy} were marked by indicators, which served as covariates."
    if units.sampling is not None and stated.frame is None:
        yield "The target population was defined with the sampling weights."
    if units.sampling is not None and not (result.is_given or base_only_in_ties(result.tasks)):
        yield "Each arm's weights started from its sampling weights."
    if count := unobserved(design):
        observed = in_words(map(labels.column, study._observed))
        yield (
            f"Units with no value of {observed} ({count:,}) got no weight. Any in the target "
            "stayed in it, and the rest of their arm stood for them. That assumes the values to be missing at random."
        )


def unobserved(design: Design) -> int:
    """How many units of the arms have a gap in what must be observed."""
    study, units = design.study, design.result.units
    gaps = [is_missing(column(study._frame, name))[units.row[units.is_compared]] for name in study._observed]
    return int(np.any(gaps, axis=0).sum())


def _of_the_distance(design: Design) -> Iterator[str]:
    space = design.space
    while isinstance(space, On | Multiple | Within):
        space = space.space
    if not isinstance(space, Lipschitz):
        return
    name = re.match(r"Metric\.(\w+)", repr(space.metric))
    text = f"Units were matched on {_METRICS.get(name[1] if name else '', 'a distance of our own')}"
    text += f", each to its {space.neighbours} nearest" if space.neighbours > 1 else ""
    yield text + ("." if design.result.tasks[0].instance.allowed.is_integer else ", and a match could be used again.")


def _of_the_weights(design: Design, labels: Labels) -> Iterator[str]:
    result = design.result
    units, instance = result.units, result.tasks[0].instance
    space = _QUOTED.sub("", repr(design.space))
    kinds = dict.fromkeys(_SPACES.get(name, "meet limits of our own") for name in re.findall(r"Space\.(\w+)\(", space))
    functions = f"that {in_words(kinds or ['meet limits of our own'])}"
    if len(kinds) > 1:
        functions = f"built from those {in_words(f'that {kind}' for kind in kinds)}"
    who = in_words(f"the {units.who(arm)}" for arm in units.weighted)
    yield (
        f"We weighted {who} to resemble the target population, so as to minimise the worst-case bias over outcome "
        f"functions {functions} (Kallus 2017)."
    )
    yield from _of_the_distance(design)
    yield _of_the_weight_set(result, labels)
    strata = dict.fromkeys(map(labels.column, Statement.of(ball_of(design.space)).needs.strata))
    if ".within(" in space:
        yield f"Matching was within strata{f' of {in_words(strata)}' if strata else ''}."
    if "caliper=" in space:
        yield "Matches had to lie within a caliper."
    if len(result.model) <= _SHORT_MODEL:
        yield f"In the notation of ednm-dsl, the model was {result.model.split('  # tuned on')[0]}."
    if instance.lam:
        yield f"Uneven weights were penalised by their {'entropy' if instance.is_entropic else 'sum of squares'}."


def _of_the_weight_set(result: Result, labels: Labels) -> str:
    allowed = result.tasks[0].instance.allowed
    if allowed.is_integer:
        is_reused = allowed.size and allowed.most_copies > 1
        text = f"The weights formed a matched sample, {'with' if is_reused else 'without'} replacement"
        if allowed.size and not allowed.held:
            text += f", of {allowed.size:,} for {np.count_nonzero(result.population.masses):,} in the target population"
    else:
        text = "The weights could be negative" if allowed.is_signed else "The weights were not negative"
        text += ", and were limited in size" if allowed.is_capped else ""
    if allowed.bands:
        widest = max(band.width for band in allowed.bands) * min(len(result.tasks), 2)
        limit = f"within {widest:g} standard deviations of each other" if widest else "equal"
        text += f". They had to keep the arms' means of {_balanced_terms(result, labels)} {limit}"
    return text + (". They also had to meet a rule of our own." if allowed.rules else ".")


def _balanced_terms(result: Result, labels: Labels) -> str:
    """A result keeps them only in its model's expression, where names are quoted and formulas are not."""
    listed = ", ".join(_BALANCED.findall(result.model))
    if not listed or _QUOTED.sub("", listed).strip(", "):
        return f"the terms {listed}" if listed else "the terms that the model lists"
    names = dict.fromkeys(map(ast.literal_eval, _QUOTED.findall(listed)))
    if len(names) > 1 and set(names) == set(result.units.sources):
        return "all the covariates"
    levels = labels.encoded(result.units)
    return in_words(levels.get(name, labels.column(name)) for name in names)


def _of_the_proof(results: Sequence[Result]) -> str:
    if all(result.status == "optimal" for result in results):
        is_checked = all(result.proof == "checked" for result in results)
        return "The weights were proven optimal." if is_checked else "The solver reported the weights to be optimal."
    gap = np.max([result.gap for result in results])
    return f"The weights were not proven optimal: the gap between their objective and its lower bound was {gap:.2g}."
