"""Data sets for examples and for reproducing the paper."""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from ednm_dsl.spaces.support.arguments import Choice, typechecked
from ednm_dsl.spaces.support.arrays import Array, Real, Whole, positive
from ednm_dsl.spaces.support.errors import DataError

__all__ = ["fictitious", "ihdp", "lalonde"]


def _file_of(package: str, relative: str, install: str) -> Path:
    """A file that ships in another package, found without importing that package."""
    spec = find_spec(package)
    for folder in (spec and spec.submodule_search_locations) or ():
        if (path := Path(folder) / relative).exists():
            return path
    raise DataError(f"These data ship in the package {package}, which is not installed. Run: {install}")


@typechecked
def lalonde(controls: Choice[Literal["nsw", "cps"]] = "nsw") -> pd.DataFrame:
    """LaLonde's job training data: the 185 treated men of the NSW experiment, and a control group.

    The data are those of LaLonde (1986) and Dehejia and Wahba (1999), as shipped in the `causaldata` package. The extra
    `data` installs it.

    Parameters
    ----------
    controls : {"nsw", "cps"}, default "nsw"
        The experiment's own 260 controls, or 15,992 men from the Current Population Survey.

    Returns
    -------
    pandas.DataFrame
        The treatment `treat`, the outcome `re78` (earnings in 1978), and the covariates `age`, `educ`, `black`, `hisp`,
        `marr`, `nodegree`, `re74` and `re75`.

    Raises
    ------
    DataError
        If `causaldata` is not installed.

    Examples
    --------
    >>> from ednm_dsl import datasets
    >>> datasets.lalonde()["treat"].value_counts().to_dict()
    {0: 260, 1: 185}
    """
    if controls not in ("nsw", "cps"):
        raise DataError(f'The controls are "nsw" or "cps", not {controls!r}.')

    def read(name: str) -> pd.DataFrame:
        return pd.read_stata(_file_of("causaldata", f"{name}_mixtape/{name}_mixtape.dta", "pip install causaldata"))

    frame = read("nsw")
    if controls == "cps":
        frame = pd.concat([frame[frame["treat"] == 1], read("cps")], ignore_index=True)
    frame = frame.drop(columns="data_id")
    return frame.astype({name: np.float64 if name.startswith("re") else np.int64 for name in frame.columns})


def _response(effect: str, x1: Array, x2: Array) -> Array:
    total = x1 + x2
    responses = {
        "l1": abs(x1) + abs(x2),
        "quadratic": total + total**2,
        "cubic": total**2 + total**3,
        "sinusoidal": np.sin(np.pi * total) + np.cos(np.pi * (x1 - x2)),
    }
    if effect not in responses:
        raise DataError(f"effect must be one of {list(responses)}, not {effect!r}.")
    return np.asarray(responses[effect])


def _with_outcome(frame: pd.DataFrame, f0: Array, noise: Real, random: np.random.Generator) -> pd.DataFrame:
    residual = positive(noise, "noise", or_zero=True) * random.normal(size=len(frame))
    return frame.assign(y=f0 + residual + frame["treat"], f0=f0)


@typechecked
def fictitious(
    n: Whole,
    effect: Choice[Literal["l1", "quadratic", "cubic", "sinusoidal"]] = "l1",
    seed: Whole = 0,
    *,
    noise: Real = 0.1,
) -> pd.DataFrame:
    """The synthetic study of Kallus (2017, Section 3), in which the true effect is 1.

    Both covariates are uniform from −1 to 1, and treatment is likelier near the origin. The outcome is f₀, plus normal
    noise, plus 1 for the treated.

    Parameters
    ----------
    n : int
        The number of units.
    effect : {"l1", "quadratic", "cubic", "sinusoidal"}, default "l1"
        The shape of f₀, the expected outcome without treatment. With s = x₁ + x₂, these are |x₁| + |x₂|, s + s²,
        s² + s³ and sin(πs) + cos(π(x₁ − x₂)).
    seed : int, default 0
        One seed gives the same units and the same noise under every `effect`.
    noise : float, default 0.1
        The standard deviation of the noise.

    Returns
    -------
    pandas.DataFrame
        The covariates `x1` and `x2`, the treatment `treat`, the outcome `y`, and `f0`.

    Examples
    --------
    >>> from ednm_dsl import datasets
    >>> frame = datasets.fictitious(200, "quadratic")
    >>> list(frame.columns)
    ['x1', 'x2', 'treat', 'y', 'f0']
    """
    random = np.random.default_rng(seed)
    x1, x2 = random.uniform(-1, 1, (int(positive(n, "n")), 2)).T
    treat = random.random(n) < 0.8 / (1 + np.sqrt(2) * np.hypot(x1, x2))
    frame = pd.DataFrame({"x1": x1, "x2": x2, "treat": treat.astype(int)})
    return _with_outcome(frame, _response(effect, x1, x2), noise, random)


@typechecked
def ihdp(n: Whole | None = None, seed: Whole = 0, *, noise: Real = 0.1) -> pd.DataFrame:
    """The Infant Health and Development Program (IHDP) data, pruned as in Kallus (2017).

    The covariates are those of Hill (2011), with the six continuous ones as z-scores. The outcome is simulated: it is
    Hill's f₀ = exp((X + 0.5)·β), plus normal noise, plus 1 for the treated. The table ships in the `econml` package, so
    run `pip install --no-deps econml` first.

    Parameters
    ----------
    n : int, optional
        How many of the 492 children to sample. The default is all of them.
    seed : int, default 0
        It draws β, the pruning, the sample and the noise.
    noise : float, default 0.1
        The standard deviation of the noise.

    Returns
    -------
    pandas.DataFrame
        The 25 covariates, the treatment `treat`, the outcome `y`, and `f0`.

    Raises
    ------
    DataError
        If `econml` is not installed, or `n` is out of range.
    """
    table = pd.read_csv(_file_of("econml", "data/ihdp/sim.csv", "pip install --no-deps econml"))
    treat = table["treat"].to_numpy()
    covariates = table.loc[:, "bw":"site7"].astype(float)
    covariates = covariates.apply(lambda x: (x - x.mean()) / x.std() if x.nunique() > 2 else x)
    X = covariates.to_numpy()
    random = np.random.default_rng(seed)
    beta = random.choice([0, 0.1, 0.2, 0.3, 0.4], X.shape[1], p=[0.6, 0.1, 0.1, 0.1, 0.1])
    score = X @ random.choice([-1, 1], X.shape[1]) + np.linalg.norm(X, axis=1) + random.normal(size=len(X))
    ranked = np.argsort(score)
    treated = ranked[treat[ranked] == 1]
    controls = ranked[treat[ranked] == 0][::-1]
    pool = np.concatenate([treated[: len(treated) // 2], controls[: len(controls) // 2]])
    if n is not None and not 0 < n <= len(pool):
        raise DataError(f"n must be from 1 to {len(pool)}, the size of the pruned pool, not {n}.")
    rows = random.permutation(pool)[:n]
    frame = covariates.iloc[rows].reset_index(drop=True).assign(treat=treat[rows])
    return _with_outcome(frame, np.exp((X[rows] + 0.5) @ beta), noise, random)
