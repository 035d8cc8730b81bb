"""Numbers as a paper prints them."""

import math

#: Beyond this many decimals, or this size, a number is written with an exponent.
_MOST_DECIMALS, _LARGEST = 7, 1e15


def to_precision(value: float, uncertainty: float, digits: int = 2) -> str:
    """With the decimals that show this many `digits` of the `uncertainty`. Whole numbers are never rounded further."""
    if not (math.isfinite(value) and 0 < uncertainty < math.inf):
        return f"{value:,.6g}"
    decimals = digits - 1 - math.floor(math.log10(uncertainty))
    if decimals > _MOST_DECIMALS or abs(value) >= _LARGEST:
        shown = decimals + 1 + math.floor(math.log10(abs(value) or uncertainty))
        return f"{value:.{min(max(shown, 1), 12)}g}"
    return f"{value:z,.{max(decimals, 0)}f}"


def with_limits(value: float, low: float, high: float, se: float, is_ratio: bool = False) -> str:
    """For a ratio, `se` is that of its logarithm."""
    if math.isnan(se):
        return f"{value:,.4g}"
    uncertainty = min(se, 0.5) * value if is_ratio else se
    return "{} ({} to {})".format(*(to_precision(figure, uncertainty) for figure in (value, low, high)))


def p_text(p: float) -> str:
    """Near 0.05, two decimals would not say on which side it lies."""
    if p < 0.001:
        return "p < 0.001"
    return f"p = {p:.3f}" if p < 0.01 or 0.045 <= p < 0.055 else f"p = {p:.2f}"


def percent(share: float) -> str:
    return "under 0.1%" if 0 < share < 0.0005 else f"{share:z.1%}"
