"""The built-in cells, against closed forms and independently computed moduli."""

import numpy as np
import pytest
from mpi4py import MPI
from support import SOFT

import vme_fenicsx as vme
from vme_fenicsx.case.cells import CellTable
from vme_fenicsx.discretise.cell import build_cell, build_mesh
from vme_fenicsx.geometry.checks import check_tiling
from vme_fenicsx.studies.homogenize.study import homogenize

HEXAGONAL = [[1, 0], [0.5, 3**0.5 / 2]]


def cell(**keys):
    case = vme.load_case({"cell": keys, "materials": {"a": SOFT}})
    return build_cell(case.cell, MPI.COMM_SELF)


def volumes(cell):
    return dict(
        zip(cell.labels, np.bincount(cell.region, cell.quadrature_weights.sum(axis=1)), strict=True)
    )


def disc(radius):
    return np.pi * radius**2


def walls(upright, slope):
    """Walls 0.1 thick in a unit width: the inclined ones, and the upright ones between them."""
    depth = 0.1 * np.hypot(1, slope)
    return 2 * depth + 2 * 0.1 * (upright - depth + 0.05 * slope)


BALL = 4 / 3 * np.pi * 0.3**3
AREA = 3**0.5 / 2


@pytest.mark.parametrize(
    ("keys", "exact"),
    [
        ({"shape": "inclusion"}, {"matrix": 1 - disc(0.3), "inclusion": disc(0.3)}),
        ({"shape": "hole", "size": [2, 1], "scale": 2}, {"matrix": 8 - disc(0.6)}),
        (
            {"shape": "Resonator"},
            {"matrix": 1 - disc(0.375), "coating": disc(0.375) - disc(0.25), "core": disc(0.25)},
        ),
        ({"shape": "hole", "lattice": HEXAGONAL, "radius": 0.45}, {"matrix": AREA - disc(0.45)}),
        ({"shape": "honeycomb"}, {"solid": walls(3**-0.5, 3**-0.5)}),
        ({"shape": "re_entrant_honeycomb"}, {"solid": walls(2 * 3**-0.5, -(3**-0.5))}),
        ({"shape": "sphere"}, {"matrix": 1 - BALL, "inclusion": BALL}),
        ({"shape": "hole", "size": [1, 1, 2], "mesh_size": 0.25}, {"matrix": 2 - BALL}),
        ({"shape": "inclusion", "degree": 1}, {"matrix": 1 - disc(0.3), "inclusion": disc(0.3)}),
    ],
)
def test_shapes_have_exact_volumes_matching_faces_and_even_elements(keys, exact):
    built = cell(**keys)
    assert volumes(built) == pytest.approx(exact, rel=3e-3)
    assert all(built.surface.matches(axis) for axis in range(built.dim))
    assert check_tiling(built, [3] * built.dim, [False] * built.dim) == []
    assert built.spacing.min() > 0.3 * np.median(built.spacing)
    assert built.nodes * built.dim < {2: 5000, 3: 15_000}[built.dim]


def test_octet_truss_has_the_density_of_slender_struts():
    # 24 struts of length 1/√2 in the cube; the joints take off a term in the radius cubed.
    radii = np.array([0.01, 0.02])
    built = [cell(shape="octet", radius=float(r), mesh_size=0.2) for r in radii]
    ratios = [
        volumes(b)["solid"] / (24 / 2**0.5 * disc(r)) for b, r in zip(built, radii, strict=True)
    ]
    assert 2 * ratios[0] - ratios[1] == pytest.approx(1, abs=2e-3)
    assert all(built[0].surface.matches(axis) for axis in range(3))
    assert check_tiling(built[0], [2, 1, 1], [False, True, True]) == []


def test_pore_walls_are_a_facet_group():
    surface = cell(shape="hole", radius=0.25).surface
    assert surface.areas(surface.named("pore")).sum() == pytest.approx(np.pi / 2, rel=1e-4)


def solid(E, nu):
    return SOFT | {"E": E, "nu": nu}


def test_porous_and_hexagonal_cells_have_the_reference_moduli():
    # Both were computed with another finite element code.
    porous = {"cell": {"shape": "hole", "radius": 0.43}, "materials": {"matrix": solid(1, 0.3)}}
    C = np.array(homogenize(porous)["stiffness"])
    assert [C[0, 0], C[2, 2]] == pytest.approx([0.262, 0.0198], rel=0.01)
    fibres = {
        "cell": {"shape": "inclusion", "radius": 0.2, "lattice": HEXAGONAL},
        "materials": {"matrix": solid(50e3, 0.2), "inclusion": solid(210e3, 0.3)},
    }
    C = np.array(homogenize(fibres)["stiffness"])
    assert [*np.diag(C), C[0, 1]] == pytest.approx([65579, 65579, 24066, 17446], rel=1e-3)


@pytest.mark.parametrize(("shape", "poisson"), [("honeycomb", 1), ("auxetic", -1)])
def test_thin_honeycombs_have_the_poisson_ratio_of_beam_theory(shape, poisson):
    # cos²θ / ((h/l + sin θ) sin θ), with h/l = 1 at 30 degrees and h/l = 2 at -30.
    keys = {"shape": shape, "thickness": 0.02, "mesh_size": 0.02, "plane": "stress"}
    C = np.array(homogenize({"cell": keys, "materials": {"solid": SOFT}})["stiffness"])
    assert C[0, 1] / C[1, 1] == pytest.approx(poisson, rel=0.03)


def test_meshing_is_repeatable_and_leaves_an_open_gmsh_session_alone():
    import gmsh

    table = CellTable(shape="hole", lattice=HEXAGONAL)
    first = build_mesh(table)
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.RecombineAll", 1)
        second = build_mesh(table)
        assert (gmsh.model.getCurrent(), gmsh.option.getNumber("Mesh.RecombineAll")) == ("mine", 1)
    finally:
        gmsh.finalize()
    assert np.array_equal(first.points, second.points)
    assert np.array_equal(first.elements, second.elements)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"shape": "honeycom"}, "Did you mean 'honeycomb'"),
        ({"shape": "hole", "radius": 0.5}, "cell.radius.*touch"),
        ({"shape": "resonator", "radius": 0.4}, "cell.radius.*touch"),
        ({"shape": "hole", "angle": 30}, "'angle' does not go with"),
        ({"shape": "hole", "mesh_size": 1e-5}, "cell.mesh_size is too small"),
        ({"shape": "hole", "lattice": [[1, 0], [2, 0]]}, "cell.lattice"),
        ({"shape": "hole", "lattice": [[1, 0], [1]]}, "cell.lattice"),
        ({"shape": "hole", "lattice": HEXAGONAL, "size": 1}, "not both"),
        ({"shape": "auxetic", "size": [1, 0.8]}, "cell.thickness"),
        ({"shape": "octet", "radius": 0.3}, "cell.radius"),
        ({"shape": "octet", "size": [1, 1, 2]}, "cube"),
        ({"shape": "sphere", "size": [1, 1]}, "1 or 3 numbers"),
        ({"mesh": "a.msh", "radius": 1}, "does not go with a mesh file"),
    ],
)
def test_impossible_shapes_are_refused(keys, message):
    with pytest.raises(vme.InputError, match=message):
        cell(**keys)
