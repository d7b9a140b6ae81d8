"""Captured calls do what plain calls do, and a step of a usual run needs no Python."""

import numpy as np
import pytest
from mpi4py import MPI
from support import bar

import vme_fenicsx as vme
from vme_fenicsx.discretise.case import build
from vme_fenicsx.engine.kernels import capture, native
from vme_fenicsx.engine.kernels.capture import Program, host, repeat, when
from vme_fenicsx.engine.kernels.vectors import combine
from vme_fenicsx.engine.stepping.driver import Driver

CODE = """
typedef struct { long count; double scale, pair[2]; const int32_t *at; } Picked;
double total(const Picked *P, const double *x) {
  double sum = P->pair[1];
  EACH(i, P->count) sum += P->scale * x[P->at[i]];
  return sum;
}
"""
LOADED = bar(6) | {
    "boundary": [
        {"on": "xmin", "velocity": {"x": "0.01 * sin(9 * t)"}},
        {"on": "xmax", "traction": {"x": "0.01 * t"}, "absorbing": True},
    ],
    "time": {"end": 3.0},
}


def test_a_program_reads_its_arrays_each_time_that_it_runs():
    x, factor, flag, seen = np.ones(3), np.array([2.0]), np.zeros(1), []

    def step():
        combine(factor, x, out=x)
        when(flag, lambda: host(lambda: seen.append(x[0])))

    program = Program(step)
    assert x[0] == 1
    program.run()
    factor[0], flag[0] = 5, 1
    program.run()
    assert seen == [10]


def test_a_program_repeats_calls_while_a_flag_is_set():
    left, x = np.array([5.0]), np.ones(1)

    def double():
        combine(2.0, x, out=x)
        combine(1.0, left, -1.0, np.ones(1), left)

    Program(repeat, left, double).run()
    assert x[0] == 32


def test_an_error_in_python_stops_a_program_and_is_raised_once():
    x, divisor = np.ones(1), [0]
    program = Program(lambda: (host(lambda: 1 / divisor[0]), combine(2.0, x, out=x)))
    with pytest.raises(ZeroDivisionError):
        program.run()
    divisor[0] = 1
    program.run()
    assert x[0] == 2


def test_structs_are_set_by_name_and_pointers_are_checked():
    library = native.load(CODE, 2)
    picked = library.struct("Picked", at=np.int32([2, 0]), pair=[7, 1], scale=0.5, count=2)
    assert library.total(picked, np.array([2.0, 100.0, 4.0])) == 4
    for wrong in (np.array([2, 0]), np.int32([2, 1, 0, 1])[::2]):
        with pytest.raises(TypeError):
            picked.at = wrong
    with pytest.raises(TypeError, match="x must point to double"):
        library.total(picked, np.arange(3))


def driver_of(keys):
    setup = build(vme.load_case(LOADED, keys), MPI.COMM_SELF)
    return Driver(setup.equations, setup.control, setup.equations.initial_state())


@pytest.mark.parametrize("scheme", ["ee-cdm", "ee-ssm"])
@pytest.mark.parametrize("method", ["vme", "dns"])
def test_steps_need_no_python_and_do_not_depend_on_the_returns(method, scheme, monkeypatch):
    monkeypatch.setattr(capture, "_callback", None)
    together, singly = (driver_of({"method.name": method, "time.scheme": scheme}) for _ in "12")
    together.advance(most=40)
    for _ in range(40):
        singly.advance()
    assert together.control.steps == 40 and together.state.u.any()
    for name in ("t", "u", "v", "work"):
        assert np.array_equal(getattr(together.state, name), getattr(singly.state, name))
