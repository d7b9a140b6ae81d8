"""The CUDA source: the code of the CPU's libraries, with a GPU's loops in place of theirs."""

import functools
import re
from collections.abc import Sequence
from pathlib import Path

from vme_fenicsx.engine.kernels import native
from vme_fenicsx.engine.kernels.declarations import Declarations, unpacked
from vme_fenicsx.engine.kernels.library import Function, Library

_CPU_ONLY = re.compile(r"^#if !DEVICE\b.*?^#endif /\* !DEVICE \*/", re.DOTALL | re.MULTILINE)
# The loops that a library gets if it declares a struct.
_LOOPS = {
    "Sparse": ["vectors.cu"],
    "Term": ["points.cu", "cracks.cu", "elements.cu"],
    "Bodies": ["rigid.cu"],
    "Contact": ["search.cu"],
}


@functools.cache
def source(name: str) -> str:
    """A file of this folder."""
    return (Path(__file__).parent / name).read_text()


@functools.cache
def device_library(library: Library) -> Library:
    """The functions that a GPU has in place of those of a library. They can only be captured."""
    if not library.loaded:
        return library
    shared = _CPU_ONLY.sub("", library.code.partition(native.source("stage.h"))[2])
    shared = re.sub(r"\((\w+)\)\{", r"\1{", shared)  # C++ writes a compound literal so.
    # The last constant of a law is the last that its code names, or that of its crack.
    cracks = "".join(re.findall(r"#define FRACTURE_ENERGY.*", shared))
    numbers = [*re.findall(r"\bc\[(\d+)\]", shared), *re.findall(r"\d+", cracks)]
    constants = 2 + max(map(int, numbers), default=0)
    header = f"#define STRIDE {library.LANES}\n#define CONSTANTS {constants}"
    structs = Declarations(shared).structs
    loops = [
        source(name) for struct, names in _LOOPS.items() if struct in structs for name in names
    ]
    return Library(None, "\n".join([header, shared, *loops]))


@functools.cache
def launch_library() -> Library:
    """The structs and the constants of the kernel itself."""
    return Library(None, source("team.h") + source("interpreter.cu"))


def is_team(function: Function) -> bool:
    """Whether all threads of a team call a function, or else only one."""
    return f"TEAM void {function.name}(" in function.library.code


def callable_functions(libraries: Sequence[Library]) -> list[Function]:
    """Those that a program can call, in the order of their numbers."""
    return [getattr(library, name) for library in libraries for name in library.declared.functions]


def module_source(libraries: Sequence[Library], threads: int, resident: int) -> str:
    """One kernel with all functions of some device libraries, each library in a namespace.

    Args:
        threads, resident: The threads of a block, and the blocks that each processor must hold.
    """
    lines = [f"#define THREADS {threads}", f"#define RESIDENT {resident}", source("scalar.h")]
    lines += [source("team.h"), native.source("stage.h")]
    cases: list[str] = []
    for number, library in enumerate(libraries):
        lines += [f"namespace unit{number} {{", library.code]
        for function in callable_functions([library]):
            call = f"{function.name}({unpacked(function.parameters)})"
            lines.append(f"static __noinline__ void call_{function.name}(void **a) {{ {call}; }}")
            cases.append(f"  case {len(cases)}: return unit{number}::call_{function.name}(a);")
        macros = dict.fromkeys(re.findall(r"^#define (\w+)", library.code, re.MULTILINE))
        lines += ["}", *(f"#undef {name}" for name in macros)]
    lines += ["INLINE void dispatch(long function, void **a) { switch (function) {", *cases, "} }"]
    return "\n".join([*lines, source("interpreter.cu")])
