"""An estimate of an effect, and how it prints."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import pandas as pd

from ednm_dsl._results.digits import p_text, to_precision
from ednm_dsl.compilers.symbolic.display import paragraph

SCALES = {"difference": "Difference", "ratio": "Ratio", "odds": "Odds ratio"}
_AMONG = {
    "ATT": "among the treated (ATT)",
    "ATC": "among the controls (ATC)",
    "ATE": "among all units (ATE)",
    "ATO": "in the overlap population (ATO)",
    "custom": "in the custom target",
    "external": "in the external population",
}


@dataclass(frozen=True, repr=False)
class Estimate:
    """What `Match.estimate` returns. A figure that cannot be estimated is NaN.

    For a ratio or odds, `se` and `max_bias` are those of its logarithm.
    """

    value: float
    se: float
    #: It allows for `max_bias` if a norm was given, and otherwise for `allowance`, if there is one.
    interval: tuple[float, float]
    #: norm · error, or None without a norm.
    max_bias: float | None
    #: The least norm at which the interval includes no effect.
    breakdown: float
    level: float
    norm: float | None
    #: As `Match.estimand`.
    estimand: str = "ATT"
    scale: str = "difference"
    #: The mean outcome of the target under "treated" and under "control".
    means: pd.Series | None = field(default=None, compare=False)
    #: The regression's name, if there was one.
    adjust: str | None = None
    population: bool = False
    #: How many clusters have weight, if any were given.
    clusters: int | None = None
    #: Two-sided, for no effect. It is below 1 − level exactly when the interval excludes no effect.
    p_value: float = field(default=math.nan, compare=False)
    #: The outcome's name, if it has one.
    outcome: str | None = field(default=None, compare=False)
    #: Under `Space.splines` and with no norm: the bias that the imbalance may leave, estimated from the outcome.
    allowance: float | None = field(default=None, compare=False)
    #: The treatment's name, and the arms that were weighted.
    _treatment: str = field(default="the treatment", compare=False)
    _weighted: tuple[str, ...] = field(default=("control",), compare=False)

    def __repr__(self) -> str:
        name, _, kept = self.estimand.partition(" ")
        heading = f"Effect of {self._treatment} on {self.outcome or 'the outcome'}, {_AMONG.get(name, name)}"
        rows = {SCALES[self.scale]: self._figures(), "Means": self._means(), "Method": self._method()}
        lines = [f"{heading}, {kept}" if kept else heading]
        lines += [f"  {label:12}{text}" for label, text in rows.items() if text]
        if not math.isnan(self.se):
            lines.append(paragraph(self._assumptions(), 0, 0))
        return "\n".join(lines)

    def _figures(self) -> str:
        if math.isnan(self.se):
            return f"{self.value:,.6g}  (its standard error cannot be estimated)"
        is_ratio = self.scale != "difference"
        uncertainty = min(self.se, 0.5) * self.value if is_ratio else self.se
        value, low, high = (to_precision(figure, uncertainty) for figure in (self.value, *self.interval))
        se = f"{'SE of its log' if is_ratio else 'SE'} {to_precision(self.se, self.se)}"
        return f"{value}  ({100 * self.level:g}% CI {low} to {high}; {se}; {p_text(self.p_value)})"

    def _means(self) -> str:
        if self.means is None:
            return ""
        uncertainty = self.se if self.scale == "difference" else min(self.se, 0.5) * self.means.min()
        how = "adjusted " if self.adjust else "weighted "
        return ", ".join(
            f"{to_precision(self.means[arm], uncertainty)} {how if arm in self._weighted else ''}{who}"
            for arm, who in (("treated", "treated"), ("control", "controls"))
        )

    def _method(self) -> str:
        notes = []
        if self.adjust:
            notes.append(f"adjusted by {self.adjust}")
        if self.clusters:
            notes.append(f"{self.clusters:,} clusters")
        if self.population:
            notes.append("for the effect in the population")
        return "; ".join(notes)

    def _assumptions(self) -> str:
        is_ratio = self.scale != "difference"
        in_log = " in the log" if is_ratio else ""
        if self.norm is not None and self.max_bias is not None:
            bias = f"a bias of up to {to_precision(self.max_bias, self.se)}{in_log}"
            allowed = f"It allows for {bias}, the most that a norm of {self.norm:g} can give."
            return f"The interval assumes no hidden confounding. {allowed} {self._breakdown(int(is_ratio))}".rstrip()
        if self.allowance is None:
            return "The interval assumes no hidden confounding, and no bias from the imbalance that remains."
        return (
            "The interval assumes no hidden confounding, and that splines can follow the outcome. It allows for an "
            f"estimated bias of {to_precision(self.allowance, self.se)}{in_log} from the imbalance that remains."
        )

    def _breakdown(self, null: int) -> str:
        if math.isinf(self.breakdown):
            return f"The worst-case bias is 0, so no norm makes it include {null}: it rests on the space alone."
        return f"It includes {null} from a norm of {self.breakdown:.3g}." if self.breakdown else ""
