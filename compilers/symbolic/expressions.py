"""The SymPy vocabulary of a derivation. What the user reads is what the emitter walks."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import sympy
from sympy.printing.str import StrPrinter

n0 = sympy.Symbol("n0", integer=True, positive=True)
n1 = sympy.Symbol("n1", integer=True, positive=True)
n = sympy.Symbol("n", integer=True, positive=True)
LAM = sympy.Symbol("λ", positive=True)
SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def vector(name: str) -> Any:
    return sympy.MatrixSymbol(name, n, 1)


#: The signed weights: the target distribution less the reweighted pool.
SIGNED = vector("a")
WEIGHTS = sympy.MatrixSymbol("W", n0, 1)
BASE = sympy.MatrixSymbol("b", n0, 1)


_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def arm_symbols(arm: int) -> tuple[Any, Any]:
    """`SIGNED` and `WEIGHTS` for one of several arms that are weighted. The treated are 1, and the controls 0."""
    mark = str(arm).translate(_SUBSCRIPTS)
    return vector(f"a{mark}"), sympy.MatrixSymbol(f"W{mark}", n0, 1)


def in_arms(term: Any, arms: Iterable[int]) -> Any:
    """The sum of a term over these arms."""
    terms = [term.xreplace({SIGNED: signed, WEIGHTS: weights}) for signed, weights in map(arm_symbols, arms)]
    return sympy.Add(*terms, evaluate=False)


def number(value: float) -> Any:
    if value == float("inf"):
        return sympy.oo
    return sympy.Integer(int(value)) if float(value).is_integer() and value < 1e15 else sympy.Float(value)


class _Printed:
    """Prints through two templates, in which {k} stands for the k-th argument."""

    args: tuple[Any, ...]
    text: str
    tex: str

    def _sympystr(self, printer: Any) -> str:
        return self.text.format(*self._printed(printer, "({})"))

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        body = self.tex.format(*self._printed(printer, r"\left({}\right)"))
        return body if exp is None else rf"{{{body}}}^{{{exp}}}"

    def _printed(self, printer: Any, brackets: str) -> list[str]:
        compound = sympy.MatAdd | AddedSet | IntersectedSet | ShiftedSet
        printed = []
        for argument in self.args:
            text = printer._print(argument)
            printed.append(brackets.format(text) if isinstance(argument, compound) else f"{text}")
        return printed


class Term(_Printed, sympy.Expr):
    """A real number, possibly +∞."""

    is_commutative = True
    is_number = False


class SetTerm(_Printed, sympy.Basic):
    """A set of functions."""


class MatrixTerm(_Printed, sympy.MatrixExpr):
    @property
    def shape(self) -> tuple[Any, Any]:
        return n, n


class SquareRoot(MatrixTerm):
    text, tex = "{0}^½", "{0}^{{1/2}}"

    def _eval_transpose(self) -> Any:
        return self


class DifferenceOperator(MatrixTerm):
    text, tex = "Δ({0})", r"\Delta({0})"


class ImageSet(SetTerm):
    text, tex = "{{{0} β : ‖β‖_{1} ≤ 1}}", r"\{{{0}\beta \,:\, \|\beta\|_{{{1}}} \le 1\}}"


class PreimageSet(SetTerm):
    text, tex = "{{f : ‖{0} f‖_{1} ≤ 1}}", r"\{{f \,:\, \|{0} f\|_{{{1}}} \le 1\}}"


class LimitedSet(SetTerm):
    text = "{{f : fᵢ − fⱼ ≤ {0}ᵢⱼ}}"
    tex = r"\{{f \,:\, f_i - f_j \le {{{0}}}_{{ij}}\}}"


class GivenSet(SetTerm):
    text = tex = "{0}"


class MirroredSet(SetTerm):
    text, tex = "−{0}", "-{0}"


class ShiftedSet(SetTerm):
    text, tex = "{0} + ℝ1", r"{0} + \mathbb{{R}}\mathbf{{1}}"


class DilatedSet(SetTerm):
    text, tex = "{0}·{1}", r"{0}\cdot {1}"


class AddedSet(SetTerm):
    text = tex = "{0} + {1}"


class IntersectedSet(SetTerm):
    """Arguments: two sets, and the vector that its dual will minimise over."""

    text, tex = "{0} ∩ {1}", r"{0} \cap {1}"


class StratifiedSet(SetTerm):
    """Arguments: the strata, a set, and the name of one stratum's part of a vector."""

    text, tex = "∏[s ∈ {0}] ({1} + ℝ1)", r"\prod_{{s \in {0}}} ({1} + \mathbb{{R}}\mathbf{{1}})"


class WorstCase(Term):
    text = "sup{{|fᵀ{1}| : f ∈ {0}}}"
    tex = r"\sup\left\{{|f^\top {1}| \;:\; f \in {0}\right\}}"


class Support(Term):
    """The support function of a set, at a vector."""

    text = "sup{{fᵀ{1} : f ∈ {0}}}"
    tex = r"\sup\left\{{f^\top {1} \;:\; f \in {0}\right\}}"


class Larger(Term):
    """Arguments: the support of a ball, and that of its mirror image."""

    text, tex = "max({0}, {1})", r"\max\left({0},\; {1}\right)"


class Norm(Term):
    """Arguments: a product Φᵀv, and q."""

    text, tex = "‖{0}‖_{1}", r"\left\|{0}\right\|_{{{1}}}"


class Quadratic(Term):
    text, tex = "{1}ᵀ {0} {1}", r"{1}^\top {0}\, {1}"


class LeastNorm(Term):
    text = "min{{‖s‖_{2} : {0}ᵀ s = {1}}}"
    tex = r"\min\left\{{\|s\|_{{{2}}} \;:\; {0}^\top s = {1}\right\}}"


class Flow(Term):
    """A min-cost flow over all pairs of units."""

    text = "min{{Σᵢⱼ {0}ᵢⱼ Sᵢⱼ : S ≥ 0, S1 − Sᵀ1 = {1}}}"
    tex = (
        r"\min\Big\{{\sum_{{i,j}} {{{0}}}_{{ij}} S_{{ij}} \;:\; S \ge 0,\; "
        r"S\mathbf{{1}} - S^\top\mathbf{{1}} = {1}\Big\}}"
    )


class Transport(Term):
    """A min-cost flow from treated units straight to controls."""

    text = "min{{Σ[i ∈ T₁, j ∈ T₀] {0}ᵢⱼ Sᵢⱼ : S ≥ 0, Σⱼ Sᵢⱼ = {1}ᵢ, Σᵢ Sᵢⱼ = −{1}ⱼ}}"
    tex = (
        r"\min\Big\{{\sum_{{i \in \mathcal{{T}}_1,\, j \in \mathcal{{T}}_0}} {{{0}}}_{{ij}} S_{{ij}} \;:\; "
        r"S \ge 0,\; \sum_j S_{{ij}} = {{{1}}}_i,\; \sum_i S_{{ij}} = -{{{1}}}_j\Big\}}"
    )


class SharedTransport(Transport):
    """The same, where no control takes more than 1/k of a treated unit."""

    text = Transport.text.replace("S ≥ 0", "0 ≤ Sᵢⱼ ≤ {1}ᵢ/kᵢ")
    tex = Transport.tex.replace(r"S \ge 0", r"0 \le S_{{ij}} \le {{{1}}}_i / k_i")


class ConicDual(Term):
    """Arguments: a set in conic form, a vector, and 1, or −1 for the set's mirror image."""

    @property
    def text(self) -> str:  # type: ignore[override]
        sign = "−" if self.args[2] < 0 else ""
        return "min{{hᵀy : y ∈ 𝒦*, Gᵀy = ±{1}, Hᵀy = 0}}_{0}".replace("±", sign)

    @property
    def tex(self) -> str:  # type: ignore[override]
        body = r"\min\left\{{h^\top y \;:\; y \in \mathcal{{K}}^*,\; G^\top y = ±{1},\; H^\top y = 0\right\}}"
        sign = "-" if self.args[2] < 0 else ""
        return body.replace("±", sign) + "_{{{0}}}"


class ZeroSum(Term):
    """0 if the vector sums to zero, else +∞."""

    text, tex = "ι[1ᵀ{0} = 0]", r"\iota\left[\mathbf{{1}}^\top {0} = 0\right]"


class Split(Term):
    """Arguments: a vector, and the term that is minimised over it."""

    text, tex = "min[{0}] ({1})", r"\min_{{{0}}}\left({1}\right)"


class OverStrata(Term):
    """Arguments: the strata, the name of one stratum's part of the vector, the term in it, the vector."""

    text = "Σ[s ∈ {0}] ({2} + ι[1ᵀ{1} = 0])"
    tex = r"\sum_{{s \in {0}}}\left({2} + \iota\left[\mathbf{{1}}^\top {1} = 0\right]\right)"


class SquaredLength(Term):
    text, tex = "‖{0}‖₂²", r"\|{0}\|_2^2"


class SquaresOverBase(Term):
    """Arguments: the weights, and the base weights."""

    text, tex = "Σⱼ {0}ⱼ²/{1}ⱼ", r"\sum_j \frac{{({0})_j^2}}{{{1}_j}}"


class RelativeEntropy(Term):
    """Arguments: the weights, and the base weights."""

    text, tex = "Σⱼ {0}ⱼ log(n0·{0}ⱼ/{1}ⱼ)", r"\sum_j ({0})_j \log\frac{{n_0 ({0})_j}}{{{1}_j}}"


def norm_parts(norm: Any) -> tuple[Any, Any, float]:
    """Φ, v and q of ‖Φᵀv‖_q."""
    product, q = norm.args
    transposed, v = product.args
    # A symmetric matrix is its own transpose.
    matrix = transposed.arg if isinstance(transposed, sympy.Transpose) else transposed
    return matrix, v, float(q)


def split_factor(term: Any) -> tuple[float, Any]:
    """c and E of c·E."""
    factor, rest = term.as_coeff_Mul()
    return float(factor), rest


def is_two_norm(term: Any) -> bool:
    """Whether this is ‖Φᵀv‖₂ or √(vᵀKv)."""
    if isinstance(term, sympy.Pow):
        return isinstance(term.base, Quadratic) and term.exp == sympy.S.Half
    return isinstance(term, Norm) and term.args[1] == 2


def outer_terms(term: Any) -> Iterator[Any]:
    """The terms that apply to the signed weights as they are. Inside an intersection, none does."""
    if isinstance(term, sympy.Add | sympy.Mul):
        for part in term.args:
            yield from outer_terms(part)
    elif isinstance(term, Larger):
        yield from outer_terms(term.args[0])
    else:
        yield term


class _TextPrinter(StrPrinter):
    def _print_Transpose(self, matrix: Any) -> str:
        return f"{self._print(matrix.arg)}ᵀ"

    def _print_MatMul(self, product: Any) -> str:
        if product.args[0] == -1:
            return "-" + " ".join(map(self._print, product.args[1:]))
        return " ".join(f"({self._print(x)})" if x.is_MatAdd else self._print(x) for x in product.args)

    def _print_Pow(self, power: Any) -> str:
        base = self._print(power.base)
        if power.exp == sympy.S.Half:
            return f"√({base})"
        if power.exp == 2:
            return f"{base}²" if power.base.is_Atom or isinstance(power.base, Norm) else f"({base})²"
        return str(super()._print_Pow(power))

    def _print_Infinity(self, _: Any) -> str:
        return "∞"


def as_text(expression: Any) -> str:
    text: str = _TextPrinter({"full_prec": False}).doprint(expression)
    text = re.sub(r"‖_([12∞])(?![.\d])", lambda q: "‖" + q[1].translate(SUBSCRIPTS), text)
    return re.sub(r"(?<!𝒦)\*", "·", text).replace(" - ", " − ")


def as_tex(expression: Any, names: Mapping[Any, str]) -> str:
    known = {LAM: r"\lambda", **names}
    return str(sympy.latex(expression, symbol_names=known)).replace("^{T}", r"^\top")
