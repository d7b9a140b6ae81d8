"""Is `adaptive` ever more than 2 % off in silence? python benchmarks/adaptive_sweep.py [COUNT]

Seeded random cells and loads run with `adaptive` and with `dns`. The cells are coarse and the
plates small. The limits below which `adaptive` would keep all tiles full are lifted. With two
numbers, it runs the cases from the first up to the second. Each hundred has cells of its own. The
runs of `dns` are kept in results/adaptive, and are not repeated.
"""

import sys

import numpy as np
from adaptive import OUT, direct_run, timed
from reduced_cases import medium, solid

import vme_fenicsx as vme
from vme_fenicsx.build import adaptive

adaptive.REDUCED_TILES, adaptive._REDUCED_DOFS = 1, {2: 0}
LIMIT, CELLS = 0.02, 8


def random_cell(number):
    random = np.random.default_rng([1, number])
    shape, nu = ("inclusion", "hole")[number % 2], random.uniform(0.2, 0.42)
    materials = {"matrix": solid(1.0, nu)}
    if shape == "inclusion":
        materials["inclusion"] = solid(10 ** random.uniform(-0.7, 1.2), 0.3, random.uniform(1, 5))
    radius = random.uniform(0.2, 0.42 if shape == "hole" else 0.36)
    return {"cell": {"shape": shape, "radius": radius, "mesh_size": 0.15}, "materials": materials}


def random_case(number):
    """A pulse of any width, length and direction, from weak to violent, and words for it."""
    random = np.random.default_rng([2, number])
    tiles = [int(random.integers(14, 24)), int(random.integers(6, 12))]
    cell = number % CELLS + CELLS * (number // 100)
    case = random_cell(cell) | {"domain": {"tiles": tiles}}
    waves = medium(case)
    kind = str(random.choice(["traction", "traction", "velocity", "initial", "ball"]))
    strain, width = 10 ** random.uniform(-2.5, -0.75), 10 ** random.uniform(-0.4, 1)
    length, angle = 10 ** random.uniform(0.1, 1), random.choice([0, np.pi, random.uniform(0, 7)])
    period, centre = length / waves.speed, random.uniform(0, tiles[1])
    shape = f"exp(-((y - {centre}) / {width})**2) * sin(pi * t / {period})**2 * (t < {period})"
    if kind == "initial":
        shape = f"exp(-((y - {centre}) / {width})**2 - ((x - 5) / {length / 3})**2)"
    size = strain * (waves.moduli[0, 0] if kind == "traction" else waves.speed)
    along = {"x": np.cos(angle), "y": 0.4 * np.sin(angle)}
    load = {axis: f"{size * share} * {shape}" for axis, share in along.items()}
    far = [{"displacement": {"x": 0, "y": 0}}, {"absorbing": True}, None][random.integers(3)]
    case["boundary"] = [{"on": "xmax"} | far] if far else []
    if kind == "initial":
        case["initial"] = {"velocity": load}
    elif kind == "ball":
        ball = {"name": "ball", "shape": "sphere", "radius": 1.5, "centre": [-1.5, centre]}
        case["rigid"] = [ball | {"mass": length, "velocity": {"x": size / 2}}]
    else:
        case["boundary"].append({"on": "xmin", kind: load})
    travel = random.uniform(10, 40)
    case |= {
        "time": {"end": travel / waves.speed},
        "output": {"frames": 8, "fields": "displacement", "precision": "single"},
    }
    words = (
        f"{kind}, strain {strain:.3f}, width {width:.1f}, length {length:.1f}, travel {travel:.0f}"
    )
    return case, f"cell {cell}, {words}"


def main(numbers):
    counts = dict.fromkeys(["within 2 %", "false alarm", "warned", "SILENT", "dns fails"], 0)
    for number in numbers:
        case, words = random_case(number)
        try:
            direct = direct_run(case, OUT / "sweep" / f"dns-{number}")[0]
        except vme.SimulationError:
            counts["dns fails"] += 1
            continue
        result, seconds = timed(case, {"method.name": "adaptive"}, OUT / "sweep" / "adaptive")
        errors, own = vme.compare(result, direct)["displacement"], result.summary["adaptive"]
        warned = any("reduced tiles" in warning for warning in result.summary["warnings"])
        verdict = list(counts)[(3 - warned) if max(errors.values()) > LIMIT else int(warned)]
        counts[verdict] += 1
        print(
            f"{number:3} {words}: {errors['l2']:.2%} (L2), {errors['max']:.2%} (largest), "
            f"estimate {own.get('error', 0):.2%}, at most {own['most_full_tiles']} of "
            f"{result.summary['tiles']} full, {seconds:.1f} s; {verdict}",
            flush=True,
        )
    print(counts)


if __name__ == "__main__":
    main(range(*map(int, sys.argv[1:] or [100])))
