"""Johnson and Cook's yield stress, from tensile tests at several rates."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.optimize.elementwise import find_root

from vme_fenicsx.arrays import Floats
from vme_fenicsx.discretise.tensile import USUAL_POISSON, TensileTest, tensile_test
from vme_fenicsx.errors import InputError
from vme_fenicsx.expressions.table_coupon import Coupon
from vme_fenicsx.studies.fit.fitted import (
    Comparison,
    Fitted,
    Settings,
    file_notes,
    rounded,
    stress_labels,
)

# Rows count once their plastic strain is this share of the elastic one. Before that, the rate of
# the plastic strain is still rising.
_FLOWING = 0.25
# Rates that differ by less than this factor do not tell C.
_APART = 2.0


class _Law(NamedTuple):
    """(A + B ep^n) (1 + C log(max(rate, floor) / reference))."""

    A: float
    B: float
    n: float
    C: float
    floor: float
    reference: float

    def __call__(self, plastic: Floats, rate: Floats) -> Floats:
        factor = 1 + self.C * np.log(np.maximum(rate, self.floor) / self.reference)
        return (self.A + self.B * plastic**self.n) * factor

    @property
    def formula(self) -> str:
        hardening = f"{self.A:g} + {self.B:g} * ep**{self.n:g}"
        ratio = f"max(rate, {self.floor:g}) / {self.reference:g}"
        if self.floor == self.reference:
            ratio = f"max(rate / {self.reference:g}, 1)"
        return f"({hardening}) * (1 + {self.C:g} * log({ratio}))" if self.C else hardening


def _rates(test: TensileTest, given: float) -> Floats:
    """That of the logarithmic strain at each row, from an engineering rate unless that is 0."""
    used = test.used
    if given or used.time is None:
        return (given or 1.0) / (1 + used.strain)
    strain, flowing = np.log1p(used.strain), _flow(test)[0]
    degree = min(3, flowing.sum() - 1)
    pace = np.polynomial.Polynomial.fit(strain[flowing], used.time[flowing], degree).deriv()
    paces = pace(np.maximum(strain, strain[flowing].min()))
    if not (paces > 0).all():
        raise InputError(f"{used.path}: the strain does not rise steadily. Give --set rates=[...].")
    return 1 / paces


def _flow(test: TensileTest) -> tuple[np.ndarray, Floats, Floats]:
    """Whether each row counts, its plastic strain and its true stress."""
    plastic, stress = test.split(np.log1p(test.used.strain), test.kirchhoff(test.used), test.E)
    flowing = plastic > _FLOWING * stress.max() / test.E
    test.used.only(flowing).require_rows("between yield and necking")
    return flowing, plastic, stress


def _fitted(
    tests: list[TensileTest], rates: list[Floats], floor: float, reference: float
) -> tuple[float, _Law]:
    """The least squared error, and the law that has it. Without a floor, C is 0."""
    rows = []
    for test, rate in zip(tests, rates, strict=True):
        flowing, plastic, stress = _flow(test)
        rows.append(
            np.array([plastic, stress, rate, test.E + 0 * rate, stress * flowing.sum() ** 0.5])[
                :, flowing
            ]
        )
    plastic, stress, rate, E, sizes = np.hstack(rows)

    def law(x: Floats) -> _Law:
        return _Law(x[0], x[1], x[2], x[3] if floor else 0.0, floor or reference, reference)

    def residuals(x: Floats) -> Floats:
        own = law(x)
        hardening = own.n * own.B * plastic ** (own.n - 1)
        return (own(plastic, rate / (1 + hardening / E)) - stress) / sizes

    lower, upper = [1e-6 * stress.min(), 0, 1e-3, -np.inf], [np.inf, np.inf, 3, np.inf]
    found = min(
        (
            least_squares(
                residuals,
                [0.8 * stress.min(), np.ptp(stress), n, 0.01],
                bounds=(lower, upper),
                x_scale="jac",
            )
            for n in (0.2, 0.7)
        ),
        key=lambda result: result.cost,
    )
    return found.cost, _Law(*map(rounded, law(found.x)))


def _compared(test: TensileTest, rate: Floats, law: _Law, E: float) -> Comparison:
    """A test beside a coupon that is pulled at its rate."""

    def excess(plastic: Floats, strain: Floats, rate: Floats) -> Floats:
        return test.measured(plastic, law(plastic, rate), E)[0] - strain

    strain, none = test.used.strain, 0 * rate
    plastic = find_root(excess, (none, np.abs(strain)), args=(strain, rate)).x
    flowing = test.measured(plastic, law(plastic, rate), E)[1]
    elastic = test.measured(np.zeros(1), np.linspace(-0.1, 1, 99) * law(none, rate).max(), E)
    fitted = np.where(excess(none, strain, rate) < 0, flowing, np.interp(strain, *elastic))
    return Comparison(test.used.path.name, strain, test.used.stress, fitted)


def fit_johnson_cook(coupons: list[Coupon], settings: Settings) -> Fitted:
    """A, B and n, and C if the tests differ in their rates.

    Raises:
        InputError: A rate is unknown, or the stress falls as the rate rises.
    """
    given = settings.rates or [0.0] * len(coupons)
    untimed = len(coupons) > 1 and any(coupon.time is None for coupon in coupons)
    if len(given) != len(coupons) or (untimed and not settings.rates):
        raise InputError(
            f"rates: give the strain rate of each of the {len(coupons)} files, as in "
            "--set 'rates=[0.001, 0.1]', or give each file a column of time."
        )
    nu = USUAL_POISSON if settings.nu is None else settings.nu
    tests = [tensile_test(coupon, settings.E, nu) for coupon in coupons]
    rates = list(map(_rates, tests, given))
    E = rounded(settings.E or float(np.mean([test.slope for test in tests])))
    lowest, highest = (float(f"{pick(rate[0] for rate in rates):.2g}") for pick in (min, max))
    options = [(0.0, 1.0)]
    if highest >= _APART * lowest:
        reference = settings.reference_rate
        options = [(reference or 1.0, reference or 1.0)] * (highest > (reference or 1.0))
        options += [(lowest, reference or lowest)] * (lowest < (reference or 1.0))
    law = min((_fitted(tests, rates, *option) for option in options), key=lambda pair: pair[0])[1]
    if law.C < 0:
        raise InputError(
            f"The best fit has C = {law.C:g}: the stress falls as the rate rises, which is "
            "unstable. Check the order of the rates, or fit one test alone."
        )
    notes = file_notes([test.used for test in tests])
    if not law.C:
        notes.append("The tests have one rate, so the yield stress does not depend on it.")
    if settings.nu is None:
        notes.append(f"The tests do not tell Poisson's ratio. It is taken as {nu}.")
    constants = dict(zip("ABnC", law, strict=False)) | {"reference_rate": law.reference}
    comparisons = [_compared(test, rate, law, E) for test, rate in zip(tests, rates, strict=True)]
    material = {"model": "j2", "E": E, "nu": nu, "yield_stress": law.formula}
    warnings = [warning for test in tests for warning in test.warnings]
    labels = stress_labels(coupons[0])
    return Fitted(material, constants | {"E": E}, labels, comparisons, notes, warnings)
