"""What the ranks send each other in a run: `mpirun -n 2 python benchmarks/traffic.py`.

A run is made twice, the second time twice as long. The difference is the traffic of the steps.
"""

import collections
import pickle
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from mpi4py import MPI

import vme_fenicsx as vme
from vme_fenicsx.engine.spaces.halo import Messages

# What `alltoall` carries goes only to the ranks that need it, which are neighbours.
COLLECTIVES = ("Allreduce", "allreduce", "allgather", "gather", "bcast", "exscan")


class Counting(MPI.Intracomm):
    """A communicator that notes the bytes of what this rank gives to each collective call."""

    __module__ = MPI.__name__  # petsc4py knows a communicator by this.

    def __init__(self, comm):
        self.log = []


def _counted(name):
    def call(self, *arguments, **options):
        data = arguments[1] if name == "Allreduce" else arguments[0]
        size = data.nbytes if isinstance(data, np.ndarray) else len(pickle.dumps(data))
        self.log.append(("collective", size))
        return getattr(MPI.Intracomm, name)(self, *arguments, **options)

    return call


for _name in COLLECTIVES:
    setattr(Counting, _name, _counted(_name))


def traffic(case, overrides, folder):
    """A run's summary, and the kind and bytes of each of this rank's collectives and exchanges."""
    comm = Counting(MPI.COMM_WORLD)

    def exchange(messages, original=Messages.exchange):
        if messages.comm is comm and messages.sent:
            comm.log.append(("exchange", sum(array.nbytes for _, array in messages.sent)))
        original(messages)

    with mock.patch.object(Messages, "exchange", exchange):
        result = vme.run(
            vme.load_case(case, overrides), folder, overwrite=True, quiet=True, comm=comm
        )
    return result.summary, comm.log


def main():
    from reduced_cases import base, struck

    world = MPI.COMM_WORLD
    with tempfile.TemporaryDirectory() as spare:
        folder = Path(world.bcast(spare))
        for method, end in (("dns", 2.0), ("vme", 2.0), ("reduced", 30.0)):
            for tiles in (8, 16):
                case = struck(base("inclusion", [tiles, tiles]), "push", 0.02)
                case["output"] = {"frames": 1, "probes": {"a": [1, 1]}}
                case["method"] = {"name": method}
                if method == "reduced":
                    case["method"] |= {"peak_strain": 0.1, "shortest_wavelength": 4.0}
                    case["method"]["cell_folder"] = folder / "cells"
                    traffic(case, {"time.end": 0.1}, folder / "run")
                (short, first), (long, second) = (
                    traffic(case, {"time.end": n * end}, folder / "run") for n in (1, 2)
                )
                calls, sizes = collections.Counter(), collections.Counter()
                for sign, log in ((-1, first), (1, second)):
                    for kind, size in log:
                        calls[kind] += sign
                        sizes[kind] += sign * size
                steps = long["steps"] - short["steps"]
                each = ", ".join(
                    f"{calls[kind] / steps:.1f} {kind}s of {sizes[kind] / calls[kind]:.0f} bytes"
                    for kind in ("exchange", "collective")
                )
                largest = max(size for kind, size in second if kind == "collective")
                if world.rank == 0:
                    print(
                        f"{method}, {tiles} x {tiles} tiles: a step has {each}; the run's largest "
                        f"collective has {largest} bytes",
                        flush=True,
                    )
        world.barrier()


if __name__ == "__main__":
    main()
