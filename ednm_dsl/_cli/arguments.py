"""The command's options and its help."""

import argparse
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ednm_dsl._cli.flags import refuse_repeats

_MODELS = """\
models:
  'Space.lipschitz() @ Weights.subset(n1)'                    optimal pairs
  'Space.lipschitz(caliper=0.5) @ Weights.probability()'      nearest neighbours within a caliper
  'Space.lipschitz(caliper={"age": 2}) @ Weights.subset(n1)'  pairs at most two years apart
  'Space.piecewise_constant() @ Weights.probability()'        coarsened exact matching
  'Space.linear().within("site") @ Weights.probability()'     equal means in each site
  'Space.kernel(Kernel.gaussian()) @ Weights.probability()'   kernel matching
  '(Space.variation() @ Weights.probability()).regularized(0.1)'   equal distributions

outcomes:
  'Outcome.risk(days, died, at=365)'                          the risk by a time, with curves and the hazard ratio
  'Outcome.risk(days, status, at=365, cause=2)'               the same with competing risks
  'Outcome.restricted_mean(days, died, until=365)'            the restricted mean survival time
  'Outcome.quantile(cost, 0.5)'                               the median

exit status: 0 done, 1 the data or the model cannot be used, 2 wrong usage, 130 interrupted
"""


def _text(argument: str) -> str:
    """In an ASCII locale Python hands over a terminal's UTF-8 as escaped bytes."""
    return argument.encode("utf-8", "surrogateescape").decode("utf-8", "replace")


def _names(argument: str) -> list[str]:
    return [name.strip() for name in _text(argument).split(",") if name.strip()]


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="ednm", description="Optimal matching for causal inference.")
    parser.add_argument("--version", action="version", version=f"ednm-dsl {version('ednm-dsl')}")
    commands = parser.add_subparsers(dest="command", required=True)
    match = _add_command(commands, "match", "Weight the units in a file, and estimate the effect of the treatment.")
    _add_input(match, required=True)
    _add_analysis(match)
    _add_output(match)
    explain = _add_command(
        commands, "explain", "Derive a model's worst-case error; with a file, also describe its program."
    )
    _add_input(explain, required=False)
    explain.set_defaults(outcome=None, cluster=None, adopt=None, by=None, imputation=None)
    return parser


def _add_command(commands: Any, name: str, text: str) -> argparse.ArgumentParser:
    command: argparse.ArgumentParser = commands.add_parser(
        name, help=text, description=text, epilog=_MODELS, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    refuse_repeats(command)
    return command


def _add_analysis(match: argparse.ArgumentParser) -> None:
    analysis = match.add_argument_group("analysis")
    analysis.add_argument(
        "--outcome",
        action="append",
        type=_text,
        metavar="COLUMN[=VALUE]",
        help="estimate the effect on this column, on the risk that it has this value, or on an Outcome (see below); "
        "repeat it for several outcomes on one design",
    )
    analysis.add_argument("--by", type=_text, metavar="COLUMN", help="also estimate the effect within each subgroup")
    analysis.add_argument(
        "--imputation",
        type=_text,
        metavar="COLUMN",
        help="it numbers stacked imputations, over which the results are pooled; 0 is the incomplete original",
    )
    analysis.add_argument("--sensitivity", action="store_true", help="also say how strong a hidden confounder must be")
    analysis.add_argument("--level", type=float, default=0.95, help="the interval's level (default 0.95)")
    analysis.add_argument(
        "--norm", type=float, help="your bound on the outcome function's norm, for a bias-aware interval"
    )
    analysis.add_argument(
        "--tune", action="store_true", help="fit a kernel's bandwidth and penalty to the weighted arms' outcomes"
    )
    analysis.add_argument(
        "--adjust",
        choices=["none", "linear", "logistic", "boosting"],
        help="an outcome regression (default: boosting, or none with --model or --adopt)",
    )
    analysis.add_argument(
        "--cluster",
        type=_text,
        metavar="COLUMN",
        help="cluster the standard error by this column, or by the match's own pair or stratum",
    )
    analysis.add_argument("--population", action="store_true", help="the standard error for the population's effect")
    analysis.add_argument(
        "--scale",
        choices=["difference", "ratio", "odds"],
        default="difference",
        help="of the effect (default difference)",
    )
    analysis.add_argument(
        "--adopt", type=_text, metavar="COLUMN", help="judge and use the weights in this column, and solve nothing"
    )
    analysis.add_argument("--solver", default="auto", help="auto (default), or a CVXPY solver such as HIGHS or MOSEK")
    analysis.add_argument(
        "--time-limit", type=float, metavar="SECONDS", help="search this long, then keep the best weights"
    )
    analysis.add_argument("--seed", type=int, default=0, help="decides between equally good units (default 0)")


def _add_output(match: argparse.ArgumentParser) -> None:
    output = match.add_argument_group("output")
    output.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help="write the rows with their weights: .csv .tsv .parquet .xlsx .dta .sav",
    )
    output.add_argument("--out-kept", action="store_true", help="write only the rows that have weight")
    output.add_argument(
        "--out-scale",
        choices=["unit", "count"],
        default="unit",
        help="each arm's weights sum to 1 (default), or to its number of units with weight, as MatchIt's do",
    )
    output.add_argument("--plot", type=Path, metavar="FILE", help="write a plot: .png .pdf .svg")
    output.add_argument(
        "--plot-kind",
        choices=["balance", "survival", "forest"],
        default="balance",
        help="balance (default); survival curves; or a forest of the arms, or else of the subgroups",
    )
    output.add_argument("--report", type=Path, metavar="FILE", help="write a whole report as one .html file")
    output.add_argument("--json", action="store_true", help="print one JSON object instead of the summary")


def _add_input(command: argparse.ArgumentParser, required: bool) -> None:
    command.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        nargs=None if required else "?",
        help="CSV, TSV, Parquet, Feather, Excel, Stata, SPSS or SAS",
    )
    command.add_argument(
        "--model", type=_text, help="space @ weights, as in Python (examples below); by default the recommended one"
    )
    command.add_argument(
        "--treatment",
        required=required,
        type=_text,
        metavar="COLUMN",
        help="0/1, true/false, or see --treated",
    )
    command.add_argument(
        "--covariates",
        required=required,
        action="extend",
        type=_names,
        metavar="A,B,...",
        help="the columns to match on",
    )
    target = command.add_argument_group("target")
    target.add_argument(
        "--target",
        type=_text,
        help="ATT (default), ATC, ATE or ATO; a column of weights or flags; or another population's file",
    )
    target.add_argument("--target-weights", type=_text, metavar="COLUMN", help="the weights in the target's file")
    target.add_argument("--sampling-weights", type=_text, metavar="COLUMN", help="they multiply the target")
    data = command.add_argument_group("data")
    data.add_argument("--treated", type=_text, metavar="LABEL", help="the treatment's value that marks the treated")
    data.add_argument(
        "--reference", type=_text, metavar="LABEL", help="the comparator; with it there may be three or more arms"
    )
    data.add_argument(
        "--categorical",
        action="extend",
        type=_names,
        default=[],
        metavar="A,B,...",
        help="read these columns as labels",
    )
    data.add_argument(
        "--missing",
        choices=["raise", "drop", "indicator"],
        default="raise",
        help="for missing covariates; drop also leaves out rows without the outcome (default raise)",
    )
    data.add_argument(
        "--observed",
        action="extend",
        type=_names,
        default=[],
        metavar="A,B,...",
        help="a row with a gap in these columns, such as the outcome, stays in the target and gets no weight",
    )
    data.add_argument(
        "--unmatched",
        choices=["raise", "drop", "fewer"],
        default="raise",
        help="for units of the target with no admissible match (default raise)",
    )
    data.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', where the file leaves it in doubt"
    )
    data.add_argument("--encoding", help="of a text, SPSS or SAS file that is not Unicode, such as cp1250")
    data.add_argument("--sheet", type=_text, help="the sheet of a workbook, where several have the columns")
