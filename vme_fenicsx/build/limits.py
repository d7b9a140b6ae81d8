"""What a run needs of the machine, and the refusal of runs that cannot fit."""

import math
import os
import resource
import shutil
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from vme_fenicsx.engine.kernels.history import HistoryLayout
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.domain import Block, Domain
from vme_fenicsx.model.method import MethodSettings
from vme_fenicsx.model.model import Model
from vme_fenicsx.observers.frames import frame_arrays
from vme_fenicsx.parallel import together

MAX_STEPS = 10**9
MANY_STEPS = 10**7

_PER_RANK = 150 * 2**20  # Python with its libraries.


def in_bytes(size: float) -> str:
    """A size as people read it, such as "1.2 GB"."""
    units = ("bytes", "kB", "MB", "GB", "TB", "PB")
    power = min(int(math.log10(max(size, 1) * 1.0005)) // 3, len(units) - 1)
    return f"{size / 1000**power:.3g} {units[power]}"


def memory_needed(
    domain: Domain, method: MethodSettings, ranks: int = 1, awake: float = 1.0
) -> float:
    """The bytes that all ranks of a run take together, at least.

    The interface's matrix, which `coarse`, `ei-ssm` and a given patch need, can take several
    times what is counted for it: the trace is not yet chosen, nor the matrix factorised.

    Args:
        awake: The share of the tiles that is not asleep.
    """
    return (
        sum(awake * n * _tile_memory(method, block) for block, n in domain.counted())
        + sum(n * _map_bytes(block.cell) for block, n in domain.counted() if domain.shaped_by)
        + ranks * _PER_RANK
    )


def _tile_memory(method: MethodSettings, block: Block) -> float:
    cell, dim, implicit = block.cell, block.cell.dim, method.implicit
    # Two states of three arrays each, and at least one more for output.
    arrays = 24 if implicit else 2 if method.reduces else 7
    tile = 8 * arrays * cell.nodes * dim + 150 * 3**dim
    # A dense block of the interface's matrix, for the smallest patch that may be chosen.
    elements = method.coarse_elements or (1 if implicit and not method.coarse_degree else 2)
    side = elements * (method.coarse_degree or 4) + 1 if dim > 1 else 3
    if method.name == "coarse":
        tile += 50 * min(side**dim, cell.nodes) ** 2
    elif implicit:
        patch = math.inf if method.name == "dns" else side**dim - (side - 2) ** dim
        tile += 150 * (min(patch, cell.interface_nodes) * dim) ** 2
    return tile + 2 * _history_bytes(block)


def _map_bytes(cell: UnitCell) -> float:
    """Of a mapped or cut tile's own geometry: at its points, and at its nodes."""
    return 8.0 * (cell.quadrature_weights.size * (cell.dim**2 + 1) + cell.nodes * (cell.dim + 4))


def _history_bytes(block: Block) -> float:
    """Of a tile in one state. All tiles have room for the longest history of each region."""
    return 8.0 * float(HistoryLayout(block.cell, block.history).starts[-1])


def memory_available() -> float:
    """The bytes that the processes of this node may take: its memory, or its container's."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            for level in (group, *group.parents):
                for name in (f"{level}/memory.max", f"memory/{level}/memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def check_memory(
    domain: Domain, method: MethodSettings, comm: MPI.Intracomm, awake: float = 1.0
) -> None:
    """Refuse a domain whose share on any node cannot fit there. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    neighbours = node.Get_size()
    node.Free()
    needed = memory_needed(domain, method, comm.size, awake) * neighbours / comm.size
    available = memory_available()
    if (each := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        available = min(available, each * neighbours)
    with together(comm):
        if needed > available:
            block, tiles = domain.counted()[0]
            raise InputError(
                f"domain.tiles: {awake * tiles:.4g} tiles of {block.cell.x.size:,} unknowns "
                f"need at least {in_bytes(needed)} of memory on a machine that has "
                f"{in_bytes(available)}. Use fewer tiles, a coarser cell, or more machines."
            )


def _frame_bytes(model: Model, cell: UnitCell, fine: float) -> float:
    """What a tile adds to the files of one frame, if some share of the tiles has fine frames."""
    output, real = model.output, 4 if model.output.precision == "single" else 8
    two_scales = model.method.name not in ("dns", "adaptive") and len(model.domain.blocks) == 1
    domain = model.domain
    nodal, elemental = (
        sum(a.values())
        for a in frame_arrays(output.fields, two_scales, domain.has_history, domain.breaks)
    )
    elements, width = cell.connectivity.shape
    fields = real * (3 + nodal) * cell.nodes + (real * elemental + 13 + 4 * width) * elements
    return fine * (output.fields != ()) * fields + 12 * real + 9 + (3 * real + 4) * 2**cell.dim


def disk_needed(
    model: Model,
    steps: float,
    share: float = 1.0,
    fine: float = 1.0,
    awake: float = 1.0,
) -> float:
    """The bytes of a result folder, or of those that some share of the run adds to it.

    Args:
        fine: The share of the tiles that `output.frame_tiles` chooses.
        awake: The share that is not asleep.
    """
    output, tiles = model.output, model.domain.counted()
    frame = sum(n * _frame_bytes(model, block.cell, fine) for block, n in tiles)
    frames, dim = (output.frames + 1) * frame if output.frames else 0, model.domain.dim
    if output.row_interval:
        steps = min(steps, model.problem.end / output.row_interval)
    row = 15 * (2 + dim * (2 * len(output.probes) + len({b.key for b in model.problem.boundaries})))
    sampled = 15 * len(output.gauges) + sum(
        6 * n.points * len(n.quantities) for n in output.lines.values()
    )
    frames += 20 * sampled * min(output.samples, steps)
    checkpoint = sum((24 * b.cell.x.size + _history_bytes(b)) * n for b, n in tiles)
    if model.method.reduces:
        checkpoint = 0
    return share * (frames + steps * row) + awake * checkpoint


def check_disk(folder: Path, needed: float, freed: float = 0.0) -> None:
    """Refuse results that cannot fit on the disk of a folder, which need not exist yet."""
    folder = folder.absolute()
    usage = shutil.disk_usage(next(p for p in (folder, *folder.parents) if os.path.exists(p)))
    if usage.total and needed > usage.free + freed:  # Some file systems report no size.
        raise InputError(
            f"output.frames: the results need about {in_bytes(needed)}, and the disk of {folder} "
            f"has {in_bytes(usage.free + freed)} free. Lower output.frames, keep less of "
            "each with output.fields, output.precision or output.frame_tiles, or choose another "
            "folder."
        )


def check_steps(steps: float, end: float) -> list[str]:
    """Refuse a run that would never end; return a warning on one that is very long."""
    text = (
        f"time.end = {end:g} takes about {steps:.2g} steps of {end / max(steps, 1):.3g}. Check "
        "that the time, the lengths and the materials are in consistent units"
    )
    if steps > MAX_STEPS:
        raise InputError(f"{text}: the limit is {MAX_STEPS:.0e} steps.")
    return [f"{text}."] if steps > MANY_STEPS else []
