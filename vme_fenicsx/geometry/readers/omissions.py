"""What a mesh file defines beside its solid, and whether the cell is the same body without it."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.readers.raw import Attachment
from vme_fenicsx.model.faces import digits


def thickness_faults(values: Collection[object], dim: int) -> Iterator[str]:
    """A cell of one or two dimensions has the same section everywhere."""
    if dim < 3 and len(set(values)) > 1:
        listing = ", ".join(sorted({f"{v:g}" if isinstance(v, float) else str(v) for v in values}))
        yield (
            f"its sections differ in {'thickness' if dim == 2 else 'area'} ({listing:.200}), which "
            "is not read. To allow for it, multiply each region's moduli and density by its value"
        )


def judged(faults: Sequence[str], strict: bool) -> list[str]:
    """Refuse a file whose cell would be another body, or warn of that if the case accepts it."""
    if faults and strict:
        raise InputError(
            f"the cell would not be the body that the file describes: {'; and '.join(faults)}. To "
            "solve the solid elements as they are, set cell.strict = false"
        )
    return [f"The cell is not the body that its mesh file describes: {fault}." for fault in faults]


def sort_attachments(
    attachments: Sequence[Attachment], merged: Ints, xi: Floats
) -> tuple[list[str], list[str]]:
    """Faults for the attachments that would change the solid, and warnings for the others.

    Args:
        merged: The node that stands for each of the file's nodes.
        xi: The lattice coordinates of each node, which are NaN if the solid does not have it.
    """
    changing: list[str] = []
    harmless: list[str] = []
    periodic, paired = [], np.zeros(len(xi), dtype=bool)
    for name, groups, equates in attachments:
        if groups is None:
            changing.append(name)
            continue
        own = [{int(n) for n in merged[group] if not np.isnan(xi[n, 0])} for group in groups]
        nodes = sorted(set().union(*own))
        shared = set.intersection(*own) if equates and len(own) > 1 else set()
        if shared and shared in own:
            continue  # The nodes that it ties have been merged.
        if not nodes:
            harmless.append(name)
        elif equates and _is_periodic(xi[nodes]):
            periodic.append(name)
            paired[nodes] = True
        else:
            changing.append(name)
    # Periodic conditions hold whole faces together. A few such ties are something else.
    whole = any(face.any() and paired[face].mean() > 0.5 for face in digits(xi).T != 1)
    (harmless if whole else changing).extend(periodic)
    fault = (
        f"its {', '.join(dict.fromkeys(changing))} would be left out. Mesh what carries load as "
        "solid regions that share their nodes, or set cell.merge_nodes = true if the nodes of tied "
        "parts coincide"
    )
    warning = (
        f"The mesh file's {', '.join(dict.fromkeys(harmless))} are left out. They only load, "
        "support or repeat the solid, which the case does instead."
    )
    return [fault] if changing else [], [warning] if harmless else []


def _is_periodic(xi: Floats) -> bool:
    """Whether some nodes lie on two opposite faces. Corners may carry the mean strain."""
    where = digits(xi)
    others = where[(where == 1).any(axis=1)]
    opposite = (where == 0).any(axis=0) & (where == 2).any(axis=0)
    return not len(others) or bool((opposite & (others != 1).all(axis=0)).any())
