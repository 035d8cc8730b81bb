"""A model compiled for one study: read it, export it, extend it or solve it."""

from __future__ import annotations

import math
import operator
import os
import time
from dataclasses import replace
from functools import cached_property, partial, reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ednm_dsl._language.match import Match
from ednm_dsl._planning.binding import Binding, naming, on_whole_arm
from ednm_dsl._planning.unmatched import after_search
from ednm_dsl._results.result import Result
from ednm_dsl.compilers.bound.arms import Task
from ednm_dsl.compilers.bound.candidates import Clock, Effort
from ednm_dsl.compilers.bound.sizes import entries, kind_of
from ednm_dsl.compilers.search.notices import size_notice
from ednm_dsl.compilers.search.routes import route_for
from ednm_dsl.compilers.search.solve import solve_auto, solve_named
from ednm_dsl.compilers.symbolic.derivation import Derivation
from ednm_dsl.compilers.symbolic.display import Explanation, markdown_text, paragraph
from ednm_dsl.spaces.support.arguments import typechecked
from ednm_dsl.spaces.support.arrays import Array, Real, Whole, positive
from ednm_dsl.spaces.support.errors import ModelError
from ednm_dsl.spaces.support.files import replacing

if TYPE_CHECKING:
    import cvxpy as cp

    from ednm_dsl._language.model import Model
    from ednm_dsl.compilers.programs.emit import Emitted


class Program:
    """What `Model.compile` returns."""

    def __init__(
        self,
        model: Model,
        binding: Binding,
        left_out: Array,
        tasks: tuple[Task, ...],
        derivation: Derivation,
        unmatched: str,
    ) -> None:
        self._model, self._binding, self._left_out, self._tasks = model, binding, left_out, tasks
        self._derivation, self._emitted = derivation, dict[Task, "Emitted"]()
        self._unmatched = unmatched
        # The arms differ at most in whether their sizes make a flow whole.
        self._kind = max((kind_of(task.instance) for task in tasks), key=lambda kind: kind.startswith("MI"))

    def _regularized(self, lam: float) -> Program:
        """The same program to solve under another penalty, without binding and dropping again."""
        tasks = tuple(replace(task, instance=replace(task.instance, lam=lam)) for task in self._tasks)
        return Program(
            self._model.regularized(lam), self._binding, self._left_out, tasks, self._derivation, self._unmatched
        )

    @property
    def kind(self) -> str:
        """Such as "LP", "network flow", "QP", "SOCP", "MILP", "MIQP" or "MISOCP"."""
        return self._kind

    @property
    def derivation(self) -> Derivation:
        """The model's derivation, with the rewrites that depend on this study decided."""
        return self._derivation

    def _emit(self, task: Task) -> Emitted:
        from ednm_dsl.compilers.programs.emit import emit

        if task not in self._emitted:
            self._emitted[task] = emit(task.instance)
        return self._emitted[task]

    @cached_property
    def problem(self) -> cp.Problem:
        """The CVXPY problem, built on first use. It minimises `derivation.objective`."""
        return reduce(operator.add, (self._emit(task).problem for task in self._tasks))

    @cached_property
    def weights(self) -> cp.Expression:
        """The weights in `problem`, in the input's order: those of the arm that is weighted, or of every row."""
        from ednm_dsl.compilers.programs.emit import placed, total

        units, tasks = self._binding.population.units, self._tasks
        if len(tasks) == 1:
            return on_whole_arm(self._emit(tasks[0]).weights, tasks[0].arm, units)
        n = units.n0 + units.n1
        return total([placed(self._emit(task).weights, units.position[task.arm.pool], n) for task in tasks])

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
        if solver == "auto" and solver_options:
            raise ModelError(
                f'solver="auto" does not take {", ".join(solver_options)}. Check the spelling, or name the '
                "solver that the options are meant for."
            )
        solutions, arms = [], len(self._tasks)
        for done, task in enumerate(self._tasks):
            own = effort if arms == 1 else replace(effort.share(1 / (arms - done)), tolerance=effort.tolerance / arms)
            with after_search(self._unmatched), naming(task.arm, self._binding):
                if solver == "auto":
                    solutions.append(solve_auto(task.instance, own, progress))
                else:
                    solutions.append(solve_named(task.instance, partial(self._emit, task), solver, own))
        stated, model = self._binding.population, self._model
        result = Result(
            stated, self._left_out, self._tasks, tuple(solutions), effort.tolerance, repr(model), model._tuning
        )
        return Match(model, self._binding.study, result)

    def explain(self) -> str:
        """The program in mathematics, its sizes, the rewrites applied, and what "auto" will do and why."""
        instances, derivation = [task.instance for task in self._tasks], self._derivation
        population, dropped = self._binding.population, int(self._left_out.sum())
        pools = " and ".join(f"{len(each.pool):,} {each.view.nouns.pool}" for each in instances)
        routes = "; then ".join(dict.fromkeys(route_for(each).describe() for each in instances))
        facts = {
            "Model": repr(self._model),
            "Target": f"{population.name}: {population.description}",
            "Kind": self.kind,
            "Size": f"n1 = {len(instances[0].sources):,} {instances[0].view.nouns.target}"
            + f" ({dropped:,} dropped)" * bool(dropped)
            + f", n0 = {pools}, {len(population.units.names)} covariate columns; "
            f"about {sum(entries(each.error, each.view) for each in instances):,.0f} coefficients through CVXPY",
            "Rules": ", ".join(dict.fromkeys(step.rule for step in derivation.steps[1:])),
            "Solver": f'"auto" uses{", for each arm," * (len(instances) > 1)} {routes}.',
        }
        facts |= {"Wait": notice} if (notice := next(filter(None, map(size_notice, instances)), None)) else {}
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
            arms, is_squared = list(map(self._emit, self._tasks)), self._tasks[0].instance.is_squared
            text, arrays = script(
                self.problem, arms, is_squared, self.weights, self.kind, repr(self._model), beside.name
            )
            with replacing(path) as draft, replacing(beside) as arrays_draft:
                np.savez_compressed(arrays_draft, **arrays)  # type: ignore[arg-type]
                draft.write_text(text, encoding="utf-8")
        else:
            raise ModelError(f"A program cannot be written as {path.name!r}. End the name in .py, .mps or .lp.")

    def __repr__(self) -> str:
        return f"<{self.kind} for {self._model!r}>"
