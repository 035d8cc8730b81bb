"""Which slopes, steps, bends and products an outcome has, and how large each is against the noise.

The first round fits each column on its own. Each later one proposes jumps and products for what is left, lets in those
that are well beyond chance, and moves their thresholds to where they fit best. Every round uses every row.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ednm_dsl._learning.evidence import Fit, worth_adding
from ednm_dsl._learning.jumps import with_steps_moved
from ednm_dsl._learning.proposals import MOST_FACTORS, Proposer, is_searched
from ednm_dsl._learning.spline_design import Design, Outcomes, Terms
from ednm_dsl.spaces.data.spline_basis import Factor, Interaction, Product, SplineBasis, Surface
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.kinds import Floats

ROUNDS = 8
#: The most products in all and from one round, the most that may gain a factor, and the most columns that they draw on.
_MOST_PRODUCTS, _MOST_NEW, _MOST_PARENTS, _MOST_COLUMNS = 80, 14, 16, 100
#: A round tries at most this many surfaces, and none once those in use have this many features.
_NEW_SURFACES, _SURFACE_FEATURES = 2, 700
#: The variance with which a surface is first tried.
_START = 0.1
#: The groups that are out are tried again whenever the noise's variance has fallen to this share.
_QUIETER = 0.9
#: A product's squared z-score must exceed by this much the best that chance would give, where each threshold counts as
#: a choice among so many.
_MARGIN, _THRESHOLDS = 3.0, 8
#: A column whose steps and bends have this variance, over the rows, is offered its square and cube.
_CURVED = 10.0


def searched(
    basis: SplineBasis, outcomes: Outcomes, start: Terms, least_gain: float, tick: Callable[[], object]
) -> Terms:
    """The terms that explain the outcomes. It ticks after each round.

    It stops when a round finds nothing new, or explains less than the share `least_gain` of what was left.
    """
    terms, residuals, proposer = _first_round(basis, outcomes, start)
    tried = set(start.interactions)
    noise_at_retry = terms.noise
    for _ in range(ROUNDS - 1):
        tick()
        products, surfaces = _proposals(proposer, terms, residuals, tried)
        tried |= set(surfaces)
        # A surface goes before the products, which would otherwise follow a smooth hill with a heap of corners.
        design = Design(basis, [*terms.interactions, *surfaces, *products])
        moments = design.by_arm(outcomes)
        before = terms
        retry = terms.noise < _QUIETER * noise_at_retry
        if retry:
            noise_at_retry = terms.noise
        fit = design.fit(moments, terms.including(dict.fromkeys(surfaces, _START)), retry)
        noise = {product: proposer.noise(product, residuals) for product in products}
        room = min(_MOST_NEW, _MOST_PRODUCTS - len(terms.products))
        if added := _added(basis, design, fit, noise, room):
            fit = design.fit(moments, design.terms(fit).including(added), retry=False)
        terms, residuals = _moved(basis, design, fit, outcomes)
        is_slight = fit.noise > (1 - least_gain) * before.noise
        if is_slight or design.terms(fit).interactions.keys() <= before.interactions.keys():
            break
    return terms


def _first_round(basis: SplineBasis, outcomes: Outcomes, start: Terms) -> tuple[Terms, Floats, Proposer]:
    design = Design(basis, list(start.interactions))
    fit = design.fit(design.by_arm(outcomes), start)
    sizes = design.terms(fit).additive.sum(axis=1)
    leading = sorted(np.argsort(-sizes, kind="stable")[:_MOST_COLUMNS].tolist())
    proposer = Proposer(basis, leading, outcomes.rows, outcomes.weights)
    terms, residuals = _moved(basis, design, fit, outcomes)
    return terms, residuals, proposer


def _proposals(
    proposer: Proposer, terms: Terms, residuals: Array, tried: set[Interaction]
) -> tuple[list[Product], list[Surface]]:
    by_size = sorted(terms.products, key=terms.products.__getitem__, reverse=True)
    parents = [product for product in by_size if len(product) < MOST_FACTORS][:_MOST_PARENTS]
    products, surfaces = proposer.proposals(residuals, parents)
    # Beyond the last knot the bends are straight, where a power goes on curving.
    curved = np.flatnonzero(terms.additive[:, 1:].sum(axis=1) * len(residuals) > _CURVED)
    products += [(Factor(k),) * power for k in curved.tolist() for power in (2, 3)]
    has_room = sum(map(proposer.basis.width, terms.interactions)) < _SURFACE_FEATURES
    new = [surface for surface in surfaces if surface not in tried and has_room]
    return [product for product in products if product not in terms.interactions], new[:_NEW_SURFACES]


def _added(
    basis: SplineBasis, design: Design, fit: Fit, proposed: dict[Product, float], most: int
) -> dict[Product, float]:
    """The products to let in, with their variances. `proposed` says how noisy the outcome is around each."""
    if not proposed:
        return {}
    # The best of m squared z-scores that are only noise is about 2·log(m), and each further arm adds to them. As
    # for a false discovery rate, the hurdle falls as discoveries are made (Foster and Stine 2004).
    choices = np.array([_choices(basis, product) for product in proposed]) / (1 + len(design.terms(fit).interactions))
    hurdles = 2 * np.log(np.maximum(choices, 1)) + _MARGIN + 2 * (len(fit.arms) - 1)
    places = np.array([design.place(product) for product in proposed])
    variances = worth_adding(fit, places, hurdles * list(proposed.values()), most)
    return {product: float(variance) for product, variance in zip(proposed, variances, strict=True) if variance}


def _choices(basis: SplineBasis, product: Product) -> float:
    """Among about how many products this one was the best. A power is offered only to a column that is curved."""
    if len(set(product)) < len(product):
        return 1.0
    thresholds = sum(is_searched(basis, factor) for factor in product)
    return float(max(math.comb(len(basis.columns), len(product)), 1) * _THRESHOLDS**thresholds)


def _moved(basis: SplineBasis, design: Design, fit: Fit, outcomes: Outcomes) -> tuple[Terms, Floats]:
    """The fit's terms with their steps moved, and then its residuals, in units of the noise's SD."""
    terms = design.terms(fit)
    sd = math.sqrt(fit.noise)
    predictions = design.predictions(fit.arms, outcomes.rows)
    residuals, weights, slopes = np.zeros((3, basis.size))
    residuals[outcomes.rows] = (outcomes.y - predictions[outcomes.arm, np.arange(len(outcomes.y))]) / sd
    weights[outcomes.rows] = outcomes.weights
    moved: dict[Interaction, float] = {}
    for each, variance in terms.interactions.items():
        if isinstance(each, Surface):
            moved[each] = variance
            continue
        coefficients = np.array([arm.coefficients[design.place(each)] for arm in fit.arms])
        slopes[outcomes.rows] = coefficients[outcomes.arm] / (basis.spread(each) * sd)
        moved[with_steps_moved(basis, each, slopes, residuals, weights)] = variance
    return Terms(terms.additive, moved, fit.noise), residuals[outcomes.rows]
