"""The vector code of materials with memory or smoothing, against dolfinx and its own energy."""

import numpy as np
import pytest
from solids import METAL, POLYMER, Stepper, body_of
from support import DIMENSION, SOFT, error, strip

from vme_fenicsx.engine.kernels.native import engine_library
from vme_fenicsx.engine.kernels.vector import new_report

RUBBER = SOFT | {"nu": 0.4999}
RATE = METAL | {"yield_stress": "0.01 * (1 + i / 9 + ep**0.3) * (1 + rate**0.2)"}
CASES = {
    "1D": ("interval", 2, {"materials": {"soft": RATE, "stiff": POLYMER}}),
    "P1": ("triangle", 1, {"materials": {"soft": METAL, "stiff": RUBBER}}),
    "Q2": ("quadrilateral", 2, {"materials": {"soft": METAL, "stiff": RUBBER}, "viscosity": {}}),
    "P2 by tile": (
        *("triangle", 2),
        {
            "materials.soft": METAL,
            "tile_materials": [{"tiles": {"x": [1, 2]}, **POLYMER, "nu": 0.499}],
        },
    ),
    "plane stress": (
        *("triangle", 1),
        {"materials": {"soft": METAL, "stiff": POLYMER}, "cell.plane": "stress"},
    ),
    "hexahedra": ("hexahedron", 1, {"materials.soft": METAL}),
}


def bodies(folder, name, *changes):
    element, degree, overrides = CASES[name]
    case = strip(folder, element, [3, 1, 1][: DIMENSION[element]], degree, n=3, warp=0.1)
    return [body_of(case, overrides | change) for change in changes]


def displacements(body, size, seed):
    random, layout, cell = np.random.default_rng(seed), body.layout, body.cell
    rough = random.uniform(-0.2, 0.2, (layout.tiles, *cell.x.shape)) * cell.spacing.min()
    return size * (cell.x @ random.uniform(-1, 1, (layout.tiles, cell.dim, cell.dim)) + rough)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "P2 by tile")) for n in CASES]
)
def test_back_ends_agree_over_several_steps(tmp_path, name):
    ours, assembled = map(Stepper, bodies(tmp_path, name, {}, {"method.kernel": "dolfinx"}))
    for seed, size in enumerate((0.001, 0.01, 0.1, 0.1)):
        u = displacements(ours.body, size, seed)
        assert error(ours.move(u, 0.3), assembled.move(u, 0.3)) < 1e-8
    assert error(ours.history, assembled.history) < 1e-8
    assert ours.works == pytest.approx(assembled.works, rel=1e-7, abs=1e-20) and ours.works[-1] > 0


@pytest.mark.parametrize("name", ["P1", "Q2", pytest.param("P2 by tile", marks=pytest.mark.slow)])
def test_the_force_on_imperfect_tiles_is_the_gradient_of_their_energy(tmp_path, name):
    (body,) = bodies(tmp_path, name, {"imperfection.amplitude": 0.02, "domain.tiles": [9, 1]})
    stepper, layout = Stepper(body), body.layout
    force = stepper.move(displacements(body, 0.05, 0))
    history, change = stepper.history.copy(), layout.from_tiles(displacements(body, 1e-6, 1))
    before, after = (
        body.kernel.energy(
            layout.from_tiles(layout.by_tile(stepper.u + sign * change)), stepper.history
        )[0]
        for sign in (-1, 1)
    )
    assert (after - before) / 2 == pytest.approx(
        (force * layout.by_tile(change)).sum(axis=(1, 2)), rel=1e-6
    )
    trial = layout.zeros()
    body.kernel.force(stepper.u, layout.zeros(), trial, history=stepper.history)
    assert error(-layout.by_tile(trial), force) < 1e-12
    assert np.array_equal(history, stepper.history)


@pytest.mark.parametrize("name", ["P1", "Q2", "P2 by tile"])
def test_the_stiffness_matrix_is_that_of_the_force(tmp_path, name):
    (body,) = bodies(tmp_path, name, {})
    u = displacements(body, 1e-7, 2)
    force = Stepper(body).move(u, 0)[1]
    kind = body.kinds[body.kind_of_tile[1]]
    assert any(material.smoothing for material in kind)
    assert error(body.cell.stiffness(kind) @ u[1].ravel(), force.ravel()) < 1e-5


def test_a_step_that_is_taken_again_leaves_no_trace(tmp_path):
    (body,) = bodies(tmp_path, "P1", {})
    stepper, rest = Stepper(body), body.layout.zeros()
    stepper.move(displacements(body, 0.1, 0))
    arrays = (rest, rest, rest, None, None, *(body.layout.zeros() for _ in range(3)))
    stage, histories = (
        engine_library().struct("Stage", uv=1),
        (body.slots[0].new(), stepper.history),
    )
    body.kernel.sweep(stage, arrays, histories, 0, new_report())
    assert not stepper.history.any()
