"""A Prony series, from tests that follow the stress in time."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.optimize import least_squares, nnls

from vme_fenicsx.arrays import Floats
from vme_fenicsx.discretise.constants import elastic_constants
from vme_fenicsx.errors import InputError
from vme_fenicsx.expressions.table_coupon import Coupon, read_coupon
from vme_fenicsx.expressions.table_file import TIME, Quantity, has_column, read_table
from vme_fenicsx.studies.fit.fitted import EXACT, Comparison, Fitted, Settings, file_notes, rounded
from vme_fenicsx.studies.fit.uniaxial import uniaxial_stress

_MODEL, _POISSON = "neo-hookean", 0.35
_MOST_TERMS, _ROWS = 6, 120
# One more term is kept if it divides the error by this.
_WORTHWHILE = 1.25
# Of the instantaneous modulus: the least that is left in the end, and the least that relaxes.
_LEAST_LEFT, _LEAST_RELAXED = 1e-4, 5e-3
_VALUE = Quantity("stress or modulus", (r"stress|spannung|modul|^[EG]\b", r"force|load|kraft"))


class _Record(NamedTuple):
    """A test in time.

    Attributes:
        drive: The stress that the strain would give an elastic solid with E = 1.
        absolute: Whether the size of the strain is known, and so that of the modulus.
    """

    coupon: Coupon
    time: Floats
    drive: Floats
    absolute: bool

    def basis(self, times: Floats) -> Floats:
        """The stress of a spring, and of a Maxwell element for each relaxation time, as columns."""
        x = np.diff(self.time)[:, None] / times
        gains = np.diff(self.drive)[:, None] * -np.expm1(-x) / x
        stresses, decays = [self.drive[0] * np.exp(-self.time[0] / times)], np.exp(-x)
        for decay, gain in zip(decays, gains, strict=True):
            stresses.append(decay * stresses[-1] + gain)
        return np.column_stack([self.drive, stresses])

    def thinned(self) -> "_Record":
        """Rows that are even in the strain and in the logarithm of the time since its peak."""
        travel = np.cumsum(np.abs(np.diff(self.drive, prepend=self.drive[0])))
        reached = np.argmax(np.abs(self.drive) >= 0.999 * np.abs(self.drive).max())
        held = np.geomspace(1, len(self.time) - reached, _ROWS).astype(int) + reached - 1
        moving = np.searchsorted(travel, np.linspace(0, travel[-1], _ROWS // 2))
        rows = np.unique(np.r_[0, held, moving, np.linspace(0, len(travel) - 1, _ROWS).astype(int)])
        return _Record(self.coupon.only(rows), self.time[rows], self.drive[rows], self.absolute)


def _held(path: Path, settings: Settings, nu: float) -> tuple[Coupon, bool]:
    """A file without a strain, from its peak on, and whether it holds a modulus."""
    curve = read_table(path, settings.column, None, TIME, _VALUE)
    values = np.abs(curve.values) * (settings.scale or [1, 1])[1]
    modulus = re.search(r"modul|^[EG]\b", curve.titles[1], re.I) is not None
    shear = re.search(r"shear|^G\b", curve.titles[1], re.I) is not None and modulus
    peak = int(values.argmax()) if values[0] < 0.9 * values.max() else 0
    strain = np.full(len(values), 0.0 if modulus else settings.strain or 0.0)
    time = curve.times - (curve.times[0] + curve.times[peak]) / 2 * (peak > 0)
    coupon = Coupon(path, strain, values * (2 + 2 * nu if shear else 1), False, time)
    return coupon.only(slice(peak, None), "took the rise as a step at its middle"), modulus


def _record(path: Path, settings: Settings, nu: float) -> _Record:
    modulus = False
    if settings.over or has_column(path, r"strain|dehnung|ε|displ|extension|weg"):
        coupon = read_coupon(path, settings.over, settings.column, settings.kind, settings.scale)
        if coupon.time is None:
            raise InputError(
                f"{path}: a relaxation test needs one column of time, with that title."
            )
        time = coupon.time - coupon.time[0] * (
            abs(coupon.strain[0]) < 0.5 * abs(coupon.strain).max()
        )
    else:
        coupon, modulus = _held(path, settings, nu)
        time = coupon.time if coupon.time is not None else np.zeros(0)
    later = np.diff(np.maximum.accumulate(time), prepend=-np.inf) > 0
    coupon, time = coupon.only(later), time[later] - min(time[0], 0)
    coupon.require_rows("at distinct times")
    if not coupon.strain.any():
        return _Record(coupon, time, np.ones(len(time)), modulus)
    constants = elastic_constants("nu", _MODEL, {"E": [1.0], "nu": [nu]})
    return _Record(
        coupon, time, uniaxial_stress(_MODEL, constants, 1 + coupon.strain)[coupon.true], True
    )


def _series(records: list[_Record], count: int, earlier: Floats) -> tuple[float, Floats, Floats]:
    """The error, the times and the moduli of the best series of so many terms."""
    sizes = [np.abs(own.coupon.stress).max() * len(own.time) ** 0.5 for own in records]
    target = np.hstack([own.coupon.stress / size for own, size in zip(records, sizes, strict=True)])
    shortest = min(np.diff(own.time).min() for own in records)
    bounds = np.log(shortest / 3), np.log(3 * max(own.time[-1] for own in records))

    def solved(logs: Floats) -> tuple[Floats, Floats]:
        parts = zip(records, sizes, strict=True)
        basis = np.vstack([own.basis(np.exp(logs)) / size for own, size in parts])
        moduli = nnls(basis, target, maxiter=1000)[0]
        return basis @ moduli - target, moduli

    starts = [np.linspace(*bounds, count + 2)[1:-1]]
    if len(earlier) == count - 1 > 0:
        more = (np.r_[np.log(earlier).clip(*bounds), new] for new in np.linspace(*bounds, 12)[1:-1])
        starts.append(min(more, key=lambda logs: np.linalg.norm(solved(logs)[0])))
    fits = (
        least_squares(lambda logs: solved(logs)[0], s, bounds=bounds, gtol=1e-14) for s in starts
    )
    logs = np.sort(min(fits, key=lambda result: result.cost).x)
    errors, moduli = solved(logs)
    return float(np.linalg.norm(errors)) / len(records) ** 0.5, np.exp(logs), moduli


def _in_shear(shares: Floats, times: Floats, nu: float) -> tuple[Floats, Floats]:
    """The shear modulus's series for one of Young's, if the bulk modulus is constant."""
    unit = np.exp(np.log(times).mean())
    rates = unit / times
    poles = Polynomial.fromroots(-rates)
    young = poles - sum(
        g * r * (poles // Polynomial([r, 1])) for g, r in zip(shares, rates, strict=True)
    )
    # In Laplace's variable, G = 3 K E / (9 K - E).
    below = 3 / (1 - 2 * nu) * poles - young
    roots = np.sort(below.roots().real)
    return young(roots) / (roots * below.deriv()(roots)) * (3 / (1 - 2 * nu) - 1), -unit / roots


def fit_prony(paths: list[Path], settings: Settings) -> Fitted:
    """The series with the fewest terms that the tests ask for.

    Raises:
        InputError: Nothing relaxes, or everything does.
    """
    nu = _POISSON if settings.nu is None else settings.nu
    records = [_record(path, settings, nu) for path in paths]
    thinned, best, times = [own.thinned() for own in records], None, np.zeros(0)
    for count in range(1, (settings.terms or _MOST_TERMS) + 1):
        error, times, moduli = found = _series(thinned, count, times)
        if best and not settings.terms and (best[0] < EXACT or _WORTHWHILE * error > best[0]):
            break
        if moduli[0] > _LEAST_LEFT * moduli.sum():
            best = found
    if best is None:
        raise InputError(
            "The best fit relaxes to no stiffness at all, which is unstable. Use a test that is "
            "held until the stress has nearly settled, and check that it starts unloaded."
        )
    _, times, moduli = best
    times, shares, E = (
        times[moduli[1:] > 0],
        moduli[1:][moduli[1:] > 0] / moduli.sum(),
        moduli.sum(),
    )
    if shares.sum() < _LEAST_RELAXED:
        raise InputError("The stress does not relax in these tests. Hold the strain for longer.")
    comparisons = [
        Comparison(
            own.coupon.path.name,
            own.time,
            own.coupon.stress,
            own.basis(times) @ np.r_[1 - shares.sum(), shares] * E,
        )
        for own in records
    ]
    if settings.k == 0:
        shares, times = _in_shear(shares, times, nu)
    terms = [
        {"g": rounded(g), "k": rounded(g), "tau": rounded(t)}
        for g, t in zip(shares, times, strict=True)
    ]
    if settings.k == 0:
        terms = [{"g": term["g"], "tau": term["tau"]} for term in terms]
    notes, warnings = file_notes([own.coupon for own in records]), []
    if settings.nu is None:
        notes.append(f"The tests do not tell Poisson's ratio. It is taken as {nu}.")
    if not (settings.E or all(own.absolute for own in records)):
        warnings.append(
            "The files have no strain, so E is their first stress. Give --set strain=..."
        )
    constants = {"E": rounded(settings.E or E), "prony": terms}
    material = {"model": _MODEL, "nu": nu, "moduli": "instantaneous"} | constants
    return Fitted(material, constants, ("time", "stress"), comparisons, notes, warnings)
