"""EE-CDM, the paper's Algorithm 1: central differences on both scales."""

from vme_fenicsx.engine.tiles.state import Stage


class CentralDifference:
    """One force a step and no dissipation, so it rings behind sharp fronts."""

    order = 2
    damps = False
    limit = 1.0
    default_cfl = 0.85

    def stages(self, start: float, t: float) -> tuple[Stage]:
        """The only one."""
        dt = t - start
        return (Stage(t, uv=dt, ua=dt**2 / 2, va=dt / 2, kick=dt / 2),)
