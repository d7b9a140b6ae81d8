"""The record of a uniaxial test, as a testing machine exports it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.ndimage import median_filter

from vme_fenicsx.arrays import Floats
from vme_fenicsx.errors import InputError
from vme_fenicsx.expressions.table_file import TIME, Quantity, read_columns

_TRUE = r"true|wahr|(?<![a-z])log|hencky|cauchy"
_STRAIN = r"(strain|dehnung|déformation|(?<![a-z])eps|ε)(?![\s_]*rate)"
_STRESS = r"stress|spannung|contrainte|sigma|σ"
_NOT_AXIAL = r"plast|transverse|lateral|quer"
_TRAVEL = r"displ|extension|elongation|travel|stroke|crosshead|position|weg"
_FORCE = r"force|load|kraft"
# The units of strain that a title may name, with their sizes.
_UNITS = {
    r"%|per[\s_]?cent|pct|prozent": 1e-2,
    r"‰|mm/m\b|millistrain": 1e-3,
    r"[µμu](m/m|ε)|micro[\s-]?strain": 1e-6,
}
FEWEST_ROWS = 8
# A stress or a strain has fallen once it is so many times its noise, and this share of its range,
# below its largest so far.
_NOISES, _FALL = 6.0, 0.01


def noise_of(values: Floats) -> float:
    """The standard deviation of the noise on some samples of a smooth curve."""
    return float(np.median(np.abs(np.diff(values, 3))) / (0.6745 * np.sqrt(20)))


@dataclass(frozen=True)
class Coupon:
    """A test's samples.

    Attributes:
        strain: The engineering strain, even if the file has the true one.
        stress: The nominal stress, or the true one if `true`.
        time: That of each sample, if the file has it.
        notes: Clauses on what has been done to the file's numbers.
    """

    path: Path
    strain: Floats
    stress: Floats
    true: bool
    time: Floats | None
    notes: tuple[str, ...] = ()

    def only(self, kept: np.ndarray | slice, note: str = "") -> "Coupon":
        """Some of the samples. The note is kept if any others are left out."""
        strain, time = self.strain[kept], None if self.time is None else self.time[kept]
        notes = (*self.notes, note) if note and len(strain) < len(self.strain) else self.notes
        return replace(self, strain=strain, stress=self.stress[kept], time=time, notes=notes)

    def first_loading(self) -> "Coupon":
        """Without any unloading and reloading, and without what follows a break."""
        strain = np.abs(median_filter(self.strain, 3, mode="nearest"))
        stress = np.abs(median_filter(self.stress, 3, mode="nearest"))
        reached = np.maximum.accumulate(strain)
        loading = np.arange(len(strain)) <= np.abs(self.strain).argmax()
        unloaded = strain < reached - max(_NOISES * noise_of(self.strain), _FALL * reached[-1])
        loading &= ~np.isin(reached, reached[unloaded]) | (np.diff(reached, prepend=-1) > 0)
        broken = np.flatnonzero(stress[3:] < stress[:-3] - stress.max() / 2)
        if len(broken) and loading[broken[0] + 3]:
            loading[broken[0] + 1 :] = False
        return self.only(loading, "left out what follows the first loading")

    def require_rows(self, what: str) -> None:
        """Refuse a record that is too short."""
        if len(self.strain) < FEWEST_ROWS:
            raise InputError(
                f"{self.path}: the test is too short, with {len(self.strain)} rows {what}. At "
                f"least {FEWEST_ROWS} are needed, so export all its samples."
            )


def _quantity(name: str, pattern: str, raw: str, true: bool) -> Quantity:
    """Its titles: of the wanted kind, of either kind, and as the machine measures it."""
    wanted = rf"(?=.*({_TRUE}))" if true else rf"(?!.*({_TRUE}))"
    axial = rf"^(?!.*({_NOT_AXIAL}))"
    return Quantity(name, (rf"{axial}{wanted}.*({pattern})", rf"{axial}.*({pattern})", raw))


def read_coupon(
    path: Path,
    over: str | None = None,
    column: str | None = None,
    kind: str | None = None,
    scale: Sequence[float] | None = None,
) -> Coupon:
    """The test in a file.

    Args:
        over, column: The titles of the strain and of the stress, unless the titles tell.
        kind: "engineering" or "true", likewise.
        scale: The factors that turn the two columns into a strain and a stress of the right unit.
    """
    strains = _quantity("strain", _STRAIN, _TRAVEL, kind == "true")
    stresses = _quantity("stress", _STRESS, _FORCE, kind == "true")
    curve, time = read_columns(path, column, over, strains, stresses, TIME)
    (across, up), notes = curve.titles, []
    for title, name, key, given in (
        (across, "strain", "over", over),
        (up, "stress", "column", column),
    ):
        if re.search(TIME.titles[0], title, re.I) and not given:
            raise InputError(
                f"{path}: no column holds a {name}. Name the one that does with '{key}'."
            )
    if scale is None:
        for title, name, raw in ((across, _STRAIN, _TRAVEL), (up, _STRESS, _FORCE)):
            if re.search(raw, title, re.I) and not re.search(f"{name}|%", title, re.I):
                raise InputError(
                    f"{path}: the column '{title}' holds no strain or stress. Give the factors "
                    "that make them so, as scale = [1 / gauge length, 1 / section]."
                )
        unit = next((size for words, size in _UNITS.items() if re.search(words, across, re.I)), 1)
        notes += [f"multiplied the strain by {unit:g}, as its title says"] if unit != 1 else []
        scale = [unit, 1.0]
    true = [kind == "true" if kind else bool(re.search(_TRUE, t, re.I)) for t in curve.titles]
    strain = np.clip(curve.times * scale[0], -100, 100) if true[0] else curve.times * scale[0]
    strain = np.expm1(strain) if true[0] else strain
    coupon = Coupon(path, strain, curve.values * scale[1], true[1], time, tuple(notes))
    coupon.require_rows("in all")
    if not (np.ptp(strain) > 0 and np.ptp(coupon.stress) > 0 and strain.min() > -1):
        raise InputError(
            f"{path}: the strain or the stress never changes, or a strain is -1 or less. If the "
            "strain is in per cent, give scale = [0.01, 1]."
        )
    return coupon
