"""A job in CalculiX: its input deck, and what it prints."""

import re
from dataclasses import replace

import numpy as np
from peer_job import Outcome, timed


def _rows(*columns):
    """Lines of numbers. CalculiX reads 16 of them in a line, and 20 characters of each."""
    return [
        ",\n".join(", ".join(f"{x:.12g}" for x in row[i : i + 16]) for i in range(0, len(row), 16))
        for row in np.column_stack(columns)
    ]


def _by_component(mask, values, repeat):
    nodes, axes = np.nonzero(mask)
    return _rows(nodes + 1, *[axes + 1] * repeat, values[mask])


def slab(job, thickness):
    """A plane job on quadrilaterals as one layer of hexahedra.

    CalculiX does the same with its own plane elements, but then drops their initial velocity.
    """
    count, (corners, middles) = len(job.points), np.hsplit(job.elements, [4])
    columns = [corners, corners + count, middles, middles + count]
    columns += [corners + 2 * count] * bool(middles.size)
    used, elements = np.unique(np.hstack(columns), return_inverse=True)
    layer, node = np.divmod(used, count)
    return replace(
        job,
        points=np.c_[job.points[node], thickness * np.array([0, 1, 0.5])[layer]],
        elements=elements.reshape(len(corners), -1),
        velocity=np.c_[job.velocity[node], 0 * node],
        held=np.c_[job.held[node], node >= 0],
    )


def deck(job, element, implicit):
    lines = ["*NODE, NSET=NODES", *_rows(np.arange(len(job.points)) + 1, job.points)]
    lines += [f"*ELEMENT, TYPE={element}, ELSET=SOLID"]
    lines += _rows(np.arange(len(job.elements)) + 1, job.elements + 1)
    lines += ["*MATERIAL, NAME=M", "*ELASTIC", *_rows(job.E, job.nu)]
    lines += ["*DENSITY", *_rows(job.density)]
    if job.hardening:
        first, slope = job.hardening
        lines += ["*PLASTIC", *_rows([first, first + 10 * slope], [0, 10])]
    lines += ["*SOLID SECTION, ELSET=SOLID, MATERIAL=M", "*INITIAL CONDITIONS, TYPE=VELOCITY"]
    lines += _by_component(job.velocity != 0, job.velocity, 1)
    lines += ["*AMPLITUDE, NAME=TIME", *_rows(0, 0, 2 * job.end, 2 * job.end)]
    lines += ["*STEP, NLGEOM, INC=100000000"]
    if implicit:
        # Ten times the default tolerances, and more iterations before an increment is cut.
        lines += ["*CONTROLS, PARAMETERS=FIELD", "0.05, 0.1"]
        lines += ["*CONTROLS, PARAMETERS=TIME INCREMENTATION", "8, 16, 9, 30, 20, 8, , 10"]
        lines += ["*DYNAMIC, ALPHA=-0.3", *_rows(job.step / 8, job.end, job.step / 1e4, job.step)]
    else:  # The third number is the least step, which selective mass scaling then secures.
        lines += ["*DYNAMIC, EXPLICIT, ALPHA=0", *_rows(job.step, job.end, job.step, job.step)]
    if job.held.any():
        lines += ["*BOUNDARY, AMPLITUDE=TIME", *_by_component(job.held, job.velocity, 2)]
    if job.hardening:
        lines += ["*EL PRINT, ELSET=SOLID, TOTALS=ONLY, FREQUENCY=100000000", "ELSE"]
    lines += ["*NODE PRINT, NSET=NODES, FREQUENCY=100000000", "U", "*END STEP", ""]
    return "\n".join(lines)


def solve(program, job, folder, element, implicit=False):
    (count, dim), thickness = job.points.shape, 1.0
    if dim == 2:  # So thick that this direction does not limit the step.
        thickness = np.ptp(job.points[job.elements], axis=1).max()
        job = slab(job, thickness)
    (folder / "job.inp").write_text(deck(job, element, implicit))
    seconds, printed = timed([program, "job"], folder)
    (folder / "job.log").write_text(printed)
    if "*ERROR" in printed:
        raise RuntimeError(printed[printed.index("*ERROR") :][:300])
    tables = (folder / "job.dat").read_text()
    energies = re.findall(r"total internal energy.*\s+(\S+)", tables) or ["nan"]
    rows = re.findall(r"^ +\d+ +(\S+) +(\S+) +(\S+)$", tables, re.MULTILINE)[-len(job.points) :]
    if implicit:
        steps = int(re.findall(r"increment (\d+) attempt", printed)[-1])
    else:
        steps = round(job.end / float(re.findall(r"SELECTED time increment.*:(\S+)", printed)[-1]))
    displacement = np.array(rows, float)[:count, :dim]
    return Outcome(seconds, steps, float(energies[-1]) / thickness, displacement)
