"""What the variables of a launcher say, and starting MPI under one that does not match it."""

import os
import re
import sys
import warnings

_RANKS = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")


def separate_jobs() -> bool:
    """Whether the user has said that a launcher's tasks are meant to work alone."""
    return os.environ.get("VME_SERIAL", "0") != "0"


def launched() -> tuple[str, int]:
    """The variable in which a launcher tells how many tasks it started, and the least number."""
    env = os.environ
    names = ["PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE"]
    # A batch script and an interactive shell have Slurm's variables too, but are only one process.
    step = env.get("SLURM_STEP_ID", env.get("SLURM_STEPID", ""))
    in_step = (step.isdecimal() and int(step) < 2**31) or env.get("SLURM_PROCID", "0") != "0"
    if "SLURM_PTY_PORT" not in env:
        names += ["SLURM_STEP_NUM_TASKS", *["SLURM_NTASKS"] * in_step]
    name = next((name for name in (*names, *_RANKS) if env.get(name, "").isdecimal()), None)
    return (name, int(env[name]) + (name in _RANKS)) if name else ("", 1)


def is_root() -> bool:
    """Whether this is the rank that prints."""
    if mpi := sys.modules.get("mpi4py.MPI"):
        return mpi.COMM_WORLD.rank == 0
    # Starting MPI takes a while, and it may not be installed. Launchers tell the rank.
    if separate_jobs() and not os.environ.keys() & {"PMI_FD", "PMI_PORT"}:
        return True
    return all(os.environ.get(name, "0") == "0" for name in _RANKS)


def share_cores() -> None:
    """Tell MPICH to yield while it waits, if this node has more ranks than cores.

    Otherwise a waiting rank spins through its time slice, and holds up the one that it waits for.
    """
    ranks = os.environ.get("MPI_LOCALNRANKS", "")
    # A rank that is bound sees only its own core.
    bound = os.environ.get("HYDRA_USER_PROVIDED_BINDING") == "1"
    if bound or not hasattr(os, "sched_getaffinity"):
        cores = os.cpu_count() or 1
    else:
        cores = len(os.sched_getaffinity(0))
    if ranks.isdecimal() and int(ranks) > cores:
        os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")


def start_mpi() -> None:
    """Under Open MPI's or another PMIx launcher, start MPI so that a mismatch can be explained.

    An MPICH that was built without PMIx aborts the process if it sees those variables.
    """
    foreign = [name for name in os.environ if name.startswith(("PMIX_", "OMPI_COMM_WORLD_"))]
    if not foreign or "mpi4py.MPI" in sys.modules:
        return
    import mpi4py

    if not mpi4py.rc.initialize:  # The caller will start it.
        return
    mpi4py.rc(initialize=False, finalize=mpi4py.rc.finalize is not False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "suspicious MPI execution environment")
        from mpi4py import MPI

    built = re.search(r"MPICH configure:.*", MPI.Get_library_version())
    lacks_pmix = built and not re.search(r"--with-(pmix(?!=no)|pmi\w*=pmix)", built[0])
    hidden = {name: os.environ.pop(name) for name in foreign if lacks_pmix}
    try:
        MPI.Init_thread()
    finally:
        os.environ.update(hidden)
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):  # As mpi4py does when it starts MPI itself.
        comm.Set_errhandler(MPI.ERRORS_RETURN)
