"""Standard problems of plasticity and locking, against published or exact answers.

    python demos/solids.py [taylor] [locking] [necking] [cylinder] [ring]

Each problem is a domain of one tile. The tables of docs/materials.md come from here.
"""

import itertools
import sys
import tempfile
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy.sparse.linalg import spsolve

import vme_fenicsx as vme
from vme_fenicsx.discretise.cell import build_cell
from vme_fenicsx.discretise.medium import tile_materials

CORNERS = [(0, 0), (1, 0), (1, 1), (0, 1)]


# Extrapolated from quadratic quadrilaterals with 4, 8 and 16 through. Beam theory gives 24,003.
CANTILEVER = 23_892


def write_mesh(path, counts, place, simplices=False, edges=()):
    """A Gmsh file of a grid on the unit square or cube, whose points `place` moves.

    Args:
        edges: In 2D, for each named edge: the grid's axis that is constant on it, and 0 or -1.
    """
    dim, shape = len(counts), np.add(counts, 1)
    points = np.column_stack(place(*(np.indices(shape).reshape(dim, -1).T / counts).T))
    eye = np.eye(dim, dtype=int)
    pieces = [CORNERS if dim == 2 else [(*corner, z) for z in (0, 1) for corner in CORNERS]]
    if simplices:
        pieces = [np.cumsum([0 * eye[0], *steps], axis=0) for steps in itertools.permutations(eye)]
    code = {(2, True): 2, (2, False): 3, (3, True): 4, (3, False): 5}[dim, simplices]
    elements = [
        [code, 2, 1, 1, *np.ravel_multi_index(tuple(np.add(piece, box).T), shape) + 1]
        for box in np.ndindex(*counts)
        for piece in pieces
    ]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$PhysicalNames", str(len(edges))]
    for tag, (name, (axis, end)) in enumerate(dict(edges).items(), 2):
        lines.append(f'1 {tag} "{name}"')
        nodes = np.arange(1, len(points) + 1).reshape(shape).take(end, axis)
        elements += [[1, 2, tag, tag, *pair] for pair in itertools.pairwise(nodes)]
    lines.append("$EndPhysicalNames")
    for name, rows in (("Nodes", np.pad(points, ((0, 0), (0, 3 - dim)))), ("Elements", elements)):
        numbered = (" ".join(map(str, [i, *row])) for i, row in enumerate(rows, 1))
        lines += [f"${name}", str(len(rows)), *numbered, f"$End{name}"]
    path.write_text("\n".join(lines) + "\n")
    return path


def run(folder, mesh, degree, material, **tables):
    case = {
        "cell": {"mesh": mesh, "degree": degree} | tables.pop("cell", {}),
        "domain": {"tiles": tables.pop("tiles", [1, 1])},
        "materials": {"1": material},
        "method": {"name": "dns"},
    }
    return vme.run(vme.load_case(case | tables), folder / "run", quiet=True, overwrite=True)


def taylor_bar(folder, degree, simplices, across, along, **cell):
    """The final length and foot radius of a quarter of a copper bar, in mm."""

    def quarter(a, b, c):
        return 3.2 * a * np.sqrt(1 - b**2 / 2), 3.2 * b * np.sqrt(1 - a**2 / 2), 32.4 * c**1.2

    def rounded(a, b, c):  # Keeps the element at the square's far corner from being flat.
        x, y, z = quarter(a, b, c)
        shrink = 1 - 0.25 * a * b * (1 - np.maximum(a, b))
        return x * shrink, y * shrink, z

    result = run(
        *(folder, write_mesh(folder / "bar.msh", (across, across, along), rounded, simplices)),
        degree,
        {"model": "j2", "E": 117e3, "nu": 0.35, "density": 8.93e-9, "yield_stress": "400 + 100*ep"},
        cell=cell,
        tiles=[1, 1, 1],
        initial={"velocity": {"z": -227e3}},
        boundary=[{"on": f"{axis}min", "displacement": {axis: 0}} for axis in "xyz"],
        time={"end": 80e-6},
        output={"frames": 1, "probes": {"foot": [3.2, 0, 0], "top": [0, 0, 32.4]}},
    )
    return 32.4 + result.probes["top.uz"][-1], 3.2 + result.probes["foot.ux"][-1]


def taylor(folder):
    print(
        "| Elements | Mesh | Length | Foot radius | Plain elements' radius |\n" + "|---" * 5 + "|"
    )
    for name, *mesh in (
        ("Linear hexahedra", 1, False, 4, 24),
        ("Quadratic hexahedra", 2, False, 2, 12),
        ("Linear tetrahedra", 1, True, 4, 24),
        ("Quadratic tetrahedra", 2, True, 3, 14),
    ):
        length, radius = taylor_bar(folder, *mesh)
        plain = f"{taylor_bar(folder, *mesh, smooth_volume=False)[1]:.2f}" if mesh[0] == 1 else ""
        size = f"{mesh[2]} × {mesh[2]} × {mesh[3]}"
        print(f"| {name} | {size} | {length:.2f} | {radius:.2f} | {plain} |", flush=True)


def deflection(mesh, degree, **keys):
    """The rise of the upper right corner of a linear rubber solid in plane strain.

    Its left end is clamped, and a unit force shears its right end.
    """
    rubber = {"model": "linear-elastic", "E": 1, "nu": 0.4999, "density": 1}
    case = vme.load_case(
        {"cell": {"mesh": mesh, "degree": degree} | keys, "materials": {"1": rubber}}
    )
    cell = build_cell(case.cell, MPI.COMM_SELF)
    kind = tile_materials(case, cell, MPI.COMM_SELF, case.cell.smooth_volume).reference
    x, surface, force = cell.x, cell.surface, np.zeros(cell.x.shape)
    end = surface.on_face[(2, *[1] * (cell.dim - 1))]
    np.add.at(force[:, 1], surface.nodes[end], surface.matrices[end].sum(axis=2))
    held = np.repeat(np.isclose(x[:, :1], 0), cell.dim, axis=1)
    if cell.dim == 3:
        held[:, 2] |= np.isclose(x[:, 2], 0) | np.isclose(x[:, 2], 1)
    free, u = np.flatnonzero(~held), np.zeros(x.shape)
    u.flat[free] = spsolve(cell.stiffness(kind)[free][:, free], force.flat[free] / force.sum())
    return u[np.isclose(x[:, :2], x[:, :2].max(axis=0)).all(axis=1), 1].mean()


def cook(folder, degree, simplices, n, dim=2, **keys):
    """Cook's membrane with n elements a side, over the converged 7.77."""

    def place(a, b, *depth):
        return 48 * a, 44 * a + (44 - 28 * a) * b, *depth

    mesh = write_mesh(folder / "cook.msh", (n, n, 1)[:dim], place, simplices)
    return deflection(mesh, degree, **keys) * 100 / 250 / 7.77


def cantilever(folder, degree, simplices, n, dim=2, **keys):
    """A cantilever of 20 by 1 with n square elements through, over the converged deflection."""
    mesh = write_mesh(
        folder / "beam.msh", (20 * n, n, 1)[:dim], lambda a, *rest: (20 * a, *rest), simplices
    )
    return deflection(mesh, degree, **keys) / CANTILEVER


def locking(folder):
    print("| Elements | Cook, 4, 8, 16, 32 a side | Plain | Cantilever, 1, 2, 4 through | Plain |")
    print("|---" * 5 + "|")
    for name, dim, degree, simplices in (
        ("Quadratic triangles", 2, 2, True),
        ("Quadratic quadrilaterals", 2, 2, False),
        ("Quadratic tetrahedra", 3, 2, True),
        ("Quadratic hexahedra", 3, 2, False),
        ("Linear triangles", 2, 1, True),
        ("Linear quadrilaterals", 2, 1, False),
        ("Linear tetrahedra", 3, 1, True),
        ("Linear hexahedra", 3, 1, False),
    ):
        cells = [
            ", ".join(f"{problem(folder, degree, simplices, n, dim, **keys):.3f}" for n in sizes)
            for problem, sizes in ((cook, (4, 8, 16, 32)), (cantilever, (1, 2, 4)))
            for keys in ({}, {"smooth_volume": False})
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def bore(folder, degree, simplices, nu, n=2):
    """The stretch of the bore of a rubber tube, under the pressure that gives exactly 1.5."""

    def place(a, b):
        return (1 + a) * np.cos(np.pi / 2 * b), (1 + a) * np.sin(np.pi / 2 * b)

    mesh = write_mesh(folder / "tube.msh", (n, 8 * n), place, simplices, {"bore": (0, 0)})
    result = run(
        *(folder, mesh, degree),
        {"model": "neo-hookean-isochoric", "C10": 0.5, "nu": nu, "density": 1},
        boundary=[
            {"on": "bore", "pressure": 0.42823},
            *({"on": f"{axis}min", "displacement": {axis: 0}} for axis in "xy"),
        ],
        body={"damping": 1.2},
        time={"end": 20.0},
        output={"frames": 0, "probes": {"bore": [1, 0]}},
    )
    return 1 + result.probes["bore.ux"][-1]


def cylinder(folder):
    for name, simplices in (("triangles", True), ("quadrilaterals", False)):
        print(f"The bore's stretch on quadratic {name}: {bore(folder, 2, simplices, 0.4999):.4f}")


def necking(folder):
    """A quarter of a strip in plane strain, 0.1 % narrower in the middle, pulled slowly."""

    def place(a, b):
        return 26.667 * a**1.5, 6.413 * b * (0.999 + 0.001 * a)

    steel = {"model": "j2", "E": 206.9e3, "nu": 0.29, "density": 7.8e-9}
    steel["yield_stress"] = "450 + 265 * (1 - exp(-16.93 * ep)) + 129.24 * ep"
    pull = {"signal": "ramp", "duration": 4e-4, "amplitude": 3e3}
    for name, simplices in (("triangles", True), ("quadrilaterals", False)):
        result = run(
            *(folder, write_mesh(folder / "strip.msh", (12, 4), place, simplices), 2, steel),
            boundary=[
                {"on": "xmax", "velocity": {"x": pull}},
                *({"on": f"{axis}min", "displacement": {axis: 0}} for axis in "xy"),
            ],
            time={"end": 1.6e-3},
            output={"frames": 0, "probes": {"neck": [0, 6.4], "end": [26.667, 6.4]}},
        )
        peak = result.reactions["xmax.fx"].max() / (6.413 * 0.999)
        neck, end = (1 + result.probes[f"{at}.uy"][-1] / 6.4 for at in ("neck", "end"))
        print(
            f"On quadratic {name} the nominal stress peaks at {peak:.1f} MPa. The neck keeps "
            f"{neck:.2f} of its width, and the end {end:.2f}."
        )


def ring(folder):
    """A quarter of a thin ring between plates, against DeRuntz and Hodge's rigid-plastic load."""
    wall, strength, end = 0.05, 1e-3, 3000.0

    def place(a, b):
        radius = 1 + wall * (a - 0.5)
        return radius * np.cos(np.pi / 2 * b), radius * np.sin(np.pi / 2 * b)

    closing = {"signal": "ramp", "duration": end, "amplitude": -0.6}
    result = run(
        *(folder, write_mesh(folder / "ring.msh", (2, 32), place), 2),
        {"model": "j2", "E": 1, "nu": 0.3, "density": 1, "yield_stress": strength},
        boundary=[{"on": f"{axis}min", "displacement": {axis: 0}} for axis in "xy"],
        rigid=[{"name": "plate", "on": "ymax", "displacement": {"y": closing}}],
        method={"name": "dns", "mass_scaling": 8},
        time={"end": end},
        output={"frames": 0},
    )
    closed = -np.interp(result.reactions["t"], result.probes["t"], result.probes["plate.uy"])
    exact = 2 / np.sqrt(3) * strength * wall**2 / np.sqrt(1 - closed**2)
    ratio = -2 * result.reactions["plate.fy"] / exact
    for centre in (0.1, 0.2, 0.3, 0.4, 0.5):
        mean = ratio[abs(closed - centre) < 0.05].mean()
        print(f"Closed by {centre:.0%} of its diameter, the ring bears {mean:.3f} of that load.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for problem in sys.argv[1:] or ["taylor", "locking", "necking", "cylinder", "ring"]:
            globals()[problem](Path(scratch))
