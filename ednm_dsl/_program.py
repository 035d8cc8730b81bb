"""A model compiled for one study: read it, export it, extend it or solve it."""

from __future__ import annotations

import math
import os
import time
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ednm_dsl._files import replacing
from ednm_dsl._match import Match
from ednm_dsl._study import Study
from ednm_dsl._weights import in_input_order
from ednm_dsl.compilers.bound.candidates import Clock, Effort
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.sizes import entries, kind_of
from ednm_dsl.compilers.search.notices import size_notice
from ednm_dsl.compilers.search.routes import route_for
from ednm_dsl.compilers.search.solve import solve_auto, solve_named
from ednm_dsl.compilers.symbolic.derivation import Derivation
from ednm_dsl.compilers.symbolic.display import Explanation, markdown_text, paragraph
from ednm_dsl.spaces.support.arguments import typechecked
from ednm_dsl.spaces.support.arrays import Real, Whole, positive
from ednm_dsl.spaces.support.errors import ModelError

if TYPE_CHECKING:
    import cvxpy as cp

    from ednm_dsl._model import Model
    from ednm_dsl.compilers.programs.emit import Emitted


class Program:
    """What `Model.compile` returns."""

    def __init__(self, model: Model, study: Study, instance: Instance, derivation: Derivation) -> None:
        self._model, self._study, self._instance, self._derivation = model, study, instance, derivation
        self._kind = kind_of(instance)

    @property
    def kind(self) -> str:
        """Such as "LP", "network flow", "QP", "SOCP", "MILP", "MIQP" or "MISOCP"."""
        return self._kind

    @property
    def derivation(self) -> Derivation:
        """The model's derivation, with the rewrites that depend on this study decided."""
        return self._derivation

    @cached_property
    def _emitted(self) -> Emitted:
        from ednm_dsl.compilers.programs.emit import emit

        return emit(self._instance)

    @property
    def problem(self) -> cp.Problem:
        """The CVXPY problem, built on first use. It minimises `derivation.objective`."""
        return self._emitted.problem

    @cached_property
    def weights(self) -> cp.Expression:
        """The controls' weights in `problem`, in the input's order."""
        return in_input_order(self._emitted.weights, self._study)

    @typechecked
    def solve(
        self,
        solver: str = "auto",
        *,
        time_limit: Real | None = None,
        tolerance: Real = 1e-6,
        seed: Whole = 0,
        progress: bool | None = None,
        work: Real = 1,
        **solver_options: Any,
    ) -> Match:
        """Find the weights, by the fastest route or by the named CVXPY solver on `problem`.

        The status is "optimal" only if the gap is proven to be within `tolerance`. Without a
        `time_limit` an integer program does a fixed amount of work, which `work` multiplies.
        `seed` decides between equally good choices of whole units.
        """
        seconds = math.inf if time_limit in (None, math.inf) else positive(time_limit or 0, "time_limit")
        positive(seed, "seed", or_zero=True)
        effort = Effort(
            positive(tolerance, "tolerance"),
            int(seed),
            Clock(time.time() + seconds),
            positive(work, "work"),
            solver_options,
        )
        if solver != "auto":
            solution = solve_named(self._instance, lambda: self._emitted, solver, effort)
        elif solver_options:
            raise ModelError(
                f'solver="auto" does not take {", ".join(solver_options)}. Check the spelling, or name the '
                "solver that the options are meant for."
            )
        else:
            solution = solve_auto(self._instance, effort, progress)
        return Match(self._model, self._study, self._instance, solution)

    def explain(self) -> str:
        """The program in mathematics, its sizes, the rewrites applied, and what "auto" will do and why."""
        instance, derivation = self._instance, self._derivation
        n1, dropped = len(instance.sources), self._study.n1 - len(instance.sources)
        facts = {
            "Model": repr(self._model),
            "Kind": self.kind,
            "Size": f"n1 = {n1:,} treated"
            + f" ({dropped:,} dropped)" * bool(dropped)
            + f", n0 = {len(instance.pool):,} controls, {len(self._study._units.names)} covariate columns; "
            f"about {entries(instance.error, instance.view):,.0f} coefficients through CVXPY",
            "Rules": ", ".join(dict.fromkeys(step.rule for step in derivation.steps[1:])),
            "Solver": f'"auto" uses {route_for(instance).describe()}.',
        }
        facts |= {"Wait": notice} if (notice := size_notice(instance)) else {}
        text = [paragraph(f"{key + ':':8}{value}", 0, 8) for key, value in facts.items()]
        markdown = [f"- **{key}:** {markdown_text(value)}" for key, value in facts.items()]
        return Explanation(
            "\n".join([*text, "", derivation._program_text()]),
            "\n".join([*markdown, "", derivation._program_markdown()]),
        )

    @typechecked
    def write(self, path: str | os.PathLike[str]) -> None:
        """Write a stand-alone `.py` script with an `.npz` of its arrays beside it, or an `.mps` or `.lp` file."""
        from ednm_dsl.compilers.programs.export import script, write_solver_file

        path = Path(path)
        if path.suffix in (".mps", ".lp"):
            with replacing(path) as draft:
                write_solver_file(self.problem, self.kind, draft)
        elif path.suffix == ".py":
            beside = path.with_name(f"{path.stem}_arrays.npz")
            text, arrays = script(
                self._instance, self._emitted, self.weights, self.kind, repr(self._model), beside.name
            )
            with replacing(path) as draft, replacing(beside) as arrays_draft:
                np.savez_compressed(arrays_draft, **arrays)  # type: ignore[arg-type]
                draft.write_text(text, encoding="utf-8")
        else:
            raise ModelError(f"A program cannot be written as {path.name!r}. End the name in .py, .mps or .lp.")

    def __repr__(self) -> str:
        return f"<{self.kind} for {self._model!r}>"
