"""`ednm match` and `ednm explain`."""

from __future__ import annotations

import io
import json
import math
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from ednm_dsl import DataError, EdnmError, Estimate, Match, Model, Outcome, Space, Weights
from ednm_dsl._cli.advice import in_options
from ednm_dsl._cli.arguments import build_parser
from ednm_dsl._cli.language import parse_model
from ednm_dsl._cli.loading import Loaded, load
from ednm_dsl._cli.targets import target_file, targeted
from ednm_dsl._formats.writing import SUFFIXES, Output
from ednm_dsl._inference.regression import FEWEST
from ednm_dsl._reporting.summary import EVERY_COVARIATE, cautions
from ednm_dsl._results.matched_data import added_columns
from ednm_dsl._results.subgroups import as_table
from ednm_dsl.spaces.support.files import replacing


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    options = _parsed(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
            report = _match(options) if options.command == "match" else _explain(options)
            print(report, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Or Python complains on exit.
        return 141
    except KeyboardInterrupt:
        return 130
    except (EdnmError, OSError, MemoryError) as error:
        if isinstance(error, OSError) and error.filename:
            _complain("error", f"{error.filename}: {error.strerror}")
        else:
            _complain("error", error)
        return 1
    return 0


def _parsed(argv: Sequence[str] | None) -> Namespace:
    """The options. Exits if they do not go together."""
    parser = build_parser()
    options = parser.parse_args(argv)
    is_given = [value is not None for value in (options.file, options.treatment, options.covariates)]
    if any(is_given) and not all(is_given):
        parser.error("FILE, --treatment and --covariates go together")
    if options.command == "match" and not options.outcome:
        if options.tune or options.norm is not None:
            parser.error("--tune and --norm need --outcome")
        if options.adjust or options.cluster or options.population or options.scale != "difference":
            parser.error("--adjust, --cluster, --population and --scale need --outcome")
    if options.adopt and (options.solver != "auto" or options.time_limit or options.unmatched != "raise"):
        parser.error("--adopt solves nothing, so it takes no --solver, --time-limit or --unmatched")
    if options.model is None and options.file is None:
        parser.error("give --model, or a FILE to recommend one for")
    return options


def _reported(match: Match, text: str) -> str:
    covariates = list(dict.fromkeys(match._result.units.sources))
    return in_options(text).replace(EVERY_COVARIATE, repr(covariates))


def _complain(kind: str, message: object) -> None:
    text = str(message) or "There is not enough memory."
    print(f"ednm: {kind}: {in_options(text)}", file=sys.stderr)


def _stated(options: Namespace) -> Model:
    """Without --model, one that only carries the target until the data are read."""
    return Space.constant() @ Weights.probability() if options.model is None else parse_model(options.model)


def _explain(options: Namespace) -> str:
    model = _stated(options)
    if options.file is None:
        model = targeted(options, model)
        if options.target and model._target.name != options.target.upper():
            raise DataError("A column or a file as --target needs FILE, --treatment and --covariates.")
        return f"{model!r}\n\n{model.derive()!r}"
    loaded = load(options, model)
    with loaded.locating():
        model = loaded.model
        if options.model is None:
            model = Model.recommended(loaded.study, target=model._target)
        program = model.compile(loaded.study, unmatched=options.unmatched)
    return f"{program.derivation._steps_text()}\n\n{program.explain()}"


def _match(options: Namespace) -> str:
    model = _stated(options)
    _check_targets(options)
    # Both drafts are opened first and take their places last, so a failure anywhere leaves no file.
    with ExitStack() as stack:
        out = stack.enter_context(replacing(options.out)) if options.out else None
        plot = stack.enter_context(replacing(options.plot)) if options.plot else None
        loaded = load(options, model)
        output = Output(loaded.columns, out) if out else None
        with loaded.locating():
            match = _solved(loaded, options)
            estimate = None if loaded.outcome is None else _estimate(match, loaded.outcome, options)
        if output:
            output.write(added_columns(match._result))
        if plot:
            os.environ.setdefault("MPLBACKEND", "agg")  # noqa: TID251  It only keeps a window from opening.
            match.plot("balance").figure.savefig(plot, dpi=300)
    if options.json:
        return json.dumps(_finite(_record(match, estimate, loaded.without_outcome)))
    return _summary(match, estimate, loaded.without_outcome)


def _summary(match: Match, estimate: Estimate | None, without_outcome: int) -> str:
    shown = ["smd_before", "smd_after", "ks_before", "ks_after", "smd_treated_target_after", "smd_control_target_after"]
    table = match.balance().filter(shown).round(3) + 0.0  # Adding zero turns -0.0 into 0.0.
    parts = [_reported(match, repr(match)), table.rename_axis(None).to_string()]
    if without_outcome:
        parts.append(f"Rows dropped before the solve because their outcome is missing: {without_outcome:,}")
    if estimate is not None:
        parts.append(repr(estimate))
    return "\n\n".join(parts)


def _solved(loaded: Loaded, options: Namespace) -> Match:
    study, model = loaded.study, loaded.model
    if options.adopt and options.model is None:
        model = Model.recommended(study, target=model._target)
    elif options.model is None:
        model = Model.recommended(study, loaded.outcome, target=model._target, seed=options.seed)
    elif options.tune:
        model = model.tune(study, loaded.outcome, seed=options.seed)
    if model.tuned_on and options.outcome:
        model = replace(model, tuned_on=options.outcome)
    if options.adopt:
        return model.adopt(study, options.adopt)
    return model.solve(
        study, options.solver, unmatched=options.unmatched, time_limit=options.time_limit, seed=options.seed
    )


def _estimate(match: Match, outcome: str | Outcome, options: Namespace) -> Estimate:
    adjust = None if options.adjust == "none" else options.adjust
    if options.adjust is None and options.model is None and not options.adopt:
        units = match._result.units
        smallest_pool = min(units.pool(treated).sum() for treated in units.weighted)
        if smallest_pool >= FEWEST:
            adjust = "boosting"
    asked = {name: getattr(options, name) for name in ("level", "norm", "cluster", "population", "scale", "seed")}
    # Named as the user spelt it, and not by the code that a label stands for.
    return replace(match.estimate(outcome, adjust=adjust, **asked), outcome=options.outcome)


def _check_targets(options: Namespace) -> None:
    inputs = [path for path in (options.file, target_file(options)) if path]
    if options.out:
        _check_output(options.out, "--out", SUFFIXES, inputs)
    if options.plot:
        _check_output(options.plot, "--plot", (".png", ".pdf", ".svg"), inputs)


def _check_output(path: Path, flag: str, suffixes: Sequence[str], inputs: list[Path]) -> None:
    for given in inputs:
        if path.exists() and given.exists() and path.samefile(given):
            raise DataError(f"{flag} would overwrite the input, {given}. Choose another name.")
    if path.suffix.lower() not in suffixes:
        raise DataError(f"{flag} cannot write {path.name!r}. End the name in one of {', '.join(suffixes)}.")


def _finite(value: Any) -> Any:
    """JSON has no infinity and no NaN, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _record(match: Match, estimate: Estimate | None, without_outcome: int) -> dict[str, Any]:
    def figure(name: str) -> float | None:
        value = getattr(estimate, name, None)
        return value if value is not None and math.isfinite(value) else None

    result = match._result
    interval = None
    if estimate and figure("se") is not None:
        interval = [end if math.isfinite(end) else None for end in estimate.interval]
    worst_subgroup = None
    if result.worst_subgroup:
        worst_subgroup = as_table([result.worst_subgroup]).to_dict("records")[0]
    dropped_treated = int((result.left_out & result.units.treated).sum())
    return {
        "estimate": figure("value"),
        "se": figure("se"),
        "interval": interval,
        **{name: figure(name) for name in ("p_value", "level", "max_bias", "allowance", "breakdown")},
        "outcome": estimate and estimate.outcome,
        **{
            name: getattr(match, name)
            for name in ("error", "objective", "lower_bound", "gap", "status", "proof", "solver", "ess")
        },
        "n_treated": match._study.n1 - dropped_treated,
        "n_control": match._study.n0,
        "n_dropped": len(match.dropped),
        "n_missing_outcome": without_outcome,
        "scale": estimate and estimate.scale,
        "adjust": estimate and estimate.adjust,
        "means": None if estimate is None or estimate.means is None else estimate.means.to_dict(),
        "balance": json.loads(match.balance().to_json(orient="index", double_precision=15)),
        **result.largest_smds,
        "worst_subgroup": worst_subgroup,
        "unsupported": {"n": int(result.is_unsupported.sum()), "share": result.unsupported_share},
        "estimand": match.estimand,
        "arms": {name: asdict(figures) for name, figures in match.arms.items()},
        "model": repr(match.model),
        "warnings": [_reported(match, note) for note in cautions(result)],
    }
