"""A match at a glance, in a terminal and in Jupyter."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np
import pandas as pd

from ednm_dsl._input.population import ONE_ARM, Population
from ednm_dsl._results.balance import BALANCED
from ednm_dsl._results.digits import percent
from ednm_dsl._results.result import Result
from ednm_dsl._results.subgroups import Imbalance
from ednm_dsl._results.worst_case import worst_of_space
from ednm_dsl.compilers.bound.arms import Task
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.search.ratio_slip import ratio_slip
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.display import paragraph
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.errors import listing

#: An effective sample below this is always small.
FEWEST_EFFECTIVE = 10
#: How many columns a warning names as the worst, and lists in a model.
_WORST, _LISTED = 5, 12
EVERY_COVARIATE = "list(study.X)"
#: Units with nothing like them in the other arm are warned of from this share of the target. So many places are named.
_NOTABLE, _PLACES = 0.02, 3
_UNTUNED = "Model.recommended with the outcome balances what the outcome depends on."
_TUNED = (
    "The model balances what the outcome that it was tuned on seems to depend on, so any other outcome needs its own."
)
#: In a model of more characters than the first, calls of more than the second lose their arguments.
_LONG_MODEL, _LONG_CALL = 200, 45
#: A caution's kind shows in so many of its first letters.
_KIND = 24
_STRING_OR_BRACKET = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|[()]""")


def facts_of(result: Result) -> dict[str, str]:
    stated = result.stated
    facts = {"Estimand": f"{result.estimand}: {stated.description}"}
    if len(result.units.weighted) > 1:
        kept = np.count_nonzero(result.population.masses)
        facts["Target"] = f"{kept:,} of {np.count_nonzero(stated.masses):,} units"
    facts |= _arm_sizes(result)
    if base := base_weights(stated):
        facts["Base"] = base
    facts["Balance"] = balance_in_words(result)
    if worst := result.worst_subgroup:
        facts["Subgroups"] = (
            f"{_shares(worst, result.units)}; chance would leave a gap of about {100 * worst.chance:.1f} points"
        )
    lacking = [arm for arm, places in result.unsupported.items() if (places != "").any()]
    if lacking:
        facts["Overlap"] = " ".join(_unsupported(result, arm) for arm in lacking)
    facts["Model"] = _briefly(result.model)
    facts["Error"] = error_in_words(result)
    if result.tasks[0].instance.lam:
        facts["Objective"] = f"{result.total.objective:.6g}"
    facts["Status"] = status_in_words(result)
    return facts


def _arm_sizes(result: Result) -> dict[str, str]:
    units = result.units
    sizes = {}
    for arm in units.arms:
        weights = result.weights[units.arm(arm)]
        text = f"{np.count_nonzero(weights):,} of {len(weights):,}"
        if arm in units.weighted or np.ptp(weights[weights != 0]):
            text += f" have weight; effective sample {result.arms[units.key(arm)].ess:,.1f}"
        heading = "Treated" if arm else "Controls"
        if units.has_several_arms:
            heading = f"Arm {arm + 1}" if arm else "Reference"
        sizes[heading] = f"{units.title(arm)}: {text}" if units.arm_labels else text
    return sizes


def balance_in_words(result: Result) -> str:
    sizes = result.differences.abs()
    before, after = sizes["before"], sizes["after"]
    text = f"largest |SMD| {before.max():.3f} before ({before.idxmax()}), {after.max():.3f} after"
    if after.max() >= 5e-4:
        text += f" ({after.idxmax()})"
    if result.units.has_several_arms:
        text += " between any two arms"
    if len(result.units.weighted) > 1:
        text += f"; each arm within {sizes['target'].max():.3f} of the target"
    return text


def error_in_words(result: Result) -> str:
    text = f"{result.error:.6g} (worst-case bias per unit of norm)"
    if len(result.units.weighted) > 1 and result.error:
        text += ": " + " + ".join(f"{name} {arm.error:.4g}" for name, arm in result.arms.items())
    if subgroup := worst_of_space(result):
        text += f"; the space's least balanced subgroup is {subgroup}"
    return text


def status_in_words(result: Result) -> str:
    if result.is_given:
        return "given: the weights come from elsewhere, and nothing was optimised"
    proof = "checked" if result.proof == "checked" else "the solver's word"
    bound = f"lower bound {result.total.lower_bound:.6g} ({proof})"
    return f"{result.status}: {bound}, gap {result.gap:.1e}, by {result.solver}"


def _shares(worst: Imbalance, units: Units) -> str:
    if abs(worst.difference) < 5e-4:
        return "every share is the target's"
    arm = next(units.who(arm) for arm in units.arms if units.key(arm) == worst.arm).removesuffix(" units")
    return (
        f"least balanced is {worst.subgroup}, with {percent(worst.share)} of the weighted {arm} "
        f"and {percent(worst.target_share)} of the target"
    )


def where_unsupported(result: Result, arm: int) -> str:
    """The commonest places in which units of the target have nothing like them in this arm."""
    places = result.unsupported[arm]
    commonest = [place for place, _ in Counter(places[places != ""]).most_common()]
    where = "; ".join(commonest[:_PLACES])
    return f"{where}; and elsewhere" if len(commonest) > _PLACES else where


def _unsupported(result: Result, arm: int) -> str:
    alone = np.flatnonzero(result.unsupported[arm] != "")
    where = where_unsupported(result, arm)
    who = "1 unit" if len(alone) == 1 else f"{len(alone):,} units"
    share = percent(result.population.target[alone].sum())
    labels = listing(result.units.labels(alone), 5)
    one = result.units.who(arm, one=True)
    return f"No {one} is like {who} ({share} of the target), at the index {labels}. Look at {where}."


def _beyond_the_means(result: Result) -> list[str]:
    notes = []
    is_apart = result.unsupported_share >= _NOTABLE
    worst = result.worst_subgroup
    if worst and worst.is_beyond_chance:
        note = (
            f"A subgroup is out of balance, well beyond chance: the {_shares(worst, result.units)}. If the outcome "
            "differs there, the estimate is biased."
        )
        if not is_apart:
            advice = _TUNED if result.tuned_on else _UNTUNED
            note += f" {advice}"
        notes.append(note)
    if is_apart:
        advice = "Narrow the study to where the arms overlap"
        advice += "." if result.stated.name == "ATO" else ', or use the target "ATO".'
        notes.append(
            f"{percent(result.unsupported_share)} of the target has nothing like it among the units that are weighted, "
            f"so that part of the effect is extrapolated. match.unsupported lists those units. {advice}"
        )
    return notes


def _briefly(model: str) -> str:
    """A long model, without the long lists of arguments."""
    if len(model) <= _LONG_MODEL:
        return model
    text = ""
    end = 0  # How much of the model has been copied to the text.
    opened = []  # Where in the text the arguments of each open bracket start.
    for token in _STRING_OR_BRACKET.finditer(model):
        text += model[end : token.end()]
        end = token.end()
        if token[0] == "(":
            opened.append(len(text))
        elif token[0] == ")" and opened:
            start = opened.pop()
            is_call = text[start - 2 : start - 1].isalpha()
            if is_call and len(text) - start > _LONG_CALL:
                text = text[:start] + "...)"
    text += model[end:]
    return text.rsplit("  # tuned on", 1)[0] + "; match.model has it in full"


def base_weights(population: Population) -> str:
    """What each arm's weights start from, if that is more than one for each unit."""
    units = population.units
    sentences = []
    if units.sampling is not None:
        sentences.append("The sampling weights are each arm's base weights.")
    if population.role == "determined":
        sentences.append("The covariates determine the target, so units outside it may serve it.")
    if population.role == "base":
        sentences.append("The covariates do not determine the target, so it multiplies the base weights.")
    idle = units.is_compared & ~units.in_pool
    unobserved = idle & (population.masses > 0)
    if unobserved.any():
        sentences.append(f"{unobserved.sum():,} units with a gap in what must be observed stay in the target.")
    if idle.any():
        sentences.append(f"In all, {idle.sum():,} units have a base weight of 0.")
    return " ".join(sentences)


def base_only_in_ties(tasks: Iterable[Task]) -> str | None:
    """A caution, if the base weights vary and the model leaves them next to no say."""
    for task in tasks:
        instance = task.instance
        if instance.base is None:
            continue
        grams = (instance.view.values[term.args[0]] for term in instance.error.atoms(ex.Quadratic))
        has_one_minimiser = instance.error.has(ex.Flow, ex.Transport) or any(gram.features is None for gram in grams)
        if instance.allowed.is_integer or (has_one_minimiser and not instance.lam):
            return (
                f"The base weights of the {instance.view.nouns.pool} vary, but pairs, subsets and kernels without a "
                "penalty can use them only to break ties. If they depend on the outcome beyond the covariates, the "
                "estimate is biased. Then use Weights.probability() with Space.linear(), cells or a penalised kernel."
            )
    return None


def _imbalance(result: Result) -> list[str]:
    comparisons = {"after": ""}
    if len(result.units.weighted) > 1:
        comparisons["target"] = " between an arm and the target"
    found = []
    for kind, between in comparisons.items():
        sizes = result.differences[kind].abs().sort_values(ascending=False, kind="stable")
        worst = sizes[sizes > BALANCED * (1 + 1e-4)]
        if len(worst):
            shown = ", ".join(f"{name} {smd:.2f}" for name, smd in worst[:_WORST].items())
            found.append(
                f"{len(worst)} of {len(sizes)} columns have an |SMD| above {BALANCED}{between}, the worst {shown}."
            )
    if not found:
        return []
    covariates = list(dict.fromkeys(result.units.sources))
    terms = str(covariates) if len(covariates) <= _LISTED else EVERY_COVARIATE
    if result.is_given:
        return [f"Not balanced: {' '.join(found)}"]
    allowed = result.tasks[0].instance.allowed
    otherwise = "If no weights can, the arms do not overlap."
    if allowed.is_integer or allowed.cap < 1:
        otherwise = 'Weights as limited as these may not manage it. Then use Model.recommended, or unmatched="drop".'
    return [
        f'Not balanced: {" ".join(found)} "Optimal" speaks only of the model. To mend it, add & Weights.balanced('
        f"{terms}, {BALANCED}) to the weights, as in space @ (A & B). {otherwise}"
    ]


def _how_to_spread(instance: Instance, result: Result) -> str:
    """Only what the model does not do already."""
    if result.is_given:
        return "A few units carry most of the weight."
    if slip := ratio_slip(instance):
        return slip
    if instance.allowed.size and instance.allowed.most_copies == 1:
        return "A larger subset spreads the weight."
    if not instance.lam:
        return "regularized(lam), tune or Weights.bounded spread the weight."
    advice = f"Few {instance.view.nouns.pool} resemble the target."
    if not result.tuned_on:
        advice += " A larger lam spreads the weight, at the cost of more bias."
    if result.stated.name != "ATO":
        advice += ' The target "ATO" asks only about those who have their like in both arms.'
    return advice


def _who_counts(result: Result) -> list[str]:
    """Cautions on small effective samples, and on units that were dropped."""
    kept = int(np.count_nonzero(result.population.masses))
    target = result.tasks[0].arm.view.nouns.target
    notes = []
    for task, solution in zip(result.tasks, result.solutions, strict=True):
        hoped = kept if len(result.tasks) == 1 else min(kept, len(solution.weights))
        if solution.ess < max(hoped / 4, FEWEST_EFFECTIVE):
            notes.append(
                f"The effective sample is small: {solution.ess:.1f} {task.arm.view.nouns.pool} for {kept:,} {target}, "
                f"so the estimate is noisy. {_how_to_spread(task.instance, result)}"
            )
    dropped = result.dropped
    if len(dropped):
        count = "1 unit was" if len(dropped) == 1 else f"{len(dropped):,} units were"
        note = f"{count} dropped: {listing(dropped, 5)}."
        if result.left_out.any():
            note += f" The estimand changed to the effect on the {kept:,} {target} who remain."
        notes.append(note)
    return notes


def _extrapolation(result: Result) -> list[str]:
    notes = []
    for task, solution in zip(result.tasks, result.solutions, strict=True):
        negative = solution.weights[solution.weights < 0]
        if len(negative):
            notes.append(
                f"{len(negative):,} {task.arm.view.nouns.pool} have negative weights, which add up to "
                f"{negative.sum():.3g}. So the estimate extrapolates beyond the data, as a regression does, and rests "
                "on the outcome function having the form that the space assumes."
            )
    return notes


def cautions(result: Result) -> list[str]:
    notes = _imbalance(result) + _beyond_the_means(result)
    if result.stated.role == "one arm":
        notes.append(ONE_ARM)
    if not result.is_given and (caution := base_only_in_ties(result.tasks)):
        notes.append(caution)
    notes += _who_counts(result)
    notes += _extrapolation(result)
    if np.isinf(result.error):
        notes.append(
            "Nothing in this space bounds the bias of these weights. A caliper or strata do that unless the weights "
            "keep them exactly, which weights that were rounded in a file do not. Judge them under another space."
        )
    if result.status == "feasible":
        notes.append(
            "Optimality is not proven. The weights and their error are valid, but better ones may exist, down "
            f"to an objective of {result.total.lower_bound:.6g}. A time_limit buys more search."
        )
    if not all(solution.is_error_exact for solution in result.solutions):
        notes.append(
            "The time ran out before the worst-case bias under F & G could be worked out. The figure is that under "
            "one of the two spaces alone, which is never smaller."
        )
    if result.tuned_on:
        notes.append(f"The model was tuned on {result.tuned_on}; report that.")
    return notes


def _rows(result: Result) -> list[tuple[str, str]]:
    return [*facts_of(result).items(), *(("Warning", note) for note in cautions(result))]


def summary_text(result: Result) -> str:
    return _as_text(_rows(result))


def _as_text(rows: Iterable[tuple[str, str]]) -> str:
    return "\n".join(paragraph(f"{name:11}{value}", 0, 11) for name, value in rows)


def imputed_facts(results: Sequence[Result]) -> dict[str, str]:
    first = results[0]
    sizes = pd.concat([result.differences.abs() for result in results])
    facts = {"Estimand": f"{first.estimand}: {first.stated.description}"}
    facts["Imputed"] = f"{len(results)} imputations of {first.units.study_size:,} rows, each weighted on its own"
    samples = ([result.arms[name].ess for result in results] for name in first.arms)
    ranges = (f"{name} {min(own):,.1f} to {max(own):,.1f}" for name, own in zip(first.arms, samples, strict=True))
    facts["Arms"] = f"effective samples: {', '.join(ranges)}"
    facts["Balance"] = (
        f"largest |SMD| in any imputation {sizes['before'].max():.3f} before ({sizes['before'].idxmax()}), "
        f"{sizes['after'].max():.3f} after"
    )
    is_shared = len({result.model for result in results}) == 1
    facts["Model"] = _briefly(first.model) + ("" if is_shared else " (the first; each imputation has its own)")
    facts["Status"] = ", ".join(f"{count} {status}" for status, count in Counter(r.status for r in results).items())
    return facts


def imputed_cautions(results: Sequence[Result]) -> list[str]:
    """Those that differ only in their figures and names are given once, as in the first imputation that has them."""
    kinds: dict[str, list[tuple[int, str]]] = {}
    for number, result in enumerate(results, start=1):
        for note in cautions(result):
            kinds.setdefault(re.sub(r"[\d.,%]", "", note).strip()[:_KIND], []).append((number, note))
    notes = []
    for (number, note), *others in kinds.values():
        count = len({number, *(other for other, _ in others)})
        if all(note == other for _, other in others) and count == len(results):
            notes.append(note)
        else:
            notes.append(f"In {count} of {len(results)} imputations, such as number {number}: {note}")
    return notes


def imputed_summary_text(results: Sequence[Result]) -> str:
    return _as_text([*imputed_facts(results).items(), *(("Warning", note) for note in imputed_cautions(results))])


def summary_html(result: Result) -> str:
    cells = "".join(
        f'<tr><th style="text-align:left">{name}</th><td style="text-align:left">{escape(value)}</td></tr>'
        for name, value in _rows(result)
    )
    # The classes keep MathJax from reading a dollar sign in a name as mathematics.
    return f'<table class="tex2jax_ignore mathjax_ignore">{cells}</table>'
