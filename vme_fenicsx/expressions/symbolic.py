"""Scalar expressions with shared subexpressions and derivatives.

Users' formulas and the strain energies both become these graphs. They are then evaluated with
numpy, rebuilt in UFL, or printed as C, so no text of a user's ever reaches an interpreter or a
compiler.
"""

from __future__ import annotations

import functools
import operator
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import erf

NUMPY: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "mul": operator.mul,
    "div": np.divide,
    "pow": np.power,
    "lt": lambda a, b: np.less(a, b) * 1.0,
    "le": lambda a, b: np.less_equal(a, b) * 1.0,
    "eq": lambda a, b: np.equal(a, b) * 1.0,
    "where": lambda test, a, b: np.where(test != 0, a, b),
    "abs": np.abs,
    "sqrt": np.sqrt,
    "rcbrt": lambda a: np.power(a, -1 / 3),
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "erf": erf,
    "floor": np.floor,
}

# The number of operands of each operation.
OPERANDS = dict.fromkeys(NUMPY, 1) | {"where": 3}
OPERANDS |= dict.fromkeys(["add", "mul", "div", "pow", "lt", "le", "eq", "atan2"], 2)


class Scalar:
    """A node of a graph. Equal expressions are the same object.

    Attributes:
        op: "number", "symbol" or a key of `NUMPY`.
        args: The operands.
        value: The number, or the symbol's name.
    """

    __slots__ = ("__weakref__", "args", "op", "value")
    _known: weakref.WeakValueDictionary[Any, Scalar] = weakref.WeakValueDictionary()
    op: str
    args: tuple[Scalar, ...]
    value: Any

    def __new__(cls, op: str, args: tuple[Scalar, ...] = (), value: Any = None) -> Scalar:
        key = (op, tuple(map(id, args)), value)
        node = cls._known.get(key)
        if node is None:
            node = cls._known[key] = super().__new__(cls)
            node.op, node.args, node.value = op, args, value
        return node

    def _split(self) -> tuple[float, Scalar]:
        """This expression as a number times the rest."""
        if self.op == "number":
            return self.value, ONE
        if self.op == "mul" and self.args[0].op == "number":
            return self.args[0].value, self.args[1]
        return 1.0, self

    def __add__(self, other: Scalar | float) -> Scalar:
        other = scalar(other)
        if self is ZERO or other is ZERO:
            return other if self is ZERO else self
        (a, x), (b, y) = self._split(), other._split()
        return (a + b) * x if x is y else Scalar("add", (self, other))

    def __mul__(self, other: Scalar | float) -> Scalar:
        (a, x), (b, y) = self._split(), scalar(other)._split()
        if a * b == 0 or (x is ONE and y is ONE):
            return scalar(a * b)
        rest = y if x is ONE else x if y is ONE else Scalar("mul", (x, y))
        return rest if a * b == 1 else Scalar("mul", (scalar(a * b), rest))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Scalar:
        return self * -1.0

    def __sub__(self, other: Scalar | float) -> Scalar:
        return self + -other

    def __rsub__(self, other: float) -> Scalar:
        return scalar(other) + -self

    def __truediv__(self, other: Scalar | float) -> Scalar:
        return ZERO if self is ZERO and other is not ZERO else call("div", self, other)

    def __rtruediv__(self, other: float) -> Scalar:
        return call("div", other, self)

    def __pow__(self, other: Scalar | float) -> Scalar:
        power = scalar(other)
        if power.op == "number" and power.value in (0, 1, 2):
            return (ONE, self, self * self)[int(power.value)]
        return call("pow", self, power)


def scalar(value: Scalar | float) -> Scalar:
    """A number as an expression."""
    return value if isinstance(value, Scalar) else Scalar("number", value=float(value) + 0.0)


def symbol(name: str) -> Scalar:
    """A named input."""
    return Scalar("symbol", value=name)


ZERO, ONE = scalar(0), scalar(1)


def call(op: str, *args: Scalar | float) -> Scalar:
    """Apply one of the operations of `NUMPY`."""
    operands = tuple(map(scalar, args))
    if op in ("add", "mul"):
        return NUMPY[op](*operands)
    if all(operand.op == "number" for operand in operands):
        with np.errstate(all="ignore"):
            return scalar(NUMPY[op](*(operand.value for operand in operands)))
    if op == "where" and operands[1] is operands[2]:
        return operands[1]
    return Scalar(op, operands)


# Each gives 1 where it holds, and 0 elsewhere.
COMPARISONS: dict[str, Callable[[Scalar, Scalar], Scalar]] = {
    "<": lambda a, b: call("lt", a, b),
    "<=": lambda a, b: call("le", a, b),
    ">": lambda a, b: call("lt", b, a),
    ">=": lambda a, b: call("le", b, a),
    "==": lambda a, b: call("eq", a, b),
    "!=": lambda a, b: 1 - call("eq", a, b),
}


def ordered(outputs: Iterable[Scalar]) -> list[Scalar]:
    """Every node that the outputs need, operands first."""
    done: dict[Scalar, None] = {}
    stack = list(outputs)[::-1]
    while stack:
        waiting = [arg for arg in stack[-1].args if arg not in done]
        if waiting:
            stack.extend(reversed(waiting))
        else:
            done[stack.pop()] = None
    return list(done)


def symbols(expression: Scalar) -> set[str]:
    """The names that an expression depends on."""
    return {node.value for node in ordered([expression]) if node.op == "symbol"}


@functools.lru_cache(maxsize=128)
def _schedule(*outputs: Scalar) -> list[tuple[Scalar, set[Scalar]]]:
    """The `ordered` nodes, each with the operands that no later node needs."""
    steps, needed = [], set(outputs)
    for node in reversed(ordered(outputs)):
        steps.append((node, set(node.args) - needed))
        needed.update(node.args)
    return steps[::-1]


def evaluate(
    outputs: Sequence[Scalar],
    values: Mapping[str, Any],
    operations: Mapping[str, Callable[..., Any]] = NUMPY,
) -> list[Any]:
    """The outputs for given values of the symbols."""
    known: dict[Scalar, Any] = {}
    with np.errstate(all="ignore"):
        for node, spent in _schedule(*outputs):
            if node.args:
                known[node] = operations[node.op](*[known[arg] for arg in node.args])
                for arg in spent:  # The values may be large arrays.
                    del known[arg]
            else:
                known[node] = values[node.value] if node.op == "symbol" else node.value
    return [known[output] for output in outputs]


def substitute(outputs: Sequence[Scalar], values: Mapping[Scalar, Scalar]) -> list[Scalar]:
    """The outputs with some nodes replaced."""
    known = dict(values)
    for node in ordered(outputs):
        if node not in known:
            known[node] = call(node.op, *(known[arg] for arg in node.args)) if node.args else node
    return [known[output] for output in outputs]


_PARTIALS: dict[str, Callable[..., tuple[Scalar | float, ...]]] = {
    "add": lambda y, a, b: (1, 1),
    "mul": lambda y, a, b: (b, a),
    "div": lambda y, a, b: (1 / b, -y * (1 / b)),
    "pow": lambda y, a, b: (b * a ** (b - 1), y * call("log", a)),
    "lt": lambda y, a, b: (0, 0),
    "le": lambda y, a, b: (0, 0),
    "eq": lambda y, a, b: (0, 0),
    "where": lambda y, test, a, b: (0, call("where", test, 1, 0), call("where", test, 0, 1)),
    "floor": lambda y, a: (0,),
    "abs": lambda y, a: (1 - 2 * call("lt", a, 0),),
    "sqrt": lambda y, a: (0.5 / y,),
    "rcbrt": lambda y, a: (-1 / 3 * (y * y) * (y * y),),
    "exp": lambda y, a: (y,),
    "log": lambda y, a: (1 / a,),
    "sin": lambda y, a: (call("cos", a),),
    "cos": lambda y, a: (-call("sin", a),),
    "tan": lambda y, a: (1 + y * y,),
    "asin": lambda y, a: (1 / call("sqrt", 1 - a * a),),
    "acos": lambda y, a: (-1 / call("sqrt", 1 - a * a),),
    "atan": lambda y, a: (1 / (1 + a * a),),
    "atan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "sinh": lambda y, a: (call("cosh", a),),
    "cosh": lambda y, a: (call("sinh", a),),
    "tanh": lambda y, a: (1 - y * y,),
    "erf": lambda y, a: (2 / np.sqrt(np.pi) * call("exp", -a * a),),
}


def gradient(output: Scalar, inputs: Sequence[Scalar]) -> list[Scalar]:
    """The derivatives of one output by many inputs, in one reverse sweep."""
    adjoint = {output: ONE}
    for node in reversed(ordered([output])):
        if not node.args or node not in adjoint:
            continue
        for arg, partial in zip(node.args, _PARTIALS[node.op](node, *node.args), strict=True):
            adjoint[arg] = adjoint.get(arg, ZERO) + adjoint[node] * partial
    return [adjoint.get(node, ZERO) for node in inputs]


def derivative(output: Scalar, by: Scalar) -> Scalar:
    """The derivative by one input, forwards, so that a branch not taken cannot spoil it."""
    rate = {by: ONE}
    for node in ordered([output]):
        rates = [rate.get(arg, ZERO) for arg in node.args]
        if node.op == "where":
            rate[node] = call("where", node.args[0], *rates[1:])
        elif node.args:
            partials = _PARTIALS[node.op](node, *node.args)
            rate[node] = sum((r * p for r, p in zip(rates, partials, strict=True)), ZERO)
    return rate.get(output, ZERO)


def power(base: Scalar, exponent: Scalar) -> Scalar:
    """A power in terms of products, cube roots, exp and log, which have vector versions."""
    if exponent.op == "number" and exponent.value.is_integer() and abs(exponent.value) <= 16:
        product = ONE
        for _ in range(int(abs(exponent.value))):
            product = product * base
        return product if exponent.value >= 0 else 1 / product
    if exponent.op == "number" and -16 <= 3 * exponent.value == round(3 * exponent.value) < 0:
        return power(call("rcbrt", base), scalar(round(-3 * exponent.value)))
    return call("exp", exponent * call("log", base))
