"""Redraw every figure of the paper's section 4, and its Table 1.

    mpirun -n 2 python demos/paper/reproduce.py [FOLDER]

The runs are shared among the ranks. The results go to results/paper unless a folder is given.
"""

import sys
import time
from pathlib import Path

import report
import runs
from mpi4py import MPI


def cost(run):
    """Roughly, to balance the ranks: the operator split dominates, and it grows with the steps."""
    if run.method != "published":
        return 0.3
    return 25 * run.end / run.cfl * (1.8 if run.contrast == 0.2 else 1)


def main(folder):
    comm, begun = MPI.COMM_WORLD, time.perf_counter()
    shares = [[] for _ in range(comm.size)]
    for run in sorted(runs.all_runs(), key=cost, reverse=True):
        min(shares, key=lambda share: sum(map(cost, share))).append(run)
    done = {}
    for number, run in enumerate(shares[comm.rank], 1):
        done[run] = runs.simulate(run)
        print(f"rank {comm.rank}: run {number} of {len(shares[comm.rank])}", file=sys.stderr)
    parts = comm.gather(done)
    if comm.rank == 0:
        report.write({run: profiles for part in parts for run, profiles in part.items()}, folder)
        print(f"{time.perf_counter() - begun:.0f} s in all; figures and tables are in {folder}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results/paper"))
