"""Compilers that reorder arithmetic, as Intel's does by default, and the cache of their code."""

import numpy as np
import pytest

import vme_fenicsx as vme
from vme_fenicsx import cache
from vme_fenicsx.arrays import aligned
from vme_fenicsx.engine.kernels import native

CODE = "void apply(vec *x) { *x = v_exp(*x) + v_log(*x); }"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    for module in (native, cache):
        monkeypatch.setattr(module, "cache_folder", lambda name: tmp_path)
    return tmp_path


def assert_right_values():
    x = aligned(np.array([0.3, 5.0]))
    native.load.__wrapped__(CODE, 2).apply(x)
    assert x == pytest.approx(np.exp([0.3, 5.0]) + np.log([0.3, 5.0]), rel=1e-14)


def wrapper(folder, script):
    path = folder / "my cc"
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)
    return str(path)


def test_options_in_cc_are_overruled_and_get_their_own_kernel(folder, monkeypatch):
    commands = ["cc", "cc -ffast-math", "env cc -funsafe-math-optimizations", "cc"]
    for command in commands:
        monkeypatch.setenv("CC", command)
        assert_right_values()
    assert len(list(folder.glob("*.so"))) == 3


@pytest.mark.parametrize(
    "flags", ["-ffast-math", "-funsafe-math-optimizations", "-ffinite-math-only"]
)
def test_wrong_code_is_refused_and_not_cached(folder, monkeypatch, flags):
    monkeypatch.setenv("CC", wrapper(folder, f'exec cc "$@" {flags}'))
    with pytest.raises(vme.InputError, match="wrong, so the code was discarded"):
        native.load.__wrapped__(CODE, 2)
    assert not [*folder.glob("*.so"), *folder.glob("*.part")]
    wrapper(folder, 'exec cc "$@"')
    assert_right_values()


def test_intel_compilers_get_their_own_flag(folder, monkeypatch):
    monkeypatch.setenv("CC", wrapper(folder, "echo 'Intel(R) oneAPI DPC++/C++ Compiler'"))
    assert "-fp-model=precise" in cache.strict_arithmetic()


def test_a_node_without_a_compiler_loads_what_is_cached(folder, monkeypatch):
    assert_right_values()
    monkeypatch.setattr(cache.shutil, "which", lambda *_, **__: None)
    assert_right_values()
    with pytest.raises(vme.InputError, match="No C compiler"):
        native.load.__wrapped__("int other;", 2)
