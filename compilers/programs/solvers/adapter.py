"""What the package needs to know about one solver."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from ednm_dsl.compilers.bound.candidates import Clock
from ednm_dsl.compilers.programs.solvers.interruption import Interruption
from ednm_dsl.spaces.support.errors import warn


@dataclass(frozen=True)
class Limits:
    """Limits in no solver's terms. Gaps refer to the objective as the solver sees it."""

    seconds: float = math.inf
    nodes: int | None = None
    relative_gap: float = 1e-9
    absolute_gap: float = 1e-9
    seed: int = 0
    #: For solvers that hold cones by cutting planes.
    feasibility: float = 1e-7
    #: Ctrl-C marks this clock and acts as a limit. Without one it raises `KeyboardInterrupt`.
    clock: Clock | None = None


class Adapter:
    """Any solver of CVXPY's. Its word is not taken for a bound: one is then found by other means."""

    _ACCURACY: ClassVar[dict[str, dict[str, Any]]] = {
        "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 200_000},
        "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9},
        "PIQP": {
            "eps_abs": 1e-10,
            "eps_rel": 1e-11,
            "eps_duality_gap_abs": 1e-10,
            "eps_duality_gap_rel": 1e-11,
        },
    }
    _TIME: ClassVar[dict[str, str]] = {"OSQP": "time_limit", "SCS": "time_limit_secs"}

    def __init__(self, name: str) -> None:
        self.name = name

    def options(self, limits: Limits, integer: bool) -> dict[str, Any]:
        options = dict(self._ACCURACY.get(self.name, {}))
        if limits.seconds < math.inf and self.name in self._TIME:
            options[self._TIME[self.name]] = limits.seconds
        elif limits.seconds < math.inf:
            warn(f"time_limit cannot be passed to {self.name}, which runs to its end. Use its own options.")
        return options

    def overridden(self, ours: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        """Our options with the given ones in their place, however CVXPY lets those be spelt. It changes neither."""
        return {**ours, **given}

    def prepare(self, data: dict[str, Any]) -> None:
        """Adjust the solver's data in ways that leave the program as it is."""

    def run(self, interface: Any, data: Any, verbose: bool, options: dict[str, Any], ctrl_c: Interruption) -> Any:
        """The raw result, through CVXPY's interface to the solver."""
        return interface.solve_via_data(data, False, verbose, options, {})

    def met_limit(self, raw: Any) -> bool:
        """Whether the solver is known to have stopped for want of time or work, rather than failed."""
        return False

    def read_bound(self, raw: Any, integer: bool) -> float:
        """The proven lower bound in the raw result, less CVXPY's constant; −∞ if there is none.

        Also marks the result, where CVXPY would misjudge whether it holds a solution.
        """
        return -math.inf

    def read_shortfall(self, raw: Any) -> float:
        """How much too low the objective may be, because the solution misses the constraints a little."""
        return 0.0
