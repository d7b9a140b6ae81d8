"""A problem in the plain form that any solver can read. It needs only NumPy."""

import os
import resource
import subprocess
from dataclasses import asdict, dataclass

import numpy as np


@dataclass(frozen=True)
class Job:
    """A body of one material in plane strain or in space, at finite strain.

    Attributes:
        elements: Their nodes, in Abaqus's order.
        velocity: Of each node at the start. Components that are `held` keep it.
        hardening: The yield stress and its slope, or nothing for St Venant and Kirchhoff's energy.
        step: The time step. With 0 the solver chooses its own.
    """

    points: np.ndarray
    elements: np.ndarray
    velocity: np.ndarray
    held: np.ndarray
    E: float
    nu: float
    density: float
    hardening: tuple[float, ...]
    end: float
    step: float

    def save(self, path):
        np.savez(path, **asdict(self))

    @classmethod
    def load(cls, path):
        with np.load(path) as arrays:
            return cls(**{name: a if a.ndim == 2 else a.tolist() for name, a in arrays.items()})


@dataclass(frozen=True)
class Outcome:
    """What a solver found.

    Attributes:
        seconds: The processor time of its whole process.
        absorbed: The strain energy and the plastic work at the end.
        stepping: The time of its steps alone, if it tells that.
    """

    seconds: float
    steps: int
    absorbed: float
    displacement: np.ndarray | None = None
    stepping: float | None = None


def timed(command, folder):
    """The processor time of a command on one thread, and what it printed."""
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run(
        command, cwd=folder, env=os.environ | threads, capture_output=True, text=True
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stdout[-600:]}{done.stderr[-600:]}")
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, done.stdout
