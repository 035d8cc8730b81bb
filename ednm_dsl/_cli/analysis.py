"""The weights and the estimates that the options ask for."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace

from ednm_dsl import Imputations, Match, Model, Study
from ednm_dsl._cli.loading import Loaded
from ednm_dsl._findings.findings import Findings, findings_of
from ednm_dsl._inference.regression import FEWEST
from ednm_dsl._inference.side_by_side import side_by_side
from ednm_dsl._input.outcome import outcome_name
from ednm_dsl._language.analyses import estimate_options


def solved(loaded: Loaded, options: Namespace) -> Match | Imputations:
    progress = None if len(loaded.studies) == 1 else False

    def solve(study: Study) -> Match:
        model = _model_for(study, loaded, options, progress)
        if options.adopt:
            return model.adopt(study, options.adopt)
        settings = {name: getattr(options, name) for name in ("solver", "unmatched", "time_limit", "seed")}
        return model.solve(study, progress=progress, **settings)

    matches = side_by_side(solve, loaded.studies)
    return Imputations(matches) if options.imputation else matches[0]


def _model_for(study: Study, loaded: Loaded, options: Namespace, progress: bool | None) -> Model:
    model, outcomes = loaded.model, loaded.outcomes
    if options.model is None and (options.adopt or not outcomes):
        return Model.recommended(study, target=model._target)
    if options.model is None:
        model = Model._recommended(study, outcomes, model._target, options.seed, progress)
    elif options.tune:
        model = model.tune(study, outcomes[0], seed=options.seed, progress=progress)
    if not model.tuned_on:
        return model
    spelt = {outcome_name(outcome): stated.name for outcome, stated in zip(outcomes, loaded.stated, strict=True)}
    return replace(model, tuned_on=spelt.get(model.tuned_on, model.tuned_on))


def found_with(design: Match | Imputations, loaded: Loaded, options: Namespace) -> list[Findings]:
    designs = design._designs
    adjust = None if options.adjust == "none" else options.adjust
    if options.adjust is None and options.model is None and not options.adopt:
        every = (each.result.units for each in designs)
        if min(units.pool(arm).sum() for units in every for arm in units.weighted) >= FEWEST:
            adjust = "boosting"
    settings = {name: getattr(options, name) for name in ("level", "norm", "cluster", "population", "scale", "seed")}
    asked, cluster = estimate_options(adjust=adjust, progress=False if len(designs) > 1 else None, **settings)
    named = [replace(asked, outcome=stated.name) for stated in loaded.stated]
    return findings_of(designs, list(zip(loaded.outcomes, named, strict=True)), cluster, options.by)
