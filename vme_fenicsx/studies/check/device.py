"""What `vme check` says of a GPU."""

from mpi4py import MPI

from vme_fenicsx.build.limits import in_bytes
from vme_fenicsx.engine.gpu.device import Device
from vme_fenicsx.errors import InputError


def describe_device(
    device: Device, share: float, comm: MPI.Intracomm
) -> tuple[list[str], InputError | None]:
    """Its lines, and any refusal, from a sample with a share of the tiles on it. Collective."""
    memory = device.memory
    needed, room = max(comm.allgather((memory.size / share, memory.room())))
    words = f"at least {in_bytes(needed)} on the {device.card.name}, which has {in_bytes(room)}"
    lines = [f"the GPU takes the steps, and the time is its own; it needs {words}"]
    if needed <= room:
        return lines, None
    return lines, InputError(f"--device gpu: the model needs {words}. Use more cards, or the CPU.")
