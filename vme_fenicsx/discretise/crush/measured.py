"""The curves of `crush.measured`, as nominal stresses over engineering strains."""

import re
from collections.abc import Iterator, Sequence

from vme_fenicsx.arrays import Floats
from vme_fenicsx.case.analysis import MeasuredFile
from vme_fenicsx.errors import InputError
from vme_fenicsx.expressions.table_file import Curve, Quantity, read_records
from vme_fenicsx.model.crush import Measurement

# A machine may call its strain "Compressive strain (Displacement)", so strains are sought first.
_STRAIN = (r"^(strain|eps|ε)(?![\s_]*rate)", r"(strain|dehnung|stauchung)(?![\s_]*rate)")
_TRAVEL = (
    r"displ|\bdisp\b|^[ud]_?\d*\b",
    r"extension|travel|stroke|deflection|deformation|crosshead|position|weg",
)
_STRESS = (r"^(stress|sigma|σ)", r"stress|spannung")
_FORCE = (r"force|kraft|^[fp]_?\d*\b", r"load")
_ARGUMENT = Quantity("displacement or strain", _STRAIN + _TRAVEL)
_VALUE = Quantity("force or stress", _STRESS + _FORCE)


def _nominal(table: MeasuredFile, title: str, quantity: Quantity, nominal: Sequence[str]) -> bool:
    """Whether a column holds a strain or a stress, rather than a displacement or a force."""
    if table.kind:
        return table.kind == "stress-strain"
    if not any(re.search(pattern, title, re.I) for pattern in quantity.titles):
        raise InputError(
            f"{table.file}: the title '{title:.60}' does not tell a {quantity.name}. Give "
            "kind = 'force-displacement' or 'stress-strain'."
        )
    return any(re.search(pattern, title, re.I) for pattern in nominal)


def _positive(values: Floats) -> Floats:
    """Many machines count compression as negative."""
    return values if values.max() >= -values.min() else -values


def _measurement(table: MeasuredFile, curve: Curve, height: float, area: float) -> Measurement:
    across, up = curve.titles
    percent = re.search(r"%|per\s?cent", across, re.I)
    scales = table.scale or [0.01 if percent else 1.0, 1.0]
    strain = _positive(curve.times - curve.times[0]) * scales[0]
    stress = _positive(curve.values) * scales[1]
    if not ((percent and not table.kind) or _nominal(table, across, _ARGUMENT, _STRAIN)):
        strain /= height
    if not _nominal(table, up, _VALUE, _STRESS):
        stress /= area
    if not (strain.any() and stress.any()):
        raise InputError(f"{table.file}: the specimen does not move, or bears no load.")
    if strain.max() >= 1:
        raise InputError(
            f"{table.file}: the curve reaches a strain of {strain.max():.3g} in a specimen of "
            f"height {height:g}. If its units are not the case's, give the factors that "
            "convert its two columns, as in scale = [0.001, 1000]."
        )
    return Measurement(strain, stress)


def _measurements(
    tables: Sequence[MeasuredFile], height: float, area: float
) -> Iterator[Measurement]:
    for table in tables:
        argument, value = _ARGUMENT, _VALUE
        if table.kind:
            nominal = table.kind == "stress-strain"
            argument = argument._replace(titles=_STRAIN if nominal else _TRAVEL)
            value = value._replace(titles=_STRESS if nominal else _FORCE)
        for curve in read_records(table.file, table.column, table.over, argument, value):
            yield _measurement(table, curve, height, area)


def read_measured(
    tables: Sequence[MeasuredFile], height: float, area: float, key: str = "crush.measured"
) -> tuple[Measurement, ...]:
    """The curve of each specimen in some files."""
    try:
        return tuple(_measurements(tables, height, area))
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
