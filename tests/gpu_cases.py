"""Small cases that use every kernel of the GPU. Run this file to prepare them in a folder."""

import sys
from pathlib import Path

from support import SOFT, bar, hole, pulse, strip

import vme_fenicsx as vme

RUBBER = {"model": "neo-hookean", "E": 25e6, "nu": 0.4, "density": 1200.0}
METAL = {"model": "j2", "E": 1.0, "nu": 0.3, "density": 1.0, "yield_stress": "0.01 + 0.05 * ep"}
POLYMER = SOFT | {"prony": [{"g": 0.3, "k": 0.2, "tau": 0.2}], "moduli": "instantaneous"}
QUIET = {"output.error_limit": 10.0, "output.frames": 2}


def shock(folder):
    piston = {
        "on": "xmin",
        "velocity": {"x": {"signal": "ramp", "amplitude": 0.3, "duration": 0.05}},
    }
    boundaries = [piston, {"on": "xmax", "absorbing": True}]
    return bar(10) | {"boundary": boundaries, "viscosity": {}, "time": {"end": 0.15}}, {}


def loads(folder):
    """On a coarse trace, with conditions that end and some that only Python can follow."""
    boundaries = [
        {"on": "xmin", "traction": {"y": pulse(0.01, 1)}, "pressure": "0.02 * t * (1 + y)"},
        {"on": "xmax", "displacement": {"x": "0.01 * y * sin(t)"}, "until": 0.4},
        {"on": "ymax", "striker": {"mass": 1.0, "velocity": -0.02}},
    ]
    body = {"force": {"x": "0.01 * sin(x - t)"}, "acceleration": {"y": "-0.01 * t"}, "damping": 0.1}
    keys = {"boundary": boundaries, "body": body, "time.end": 0.8}
    return strip(folder, region=hole), keys | {
        "method.coarse_elements": 1,
        "method.coarse_degree": 2,
    }


def laws(folder):
    """Linear triangles, which average their volume over nodes, with laws that differ by tile."""
    table = METAL | {"yield_stress": [[0, 0.01], [0.01, 0.012], [1, 0.02]]}
    keys = {"materials": {"soft": table, "stiff": SOFT | {"nu": 0.499}}, "time.end": 2.0}
    keys["tile_materials"] = [{"region": "soft", "tiles": {"y": [1, 1]}, **POLYMER}]
    return strip(folder, degree=1, tiles=[5, 2]), keys | {"method.name": "dns"}


def plane_stress(folder):
    rate = METAL | {"yield_stress": "0.01 * (1 + i / 9 + ep**0.3) * (1 + rate**0.2)"}
    keys = {"materials": {"soft": rate, "stiff": POLYMER}, "cell.plane": "stress", "time.end": 1.5}
    return strip(folder, "quadrilateral", [2, 1]), keys | {"time.scheme": "ee-cdm"}


def one_tile(folder):
    """It has so many elements that the CPU fills its lanes with those."""
    case = strip(folder, "hexahedron", [1, 1, 1], 1, n=10, warp=0.1)
    return case, {"materials.soft": METAL, "time.end": 0.1, "initial.velocity.x": "-0.3 * x"}


def collision(folder):
    """A periodic honeycomb folds between a rough floor and a rough ball, which turns."""
    ball = {"name": "ball", "shape": "sphere", "centre": [0.008, 0.0234], "radius": 0.006}
    ball |= {"mass": 2.0, "inertia": "auto", "velocity": {"x": 10.0, "y": -90.0}}
    cell = {"shape": "honeycomb", "size": 0.01, "thickness": 0.0012, "mesh_size": 0.003}
    return {
        "cell": cell | {"wall_elements": 1},
        "domain": {"tiles": [2, 1], "periodic": "x"},
        "materials": {"solid": RUBBER},
        "contact": {"friction": 0.3},
        "rigid": [{"name": "floor", "on": "ymin"}, ball],
        "imperfection": {"amplitude": 0.01},
        "initial": {"velocity": {"x": "3 + 10 * sin(200 * y)", "y": "-5000 * y"}},
        "viscosity": {},
        "method": {"name": "dns"},
        "time": {"end": 1.1e-4},
    }, {}


def free_sides(folder):
    """A crush with mass scaling, whose tiles differ in density, and whose period changes."""
    keys = {"boundary": [], "time": {}, "domain.periodic": "x", "body.damping": 0.01}
    keys |= {"materials.soft": METAL | {"density": "1 + j"}, "method.mass_scaling": 3}
    keys |= {"crush": {"speed": 0.05, "strain": 0.08, "lateral": "free"}}
    return strip(folder, "quadrilateral", [2, 2], n=4), keys


def struts(folder):
    """Swept steel struts are crushed until they touch."""
    steel = {
        "model": "j2",
        "E": 200e9,
        "nu": 0.3,
        "density": 7800.0,
        "yield_stress": "3e8 + 2e9 * ep",
    }
    return {
        "cell": {"shape": "body-centred", "size": 0.005, "radius": 0.0006, "strut_elements": 4},
        "domain": {"tiles": [1, 1, 1]},
        "materials": {"solid": steel},
        "contact": {"friction": 0.3},
        "crush": {"speed": 60.0, "strain": 0.6},
    }, {}


def structure(folder):
    """A core and a sheet of another cell, which are glued."""
    keys = {"sheet": [{"on": "ymax", "thickness": 0.2, "region": "skin"}], "time.end": 0.6}
    return strip(folder, region=hole, tiles=[2, 1]), keys | {"materials.skin": METAL}


def ring(folder):
    keys = {"domain.map": ["(2 + x) * cos(y / 2)", "(2 + x) * sin(y / 2)"], "time.end": 0.6}
    return strip(folder, region=hole), keys | {"materials.soft": METAL, "output.probes": {}}


def part(folder):
    """A ball that spins grazes a bent polymer, which yields and relaxes."""
    relaxing = {"prony": [{"g": 0.3, "tau": 0.2}], "moduli": "instantaneous"}
    ball = {"name": "ball", "shape": "sphere", "radius": 0.5, "centre": [1.0, 1.56], "mass": 1.0}
    ball |= {"inertia": 0.125, "velocity": {"x": 0.05, "y": -0.1}, "friction": 0.4}
    keys = {"domain.map": ["x", "y + 0.05 * sin(1.5 * x)"], "rigid": [ball], "time.end": 1.0}
    keys |= {"materials.soft": METAL | relaxing | {"compression_ratio": 1.2}}
    return strip(folder, tiles=[2, 1], region=hole), keys | {"output.probes": {}}


def _torn(folder, element, degree, material):
    pull = {"on": "xmin", "velocity": {"x": "-0.05 * tanh(t)", "y": "0.02 * tanh(t)"}}
    keys = {"boundary": [pull, {"on": "xmax", "displacement": {"x": 0, "y": 0}}], "time.end": 6.0}
    keys |= {"materials.soft": material, "method.name": "dns", "viscosity": {}}
    return strip(folder, element, [2, 1], degree, hole, warp=0.1), keys | {"contact": {}}


def brittle(folder):
    return _torn(folder, "quadrilateral", 2, SOFT | {"fracture": {"stress": 0.02, "energy": 3e-4}})


def ductile(folder):
    fracture = {"strain": "0.02 + 0.05 * exp(-2 * triaxiality)", "energy": 3e-4}
    return _torn(folder, "triangle", 1, METAL | {"fracture": fracture})


CASES = [shock, loads, laws, plane_stress, one_tile, collision, free_sides, struts, structure, ring]
CASES += [part, brittle, ductile]
NAMES = [case.__name__ for case in CASES]


def case_of(name, folder):
    case, keys = CASES[NAMES.index(name)](folder)
    return vme.load_case(case, keys | QUIET)


def prepared(name, folder):
    """The file of a case's model, which is made if the folder lacks it."""
    if not (path := folder / f"{name}.h5").exists():
        folder.mkdir(parents=True, exist_ok=True)
        vme.prepare(case_of(name, folder), path, quiet=True)
    return path


if __name__ == "__main__":
    for name in NAMES:
        print(prepared(name, Path(sys.argv[1])))
