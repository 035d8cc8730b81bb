"""E-values (VanderWeele and Ding 2017), with their rules for turning other effects into a risk ratio."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

from ednm_dsl.spaces.support.errors import ModelError

#: Below this risk in both arms, an odds ratio or a hazard ratio is taken for the risk ratio.
RARE = 0.15
#: The log risk ratio for a difference of one SD.
_PER_SD = 0.91
_INSTEAD = "Use the robustness value of match.sensitivity(outcome)."


@dataclass(frozen=True)
class Spread:
    """What the E-value needs to know of the outcome. Where nothing is known, it counts as a common event."""

    #: "amount" is never negative, and "signed" can be.
    kind: Literal["event", "time", "amount", "signed", "quantile"] = "event"
    sd: float = math.nan
    is_rare: bool = False


class EValues(tuple[float, float]):
    """The E-values of an estimate and of its interval's nearer limit, as a pair."""

    #: How the effect was turned into a risk ratio, if that was not exact.
    approximation: str | None = None

    @property
    def estimate(self) -> float:
        return self[0]

    @property
    def limit(self) -> float:
        return self[1]

    def __repr__(self) -> str:
        text = f"{self[0]:,.2f} ({self[1]:,.2f} for the interval)"
        return f"{text}, {self.approximation}" if self.approximation else text


def evalues(
    value: float, interval: tuple[float, float], scale: str, means: tuple[float, float] | None, spread: Spread
) -> EValues:
    null = float(scale != "difference")
    low, high = interval
    limit = null if low <= null <= high else min(interval, key=lambda end: abs(end - null))
    logs, approximation = _log_risk_ratios(value, limit, scale, means, spread)
    found = EValues((evalue(logs[0]), math.nan if math.isnan(low) else evalue(logs[1])))
    found.approximation = approximation
    return found


def evalue(log_ratio: float) -> float:
    ratio = math.exp(min(abs(log_ratio), 300))
    return ratio + math.sqrt(ratio * (ratio - 1))


def _log_risk_ratios(
    value: float, limit: float, scale: str, means: tuple[float, float] | None, spread: Spread
) -> tuple[list[float], str | None]:
    """Of the estimate and of the limit, and the approximation in words."""
    if spread.kind == "quantile":
        raise ModelError(f"A quantile has no E-value. {_INSTEAD}")
    if scale == "difference":
        return _from_a_difference(value, limit, means, spread)
    if spread.kind == "signed":
        raise ModelError('A ratio has an E-value only if the outcome is never negative. Use scale="difference".')
    logs = [math.log(value), math.log(limit)]
    if scale == "ratio":
        return logs, None
    if spread.is_rare:
        return logs, "both approximated as for a rare event"
    if scale == "odds":
        return [log / 2 for log in logs], "both approximated by the odds ratio's square root"
    return [_of_hazard_ratio(ratio) for ratio in (value, limit)], "both approximated as for a common event"


def _of_hazard_ratio(ratio: float) -> float:
    """VanderWeele's (2020) conversion."""
    return math.log((1 - 0.5 ** math.sqrt(ratio)) / (1 - 0.5 ** math.sqrt(1 / ratio)))


def _from_a_difference(
    value: float, limit: float, means: tuple[float, float] | None, spread: Spread
) -> tuple[list[float], str]:
    if spread.kind in ("amount", "signed"):
        if not spread.sd > 0:
            raise ModelError("The outcome does not vary within the arms, so its difference has no E-value.")
        return [
            _PER_SD * value / spread.sd,
            _PER_SD * limit / spread.sd,
        ], "both approximated from the difference in SDs"
    if means is None or min(means) <= 0 or (spread.kind == "event" and max(means) > 1):
        raise ModelError(f"The E-value of this difference needs two possible risks or times, above 0. {_INSTEAD}")
    # The same confounder takes the difference to 0 and the ratio to 1. The limit keeps its place between them.
    log_ratio = math.log(means[0] / means[1])
    return [log_ratio, log_ratio * limit / (value or 1)], "the second approximated from the difference's interval"
