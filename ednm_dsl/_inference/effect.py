"""An estimate of an effect, and how it prints."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import pandas as pd

from ednm_dsl._inference.evalues import EValues, Spread, evalues
from ednm_dsl._inference.pseudo_values import Kind
from ednm_dsl._results.digits import p_text, to_precision
from ednm_dsl._results.result import Result
from ednm_dsl.compilers.symbolic.display import paragraph
from ednm_dsl.spaces.support.errors import ModelError

SCALES = {"difference": "Difference", "ratio": "Ratio", "odds": "Odds ratio", "hazard": "Hazard ratio"}
_LEVELS = {"mean": "Means", "risk": "Risks", "restricted mean": "Means", "quantile": "Quantiles"}
_AMONG = {
    "ATT": "among the treated (ATT)",
    "ATC": "among the controls (ATC)",
    "ATE": "among all units (ATE)",
    "ATO": "in the overlap population (ATO)",
    "custom": "in the custom target",
    "external": "in the external population",
}


@dataclass(frozen=True)
class Wording:
    """What an estimate needs, beside its figures, in order to print."""

    treatment: str = "the treatment"
    kind: Kind = "mean"
    #: What the treated and the controls are called, and which of them were weighted.
    arms: tuple[str, str] = ("treated", "controls")
    weighted: tuple[int, ...] = (0,)
    #: Whose effect it is, if the estimand's name does not say.
    among: str | None = None
    extrapolates: bool = False

    @staticmethod
    def of(result: Result, treatment: str, kind: Kind = "mean") -> Wording:
        units, stated = result.units, result.stated
        arms = ("treated", "controls")
        if units.arm_labels:
            arms = (units.title(1), units.title(0))
            treatment = f"{treatment} ({arms[0]} against {arms[1]})"
        among = stated.focal_name and f"among the {stated.focal_name} ({stated.name})"
        return Wording(treatment, kind, arms, units.weighted, among, result.has_negative_weights)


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
        `"difference"`, `"ratio"` or `"odds"`, or `"hazard"` for a hazard ratio.
    means : pandas.Series
        The target population's mean outcome under `"treated"` and under `"control"`, or its risk or quantile. It is
        None for a hazard ratio.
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
    df : float
        The degrees of freedom of the interval's t distribution. They are infinite where the normal one is used.
    imputations : int or None
        How many imputations were pooled, if any.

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
    df: float = field(default=math.inf, compare=False)
    imputations: int | None = field(default=None, compare=False)
    _wording: Wording = field(default=Wording(), compare=False)
    _spread: Spread = field(default=Spread(), compare=False)
    #: The index of the study's frame.
    _rows: pd.Index | None = field(default=None, compare=False)

    @property
    def evalue(self) -> EValues:
        """The E-values of the estimate and of the interval's nearer limit, as a pair (VanderWeele and Ding 2017).

        A hidden confounder could explain the effect away only if, beyond the covariates, it had a risk ratio at least
        this large with the treatment or with the outcome. The second is 1 if the interval includes no effect.

        It is exact for a ratio of risks, or of means that cannot be negative. Otherwise `.approximation` says how the
        effect was turned into such a ratio:

        - An odds ratio or a hazard ratio is taken as it is if both arms' risks are under 15%. Otherwise the odds ratio
          gives way to its square root, and the hazard ratio to VanderWeele's (2020) conversion.
        - A difference of risks or of restricted means has the E-value of their ratio. The ratio's limit lies as far
          towards no effect, on the log scale, as the difference's does.
        - Any other difference, of d standard deviations, counts as a risk ratio of exp(0.91·d).

        A quantile has none, and raises `ModelError`.
        """
        means = None if self.means is None else (float(self.means.iloc[0]), float(self.means.iloc[1]))
        return evalues(self.value, self.interval, self.scale, means, self._spread)

    @property
    def _evalue_if_any(self) -> EValues | None:
        try:
            return None if math.isnan(self.se) else self.evalue
        except ModelError:
            return None

    def __repr__(self) -> str:
        width = max(12, len(self._label) + 2)
        rows = self._facts()
        lines = [self._heading(), *(f"  {label:{width}}{text}" for label, text in rows.items() if text)]
        if not math.isnan(self.se):
            lines.append(paragraph(self._assumptions(), 0, 0))
        return "\n".join(lines)

    @property
    def _label(self) -> str:
        return SCALES[self.scale]

    @property
    def _uncertainty(self) -> float:
        """It sets how many digits of the value are shown."""
        return self.se if self.scale == "difference" else min(self.se, 0.5) * self.value

    def _facts(self) -> dict[str, str]:
        return {
            self._label: self._figures(),
            _LEVELS[self._wording.kind]: self._means(),
            "Method": self._method(),
            "E-value": str(self._evalue_if_any or ""),
        }

    def _heading(self) -> str:
        name, _, kept = self.estimand.partition(" ")
        among = self._wording.among or _AMONG.get(name, name)
        heading = f"Effect of {self._wording.treatment} on {self.outcome or 'the outcome'}, {among}"
        return f"{heading}, {kept}" if kept else heading

    @property
    def _centre(self) -> float:
        """The value on the scale of the standard error."""
        return self.value if self.scale == "difference" else math.log(self.value)

    @property
    def _bias(self) -> float:
        """What the interval allows for."""
        return self.max_bias or self.allowance or 0.0

    def _figures(self) -> str:
        if math.isnan(self.se):
            return f"{self.value:,.6g}  (its standard error cannot be estimated)"
        is_ratio = self.scale != "difference"
        value, low, high = (to_precision(figure, self._uncertainty) for figure in (self.value, *self.interval))
        se = f"{'SE of its log' if is_ratio else 'SE'} {to_precision(self.se, self.se)}"
        return f"{value}  ({100 * self.level:g}% CI {low} to {high}; {se}; {p_text(self.p_value)})"

    def _means(self) -> str:
        if self.means is None:
            return ""
        uncertainty = self.se if self.scale == "difference" else min(self.se, 0.5) * self.means.min()
        how = "adjusted " if self.adjust else "weighted "
        return ", ".join(
            f"{to_precision(mean, uncertainty)} {how if arm in self._wording.weighted else ''}{who}"
            for arm, mean, who in zip((1, 0), self.means, self._wording.arms, strict=True)
        )

    def _method(self) -> str:
        notes = []
        if self.adjust:
            notes.append(f"adjusted by {self.adjust}")
        if self.clusters:
            notes.append(f"{self.clusters:,} clusters")
        if self.population:
            notes.append("for the effect in the population")
        if self.imputations:
            notes.append(f"pooled over {self.imputations} imputations")
        if self._wording.extrapolates:
            notes.append("some weights are negative, so it extrapolates")
        return "; ".join(notes)

    def _assumptions(self) -> str:
        is_ratio = self.scale != "difference"
        in_log = " in the log" if is_ratio else ""
        if self.norm is not None and self.max_bias is not None:
            bias = f"a bias of up to {to_precision(self.max_bias, self.se)}{in_log}"
            allowed = f"It allows for {bias}, the most that a norm of {self.norm:g} can give."
            return f"The interval assumes no hidden confounding. {allowed} {self._breakdown(int(is_ratio))}".rstrip()
        if self.scale == "hazard":
            return (
                "The interval assumes no hidden confounding, and no bias from the imbalance that remains. If the "
                "hazards are not proportional, the ratio is an average that depends on the length of follow-up."
            )
        if self.allowance is None:
            return "The interval assumes no hidden confounding, and no bias from the imbalance that remains."
        return (
            "The interval assumes no hidden confounding, and that splines can follow the outcome. It allows for an "
            f"estimated bias of {to_precision(self.allowance, self.se)}{in_log} from the imbalance that remains."
        )

    def _breakdown(self, null: int) -> str:
        if math.isnan(self.breakdown):
            return ""
        if math.isinf(self.breakdown):
            return f"The worst-case bias is 0, so no norm makes it include {null}: it rests on the space alone."
        return f"It includes {null} from a norm of {self.breakdown:.3g}." if self.breakdown else ""
