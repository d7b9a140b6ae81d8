"""The values of `*Parameter`. Definitions are written in Python, and are parsed but never run."""

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable
from typing import Any

from vme_fenicsx.errors import InputError

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    **{name: getattr(math, name) for name in ("sqrt", "exp", "log", "log10", "pow")},
    **{function.__name__: function for function in (abs, int, float, str, min, max)},
}


def _divide(a: float, b: float) -> float:
    if not (isinstance(a, int) and isinstance(b, int)):
        return a / b
    if a % b:
        raise ValueError(f"{a}/{b} depends on the version of Abaqus; write {a}.0/{b}")
    return a // b


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: _divide,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


class Parameters:
    """The parameters of a file. One that cannot be evaluated is an error only if it is used."""

    def __init__(self) -> None:
        self._values: dict[str, float | str] = {"pi": math.pi}
        self._faults: dict[str, str] = {}

    def define(self, line: str) -> None:
        """Take one line of a `*Parameter` block."""
        for name, text in re.findall(r"(?:^|;)\s*(\w+)\s*=([^;]*)", line.partition("#")[0]):
            try:
                with warnings.catch_warnings(action="ignore"):
                    tree = ast.parse(text.strip(), mode="eval").body
                self._values[name] = self._value(tree)
            except (SyntaxError, ValueError, TypeError, ArithmeticError, RecursionError) as error:
                self._values.pop(name, None)
                self._faults[name] = f"cannot be evaluated ({error})"

    def substitute(self, text: str) -> str:
        """A text with each `<name>` replaced by its value."""

        def spelled(match: re.Match[str]) -> str:
            if match[1] not in self._values:
                fault = self._faults.get(match[1], "is not defined by any *Parameter")
                raise InputError(f"the parameter {match[0]} {fault}")
            return str(self._values[match[1]]).removesuffix(".0")

        return re.sub(r"<\s*(\w+)\s*>", spelled, text) if "<" in text else text

    def _value(self, node: ast.AST) -> Any:
        match node:
            case ast.Constant(value=int() | float() | str() as value):
                return value
            case ast.Name(id=name) if name in self._values:
                return self._values[name]
            case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](self._value(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                a, b = self._value(left), self._value(right)
                if isinstance(a, str) == isinstance(b, str):
                    result = _OPERATORS[type(op)](a, b)
                    if len(str(result)) > 256:
                        raise ValueError("its value is longer than a line")
                    return result
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]) if name in _FUNCTIONS:
                return _FUNCTIONS[name](*map(self._value, args))
        raise ValueError(f"'{ast.unparse(node):.60}' is not arithmetic on known parameters")
