"""`ednm match` and `ednm explain`."""

from __future__ import annotations

import hashlib
import io
import os
import shlex
import sys
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ednm_dsl import DataError, EdnmError, Imputations, Match, Model, Space, Weights, plot_forest
from ednm_dsl._cli.advice import in_options
from ednm_dsl._cli.analysis import found_with, solved
from ednm_dsl._cli.arguments import build_parser
from ednm_dsl._cli.language import parse_model
from ednm_dsl._cli.loading import Loaded, load
from ednm_dsl._cli.record import as_json
from ednm_dsl._cli.targets import target_file, targeted
from ednm_dsl._cli.text import as_text, in_the_commands_terms, matches_of
from ednm_dsl._findings.findings import Findings
from ednm_dsl._formats.writing import SUFFIXES, Output
from ednm_dsl._input.outcome import RestrictedMean, Risk
from ednm_dsl._report.labels import Labels
from ednm_dsl._report.page import SUFFIXES as REPORT_SUFFIXES
from ednm_dsl._report.page import page
from ednm_dsl._report.reproduction import Command
from ednm_dsl._reporting.axes import off_screen, require_matplotlib
from ednm_dsl._results.matched_data import added_columns
from ednm_dsl.spaces.support.files import replacing
from ednm_dsl.spaces.support.heard import listening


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
    options.words = list(sys.argv[1:] if argv is None else argv)
    is_given = [value is not None for value in (options.file, options.treatment, options.covariates)]
    if any(is_given) and not all(is_given):
        parser.error("FILE, --treatment and --covariates go together")
    if options.command == "match":
        _check_analysis(parser, options)
    if options.adopt and (options.solver != "auto" or options.time_limit or options.unmatched != "raise"):
        parser.error("--adopt solves nothing, so it takes no --solver, --time-limit or --unmatched")
    if options.model is None and options.file is None:
        parser.error("give --model, or a FILE to recommend one for")
    return options


def _check_analysis(parser: ArgumentParser, options: Namespace) -> None:
    if options.plot_kind != "balance" and not options.plot:
        parser.error("--plot-kind needs --plot")
    if (options.out_kept or options.out_scale != "unit") and not options.out:
        parser.error("--out-kept and --out-scale need --out")
    if options.tune and len(options.outcome or []) > 1:
        parser.error("--tune takes one outcome; without --model, the recommended one is tuned on several")
    if options.outcome:
        return
    if options.tune or options.norm is not None:
        parser.error("--tune and --norm need --outcome")
    if options.adjust or options.cluster or options.population or options.scale != "difference":
        parser.error("--adjust, --cluster, --population and --scale need --outcome")
    if options.by or options.sensitivity or options.plot_kind != "balance":
        parser.error("--by, --sensitivity and --plot-kind need --outcome")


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
        model, study = loaded.model, loaded.studies[0]
        if options.model is None:
            model = Model.recommended(study, target=model._target)
        program = model.compile(study, unmatched=options.unmatched)
    return f"{program.derivation._steps_text()}\n\n{program.explain()}"


def _match(options: Namespace) -> str:
    model = _stated(options)
    _check_targets(options)
    # The drafts are opened first and take their places last, so a failure anywhere leaves no file.
    with ExitStack() as stack:
        paths = (options.out, options.plot, options.report)
        out, plot, report = (stack.enter_context(replacing(path)) if path else None for path in paths)
        heard = stack.enter_context(listening())
        loaded = load(options, model)
        with listening(alone=True):  # What is said of the written file concerns no analysis, so the report omits it.
            output = Output(loaded.columns, out) if out else None
        _check_plot(loaded, options)
        with loaded.locating():
            design = solved(loaded, options)
            findings = found_with(design, loaded, options)
        if report:
            reworded = partial(in_the_commands_terms, design)
            text = page(design._designs, findings, heard, _labels(loaded), _command(options, loaded), reworded)
            report.write_text(text, encoding="utf-8", errors="replace")
        if output:
            output.write(_added_columns(design, loaded, options.out_scale), options.out_kept)
        if plot:
            with off_screen():
                _drawn(design, findings, options.plot_kind).figure.savefig(plot, dpi=300)
        return (as_json if options.json else as_text)(design, findings, loaded.without_outcome, options.sensitivity)


def _command(options: Namespace, loaded: Loaded) -> Command:
    """Files go by their names alone, since a folder's name may be a person's."""
    files = [path for path in (options.file, target_file(options)) if path]
    checksums = {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in files}
    paths = [path for path in (*files, options.out, options.plot, options.report) if path]
    words = []
    for word in options.words:
        flag, sign, value = word.partition("=") if word.startswith("--") else ("", "", word)
        words.append(flag + sign + (Path(value).name if Path(value) in paths else value))
    outcome_columns = [name for each in loaded.stated for name in each.columns]
    return Command(shlex.join(["ednm", *words]), checksums, outcome_columns)


def _labels(loaded: Loaded) -> Labels:
    """The file's own, under the user's spelling of each column."""
    columns, names = loaded.columns, loaded.studies[0]._frame.columns
    headers = {name: str(columns.table.cells.columns[columns.position(name)]) for name in names}
    given = {name: columns.table.variable_labels.get(header) for name, header in headers.items()}
    return Labels.of(names, given, {name: columns.value_labels(name) for name in names})


def _added_columns(design: Match | Imputations, loaded: Loaded, scale: str) -> dict[str, pd.Series]:
    """On all the file's rows. Those of the data before imputation have no weight."""
    parts = [pd.DataFrame(added_columns(match._result, scale)) for match in matches_of(design)]
    stacked = pd.concat(parts, join="inner").reindex(loaded.columns.table.cells.index)
    return dict(stacked.fillna({"weight": 0.0}).items())


def _check_plot(loaded: Loaded, options: Namespace) -> None:
    if options.plot_kind == "survival" and not isinstance(loaded.outcomes[0], Risk | RestrictedMean):
        raise DataError("--plot-kind survival needs Outcome.risk or Outcome.restricted_mean as the first outcome.")
    if options.plot_kind == "forest" and not (options.by or loaded.studies[0]._units.has_several_arms):
        raise DataError("--plot-kind forest needs subgroups or three arms. Pass --by, or --reference.")


def _drawn(design: Match | Imputations, findings: list[Findings], kind: str) -> Any:
    if kind == "balance":
        return design.plot()
    first = findings[0]
    if kind == "survival":
        assert first.survival
        return first.survival.plot()
    return plot_forest(first.comparisons[0].subgroups if first.contrasts is None else first.contrasts)


def _check_targets(options: Namespace) -> None:
    inputs = [path for path in (options.file, target_file(options)) if path]
    if options.out:
        _check_output(options.out, "--out", SUFFIXES, inputs)
    if options.plot:
        _check_output(options.plot, "--plot", (".png", ".pdf", ".svg"), inputs)
    if options.report:
        _check_output(options.report, "--report", REPORT_SUFFIXES, inputs)
    if options.plot or options.report:
        require_matplotlib()


def _check_output(path: Path, flag: str, suffixes: Sequence[str], inputs: list[Path]) -> None:
    for given in inputs:
        if path.exists() and given.exists() and path.samefile(given):
            raise DataError(f"{flag} would overwrite the input, {given}. Choose another name.")
    if path.suffix.lower() not in suffixes:
        raise DataError(f"{flag} cannot write {path.name!r}. End the name in one of {', '.join(suffixes)}.")
