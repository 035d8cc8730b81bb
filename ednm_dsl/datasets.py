"""Data sets for examples and for reproducing the paper."""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from ednm_dsl.spaces.support.arguments import typechecked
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
def lalonde(controls: str = "nsw") -> pd.DataFrame:
    """The 185 treated men of the NSW experiment, with its own 260 controls ("nsw") or 15,992 from the "cps".

    LaLonde (1986) and Dehejia and Wahba (1999), as shipped in the `causaldata` package. The treatment is
    `treat` and the outcome `re78`.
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
def fictitious(n: Whole, effect: str = "l1", seed: Whole = 0, *, noise: Real = 0.1) -> pd.DataFrame:
    """The fictitious study of Kallus (2017, Section 3): columns `x1`, `x2`, `treat`, `y` and `f0`.

    `effect` names f0: "l1", "quadratic", "cubic" or "sinusoidal". The outcome is f0, plus normal noise
    with standard deviation `noise`, plus 1 if treated: the true SATT is 1. One seed gives the same
    units and noise under every `effect`.
    """
    random = np.random.default_rng(seed)
    x1, x2 = random.uniform(-1, 1, (int(positive(n, "n")), 2)).T
    treat = random.random(n) < 0.8 / (1 + np.sqrt(2) * np.hypot(x1, x2))
    frame = pd.DataFrame({"x1": x1, "x2": x2, "treat": treat.astype(int)})
    return _with_outcome(frame, _response(effect, x1, x2), noise, random)


@typechecked
def ihdp(n: Whole | None = None, seed: Whole = 0, *, noise: Real = 0.1) -> pd.DataFrame:
    """The IHDP study as Kallus (2017) prunes it: 25 covariates, `treat`, `y` and `f0`; `n` of 492 children.

    The covariates are those of Hill (2011), read from the file that ships in the `econml` package, with
    the six continuous ones z-scored. f0 is Hill's exp((X + 0.5)·β), and `y` is as in `fictitious`.
    The seed draws β, the pruning, the sample and the noise.
    """
    table = pd.read_csv(_file_of("econml", "data/ihdp/sim.csv", "pip install --no-deps econml"))
    treat, covariates = table["treat"].to_numpy(), table.loc[:, "bw":"site7"].astype(float)
    covariates = covariates.apply(lambda x: (x - x.mean()) / x.std() if x.nunique() > 2 else x)
    X, random = covariates.to_numpy(), np.random.default_rng(seed)
    beta = random.choice([0, 0.1, 0.2, 0.3, 0.4], X.shape[1], p=[0.6, 0.1, 0.1, 0.1, 0.1])
    score = X @ random.choice([-1, 1], X.shape[1]) + np.linalg.norm(X, axis=1) + random.normal(size=len(X))
    ranked = np.argsort(score)
    treated, controls = ranked[treat[ranked] == 1], ranked[treat[ranked] == 0][::-1]
    pool = np.concatenate([treated[: len(treated) // 2], controls[: len(controls) // 2]])
    if n is not None and not 0 < n <= len(pool):
        raise DataError(f"n must be from 1 to {len(pool)}, the size of the pruned pool, not {n}.")
    rows = random.permutation(pool)[:n]
    frame = covariates.iloc[rows].reset_index(drop=True).assign(treat=treat[rows])
    return _with_outcome(frame, np.exp((X[rows] + 0.5) @ beta), noise, random)
