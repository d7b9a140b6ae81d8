"""Whether EI-SSM will be far slower than an explicit scheme."""

from vme_fenicsx.engine.stepping.control import StepControl
from vme_fenicsx.engine.stepping.noh_bathe import NohBathe
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.frequency import FrequencyBound
from vme_fenicsx.model.faces import places
from vme_fenicsx.model.trace import Trace, nodal_trace

# A step of EI-SSM costs about this many explicit steps, and this many more for each coarse unknown
# of a tile, because dense matrices couple those to the tile's interior.
_STEP, _PER_UNKNOWN = 12.0, 0.45
_FAR_SLOWER = 10.0


def slowness_warnings(body: Body, trace: Trace, control: StepControl) -> list[str]:
    """Compare the work of the implicit steps with that of `dns`, both at rest. Collective."""
    rest = control.equations.empty_state()
    unknowns = body.dim * sum(trace.size(body.cell, place) for place in places(body.dim)[:-1])
    step = control.fixed or control.cfl * 2 / control.equations.frequency(rest)
    omega = FrequencyBound.of_trace(body, nodal_trace(body.cell))(rest)
    gain = step * omega / (2 * NohBathe().default_cfl)
    if not 0 < gain < (_STEP + _PER_UNKNOWN * unknowns) / _FAR_SLOWER:
        return []
    slower = float(f"{(_STEP + _PER_UNKNOWN * unknowns) / gain:.1g}")
    return [
        f"'ei-ssm' will be roughly {slower:,.0f} times slower than 'dns' here. Its steps are only "
        f"{gain:.2g} times as long, and each solves for {unknowns} coarse unknowns a tile. "
        "Short pulses, narrow loads and thin walls need that many. Use time.scheme = "
        "'ee-ssm'."
    ]
