"""Moving a run to a GPU."""

from dataclasses import replace

from mpi4py import MPI

from vme_fenicsx.engine.gpu.choice import Gpu, refusing
from vme_fenicsx.engine.stepping.driver import Driver
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.model import Model

# The kernels divide indices of 32 bits.
_MOST_UNKNOWNS = 10**9


def for_gpu(model: Model, comm: MPI.Intracomm) -> Model:
    """The model that a GPU steps. Its tiles sleep only if the case asks for that. Collective.

    Raises:
        InputError: Its method does not run on a GPU.
    """
    with refusing(comm):
        if setting := model.method.lacks("prepared file"):  # Both need steps that are compiled.
            raise InputError(f"{setting} runs only on the CPU")
    return replace(model, method=replace(model.method, sleep=bool(model.method.sleep)))


def move_to_gpu(driver: Driver, gpu: Gpu) -> None:
    """Have a driver take its further steps on this rank's card. Collective.

    Raises:
        InputError: The card cannot take them, or has no room for them.
    """
    with refusing(driver.equations.comm):
        if driver.state.u.size > _MOST_UNKNOWNS:
            raise InputError(f"a rank has over {_MOST_UNKNOWNS:.0e} unknowns")
        driver.move_to(gpu.device(driver.state.u.size))
