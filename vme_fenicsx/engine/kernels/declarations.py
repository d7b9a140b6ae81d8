"""What C code declares: its structs, constants and functions. Python repeats none of them."""

import re
from typing import Any, NamedTuple

import numpy as np

_COMMENT = re.compile(r"/\*.*?\*/", re.DOTALL)
_STRUCT = re.compile(r"typedef struct \{([^{}]*)\} (\w+);")
_FUNCTION = re.compile(r"^(?:TEAM )?(void|long|double) (\w+)\(([^)]*)\) \{", re.MULTILINE)
_DECLARATOR = re.compile(r"(\**)\s*(?:restrict )?(\w+)(?:\[(\w+)\])?")
NUMBERS = {"double": np.float64, "long": np.int64}


class Variable(NamedTuple):
    """A member of a struct, or a parameter of a function."""

    name: str
    type: str
    pointer: bool
    length: str | None


def _variables(declaration: str) -> list[Variable]:
    """Those of a declaration such as `const double *x, *y`."""
    kind, _, rest = " ".join(declaration.split()).removeprefix("const ").partition(" ")
    found = _DECLARATOR.findall(rest)
    return [Variable(name, kind, bool(stars), length or None) for stars, name, length in found]


def unpacked(parameters: list[Variable]) -> str:
    """The arguments of a call, from a list `a` of its pointers and of its numbers' addresses."""
    return ", ".join(
        f"{'' if p.pointer else '*'}({p.type} *)a[{i}]" for i, p in enumerate(parameters)
    )


def with_thunks(code: str) -> str:
    """Give each exported function `f` a `call_f`, which takes the arguments as one list."""

    def thunk(match: re.Match[str]) -> str:
        result, name, parameters = match.groups()
        arguments = unpacked([v for part in parameters.split(",") for v in _variables(part)])
        # The C library exports common words too, and its own must not be called instead.
        declared = (
            f'__attribute__((noinline, visibility("protected"))) {result} {name}({parameters})'
        )
        return f"{declared};\nvoid call_{name}(void **a) {{ {name}({arguments}); }}\n{match[0]}"

    return _FUNCTION.sub(thunk, code)


class Declarations:
    """Those of some code.

    Attributes:
        functions: The type of each one's result, and its parameters.
        constants: The enumerators, and the macros that are whole numbers.
    """

    def __init__(self, code: str) -> None:
        code = _COMMENT.sub("", code)
        self.structs = {name: members for members, name in _STRUCT.findall(code)}
        self.functions = {
            name: (result, [v for part in parameters.split(",") for v in _variables(part)])
            for result, name, parameters in _FUNCTION.findall(code)
        }
        self.constants = {n: int(v) for n, v in re.findall(r"#define (\w+) (\d+) *\n", code)}
        for names in re.findall(r"enum \{([^}]*)\}", code):
            value: int | None = -1
            for name, _, given in (part.partition("=") for part in names.split(",")):
                value = (
                    self._number(given.strip()) if given else None if value is None else value + 1
                )
                if value is not None:  # Expressions are left to the compiler.
                    self.constants[name.strip()] = value

    def _number(self, word: str) -> Any:
        return int(word) if word.isdigit() else self.constants.get(word)

    def struct(self, name: str) -> tuple[np.dtype, dict[str, Variable]]:
        """The layout and the members of a struct of doubles, longs and pointers."""
        members = [v for part in self.structs[name].split(";") for v in _variables(part)]
        fields = [
            (
                m.name,
                np.uintp if m.pointer else NUMBERS[m.type],
                (self._number(m.length),) if m.length else (),
            )
            for m in members
        ]
        return np.dtype(fields), {member.name: member for member in members}
