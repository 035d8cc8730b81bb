"""Data sets for examples and for reproducing the paper."""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from ednm_dsl.spaces.arguments import typechecked
from ednm_dsl.spaces.errors import DataError

__all__ = ["lalonde"]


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
        return pd.read_stata(
            _file_of("causaldata", f"{name}_mixtape/{name}_mixtape.dta", "pip install causaldata")
        )

    frame = read("nsw")
    if controls == "cps":
        frame = pd.concat([frame[frame["treat"] == 1], read("cps")], ignore_index=True)
    frame = frame.drop(columns="data_id")
    return frame.astype({name: np.float64 if name.startswith("re") else np.int64 for name in frame.columns})
