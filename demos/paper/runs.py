"""The simulations of section 4 of Arora and Oskay's paper, and the errors that it states."""

import tempfile
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

import vme_fenicsx as vme

FRAMES = 6

# The keys of [method] for each way to solve a problem.
METHODS = {
    "published": {"coupling": "published"},
    "coarse": {"name": "coarse", "coupling": "published"},
    "exact": {},
    "dns": {"name": "dns"},
}


@dataclass(frozen=True)
class Run:
    """A clamped bar of two-layer cells, released from u = a (1 - tanh²(x / c))."""

    contrast: float = 1.0
    end: float = 0.2
    scheme: str = "ee-ssm"
    cfl: float | None = 1.0
    a: float = 0.04
    c: float = 0.05
    size: float = 0.01
    elements: int = 8
    coarse_elements: int = 1
    method: str = "published"

    def case(self):
        material = {"model": "neo-hookean", "E": 1.0, "nu": 0.0, "density": 1.0}
        layers = [{"region": name, "fraction": 0.5} for name in "AB"]
        patch = {"coarse_elements": self.coarse_elements, "coarse_degree": 2}
        return {
            "cell": {
                "shape": "laminate",
                "size": self.size,
                "layers": layers,
                "elements": self.elements,
            },
            "domain": {"tiles": round(1 / self.size), "origin": -0.5},
            "materials": {"A": material, "B": material | {"E": self.contrast}},
            "initial": {"displacement": {"x": f"{self.a} * (1 - tanh(x / {self.c})**2)"}},
            "boundary": [{"on": ["xmin", "xmax"], "displacement": {"x": 0}}],
            "method": METHODS[self.method] | patch,
            "time": {"end": self.end, "scheme": self.scheme, "cfl": self.cfl},
            "viscosity": {"linear": 0.0, "quadratic": 0.0},  # The paper has none.
            "output": {"frames": FRAMES},
        }

    @property
    def reference(self):
        """DNS with Noh and Bathe's scheme. For EI-SSM, at the CFL of that contrast's EE-SSM row."""
        cfl = {0.2: 0.2, 0.01: 0.1}.get(self.contrast, 1.0) if self.scheme == "ei-ssm" else self.cfl
        return replace(self, method="dns", scheme="ee-ssm", cfl=cfl, coarse_elements=1)

    @property
    def exact(self):
        """The same scheme and CFL with the default coupling."""
        return replace(self, method="exact")

    @property
    def default(self):
        """The default coupling, scheme and step, on the 800 elements of the paper's DNS."""
        elements = round(800 * self.size)
        return replace(self, method="exact", scheme="ee-ssm", cfl=None, elements=elements)


@dataclass(frozen=True)
class Profiles:
    """What the figures need of a run: each frame's displacement, and its stretch by element."""

    times: np.ndarray
    x: np.ndarray
    u: np.ndarray
    centres: np.ndarray
    stretch: np.ndarray
    seconds: float

    def errors(self, reference):
        """The paper's measure at each frame: max |u - u_dns| / max |u_dns|."""
        return np.abs(self.u - reference.u).max(axis=1) / np.abs(reference.u).max(axis=1)


def simulate(run):
    with tempfile.TemporaryDirectory() as folder:
        result = vme.run(vme.load_case(run.case()), folder, quiet=True, comm=MPI.COMM_SELF)
        frames = [result.frame(i) for i in range(FRAMES + 1)]
        x, centres = (
            np.array(frames[0].points[:, 0]),
            np.array(frames[0].cell_centers().points[:, 0]),
        )
        nodes, elements = np.argsort(x), np.argsort(centres)
        return Profiles(
            result.times,
            x[nodes],
            np.array([frame["displacement"][nodes, 0] for frame in frames]),
            centres[elements],
            np.array([frame["J"][elements] for frame in frames]),
            result.summary["seconds"]["stepping"],
        )


# Table 1: each run with the paper's error and its time in seconds.
TABLE = [
    (Run(1.0), 0.00187, 264),
    (Run(1.0, scheme="ei-ssm"), 0.0242, 148),
    (Run(1.0, scheme="ei-ssm", cfl=0.5), 0.0168, 487),
    (Run(0.5), 0.0104, 289),
    (Run(0.5, scheme="ei-ssm"), 0.0806, 174),
    (Run(0.5, scheme="ei-ssm", cfl=0.5), 0.0588, 551),
    (Run(0.5, scheme="ei-ssm", cfl=0.25), 0.0557, 1726),
    (Run(0.2, cfl=0.2), 0.07801, 1550),
    (Run(0.2, scheme="ei-ssm", cfl=0.5, elements=16), 0.3467, 544),
    (Run(0.2, scheme="ei-ssm", cfl=0.1, elements=16), 0.2014, 5171),
    (Run(0.01, a=0.005, cfl=0.1), 0.0415, 1059),
    (Run(0.01, a=0.005, scheme="ei-ssm", cfl=0.05, elements=16), 0.2166, 6516),
]

# The errors that the text states.
COARSE_ONLY = Run(1.0, 0.2993, method="coarse")
EXPLICIT = Run(1.0, 0.2993)
IMPLICIT = Run(1.0, 0.2998, scheme="ei-ssm", cfl=0.5)
STIFFER = Run(2.0, 0.299)
SOFTER = Run(0.2, 0.299, cfl=0.2)
SOFTEST = Run(0.01, 0.299, a=0.005, cfl=0.1)
NARROW = [Run(contrast, 0.199, a=0.01, c=0.01) for contrast in (0.5, 1.0)]
TEXT = [
    (COARSE_ONLY, 0.1504, None),
    (EXPLICIT, 0.0051, None),
    (IMPLICIT, 0.0259, None),
    (STIFFER, 0.02496, None),
    (SOFTER, 0.1218, None),
    (SOFTEST, 0.27138, None),
    (NARROW[0], 0.0976, None),
    (NARROW[1], 0.2226, None),
]

# The runs that only figures show.
RINGING = Run(1.0, 0.2993, scheme="ee-cdm", cfl=0.3)
SMALL_CELLS = Run(2.0, 0.299, cfl=0.5)
LARGE_CELLS = [replace(SMALL_CELLS, size=0.04, elements=32, coarse_elements=n) for n in (1, 2, 4)]


def all_runs():
    runs = [replace(RINGING, method="dns")]
    for run, *_ in TABLE + TEXT:
        runs += [run, run.reference, run.exact, run.default, run.default.reference]
    for run in (RINGING, SMALL_CELLS, *LARGE_CELLS):
        runs += [run, run.reference, run.exact]
    return list(dict.fromkeys(runs))
