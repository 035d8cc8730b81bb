"""Derivations, which need no data."""

import pytest
import sympy
from studies import SPACES, compose

from ednm_dsl import Weights, n1


@pytest.mark.parametrize(
    ("name", "theorem", "rules", "text"),
    [
        (
            "lipschitz",
            2,
            ["operator dual", "min-cost flow", "triangle inequality", "integral flow"],
            "Dᵢⱼ Sᵢⱼ",
        ),
        ("piecewise", 4, ["dual norm"], "‖Cᵀ a‖₁"),
        ("linear", 5, ["free constant", "dual norm", "constants cancel", "square"], "‖(XV^½)ᵀ a‖₂"),
        ("kernel", 6, ["dual norm", "Gram form", "square"], "√(aᵀ K a)"),
    ],
)
def test_a_derivation_needs_no_data_and_ends_in_the_papers_theorem(name, theorem, rules, text):
    derivation = (SPACES[name] @ Weights.subset(n1)).derive()
    assert [step.rule for step in derivation.steps] == ["definition", "symmetry", *rules]
    assert isinstance(derivation.error, sympy.Expr)
    assert text in str(derivation) and f"(Theorem {theorem})" in " ".join(str(derivation).split())
    assert {str(symbol) for symbol in derivation.error.atoms(sympy.MatrixSymbol)} <= derivation.legend.keys()


@pytest.mark.parametrize("seed", range(8))
def test_any_derivation_prints_in_both_displays(seed):
    derivation = (compose(seed)[0] @ Weights.subset(at_least=3)).regularized(2).derive()
    latex = derivation.latex()
    assert latex.isascii() and latex.count(r"\left") == latex.count(r"\right")
    assert latex.replace(r"\{", "").count("{") == latex.replace(r"\}", "").count("}")
    assert derivation._repr_markdown_().count("$$") == 2 * len(derivation.steps) + 2
    assert all(step.rule in str(derivation) for step in derivation.steps)
