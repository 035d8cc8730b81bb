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
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ednm_dsl import DataError, EdnmError, Estimate, Match, Model, Space, Weights
from ednm_dsl._analysis.matched_data import added_columns
from ednm_dsl._analysis.regression import FEWEST
from ednm_dsl._analysis.summary import EVERY_COVARIATE, cautions
from ednm_dsl._cli.arguments import build_parser
from ednm_dsl._cli.language import parse_model
from ednm_dsl._cli.loading import load, targeted
from ednm_dsl._cli.writing import SUFFIXES, Output
from ednm_dsl._files import replacing

#: The library's advice, in the command's terms.
_OPTIONS = {
    'missing="drop"': "--missing drop",
    'missing="indicator"': "--missing indicator",
    'unmatched="drop"': "--unmatched drop",
    'unmatched="fewer"': "--unmatched fewer",
    'solver="auto"': "--solver auto",
    'scale="difference"': "--scale difference",
    'scale="ratio"': "--scale ratio",
    "Leave out adjust": "Pass --adjust none",
    "use Model.recommended": "leave out --model",
    "treated=": "--treated ",
    "time_limit": "--time-limit",
    " `match.dropped` lists the others.": "",
    "Index ": "Row ",
    "at the index": "in row",
}


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    parser = build_parser()
    options = parser.parse_args(argv)
    if len({options.file is None, options.treatment is None, options.covariates is None}) > 1:
        parser.error("FILE, --treatment and --covariates go together")
    if options.command == "match" and not options.outcome:
        if options.tune or options.norm is not None:
            parser.error("--tune and --norm need --outcome")
        if options.adjust or options.cluster or options.population or options.scale != "difference":
            parser.error("--adjust, --cluster, --population and --scale need --outcome")
    if options.model is None and options.file is None:
        parser.error("give --model, or a FILE to recommend one for")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
            print(_match(options) if options.command == "match" else _explain(options), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Or Python complains on exit.
        return 141
    except KeyboardInterrupt:
        return 130
    except (EdnmError, OSError, MemoryError) as error:
        _complain(
            "error",
            f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error,
        )
        return 1
    return 0


def _in_options(message: object) -> str:
    text = str(message) or "There is not enough memory."
    for in_python, option in _OPTIONS.items():
        text = text.replace(in_python, option)
    return text


def _reported(match: Match, text: str) -> str:
    return _in_options(text).replace(EVERY_COVARIATE, repr(list(dict.fromkeys(match._result.units.sources))))


def _complain(kind: str, message: object) -> None:
    print(f"ednm: {kind}: {_in_options(message)}", file=sys.stderr)


def _stated(options: Namespace) -> Model:
    """Without --model, one that only carries the target until the data are read."""
    return Space.constant() @ Weights.probability() if options.model is None else parse_model(options.model)


def _explain(options: Namespace) -> str:
    model = _stated(options)
    if options.file is None:
        if options.target and (model := targeted(options, model))._target.name != options.target.upper():
            raise DataError("A column or a file as --target needs FILE, --treatment and --covariates.")
        return f"{model!r}\n\n{model.derive()!r}"
    study, model, _ = load(options, model, [], [])
    model = Model.recommended(study, target=model._target) if options.model is None else model
    program = model.compile(study, unmatched=options.unmatched)
    return f"{program.derivation._steps_text()}\n\n{program.explain()}"


def _match(options: Namespace) -> str:
    model = _stated(options)
    _check_targets(options)
    # Both drafts are opened first and take their places last, so a failure anywhere leaves no file.
    with ExitStack() as stack:
        out, plot = (path and stack.enter_context(replacing(path)) for path in (options.out, options.plot))
        study, model, columns = load(
            options, model, *([name] if name else [] for name in (options.outcome, options.cluster))
        )
        output = out and Output(columns, out)
        if options.model is None:
            model = Model.recommended(study, options.outcome, target=model._target, seed=options.seed)
        elif options.tune:
            model = model.tune(study, options.outcome, seed=options.seed)
        limits = {"time_limit": options.time_limit, "seed": options.seed}
        match = model.solve(study, options.solver, unmatched=options.unmatched, **limits)
        estimate = _estimate(match, options) if options.outcome else None
        if output:
            output.write(added_columns(match._result))
        if plot:
            os.environ.setdefault("MPLBACKEND", "agg")  # noqa: TID251  It only keeps a window from opening.
            match.plot("balance").figure.savefig(plot, dpi=300)
    if options.json:
        return json.dumps(_record(match, estimate))
    shown = ["smd_before", "smd_after", "ks_before", "ks_after", "smd_treated_target_after", "smd_control_target_after"]
    table = match.balance().filter(shown).round(3) + 0.0
    parts = [_reported(match, repr(match)), table.rename_axis(None).to_string()]
    return "\n\n".join(parts + [repr(estimate)] * (estimate is not None))


def _estimate(match: Match, options: Namespace) -> Estimate:
    adjust = None if options.adjust == "none" else options.adjust
    if options.adjust is None and options.model is None:
        units = match._result.units
        adjust = "boosting" if min(units.arm(treated).sum() for treated in units.weighted) >= FEWEST else None
    asked = {name: getattr(options, name) for name in ("level", "norm", "cluster", "population", "scale", "seed")}
    return match.estimate(options.outcome, adjust=adjust, **asked)


def _check_targets(options: Namespace) -> None:
    for path, flag, suffixes in (
        (options.out, "--out", SUFFIXES),
        (options.plot, "--plot", (".png", ".pdf", ".svg")),
    ):
        for given in filter(Path.is_file, [options.file, Path(options.target or "")]):
            if path and path.exists() and path.samefile(given):
                raise DataError(f"{flag} would overwrite the input, {given}. Choose another name.")
        if path and path.suffix.lower() not in suffixes:
            raise DataError(f"{flag} cannot write {path.name!r}. End the name in one of {', '.join(suffixes)}.")


def _record(match: Match, estimate: Estimate | None) -> dict[str, Any]:
    def figure(name: str) -> float | None:
        value = getattr(estimate, name, None)
        return value if value is not None and math.isfinite(value) else None

    return {
        "estimate": figure("value"),
        "se": figure("se"),
        "interval": [end if math.isfinite(end) else None for end in estimate.interval]
        if estimate and figure("se") is not None
        else None,
        **{name: figure(name) for name in ("level", "max_bias", "breakdown")},
        **{
            name: getattr(match, name)
            for name in ("error", "objective", "lower_bound", "gap", "status", "solver", "ess")
        },
        "n_treated": match._study.n1 - int((match._result.left_out & match._result.units.treated).sum()),
        "n_control": match._study.n0,
        "n_dropped": len(match.dropped),
        "scale": estimate and estimate.scale,
        "adjust": estimate and estimate.adjust,
        "means": None if estimate is None or estimate.means is None else estimate.means.to_dict(),
        "balance": json.loads(match.balance().to_json(orient="index", double_precision=15)),
        **match._result.largest_smds,
        "estimand": match.estimand,
        "arms": {name: asdict(figures) for name, figures in match.arms.items()},
        "model": repr(match.model),
        "warnings": [_reported(match, note) for note in cautions(match._result)],
    }
