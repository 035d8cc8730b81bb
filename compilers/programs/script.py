"""A CVXPY problem, printed as a script that rebuilds it."""

from __future__ import annotations

from collections import Counter
from keyword import iskeyword
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import ModelError

_SUM, _PRODUCT, _ATOM = range(3)
_RELATIONS = {"Equality": "==", "Inequality": "<="}
_OPERATORS = {"MulExpression": "@", "DivExpression": "/"}
_FUNCTIONS = {"norm1": "norm1", "norm_inf": "norm_inf", "Sum": "sum"}


class ScriptPrinter:
    """Collects the definitions and the arrays that the printed expressions need."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self.data_lines: list[str] = []
        self.variable_lines: list[str] = []
        self._names: dict[int, str] = {}
        self._owners: list[object] = []
        self._uses = Counter(["cp", "np", "sparse", "data", "problem", "weights", "constraints", "objective", "sum"])

    def code(self, node: Any, binding: int = _SUM) -> str:
        text, own = self._print(node)
        return f"({text})" if own < binding else text

    def atom(self, node: Any) -> str:
        return self.code(node, _ATOM)

    def _print(self, node: Any) -> tuple[str, int]:
        kind = type(node).__name__
        if isinstance(node, cp.Variable):
            return self._variable(node), _ATOM
        if isinstance(node, cp.Constant | cp.Parameter):
            return self._literal(node.value, getattr(node, "_name", None)), _ATOM
        args = node.args
        if kind in _RELATIONS:
            return f"{self.code(args[0])} {_RELATIONS[kind]} {self.code(args[1])}", _SUM
        if kind == "AddExpression":
            return self._sum(node)
        if kind == "NegExpression":
            return f"-{self.code(args[0], _ATOM)}", _PRODUCT
        if kind == "Promote" and args[0].is_constant():
            return self._print(args[0])
        if kind in _OPERATORS or (kind == "multiply" and _is_number(args[0])):
            operator = _OPERATORS.get(kind, "*")
            return f"{self.code(args[0], _PRODUCT)} {operator} {self.code(args[1], _ATOM)}", _PRODUCT
        if kind in ("index", "special_index"):
            return self._indexed(args[0], node._orig_key if kind == "index" else node.key), _ATOM
        return self._call(node), _ATOM

    def _indexed(self, node: Any, key: Any) -> str:
        axes = key if isinstance(key, tuple) else (key,)
        subscripts = ", ".join(self._subscript(axis) for axis in axes)
        return f"{self.atom(node)}[{subscripts}]"

    def _sum(self, node: Any) -> tuple[str, int]:
        if len(node.args) > 20:  # Python's parser recurses along a chain of additions.
            return f"sum({self._literal(node.args)})", _ATOM
        text = self.code(node.args[0])
        for part in node.args[1:]:
            if type(part).__name__ == "NegExpression":
                text += f" - {self.code(part.args[0], _PRODUCT)}"
            else:
                text += f" + {self.code(part, _PRODUCT)}"
        return text, _SUM

    def _call(self, node: Any) -> str:
        kind = type(node).__name__
        args = [self.code(arg) for arg in node.args]
        whole = getattr(node, "axis", None) is None and not getattr(node, "keepdims", False)
        if kind in _FUNCTIONS and whole:
            return f"cp.{_FUNCTIONS[kind]}({args[0]})"
        if kind == "quad_over_lin" and whole and _is_number(node.args[1]) and node.args[1].value == 1:
            return f"cp.sum_squares({args[0]})"
        if kind.startswith("Pnorm") and whole:
            if node.p == 2:
                return f"cp.norm({args[0]}, 2)"
            exact = "" if kind.endswith("Approx") else ", approx=False"
            return f"cp.pnorm({args[0]}, {float(node.p)!r}, max_denom={node.max_denom}{exact})"
        if kind.startswith("Power"):
            return f"cp.power({args[0]}, {self.code(node.p)})"
        return self._rebuilt(node, args)

    def _rebuilt(self, node: Any, args: list[str]) -> str:
        """As CVXPY itself copies a node: from its class, arguments and data."""
        kind = type(node).__name__
        extra = list(node.get_data() or [])
        if isinstance(node, cp.Constraint):
            extra = extra[:-1]  # Its id.
        module = type(node).__module__
        if not module.startswith("cvxpy."):
            raise ModelError(f"A script cannot rebuild {kind}, which is not part of CVXPY.")
        name = f"cp.{kind}" if getattr(cp, kind, None) is type(node) else f"import_module({module!r}).{kind}"
        return f"{name}({', '.join([*args, *map(self._literal, extra)])})"

    def _subscript(self, key: Any) -> str:
        if not isinstance(key, slice):
            return self._literal(key, "rows")
        ends = (key.start, key.stop) if key.step is None else (key.start, key.stop, key.step)
        return ":".join("" if end is None else str(int(end)) for end in ends)

    def _variable(self, variable: cp.Variable) -> str:
        if id(variable) not in self._names:
            name = self._name(variable, variable.name())
            stated = {
                key: value for key, value in variable.attributes.items() if value is not None and value is not False
            }
            options = "".join(f", {key}={self._literal(value)}" for key, value in stated.items())
            shape = variable.shape[0] if variable.ndim == 1 else variable.shape
            self.variable_lines.append(f"{name} = cp.Variable({shape}{options})")
        return self._names[id(variable)]

    def _literal(self, value: Any, hint: str | None = None) -> str:
        if isinstance(value, cp.Expression):
            return self.code(value)
        if isinstance(value, list | tuple):
            items = "".join(f"{self._literal(item, hint)}, " for item in value)
            return f"[{items}]" if isinstance(value, list) else f"({items})"
        if value is None or isinstance(value, bool | int | str):
            return repr(value)
        if not sparse.issparse(value) and np.ndim(value) == 0:
            number = np.asarray(value).item()
            return repr(number) if isinstance(number, int) else repr(float(number)).replace("inf", "np.inf")
        if id(value) not in self._names:
            self._store(self._name(value, hint or "constant"), value)
        return self._names[id(value)]

    def _store(self, name: str, value: Any) -> None:
        if not sparse.issparse(value):
            self.arrays[name] = value
            self.data_lines.append(f'{name} = data["{name}"]')
            return
        matrix = sparse.coo_array(value)
        self.arrays |= {f"{name}.values": matrix.data, f"{name}.at": np.array(matrix.coords)}
        self.data_lines.append(f'{name} = sparse.csc_array((data["{name}.values"], data["{name}.at"]), {matrix.shape})')

    def _name(self, owner: object, hint: str) -> str:
        base = hint if hint.isascii() and hint.isalpha() and not iskeyword(hint) else "x"
        self._uses[base] += 1
        self._owners.append(owner)  # An id is unique only while its owner lives.
        self._names[id(owner)] = base if self._uses[base] == 1 else f"{base}{self._uses[base]}"
        return self._names[id(owner)]


def _is_number(node: Any) -> bool:
    node = node.args[0] if type(node).__name__ == "Promote" else node
    return bool(node.is_constant() and node.ndim == 0)
