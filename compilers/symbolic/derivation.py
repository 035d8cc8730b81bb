"""A derivation: its steps, its result, and how it reads in a terminal and in a notebook."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import sympy

from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.display import markdown_text, paragraph
from ednm_dsl.compilers.symbolic.duality import Step, dualise
from ednm_dsl.compilers.symbolic.rewrites import integrality_step, objective_step, simplify, why_not_negative
from ednm_dsl.compilers.symbolic.statement import Entry, Statement
from ednm_dsl.compilers.symbolic.weight_shape import WeightShape


@dataclass(frozen=True, repr=False)
class Derivation:
    """The worst-case bias of a model, derived step by step from its unit ball.

    `Model.derive` and `Program.derivation` give one. It prints as text in a terminal, and is typeset in Jupyter.

    Attributes
    ----------
    error : sympy.Expr
        The worst-case bias, in terms of the signed weights `a`: the target distribution less the weights.
    objective : sympy.Expr
        What the program minimises: the worst-case bias, its square, or its square plus the penalty.
    steps : tuple of Step
        The steps in order. Each has the name of its `rule`, the whole `expression` after it, and the `reason` why it
        holds.
    """

    error: sympy.Expr
    objective: sympy.Expr
    steps: tuple[Step, ...]
    _entries: Mapping[Any, Entry]
    _shape: WeightShape

    @property
    def legend(self) -> dict[str, str]:
        """What each symbol stands for, as a dict from the symbol's name to its meaning."""
        return {ex.as_text(symbol): entry.meaning for symbol, entry in self._entries.items()}

    def latex(self) -> str:
        """Typeset the steps and the resulting program for a paper.

        Returns
        -------
        str
            One LaTeX `aligned` environment. It needs the packages amsmath and amssymb.
        """
        rows = []
        for number, step in enumerate(self.steps):
            if step.rule == "both arms":
                lead = r"\mathfrak{E}_1 + \mathfrak{E}_0 &="
            elif step.rule in _ON_PROGRAM:
                lead = r"\text{objective} &="
            elif number == 0:
                lead = r"\mathfrak{E}(W) &="
            else:
                lead = "&="
            rows.append(rf"{lead} {self._tex(step.expression)} && \text{{({step.rule})}}")
        return _aligned([*rows, *self._program_rows()])

    def _tex(self, expression: Any) -> str:
        return ex.as_tex(expression, {symbol: entry.tex for symbol, entry in self._entries.items()})

    def _program_rows(self) -> list[str]:
        conditions = r",\quad ".join(tex for _, tex in self._shape.conditions())
        return [
            rf"\operatorname*{{minimise}}_W &\quad {self._tex(self.objective)}",
            rf"\text{{subject to}} &\quad {conditions}",
        ]

    def _program_text(self) -> str:
        conditions = "\n              ".join(text for text, _ in self._shape.conditions())
        symbols = (paragraph(f"{name}: {meaning}", 4, 6) for name, meaning in self.legend.items())
        return "\n".join(
            [
                f"  minimise    {ex.as_text(self.objective)}",
                f"  subject to  {conditions}",
                "  where",
                *symbols,
            ]
        )

    def _program_markdown(self) -> str:
        symbols = [f"- ${entry.tex}$: {markdown_text(entry.meaning)}" for entry in self._entries.values()]
        symbols += [rf"- $\mathcal{{W}}_{{\mathrm{{side}}}}$: {markdown_text(s)}" for s in self._shape.sides]
        return f"$$\n{_aligned(self._program_rows())}\n$$\n\nwhere\n\n" + "\n".join(symbols)

    def _steps_text(self) -> str:
        lines = ["Worst-case error"]
        for number, step in enumerate(self.steps, 1):
            lines += [paragraph(f"{number}. {step.rule}: {step.reason}", 2, 5)]
            if number == 1 or step.expression != self.steps[number - 2].expression:
                lines += [f"       {ex.as_text(step.expression)}"]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"{self._steps_text()}\n\nProgram\n{self._program_text()}"

    def _repr_markdown_(self) -> str:
        parts = [
            f"**{number}. {step.rule}.** {markdown_text(step.reason)}\n\n$$\n{self._tex(step.expression)}\n$$"
            for number, step in enumerate(self.steps, 1)
        ]
        return "\n\n".join([*parts, "**Program**", self._program_markdown()])

    def _repr_latex_(self) -> str:
        return f"$$\n{self.latex()}\n$$"


_SIDES: dict[tuple[int, ...], tuple[str, str]] = {
    (0,): ("the controls", "the treated units"),
    (1,): ("the treated units", "the controls"),
}
_ON_PROGRAM = ("regularise", "square", "integral flow", "linearise")


def _aligned(rows: list[str]) -> str:
    return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"


def error_steps(
    statement: Statement, values: Mapping[Any, Any] | None = None, may_be_negative: bool = False
) -> list[Step]:
    """From the ball to the simplest error. With a study's `values`, the data decide the open rewrites."""
    steps = dualise(statement)
    return [*steps, *simplify(steps[-1].expression, statement, values, may_be_negative)]


def for_weights(
    statement: Statement, values: Mapping[Any, Any] | None, steps: list[Step], shape: WeightShape
) -> tuple[list[Step], WeightShape]:
    """The steps that hold for these weights, from those for non-negative ones; and the weights worth trying."""
    if not shape.is_signed:
        return steps, shape
    general = error_steps(statement, values, may_be_negative=True)
    if reason := why_not_negative(general[-1].expression, bool(shape.sides)):
        return [*steps, Step("no negative weights", steps[-1].expression, reason)], replace(shape, is_signed=False)
    return general, shape


class Penalty(NamedTuple):
    lam: float = 0.0
    is_entropic: bool = False


def derive(
    statement: Statement,
    steps: list[Step],
    shape: WeightShape,
    penalty: Penalty,
    whole: bool,
    weighted: Mapping[int, str],
    estimand: str,
    has_base: bool = False,
) -> Derivation:
    """Continue the error's steps to the program. `whole`: the weights are a (multi)subset that n1 divides.

    `weighted` has the code and the name of each arm that is weighted. `has_base`: their base weights vary.
    """
    lam, is_entropic = penalty
    steps = list(steps)
    error = objective = steps[-1].expression
    if step := objective_step(error, lam > 0, has_base, is_entropic):
        steps.append(step)
        objective = step.expression
    if step := integrality_step(objective, whole):
        steps.append(step)
    if shape.at_least:
        reason = "With z binary and t ≤ 1/m, W = z·t holds exactly when t − (1 − z)/m ≤ W ≤ min(t, z/m)."
        steps.append(Step("linearise", objective, reason))

    pool, target = _SIDES.get(tuple(weighted), ("the arm being weighted", "the target's units"))
    entries = {ex.WEIGHTS: Entry("W", f"the weights on {pool}"), **statement.legend}
    entries[ex.SIGNED] = Entry("a", f"the signed weights: V at {target}, less W at {pool}")
    entries["V"] = Entry("V", f"the target distribution, for {estimand}")
    if error.has(ex.Transport):
        entries["T₁, T₀"] = Entry(r"\mathcal{T}_1, \mathcal{T}_0", f"{target}, and {pool}")
    if len(weighted) > 1:
        error, objective = (ex.in_arms(term, weighted) for term in (error, objective))
        reason = "Each arm is weighted towards the target on its own, unless it holds all of it. Their biases add."
        steps += [Step("both arms" if set(weighted) == {0, 1} else "several arms", error, reason)]
        for code, arm in weighted.items():
            signed, weights = ex.arm_symbols(code)
            index = code if code < 10 else f"{{{code}}}"
            entries[signed] = Entry(f"a_{index}", f"a for the {arm}")
            entries[weights] = Entry(f"W_{index}", f"W for the {arm}; each arm's W meets the conditions")
    if any(step.expression.has(ex.ZeroSum, ex.OverStrata) for step in steps):
        entries["ι"] = Entry(r"\iota", "0 where the condition holds, and ∞ elsewhere")
    if lam:
        entries[ex.LAM] = Entry(r"\lambda", f"{lam:g}")
    if lam and (has_base or is_entropic):
        entries[ex.BASE] = Entry("b", "the base weights of the arm being weighted, scaled to a mean of 1")
    return Derivation(error, objective, tuple(steps), entries, shape)
