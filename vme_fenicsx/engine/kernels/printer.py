"""Expressions as C. Only numbers and the names chosen here are ever printed."""

import math
import re
from collections.abc import Mapping, Sequence

from vme_fenicsx.expressions.symbolic import Scalar, ordered

# The data of a region in each lane, in order. The law's constants follow them.
DATA = ("active", "density", "speed", "linear", "quadratic", "gain", "offset", "ratio", "smoothing")

_INFIX = {"add": "+", "mul": "*", "div": "/"}
_LANE = {name: f"c[{i}]" for i, name in enumerate(DATA)}
_POINT = ("shift", "thickness", "flow", "ep", "rate", "dt", "intact", "overlap")
# About the cycles that a result takes, and those that a point's turn in a group may take.
_WAITS = {"add": 2, "mul": 3, "div": 14, "sqrt": 20, "log": 56, "exp": 56, "rcbrt": 72, "pow": 112}
_TURN = 100


def _input(name: str, dim: int, grouped: bool) -> str:
    point, index = ("p[g].", "[g]") if grouped else ("p->", "")
    if name in _LANE:
        return _LANE[name]
    if name in ("h", "w"):
        return point + {"h": "spacing", "w": "w"}[name] if grouped else name
    if name in _POINT:
        return point + name
    stem, number = re.findall(r"\d+|\D+", name)
    if stem == "F":
        return f"F{index}[{int(number[0]) * dim + int(number[1])}]"
    if stem == "c":
        return f"c[{len(DATA) + int(number)}]"
    if stem == "k":
        return f"p->k[{number}]"
    return f"rate{index}[{number}]" if stem == "rate" else f"{point}{stem}[{number}]"


def _name(node: Scalar, dim: int, grouped: bool) -> str:
    if node.op == "symbol":
        return _input(node.value, dim, grouped)
    return f"splat({node.value!r})" if math.isfinite(node.value) else "splat(NAN)"


def _value(node: Scalar, names: Mapping[Scalar, str]) -> str:
    args = [names[arg] for arg in node.args]
    if node.op in _INFIX:
        return f" {_INFIX[node.op]} ".join(args)
    if node.op == "pow":
        return f"v_exp({args[1]} * v_log({args[0]}))"
    return f"v_{node.op}({', '.join(args)})"


def law_macro(name: str, values: Sequence[int]) -> str:
    """The line that defines a macro with a value for each law."""
    cases = "".join(f"(law) == {i} ? {int(value)} : " for i, value in enumerate(values))
    return f"#define {name}(law) ({cases}0)"


def statements(outputs: Sequence[Scalar], dim: int) -> list[str]:
    """The lines that put some expressions in the array `out`."""
    graph = ordered(outputs)
    names = {node: _name(node, dim, grouped=False) for node in graph if not node.args}
    lines = []
    for i, node in enumerate(node for node in graph if node.args):
        lines.append(f"    const vec t{i} = {_value(node, names)};")
        names[node] = f"t{i}"
    return lines + [f"    out[{i}] = {names[output]};" for i, output in enumerate(outputs)]


def _turns(graph: Sequence[Scalar], longest: int) -> dict[Scalar, int]:
    """For each operation, the number of turns that follow its own. It comes as late as it can."""
    after = dict.fromkeys(graph, (0, 0))  # Whole turns, and the cycles left in its own.
    turns = {}
    for node in reversed(graph):
        if not node.args:
            continue
        turn, left = after[node]
        wait = 0 if node.op == "mul" and node.args[0].value == -1 else _WAITS.get(node.op, 2)
        if left + wait > longest and left > longest // 4:
            turn, left = turn + 1, 0
        turns[node] = turn
        for arg in node.args:
            after[arg] = max(after[arg], (turn, left + wait))
    return turns


def grouped_statements(outputs: Mapping[str, Scalar], dim: int, longest: int = _TURN) -> list[str]:
    """The lines that set some variables for each point `g` of a group of `n`.

    A return mapping is a long chain of operations that each wait for the last. The processor can
    fill those waits with another point's work only if that follows soon. So the chain is cut into
    turns, each a loop over the points. A point's outputs are set after all its inputs are read.

    Args:
        longest: About the cycles that a point's turn may take.
    """
    graph = ordered(outputs.values())
    turns = _turns(graph, longest)
    kept = {arg for node in turns for arg in node.args if turns.get(arg, 0) > turns[node]}
    kept |= {node for node in outputs.values() if turns.get(node, 0)}
    names = {node: _name(node, dim, grouped=True) for node in graph if not node.args}
    names |= {node: f"t{i}" + "[g]" * (node in kept) for i, node in enumerate(turns)}
    lines = [f"    vec {names[node].replace('[g]', '[GROUP]')};" for node in turns if node in kept]
    for turn in range(max(turns.values(), default=0), -1, -1):
        lines.append("    EACH_POINT {")
        for node in (node for node in graph if turns.get(node) == turn):
            lines.append(
                f"      {'const vec ' * (node not in kept)}{names[node]} = {_value(node, names)};"
            )
        if not turn:
            lines += [
                f"      const vec r{i} = {names[node]};" for i, node in enumerate(outputs.values())
            ]
            lines += [f"      {target} = r{i};" for i, target in enumerate(outputs)]
        lines.append("    }")
    return lines
