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
    """An estimate of the average effect, with its confidence interval. `Match.estimate` returns one.

    It prints as a short report. A figure that cannot be estimated is NaN.

    Attributes
    ----------
    value : float
        The weighted mean of the treated less that of the controls, or their ratio or odds ratio.
    se : float
        The standard error. For a ratio or an odds ratio, it is that of the logarithm.
    interval : tuple of float
        The ends of the confidence interval. It allows for `max_bias` if a norm was given, and otherwise for `allowance`
        if there is one.
    max_bias : float or None
        The largest bias that the given norm allows, `norm` × `Match.error`. For a ratio or an odds ratio, it is the
        bias of the logarithm. It is None without a norm.
    breakdown : float
        The least norm at which the interval includes no effect. Report it, and let readers judge whether the outcome
        function could be so large. It is infinite if the worst-case bias is 0, as with equal means: the estimate then
        rests wholly on that function lying in the space.
    level : float
        The confidence level.
    norm : float or None
        The bound on the norm that was given.
    estimand : str
        Whose effect it is, as in `Match.estimand`.
    scale : str
        `"difference"`, `"ratio"` or `"odds"`.
    means : pandas.Series
        The target population's mean outcome under `"treated"` and under `"control"`.
    adjust : str or None
        The name of the outcome regression, if there was one.
    population : bool
        Whether the standard error is for the population effect, and not the sample effect.
    clusters : int or None
        How many clusters have weight, if clusters were given.
    p_value : float
        The two-sided p-value for no effect. It is below 1 − `level` exactly when the interval excludes no effect.
    outcome : str or None
        The outcome's name, if it has one.
    allowance : float or None
        Under `Space.splines` and with no norm, the bias that the remaining imbalance may leave. It is estimated from
        the outcome, and is not a bound.

    Notes
    -----
    The allowance adds three signs of bias in squares:

    - The worst-case bias times the noise's SD. This is the SD of the bias if the space's scales are right.
    - The distance from the estimate under `adjust="boosting"`, plus twice what boosting found, since it misses about
      that much. The second part counts for at most two standard errors.
    - The share of the target that has nothing like it in the other arm, times the noise's SD.
    """

    value: float
    se: float
    interval: tuple[float, float]
    max_bias: float | None
    breakdown: float
    level: float
    norm: float | None
    estimand: str = "ATT"
    scale: str = "difference"
    means: pd.Series | None = field(default=None, compare=False)
    adjust: str | None = None
    population: bool = False
    clusters: int | None = None
    p_value: float = field(default=math.nan, compare=False)
    outcome: str | None = field(default=None, compare=False)
    allowance: float | None = field(default=None, compare=False)
    #: The treatment's name, and the arms that were weighted.
    _treatment: str = field(default="the treatment", compare=False)
    _weighted: tuple[str, ...] = field(default=("control",), compare=False)
    _extrapolates: bool = field(default=False, compare=False)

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
        if self._extrapolates:
            notes.append("some weights are negative, so it extrapolates")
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
