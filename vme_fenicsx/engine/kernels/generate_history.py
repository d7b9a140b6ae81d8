"""The pointwise C functions that only laws with a history or smoothing have."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from vme_fenicsx.engine.kernels.generate_fracture import (
    closure,
    crack_load,
    strain_margin,
    stress_margins,
    weakened,
)
from vme_fenicsx.engine.kernels.printer import DATA, grouped_statements, law_macro
from vme_fenicsx.expressions.symbolic import (
    ZERO,
    Scalar,
    call,
    derivative,
    ordered,
    power,
    substitute,
    symbol,
    symbols,
)
from vme_fenicsx.model.inelastic import HardeningTable, Plasticity
from vme_fenicsx.model.law import Law, Response, Stretched

# Turns a law's weighted stress into the results of `law_stress`.
Completion = Callable[[Law, list[Scalar]], list[Scalar]]
# So short that a plain law's logarithm or cube root has a turn of its own.
_PLAIN_TURN = 32


def is_plastic(law: Law) -> bool:
    """Whether a law is that of `j2`."""
    return isinstance(law.memory, Plasticity)


def history_macros(laws: Sequence[Law], modes: int) -> list[str]:
    """What `smoothing.c` and `memory.c` need to know of each law."""
    traits: dict[str, Callable[[Law], int]] = {
        "PROJECTED": lambda law: law.projected,
        "SIZE": lambda law: law.history,
        "PLASTIC": is_plastic,
        "RELAXES": lambda law: law.relaxes,
        "STRAIGHT": _straight,
        "TABLE": lambda law: isinstance(getattr(law.memory, "hardening", None), HardeningTable),
    }
    trials = [len(_trial(law.response)) for law in laws if is_plastic(law)]
    lines = [
        f"#define ALL_PLAIN {int(all(law.plain for law in laws))}",
        f"#define HAS_POWER {int(any(is_plastic(law) and law.relaxes for law in laws))}",
        f"#define MODES {modes}",
        f"#define SMOOTHING {DATA.index('smoothing')}",
        f"#define HISTORY {max(law.history for law in laws)}",
        f"#define WEIGHTS {max(len(law.updates.weights) if law.updates else 0 for law in laws)}",
        f"#define TRIAL {max(trials, default=5)}",
    ]
    return lines + [law_macro(name, [trait(law) for law in laws]) for name, trait in traits.items()]


def history_functions(laws: Sequence[Law], complete: Completion) -> list[str]:
    """Each function has a branch for the laws that need it."""
    bodies: dict[str, list[str]] = {name: [] for name in _FUNCTIONS}
    for i, law in enumerate(laws):
        own = _bodies(law.response, complete) if law.updates else _plain_body(law, complete)
        if law.fracture:
            outputs = {"p[g].stored": law.held.energy, "p[g].load": crack_load(law.held)}
            own["crack"] = grouped_statements(outputs, law.dim)
        for name, lines in own.items():
            bodies[name] += [f"  if (law == {i}) {{", *lines, "  }"]
    head = (
        "(const int law, const int n, Tensor *F, Tensor *rate, const vec *c, Point *p,"
        " Tensor *out) {"
    )
    return [
        line for name in bodies for line in (f"INLINE void law_{name}{head}", *bodies[name], "}")
    ]


_FUNCTIONS = (
    "response", "swelling", "advance", "weights", "across", "first_thickness", "trial", "strength",
    "hardening", "first_response", "crack", "virgin_thickness",
)  # fmt: skip


def _array(name: str, values: Sequence[Scalar]) -> dict[str, Scalar]:
    return {f"{name}[{i}]": value for i, value in enumerate(values)}


@functools.cache
def _trial(law: Response) -> list[Scalar]:
    """The results of `Response.trial`, and then what else of its work the return needs."""
    known = {node for node in ordered(law.trial) if node.args}
    later = [node for node in ordered([*law.update, *law.returned, law.power]) if node not in known]
    needed = [law.determinant, *(arg for node in later for arg in node.args if arg in known)]
    return [*law.trial, *(node for node in dict.fromkeys(needed) if node not in law.trial)]


def _stresses(law: Law, complete: Completion, weighted: list[Scalar]) -> dict[str, Scalar]:
    *P, J, power = complete(law, weighted)
    *P, power = _weakened(law, [*P, power])
    P[0] += symbol("w") * closure(law)[0]
    margins = stress_margins(law, P) if law.brittle else []
    return _array("out[g]", P) | {"p[g].J": J, "p[g].power": power} | _array("p[g].margin", margins)


def _weakened(law: Law, weighted: list[Scalar]) -> list[Scalar]:
    return substitute(weighted, {symbol("w"): weakened(law, symbol("w"))})


def _plain_body(law: Law, complete: Completion) -> dict[str, list[str]]:
    outputs = {"response": _stresses(law, complete, law.weighted_stress(symbol("w")))}
    if law.plane_stress:
        own = law.stretched
        outputs |= _relieved(own, _stresses(own, complete, own.weighted_stress(symbol("w"))), {})
    return {name: grouped_statements(some, law.dim, _PLAIN_TURN) for name, some in outputs.items()}


def _relieved(
    law: Stretched, outputs: dict[str, Scalar], virgin: dict[Scalar, Scalar]
) -> dict[str, dict[str, Scalar]]:
    """For `respond_elastically`: its start, and some outputs to first order in Newton's step."""
    stress, slope, start = substitute([*law.across, law.first_thickness], virgin)
    step = -stress / slope
    outputs = {name: x + step * derivative(x, law.thickness) for name, x in outputs.items()}
    return {
        "first_response": outputs | {"p[g].across[0]": step},
        "virgin_thickness": {"p[g].thickness": start},
    }


def _bodies(law: Response, complete: Completion) -> dict[str, list[str]]:
    def stresses(weighted: list[Scalar], mean: Scalar) -> dict[str, Scalar]:
        return _stresses(law, complete, weighted) | {"p[g].mean": _weakened(law, [mean])[0]}

    w = symbol("w")
    outputs = {"response": stresses(law.weighted_stress(w), law.mean_stress(w))}
    if law.projected:
        outputs["swelling"] = {"p[g].swelling": law.swelling[0]} | _array(
            "out[g]", law.swelling[1:]
        )
    if law.memory:
        *history, work = law.update
        outputs["advance"] = stresses(law.returned[:-1], law.returned[-1])
        if law.fracture and not law.brittle:
            outputs["advance"]["p[g].margin[0]"], total = strain_margin(law)
            history += total
        outputs["advance"] |= _array("p[g].next", history) | {"p[g].work": weakened(law, w) * work}
        outputs["advance"]["p[g].power"] += weakened(law, w) * law.power
        if law.plane_stress:
            outputs["advance"]["p[g].across[0]"] = law.returned_across
        outputs["weights"] = _array("p[g].k", law.weights)
    if law.plane_stress:
        outputs["across"] = _array("p[g].across", law.across)
        outputs["first_thickness"] = {"p[g].thickness": law.first_thickness}
    tables = {}
    if isinstance(law.memory, Plasticity):
        outputs["trial"] = _array("p[g].trial", _trial(law))
        carried = {node: symbol(f"trial{i}") for i, node in enumerate(_trial(law)) if node.args}
        outputs["advance"] = _replaced(outputs["advance"], carried)
        tested = {"p[g].trial[THETA]": law.trial[2], "p[g].trial[SQUARED_STRESS]": law.trial[4]}
        if not law.relaxes:
            virgin = dict.fromkeys(law.h, ZERO)
            outputs["first_response"] = _replaced(outputs["response"] | tested, virgin)
            if law.plane_stress:
                outputs |= _relieved(law, outputs["first_response"], virgin)
        if isinstance(law.memory.hardening, HardeningTable):
            tables = {
                name: _table(law.memory.hardening, name) for name in ("strength", "hardening")
            }
        else:
            terms = _hardening(law.memory.hardening)
            outputs["hardening"] = _array("p[g].hardening", terms)
            outputs["strength"] = _replaced(_array("p[g].strength", terms), {symbol("rate"): ZERO})
    bodies = {name: grouped_statements(some, law.dim) for name, some in outputs.items()}
    if lines := bodies.get("advance"):  # Its first and last turns ask for the coming histories.
        lines.insert(lines.index("    EACH_POINT {") + 1, "      expect(law, p[g].source);")
        lines.insert(-1, "      expect(law, p[g].target);")
    return bodies | tables


def _replaced(outputs: dict[str, Scalar], values: dict[Scalar, Scalar]) -> dict[str, Scalar]:
    return dict(zip(outputs, substitute(list(outputs.values()), values), strict=True))


def _table(table: HardeningTable, target: str) -> list[str]:
    slopes = [*(np.diff(table.stresses) / np.diff(table.strains)), 0.0]
    rows = np.column_stack([table.strains, table.stresses, slopes, [*table.strains[1:], 1e300]])
    return [
        "    static const double rows[][4] = {",
        *(f"      {{{', '.join(map(repr, row))}}}," for row in rows.tolist()),
        "    };",
        f"    EACH_POINT look_up(rows, {len(rows)}, p[g].ep, p[g].{target});",
    ]


def _hardening(formula: Scalar) -> list[Scalar]:
    """The yield stress, which softening takes no lower than 0, and its two slopes."""
    powers: dict[Scalar, Scalar] = {}
    for node in ordered([formula]):
        if node.op == "pow":  # The vector logarithm is not defined at 0.
            base, exponent = substitute(node.args, powers)
            powers[node] = call("where", call("eq", base, 0), 0, power(base, exponent))
    (stress,) = substitute([formula], powers)
    outputs = [stress, *(derivative(stress, symbol(name)) for name in ("ep", "rate"))]
    return [call("where", call("lt", stress, 0), ZERO, output) for output in outputs]


def _straight(law: Law) -> bool:
    if not isinstance(law.memory, Plasticity) or isinstance(law.memory.hardening, HardeningTable):
        return False
    formula = law.memory.hardening
    slopes = [derivative(formula, symbol(name)) for name in ("ep", "rate")]
    jumps = any(node.op in ("lt", "le", "eq", "floor") for node in ordered([formula]))
    return not jumps and not any(symbols(slope) & {"ep", "rate"} for slope in slopes)
