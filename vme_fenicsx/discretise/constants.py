"""The constants of the built-in energies, from the keys that a case may give."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from vme_fenicsx.errors import InputError
from vme_fenicsx.physics.energies import CHAIN_SERIES

_PAIRS = [("E", "nu"), ("lam", "mu"), ("bulk", "shear"), ("bulk", "mu")]
# The rubbers, with their keys for the change of shape. One more key gives the bulk modulus.
RUBBERS = {
    "neo-hookean-isochoric": ("C10",),
    "mooney-rivlin": ("C10", "C01"),
    "yeoh": ("C10", "C20", "C30"),
    "ogden": ("mu", "alpha"),
    "arruda-boyce": ("mu", "lambda_m"),
}
CONSTANTS = (
    "E", "nu", "lam", "mu", "bulk", "shear", "C10", "C01", "C20", "C30", "alpha", "lambda_m", "D1",
)  # fmt: skip


def check_names(key: str, model: str, given: Collection[str]) -> None:
    """Refuse keys that are not one of a model's sets."""
    options: list[tuple[str, ...]] = [] if model in RUBBERS else [*_PAIRS]
    if model in RUBBERS:
        options = [(*RUBBERS[model], last) for last in ("bulk", "nu", "D1")]
    if model == "neo-hookean-isochoric":
        options += _PAIRS
    if set(given) not in map(set, options):
        expected = ", or ".join(" and ".join(option) for option in options)
        found = ", ".join(sorted(given)) or "no constants"
        abaqus = model.startswith("neo-hookean") and model not in RUBBERS and "C10" in given
        hint = " Abaqus's neo-Hookean energy is 'neo-hookean-isochoric'." * abaqus
        raise InputError(f"{key}: '{model}' takes {expected}; found {found}.{hint}")


def _check_ranges(key: str, model: str, values: Mapping[str, Sequence[float]]) -> None:
    if not -1 < (nu := values.get("nu", [0.0])[0]) < 0.5:
        raise InputError(f"{key}.nu: expected a value between -1 and 0.5, not {nu:g}.")
    if values.get("D1", [1])[0] == 0:
        raise InputError(
            f"{key}.D1: 0 makes the material incompressible, which leaves no stable time step. "
            "Give nu in its place, such as 0.495."
        )
    positive = ("E", "bulk", "shear", "D1", "lambda_m")
    for name in positive if model == "ogden" else (*positive, "mu"):
        if (value := values.get(name, [1])[0]) <= 0:
            raise InputError(f"{key}.{name}: expected a positive value, not {value:g}.")
    if model == "ogden" and len(values["mu"]) != len(values["alpha"]):
        raise InputError(f"{key}: 'mu' and 'alpha' need the same number of terms.")
    if 0 in values.get("alpha", ()):
        raise InputError(f"{key}.alpha: an exponent cannot be 0.")


def shear_modulus(model: str, constants: Sequence[Any]) -> Any:
    """That of a rubber at rest. The constants may be arrays."""
    if model == "ogden":
        return sum(constants[: len(constants) // 2])
    if model == "arruda-boyce":
        mu, limit = constants
        return (
            2 * mu * sum(n * C * (3 / limit**2) ** (n - 1) for n, C in enumerate(CHAIN_SERIES, 1))
        )
    return 2 * (constants[0] + (constants[1] if model == "mooney-rivlin" else 0))


def bulk_modulus(mu: Any, nu: Any) -> Any:
    """That of an isotropic solid."""
    return 2 * mu * (1 + nu) / (3 - 6 * nu)


def elastic_constants(
    key: str, model: str, values: Mapping[str, Sequence[float]]
) -> tuple[float, ...]:
    """The arguments of a model's energy. Only Ogden's keys have more than one value."""
    _check_ranges(key, model, values)
    first = {name: some[0] for name, some in values.items()}
    nu = first.get("nu", 0.0)
    if model in RUBBERS and RUBBERS[model][0] in values:
        constants = [value for name in RUBBERS[model] for value in values[name]]
        if "D1" in first:
            return *constants, 2 / first["D1"]
        return *constants, first.get("bulk", bulk_modulus(shear_modulus(model, constants), nu))
    if "E" in first:
        mu = first["E"] / (2 + 2 * nu)
        lam = 2 * mu * nu / (1 - 2 * nu)
    else:
        mu = first.get("mu") or first["shear"]
        lam = first["lam"] if "lam" in first else first["bulk"] - 2 * mu / 3
    return (mu / 2, lam + 2 * mu / 3) if model in RUBBERS else (mu, lam)
