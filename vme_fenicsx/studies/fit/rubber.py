"""The constants of a rubber, from tests in tension or compression."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from vme_fenicsx.arrays import Floats
from vme_fenicsx.discretise.constants import RUBBERS, bulk_modulus, shear_modulus
from vme_fenicsx.errors import InputError
from vme_fenicsx.expressions.table_coupon import Coupon, noise_of
from vme_fenicsx.studies.fit.fitted import (
    EXACT,
    Comparison,
    Fitted,
    Settings,
    file_notes,
    rounded,
    stress_labels,
)
from vme_fenicsx.studies.fit.uniaxial import is_stable, uniaxial_stress

# A uniaxial test hardly tells Poisson's ratio, so a rubber is fitted as incompressible, and gets
# this one. A fitted ratio is kept only if it divides the error by the second number.
_POISSON, _TELLING = 0.499, 5.0
# Where the search starts for Ogden's exponents and for Arruda and Boyce's locking stretch.
_EXPONENTS, _LOCKING = (-8.0, -4.0, -2.0, -0.7, 1.3, 2.5, 4.0, 6.0, 10.0), (1.3, 2.0, 4.0, 10.0)
# One more of Ogden's terms is kept if it divides the error by this.
_WORTHWHILE = 2.0
_STARTS, _MOST_TERMS, _MOST_ROWS = 4, 3, 120
# No rubber is stretched further than this. Errors are relative to the stress plus a share of its
# peak.
_MOST_STRAIN, _FLOOR = 12.0, 0.1


class _Trial(NamedTuple):
    """The error of some constants of the change of shape, and any Poisson's ratio below 0.5."""

    error: float
    constants: Floats
    nu: float | None


class _Samples:
    """The samples of all tests, averaged over neighbours where there are very many."""

    def __init__(self, model: str, coupons: list[Coupon]) -> None:
        rows, noises = [], []
        for own in coupons:
            groups = np.array_split(np.c_[own.strain, own.stress], min(len(own.strain), _MOST_ROWS))
            strain, stress = np.array([group.mean(axis=0) for group in groups]).T
            weights = 1 / (np.abs(stress) + _FLOOR * np.abs(stress).max()) / len(stress) ** 0.5
            rows.append([1 + strain, stress, weights, own.true + 0 * stress])
            noises.append(noise_of(stress) * np.linalg.norm(weights))
        self.model = model
        self.stretch, self.stress, self.weights, self._true = np.hstack(rows)
        self.noise = float(np.linalg.norm(noises) / np.linalg.norm(self.weights * self.stress))

    def response(self, constants: Floats, nu: float | Floats | None) -> Floats:
        """The weighted stresses, with a row for each column of the constants."""
        own = list(constants[..., None])
        bulk = 0.0 if nu is None else bulk_modulus(shear_modulus(self.model, own), nu)
        nominal, true = uniaxial_stress(self.model, [*own, bulk], self.stretch, nu is None)
        return self.weights * np.where(self._true, true, nominal)

    def starts(self, terms: int) -> list[Floats]:
        """The best few of a grid of the constants in which the stress is not linear."""
        grid: list[tuple[float, ...]] = [()]
        if self.model == "ogden":
            grid = list(itertools.combinations(_EXPONENTS, terms))
        elif self.model == "arruda-boyce":
            grid = [(limit,) for limit in _LOCKING]
        linear, found = terms if grid[0] else len(RUBBERS[self.model]), []
        for rest in grid:
            units = np.vstack([np.eye(linear), np.outer(rest, np.ones(linear))])
            basis, target = self.response(units, None).T, self.weights * self.stress
            values = np.linalg.lstsq(basis, target)[0]
            found.append((np.linalg.norm(basis @ values - target), np.r_[values, rest]))
        return [values for _, values in sorted(found, key=lambda pair: pair[0])[:_STARTS]]

    def refined(self, start: Floats, nu: float | None, frees_nu: bool = False) -> _Trial:
        """The least squares from some constants. The last unknown may be log(0.5 - ν)."""
        first = np.r_[start, np.log(0.01)] if frees_nu else start
        sizes, target = np.abs(first) + 1e-6 * np.abs(first[0]), self.weights * self.stress

        def parts(x: Floats) -> tuple[Floats, float | Floats | None]:
            return (x[:-1], 0.5 - np.exp(np.clip(x[-1:], -12, 0).T)) if frees_nu else (x, nu)

        def residuals(columns: Floats) -> Floats:
            return np.nan_to_num(self.response(*parts(columns)) - target, nan=1e3).clip(-1e3, 1e3)

        def jacobian(x: Floats) -> Floats:
            steps = np.diag(1e-6 * sizes)
            up, down = np.split(residuals(x[:, None] + np.hstack([steps, -steps])), 2)
            return (up - down).T / (2e-6 * sizes)

        found = least_squares(
            lambda x: residuals(x[:, None])[0], first, jacobian, x_scale="jac", max_nfev=60,
            ftol=1e-10, xtol=1e-10, gtol=1e-14,
        )  # fmt: skip
        constants, ratio = parts(found.x)
        error = np.linalg.norm(found.fun) / np.linalg.norm(target)
        return _Trial(float(error), constants, None if ratio is None else np.ravel(ratio)[0])

    def trials(self, terms: int, nu: float | None) -> list[_Trial]:
        """The fits from several starts, the best first."""
        found = sorted(
            (self.refined(start, nu) for start in self.starts(terms)), key=lambda t: t.error
        )
        if nu is None and found[0].error > _TELLING * max(self.noise, 1e-8):
            free = self.refined(found[0].constants, None, frees_nu=True)
            found[:0] = [free] if _TELLING * free.error < found[0].error else []
        return found

    def _stable(self, constants: Floats, first: Floats, ratio: float) -> np.ndarray:
        return is_stable(self.model, [*constants, 0.0], np.c_[first, ratio * first])

    def instability(self, constants: Floats) -> float | None:
        """The least strain of the tests at which some constants are unstable, if there is one."""
        strains = np.log(np.geomspace(min(self.stretch.min(), 1), max(self.stretch.max(), 1), 200))
        force = uniaxial_stress(self.model, [*constants, 0.0], np.exp(strains), True)[0]
        unstable = strains[~(self._stable(constants, strains, -0.5) & (np.gradient(force) > 0))]
        return float(np.expm1(min(unstable, key=abs))) if len(unstable) else None

    def doubts(self, constants: Floats) -> Iterator[str]:
        """Warnings on other states, whose stretches are within those of the tests."""
        strains = np.linspace(0, np.abs(np.log(self.stretch)).max(), 100)
        states = {"uniaxial tension": -0.5, "pure shear": 0.0, "biaxial tension": 1.0}
        for name, ratio in states.items():
            for strain in strains[~self._stable(constants, strains, ratio)][:1]:
                yield (
                    f"The constants are unstable in {name} from a strain of "
                    f"{np.expm1(strain):.2g}. Add a test in compression, or fit a simpler model."
                )


def fit_rubber(model: str, coupons: list[Coupon], settings: Settings) -> Fitted:
    """The fit with the fewest terms that the tests ask for.

    Raises:
        InputError: The constants that fit are unstable.
    """
    coupons = [coupon.first_loading() for coupon in coupons]
    for own in coupons:
        own.require_rows("of first loading")
        if own.strain.max() > _MOST_STRAIN:
            raise InputError(
                f"{own.path}: the strain reaches {own.strain.max():.3g}, so it seems to be in per "
                "cent. Convert it with --set 'scale=[0.01, 1]'."
            )
    samples, best, refused = _Samples(model, coupons), None, None
    counts = [settings.terms] if settings.terms else range(1, _MOST_TERMS + 1)
    for terms in counts if model == "ogden" else [1]:
        trials = samples.trials(terms, settings.nu)
        stable = [trial for trial in trials if samples.instability(trial.constants) is None]
        refused = refused or trials[0]
        if stable and (best is None or _WORTHWHILE * stable[0].error < best.error):
            best = stable[0]
        if best and best.error < max(EXACT, _WORTHWHILE * samples.noise):
            break
    if best is None:
        assert refused
        raise InputError(
            f"The constants of '{model}' that fit best, {_by_name(model, refused.constants)}, are "
            f"unstable from a strain of {samples.instability(refused.constants):.2g}, which is "
            "within the tests. Fit another model, add a test in compression, or cut the files "
            "off where the stress stops rising."
        )
    constants, nu = _by_name(model, best.constants), rounded(best.nu or _POISSON)
    values = np.hstack(list(constants.values())).tolist()
    values.append(bulk_modulus(shear_modulus(model, values), nu))
    comparisons = [
        Comparison(
            c.path.name, c.strain, c.stress, uniaxial_stress(model, values, 1 + c.strain)[c.true]
        )
        for c in coupons
    ]
    notes = file_notes(coupons)
    if best.nu is None:
        notes.append(f"The tests do not tell Poisson's ratio. It is taken as {nu}.")
    material, labels = {"model": model, **constants, "nu": nu}, stress_labels(coupons[0])
    doubts = list(samples.doubts(best.constants))
    return Fitted(material, constants | {"nu": nu}, labels, comparisons, notes, doubts)


def _by_name(model: str, constants: Floats) -> dict[str, float | list[float]]:
    if model == "ogden":
        terms = constants.reshape(2, -1)
        mu, alpha = terms[:, np.argsort(-np.abs(terms[0]))].tolist()
        return {"mu": list(map(rounded, mu)), "alpha": list(map(rounded, alpha))}
    values = np.abs(constants) if model == "arruda-boyce" and constants[0] > 0 else constants
    return dict(zip(RUBBERS[model], map(rounded, values), strict=True))
