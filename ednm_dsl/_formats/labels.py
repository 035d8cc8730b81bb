"""What value labels make of a column's codes, whichever format they came in."""

from __future__ import annotations

import re
import shlex
from collections import Counter
from collections.abc import Iterable, Mapping

import pandas as pd

from ednm_dsl._formats.table import ValueLabels, plain_name
from ednm_dsl._input.columns import YES_OR_NO
from ednm_dsl._input.follow_up import is_censoring
from ednm_dsl.spaces.support.errors import DataError, warn

_ANSWERS = {word: meaning for family in YES_OR_NO for word, meaning in family.items()}
_ARMS = {
    **dict.fromkeys(["treated", "treatment", "intervention", "exposed"], 1),
    **dict.fromkeys(["control", "controls", "comparison", "placebo", "untreated", "unexposed"], 0),
    **dict.fromkeys(["not treated", "no treatment", "no intervention", "not exposed"], 0),
}
_NO_ANSWER = re.compile(r"not? know|n.t know|unknown|refus|missing|no answer|not (applicable|stated|sure)|^(dk|n/?a)$")
_MOST_SHOWN = 12


def labelled(codes: pd.Series, labels: ValueLabels) -> pd.Series:
    """A factor. Codes that share a label stay different levels, and a code without a label stays a number."""
    positions, present = pd.factorize(codes, sort=True)
    uses = Counter(labels.get(code, code) for code in present)

    def level(code: float | str) -> str | float:
        if code not in labels:
            return code
        return labels[code] if uses[labels[code]] == 1 else f"{labels[code]} ({_shown(code)})"

    factor = pd.Categorical.from_codes(positions, list(map(level, present)), ordered=True)
    return pd.Series(factor, codes.index, name=codes.name)


def has_labelled_value(codes: pd.Series, labels: ValueLabels) -> bool:
    return bool(labels) and any(code in labels for code in _present(codes))


def is_fully_labelled(codes: pd.Series, labels: ValueLabels) -> bool:
    return all(code in labels for code in _present(codes))


def are_strings(labels: ValueLabels) -> bool:
    """Whether the codes are strings, which are never amounts."""
    return any(isinstance(code, str) for code in labels)


def described(codes: pd.Series, labels: ValueLabels) -> str:
    """The codes that occur, for a message. Those with a label come first."""
    present = sorted(_present(codes), key=lambda code: code not in labels)
    shown = [f"{_shown(code)} {labels[code]!r}" if code in labels else _shown(code) for code in present[:_MOST_SHOWN]]
    hidden = len(present) - len(shown)
    return ", ".join(shown) + (f" and {hidden:,} more" if hidden else "")


def meaning_of(label: str) -> int | None:
    """1 for a label that says yes or treated, 0 for one that says no or control, and otherwise None."""
    # Labels often repeat their code, as in "1. Yes", "[2] No" and "No (2)".
    word = re.sub(r"^\W*\d+\W+|\s*\(\d+\)$|\W+$| (group|arm)$", "", plain_name(label))
    if answer := re.match(r"(yes|no)\s*[,:;(]", word):  # As in "Yes, died".
        word = answer[1]
    return _ANSWERS.get(word, _ARMS.get(word))


def as_flags(codes: pd.Series, labels: ValueLabels) -> pd.Series:
    """0 and 1 if every value's label says no or yes, and otherwise the codes."""
    meanings = _meanings(labels, labels)
    if meanings and all(code in meanings for code in _present(codes)):
        return codes.map(meanings).astype(float)
    return codes


def as_outcome(codes: pd.Series, labels: ValueLabels) -> pd.Series:
    """0 and 1 where the labels say no and yes. Otherwise the codes, unless they cannot be meant as amounts."""
    if not has_labelled_value(codes, labels):
        return codes
    present = _present(codes)
    meanings = _meanings(labels, labels)
    if all(code in meanings for code in present):
        return as_flags(codes, labels)
    found = f"The outcome {codes.name!r} has the values {described(codes, labels)}"
    is_zero_or_one = set(present) <= {0, 1} and all(meanings.get(code, code) == code for code in present)
    answers = [code for code in present if not _NO_ANSWER.search(plain_name(labels.get(code, "")))]
    is_binary = set(meanings.values()) == {0, 1} or len(present) == 2 or len(answers) == 2
    if are_strings(labels) or (is_binary and not is_zero_or_one):
        last_answer = (answers or present)[-1]
        event = next((code for code in present if meanings.get(code) == 1), last_answer)
        label = labels.get(event, _shown(event))
        choice = f"{codes.name}={label}"
        raise DataError(
            f"{found}, which are neither amounts nor only yes and no. Set any that stand for no answer to missing, "
            f"or say which value is the event, as in --outcome {shlex.quote(choice)}. The others then count as 0."
        )
    warn(f"{found}. It was read as these numbers. Check that none stands for no answer, and which way they run.")
    return codes


def as_event(codes: pd.Series, labels: ValueLabels) -> pd.Series:
    """For a time to an event: 0 and 1 where the labels say no and yes, and otherwise the codes."""
    flags = as_flags(codes, labels)
    is_clear = is_censoring(labels.get(0)) and not is_censoring(labels.get(1))
    if flags is codes and not is_clear and has_labelled_value(codes, labels) and set(_present(codes)) <= {0, 1}:
        warn(
            f"The event {codes.name!r} has the values {described(codes, labels)}, and 1 was taken to be the event. "
            f"If it is 0, give the event Outcome.equals({codes.name!r}, 0)."
        )
    return flags


def treated_code(codes: pd.Series, labels: ValueLabels) -> float | str | None:
    """The code whose label marks the treated, or None if no code that occurs has a label."""
    if not has_labelled_value(codes, labels):
        return None
    present = _present(codes)
    found = f"The treatment {codes.name!r} has the values {described(codes, labels)}"
    if len(present) != 2:
        raise DataError(
            f"{found}. It needs exactly two: both treated units and controls. "
            "Set any others to missing, and pass --missing drop. If they are all arms, name the comparator with "
            "--reference."
        )
    first, second = present
    meanings = _meanings(present, labels)
    if meanings.get(first) != meanings.get(second):
        # One telling label is enough: beside "Placebo", the other value is the treatment whatever it is called.
        treated = first if meanings.get(first) == 1 or meanings.get(second) == 0 else second
        is_certain = len(meanings) == 2 or (present == [0, 1] and treated == 1)
    elif present == [0, 1]:
        treated = second
        is_certain = False
    else:
        one, other = (shlex.quote(labels.get(c, c)) if isinstance(c, str) else _shown(c) for c in present)
        raise DataError(f"{found}. Say which marks the treated, as in --treated {one} or --treated {other}.")
    if not is_certain:
        warn(f"{found}, and {_shown(treated)} was taken to mark the treated. Confirm or change that with --treated.")
    return treated


def _shown(code: float | str) -> str:
    return code if isinstance(code, str) else f"{code:.15g}"


def _present(codes: pd.Series) -> list[float | str]:
    return sorted(codes.dropna().unique().tolist())


def _meanings(codes: Iterable[float | str], labels: ValueLabels) -> Mapping[float | str, int]:
    found = {code: meaning_of(labels[code]) for code in codes if code in labels}
    meanings = {code: meaning for code, meaning in found.items() if meaning is not None}
    if set(meanings.values()) == {0, 1}:
        return meanings
    # A letter tells only beside its opposite: F beside M is no "false".
    return {code: meaning for code, meaning in meanings.items() if sum(map(str.isalpha, labels[code])) > 1}
