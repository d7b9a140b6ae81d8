"""From a tensile test to true stress over plastic strain, for the `j2` model."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import isotonic_regression

from vme_fenicsx.arrays import Floats
from vme_fenicsx.errors import InputError
from vme_fenicsx.expressions.table_coupon import Coupon, noise_of
from vme_fenicsx.model.inelastic import HardeningTable

USUAL_POISSON = 0.3
# The elastic line is sought in ranges of stress of these shares of the peak. They start at the
# first row, or above the last share.
_SPANS, _LOWEST = (0.8, 0.6, 0.4, 0.25, 0.15, 0.08, 0.04), 0.02
# A range of fewer rows must span at least this share.
_FEW_ROWS, _WIDE = 4, 0.15
# Yield begins where the strain exceeds the elastic one by this share.
_PROPORTIONAL = 0.01
# The smoothed curve has at most so many corners, which keeps a run's look-up short. It follows the
# samples to this share of the peak, or to their noise.
_CORNERS, _CLOSE = 30, 3e-4
# The test's slope over E: below the first it may hold the machine's own stretch, and outside the
# other two it must be in other units.
_COMPLIANT, _SLOPES = 0.75, (0.03, 1.5)
# A coupon whose elastic strain stays below this is stiff enough to stretch the machine.
_STIFF = 0.015
# No solid is elastic, and no test is uniform, up to these strains.
_MOST_ELASTIC, _MOST_STRAIN = 0.2, 5.0


def elastic_strain(kirchhoff: Floats, E: float, nu: float) -> tuple[Floats, Floats]:
    """The logarithmic strain and the volume ratio of `j2` under a uniaxial Kirchhoff stress."""
    J = np.sqrt(np.maximum(1 + 2 * (1 - 2 * nu) * kirchhoff / E, 1e-2))
    ratio, stretch = kirchhoff * (2 + 2 * nu) / E, np.ones_like(kirchhoff)
    for _ in range(8):  # Newton's method on λ² - 1/λ = τ/μ.
        stretch -= (stretch**2 - 1 / stretch - ratio) / (2 * stretch + stretch**-2)
    return np.log(stretch) + np.log(J) / 3, J


def _elastic_line(strain: Floats, stress: Floats) -> tuple[float, float, int]:
    """The slope, the strain at no stress and the first row of the steepest straight part."""
    level = np.maximum.accumulate(median_filter(stress, 3, mode="nearest")) / stress.max()
    noises, lines = (noise_of(stress), noise_of(strain)), []
    for span in _SPANS:
        for low in np.r_[-np.inf, np.arange(_LOWEST, 1 - span, span / 4)]:
            first, last = np.searchsorted(level, [low, max(low, 0) + span])
            x, y = strain[first : last + 1], stress[first : last + 1]
            if len(x) < 2 or (len(x) < _FEW_ROWS and np.ptp(y) < _WIDE * stress.max()):
                continue
            (xx, xy), (_, yy) = np.cov(x, y) * (len(x) - 1)
            if xy > 0:  # Either column may be the noisy one.
                slope = np.sqrt(yy / xx)
                scatter = np.sqrt(max(2 * (yy - slope * xy), 0) / max(len(x) - 2, 1))
                noise = max(scatter, np.hypot(noises[0], slope * noises[1]))
                bend = 2 * (1 - xy / np.sqrt(xx * yy))
                doubt = noise / np.sqrt(xx) + slope * bend
                lines.append((slope, doubt, x.mean() - y.mean() / slope, first))
    if not lines:
        return np.nan, 0.0, 0
    slopes, doubts, origins, firsts = np.array(lines).T
    steep = slopes + 2 * doubts >= 0.998 * (slopes - 4 * doubts).max()
    best = np.argmin(np.where(steep & (doubts < 0.2 * slopes), doubts / slopes, np.inf))
    return float(slopes[best]), float(origins[best]), int(firsts[best])


def _broken_line(x: Floats, y: Floats, noise: float) -> tuple[Floats, Floats]:
    """The corners of a line from the origin that follows some samples with rising x.

    The corner that lowers the squared error most is added, while that is more than noise explains.
    """
    knots = np.array([0.0, x[-1]])
    while True:
        hats = np.array([np.interp(x, knots, row) for row in np.eye(len(knots))[1:]]).T
        values = np.r_[0, np.linalg.lstsq(hats, y)[0]]
        error, gains = y - np.interp(x, knots, values), np.zeros(len(x))
        heights = np.zeros(len(x))
        for low, high in itertools.pairwise(knots):
            inside = np.flatnonzero((low < x) & (x < high))
            up, down, own = x[inside] - low, high - x[inside], error[inside]
            moment = np.cumsum(up * own) / up + (np.cumsum((down * own)[::-1])[::-1] / down - own)
            square = np.cumsum(up**2) / up**2 + (np.cumsum(down[::-1] ** 2)[::-1] / down**2 - 1)
            gains[inside], heights[inside] = moment**2 / square, np.abs(moment / square)
        gains[heights < _CLOSE * y.max()] = 0
        if gains.max() <= 12 * noise**2 or len(knots) > _CORNERS:
            return knots, values
        knots = np.sort(np.r_[knots, x[gains.argmax()]])


@dataclass(frozen=True)
class TensileTest:
    """A test from the end of its toe to the start of necking, with the strain counted from rest.

    Attributes:
        record: The whole file, with the same origin of strain.
        used: The part of it that the curve comes from. Its notes say what has been done.
        slope: Young's modulus, as the test has it without the machine's stretch.
        E: The modulus by which the elastic strain is taken away.
        warnings: What is doubtful.
    """

    record: Coupon
    used: Coupon
    slope: float
    E: float
    nu: float
    warnings: tuple[str, ...] = ()

    def kirchhoff(self, coupon: Coupon) -> Floats:
        """The force of some samples over the section that they would have at their first volume."""
        if not coupon.true:
            return coupon.stress * (1 + coupon.strain)
        share = (1 - 2 * self.nu) * coupon.stress / self.E
        return coupon.stress * (share + np.sqrt(1 + share**2))

    def split(self, strain: Floats, kirchhoff: Floats, E: float) -> tuple[Floats, Floats]:
        """The plastic strain and the true stress at some logarithmic strains."""
        elastic, J = elastic_strain(kirchhoff, E, self.nu)
        return strain - elastic, kirchhoff / J

    def measured(self, plastic: Floats, stress: Floats, E: float) -> tuple[Floats, Floats]:
        """The inverse: the engineering strain, and the stress of the kind that the file has."""
        kirchhoff = replace(self, E=E).kirchhoff(replace(self.used, stress=stress, true=True))
        stretch = np.exp(plastic + elastic_strain(kirchhoff, E, self.nu)[0])
        return stretch - 1, stress if self.used.true else kirchhoff / stretch

    @cached_property
    def noise(self) -> float:
        """That of the stress."""
        return noise_of(self.used.stress)

    @cached_property
    def table(self) -> HardeningTable:
        """The yield stress over the plastic strain."""
        strain, order = np.log1p(self.used.strain), np.argsort(self.used.strain, kind="stable")
        order = order[strain[order] > 0]
        strain, kirchhoff = strain[order], self.kirchhoff(self.used)[order]
        knots, values = _broken_line(strain, kirchhoff, self.noise)
        beyond, (plastic, stress) = (
            self.split(knots, values, self.slope)[0],
            self.split(knots, values, self.E),
        )
        jitter = 1e-12 + 2 * np.hypot(self.noise / self.slope, noise_of(self.used.strain))
        excess = np.minimum(beyond - _PROPORTIONAL * knots - jitter, plastic)
        last = int(np.flatnonzero(excess <= 0)[-1])
        if last == len(knots) - 1 or plastic[-1] < 0.1 * stress[-1] / self.E:
            raise InputError(
                f"{self.used.path}: the test is too short: up to its peak at a strain of "
                f"{self.used.strain[-1]:.3g} it hardly leaves the elastic line of slope "
                f"{self.E:.4g}. Use a test that yields, or an elastic model, with "
                "fracture = { stress = ..., energy = ... } if the material is brittle."
            )
        plastic, stress = plastic[last:], stress[last:]
        if not last:  # The first corner has yielded already.
            stress[0] = stress[1] * (1 - plastic[1] / knots[1])
        stress[0] = np.interp(0, excess[last:][:2], stress[:2])
        if len(stress) > 2 and not ((knots[last] < strain) & (strain < knots[last + 1])).any():
            # Yield fell between two samples.
            slope = (stress[2] - stress[1]) / max(plastic[2] - plastic[1], 1e-300)
            stress[0] = np.clip(stress[1] - slope * plastic[1], *sorted(stress[:2]))
        plastic[0] = 0
        rising = np.diff(np.maximum.accumulate(plastic), prepend=-1) > 0
        stress = isotonic_regression(stress[rising]).x
        # Rounding gives a resumed run the same law on another machine.
        rows = {
            float(f"{e:.5g}"): float(f"{s:.6g}")
            for e, s in zip(plastic[rising], stress, strict=True)
        }
        return HardeningTable(tuple(rows), tuple(rows.values()))

    def words(self) -> str:
        """Sentences on what has been done, and on what has come of it."""
        strains, stresses = self.table.strains, self.table.stresses
        steps = [*self.used.notes, f"took away the elastic strain with E = {self.E:.5g}"]
        return (
            f"From {self.used.path.name}, whose elastic slope is {self.slope:.5g}, vme "
            f"{'; '.join(steps)}; and smoothed a noise of {self.noise:.2g}. The true stress rises "
            f"from {stresses[0]:.4g} at first yield to {stresses[-1]:.4g} at a plastic strain of "
            f"{strains[-1]:.3g}, in {len(strains)} rows, and is constant from there."
        )


def _up_to_peak(coupon: Coupon) -> Coupon:
    """A nominal stress is highest where the coupon starts to neck."""
    stress, noise = coupon.stress, noise_of(coupon.stress)
    width = 1 if noise < 1e-4 * stress.max() else 1 + 2 * (len(stress) // 40)
    smooth = median_filter(stress, width, mode="nearest")
    peak = int(np.flatnonzero(smooth >= smooth.max() - noise / np.sqrt(width))[-1])
    where = f"{'the peak' if coupon.true else 'necking'}, at a strain of {coupon.strain[peak]:.3g}"
    return coupon.only(slice(peak + 1), f"stopped at {where}")


def tensile_test(record: Coupon, E: float | None = None, nu: float = USUAL_POISSON) -> TensileTest:
    """Remove a record's toe, preload, unloading and necking.

    Args:
        E: The material's modulus, if that is known.

    Raises:
        InputError: The record is too short, or is in other units than E.
    """
    path = record.path
    if record.stress.max() <= -record.stress.min() or record.strain.max() <= -record.strain.min():
        raise InputError(f"{path}: the strain or the stress is negative. Give a test in tension.")
    used = _up_to_peak(record.first_loading())
    used.require_rows("up to its peak")
    slope, origin, first = _elastic_line(used.strain, used.stress)
    if not slope > 0:
        raise InputError(f"{path}: the stress never rises. Give the test from its start.")
    _check_units(used, slope, E)
    warnings = []
    if E and slope < _COMPLIANT * E:
        remedy = "Check E, or leave it out."
        if used.stress.max() < _STIFF * E:
            remedy = "The rest is taken for the machine's own stretch, and is removed. Check E."
            stretch = 1 / slope - 1 / E
            record, used = (
                replace(c, strain=c.strain - stretch * c.stress) for c in (record, used)
            )
        warnings.append(f"The elastic slope of {path.name} is only {slope / E:.0%} of E. {remedy}")
    test = TensileTest(record, used, slope, E or slope, nu)
    for _ in range(2):  # Again, in the measures in which the model's own curve is straight.
        moved = replace(used, strain=used.strain - origin)
        straight = test.E * elastic_strain(test.kirchhoff(moved), test.E, nu)[0]
        slope, rest, first = _elastic_line(np.log1p(np.maximum(moved.strain, -0.5)), straight)
        test, origin = replace(test, E=slope), origin + rest
    record, used = (replace(own, strain=own.strain - origin) for own in (record, used))
    used = used.only(slice(first, None))
    if abs(origin) > 2e-3 * used.stress.max() / slope:
        cause = "a toe" if origin > 0 else f"a preload of {-origin * slope:.3g}"
        used = replace(
            used, notes=(*used.notes, f"shifted the strain by {-origin:.2g} for {cause}")
        )
    if not used.true:
        used = replace(used, notes=(*used.notes, "converted it to true stress and strain"))
    return TensileTest(record, used, slope, E or slope, nu, tuple(warnings))


def _check_units(used: Coupon, slope: float, E: float | None) -> None:
    remedy = "Give the factors that convert its strain and its stress, as in scale = "
    if used.stress.max() / slope > _MOST_ELASTIC or used.strain.max() > _MOST_STRAIN:
        raise InputError(
            f"{used.path}: the strain reaches {used.strain.max():.3g}, of which "
            f"{used.stress.max() / slope:.3g} is elastic, so it seems to be in other units, such "
            f"as per cent. {remedy}[0.01, 1]."
        )
    if E and not _SLOPES[0] < slope / E < _SLOPES[1]:
        power = 10.0 ** round(np.log10(E / slope))
        example = "[0.01, 1]" if power == 100 else f"[1, {power:g}]"
        raise InputError(
            f"{used.path}: the elastic slope of the test is {slope:.4g}, but E is {E:g}. "
            + (
                "Correct E, or leave it out to take the test's."
                if power == 1
                else f"They seem to be in different units, such as MPa and Pa. {remedy}{example}."
            )
        )
