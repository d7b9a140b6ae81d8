"""Band gaps: the ranges between one band's highest frequency and the next one's lowest.

Samples alone show false gaps. Two bands that cross between samples seem to stay apart, and a cell
with less symmetry than its lattice has its extremes off the standard path. So each gap is searched.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from mpi4py import MPI

from vme_fenicsx.analysis.lattice.bloch import Bloch, share_out
from vme_fenicsx.analysis.lattice.zone import Route, Zone
from vme_fenicsx.arrays import Floats
from vme_fenicsx.case.analysis import BandsTable

# Shares of the frequency: the narrowest gap that counts, and the accuracy sought for its edges.
NARROWEST = 2e-3
_ACCURACY = 3e-4
_ROUNDS = 20
# A step of the path is halved, so often at most, where a band leaves its chord by this share of the
# highest frequency.
_HALVINGS, _BEND = 3, 4e-3


class BandSamples:
    """The frequencies at the wave vectors that have been asked for so far. Collective.

    Args:
        pause: Is called between wave vectors.

    Attributes:
        mesh_errors: For each band, the largest of `Waves.mesh_errors`.
    """

    def __init__(
        self, bloch: Bloch, count: int, comm: MPI.Intracomm, pause: Callable[[], None]
    ) -> None:
        self._bloch, self._count, self._comm, self._pause = bloch, count, comm, pause
        self._known: dict[tuple[float, ...], Floats] = {}
        self.mesh_errors = np.zeros(count)

    def restore(self, points: Floats, frequencies: Floats, mesh_errors: Floats) -> None:
        """Take up what an earlier spectrum had found."""
        self._known = dict(zip(map(tuple, points), frequencies, strict=True))
        self.mesh_errors = mesh_errors

    def __call__(self, points: Floats) -> Floats:
        """The frequencies by wave vector and band."""
        keys = [min(tuple(np.round(sign * p, 12) % 1) for sign in (1, -1)) for p in points]
        new = [key for key in dict.fromkeys(keys) if key not in self._known]
        for first in range(0, len(new), self._comm.size):
            self._pause()
            some = new[first : first + self._comm.size]
            solved = share_out(self._comm, self._solve, np.array(some))
            for key, (frequencies, errors) in zip(some, solved, strict=True):
                self._known[key] = frequencies
                self.mesh_errors = np.maximum(self.mesh_errors, errors)
        return np.array([self._known[key] for key in keys])

    def _solve(self, point: Floats) -> tuple[Floats, Floats]:
        waves = self._bloch.waves(point, self._count)
        return waves.frequencies, waves.mesh_errors

    @property
    def points(self) -> Floats:
        """All wave vectors so far."""
        return np.array(list(self._known))

    @property
    def frequencies(self) -> Floats:
        """Those of `points`."""
        return np.array(list(self._known.values()))


def refined(spectrum: BandSamples, route: Route) -> Route:
    """A route with more wave vectors where the bands bend. Collective."""
    for _ in range(_HALVINGS):
        x, y = route.distance, spectrum(route.points)
        share = ((x[1:-1] - x[:-2]) / (x[2:] - x[:-2]))[:, None]
        misses = np.abs(y[1:-1] - y[:-2] - share * (y[2:] - y[:-2])).max(axis=1, initial=0)
        bent = np.r_[False, misses > _BEND * np.abs(y).max(), False]
        bent[route.corners] = False
        middles = ((x[1:] + x[:-1]) / 2)[bent[1:] | bent[:-1]]
        distance = np.sort(np.r_[x, middles])
        points = np.column_stack([np.interp(distance, x, column) for column in route.points.T])
        route = Route(points, distance, np.searchsorted(distance, x[route.corners]), route.labels)
    return route


def gaps_between(frequencies: Floats) -> dict[int, list[float]]:
    """The gaps that some samples leave, by the index of the band below."""
    edges = zip(
        frequencies.max(axis=0).tolist(), frequencies.min(axis=0)[1:].tolist(), strict=False
    )
    return {
        band: [low, high]
        for band, (low, high) in enumerate(edges)
        if low > 0 and high - low > NARROWEST * high
    }


def _edges(frequencies: Floats) -> Iterator[tuple[int, int]]:
    """Each band that borders a gap, and the sign that makes its edge a maximum."""
    for band in gaps_between(frequencies):
        yield from ((band, 1), (band + 1, -1))


def path_gaps(spectrum: BandSamples, route: Route) -> list[list[float]]:
    """The gaps along a route. Collective."""
    distance = route.distance

    def sample() -> Floats:
        columns = [np.interp(distance, route.distance, column) for column in route.points.T]
        return spectrum(np.column_stack(columns))

    for _ in range(_ROUNDS):
        frequencies, wanted = sample(), []
        ends = np.searchsorted(distance, route.distance[route.corners])
        for band, sign in _edges(frequencies):
            values = sign * frequencies[:, band]
            enough = values.max() + _ACCURACY * abs(values.max())
            for first, last in itertools.pairwise(ends):
                wanted += _peaks(distance[first : last + 1], values[first : last + 1], enough)
        if not wanted:
            break
        distance = np.union1d(distance, wanted)
    return list(gaps_between(sample()).values())


def _peaks(x: Floats, y: Floats, enough: float) -> list[float]:
    """Where a curve may rise above a level between its samples.

    Near a peak, smooth or sharp, it stays under the chords on either side. They meet at the place.
    """
    widths = np.diff(x)
    chords = np.diff(y) / widths
    steep = 1e3 * max(np.abs(chords).max(), abs(enough) / np.ptp(x))
    before, after = np.r_[steep, chords[:-1]], np.r_[chords[1:], -steep]
    peak = (before > np.maximum(chords, 0)) & (after < np.minimum(chords, 0))
    share = (chords - after)[peak] / (before - after)[peak]
    high = y[:-1][peak] + before[peak] * share * widths[peak] > enough
    places = (x[:-1][peak] + np.clip(share, 0.01, 0.99) * widths[peak])[high].tolist()
    # A branch that curves upwards spoils that rule, so also look just beyond the highest sample.
    if not places and 0 < (best := int(y.argmax())) < len(widths):
        steps = 0.2 * np.array([widths[best], -widths[best - 1]])
        places = (x[best] + steps)[y[best] + chords[best - 1 : best + 1] * steps > enough].tolist()
    return places


def complete_gaps(spectrum: BandSamples, zone: Zone, divisions: int) -> list[list[float]]:
    """The gaps of the whole zone, once the standard path has been searched. Collective."""
    on_path = spectrum.frequencies
    for points in (zone.grid(2), zone.grid(divisions)):
        if gaps_between(spectrum.frequencies):
            spectrum(points)
    compass = np.vstack([np.eye(zone.dim), -np.eye(zone.dim)])
    for band, sign in _edges(spectrum.frequencies):
        step, known = 0.5 / divisions, (sign * on_path[:, band]).max()
        for _ in range(_ROUNDS):  # Climb to an edge that lies off the path.
            values = sign * spectrum.frequencies[:, band]
            best, tolerance = values.max(), _ACCURACY * abs(values.max())
            if best < known + 5 * tolerance or (band, sign) not in _edges(spectrum.frequencies):
                break
            around = sign * spectrum(spectrum.points[values.argmax()] + step * compass)[:, band]
            if np.abs(around - best).max() < 4 * tolerance:
                break
            step /= 1 if around.max() > best + tolerance else 2
    return list(gaps_between(spectrum.frequencies).values())


def zone_divisions(zone: Zone, table: BandsTable) -> int:
    """Those of the grid on which the zone is searched, or 0 if it is not."""
    return (8, 6, 4)[zone.dim - 1] if table.zone_grid is None else table.zone_grid


def search(
    spectrum: BandSamples, zone: Zone, table: BandsTable
) -> tuple[Route, list[list[float]], list[list[float]]]:
    """The route of a diagram, the gaps along it, and those of the whole zone. Collective."""
    route = zone.route(table.path, table.points)
    if not table.given("points") if table.refine is None else table.refine:
        route = refined(spectrum, route)
    gaps = along = path_gaps(spectrum, route)
    if divisions := zone_divisions(zone, table):
        if table.path and along:
            path_gaps(spectrum, zone.route(None, 6 * len(zone.standard)))
        gaps = complete_gaps(spectrum, zone, divisions)
    return route, along, gaps
