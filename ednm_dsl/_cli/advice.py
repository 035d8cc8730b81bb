"""The library's advice, in the command's terms."""

from __future__ import annotations

import ast
import re
import shlex

_PHRASES = {
    "Leave those rows out of the frame, or keep": "Leave those rows out with --missing drop, or keep",
    "Outcome.equals(column, value)": "--outcome column=value",
    "Leave out adjust": "Pass --adjust none",
    "leave out cluster": "leave out --cluster",
    "population=True": "--population",
    "in observed=.": "in --observed.",
    "choose missing=.": "choose --missing.",
    "The target's frame": "The target's file",
    "give both frames": "give both files",
    "as cluster.": "as --cluster.",
    "its own with weights=": "its own with --target-weights",
    "use Model.recommended": "leave out --model",
    "Model.recommended with the outcome": "Without --model, and with --outcome, ednm",
    "; match.model has it in full": "; --json has it in full",
    " match.unsupported lists those units.": "",
    'use the target "ATO"': "use --target ATO",
    'model.targeting("ATE").adopt(study, weights)': "--target ATE",
    "treated=": "--treated ",
    "reference=": "--reference ",
    'use the target "ATE"': "use --target ATE",
    "time_limit": "--time-limit",
    " `match.dropped` lists the others.": "",
    "at the index": "in row",
}
#: Where a sentence starts with the label of a row, and not in a name such as "Body Mass Index".
_INDEX = re.compile(r"(?:^|(?<=[.:] ))Index ")
_TEXT = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_KEYWORD = re.compile(rf"\b(missing|unmatched|solver|scale|adjust|cluster|observed)=({_TEXT})")
_EVENT = re.compile(rf"(?<!the event )Outcome\.equals\(({_TEXT}), ({_TEXT}|[^()]+)\)")
#: The other values of `scale` are those of spaces and metrics, which --model takes as Python does.
_SCALES = ("difference", "ratio", "odds")


def in_options(message: str) -> str:
    for in_python, option in _PHRASES.items():
        message = message.replace(in_python, option)
    message = _INDEX.sub("Row ", message)
    return _EVENT.sub(_event_flag, _KEYWORD.sub(_keyword_flag, message))


def _keyword_flag(found: re.Match[str]) -> str:
    keyword, value = found[1], _unquoted(found[2])
    if keyword == "scale" and value not in _SCALES:
        return found[0]
    return f"--{keyword} {shlex.quote(value)}"


def _event_flag(found: re.Match[str]) -> str:
    return "--outcome " + shlex.quote(f"{_unquoted(found[1])}={_unquoted(found[2])}")


def _unquoted(literal: str) -> str:
    try:
        return str(ast.literal_eval(literal))
    except (ValueError, SyntaxError):
        return literal
