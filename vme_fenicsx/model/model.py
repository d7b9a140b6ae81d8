"""The model: all that a run needs, resolved once and then frozen."""

from dataclasses import dataclass, field

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.model.crush import Rig
from vme_fenicsx.model.domain import Domain
from vme_fenicsx.model.estimate import Estimate
from vme_fenicsx.model.materials import Viscosity
from vme_fenicsx.model.method import MethodSettings
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.model.settings import ContactSettings, OutputSettings, TimeSettings
from vme_fenicsx.model.trace import Choice


@dataclass(frozen=True)
class Preload:
    """The equilibrium from which a run starts. Each tuple has an array for each block.

    Attributes:
        tiles: The numbers of the block's tiles in the whole domain, in rising order.
        displacement: By tile, node and component.
        history: A row for each tile.
    """

    tiles: tuple[Ints, ...]
    displacement: tuple[Floats, ...]
    history: tuple[Floats, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Origin:
    """The case behind a model, as summaries and checkpoints record it.

    Attributes:
        case, given: Its tables in JSON: with their defaults, and without.
        ignored: The keys that it sets but its method does not use.
        digests: A fingerprint of each file that it names, by key.
        chosen: In JSON, the defaults that have been fixed so far, by dotted key.
        open_keys: The keys that it leaves out, and that the run may yet fix for itself.
        usual_viscosity: What the run takes if it finds a shock.
        notes: What has been done to the data of its materials, by key.
    """

    case: str = "{}"
    given: str = "{}"
    ignored: tuple[str, ...] = ()
    digests: dict[str, str] = field(default_factory=dict)
    chosen: str = "{}"
    open_keys: tuple[str, ...] = ()
    usual_viscosity: Viscosity | None = None
    notes: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Model:
    """A discretised case. `discretise.case` makes one, and `build.setup` builds it on some ranks.

    Attributes:
        choice: The trace, unless it depends on a reduced cell or follows the paper.
        inertia_times: For each block, the time τ that `mass_scaling = "auto"` allows.
        imperfect_preload: The preload after a new start with an imperfection, in a prepared model.
        estimate: The discretisation error, in a prepared model. It depends on the first step.
        rig: Of a crush test.
    """

    domain: Domain
    problem: Problem
    method: MethodSettings
    time: TimeSettings
    contact: ContactSettings
    output: OutputSettings
    choice: Choice | None = None
    inertia_times: tuple[float, ...] = ()
    preload: Preload | None = None
    imperfect_preload: Preload | None = None
    estimate: Estimate | None = None
    rig: Rig | None = None
    origin: Origin = field(default_factory=Origin)
    warnings: tuple[str, ...] = ()

    @property
    def follows_phase(self) -> bool:
        """Whether the step may be shortened for the phase of waves. An impact has no phase."""
        given = self.time.cfl or self.time.step or self.time.max_step
        return not (given or self.problem.rigid or self.method.coupling == "published")
