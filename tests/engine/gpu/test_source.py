"""The source compiles for a card, and the parts that prepare its tables are right by themselves."""

import re

import gpu_cases
import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from nvrtc import compile_for_card
from support import error

from vme_fenicsx.build.plan import Plan
from vme_fenicsx.engine.gpu import elimination
from vme_fenicsx.engine.gpu.card import CudaCard
from vme_fenicsx.engine.gpu.device import Device
from vme_fenicsx.engine.gpu.emulator import EmulatedCard
from vme_fenicsx.engine.kernels import native
from vme_fenicsx.engine.kernels.capture import Program, host
from vme_fenicsx.engine.kernels.elimination import Elimination
from vme_fenicsx.engine.kernels.lanes import from_lanes, to_lanes
from vme_fenicsx.engine.kernels.vectors import Sparse, combine
from vme_fenicsx.engine.stepping.driver import Driver
from vme_fenicsx.linalg.partial import elimination_order, partial_factors
from vme_fenicsx.storage import prepared


class Uncompiled(EmulatedCard):
    threads, resident = CudaCard.threads, CudaCard.resident

    def compile(self, source):
        return None


QUICK = ("ductile",)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n not in QUICK)) for n in gpu_cases.NAMES]
)
def test_the_kernel_compiles_for_a_card_and_fits_its_processors(name, tmp_path):
    model = prepared.read(gpu_cases.prepared(name, tmp_path))
    setup = Plan(model, MPI.COMM_SELF, True, None).setup
    driver = Driver(setup.equations, setup.control, setup.equations.initial_state())
    driver.move_to(device := Device(Uncompiled(), 2))
    compiled, log = compile_for_card(device.source)
    assert compiled, re.findall(r".*error.*\n.*", log)
    registers, shared = map(
        int, re.search(r"Used (\d+) registers.* (\d+) bytes smem", log).groups()
    )
    # A cooperative launch needs so many blocks on every processor, even of the smallest cards.
    assert CudaCard.resident * CudaCard.threads * registers <= 65536
    assert CudaCard.resident * (shared + 1024) <= 65536
    assert "cannot be statically determined" not in log


def laplacian(n, seed):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    masses = np.random.default_rng(seed).uniform(0.1, 1, n * n)
    return sp.csr_array(sp.kronsum(line, line) + sp.diags_array(masses))


@pytest.mark.parametrize("free", [0, 10**9], ids=["many stages", "one stage"])
@pytest.mark.parametrize("reverse", [False, True])
def test_staged_products_solve_with_each_tiles_own_matrix(free, reverse, monkeypatch):
    monkeypatch.setattr(elimination, "_FREE_PRODUCTS", free)
    matrices = [laplacian(12, seed) for seed in (0, 1)]
    order = elimination_order(matrices[0], np.zeros(0, dtype=int))
    factors = [partial_factors(matrix, order, 0) for matrix in matrices]
    count = len(list(elimination.stages(factors[0].lower, 144, 1)))
    assert count == 1 if free else 1 < count < 12

    lanes, random = native.lane_count(), np.random.default_rng(2)
    choice, scales = random.integers(2, size=(2, lanes)), random.uniform(1, 2, (2, lanes))
    solver = Elimination(factors, 3, choice, scales, np.arange(2))
    right = random.normal(size=(2 * lanes, 144, 3))
    x, device = to_lanes(right, lanes), Device(EmulatedCard(reverse), 3)
    device.load(Program(lambda: (solver.forward(x), solver.backward(x))))()
    solution = from_lanes(device.fetch(x), 2 * lanes)
    for tile, (number, scale) in enumerate(zip(choice.ravel(), scales.ravel(), strict=True)):
        assert error(scale * matrices[number] @ solution[tile], right[tile]) < 1e-12


def test_large_arrays_cross_only_for_python_that_uses_them():
    x, y, total, seen = np.ones(5000), np.zeros(5000), np.zeros(1), []
    summing = Sparse(np.ones((1, 5000)))

    def step():
        combine(2.0, x, out=x)
        combine(1.0, y, 1.0, x, y)
        host(lambda: (seen.append(x[-1]), x.fill(3)), uses=[x])
        summing.put(x, total)

    run = (device := Device(EmulatedCard(), 3)).load(Program(step))
    run(), run()
    assert seen == [2, 6] and total[0] == 15000 and device.memory.moved == 2 * x.nbytes
    assert not y.any() and (device.fetch(y) == 8).all()
