"""The pictures that the studies other than a run draw into their folders."""

from matplotlib.figure import Figure

from vme_fenicsx.plotting import charts, design, equilibrium, sweep
from vme_fenicsx.plotting.output import save_figure
from vme_fenicsx.storage.result import Result


def study_figures(result: Result) -> dict[str, Figure]:
    """The figures of any study but a run or a crush, by name."""
    command = result.summary.get("command")
    if command == "bands":
        made = {"bands": charts.bands(result)}
        lossy = result.summary.get("attenuation")
        return made | ({"attenuation": equilibrium.attenuation(result)} if lossy else {})
    if command == "transmission":
        return {"transmission": charts.transmission(result)}
    drawn = {
        "static": ("static", equilibrium.static),
        "modes": ("modes", equilibrium.modes),
        "harmonic": ("response", equilibrium.response),
        "sweep": ("sweep", sweep.sweep),
        "optimize": ("design", design.design),
    }
    if command not in drawn or result.summary["status"] in ("running", "stopped"):
        return {}
    if command == "optimize" and "design" not in result.summary:
        return {}
    name, figure = drawn[command]
    return {name: figure(result)}


def draw(result: Result, keep: bool) -> None:
    """Write a study's pictures into its folder. With `keep`, only those that it lacks."""
    for name, figure in study_figures(result).items():
        path = result.folder / f"{name}.png"
        if not (keep and path.is_file()):
            save_figure(figure, path)
