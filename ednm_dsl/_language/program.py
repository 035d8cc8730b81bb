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
from ednm_dsl._planning.tasks import refuse_entropy_of_whole_units
from ednm_dsl._planning.unmatched import after_search
from ednm_dsl._results.result import History, Result
from ednm_dsl.compilers.bound.arms import Task
from ednm_dsl.compilers.bound.candidates import Clock, Effort
from ednm_dsl.compilers.bound.sizes import entries, kind_of
from ednm_dsl.compilers.checking.certify import Solution
from ednm_dsl.compilers.search.notices import size_notice
from ednm_dsl.compilers.search.routes import route_for
from ednm_dsl.compilers.search.solve import solve_auto, solve_named
from ednm_dsl.compilers.symbolic.derivation import Derivation
from ednm_dsl.compilers.symbolic.display import Explanation, markdown_text, paragraph
from ednm_dsl.spaces.support.arguments import typechecked
from ednm_dsl.spaces.support.arrays import Array, Real, Whole, positive
from ednm_dsl.spaces.support.errors import ModelError
from ednm_dsl.spaces.support.files import replacing
from ednm_dsl.spaces.support.heard import listening

if TYPE_CHECKING:
    import cvxpy as cp

    from ednm_dsl._language.model import Model
    from ednm_dsl.compilers.programs.emit import Emitted


class Program:
    """A model compiled for one study, which you can read, export, extend or solve. `Model.compile` returns one."""

    def __init__(
        self,
        model: Model,
        binding: Binding,
        left_out: Array,
        tasks: tuple[Task, ...],
        derivation: Derivation,
        unmatched: str,
        history: History,
    ) -> None:
        self._model = model
        self._binding = binding
        self._left_out = left_out
        self._tasks = tasks
        self._derivation = derivation
        self._unmatched = unmatched
        self._history = history
        self._emitted: dict[Task, Emitted] = {}
        # The arms differ at most in whether their sizes make a flow whole.
        self._kind = max((kind_of(task.instance) for task in tasks), key=lambda kind: kind.startswith("MI"))

    def _regularized(self, lam: float) -> Program:
        """The same program to solve under another penalty, without binding and dropping again."""
        model = self._model.regularized(lam, self._model.penalty)
        penalty = model._penalty._asdict()
        tasks = tuple(replace(task, instance=replace(task.instance, **penalty)) for task in self._tasks)
        for task in tasks:
            refuse_entropy_of_whole_units(task.instance)
        return Program(model, self._binding, self._left_out, tasks, self._derivation, self._unmatched, self._history)

    @property
    def kind(self) -> str:
        """The class of the optimisation problem.

        It is `"network flow"`, `"LP"`, `"QP"`, `"SOCP"`, `"PCP"` (power cones), `"ECP"` (exponential cones) or `"SDP"`.
        An integer program has `MI` in front, as in `"MILP"`.
        """
        return self._kind

    @property
    def derivation(self) -> Derivation:
        """The model's derivation, including the rewrites that depend on this study's data."""
        return self._derivation

    def _emit(self, task: Task) -> Emitted:
        from ednm_dsl.compilers.programs.emit import emit

        if task not in self._emitted:
            self._emitted[task] = emit(task.instance)
        return self._emitted[task]

    @cached_property
    def problem(self) -> cp.Problem:
        """The CVXPY problem, which is built on first use.

        It minimises `derivation.objective`. That is the square of `Match.objective` for a lone 2-norm or a regularised
        model, and otherwise the worst-case bias. Where both arms are weighted, it is the sum over the arms. Solving it
        yourself reaches the optimum, but only `solve` applies the rule for ties.
        """
        return reduce(operator.add, (self._emit(task).problem for task in self._tasks))

    @cached_property
    def weights(self) -> cp.Expression:
        """The CVXPY expression for the weights in `problem`, in the input's order.

        It has one entry for each unit of the weighted arm, or one for each row if both arms are weighted.

        Examples
        --------
        Extend the problem in plain CVXPY, so that the first control gets no weight:

        >>> import cvxpy as cp
        >>> from ednm_dsl import Space, Study, Weights, datasets
        >>> study = Study(datasets.fictitious(40), "treat", ["x1", "x2"])
        >>> program = (Space.linear() @ Weights.probability()).regularized(1).compile(study)
        >>> constraints = [*program.problem.constraints, program.weights[0] == 0]
        >>> problem = cp.Problem(program.problem.objective, constraints)
        >>> print(round(problem.solve(solver="CLARABEL"), 3))
        0.044
        """
        from ednm_dsl.compilers.programs.emit import placed, total

        units = self._binding.population.units
        tasks = self._tasks
        if len(tasks) == 1:
            return on_whole_arm(self._emit(tasks[0]).weights, tasks[0].arm, units)
        n = units.study_size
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
        """Find the weights, and a lower bound that says how good they are.

        Whichever method finds them, one routine checks that they lie in the weight set, recomputes their worst-case
        bias, and compares the objective with the lower bound.

        Parameters
        ----------
        solver : str, default "auto"
            `"auto"` picks a method from the program's form, so your own space is as fast as a built-in one of the same
            form. `explain` says which method and why. Where it needs a general solver, it tries MOSEK if that is
            licensed, and then HiGHS, Clarabel, SCIP or SCS as the program requires.

            The name of any CVXPY solver, such as `"HIGHS"` or `"GUROBI"`, forces that solver on `problem`. A named
            solver is never swapped for another. If it cannot take this kind of program, the error names one that can.
        time_limit : float, optional
            The seconds after which to return the best valid weights so far. An integer program uses most of them unless
            it finds a proof. The limit holds to within a quarter, or one step that cannot be split, such as an LP.
            If it comes before any valid weights are known, the search goes on until it has some. Of the named solvers,
            the limit reaches MOSEK, Gurobi, HiGHS, SCIP, Clarabel, SCS and OSQP.
        tolerance : float, default 1e-6
            The largest `Match.gap` that counts as `"optimal"`.
        seed : int, default 0
            It drives the search for integer weights, and decides between equally good ones.
        progress : bool, optional
            Whether to show a progress bar with the gap. By default, one appears after two seconds in a terminal or a
            notebook.
        work : float, default 1
            Without a time limit, an integer program does a fixed amount of work, so that one seed gives one answer.
            This multiplies that amount. Below 1, branch and bound runs only if rounding gave no valid weights.
        **solver_options
            A named solver's own options. Each takes the place of our setting for that option, and our other settings
            for the accuracy, gap, seed and limits stay. The status is still judged by `tolerance`.

            - HiGHS takes a keyword, or an entry of `highs_options`, as in `highs_options={"mip_rel_gap": 0.01}`.
            - SCIP takes a keyword, or an entry of `scip_params`.
            - MOSEK takes an entry of `mosek_params`, or `eps` for all tolerances that those do not name.
            - Gurobi takes a keyword, or a parameter of the `env` that you pass, if it differs from Gurobi's default.
            - Any other solver takes a keyword.

        Returns
        -------
        Match
            The weights, with their balance and what is proven about them.

        Raises
        ------
        InfeasibleError
            If no allowed weights have a finite worst-case bias.
        SolverError
            If no valid weights were found, although some may exist.
        ModelError
            If an option is invalid, or `"auto"` is given a solver's own options.

        Notes
        -----
        **Stopping early.** Ctrl-C acts like a time limit, though a solver can take seconds to stop. If there are no
        valid weights to give yet, `KeyboardInterrupt` is raised. A solver that is cut short on a continuous program has
        its last iterate moved to the nearest allowed weights. That and the check come on top of the limit. A large
        `F & G` that runs out of time gets the best weights so far. These may be those of one of its spaces alone, with
        that space's error and a warning. With a large operator or custom ball, or a named solver on `F & G`, reaching
        the limit before there are any valid weights raises `SolverError`. A program that would not fit in memory is
        refused before it is built.

        **Branch and bound.** Without a time limit it runs, with a node limit, on quadratic programs of up to 40
        controls and on other programs of up to about 10,000 coefficients. If rounding gave no valid weights, it runs on
        up to 2,000 controls.

        **Ties.** Of equally good continuous weights, those with the least ‖W‖₂ are returned, or the least ΣW²/b if
        there are base weights b. So identical controls share weight, and coarsening gives the usual CEM weights. A lone
        Lipschitz space follows the custom of its field instead: a treated unit is split evenly among its nearest
        controls, and under a bound the answer is a matching. Integer weights that tie within the tolerance are searched
        for the least ‖W‖₂ too, and `seed` decides between what is left. The order of the rows never does: identical
        rows are told apart by their index labels.

        **Reproducibility.** Processors round differently. That can move continuous weights in their last digits, and
        can send an integer search to other controls with a similar worst-case bias. The same seed gives the same answer
        on one machine, and elsewhere only the guarantees are the same. Save the weights that you publish.

        Examples
        --------
        >>> from ednm_dsl import Space, Study, Weights, datasets
        >>> study = Study(datasets.fictitious(40), "treat", ["x1", "x2"])
        >>> program = (Space.lipschitz() @ Weights.probability()).compile(study)
        >>> round(program.solve().error, 4), round(program.solve("HIGHS").error, 4)
        (0.4427, 0.4427)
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
        with listening() as heard:
            solutions = self._solutions(solver, effort, progress)
        settings: dict[str, Any] = {
            "solver": solver,
            "unmatched": self._unmatched,
            "seed": int(seed),
            "tolerance": tolerance,
        }
        settings |= {"time_limit": time_limit, "work": work, **solver_options}
        history = self._history._replace(warnings=(*self._history.warnings, *heard), options=tuple(settings.items()))
        model, stated = self._model, self._binding.population
        result = Result(stated, self._left_out, self._tasks, solutions, effort.tolerance, repr(model), model._tuning)
        return Match(model, self._binding.study, replace(result, history=history))

    def _solutions(self, solver: str, effort: Effort, progress: bool | None) -> tuple[Solution, ...]:
        solutions = []
        arms = len(self._tasks)
        for done, task in enumerate(self._tasks):
            own = effort
            if arms > 1:
                own = replace(effort.share(1 / (arms - done)), tolerance=effort.tolerance / arms)
            with after_search(self._unmatched), naming(task.arm, self._binding):
                if solver == "auto":
                    solutions.append(solve_auto(task.instance, own, progress))
                else:
                    solutions.append(solve_named(task.instance, partial(self._emit, task), solver, own))
        return tuple(solutions)

    def explain(self) -> str:
        """Describe the program: its mathematics, its size, the rewrites applied, and what `"auto"` will do and why.

        Returns
        -------
        str
            The description, which prints as text in a terminal and is typeset in Jupyter. If the solve will be slow, it
            says so, and gives a faster way to write the model if there is one.

        Examples
        --------
        >>> from ednm_dsl import Space, Study, Weights, datasets, n1
        >>> study = Study(datasets.lalonde(), "treat", ["age", "educ", "re74", "re75"])
        >>> explanation = (Space.lipschitz() @ Weights.subset(n1)).compile(study).explain()
        >>> print(explanation.splitlines()[2])
        Kind:   network flow
        """
        facts = self._facts()
        text = [paragraph(f"{key + ':':8}{value}", 0, 8) for key, value in facts.items()]
        markdown = [f"- **{key}:** {markdown_text(value)}" for key, value in facts.items()]
        return Explanation(
            "\n".join([*text, "", self._derivation._program_text()]),
            "\n".join([*markdown, "", self._derivation._program_markdown()]),
        )

    def _facts(self) -> dict[str, str]:
        """The labelled lines with which `explain` opens."""
        instances = [task.instance for task in self._tasks]
        population = self._binding.population
        routes = "; then ".join(dict.fromkeys(route_for(each).describe() for each in instances))
        uses = "uses, for each arm," if len(instances) > 1 else "uses"
        facts = {
            "Model": repr(self._model),
            "Target": f"{population.name}: {population.description}",
            "Kind": self.kind,
            "Size": self._size_in_words(),
            "Rules": ", ".join(dict.fromkeys(step.rule for step in self._derivation.steps[1:])),
            "Solver": f'"auto" {uses} {routes}.',
        }
        for instance in instances:
            if notice := size_notice(instance):
                facts["Wait"] = notice
                break
        return facts

    def _size_in_words(self) -> str:
        instances = [task.instance for task in self._tasks]
        target = f"{len(instances[0].sources):,} {instances[0].view.nouns.target}"
        if dropped := int(self._left_out.sum()):
            target += f" ({dropped:,} dropped)"
        pools = " and ".join(f"{len(each.pool):,} {each.view.nouns.pool}" for each in instances)
        columns = len(self._binding.population.units.names)
        coefficients = sum(entries(each.error, each.view) for each in instances)
        return (
            f"n1 = {target}, n0 = {pools}, {columns} covariate columns; "
            f"about {coefficients:,.0f} coefficients through CVXPY"
        )

    @typechecked
    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the program to a file, for another tool or for a replication archive.

        Parameters
        ----------
        path : str or path-like
            The file, whose ending chooses the format.

            - `.py` is a script that needs only CVXPY, NumPy and SciPy, and prints `Match.objective` last. Its arrays
              are written beside it: `matching.py` reads `matching_arrays.npz`.
            - `.mps` and `.lp` are solver files, whose optimum is that of `problem`. They hold linear and quadratic
              programs, with or without integers, but no cones.

        Raises
        ------
        ModelError
            If the ending is another, or the format cannot hold this kind of program.

        Notes
        -----
        These files reach the optimum, but only `solve` applies the rule for ties.
        """
        from ednm_dsl.compilers.programs.export import script, write_solver_file

        path = Path(path)
        if path.suffix in (".mps", ".lp"):
            with replacing(path) as draft:
                write_solver_file(self.problem, self.kind, draft)
        elif path.suffix == ".py":
            beside = path.with_name(f"{path.stem}_arrays.npz")
            arms = [self._emit(task) for task in self._tasks]
            is_squared = self._tasks[0].instance.is_squared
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
