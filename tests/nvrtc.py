"""NVIDIA's compiler, as CuPy calls it. It needs no card."""

import ctypes
from importlib.util import find_spec
from pathlib import Path

import pytest

from vme_fenicsx.engine.gpu.card import OPTIONS

# CuPy adds these to a kernel's own options.
CUPY_OPTIONS = ("--device-as-default-execution-space", "-ftz=true")


def _library():
    folders = find_spec("nvidia").submodule_search_locations if find_spec("nvidia") else []
    for path in (p for folder in folders for p in Path(folder).glob("*/lib/libnvrtc.so.*")):
        for builtins in path.parent.glob("libnvrtc-builtins.so.*"):
            ctypes.CDLL(str(builtins), ctypes.RTLD_GLOBAL)
        return ctypes.CDLL(str(path))
    pytest.skip("the package nvidia-cuda-nvrtc is not installed")


def compile_for_card(source, architecture="sm_90"):
    """Whether some source compiles to a card's own code, and the log, with registers and spills."""
    nvrtc, program, size = _library(), ctypes.c_void_p(), ctypes.c_size_t()
    words = [*OPTIONS, *CUPY_OPTIONS, f"-arch={architecture}", "--ptxas-options=-v"]
    options = (ctypes.c_char_p * len(words))(*map(str.encode, words))
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"run.cu", 0, None, None)
    status = nvrtc.nvrtcCompileProgram(program, len(words), options)
    nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
    nvrtc.nvrtcGetProgramLog(program, log := ctypes.create_string_buffer(size.value))
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    return status == 0, log.value.decode()
