"""The plots of a match."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ednm_dsl._inference.effect import Estimate
from ednm_dsl._inference.intervals import half_width
from ednm_dsl._reporting.axes import AFTER, BEFORE, GUIDE, TARGET, colour_of, finished, new_axes, short
from ednm_dsl._results.balance import balance_table, within
from ednm_dsl._results.result import Result
from ednm_dsl.compilers.bound.plans import Plan
from ednm_dsl.spaces.data.propensity import log_propensities, propensity_logit
from ednm_dsl.spaces.data.scaling import is_binary
from ednm_dsl.spaces.data.units import Units, suggestion
from ednm_dsl.spaces.support.errors import DataError, ModelError
from ednm_dsl.spaces.support.kinds import Floats

_MARKERS = "os^Dv<>"
#: In inches: the most that fits a page, what a row of the balance plot takes if it can, and the rest of that plot.
_PAGE, _ROW, _MARGINS = 9.0, 0.25, 1.2
#: Beyond this many rows their labels could not be read, so only the least balanced are drawn.
_MOST_ROWS = 90
#: Labels of so many letters leave the balance plot room. Each further letter takes about this many inches.
_ROOMY, _LETTER = 20, 0.07
_BINS = 40


class _Series(NamedTuple):
    """One weighting of the units in the distribution plot, and how it is drawn."""

    mass: Floats
    colour: str
    style: str


def draw(result: Result, kind: str, ax: Any, covariate: str | None, estimate: Estimate | None, outcome: str) -> Any:
    """`estimate` is for the sensitivity plot, and `outcome` names its outcome if it has a name."""
    plots: dict[str, Callable[[Any], None]] = {
        "balance": lambda ax: _balance(result, ax),
        "weights": lambda ax: _weights(result, ax),
        "distribution": lambda ax: _distribution(result, ax, covariate or _least_balanced(result)),
        "overlap": lambda ax: _overlap(result, ax),
        "sensitivity": lambda ax: _sensitivity(result, ax, estimate, outcome),
    }
    if kind not in plots:
        advice = "Use model.frontier(study).plot()." if kind == "frontier" else suggestion(kind, list(plots))
        raise ModelError(f"There is no plot {kind!r}. {advice}")
    names = list(dict.fromkeys(result.units.sources + result.units.names))
    if covariate is not None and covariate not in names:
        raise DataError(f"{covariate!r} is not a covariate. {suggestion(covariate, names)}")
    if ax is None:
        ax = _balance_axes(result.units) if kind == "balance" else new_axes()
    plots[kind](ax)
    return finished(ax, result.estimand)


def _once(units: Units) -> list[str]:
    """The encoded columns, without the first of a factor's two: that only mirrors the other."""
    twins = {k for k in range(len(units.names) - 1) if units.sources[k] == units.sources[k + 1]}
    return [
        name
        for k, name in enumerate(units.names)
        if not (k in twins and (units.X[:, k] + units.X[:, k + 1] == 1).all())
    ]


def _least_balanced(result: Result) -> str:
    # A 0/1 column has no distribution to speak of, so any other comes first.
    distances = balance_table(result.population, result.weights)["ks_before"]
    return str((distances - is_binary(result.units.X)).idxmax())


def draw_labelled_balance(results: Sequence[Result], ticks: Mapping[str, str]) -> Any:
    """`ticks` has the text for each encoded column. The figure widens to make room for it."""
    ax = _balance_axes(results[0].units)
    longest = max(map(len, ticks.values()))
    ax.figure.set_figwidth(ax.figure.get_figwidth() + _LETTER * max(longest - _ROOMY, 0))
    if len(results) > 1:
        return draw_imputed_balance(results, ax, ticks.__getitem__)
    _balance(results[0], ax, ticks.__getitem__)
    return finished(ax, results[0].estimand)


def _balance(result: Result, ax: Any, tick: Callable[[str], str] = short) -> None:
    is_several = result.units.has_several_arms
    between = "arm − target; hollow before" if is_several else "treated − controls"
    table, points = _love_axes(ax, result.differences.loc[_once(result.units)], between, tick)
    if is_several:
        _arms_against_target(result, ax, table.index, points)
    else:
        _before_and_after(ax, table, points, has_own_target=len(result.tasks) > 1)


def draw_imputed_balance(results: Sequence[Result], ax: Any, tick: Callable[[str], str] = short) -> Any:
    first = results[0]
    by_covariate = pd.concat([result.differences for result in results]).groupby(level=0)
    ax = _balance_axes(first.units) if ax is None else ax
    between = "largest of any two arms" if first.units.has_several_arms else "treated − controls"
    table, points = _love_axes(ax, by_covariate.mean().loc[_once(first.units)], between, tick)
    _before_and_after(ax, table, points, has_own_target=False)
    for when, colour in (("before", BEFORE), ("after", AFTER)):
        low, high = (ends.loc[table.index] for ends in (by_covariate[when].min(), by_covariate[when].max()))
        label = f"Range of {len(results)} imputations" if when == "after" else None
        ax.hlines(np.arange(len(table)), low, high, color=colour, linewidth=3, alpha=0.5, label=label)
    return finished(ax, first.estimand)


def _balance_axes(units: Units) -> Any:
    return new_axes(float(np.clip(_MARGINS + _ROW * len(_once(units)), 2.6, _PAGE)))


def _love_axes(ax: Any, every: pd.DataFrame, between: str, tick: Callable[[str], str]) -> tuple[pd.DataFrame, float]:
    """Labels the axes. Returns the rows to draw, from the bottom up, and the size of their text."""
    worst = every.abs().max(axis=1).nlargest(_MOST_ROWS).index
    table = every.loc[worst].sort_values("before", key=abs, kind="stable")
    points = float(np.clip(0.85 * 72 * (ax.get_figure().get_figheight() - _MARGINS) / len(table), 5, 10))
    ax.axvspan(-0.1, 0.1, color=GUIDE, alpha=0.18, linewidth=0, label="Within ±0.1")
    ax.axvline(0, color=GUIDE, linewidth=0.8)
    ax.set_yticks(np.arange(len(table)), list(map(tick, table.index)), parse_math=False, fontsize=points)
    label = f"Standardised mean difference ({between})"
    if len(table) < len(every):
        label += f"\nThe {len(table)} largest of {len(every)}"
    ax.set(xlabel=label, ylim=(-0.6, len(table) - 0.4))
    ax.locator_params(axis="x", nbins=6)
    return table, points


def _before_and_after(ax: Any, table: pd.DataFrame, points: float, has_own_target: bool) -> None:
    rows = np.arange(len(table))
    ax.hlines(rows, table["before"], table["after"], color=GUIDE, linewidth=0.6)
    ax.plot(table["before"], rows, "o", color=BEFORE, markerfacecolor="white", markersize=0.6 * points, label="Before")
    ax.plot(table["after"], rows, "o", color=AFTER, markersize=0.6 * points, label="After")
    if has_own_target:
        ax.plot(table["target"], rows, "|", color=TARGET, markersize=0.8 * points, label="Farther arm − target")


def _arms_against_target(result: Result, ax: Any, covariates: pd.Index, points: float) -> None:
    units = result.units
    table = balance_table(result.population, result.weights).loc[covariates]
    for arm, shift in zip(units.weighted, np.linspace(0.2, -0.2, len(units.weighted)), strict=True):
        rows = np.arange(len(table)) + shift
        before, after = (table[f"smd_{units.key(arm)}_target_{when}"] for when in ("before", "after"))
        style = {"marker": _MARKERS[arm % len(_MARKERS)], "color": colour_of(arm), "markersize": 0.5 * points}
        ax.plot(before, rows, linestyle="", markerfacecolor="white", **style)
        ax.plot(after, rows, linestyle="", label=units.title(arm), **style)


def has_equal_pairs(result: Result) -> bool:
    """Equal weights say nothing, so the plot of the weights then shows the pairs' distances."""
    first, *others = result.solutions
    used = first.weights[first.weights != 0]
    return bool(first.plan and not others and np.ptp(used) <= 1e-9 * used[0])


def _weights(result: Result, ax: Any) -> None:
    plan = result.solutions[0].plan
    used = [solution.weights[solution.weights != 0] for solution in result.solutions]
    if plan and has_equal_pairs(result):
        _pair_distances(ax, plan, len(used[0]))
        return
    for task, solution, weights in zip(result.tasks, result.solutions, used, strict=True):
        ends = np.unique(np.linspace(0, len(weights), 500).round().astype(int))
        colour = colour_of(task.arm.code)
        label = f"{result.units.title(task.arm.code)} ({len(weights):,} of {len(solution.weights):,})"
        ax.stairs(np.sort(weights)[::-1][ends[:-1]], ends, fill=True, color=colour, alpha=0.6, label=label)
        ax.axvline(solution.ess, color=colour, linestyle=":", label=f"Effective: {solution.ess:,.0f}")
    ax.axhline(
        1 / np.count_nonzero(result.population.masses),
        color=TARGET,
        linestyle="--",
        linewidth=1,
        label="One unit of the target",
    )
    ax.set(xlabel="Units that have weight, the heaviest first", ylabel="Weight")
    ax.set_xlim(left=0)


def _pair_distances(ax: Any, plan: Plan, pairs: int) -> None:
    label = f"{pairs:,} pairs, equally weighted"
    ax.hist(plan.distance, _BINS, weights=plan.mass, color=AFTER, alpha=0.85, label=label)
    ax.axvline(plan.cost, color=TARGET, linestyle="--", linewidth=1, label=f"Mean ({plan.cost:.3g})")
    ax.set(xlabel="Distance within a pair", ylabel="Share of the pairs")


def _distribution(result: Result, ax: Any, covariate: str) -> None:
    units = result.units
    series = _weightings(result)
    own = units.on([covariate])
    X = own.X
    is_one_column = covariate in own.names
    # A factor's bars include the one for its gaps. A single column is drawn for those who have a value.
    if is_one_column:
        X = X[:, [own.names.index(covariate)]]
        known = units.known_in(covariate)
        if not known.all():
            X = X[known]
            series = {
                f"{label} ({mass[~known].sum():.0%} missing)": _Series(within(mass, known)[known], colour, style)
                for label, (mass, colour, style) in series.items()
            }
    if not is_binary(X).all():
        _cumulative_shares(ax, X[:, 0], covariate, series)
        return
    if is_one_column:
        _bars(ax, np.hstack([1 - X, X]), ["0", "1"], series)
    else:
        _bars(ax, X, [name.removeprefix(f"{covariate}_") for name in own.names], series)
    ax.set_ylabel(covariate, parse_math=False)


def _weightings(result: Result) -> dict[str, _Series]:
    """Each weighted arm before and after, and the target, by their labels."""
    units = result.units
    series = {}
    for arm in units.weighted:
        series[f"{units.title(arm)} before"] = _Series(units.before(arm), colour_of(arm), ":")
        series[f"{units.title(arm)} after"] = _Series(units.arm(arm) * result.weights, colour_of(arm), "-")
    series["Target"] = _Series(result.population.target, TARGET, "--")
    return series


def _cumulative_shares(ax: Any, column: Floats, covariate: str, series: dict[str, _Series]) -> None:
    values, position = np.unique(column, return_inverse=True)
    for label, (mass, colour, style) in series.items():
        share = np.cumsum(np.bincount(position, mass)) / mass.sum()
        # Steps too small to see would only bloat a vector file.
        shown = np.append(np.unique(np.round(share * 2000), return_index=True)[1], len(values) - 1)
        x, y = np.append(values[0], values[shown]), np.append(0, share[shown])
        ax.step(x, y, where="post", color=colour, linestyle=style, linewidth=1.5, label=label)
    ax.set_xlabel(covariate, parse_math=False)
    ax.set(ylabel="Cumulative share", ylim=(0, 1.02))
    ax.locator_params(axis="x", nbins=6)


def _bars(ax: Any, flags: Floats, levels: list[str], series: dict[str, _Series]) -> None:
    rows = np.arange(len(levels))
    height = 0.8 / len(series)
    for k, (label, (mass, colour, style)) in enumerate(series.items()):
        fill = "white" if style == ":" else colour
        ax.barh(
            rows + height * (k + 0.5) - 0.4,
            mass @ flags,
            height,
            color=fill,
            edgecolor=colour,
            linewidth=0.8,
            label=label,
        )
    ax.set_yticks(rows, list(map(short, levels)), parse_math=False, fontsize="small")
    ax.set(xlabel="Share", ylim=(len(levels) - 0.5, -0.5))


def _overlap(result: Result, ax: Any) -> None:
    from scipy.special import expit

    units = result.units
    if units.has_several_arms:
        least = np.exp(log_propensities(units).min(axis=1))
        _cumulative_shares(ax, least, "The least of a unit's propensity scores (multinomial)", _weightings(result))
        return
    score = expit(propensity_logit(units)[:, 0])
    edges = np.histogram_bin_edges(score[units.in_study], _BINS)
    for arm, sign in ((1, 1), (0, -1)):
        before = np.histogram(score, edges, weights=units.before(arm))[0]
        after = np.histogram(score, edges, weights=units.arm(arm) * result.weights)[0]
        ax.stairs(sign * after, edges, fill=True, color=colour_of(arm), alpha=0.6, label=f"{units.title(arm)} after")
        ax.stairs(sign * before, edges, color=colour_of(arm), linewidth=1.3, label=f"{units.title(arm)} before")
    ax.axhline(0, color=GUIDE, linewidth=0.8)
    ax.yaxis.set_major_formatter(lambda share, _: f"{abs(share):.3g}")
    ax.set(xlabel="Propensity score (logistic)", ylabel="Share: treated above, controls below")


def draw_frontier(table: pd.DataFrame, units: Units, ax: Any) -> Any:
    ax = new_axes() if ax is None else ax
    for arm in units.weighted:
        ess = table[f"ess_{units.key(arm)}" if arm else "ess"]
        style = "s--" if arm else "o-"
        ax.plot(ess, table["error"], style, color=colour_of(arm), markersize=4, label=units.title(arm))
    # A label for each point that lies clear of the last one labelled.
    spans = np.array([np.ptp(ess) or 1, np.ptp(table["error"]) or 1])
    last = None
    for lam, point in zip(table["lam"], np.column_stack([ess, table["error"]]), strict=True):
        if last is None or (abs(point - last) / spans > (0.2, 0.1)).any():
            last = point
            ax.annotate(f"lam {lam:.3g}", point, (-4, 5), textcoords="offset points", fontsize="x-small", ha="right")
    ax.margins(x=0.2, y=0.1)
    ax.set(xlabel="Effective sample size", ylabel="Worst-case error")
    return finished(ax, table.attrs["estimand"])


def _sensitivity(result: Result, ax: Any, estimate: Estimate | None, outcome: str) -> None:
    if math.isinf(result.error):
        raise ModelError("The worst-case bias is infinite, so no norm bounds the bias. Use another space.")
    ax.set_xlabel("Assumed bound on the norm")
    if estimate is None:
        ax.fill_between(
            [0, 1],
            [0, -result.error],
            [0, result.error],
            color=AFTER,
            alpha=0.25,
            label="Possible bias",
        )
        ax.axhline(0, color=GUIDE, linewidth=0.8)
        ax.set(ylabel="Bias", xlim=(0, 1))
        return
    level = estimate.level
    if math.isnan(estimate.se):
        raise DataError("There is no interval to plot: the standard error cannot be estimated.")
    crosses = 0 < estimate.breakdown < math.inf
    reach = max(abs(estimate.value), 2 * estimate.se) / result.error if result.error else 1.0
    if crosses:
        reach = max(reach, 1.5 * estimate.breakdown)
    norms = np.linspace(0, reach or 1, 200)
    width = np.array([half_width(estimate.se, norm * result.error, level) for norm in norms])
    band = {"color": AFTER, "alpha": 0.25, "linewidth": 0, "label": f"{100 * level:g}% interval"}
    ax.fill_between(norms, estimate.value - width, estimate.value + width, **band)
    ax.axhline(estimate.value, color=AFTER, label="Estimate")
    ax.axhline(0, color=GUIDE, linewidth=0.8)
    if crosses:
        ax.axvline(estimate.breakdown, color=BEFORE, linestyle=":", label=f"Breakdown ({estimate.breakdown:,.5g})")
    ax.set_ylabel(f"Effect ({outcome})" if outcome else "Effect", parse_math=False)
    ax.set_xlim(0, norms[-1])
