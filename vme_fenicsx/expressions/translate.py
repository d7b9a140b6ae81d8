"""Translation between UFL and scalar expressions."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import basix.ufl
import ufl
from ufl import classes as c
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from vme_fenicsx.errors import InputError
from vme_fenicsx.expressions.symbolic import (
    COMPARISONS,
    NUMPY,
    ZERO,
    Scalar,
    call,
    power,
    scalar,
)

# What `symbolic.evaluate` needs to rebuild an expression in UFL.
UFL: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": lambda a, b: a ** (int(b) if isinstance(b, float) and b.is_integer() else b),
    "abs": abs,
    "log": ufl.ln,
    "where": lambda test, a, b: ufl.conditional(ufl.ne(test, 0), a, b),
    "lt": lambda a, b: ufl.conditional(ufl.lt(a, b), 1.0, 0.0),
    "le": lambda a, b: ufl.conditional(ufl.le(a, b), 1.0, 0.0),
    "eq": lambda a, b: ufl.conditional(ufl.eq(a, b), 1.0, 0.0),
}
UFL |= {name: getattr(ufl, name) for name in NUMPY if name not in UFL and hasattr(ufl, name)}


_POINTWISE: dict[type, Callable[..., Scalar]] = {
    c.Sum: operator.add,
    c.Product: operator.mul,
    c.Division: lambda a, b: a * (1 / b),  # Reciprocals are shared; divisions are slow.
    c.Power: power,
    c.Abs: lambda a: call("abs", a),
    c.Conj: lambda a: a,
    c.Real: lambda a: a,
    c.Atan2: lambda a, b: call("atan2", a, b),
    c.MinValue: lambda a, b: call("where", call("lt", a, b), a, b),
    c.MaxValue: lambda a, b: call("where", call("lt", b, a), a, b),
    c.LT: COMPARISONS["<"],
    c.LE: COMPARISONS["<="],
    c.GT: COMPARISONS[">"],
    c.GE: COMPARISONS[">="],
    c.EQ: COMPARISONS["=="],
    c.NE: COMPARISONS["!="],
    c.AndCondition: operator.mul,
    c.OrCondition: lambda a, b: a + b - a * b,
    c.NotCondition: lambda a: 1 - a,
}


def traced(function: Callable[..., Sequence[Any]], inputs: Sequence[Scalar]) -> list[Scalar]:
    """The scalar results of a UFL function of scalars, for the given inputs."""
    domain = ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(1,)))
    terminals = {ufl.Constant(domain): value for value in inputs}
    return [from_ufl(result, terminals) for result in function(*terminals)]


def from_ufl(expression: Any, terminals: Mapping[Any, Scalar]) -> Scalar:
    """A scalar UFL expression, with its tensor algebra written out.

    Args:
        expression: Any pointwise function of the terminals.
        terminals: What each scalar UFL constant in it stands for.
    """
    known: dict[Any, Scalar] = {}

    def visit(node: Any, component: tuple[int, ...], indices: dict[int, int]) -> Scalar:
        free = () if isinstance(node, c.Condition) else node.ufl_free_indices
        key = (id(node), component, tuple(indices[i] for i in free))
        if key not in known:
            known[key] = convert(node, component, indices)
        return known[key]

    def convert(node: Any, component: tuple[int, ...], indices: dict[int, int]) -> Scalar:
        operands = node.ufl_operands
        if type(node) in _POINTWISE:
            args = (visit(o, component if o.ufl_shape else (), indices) for o in operands)
            return _POINTWISE[type(node)](*args)
        match node:
            case c.Zero():
                return ZERO
            case c.ScalarValue():
                return scalar(node.value())
            case c.Identity():
                return scalar(component[0] == component[1])
            case c.Variable():
                return visit(operands[0], component, indices)
            case c.MathFunction():
                return call(
                    {"ln": "log"}.get(node._name, node._name), visit(operands[0], (), indices)
                )
            case c.Conditional():
                branches = (visit(branch, component, indices) for branch in operands[1:])
                return call("where", visit(operands[0], (), indices), *branches)
            case c.ListTensor():
                return visit(operands[component[0]], component[1:], indices)
            case c.Indexed():
                picked = (
                    int(i) if isinstance(i, c.FixedIndex) else indices[i.count()]
                    for i in operands[1]
                )
                return visit(operands[0], tuple(picked), indices)
            case c.ComponentTensor():
                bound = {i.count(): value for i, value in zip(operands[1], component, strict=True)}
                return visit(operands[0], (), indices | bound)
            case c.IndexSum():
                bindings = ({operands[1][0].count(): k} for k in range(node.dimension()))
                return sum((visit(operands[0], component, indices | b) for b in bindings), ZERO)
            case c.Constant() if node in terminals:
                return terminals[node]
        raise InputError(f"a strain energy may depend on F alone, not on {type(node).__name__}")

    lowered = apply_derivatives(apply_algebra_lowering(ufl.as_ufl(expression)))
    if lowered.ufl_shape:
        raise InputError("a strain energy must be a scalar")
    return visit(lowered, (), {})
